// Defines `Table`, a view of a matrix whose order the compiler may know, and whose entries may have
// twice the digits. The sweeps are written once in these terms, for every order and both
// precisions.
#pragma once

#include <initializer_list>
#include <type_traits>
#include <utility>

#include "../linalg/product.hpp"

// Inlines everything that a sweep calls, so that a tiny step is one block of arithmetic.
#ifdef RX_CHECKS
#define RX_FUSED
#else
#define RX_FUSED __attribute__((noinline, flatten))
#endif

namespace riccatix {
namespace {

// An order is an `int`, or a `Size` if the compiler knows it.
template <class Order>
constexpr bool kIsFixed = !std::is_same_v<Order, int>;

// Whether this variant is ever given tiny problems that are worth the time of compiling.
#if defined(RX_WIDE_PRODUCT) || (RX_VECTOR_BYTES == 64 && !RX_ACROSS) || \
    (RX_VECTOR_BYTES == 16 && defined(__x86_64__))
constexpr bool kHasFixedOrders = false;
#else
constexpr bool kHasFixedOrders = true;
#endif

template <class Body>
RX_INLINE void with_order(int n, Body body) {
  if constexpr (kHasFixedOrders) {
    if (n <= kTinyOrder) return with_size<kTinyOrder>(n, body);
  }
  body(n);
}

// Calls body(n, m). One input or sensor is the commonest case of a tiny model, and is compiled for
// itself.
template <class Body>
RX_INLINE void with_orders(int order, int count, Body body) {
  with_order(order, [&](auto n) {
    if constexpr (kIsFixed<decltype(n)>) {
      if (count == 1) return body(n, Size<1>{});
    }
    body(n, count);
  });
}

template <class Body>
RX_INLINE void each(int count, Body body) {
  for (int i = 0; i < count; ++i) body(i);
}

template <int kCount, class Body>
RX_INLINE void each(Size<kCount> /*count*/, Body body) {
  RX_UNROLL
  for (int i = 0; i < kCount; ++i) body(i);
}

// A number, or a pack of numbers, as the sum of two parts. A sum is normalized only when it is
// stored.
template <class Part>
struct Wide {
  Part high, low;

  friend RX_INLINE Wide operator-(Wide a) { return {-a.high, -a.low}; }
  friend RX_INLINE Wide operator+(Wide a, Wide b) { return sum_of_wide(a, b); }
  friend RX_INLINE Wide operator*(Wide a, Wide b) { return product_of_wide(a, b); }
  friend RX_INLINE Wide multiply_add(Wide a, Wide b, Wide c) {
    accumulate(c.high, c.low, a.high, a.low, b.high, b.low);
    return c;
  }
};

using WideReal = Wide<Word>;

template <class Number>
constexpr bool kIsWide = std::is_same_v<Number, WideReal>;

RX_INLINE Real narrow(Real a) { return a; }
RX_INLINE Real narrow(WideReal a) { return Real::of(a.high + a.low); }

template <class Number>
RX_INLINE Number as(Real a) {
  if constexpr (kIsWide<Number>) {
    return {a.high, Word{}};
  } else {
    return a;
  }
}

template <class Number>
RX_INLINE WideReal as(WideReal a) {
  return a;
}

// 1 / √a for the `chosen` members, and 0 for the others.
RX_INLINE Real inverse_root(Real a, Mask chosen) {
  // The root and the quotient need not wait for each other.
  return select(chosen, root(a) * (1 / a), 0);
}

RX_INLINE WideReal inverse_root(WideReal a, Mask chosen) {
  // One step of Newton's method doubles the digits.
  const WideReal z = as<WideReal>(inverse_root(narrow(a), chosen));
  const Real defect = narrow(as<WideReal>(1) + -(a * z * z));
  return z + as<WideReal>(0.5 * defect * narrow(z));
}

// The memory of a table. Only a table of wide numbers uses `low`.
struct Parts {
  Matrix high, low;

