"""Scales an equation by powers of two, which causes no rounding, and reduces it to E = I."""

from dataclasses import replace
from operator import mul, truediv
from typing import Any, NamedTuple

from .._backends import Backend
from .._constants import MAX_SWEEPS, UNEVEN_DIAGONAL
from .._equation import Equation, Matrices
from .._typing import Array, Arrays
from .compensated import twofold
from .matrix import adjoint, congruence, identity_like, norm, per_member


class Scales(NamedTuple):
    """Diagonal scalings, as columns: x = states * x^ and u = inputs * u^.

    The rows of E, A and B are multiplied by `rows`.
    """

    rows: Array
    states: Array
    inputs: Array


class Scaled(NamedTuple):
    """A scaled equation, and the `reduced` equation in which E has been divided out."""

    equation: Equation
    reduced: Equation
    e_inverse: Array | None
    scales: Scales
    #: For an equation that was computed in extended precision, the low part of each matrix.
    low: Equation | None = None

    def original_x(self, x: Array) -> Array:
        return x * self.scales.rows * self.scales.rows.mT

    def original_gain(self, k: Array) -> Array:
        return k * self.scales.inputs / self.scales.states.mT

    def scaled_x(self, x: Array) -> Array:
        return x / self.scales.rows / self.scales.rows.mT

    def scaled_gain(self, k: Array) -> Array:
        return k / self.scales.inputs * self.scales.states.mT

    def relative_units(self, lib: Backend) -> Array:
        """The scales of X divided by their largest, so that a weighted norm cannot overflow."""
        return self.scales.rows / lib.xp.max(self.scales.rows, axis=-2, keepdims=True)

    def gain_size(self, lib: Backend, k: Array) -> Array:
        """The norm of a scaled gain in the user's units, up to a factor that prevents overflow."""
        rows, columns = self.scales.inputs, 1 / self.scales.states
        rows, columns = (m / lib.xp.max(m, axis=-2, keepdims=True) for m in (rows, columns))
        return norm(lib, k * rows * columns.mT)

    def divided_by_e(self, matrix: Array) -> Array:
        return matrix if self.e_inverse is None else self.e_inverse @ matrix

    def in_twofold(self) -> Equation:
        lows = self.low.matrices if self.low else Matrices()
        pairs = zip(self.equation.matrices, lows, strict=True)
        return self.equation.with_matrices(
            [m if m is None else twofold(m, low) for m, low in pairs]
        )


def scale(lib: Backend, equation: Equation, enabled: bool = True) -> Scaled:
    """Chooses the units and scales the equation. If not `enabled`, all scales are 1."""
    if not enabled:
        ones = lib.xp.ones_like(lib.xp.abs(equation.a[..., :1]))
        inputs = lib.xp.ones_like(lib.xp.abs(equation.input_weight[..., :1]))
        return _rescale(lib, equation, Scales(ones, ones, inputs))
    reduced = equation
    if equation.e is not None:
        reduced = reduce(lib, equation, descriptor_inverse(lib, equation.e))
    inputs = _input_scales(lib, reduced)
    states = _balance(lib, reduced, inputs)
    return _rescale(lib, equation, _with_rows(lib, equation, states, inputs))


def _with_rows(lib: Backend, equation: Equation, states: Array, inputs: Array) -> Scales:
    rows = 1 / states if equation.e is None else row_scales(lib, equation.e * states.mT)
    return Scales(rows, states, rows if equation.b is None else inputs)


def evening_out(lib: Backend, equation: Equation, x: Array) -> Array:
    """Further state scales that even out the diagonal of E'XE, or ones if it is even enough.

    In those units the closed loop is nearest to a normal matrix, which lowers the error bounds.
    Balancing the data does not find them for an unstable mode behind fast lags, or for a chain of
    oscillators.
    """
    xp = lib.xp
    sizes = xp.abs(xp.linalg.diagonal(congruence(lib, x, equation.e)))[..., None]
    shortfall = xp.max(sizes, axis=-2, keepdims=True) / sizes
    is_uneven = xp.any((shortfall > UNEVEN_DIAGONAL) & (sizes > 0), axis=-2, keepdims=True)
    return nearest_power(lib, xp.where(is_uneven, xp.sqrt(shortfall), 1.0))


def scale_further(lib: Backend, scaled: Scaled, states: Array) -> Scaled:
    """Applies further state scales to an equation that is scaled already."""
    if lib.on_cpu and lib.shrinks_loops and lib.xp.all(states == 1):
        return scaled
    change = _with_rows(lib, scaled.equation, states, lib.xp.ones_like(scaled.scales.inputs))
    scales = Scales(*map(mul, scaled.scales, change))
    return _rescale(lib, scaled.equation, change)._replace(scales=scales)


def evened_out(
    lib: Backend, scaled: Scaled, x: Array, k: Array
) -> tuple[Scaled, tuple[Array, Array]]:
    """The equation, X and K in the units of `evening_out`."""
    further = scale_further(lib, scaled, evening_out(lib, scaled.equation, x))
    if further is scaled:
        return scaled, (x, k)
    step = further._replace(scales=Scales(*map(truediv, further.scales, scaled.scales)))
    return further, (step.scaled_x(x), step.scaled_gain(k))


