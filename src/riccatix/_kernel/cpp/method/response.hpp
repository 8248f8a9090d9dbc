// Evaluates the gain of a system at one frequency. _numerics/response.py is the same in array code.
//
// A discrete system is treated as a continuous one, by z = (1 + iω) / (1 - iω). So with
//
//   continuous:  Â = A      Ê = E      φ = 1
//   discrete:    Â = A - E  Ê = A + E  φ = 1 - iω
//
// the response is G = φ C (iωÊ - Â)⁻¹B + D in both cases. A complex vector is kept as two rows.
#pragma once

#include "../linalg/compensated.hpp"
#include "../linalg/eigenvalues.hpp"
#include "../linalg/shifted_hessenberg.hpp"
#include "../linalg/singular_value.hpp"

namespace riccatix {
namespace {

// Stands for an infinite frequency, since extended precision has no infinity.
constexpr double kInfinite = kLargest;

// The data, which may be transposed views. An absent `e` is the identity.
struct System {
  Matrix a, b, c, d, e;
  bool discrete = false;

  RX_INLINE int states() const { return a.rows; }
  RX_INLINE int inputs() const { return d.columns; }
  RX_INLINE int outputs() const { return d.rows; }

  // The system whose response is the transpose of this one's.
  RX_INLINE System transposed() const {
    return {a.transposed(), c.transposed(), b.transposed(),
            d.transposed(), e.transposed(), discrete};
  }
};

// The system in coordinates in which Ê is the identity and Â is a balanced Hessenberg matrix.
struct Reduced {
  // That matrix, and the transposes of the new B and C, and of D.
  Matrix h, b_turned, c_turned, d_turned;
  // Factors from the right that take a state, and a left vector, back to the data's coordinates.
  Matrix to_states, to_equations;
  // The rounding errors of `h` are about eps times this.
  Real size;
};

RX_FUNCTION Reduced reduce_system(const System& system, Arena& arena) {
  const int n = system.states();
  Reduced found{arena.matrix(n, n),
                arena.matrix(system.inputs(), n),
                arena.matrix(n, system.outputs()),
                copy_of(system.d.transposed(), arena),
                arena.matrix(n, n),
                arena.matrix(n, n),
                0};
  Arena scratch = arena;
  const Matrix a = found.h;
  const Matrix inverse = found.to_equations;
  copy(a, system.a);
  const bool has_descriptor = system.discrete || system.e;
  const Matrix terms = scratch.like(a);
  if (has_descriptor) {
    Arena inner = scratch;
    const Matrix dynamics = inner.like(a);
    const Matrix descriptor = inner.like(a);
    RX_EACH(i, j, a) {
      const Real e = system.e ? system.e(i, j) : Real(i == j);
      dynamics(i, j) = system.discrete ? a(i, j) - e : a(i, j);
      descriptor(i, j) = system.discrete ? a(i, j) + e : e;
    }
    equilibrated_inverse(inverse, descriptor, inner);
    product(a, inverse, dynamics);
    // The errors of Ê⁻¹Â are about eps |Ê⁻¹||Ê||Ê⁻¹Â|.
    product(dynamics, magnitudes(descriptor, inner), magnitudes(a, inner));
    product(terms, magnitudes(inverse, inner), dynamics);
  }
  const Matrix scales = scratch.vector(n);
  balance(a, scales, scratch);
  const Matrix inverses = inverses_of_powers(scales, scratch);
  if (has_descriptor) scale_between(inverses, terms, scales);
  found.size = norm(has_descriptor ? terms : a);

  // The columns after the nth undergo the same row operations.
  const Matrix both = scratch.matrix(n, 2 * n);
  RX_EACH(i, j, a) {
    both(i, j) = a(i, j);
    both(i, n + j) = inverses[i] * (has_descriptor ? inverse(i, j) : Real(i == j));
    found.to_states(i, j) = i == j ? scales[i] : 0;
  }
  reduce_to_hessenberg(both, found.to_states, scratch);
  RX_EACH(i, j, a) {
    found.h(i, j) = both(i, j);
    found.to_equations(i, j) = both(i, n + j);
  }
  product(found.b_turned, system.b.transposed(), found.to_equations.transposed());
  product(found.c_turned, found.to_states, system.c.transposed());
  return found;
}

// The largest singular value at a frequency, and the derivative of its logarithm.
struct Sample {
  Real frequency, gain, slope;
};

RX_INLINE Sample select(Mask mask, const Sample& chosen, const Sample& otherwise) {
  return {select(mask, chosen.frequency, otherwise.frequency),
          select(mask, chosen.gain, otherwise.gain), select(mask, chosen.slope, otherwise.slope)};
}

// The gain as the data themselves give it.
struct Measured {
  Real gain;
  // How far the reduced system is from that.
  Real discrepancy;
  // The change of the gain for each unit by which all the poles move, at most.
  Real sensitivity;
};

class Response {
 public:
  // After `measure`, gain = left G right, where `left` and `right` end with these unit vectors.
  // They begin with the two vectors from which the gain's gradient in A is made.
  Matrix left, right;

  RX_INLINE Response(const System& system, const Reduced& reduced, Arena& arena)
      : left(arena.matrix(2, system.states() + system.outputs())),
        right(arena.matrix(2, system.states() + system.inputs())),
        system_(system),
        reduced_(reduced),
        solver_(reduced.h, arena),
        states_(arena.matrix(2 * system.inputs(), system.states())),
        input_(arena.matrix(2, system.inputs())),
        output_(arena.matrix(2, system.outputs())),
        state_(arena.matrix(2, system.states())),
        costate_(arena.matrix(2, system.states())) {}