  Parts() = default;
  RX_INLINE Parts(const Matrix& matrix) : high(matrix) {}  // NOLINT(*-explicit-constructor)
  RX_INLINE Parts(int rows, int columns, bool is_wide, Arena& arena)
      : high(arena.matrix(rows, columns)), low(is_wide ? arena.like(high) : Matrix{}) {}
};

// A `Unit` is what arithmetic along a row works on: a pack, or in a tiny table one entry. A vector
// is a table of one row.
template <class NumberType, class Order>
class Table {
 public:
  using Number = NumberType;
  static constexpr bool kHasFixedOrder = kIsFixed<Order>;
  static constexpr int kStep = kIsFixed<Order> ? 1 : kPackWidth;
  using Part = std::conditional_t<kStep == 1, Word, Pack>;
  using Unit =
      std::conditional_t<kIsWide<Number>, Wide<Part>, std::conditional_t<kStep == 1, Real, Pack>>;

  const Order columns;

  RX_INLINE Table(const Parts& parts, Order columns)
      : columns(columns),
        high_(parts.high.data),
        low_(parts.low.data),
        stride_(parts.high.row_step) {}

  RX_INLINE Number operator()(int i, int j) const { return get<Number, Word>(place(i, j)); }
  RX_INLINE Number operator[](int j) const { return (*this)(0, j); }
  RX_INLINE Real* row(int i) const { return high_ + place(i, 0); }
  RX_INLINE Unit unit(int i, int j) const { return get<Unit, Part>(place(i, j)); }
  RX_INLINE void set(int i, int j, Number value) const { put<Word>(place(i, j), value); }
  RX_INLINE void set_unit(int i, int j, Unit value) const { put<Part>(place(i, j), value); }

  // A number in every place of a unit.
  template <class Scalar>
  RX_INLINE static Unit spread(Scalar value) {
    const Number number = as<Number>(value);
    if constexpr (kStep == 1) {
      return number;
    } else if constexpr (kIsWide<Number>) {
      return {number.high - Part{}, number.low - Part{}};
    } else {
      return number.high - Part{};
    }
  }

  // A unit of a table of `Real`s as a unit of this one.
  RX_INLINE static Unit widened(std::conditional_t<kStep == 1, Real, Pack> unit) {
    if constexpr (!kIsWide<Number>) {
      return unit;
    } else if constexpr (kStep == 1) {
      return as<Number>(unit);
    } else {
      return {unit, Part{}};
    }
  }

  // Calls body(j) for the first column of each unit of a row, from the unit with column `first` on.
  template <class Body>
  RX_INLINE void each_unit(Body body, int first = 0) const {
    if constexpr (kIsFixed<Order>) {
      each(columns, [&](int j) { j >= first ? body(j) : void(); });
    } else {
      for (int j = first - first % kStep; j < columns; j += kStep) body(j);
    }
  }

  // A view of the leading parts of the first rows.
  RX_INLINE Matrix matrix(int rows) const { return {high_, rows, columns, stride_, 1}; }

 private:
  RX_INLINE Index place(int i, int j) const {
    return Index(i) * (kIsFixed<Order> ? row_length(columns) : stride_) + j;
  }

  template <class Value, class Stored>
  RX_INLINE Value get(Index place) const {
    const auto part = [&](const Real* entries) -> Stored {
      if constexpr (std::is_same_v<Stored, Word>) {
        return entries[place].high;
      } else {
        return *reinterpret_cast<const StoredPack*>(entries + place);
      }
    };
    if constexpr (kIsWide<Number>) {
      return {part(high_), part(low_)};
    } else if constexpr (std::is_same_v<Value, Real>) {
      return high_[place];
    } else {
      return part(high_);
    }
  }