def in_units(matrices: Arrays, scales: Scales) -> Matrices:
    """Scales an equation's matrices or their tangents. The same factors unscale gradients."""
    given, (rows, states, inputs) = Matrices(*matrices), scales

    def between(left: Array, matrix: Array | None, right: Array) -> Array | None:
        return None if matrix is None else matrix * left * right.mT

    return Matrices(
        a=between(rows, given.a, states),
        b=between(rows, given.b, inputs),
        q=between(states, given.q, states),
        r=between(inputs, given.r, inputs),
        e=between(rows, given.e, states),
        s=between(states, given.s, inputs),
        g=between(rows, given.g, rows),
    )


def in_states(loop: Array, states: Array) -> Array:
    """D^-1 C D, for the diagonal D with these scales."""
    return loop * (states.mT / states)


def _rescale(lib: Backend, equation: Equation, scales: Scales) -> Scaled:
    scaled = equation.with_matrices(in_units(equation.matrices, scales))
    if equation.b is None:
        scaled = replace(scaled, r=equation.r)
    if scaled.e is None:
        return Scaled(scaled, scaled, None, scales)
    e_inverse = lib.inverse(scaled.e)
    return Scaled(scaled, reduce(lib, scaled, e_inverse), e_inverse, scales)


def descriptor_inverse(lib: Backend, e: Array) -> Array:
    """The inverse, with pivots that do not depend on the units of the rows."""
    rows = row_scales(lib, e)
    return lib.inverse(rows * e) * rows.mT


def reduce(lib: Backend, equation: Equation, e_inverse: Array) -> Equation:
    """The equation with E = I that E'XE solves."""
    b = None if equation.b is None else e_inverse @ equation.b
    g = None if equation.g is None else congruence(lib, equation.g, adjoint(lib, e_inverse))
    return replace(equation, a=e_inverse @ equation.a, b=b, g=g, e=None)


def nearest_power(lib: Backend, value: Array) -> Array:
    """The nearest power of two, or 1 where the value is zero or not finite."""
    xp = lib.xp
    limits = xp.finfo(value.dtype)
    usable = (value >= limits.smallest_normal) & (value <= limits.max / 2)
    return lib.power_of_two(xp.where(usable, value, 1.0) * 2**0.5)


def row_scales(lib: Backend, e: Array) -> Array:
    return nearest_power(lib, 1 / lib.xp.max(lib.xp.abs(e), axis=-1, keepdims=True))


def _input_scales(lib: Backend, equation: Equation) -> Array:
    """Scales that bring the diagonal of R, or of R + B'QB in discrete time, near 1."""
    xp = lib.xp
    weight = xp.abs(xp.linalg.diagonal(equation.r))[..., None]
    if equation.discrete and equation.b is not None:
        b = xp.abs(equation.b)
        weight = weight + (b * b).mT @ xp.abs(xp.linalg.diagonal(equation.q))[..., None]
    return nearest_power(lib, 1 / xp.sqrt(weight))


def _balance(lib: Backend, equation: Equation, inputs: Array) -> Array:
    """State scales that even out the rows and columns of the Hamiltonian [A G; Q -A'].

    The sizes of its entries are estimated without inverting R, which may be singular.
    """
    xp = lib.xp
    a, q = xp.abs(equation.a), xp.abs(equation.q)
    if equation.discrete:
        # A finely sampled A is near the identity, so its dynamics show only in A - I.
        a = xp.abs(a - identity_like(lib, a))
    if equation.b is None:
        g = xp.abs(equation.g)
    else:
        b = xp.abs(equation.b) * inputs.mT
        g = b @ b.mT
        if equation.s is not None:
            s = xp.abs(equation.s) * inputs.mT
            a, q = a + b @ s.mT, q + s @ s.mT

    states = balancing_scales(lib, a, g, q)

    # If A outweighs both Q and G, balancing leaves those two unequal. A common factor evens them
    # out.
    inverse = 1 / states
    a_size, g_size, q_size = (
        xp.sqrt(xp.sum(left * (matrix @ right), axis=(-2, -1)))
        for left, matrix, right in (
            (inverse, a, states),
            (inverse, g, inverse),
            (states, q, states),
        )
    )
    common = xp.where(
        g_size == 0,
        a_size / q_size,
        xp.where(q_size == 0, g_size / a_size, xp.sqrt(g_size / q_size)),
    )
    return states * per_member(nearest_power(lib, common))


def balancing_scales(
    lib: Backend, a: Array, g: Array | None = None, q: Array | None = None
) -> Array:
    """Scales that even out the rows and columns of [A G; Q A'], or of A alone.

    The arguments hold absolute values.
    """
    xp = lib.xp

    def sweep(blocks: tuple[Array, ...], state: tuple[Array, ...]) -> tuple[Any, Array]:
        (a, g, q), (states, _) = blocks, state
        inverse = 1 / states
        rows, columns = a @ states, a.mT @ inverse
        if g is not None:
            rows, columns = rows + g @ inverse, columns + q @ states
        # A fourth root, not a square root, because all the states move at once.
        change = nearest_power(lib, xp.sqrt(xp.sqrt(rows * inverse) / xp.sqrt(columns * states)))
        settled = xp.all(change == 1, axis=(-2, -1))
        return (states * change, settled), settled

    start = xp.ones_like(a[..., :1]), xp.zeros_like(a[..., 0, 0], dtype=xp.bool)
    return lib.iterate(sweep, (a, g, q), start, MAX_SWEEPS)[0]
