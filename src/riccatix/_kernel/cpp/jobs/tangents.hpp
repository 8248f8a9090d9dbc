// What a recursion's jobs do differently in the dual variants: there each operand comes with a
// tangent, and each result is the change along those tangents. It passes if its trial agrees.
#pragma once

#include "../method/recursion_checks.hpp"
#include "transfer.hpp"

namespace riccatix {
namespace {

#if RX_DUAL

// A plain sum of squares, which knows whether it has overflowed or underflowed.
struct Squares {
  double sum = 0;
  bool is_zero = true;

  RX_INLINE void add(double term) {
    sum = multiply_add(term, term, sum);
    is_zero &= term == 0;
  }
  RX_INLINE bool is_in_range() const {
    return is_zero || (sum >= kSmallest / kDoubleEps && sum <= kLargest);
  }
};

// The norm of a matrix's change, and that of its distance from the trial's.
struct ChangeSizes {
  double of_change = 0, of_error = 0;

  RX_INLINE void include(const Matrix& matrix) {
    add_norm(of_change, matrix, [](Word word) { return word[Word::kChange]; });
    add_norm(of_error, matrix,
             [](Word word) { return word[Word::kChange] - word[Word::kTrialChange]; });
  }

  RX_INLINE Mask passes(Real floor = 0) const {
    const Real scale = larger(select(is_finite(floor), floor, 0), of_change);
    return is_finite(scale) & (kRecursionSlack * Real(of_error) <= kDerivativeLimit * scale);
  }

 private:
  template <class Part>
  RX_INLINE static void add_norm(double& total, const Matrix& matrix, Part part) {
    Squares squares;
    squares.add(total);
    RX_EACH(i, j, matrix) squares.add(part(matrix(i, j).high));
    if (squares.is_in_range()) {
      total = root(squares.sum);
    } else {
      RX_EACH(i, j, matrix) total = __builtin_hypot(total, part(matrix(i, j).high));
    }
  }
};

// The norms of an operand and of its tangent. They leave out entries where the operand is not
// finite, such as missing measurements.
struct OperandSizes {
  double of_values = 0, of_changes = 0;

  RX_FUNCTION OperandSizes(const Job& job, int slot, const Members& members) {
    const Index* const sizes = job.operands[slot].sizes;
    const DualEntries entries(job, slot, members);
    const auto each_entry = [&](auto body) {
      for (Index step = 0; step < sizes[0]; ++step) {
        for (Index i = 0; i < sizes[1]; ++i) {
          entries.along_row({step, i, 0}, sizes[2], [&](Index /*j*/, double value, double change) {
            if (magnitude(value) <= kLargest) body(value, change);
          });
        }
      }
    };
    Squares values, changes;
    each_entry([&](double value, double change) {
      values.add(value);
      changes.add(change);
    });
    of_values = root(values.sum);
    of_changes = root(changes.sum);
    if (values.is_in_range() && changes.is_in_range()) return;
    of_values = of_changes = 0;
    each_entry([&](double value, double change) {
      of_values = __builtin_hypot(of_values, value);
      of_changes = __builtin_hypot(of_changes, change);
    });
  }
};

// Calls run(members), unless the tangents are zero or not finite, which settles all results.
// entries(result) says how many entries a result has.
template <class Run, class Count>
RX_INLINE Report along_tangents(const Job& job, Members members, Run run, Count entries) {
  members.tangent_size = 0;
  for (int slot = 0; slot < operand_count(job); ++slot) {
    if (!job.given(tangent_slot(job, slot))) continue;
    const OperandSizes sizes(job, slot, members);
    members.tangent_size += sizes.of_changes / (sizes.of_values > 0 ? sizes.of_values : 1);
  }
  const Real size = members.tangent_size;
  if (any(size > 0) && any(is_finite(size))) return run(members);
  for (int result = 0; result < kMaxResults; ++result) {
    if (!job.results[result]) continue;
    const Index* const sizes = job.operands[result].sizes;
    const Index count = job.has(kAdjoint) ? sizes[0] * sizes[1] * sizes[2] : entries(result);
    fill_result(job, result, members, everywhere(), count, select(size == 0, 0, not_a_number()));
  }
  return {};
}

#endif

}  // namespace
}  // namespace riccatix
