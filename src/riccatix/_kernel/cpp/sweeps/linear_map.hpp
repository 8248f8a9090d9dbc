// Defines `LinearMap`, a matrix that knows where its zeros are, and which of its rows only copy an
// entry. Using either changes no bit of a sum, so a member's result is the same whichever structure
// the rest of its group has.
#pragma once

#include "table.hpp"

namespace riccatix {
namespace {

// The terms of a row that only copies one entry.
struct Copy {
  int column;

  template <class Body>
  RX_INLINE void operator()(Body body) const {
    body(column, Real(1));
  }
};

// A row times a vector, as a sum that starts from `zero`.
template <class Terms, class Entry>
RX_INLINE Entry applied(Terms terms, const Entry* vector, Entry zero) {
  if constexpr (std::is_same_v<Terms, Copy>) return vector[terms.column];
  terms([&](int k, Real factor) { zero = multiply_add(factor, vector[k], zero); });
  return zero;
}

class LinearMap {
 public:
  Matrix entries;

  RX_INLINE LinearMap(int rows, int n, Arena& arena)
      : entries(arena.matrix(rows, n)),
        turned_(arena.matrix(rows == n ? n : 0, n)),
        starts_(room_for<int>(rows + 1, arena)),
        columns_(room_for<int>(Index(rows) * n, arena)),
        shifts_{room_for<Shift>(rows, arena)},
        other_rows_{room_for<int>(rows, arena)} {}

  // Notes which entries of `pattern` are not zero, for any member. A map of a fixed order does not
  // need that.
  RX_FUNCTION void find_terms(In<Matrix> pattern) {
    int count = 0;
    shifts_.count = other_rows_.count = 0;
    for (int i = 0; i < pattern.rows; ++i) {
      starts_[i] = count;
      for (int k = 0; k < pattern.columns; ++k) {
        columns_[count] = k;
        count += any(!(pattern(i, k) == 0));
      }
      const int last = count > 0 ? columns_[count - 1] : 0;
      const bool copies = count == starts_[i] + 1 && !any(!(entries(i, last) == 1));
      copies ? add_copy(i, last) : other_rows_.append(i);
    }
    starts_[pattern.rows] = count;
    is_full_ = count == pattern.rows * pattern.columns;
    // A dense product does about this many terms in the time of one sparse term.
    constexpr int kDenseAdvantage = kPackWidth > 1 ? 6 : 3;
    const int sparse_terms = count - pattern.rows + other_rows_.count;
    is_dense_ = turned_.rows > 0 && kDenseAdvantage * sparse_terms > pattern.rows * pattern.columns;
    if (is_dense_) copy(turned_, entries.transposed());
  }

  // The terms of row i, as `combine` takes them.
  template <class Order>
  RX_INLINE auto terms(int i, Order n) const {
    const Real* const row = Table<Real, Order>(entries, n).row(i);
    if constexpr (kIsFixed<Order>) {
      return [=](auto body) { each(n, [&](int k) { body(k, row[k]); }); };
    } else {
      const List<const int> columns{columns_ + starts_[i], starts_[i + 1] - starts_[i]};
      return [=, is_full = is_full_](auto body) {
        if (is_full) {
#pragma GCC unroll 4
          for (int k = 0; k < n; ++k) body(k, row[k]);
        } else {
          for (const int k : columns) body(k, row[k]);
        }
      };
    }
  }

  RX_INLINE int term_count(int i) const { return starts_[i + 1] - starts_[i]; }

  // Calls body(i, terms) for each row i, in any order.
  template <class Order, class Body>
  RX_INLINE void each_row(Order n, Body body) const {
    if constexpr (kIsFixed<Order>) {
      each(n, [&](int i) { body(i, terms(i, n)); });
    } else {
      each_copy([&](int i, int k) { body(i, Copy{k}); });
      for (const int i : other_rows_) body(i, terms(i, n));
    }
  }

