// Defines `Reader`, which reads an operand step by step, with little work for each step.
#pragma once

#include "../jobs/transfer.hpp"
#include "table.hpp"

namespace riccatix {
namespace {

class Reader {
 public:
  const bool is_given;
  // Whether the operand changes in time.
  const bool varies;

  RX_INLINE Reader(const Job& job, int slot, const Members& members)
      : is_given(job.given(slot)),
        varies(is_given && job.core_count(slot) > 0 &&
               job.operands[slot].sizes[kMaxCore - job.core_count(slot)] > 1),
        job_(job),
        members_(members),
        from_(job.operands[slot]),
        slot_(slot),
        stride_(varies ? from_.strides[kMaxCore - job.core_count(slot)] : 0),
        is_single_(job.has(kSingle)) {
    for (int member = 0; member < kWidth; ++member)
      starts_[member] = is_given ? start_of(job, from_, members.index[member]) : nullptr;
  }

  // Entry j of a vector.
  RX_INLINE Real entry(Index step, int j) const {
#if RX_DUAL
    const bool is_matrix = job_.core_count(slot_) == kMaxCore;
    Real found;
    entries_.read({&found, 1, 1, 1, 1}, {is_matrix ? step : 0, is_matrix ? 0 : step, j});
    return found;
#endif
    const Index offset = step * stride_ + j * from_.strides[2];
    if (is_single_)
      return Real::of(
          word_of([&](int i) { return as_double(number_at<float>(starts_[i] + offset)); }));
    return Real::of(word_of([&](int i) { return number_at<double>(starts_[i] + offset); }));
  }

  template <class Rows, class Columns>
  RX_INLINE void read(const Matrix& to, Index step, Rows rows, Columns columns) const {
    if (!kIsFixed<Columns> || !is_given || is_single_ || from_.columns() != columns)
      return load(to, job_, slot_, members_, step);
#if RX_DUAL
    return entries_.read({to.data, rows, columns, row_length(columns), 1}, {step, 0, 0});
#endif
    const char* starts[kWidth];
    each(Size<kWidth>{}, [&](int member) { starts[member] = starts_[member] + step * stride_; });
    const Matrix shaped{to.data, rows, columns, row_length(columns), 1};
    if constexpr (kWidth > 1) return gather<double>(shaped, from_, starts, 0);
    each(rows, [&](int i) {
      each(columns, [&](int j) {
        shaped(i, j) = number_at<double>(starts[0] + i * from_.strides[1] + j * from_.strides[2]);
      });
    });
  }

  // Fetches one of several `parts` of a step into the cache, if its entries lie close together. The
  // processor cannot predict the strided reads of many members.
  RX_INLINE void prefetch_part(Index step, int part, int parts) const {
    const Index bytes = Index(sizeof(double)) * from_.rows() * from_.columns();
    if (stride_ <= 0 || stride_ > bytes || step < 0 || step >= job_.steps) return;
    const Index length = (stride_ + parts - 1) / parts;
    for (const char* start : starts_) prefetch(start + step * stride_ + part * length, length);
  }

  // Reads a weight and makes it symmetric. Returns the summary's bit if it was asymmetric.
  template <class Order>
  RX_INLINE int read_weight(const Matrix& to, Index step, Order n) const {
    read(to, step, n, n);
    if constexpr (kIsFixed<Order>) {
      const Table<Real, Order> weight(to, n);
      Mask is_exact = everywhere();
      each(n, [&](int i) {
        each(n, [&](int j) {
          if (j < i) is_exact &= weight(i, j) == weight(j, i);
        });
      });
      if (!any(!is_exact)) return 0;
    }
    return take_symmetric_part(to, job_);
  }

 private:
  const Job& job_;
  const Members& members_;
  const Operand& from_;
  const int slot_;
  const Index stride_;
  const bool is_single_;
  const char* starts_[kWidth];
#if RX_DUAL
  const DualEntries entries_{job_, slot_, members_};
#endif
};

}  // namespace
}  // namespace riccatix
