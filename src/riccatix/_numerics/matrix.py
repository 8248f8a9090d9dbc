"""Small functions on batches of matrices: norms, inverses, masks and perturbations."""

from dataclasses import replace
from typing import Any

from .._backends import HOST, Backend
from .._backends.dtypes import in_double
from .._backends.trees import tree_map
from .._constants import SINGLE_EPS, SINGULARITY_MARGIN
from .._equation import Equation, Options
from .._typing import Array
from .compensated import Twofold, as_precise_as, normalized, rounded, twofold
from .dual import Dual, dual

# The cap on corrections of an inverse in extended precision. Each gains up to 16 digits.
MAX_INVERSE_CORRECTIONS = 3
# If |I - ZM| stays above this, M is singular in extended precision.
MAX_INVERSE_DEFECT = 0.01
# A perturbation, in eps, that is too large for a pivot to vanish by chance, and small enough for
# those corrections to remove.
LARGER_CHANGE = 301

GOLDEN_SECTION = 0.6180339887498949


def epsilon(lib: Backend, array: Array) -> float:
    return float(lib.xp.finfo(array.dtype).eps)


def data_eps(lib: Backend, array: Array, options: Options) -> float:
    """The precision of the user's data, even if they were converted to double."""
    return SINGLE_EPS if options.widened else epsilon(lib, array)


def working_eps(lib: Backend, matrix: Array) -> float:
    """The precision of an array or of a `Twofold`."""
    return epsilon(lib, matrix.high) ** 2 if isinstance(matrix, Twofold) else epsilon(lib, matrix)


def adjoint(lib: Backend, matrix: Array) -> Array:
    """The conjugate transpose, of an array, a `Twofold` or a `Dual`."""
    if isinstance(matrix, tuple):
        return tree_map(lib.adjoint, matrix)
    return lib.adjoint(matrix)


def hermitian_part(lib: Backend, matrix: Array) -> Array:
    half = matrix * 0.5
    return half + adjoint(lib, half)


def inverse(lib: Backend, matrix: Array) -> Array:
    """The inverse of an array, a `Twofold` or a `Dual`. It is not finite for a singular member."""
    if isinstance(matrix, Dual):
        found, change = inverse(lib, matrix.value), matrix.change
        return dual(found, None if change is None else -normalized(found @ change) @ found)
    if not isinstance(matrix, Twofold):
        return lib.inverse(matrix)
    xp, matrix = lib.xp, matrix.normalized()
    eps = epsilon(lib, matrix.high)
    first = lib.inverse(rounded_nonsingular(lib, matrix))
    identity = twofold(identity_like(lib, first))

    def correct(matrix: Array, state: tuple[Array, Array]) -> tuple[Any, Array]:
        # Z <- (ZM)^-1 Z. Even a Z with no right digit makes ZM better conditioned than M (Rump).
        found, product = state[0], state[0] @ matrix
        defect = normalized(identity - product)
        step = normalized(twofold(lib.inverse(rounded(product))) @ defect)
        size = lib.squared_norm(defect.high)
        return (normalized(found + step @ found), size), ~(size > eps**2)

    start = twofold(first, xp.zeros_like(first)), lib.squared_norm(first)
    found, size = lib.iterate(correct, matrix, start, MAX_INVERSE_CORRECTIONS)
    return twofold(masked(lib, size <= MAX_INVERSE_DEFECT**2, found.high, xp.nan), found.low)


def rounded_nonsingular(lib: Backend, matrix: Array) -> Array:
    """Rounds a `Twofold` matrix, and perturbs it slightly so that it is not exactly singular.

    After a perturbation of one eps, the last pivot can still be zero by chance. Such a member gets
    a larger perturbation.
    """
    high = rounded(matrix)
    change = high * (epsilon(lib, high) * scattered_signs(lib, high))
    regular = lib.xp.isfinite(lib.log_abs_det(high + change))
    return high + masked(lib, regular, change, LARGER_CHANGE * change)


def widened(lib: Backend, tree: Any) -> Any:
    """Converts a tree of arrays to double precision."""
    return tree_map(lambda array: lib.convert(array, in_double(lib.dtype_name(array))), tree)


def scattered_signs(lib: Backend, like: Array, seed: int = 0) -> Array:
    """A fixed matrix of pseudo-random signs, with the shape of one member of `like`."""
    rows, columns = like.shape[-2:]
    positions = lib.xp.reshape(lib.arange(seed, seed + rows * columns), (rows, columns)) % 4093
    return lib.xp.astype(positions * positions % 4093 * 31 % 4093 % 2 * 2 - 1, like.dtype)


def scattered(lib: Backend, matrix: Array, amount: Array, seed: int = 0) -> Array:
    """Perturbs each entry of an array or a `Twofold` by about the relative `amount`.

    The perturbations differ in size, since equal ones could cancel in a matrix of simple entries.
    """
    xp, plain = lib.xp, rounded(matrix)
    rows, columns = plain.shape[-2:]
    positions = xp.astype(
        xp.reshape(lib.arange(1, 1 + rows * columns), (rows, columns)), amount.dtype
    )
    sizes = (0.5 + positions * positions * GOLDEN_SECTION % 1) * per_member(amount)
    change = plain * scattered_signs(lib, plain, seed) * sizes
    return normalized(matrix + as_precise_as(matrix, change))