  // Computes to = M from M' + plus, which is exactly symmetric. After that, `finish_half` leaves
  // M from in `half`.
  template <class T, class Order>
  RX_INLINE void congruence(const T& to, const T& half, const T& from, const Matrix& plus,
                            Order n) const {
    using Number = typename T::Number;
    const Table<Real, Order> added(plus, n);
    const auto put = [&](int i, int j, const T& rows, int row) {
      Number sum = sum_of(terms(j, n), rows, row);
      if (plus) sum = as<Number>(added(j, i)) + sum;
      to.set(i, j, sum);
      to.set(j, i, sum);
    };
    if constexpr (kIsFixed<Order>) {
      each(n, [&](int i) {
        // A row that nothing else points to stays in registers.
        Real entries_of_row[kTinyOrder];
        const T row(Matrix{entries_of_row, 1, n, n, 1}, n);
        combine(row, 0, from, terms(i, n));
        each(n, [&](int j) { j <= i ? put(i, j, row, 0) : void(); });
      });
    } else if (is_dense_ && !kIsWide<Number>) {
      product(half.matrix(n), entries, from.matrix(n));
      if (plus) copy(to.matrix(n), plus);
      product(to.matrix(n), half.matrix(n), turned_, plus ? kAdd | kSymmetric : kSymmetric);
    } else {
      each_copy([&](int i, int k) { shift_row(to, i, from, k, plus); });
      for (const int i : other_rows_) {
        combine(half, i, from, terms(i, n));
        shift_row(to, i, half, i, plus);
        each_copy([&](int j, int /*k*/) { to.set(j, i, to(i, j)); });
        for (const int* j = other_rows_.begin(); j != other_rows_.end() && *j <= i; ++j)
          put(i, *j, half, i);
      }
    }
  }

  template <class T>
  RX_INLINE void finish_half(const T& half, const T& from) const {
    if constexpr (T::kHasFixedOrder) {
      each(half.columns, [&](int i) { combine(half, i, from, terms(i, half.columns)); });
    } else {
      each_copy([&](int i, int k) {
        half.each_unit([&](int j) { half.set_unit(i, j, from.unit(k, j)); });
      });
    }
  }

 private:
  // Neighbouring rows that copy neighbouring entries, as most do in a companion or a seasonal form.
  struct Shift {
    int row, column, count;
  };

  template <class Item>
  struct List {
    Item* items;
    int count = 0;

    RX_INLINE Item* begin() const { return items; }
    RX_INLINE Item* end() const { return items + count; }
    RX_INLINE void append(Item item) { items[count++] = item; }
  };

  RX_INLINE void add_copy(int row, int column) {
    if (shifts_.count > 0) {
      Shift& last = shifts_.end()[-1];
      if (last.row + last.count == row && last.column + last.count == column)
        return void(++last.count);
    }
    shifts_.append({row, column, 1});
  }

  // Calls body(i, k) for each row i that copies the entry k.
  template <class Body>
  RX_INLINE void each_copy(Body body) const {
    for (const Shift shift : shifts_)
      each(shift.count, [&](int i) { body(shift.row + i, shift.column + i); });
  }

  // Row i of `to` = row k of `from` M' + row i of `plus`, in the columns that are copies.
  template <class T>
  RX_INLINE void shift_row(const T to, int i, const T from, int k, const Matrix& plus) const {
    const Table<Real, int> added(plus, to.columns);
    const bool adds = bool(plus);
    for (const Shift shift : shifts_) {
      const auto move_unit = [&](int j) {
        const auto unit = from.unit(k, shift.column + j);
        to.set_unit(i, shift.row + j,
                    adds ? T::widened(added.unit(i, shift.row + j)) + unit : unit);
      };
      if (shift.count >= T::kStep) {
        for (int j = 0; j < shift.count - T::kStep; j += T::kStep) move_unit(j);
        move_unit(shift.count - T::kStep);
        continue;
      }
      each(shift.count, [&](int j) {
        const auto entry = from(k, shift.column + j);
        to.set(i, shift.row + j,
               adds ? as<typename T::Number>(added(i, shift.row + j)) + entry : entry);
      });
    }
  }

  // The transpose of a square map. It is kept only if that `is_dense_` enough for `product`.
  const Matrix turned_;
  bool is_dense_ = false;
  bool is_full_ = false;
  // The terms of row i are in the `columns_` from starts_[i] to starts_[i + 1].
  int* const starts_;
  int* const columns_;
  List<Shift> shifts_;
  List<int> other_rows_;
};

}  // namespace
}  // namespace riccatix
