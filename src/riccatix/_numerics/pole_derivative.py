"""The derivatives of the poles, as eigenvalues of the extended pencil L - zM.

Nearly everything can cancel in A - BK, whereas the pencil holds only the data. Let a simple pole z
have the right vector x and the left vector y, with y'Mx = 1, where ' does not conjugate.
Differentiating (L - zM)x = 0 and multiplying by y' removes dx, and leaves

  dz = y'(dL - z dM)x.

So a gradient g in z gives the gradients g yx' in L and -g z yx' in M. The k copies of a repeated
pole have k such pairs, with Y'MX = I, and each copy gets their mean. Higher derivatives also need
dx = -T (dL - z dM - dz M)x, where T is the reduced resolvent, and likewise dy.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.dtypes import result_dtype_name
from .._backends.trees import tree_map
from .._constants import DERIVATIVE_LIMIT
from .._equation import Cotangents, Equation, Matrices, Seed
from .._typing import Array, present
from .copies import (
    Copies,
    are_independent,
    for_all_copies,
    is_repeated,
    mean_over_copies,
    ranks_among_copies,
)
from .dual import dual, held_still
from .matrix import adjoint, block, identity_like, is_finite, masked
from .pencil import as_square, extended_pencil, gradient_in_data

# A pole starts with at least half the digits of single precision, and each step doubles them.
NEWTON_STEPS = 3
# The vectors' error is about the last step divided by the gap to the next eigenvalue. That quotient
# must be below this.
SETTLED_SHARE = 1e-7
# A change that splits copies by this share of its size does so only by rounding, in float32 too.
SPLIT_SHARE = 1e-6


class SquarePencil(NamedTuple):
    left: Array
    right: Array


class Eigentriples(NamedTuple):
    """The poles with their right and left eigenvectors, one column for each pole."""

    values: Array
    right: Array
    left: Array


def as_parts(lib: Backend, poles: Array, dtype: str) -> Array:
    """The poles' real and imaginary parts as two columns, since a task's operands share a dtype."""
    return lib.convert(lib.xp.stack([lib.xp.real(poles), lib.xp.imag(poles)], axis=-1), dtype)


def from_parts(lib: Backend, parts: Array) -> Array:
    """The inverse of `as_parts`."""
    dtype = result_dtype_name("complex", lib.dtype_name(parts))
    parts = lib.convert(lib.xp.real(parts), dtype)
    return parts[..., 0] + 1j * parts[..., 1]


def pole_derivative(
    lib: Backend,
    equation: Equation,
    poles: Array,
    copies: Copies,
    seeds: Sequence[Seed],
    by_newton: bool,
) -> Sequence[Array | None]:
    """The same as `derivative` gives for X and K, and NaN where a pole that it needs has none."""
    xp, dtype, marks = lib.xp, lib.dtype_name(equation.a), copies.marks
    real_pencil = SquarePencil(*as_square(lib, extended_pencil(lib, equation)))
    pencil = tree_map(lambda m: xp.astype(m, poles.dtype), real_pencil)
    poles = mean_over_copies(lib, marks, poles[..., None, :])
    if by_newton := by_newton or len(seeds) > 1:
        triples, resolvents, last_step = _by_newton(lib, pencil, poles, marks)
        is_sound = last_step <= SETTLED_SHARE * copies.gaps
    else:
        triples = _by_eigenvectors(lib, equation, real_pencil, pencil, poles, marks)
        is_sound = copies.gaps > 0
    is_sound = is_sound & (xp.abs(triples.values - poles) < copies.reach)
    triples = tree_map(lambda m: xp.where(is_sound, m, 0.0), triples)

    def as_operand(seed: Seed) -> Any:
        if isinstance(seed, Cotangents):
            in_poles = xp.conj(from_parts(lib, present(seed.x)))[..., None, :]
            return Cotangents(mean_over_copies(lib, marks, in_poles))
        return tree_map(lambda m: xp.astype(m, poles.dtype), _pencil_change(lib, equation, seed))

    first, *directions = map(as_operand, seeds)
    in_poles, depth = None if isinstance(first, SquarePencil) else first.x, len(directions)
    while directions:
        pencil, triples = SquarePencil(*map(dual, pencil, directions.pop())), held_still(triples)
        first, directions = held_still(first), [*map(held_still, directions)]
    # After Newton's method there is one extra step. It is iterative refinement, which restores the
    # accuracy that the inverse loses by ignoring the pencil's zeros.
    for _ in range(depth + by_newton):
        resolvents = xp.where(is_sound.mT[..., None], resolvents, 0.0)
        triples = _followed(lib, pencil, triples, resolvents, marks)
    is_sound = for_all_copies(lib, marks, is_sound & _stays_whole(lib, pencil, triples, copies))
    is_used = is_sound if in_poles is None else in_poles != 0
    triples = tree_map(lambda m: xp.where(is_used, xp.where(is_sound, m, xp.nan), 0.0), triples)

    found: Any
    if isinstance(first, SquarePencil):
        each = _dot(lib, triples.left, _residual(first, triples.values, triples.right))
        found = [mean_over_copies(lib, marks, each)]
    else:
        weighted, right = triples.left * first.x, _transposed(triples.right)
        found = [weighted @ right, -(weighted * triples.values) @ right]
    for _ in range(depth):
        found = [matrix.change for matrix in found]
    if isinstance(first, SquarePencil):
        moved = xp.where(is_sound, found[0], xp.nan * (1 + 1j))
        return as_parts(lib, moved[..., 0, :], dtype), None
    is_real = not xp.isdtype(equation.a.dtype, "complex floating")
    return gradient_in_data(lib, equation, *map(xp.real if is_real else xp.conj, found))


def _stays_whole(
    lib: Backend, pencil: SquarePencil, triples: Eigentriples, copies: Copies
) -> Array:
    """False for a repeated pole that is defective, or that the pencil's `Dual` changes split.

    Both show in Y'(L - zM)X over the copies, the first in its value and the second in its changes.
    Where a change splits the copies, the mean's derivatives would give a nonlinear loss a wrong
    second derivative.
    """
    xp, marks = lib.xp, copies.marks

    def over_copies(matrix: Array) -> Array:
        return xp.sum(xp.where(marks, xp.abs(matrix), 0.0), axis=-2, keepdims=True)

    def defects(pencil: SquarePencil, triples: Eigentriples) -> list[Array]:
        found = _transposed(triples.left) @ _residual(pencil, triples.values, triples.right)
        return [*map(over_copies, _parts(found))]

    defect, *splits = defects(pencil, triples)
    is_whole = defect <= DERIVATIVE_LIMIT * copies.gaps
    if splits:
        # With all signs alike, the same formula gives the size of its terms.
        (left, right), sizes = tree_map(xp.abs, (pencil, triples))
        for split, terms in zip(
            splits, defects(SquarePencil(left, -right), sizes)[1:], strict=True
        ):
            is_whole = is_whole & (split <= SPLIT_SHARE * terms)
    return is_whole | ~is_repeated(lib, marks)


def _parts(matrix: Any) -> list[Array]:
    """The arrays inside nested `Dual`s, with the value first."""
    if not isinstance(matrix, tuple):
        return [matrix]
    return [array for part in matrix if part is not None for array in _parts(part)]


def _pencil_change(lib: Backend, equation: Equation, change: Matrices) -> SquarePencil:
    """dL and dM for a tangent of the data. The pencil is linear in the matrices, E included."""
    given = replace(equation, e=equation.a).matrices
    pairs = zip(given, change, strict=True)
    whole = [lib.xp.zeros_like(m) if d is None and m is not None else d for m, d in pairs]
    return SquarePencil(*as_square(lib, extended_pencil(lib, equation.with_matrices(whole))))


def _by_eigenvectors(
    lib: Backend,
    equation: Equation,
    real_pencil: SquarePencil,
    pencil: SquarePencil,
    poles: Array,
    marks: Array,
) -> Eigentriples:
    """Finds all the poles' vectors from one eigendecomposition, that of (L - sM)^-1 M.

    That matrix has the eigenvalues 1 / (z - s). The shift s lies on the stability boundary, where
    the pencil has no eigenvalue.
    """
    xp, n, shift = lib.xp, equation.states, float(equation.discrete)
    inverted = lib.inverse(real_pencil.left - shift * real_pencil.right)
    reduced = inverted @ real_pencil.right[..., : 2 * n]
    values, vectors = lib.eigenpairs(masked(lib, is_finite(lib, reduced), reduced)[..., : 2 * n, :])

    def nearest_to(wanted: Array) -> Array:
        """The first copy of a pole takes the nearest vector, the second copy the next one."""
        by_distance = xp.argsort(xp.abs(values[..., :, None] - wanted), axis=-2)
        columns = xp.take_along_axis(by_distance, ranks_among_copies(lib, marks), axis=-2)
        return xp.take_along_axis(
            vectors, xp.broadcast_to(columns, vectors[..., :n].shape), axis=-1
        )

    # If the pole's mirror image has the state x and the costate p, the pole's left vector is (E'p,
    # -Ex).
    wanted = 1 / (poles - shift)
    mirrored = nearest_to(-shift - xp.conj(wanted))
    states, costates = mirrored[..., :n, :], mirrored[..., n:, :]
    if equation.e is not None:
        e = xp.astype(equation.e, poles.dtype)
        states, costates = e @ states, adjoint(lib, e) @ costates
    left = xp.conj(block(lib, [[costates], [-states]]))
    left = xp.astype(inverted[..., : 2 * n, :], poles.dtype).mT @ left
    return _biorthogonal(
        lib, pencil, xp.astype(reduced, poles.dtype) @ nearest_to(wanted), left, marks
    )


def _by_newton(
    lib: Backend, pencil: SquarePencil, poles: Array, marks: Array
) -> tuple[Eigentriples, Array, Array]:
    """Finds each pole's vectors separately, by Newton's method on a bordered L - zM.

    This works however small the pole is, and even if other poles are defective. The border has a
    row and a column for each of the pole's copies. The inverse has the pole's two vectors on its
    border, and the reduced resolvent inside. Returns the triples, those resolvents, and the size of
    the last step.
    """
    xp, order = lib.xp, pencil.left.shape[-1]
    ranks = ranks_among_copies(lib, marks)
    width = 1 + int(xp.max(ranks)) if lib.is_concrete(ranks) else marks.shape[-1]

    def step(fixed: tuple[SquarePencil, Array], state: tuple[Any, ...]) -> tuple[Any, Array]:
        (pencil, marks), old = fixed, state[0]
        points = old.values.mT[..., None]
        shifted = pencil.left[..., None, :, :] - points * pencil.right[..., None, :, :]
        inverted = lib.inverse(_bordered(lib, shifted, old, marks, width))
        right, left = inverted[..., :order, order].mT, inverted[..., order, :order].mT
        new = _biorthogonal(lib, pencil, right, left, marks)
        moved, resolvents = xp.abs(new.values - old.values), inverted[..., :order, :order]
        return (new, resolvents, moved), xp.zeros_like(moved[..., 0, 0], dtype=xp.bool)

    # Any border will do at first, if it is not orthogonal to the vectors and differs among copies.
    angles = xp.astype(lib.arange(0, order)[:, None], poles.dtype)
    anything = xp.exp(1j * angles * angles * xp.astype(1 + ranks, poles.dtype))
    zeros = xp.zeros_like(anything)
    resolvents = zeros.mT[..., None] + zeros.mT[..., None, :]
    start = Eigentriples(poles, anything, anything), resolvents, xp.abs(poles)
    running = xp.zeros_like(poles[..., 0, 0], dtype=xp.bool)
    return lib.iterate(step, (pencil, marks), start, NEWTON_STEPS, running)


def _bordered(
    lib: Backend, shifted: Array, triples: Eigentriples, marks: Array, width: int
) -> Array:
    """Each pole's L - zM, bordered by its copies' vectors with its own first.

    A pole that has fewer copies than the border's `width` gets the identity in the rest.
    """
    xp, counted = lib.xp, lib.xp.astype(marks, lib.xp.int32)
    chosen = xp.argsort(-counted - identity_like(lib, counted), axis=-1)[..., :width]
    is_copy = xp.take_along_axis(marks, chosen, axis=-1)[..., None, :]
    places = xp.broadcast_to(chosen[..., None, :], (*shifted.shape[:-1], width))

    def border(vectors: Array) -> Array:
        sizes = xp.astype(xp.max(xp.abs(vectors), axis=-2, keepdims=True), vectors.dtype)
        for_each = (*shifted.shape[:-1], vectors.shape[-1])
        units = xp.broadcast_to(xp.conj(vectors / sizes)[..., None, :, :], for_each)
        return xp.where(is_copy, xp.take_along_axis(units, places, axis=-1), 0.0)

    corner = xp.where(is_copy, 0.0, lib.eye(width, shifted.dtype))
    return block(lib, [[shifted, border(triples.left)], [border(triples.right).mT, corner]])


def _biorthogonal(
    lib: Backend, pencil: SquarePencil, right: Array, left: Array, marks: Array
) -> Eigentriples:
    """Scales the left vectors, and combines those of copies, so that Y'MX = I for each pole.

    Copies without independent vectors are defective, and get NaN.
    """
    xp, image, repeated = lib.xp, pencil.right @ right, is_repeated(lib, marks)
    is_full = repeated & are_independent(lib, marks, right) & are_independent(lib, marks, left)
    of_copies = xp.where(is_full, left, 0.0)
    products = xp.where(marks & is_full, of_copies.mT @ image, identity_like(lib, image))
    of_copies = xp.where(is_full, of_copies @ lib.inverse(products).mT, xp.nan)
    left = xp.where(repeated, of_copies, left / _dot(lib, left, image))
    return Eigentriples(
        mean_over_copies(lib, marks, _dot(lib, left, pencil.left @ right)), right, left
    )


def _followed(
    lib: Backend, pencil: SquarePencil, triples: Eigentriples, resolvents: Array, marks: Array
) -> Eigentriples:
    """Corrects the triples of a pencil of `Dual`s, so that they are right to one more order."""

    def solved(matrices: Array, columns: Array) -> Any:
        return tree_map(lambda m: (matrices @ m.mT[..., None])[..., 0].mT, columns)

    values, right, left = triples
    values = values + mean_over_copies(
        lib, marks, _dot(lib, left, _residual(pencil, values, right))
    )
    right = right - solved(resolvents, _residual(pencil, values, right))
    left = left - solved(resolvents.mT, _residual(_transposed(pencil), values, left))
    # One step of Newton's method for the inverse of Y'MX.
    products = _transposed(pencil.right @ right) @ left
    products = tree_map(lambda m: lib.xp.where(marks, m, 0.0), products)
    return Eigentriples(values, right, left * 2.0 - left @ products)


def _residual(pencil: SquarePencil, values: Array, vectors: Array) -> Array:
    """(L - zM)x for each pole z and its column x."""
    return pencil.left @ vectors - pencil.right @ vectors * values


def _dot(lib: Backend, left: Array, right: Array) -> Any:
    """The product y'x of each pair of columns, without conjugation."""
    return tree_map(lambda m: lib.xp.sum(m, axis=-2, keepdims=True), left * right)


def _transposed(matrices: Any) -> Any:
    return tree_map(lambda m: m.mT, matrices)