  RX_FUNCTION Real gain_at(Real frequency, Mask wanted, Arena arena) const {
    const Mask is_infinite = frequency >= kInfinite;
    const ComplexMatrix states = stacked_parts(states_);
    copy(states.real, reduced_.b_turned);
    clear(states.imaginary);
    if (any(!is_infinite)) {
      solver_.factorize(select(is_infinite, 0, frequency));
      solver_.solve(states);
    }
    solve_at_infinity(is_infinite, states, {reduced_.b_turned, {}});

    const Matrix turned = product_of(states_, reduced_.c_turned, arena);
    const ComplexMatrix response = stacked_parts(turned);
    const Complex factor = output_factor(frequency);
    RX_EACH(i, j, response.real)
      response.set(i, j, response(i, j) * factor + Complex{reduced_.d_turned(i, j), 0});
    return largest_singular_value(turned, output_, input_, wanted, arena);
  }

  RX_FUNCTION Sample sample_at(Real frequency, Mask wanted, Arena arena) const {
    const Real gain = gain_at(frequency, wanted, arena);
    const Mask is_infinite = frequency >= kInfinite;
    const ComplexMatrix state = stacked_parts(state_);
    const ComplexMatrix costate = stacked_parts(costate_);
    combine_rows(state, stacked_parts(input_), stacked_parts(states_));
    const Matrix sensed = product_of(output_, reduced_.c_turned.transposed(), arena);
    copy(costate_, sensed);
    if (any(!is_infinite)) solver_.solve_from_the_left(costate);
    solve_at_infinity(is_infinite, costate, stacked_parts(sensed));

    // The derivative of (iω - H)⁻¹ is -i(iω - H)⁻², and that of the discrete φ is -i.
    Real slope = (dot(costate, state) * output_factor(frequency)).imaginary;
    if (system_.discrete) slope += dot(stacked_parts(sensed), state).imaginary;
    return {frequency, gain, select(is_infinite | (gain == 0), 0, slope / gain)};
  }

  // Corrects the gain by the residual of its state in the data's own equation. With twice the
  // precision in that residual, the error that remains is of second order.
  RX_FUNCTION Measured measure(Real frequency, Mask wanted, Arena arena) const {
    const Real rough = sample_at(frequency, wanted, arena).gain;
    const int n = system_.states();
    const int rows = n + system_.outputs();
    const Complex factor = output_factor(frequency);
    const Matrix state = product_of(state_, reduced_.to_states, arena);
    store_vectors(left, product_of(costate_, reduced_.to_equations, arena), factor, output_);
    store_vectors(right, state, factor, input_);

    // [residual; output] = φ [A; C] x + [B; D] v - ψ [E; 0] x, where ψ is iω or 1 + iω.
    const Twofold total = twofold(2, rows, true, arena);
    const Twofold term = twofold(2, rows, true, arena);
    const Matrix stacked = arena.matrix(n > system_.inputs() ? n : system_.inputs(), rows);
    const auto turned = [&](const Matrix& top, const Matrix& bottom, int columns) {
      const Matrix both = stacked.block(0, 0, columns, rows);
      RX_EACH(i, j, both) {
        if (j < n) both(i, j) = top ? top(j, i) : Real(i == j);
        if (j >= n) both(i, j) = bottom ? bottom(j - n, i) : 0;
      }
      return both;
    };
    product(total, input_, turned(system_.b, system_.d, system_.inputs()));
    product(term, state, turned(system_.a, system_.c, n));
    product(total, real_form(factor, arena), term, kAdd);
    product(term, state, turned(system_.e, {}, n));
    const Mask is_infinite = frequency >= kInfinite;
    const Complex point{select(is_infinite, 0, system_.discrete),
                        select(is_infinite, 1, frequency)};
    product(total, real_form(point, arena), term, kSubtract);
    const Complex gain = dot(stacked_parts(left), stacked_parts(total.high));

    Real sensitivity = 0;
    for (int j = 0; j < n; ++j)
      sensitivity += stacked_parts(state_)(0, j).size() * stacked_parts(costate_)(0, j).size();
    return {gain.real, (gain - Complex{rough, 0}).size(), sensitivity * factor.size()};
  }

 private:
  // An infinite frequency is the limit in which φ and the equation are both divided by ω. That
  // leaves ix = b, and makes φ zero, or -i in discrete time.
  RX_INLINE Complex output_factor(Real frequency) const {
    const Mask is_infinite = frequency >= kInfinite;
    return {select(is_infinite, 0, 1), system_.discrete ? select(is_infinite, -1, -frequency) : 0};
  }

  RX_INLINE static void solve_at_infinity(Mask mask, const ComplexMatrix& x,
                                          const ComplexMatrix& b) {
    if (!any(mask)) return;
    RX_EACH(i, j, x.real) {
      const Complex solved{b.imaginary ? b.imaginary(i, j) : 0, -b.real(i, j)};
      x.set(i, j, select(mask, solved, x(i, j)));
    }
  }

  RX_INLINE static void store_vectors(const Matrix& to, const Matrix& first, Complex factor,
                                      const Matrix& second) {
    const ComplexMatrix both = stacked_parts(to);
    for (int j = 0; j < first.columns; ++j) both.set(0, j, stacked_parts(first)(0, j) * factor);
    RX_EACH(i, j, second) to(i, first.columns + j) = second(i, j);
  }

  const System& system_;
  const Reduced& reduced_;
  ShiftedHessenberg solver_;
  // The rest is left by the last evaluation: the transpose of (iω - H)⁻¹B, the singular vectors v
  // and w, and with those (iω - H)⁻¹Bv and wC(iω - H)⁻¹.
  Matrix states_, input_, output_, state_, costate_;
};

}  // namespace
}  // namespace riccatix
