// Defines `Members`, a SIMD group, and finds its entries in a job's arrays.
#pragma once

#include "../numbers/real.hpp"

namespace riccatix {
namespace {

// The members of one SIMD group, by their flat indices. Spare places repeat the first member.
struct Members {
  Index index[kWidth];
  int count;
#if RX_DUAL
  // The sum over the operands of each tangent's norm over its operand's.
  double tangent_size = 0;
#endif
};

RX_INLINE const char* start_of(const Job& job, const Operand& operand, Index index) {
  Index offset = 0;
  for (int axis = int(job.rank) - 1; axis > 0; --axis) {
    offset += index % job.shape[axis] * operand.batch_strides[axis];
    index /= job.shape[axis];
  }
  return operand.data + offset + index * operand.batch_strides[0];
}

// NumPy's arrays need not be aligned. A GPU's are.
template <class Stored>
RX_INLINE Stored number_at(const char* address) {
#ifdef __CUDACC__
  return *reinterpret_cast<const Stored*>(address);
#else
  Stored number;
  __builtin_memcpy(&number, address, sizeof number);
  return number;
#endif
}

}  // namespace
}  // namespace riccatix
