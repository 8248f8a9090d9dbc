// Defines `Matrix`, a view of a matrix's entries, and `Arena`, the scratch memory that holds them.
#pragma once

#include "../numbers/real.hpp"

#ifdef RX_CHECKS
#include <cassert>
#endif

namespace riccatix {
namespace {

#ifdef __CUDACC__

// The threads of a warp interleave their workspaces, and so touch neighbouring words.
constexpr int kInterleave = 32;

// The driver reserves a stack for every thread that the GPU can hold, and views of matrices take
// most of that stack. So a view is kept to eight bytes: four extents, and an offset from
// `workspace_start`.
__shared__ Real* workspace_start;
using Extent = unsigned char;

// In<T> is an argument that is only read. On a GPU it is passed in registers, and on a CPU by
// reference.
template <class T>
using In = const T;

class Address {
 public:
  Address() = default;
  RX_INLINE explicit Address(Real* entry) : place_(unsigned(entry - workspace_start) + 1) {}
  RX_INLINE explicit operator bool() const { return place_ != 0; }
  RX_INLINE Real& operator[](int offset) const {
    Real* const entry = workspace_start + (place_ - 1 + offset);
    // Tell the compiler that this is global memory. Otherwise it assumes that any store may change
    // shared memory, and reads `workspace_start` again after each.
    __builtin_assume(__isGlobal(entry));
    return *entry;
  }

 private:
  unsigned place_ = 0;
};

#else

constexpr int kInterleave = 1;
using Extent = int;
template <class T>
using In = const T&;
using Address = Real*;

#endif

// The length of a stored row, padded to whole packs. Arithmetic runs over the padding, but no
// result depends on it.
RX_INLINE int row_length(int columns) {
  const int length = (columns + kPackWidth - 1) / kPackWidth * kPackWidth;
  // Rows that are a large power of two apart would compete for the same cache sets.
  constexpr int kCacheLine = 64;
  const bool collides = kInterleave == 1 && length * sizeof(Real) % (8 * kCacheLine) == 0;
  const int padding = sizeof(Real) < kCacheLine ? kCacheLine / sizeof(Real) : 1;
  return collides && length > 8 ? length + padding : length;
}

// A view: copying it copies no entries. An absent matrix has no data.
struct Matrix {
  Address data{};
  Extent rows = 0;
  Extent columns = 0;
  Extent row_step = 0;
  Extent column_step = 0;

  Matrix() = default;
  RX_INLINE Matrix(Address data, int rows, int columns, int row_step, int column_step)
      : data(data), rows(rows), columns(columns), row_step(row_step), column_step(column_step) {}

  RX_INLINE Real& operator()(int i, int j) const {
    return data[(Index(i) * row_step + Index(j) * column_step) * kInterleave];
  }

  // For a vector, which is one row.
  RX_INLINE Real& operator[](int j) const { return data[Index(j) * kInterleave]; }

  // For a matrix that is not transposed.
  RX_INLINE StoredPack& pack(int i, int j) const {
    return reinterpret_cast<StoredPack&>(data[(Index(i) * row_step + j) * kInterleave]);
  }

  RX_INLINE explicit operator bool() const { return bool(data); }
  RX_INLINE Matrix transposed() const { return {data, columns, rows, column_step, row_step}; }

  RX_INLINE Matrix block(int i, int j, int height, int width) const {
    return {Address(&(*this)(i, j)), height, width, row_step, column_step};
  }
};

#ifdef RX_CHECKS
thread_local const Real* workspace_end;
#endif

// Scratch memory. It is passed by value, so a function's matrices are freed when it returns.
struct Arena {
  Address next;

  RX_INLINE Matrix matrix(int rows, int columns) {
    const Matrix taken{next, rows, columns, row_length(columns), 1};
    next = Address(&taken(rows, 0));
#ifdef RX_CHECKS
    assert(next <= workspace_end);
#endif
    return taken;
  }

  RX_INLINE Matrix vector(int length) { return matrix(1, length); }
  RX_INLINE Matrix like(const Matrix& shape) { return matrix(shape.rows, shape.columns); }
};

}  // namespace
}  // namespace riccatix