def congruence(lib: Backend, matrix: Array, by: Array | None) -> Array:
    """by' matrix by, where an absent `by` is the identity."""
    return matrix if by is None else adjoint(lib, by) @ (matrix @ by)


def identity_like(lib: Backend, matrix: Array) -> Array:
    return lib.eye(matrix.shape[-1], matrix.dtype)


def block(lib: Backend, rows: list[list[Array]]) -> Array:
    return lib.xp.concat([lib.xp.concat(row, axis=-1) for row in rows], axis=-2)


def per_member(value: Array) -> Array:
    """One number per member, shaped to multiply its matrices."""
    return value[..., None, None]


def trace(lib: Backend, matrix: Array) -> Array:
    """The trace, as a 1 x 1 matrix."""
    return per_member(lib.xp.sum(lib.xp.linalg.diagonal(matrix), axis=-1))


def largest(lib: Backend, matrix: Array) -> Array:
    """The largest absolute value among each member's entries."""
    return lib.xp.max(lib.xp.abs(matrix), axis=(-2, -1))


def norm(lib: Backend, matrix: Array) -> Array:
    """The Frobenius norm, computed without overflow. Its derivative at the zero matrix is zero."""
    xp, limits = lib.xp, lib.xp.finfo(matrix.dtype)
    if lib is HOST:
        squared = lib.squared_norm(matrix)
        if not ((squared < limits.smallest_normal / limits.eps) | (squared > limits.max)).any():
            return xp.sqrt(squared)
    size, least = largest(lib, matrix), float(limits.smallest_normal)
    unit = lib.power_of_two(xp.where(size >= least, size, least))
    squared = lib.squared_norm(matrix / per_member(unit))
    return unit * xp.where(squared == 0, 0.0, xp.sqrt(xp.where(squared == 0, 1.0, squared)))


def squared_stretch(lib: Backend, matrix: Array) -> Array:
    """A bound on the squared spectral norm. For a small matrix Frobenius's is tight enough."""
    xp, frobenius = lib.xp, lib.squared_norm(matrix)
    if matrix.shape[-1] <= 16:
        return frobenius
    rows, columns = (xp.max(xp.sum(xp.abs(matrix), axis=axis), axis=-1) for axis in (-1, -2))
    return xp.minimum(rows * columns, frobenius)


def ratio(lib: Backend, top: Array, bottom: Array) -> Array:
    """top / bottom, with 0 / 0 taken as 0."""
    return top / lib.xp.where((top == 0) & (bottom == 0), 1.0, bottom)


def is_finite(lib: Backend, *matrices: Array | None) -> Array:
    """Which members hold only finite numbers, in all the matrices that are present."""
    xp = lib.xp
    finite, *others = (xp.all(xp.isfinite(m), axis=(-2, -1)) for m in matrices if m is not None)
    for other in others:
        finite = finite & other
    return finite


def is_singular(lib: Backend, matrix: Array, inverted: Array, eps: float) -> Array:
    """Whether rounding the entries could make the determinant vanish.

    Unlike a norm's condition number, this does not depend on the units of rows or columns.
    """
    xp = lib.xp
    sensitivity = xp.sum(xp.abs(matrix) * xp.abs(inverted.mT), axis=(-2, -1))
    return ~(sensitivity * (SINGULARITY_MARGIN * eps) < 1)


def masked(lib: Backend, usable: Array, matrix: Array, otherwise: Array | float = 0.0) -> Array:
    """The matrix for the `usable` members, and `otherwise` for the rest."""
    return lib.xp.where(per_member(usable), matrix, otherwise)


def choose(lib: Backend, condition: Array, chosen: Any, otherwise: Any) -> Any:
    """Like `where` on two trees of arrays, with one condition for each member."""

    def pick(first: Array, second: Array) -> Array:
        new_axes = (None,) * (max(first.ndim, second.ndim) - condition.ndim)
        return lib.xp.where(condition[(..., *new_axes)], first, second)

    return tree_map(pick, chosen, otherwise)


def expand(lib: Backend, equation: Equation, hermitian: bool = True) -> Equation:
    """Writes scalar weights out as matrices, takes their Hermitian parts, and supplies R.

    With G in place of B, R is the identity of order n. A Lyapunov equation gets one column of zeros
    as B.
    """

    def square(matrix: Array | None, order: int, hermitian: bool = hermitian) -> Any:
        if matrix is None:
            return None
        matrix = hermitian_part(lib, matrix) if hermitian else matrix
        return matrix if matrix.shape[-1] == order else matrix * lib.eye(order, matrix.dtype)

    if equation.is_linear:
        equation = replace(equation, b=lib.xp.zeros_like(equation.a[..., :1]))
    n = equation.states
    m = n if equation.b is None else equation.inputs
    r = square(equation.r, m)
    if r is None:
        r = lib.xp.broadcast_to(lib.eye(m, equation.a.dtype), (*equation.a.shape[:-2], m, m))
    e = square(equation.e, n, hermitian=False)
    return replace(equation, q=square(equation.q, n), r=r, e=e, g=square(equation.g, n))