  template <class Stored, class Value>
  RX_INLINE void put(Index place, Value value) const {
    const auto put_part = [&](Real* entries, Stored part) {
      if constexpr (std::is_same_v<Stored, Word>) {
        entries[place].high = part;
      } else {
        *reinterpret_cast<StoredPack*>(entries + place) = part;
      }
    };
    if constexpr (kIsWide<Number>) {
      const Value sum = normalized_as<Value>(value.high, value.low);
      put_part(high_, sum.high);
      put_part(low_, sum.low);
    } else if constexpr (std::is_same_v<Value, Real>) {
      high_[place] = value;
    } else {
      put_part(high_, value);
    }
  }

  Real* high_;
  Real* low_;
  int stride_;
};

template <class T, class Rows>
RX_INLINE void copy_rows(const T& to, const T& from, Rows rows) {
  each(rows, [&](int i) { to.each_unit([&](int j) { to.set_unit(i, j, from.unit(i, j)); }); });
}

template <class T, class Rows>
RX_INLINE void clear_rows(const T& to, Rows rows) {
  each(rows, [&](int i) { to.each_unit([&](int j) { to.set_unit(i, j, T::spread(Real(0))); }); });
}

template <class T>
RX_INLINE void scale_row(const T& table, int i, typename T::Number factor) {
  table.each_unit([&](int j) { table.set_unit(i, j, table.unit(i, j) * T::spread(factor)); });
}

// Row i of `to` += factor times row k of `from`, from column `first` on.
template <class T, class Scalar>
RX_INLINE void add_multiple(const T& to, int i, Scalar factor, const T& from, int k,
                            int first = 0) {
  const auto spread = T::spread(factor);
  const auto add = [&](int j) {
    to.set_unit(i, j, multiply_add(spread, from.unit(k, j), to.unit(i, j)));
  };
  to.each_unit(add, first);
}

// Row i of `to` = scale times a sum of rows of `from`, from column `first` on. terms(body) calls
// body(k, factor) for each row k in the sum. A scale of nullptr stands for 1.
template <class T, class Terms, class Scale = std::nullptr_t>
RX_INLINE void combine(const T& to, int i, const T& from, Terms terms, Scale scale = nullptr,
                       int first = 0) {
  const auto strip = [&](int column, auto units) {
    typename T::Unit sums[decltype(units)::kValue];
    each(units, [&](int u) { sums[u] = T::spread(Real(0)); });
    terms([&](int k, auto factor) {
      const auto spread = T::spread(factor);
      each(units, [&](int u) {
        sums[u] = multiply_add(spread, from.unit(k, column + u * T::kStep), sums[u]);
      });
    });
    each(units, [&](int u) {
      if constexpr (!std::is_null_pointer_v<Scale>) sums[u] = sums[u] * T::spread(scale);
      to.set_unit(i, column + u * T::kStep, sums[u]);
    });
  };
  if constexpr (T::kHasFixedOrder) {
    strip(0, to.columns);
  } else {
    // This many sums at a time hide the latency of each.
    constexpr int kUnits = kIsWide<typename T::Number> ? 2 : 4;
    int column = first - first % T::kStep;
    for (; column + (kUnits - 1) * T::kStep < to.columns; column += kUnits * T::kStep)
      strip(column, Size<kUnits>{});
    if (kUnits > 2 && column + T::kStep < to.columns) {
      strip(column, Size<2>{});
      column += 2 * T::kStep;
    }
    if (column < to.columns) strip(column, Size<1>{});
  }
}

// The terms for `combine` that are the entries of row i of a table.
template <class T>
RX_INLINE auto entries_of(const T& table, int i) {
  return [&table, i](auto body) { each(table.columns, [&](int k) { body(k, table(i, k)); }); };
}

// The same for a matrix, without the entries that are zero for every member.
template <class Order>
RX_INLINE auto nonzero_entries(const Matrix& matrix, int i, Order n) {
  return [row = &matrix(i, 0), n](auto body) {
    each(n, [&](int k) {
      if (kIsFixed<Order> || any(!(row[k] == 0))) body(k, row[k]);
    });
  };
}

// The sum of factor times entry k of row i, over these terms.
template <class T, class Terms>
RX_INLINE typename T::Number sum_of(Terms terms, const T& table, int i = 0, Real start = 0) {
  using Number = typename T::Number;
  Number sum = as<Number>(start);
  terms([&](int k, auto factor) { sum = multiply_add(as<Number>(factor), table(i, k), sum); });
  return sum;
}

// to = left' right, where `left` has as many columns as `to` has rows.
template <class T, class Left, class Order>
RX_INLINE void transposed_product(const T& to, const Left& left, const T& right, Order depth) {
  if constexpr (!kIsFixed<Order> && !kIsWide<typename T::Number>) {
    product(to.matrix(left.columns), left.matrix(depth).transposed(), right.matrix(depth));
  } else {
    each(left.columns, [&](int i) {
      combine(to, i, right, [&](auto body) { each(depth, [&](int k) { body(k, left(k, i)); }); });
    });
  }
}

template <class T, class Rows>
RX_INLINE Real squared_entries(const T& table, Rows rows) {
  Real sum = 0;
  each(rows, [&](int i) {
    Real of_row = 0;
    each(table.columns,
         [&](int j) { of_row = multiply_add(narrow(table(i, j)), narrow(table(i, j)), of_row); });
    sum += of_row;
  });
  return sum;
}

// Swaps the symmetric `next` in for `present`, except for the members in which they differ by no
// more than this many `roundings` of sizes sizes'. Returns those members. Wide numbers never
// settle.
template <class Number, class Order>
RX_INLINE Mask settle(Parts& present, Parts& next, const Matrix& sizes, double roundings, Order n) {
  const Table<Real, Order> old(present.high, n), found(next.high, n);
  Mask stays = everywhere_if(!kIsWide<Number>);
  const auto compare = [&](int i, int j) {
    stays &= magnitude(found(i, j) - old(i, j)) <= roundings * kDoubleEps * sizes[i] * sizes[j];
#if RX_DUAL
    // The change must have settled too. Its terms are not known, so it gets a few more roundings.
    constexpr double kRoundingsOfChange = 16;
    const auto change = [&](int k, int l) { return found(k, l).high[Word::kChange]; };
    const double size = magnitude(change(i, j)) + root(magnitude(change(i, i) * change(j, j)));
    stays &= everywhere_if(magnitude(change(i, j) - old(i, j).high[Word::kChange]) <=
                           kRoundingsOfChange * roundings * kDoubleEps * size);
#endif
  };
  for (int i = 0; i < n && any(stays); ++i) compare(i, i);
  for (int i = 1; i < n && any(stays); ++i) each(i, [&](int j) { compare(i, j); });
  if (!any(!stays)) return stays;
  if (any(stays)) copy_where(stays, next.high, present.high);
  std::swap(present.high.data, next.high.data);
  if (kIsWide<Number>) std::swap(present.low.data, next.low.data);
  return stays;
}

// The roots of the magnitudes of a table's diagonal.
template <class T, class Order>
RX_INLINE void find_roots(const Matrix& to, const T& table, Order n) {
  const Table<Real, Order> roots(to, n);
  each(n, [&](int i) { roots.set(0, i, magnitude(narrow(table(i, i)))); });
  roots.each_unit([&](int j) { roots.set_unit(0, j, root(roots.unit(0, j))); });
}

// How many `Real`s hold `count` values of another type.
template <class Value>
constexpr Index reals_for(Index count) {
  return (count * Index(sizeof(Value)) + Index(sizeof(Real)) - 1) / Index(sizeof(Real));
}

template <class Value>
RX_INLINE Value* room_for(Index count, Arena& arena) {
  Value* const taken = reinterpret_cast<Value*>(arena.next);
  arena.next += reals_for<Value>(count);
#ifdef RX_CHECKS
  assert(arena.next <= workspace_end);
#endif
  return taken;
}

}  // namespace
}  // namespace riccatix
