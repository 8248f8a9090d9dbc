// Defines `DualEntries`, by which a dual variant reads its operands.
#pragma once

#include "../linalg/storage.hpp"
#include "members.hpp"

namespace riccatix {
namespace {

// The entries of one member's real operand, with their tangents. A cotangent has none.
class DualEntries {
 public:
  RX_INLINE DualEntries(const Job& job, int slot, const Members& members)
      : values_(source_of(job, slot, members)), is_single_(job.has(kSingle)), slot_(slot) {
    if (slot < operand_count(job)) changes_ = source_of(job, tangent_slot(job, slot), members);
  }

  // Calls body(j, value, change) for `count` entries along the last core axis, from `at` on.
  template <class Body>
  RX_INLINE void along_row(const Index (&at)[kMaxCore], Index count, Body body) const {
    const auto read = [&](auto stored) RX_INLINED {
      using Stored = decltype(stored);
      const char* value = values_.address(at);
      const char* change = changes_.address(at);
      const Index value_stride = values_.strides[2], change_stride = changes_.strides[2];
      for (Index j = 0; j < count; ++j, value += value_stride, change += change_stride)
        body(j, as_double(number_at<Stored>(value)), as_double(number_at<Stored>(change)));
    };
    is_single_ ? read(float{}) : read(double{});
  }

  // Reads a block from `at` on. The trial moves both entries of a symmetric pair alike.
  RX_INLINE void read(const Matrix to, const Index (&at)[kMaxCore]) const {
    const Index place = slot_ + at[0] + at[1] + at[2];
    for (int i = 0; i < to.rows; ++i) {
      along_row({at[0], at[1] + i, at[2]}, to.columns, [=](Index j, double value, double change) {
        to(i, int(j)) =
            with_trial_moved(Real::of(Word(value, change)), place + i + j + (i * j >> 1));
      });
    }
  }

 private:
  // An absent operand is zero.
  struct Source {
    static constexpr double kZero = 0;
    const char* start = reinterpret_cast<const char*>(&kZero);
    Index strides[kMaxCore] = {};

    RX_INLINE const char* address(const Index (&at)[kMaxCore]) const {
      return start + at[0] * strides[0] + at[1] * strides[1] + at[2] * strides[2];
    }
  };

  RX_INLINE static Source source_of(const Job& job, int slot, const Members& members) {
    const Operand& operand = job.operands[slot];
    if (!operand.data) return {};
    Source source{start_of(job, operand, members.index[0])};
    for (int axis = 0; axis < kMaxCore; ++axis)
      source.strides[axis] = operand.sizes[axis] > 1 ? operand.strides[axis] : 0;
    return source;
  }

  const Source values_;
  Source changes_;
  const bool is_single_;
  const int slot_;
};

}  // namespace
}  // namespace riccatix
