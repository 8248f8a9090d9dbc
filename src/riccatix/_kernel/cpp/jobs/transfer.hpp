// Copies between a job's arrays and the kernel's own matrices. On the way in, a complex matrix M
// becomes the real [Re -Im; Im Re], and an anti-stabilizing equation becomes the stabilizing one in
// -A, -B and -X.
#pragma once

#include "../method/scaling.hpp"
#include "../numbers/transpose.hpp"
#include "members.hpp"

#if RX_DUAL
#include "dual_entries.hpp"
#endif

namespace riccatix {
namespace {

// Whether an operand is a single number, which stands for that multiple of the identity.
RX_INLINE bool is_number_for(const Matrix& matrix, const Job& job, int slot) {
  return job.operands[slot].columns() * job.parts() < matrix.columns;
}

// The sign with which a matrix of the equation, X, or a change of either is read and stored.
RX_INLINE double sign_of(const Job& job, int slot) {
  return job.has(kReversed) && (slot == kA || slot == kB || slot == kX) ? -1 : 1;
}

#if RX_HAS_PACKS
// For a short row, this is quicker than a call of memcpy.
RX_INLINE void copy_doubles(void* target, const void* source, int count) {
  char* to = static_cast<char*>(target);
  const char* from = static_cast<const char*>(source);
  const char* const end = from + Index(count) * sizeof(double);
  for (; from + sizeof(Pack) <= end; from += sizeof(Pack), to += sizeof(Pack))
    __builtin_memcpy(to, from, sizeof(Pack));
  for (; from < end; from += sizeof(double), to += sizeof(double))
    __builtin_memcpy(to, from, sizeof(double));
}
#endif

template <class Stored>
RX_INLINE void gather(Matrix to, const Operand& from, const char* const (&starts)[kWidth],
                      int part) {
  const Index row_stride = from.strides[1];
  const Index column_stride = from.strides[2];
#if RX_HAS_PACKS
  if (sizeof(Stored) == sizeof(double) && column_stride == sizeof(double) && to.column_step == 1) {
    for (int i = 0; i < to.rows; ++i)
      copy_doubles(&to(i, 0), starts[0] + i * row_stride, to.columns);
    return;
  }
#elif RX_TRANSPOSES
  const int run =
      to.row_step == to.columns && row_stride == to.columns * Index(sizeof(double)) ? to.rows : 1;
  if (sizeof(Stored) == sizeof(double) && column_stride == sizeof(double) && to.column_step == 1 &&
      run * to.columns >= kShortestRun) {
    for (int i = 0; i < to.rows; i += run)
      read_run(&to(i, 0), run * to.columns, starts, i * row_stride);
    return;
  }
#endif
  RX_EACH(i, j, to) {
    const Index offset = i * row_stride + j * column_stride + part * Index(sizeof(Stored));
    const auto entry = [&](int member) {
      return as_double(number_at<Stored>(starts[member] + offset));
    };
    to(i, j) = Real::of(word_of(entry));
  }
}

// Fetches a step's data into the cache, if they lie close together. The processor cannot predict
// the strided reads of many members.
RX_INLINE void prefetch([[maybe_unused]] const char* start, [[maybe_unused]] Index bytes) {
#ifndef __CUDACC__
  constexpr int kCacheLine = 64;
  for (Index i = 0; i < bytes; i += kCacheLine) __builtin_prefetch(start + i, 0, 2);
#endif
}

// Reads the members' matrices from an operand, whatever its strides. An absent operand stands for
// the identity. If the operand has a time axis, it reads one `step`, and with a `direction` it
// prefetches the next.
RX_FUNCTION void load(Matrix to, const Job& job, int slot, const Members& members, Index step = 0,
                      int direction = 0) {
  const Operand& from = job.operands[slot];
  if (!from.data) {
    clear(to);
    add_to_diagonal(to, 1);
    return;
  }
  // Time is the first core axis: of three for a matrix, two for a vector and one for a number.
  const int time = to.rows == 1 && job.core_count(slot) > 0 ? kMaxCore - job.core_count(slot) : 0;
  const Index stride = from.sizes[time] > 1 ? from.strides[time] : 0;
  const char* starts[kWidth];
  for (int member = 0; member < kWidth; ++member) {
    starts[member] = start_of(job, from, members.index[member]) + step * stride;
  }
  const Index next = step + direction;
  const bool is_dense = stride <= Index(sizeof(double)) * to.rows * to.columns;
  if (direction && is_dense && next >= 0 && next < from.sizes[time]) {
    for (int member = 0; member < members.count; ++member)
      prefetch(starts[member] + direction * stride, stride);
  }
  const int rows = job.has(kComplex) ? to.rows / 2 : to.rows;
  const int columns = job.has(kComplex) ? to.columns / 2 : to.columns;
  const bool is_number = is_number_for(to, job, slot);
  if (is_number) clear(to);
  for (int part = 0; part < job.parts(); ++part) {
    const Matrix block = to.block(part * rows, 0, is_number ? 1 : rows, is_number ? 1 : columns);
#if RX_DUAL
    Index at[kMaxCore] = {};
    if (from.sizes[time] > 1) at[time] = step;
    DualEntries(job, slot, members).read(block, at);
#else
    if (job.has(kSingle)) {
      gather<float>(block, from, starts, part);
    } else {
      gather<double>(block, from, starts, part);
    }
#endif
    for (int i = 1; is_number && i < rows; ++i) block(i, i) = block(0, 0);
  }
  if (job.has(kComplex)) {
    RX_EACH(i, j, to.block(0, 0, rows, columns)) {
      to(rows + i, columns + j) = to(i, j);
      to(i, columns + j) = -to(rows + i, j);
    }
  }
}

RX_INLINE void load_times(double sign, const Matrix& to, const Job& job, int slot,
                          const Members& members) {
  load(to, job, slot, members);
  if (sign != 1) multiply(to, sign);
}

RX_INLINE Matrix loaded(int rows, int columns, const Job& job, int slot, const Members& members,
                        Arena& arena) {
  const Matrix matrix = arena.matrix(rows, columns);
  load_times(sign_of(job, slot), matrix, job, slot, members);
  return matrix;
}

// The real part of one number for each member.
RX_INLINE Real loaded_number(const Job& job, int slot, const Members& members, Arena arena) {
  return loaded(job.parts(), job.parts(), job, slot, members, arena)(0, 0);
}

// Replaces a matrix by its symmetric part. Returns the summary's bit if it was asymmetric by more
// than rounding.
RX_FUNCTION int take_symmetric_part(Matrix matrix, const Job& job) {
  const double tolerance = job.has(kSingle) ? kSingleAsymmetry : kDoubleAsymmetry;
  // Most weights are exactly symmetric, which is quick to see.
  Mask is_exact = everywhere();
  for (int i = 1; i < matrix.rows; ++i) {
    for (int j = 0; j < i; ++j) is_exact &= matrix(i, j) == matrix(j, i);
  }
  if (!any(!is_exact)) return 0;
  Real difference = 0;
  for (int i = 1; i < matrix.rows; ++i) {
    for (int j = 0; j < i; ++j)
      difference = larger(magnitude(matrix(i, j) - matrix(j, i)), difference);
  }
  const bool asymmetric = any(difference > tolerance * largest(matrix));
  symmetrize(matrix);
  return asymmetric ? kSomeAsymmetric : 0;
}

// Reads a weight and makes it symmetric. It sets the summary's bit if the weight was asymmetric.
RX_FUNCTION Matrix loaded_weight(int order, const Job& job, int slot, const Members& members,
                                 int& summary, Arena& arena) {
  const Matrix weight = loaded(order, order, job, slot, members, arena);
  summary |= take_symmetric_part(weight, job);
  return weight;
}

// Reads A and E. The equation has no inputs yet.
RX_FUNCTION Equation read_dynamics(const Job& job, const Members& members, Arena& arena) {
  Equation eq;
  eq.n = job.states();
  eq.discrete = job.has(kDiscrete);
  eq.a = loaded(eq.n, eq.n, job, kA, members, arena);
  if (job.given(kE)) eq.e = loaded(eq.n, eq.n, job, kE, members, arena);
  eq.b = arena.matrix(eq.n, 0);
  return eq;
}

RX_FUNCTION void read_inputs(Equation& eq, const Job& job, const Members& members, int& summary,
                             Arena& arena) {
  eq.m = job.inputs();
  eq.given_g = job.given(kG);
  if (eq.given_g) eq.b = loaded_weight(eq.n, job, kG, members, summary, arena);
  if (job.given(kB)) eq.b = loaded(eq.n, eq.m, job, kB, members, arena);
}

RX_FUNCTION void read_weights(Equation& eq, const Job& job, const Members& members, int& summary,
                              Arena& arena) {
  eq.is_general = job.has(kGeneral);
  eq.q = eq.is_general ? loaded(eq.n, eq.n, job, kQ, members, arena)
                       : loaded_weight(eq.n, job, kQ, members, summary, arena);
  eq.r = loaded_weight(eq.m, job, kR, members, summary, arena);
  if (job.given(kS)) eq.s = loaded(eq.n, eq.m, job, kS, members, arena);
}

RX_INLINE Equation read_equation(const Job& job, const Members& members, int& summary,
                                 Arena& arena) {
  Equation eq = read_dynamics(job, members, arena);
  read_inputs(eq, job, members, summary, arena);
  read_weights(eq, job, members, summary, arena);
  return eq;
}

// Rounds a matrix to exactly the values that storing it would give.
RX_FUNCTION void round_as_stored(Matrix matrix, const Job& job) {
  if (job.has(kComplex)) {
    const int rows = matrix.rows / 2;
    const int columns = matrix.columns / 2;
    RX_EACH(i, j, matrix.block(0, 0, rows, columns)) {
      const Real real = 0.5 * matrix(i, j) + 0.5 * matrix(rows + i, columns + j);
      const Real imaginary = 0.5 * matrix(rows + i, j) - 0.5 * matrix(i, columns + j);
      matrix(i, j) = matrix(rows + i, columns + j) = real;
      matrix(rows + i, j) = imaginary;
      matrix(i, columns + j) = -imaginary;
    }
  }
  if (job.has(kSingle)) {
    RX_EACH(i, j, matrix) matrix(i, j) = Real::of(rounded_to_single(matrix(i, j).high));
  } else if (kIsExtended) {
    RX_EACH(i, j, matrix) matrix(i, j) = Real::of(matrix(i, j).high);
  }
}

template <class Stored>
RX_INLINE void scatter(char* results, Index index, Matrix from, int member, int parts,
                       double sign) {
  const int rows = from.rows / parts;
  const int columns = from.columns / parts;
  Stored* to = reinterpret_cast<Stored*>(results) + index * rows * columns * parts;
#if RX_HAS_PACKS
  if (sizeof(Stored) == sizeof(double) && parts == 1 && sign == 1 && from.column_step == 1) {
    for (int i = 0; i < rows; ++i) copy_doubles(to + Index(i) * columns, &from(i, 0), columns);
    return;
  }
#endif
  for (int part = 0; part < parts; ++part) {
    const Matrix block = from.block(part * rows, 0, rows, columns);
    Stored* next = to + part;
    RX_EACH(i, j, block) {
      assign(*next, sign * result_of(block(i, j).high, member));
      next += parts;
    }
  }
}

// Writes the chosen members of a real matrix, or of a complex one if `parts` is 2. If the result
// has a time axis of length `steps`, it writes one `step`.
RX_FUNCTION void store_parts(const Job& job, int result, const Members& members, Mask chosen,
                             In<Matrix> from, int parts, double sign, Index step = 0,
                             Index steps = 1) {
  if (!job.results[result]) return;
#if RX_TRANSPOSES
  const int run = from.row_step == from.columns ? from.rows : 1;
  if (!job.has(kSingle) && parts == 1 && sign == 1 && from.column_step == 1 &&
      run * from.columns >= kShortestRun) {
    double* targets[kWidth] = {};
    for (int member = 0; member < members.count; ++member) {
      const Index first = (members.index[member] * steps + step) * from.rows * from.columns;
      if (holds(chosen, member))
        targets[member] = reinterpret_cast<double*>(job.results[result]) + first;
    }
    for (int i = 0; i < from.rows; i += run)
      write_run(targets, Index(i) * from.columns, &from(i, 0), run * from.columns);
    return;
  }
#endif
  for (int member = 0; member < members.count; ++member) {
    if (!holds(chosen, member)) continue;
    const Index index = members.index[member] * steps + step;
    if (job.has(kSingle)) {
      scatter<float>(job.results[result], index, from, member, parts, sign);
    } else {
      scatter<double>(job.results[result], index, from, member, parts, sign);
    }
  }
}

RX_INLINE void store(const Job& job, int result, const Members& members, Mask chosen,
                     const Matrix& from, double sign = 1) {
  store_parts(job, result, members, chosen, from, job.parts(), sign);
}

// A gradient in the shape of that slot's operand. For a multiple of the identity, that is a trace.
RX_FUNCTION Matrix as_operand(In<Matrix> gradient, const Job& job, int slot, Arena& arena) {
  if (!is_number_for(gradient, job, slot)) return gradient;
  const int parts = job.parts();
  const int order = gradient.rows / parts;
  const Matrix trace = arena.matrix(parts, parts);
  clear(trace);
  for (int part = 0; part < parts; ++part) {
    for (int j = 0; j < order; ++j) trace(part, 0) += gradient(part * order + j, j);
  }
  return trace;
}

// The value that stands in for a derivative that is not computed: zero if the loss masks the member
// out, and else NaN. A masked member's cotangent is zero, or is the NaN of zero times its own NaN.
RX_INLINE Real without_derivative(Mask has_derivative, Mask is_change_finite, Mask moves) {
  return select((!moves) & (is_change_finite | (!has_derivative)), 0, not_a_number());
}

// Gives the chosen members one value in all the `entries` of a real result.
RX_FUNCTION void fill_result(const Job& job, int result, const Members& members, Mask chosen,
                             Index entries, Real value) {
  for (int member = 0; job.results[result] && member < members.count; ++member) {
    if (!holds(chosen, member)) continue;
    const double number = value_of(value, member);
    for (Index i = members.index[member] * entries, end = i + entries; i < end; ++i) {
      if (job.has(kSingle)) {
        assign(reinterpret_cast<float*>(job.results[result])[i], number);
      } else {
        assign(reinterpret_cast<double*>(job.results[result])[i], number);
      }
    }
  }
}

RX_INLINE void store_number(const Job& job, int result, const Members& members, Mask chosen,
                            Real value) {
  fill_result(job, result, members, chosen, 1, value);
}

// Stores a status or a step as an int, or a truth value as a char.
template <class Stored>
RX_INLINE void store_code(const Job& job, int result, const Members& members, Mask chosen,
                          Real code) {
  Stored* codes = reinterpret_cast<Stored*>(job.results[result]);
  for (int member = 0; codes && member < members.count; ++member) {
    if (holds(chosen, member)) codes[members.index[member]] = Stored(value_of(code, member));
  }
}

// Reads back what an earlier pass stored as one `entry` of a real result that has this many
// `entries` for each member.
RX_INLINE Real stored_number(const Job& job, int result, const Members& members, Index entry = 0,
                             Index entries = 1) {
  Word word{};
  for (int member = 0; member < kWidth; ++member) {
    const Index index = members.index[member] * entries + entry;
    const char* numbers = job.results[result];
    member_of(word, member) = job.has(kSingle)
                                  ? as_double(reinterpret_cast<const float*>(numbers)[index])
                                  : reinterpret_cast<const double*>(numbers)[index];
  }
  return Real::of(word);
}

// What a pass returns: each member's next pass, and the summary bits.
struct Report {
  // Each member's next pass.
  Real next = kDone;
  int summary = 0;

  RX_INLINE void send(Mask members, Pass pass) { next = select(members, pass, next); }

  // Sends members with doubtful poles or derivatives on to extended precision, or if that is not
  // available, flags them for the fallback.
  RX_INLINE void escalate(Mask members, const Job& job) {
    if (!kIsExtended && job.states() <= kMaxExtendedOrder) return send(members, kExtended);
    if (any(members)) summary |= kSomeUnsettled;
  }
};

}  // namespace
}  // namespace riccatix
