"""Derivatives of the poles, as eigenvalues of the extended pencil L - zM.

Nearly everything can cancel in A - BK, but the pencil holds only the data. A simple pole with
the vectors x and y, and y'Mx = 1, changes by y'(dL - z dM)x. Here y' is not conjugated.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.dtypes import result_dtype_name
from .._backends.trees import tree_map
from .._constants import LEAST_RADIUS
from .._equation import Change, Cotangents, Equation, Matrices
from .._typing import Array, present
from .dual import dual, held_still
from .matrix import adjoint, block, identity_like, is_finite, masked
from .pencil import as_square, extended_pencil, gradient_in_data

# A pole is told from its neighbours if they are this many times further away than its error.
SEPARATION = 16
# Rounding splits a repeated eigenvalue, but leaves its copies nearer than this, relative to it.
LEAST_GAP = 1e-10
# A pole has half the digits of single precision at least, and each step doubles them.
NEWTON_STEPS = 3
# The vectors are wrong by about the last step over the gap to the next eigenvalue.
SETTLED_SHARE = 1e-7


class Pencil(NamedTuple):
    left: Array
    right: Array


class Modes(NamedTuple):
    """A column for each pole."""

    values: Array
    right: Array
    left: Array


def as_parts(lib: Backend, poles: Array, dtype: str) -> Array:
    """Real and imaginary parts side by side, since all of a task's operands have one dtype."""
    return lib.convert(lib.xp.stack([lib.xp.real(poles), lib.xp.imag(poles)], axis=-1), dtype)


def from_parts(lib: Backend, parts: Array) -> Array:
    dtype = result_dtype_name("complex", lib.dtype_name(parts))
    parts = lib.convert(lib.xp.real(parts), dtype)
    return parts[..., 0] + 1j * parts[..., 1]


def pole_sizes(lib: Backend, poles: Array, discrete: bool) -> Array:
    sizes = lib.xp.abs(poles)
    return lib.xp.where(sizes < LEAST_RADIUS, LEAST_RADIUS, sizes) if discrete else sizes


def reach_of(lib: Backend, poles: Array, discrete: bool, eps: float) -> Array:
    """How far each pole may lie from its eigenvalue. It is not positive for a repeated one.

    The pencil's other eigenvalues are the poles' mirror images. `eps` is that of the poles.
    """
    xp = lib.xp
    own, others = poles[..., :, None], poles[..., None, :]
    gaps = xp.abs(own - others)
    gaps = xp.where(identity_like(lib, gaps) > 0, xp.inf, gaps)
    to_mirrors = xp.abs(own + xp.conj(others))
    if discrete:
        to_mirrors = xp.abs(own * xp.conj(others) - 1) / pole_sizes(lib, others, discrete)
    gaps = xp.min(xp.minimum(gaps, to_mirrors), axis=-1)
    return gaps / SEPARATION - pole_sizes(lib, poles, discrete) * max(eps / 2, LEAST_GAP)


def pole_derivative(
    lib: Backend,
    equation: Equation,
    poles: Array,
    reach: Array,
    changes: Sequence[Change],
    by_newton: bool,
) -> Sequence[Array | None]:
    """As `derivative` is for X and K. What depends on a pole that is not simple is NaN."""
    xp, dtype = lib.xp, lib.dtype_name(equation.a)
    real_pencil = Pencil(*as_square(lib, extended_pencil(lib, equation)))
    pencil = tree_map(lambda m: xp.astype(m, poles.dtype), real_pencil)
    poles, reach = poles[..., None, :], reach[..., None, :]
    if by_newton := by_newton or len(changes) > 1:
        modes, resolvents, last_step = _by_newton(lib, pencil, poles)
        is_simple = last_step <= SETTLED_SHARE * SEPARATION * reach
    else:
        modes, is_simple = _by_eigenvectors(lib, equation, real_pencil, pencil, poles), reach > 0
    is_simple = is_simple & (xp.abs(modes.values - poles) < reach)

    def as_operand(change: Change) -> Any:
        if isinstance(change, Cotangents):
            return Cotangents(xp.conj(from_parts(lib, present(change.x)))[..., None, :])
        return tree_map(lambda m: xp.astype(m, poles.dtype), _pencil_change(lib, equation, change))

    first, *directions = map(as_operand, changes)
    is_used = is_simple if isinstance(first, Pencil) else first.x != 0
    depth = len(directions)
    while directions:
        pencil, modes = Pencil(*map(dual, pencil, directions.pop())), held_still(modes)
        first, directions = held_still(first), [*map(held_still, directions)]
    # The one step more is iterative refinement, since the inverse ignores the pencil's zeros.
    for _ in range(depth + by_newton):
        modes = _followed(lib, pencil, modes, resolvents)
    modes = tree_map(lambda m: xp.where(is_used, xp.where(is_simple, m, xp.nan), 0.0), modes)

    found: Any
    if isinstance(first, Pencil):
        found = [_dot(lib, modes.left, _residual(first, modes.values, modes.right))]
    else:
        weighted, right = modes.left * first.x, _transposed(modes.right)
        found = [weighted @ right, -(weighted * modes.values) @ right]
    for _ in range(depth):
        found = [matrix.change for matrix in found]
    if isinstance(first, Pencil):
        return as_parts(
            lib, xp.where(is_simple, found[0], xp.nan * (1 + 1j))[..., 0, :], dtype
        ), None
    is_real = not xp.isdtype(equation.a.dtype, "complex floating")
    return gradient_in_data(lib, equation, *map(xp.real if is_real else xp.conj, found))


def _pencil_change(lib: Backend, equation: Equation, change: Matrices) -> Pencil:
    """The pencil is linear in the matrices, once E is among them."""
    given = replace(equation, e=equation.a).matrices
    pairs = zip(given, change, strict=True)
    whole = [lib.xp.zeros_like(m) if d is None and m is not None else d for m, d in pairs]
    return Pencil(*as_square(lib, extended_pencil(lib, equation.with_matrices(whole))))


def _by_eigenvectors(
    lib: Backend, equation: Equation, real_pencil: Pencil, pencil: Pencil, poles: Array
) -> Modes:
    """All poles at once, from (L - sM)^-1 M, which has the eigenvalues 1 / (z - s).

    The shift s lies on the boundary, where there is no eigenvalue.
    """
    xp, n, shift = lib.xp, equation.states, float(equation.discrete)
    inverted = lib.inverse(real_pencil.left - shift * real_pencil.right)
    reduced = inverted @ real_pencil.right[..., : 2 * n]
    values, vectors = lib.eigenpairs(masked(lib, is_finite(lib, reduced), reduced)[..., : 2 * n, :])

    def nearest_to(wanted: Array) -> Array:
        columns = xp.argmin(xp.abs(values[..., :, None] - wanted), axis=-2, keepdims=True)
        return xp.take_along_axis(
            vectors, xp.broadcast_to(columns, vectors[..., :n].shape), axis=-1
        )

    # The mirror image's state x and costate p give the left vector (E'p, -Ex) of that matrix.
    wanted = 1 / (poles - shift)
    mirrored = nearest_to(-shift - xp.conj(wanted))
    states, costates = mirrored[..., :n, :], mirrored[..., n:, :]
    if equation.e is not None:
        e = xp.astype(equation.e, poles.dtype)
        states, costates = e @ states, adjoint(lib, e) @ costates
    left = xp.conj(block(lib, [[costates], [-states]]))
    left = xp.astype(inverted[..., : 2 * n, :], poles.dtype).mT @ left
    return _modes(lib, pencil, xp.astype(reduced, poles.dtype) @ nearest_to(wanted), left)


def _by_newton(lib: Backend, pencil: Pencil, poles: Array) -> tuple[Modes, Array, Array]:
    """Each pole by itself, whatever its size and the others' kind, from a bordered L - zM.

    That inverse has the two vectors on its border, and inside it the reduced resolvent.
    Last comes the size of the last step.
    """
    xp = lib.xp

    def step(pencil: Pencil, state: tuple[Any, ...]) -> tuple[Any, Array]:
        old = state[0]
        points = old.values.mT[..., None]
        shifted = pencil.left[..., None, :, :] - points * pencil.right[..., None, :, :]
        column, row = (
            xp.conj(m / xp.astype(xp.max(xp.abs(m), axis=-2, keepdims=True), m.dtype)).mT[..., None]
            for m in (old.left, old.right)
        )
        inverted = lib.inverse(block(lib, [[shifted, column], [row.mT, xp.zeros_like(points)]]))
        new = _modes(lib, pencil, inverted[..., :-1, -1].mT, inverted[..., -1, :-1].mT)
        moved = xp.abs(new.values - old.values)
        return (new, inverted[..., :-1, :-1], moved), xp.zeros_like(moved[..., 0, 0], dtype=xp.bool)

    # Any border will do at first, if it is not orthogonal to the vectors.
    zeros = xp.zeros_like(pencil.left[..., : poles.shape[-1]])
    angles = xp.astype(lib.arange(0, zeros.shape[-2])[:, None], poles.dtype)
    anything = zeros + xp.exp(1j * angles * angles)
    resolvents = zeros.mT[..., None] + zeros.mT[..., None, :]
    start = Modes(poles, anything, anything), resolvents, xp.abs(poles)
    running = xp.zeros_like(poles[..., 0, 0], dtype=xp.bool)
    return lib.iterate(step, pencil, start, NEWTON_STEPS, running)


def _modes(lib: Backend, pencil: Pencil, right: Array, left: Array) -> Modes:
    left = left / _dot(lib, left, pencil.right @ right)
    return Modes(_dot(lib, left, pencil.left @ right), right, left)


def _followed(lib: Backend, pencil: Pencil, modes: Modes, resolvents: Array) -> Modes:
    """The modes of a pencil of `Dual`s, right to one more order."""

    def solved(matrices: Array, columns: Array) -> Any:
        return tree_map(lambda m: (matrices @ m.mT[..., None])[..., 0].mT, columns)

    values, right, left = modes
    values = values + _dot(lib, left, _residual(pencil, values, right))
    right = right - solved(resolvents, _residual(pencil, values, right))
    left = left - solved(resolvents.mT, _residual(_transposed(pencil), values, left))
    return Modes(values, right, left * 2.0 - left * _dot(lib, left, pencil.right @ right))


def _residual(pencil: Pencil, values: Array, vectors: Array) -> Array:
    return pencil.left @ vectors - pencil.right @ vectors * values


def _dot(lib: Backend, left: Array, right: Array) -> Any:
    """Column by column."""
    return tree_map(lambda m: lib.xp.sum(m, axis=-2, keepdims=True), left * right)


def _transposed(matrices: Any) -> Any:
    return tree_map(lambda m: m.mT, matrices)
