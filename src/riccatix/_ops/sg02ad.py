"""The plain QZ method with all its intermediate results, as SG02AD reports them. It uses SciPy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from .._backends import HOST, Backend
from .._constants import INACCURATE
from .._equation import Equation, Options, Outcome
from .._numerics.matrix import (
    hermitian_part,
    is_finite,
    is_singular,
    largest,
    masked,
    norm,
    per_member,
)
from .._numerics.scaling import descriptor_inverse, nearest_power
from .._operation import Operation, Task, operation_named, shapes_of, without_gaps
from .._qz.lapack import ordered_qz
from .._qz.modes import EPS
from .._qz.pencil import build_pencil
from .._qz.subspace import is_pole
from .._routes import launch
from .._signatures import Sg02adSettings
from .._typing import Array, Arrays, Shapes, present
from ._equation import equation_of, point_of

# The weight that is added to a singular R, relative to the pencil's input columns. It splits the
# infinite eigenvalues into stable and unstable ones, and changes the pencil only at rounding level.
NUDGE = 256 * EPS


class Sg02ad(Operation):
    def sizes(self, task: Task, shapes: Shapes) -> dict[str, int]:
        size = super().sizes(task, shapes)
        return size | {"pencil": 2 * size["n"]}

    def uses_only_scipy(self, task: Task) -> bool:
        return True

    def array_code(self, lib: Backend, task: Task, arrays: Arrays) -> Arrays:
        def solve(*matrices: Array) -> Sequence[Array]:
            equation = equation_of(task, matrices).map(lambda m: m.astype(float))
            return _solve_by_plain_qz(equation, task.settings)

        return lib.on_host(solve, arrays, without_gaps(self.results(task, shapes_of(arrays))))

    def examples(self) -> Iterator[tuple[Task, Arrays]]:
        settings = Sg02adSettings(stabilizing=True, scale=True, refine=True, tolerance=-1)
        for task, arrays in operation_named("solve").examples():
            yield task._replace(name="sg02ad", settings=settings), arrays


def _solve_by_plain_qz(equation: Equation, settings: Sg02adSettings) -> Sequence[Array]:
    """Returns the `outputs` of `Sg02ad`.

    The batch is flat, real and in double precision. It has an E, and both triangles of each weight.
    """
    given, n, count = equation, equation.states, len(equation.a)
    scale = np.ones(count)
    if equation.b is not None and settings.scale:
        scale = _weight_scale(equation)
        weights = {name: getattr(equation, name) for name in "qrs"}
        scaled = {name: m / per_member(scale) for name, m in weights.items() if m is not None}
        equation = replace(equation, **scaled)

    pencil = build_pencil(HOST, equation)
    rcond_compression, nudge = _compression_rcond(pencil.factor, count), np.zeros(count)
    if not equation.discrete and equation.inputs:
        r = equation.input_weight
        singular_r = is_singular(HOST, r, descriptor_inverse(HOST, r), EPS) & is_finite(HOST, r)
        nudge = NUDGE * largest(HOST, present(pencil.factor)) * singular_r
        pencil = build_pencil(HOST, _nudged(equation, nudge)) if nudge.any() else pencil
    poles_first = partial(is_pole, discrete=equation.discrete, stabilizing=settings.stabilizing)
    form = ordered_qz(pencil.left, pencil.right, poles_first)

    # Take an orthonormal basis of the range of [I; X]. The product of its two halves is symmetric
    # if the subspace is accurate.
    graph = np.concatenate([present(equation.e) @ form.z[:, :n, :n], form.z[:, n:, :n]], axis=-2)
    top, bottom = np.split(np.linalg.qr(masked(HOST, is_finite(HOST, graph), graph))[0], 2, axis=-2)
    pairing = top.mT @ bottom
    asymmetry = largest(HOST, pairing - pairing.mT) - EPS**0.5
    systems = [_solve_for_x(*pair, settings.refine) for pair in zip(top, bottom, strict=True)]
    x, rcondu, growth = map(np.array, zip(*systems, strict=True))

    chosen = poles_first(form.alpha, form.beta)
    failures = (
        rcond_compression <= (settings.tolerance if settings.tolerance > 0 else EPS),
        form.qz_failed,
        form.ordering_failed,
        (chosen != (np.arange(2 * n) < form.chosen[:, None])).any(axis=-1),
        form.chosen != n,
        asymmetry > 0.1 * largest(HOST, pairing),
        ~(rcondu >= EPS),
    )
    info = np.select(failures, range(1, 8), 0)
    doubtful, singular_r = asymmetry > EPS**0.5, nudge > 0
    if singular_r.any():
        members = equation.map(lambda matrix: matrix[singular_r])
        x[singular_r], doubtful[singular_r] = _limit(
            members, nudge[singular_r], x[singular_r], settings
        )
    x = masked(HOST, info == 0, hermitian_part(HOST, x) * per_member(scale), np.nan)
    alpha, beta = form.alpha, form.beta
    # Failed members go to the verified solver. If the caller gave a tolerance, INFO = 1 is the
    # caller's own test, and stands.
    if (retried := np.flatnonzero((info > (settings.tolerance > 0)) & ~singular_r)).size:
        solved, *found = _verified(given.map(itemgetter(retried)), settings)
        retried = retried[solved]
        x[retried], alpha[retried], beta[retried] = (m[solved] for m in found)
        info[retried] = 0
    spectrum = alpha.real, alpha.imag, beta
    figures = rcond_compression, growth, scale
    iwarn = doubtful & (info == 0)
    return rcondu, x, *spectrum, form.s, form.t, form.z, iwarn, info, *figures, singular_r


def _verified(equation: Equation, settings: Sg02adSettings) -> tuple[Array, ...]:
    """Solves by the default method, because plain QZ can fail merely from bad units.

    Returns which members were solved, X, and the pencil's eigenvalues as alpha and beta. Those are
    the poles and their mirror images.
    """
    task = Task("solve", equation.discrete, Options(settings.stabilizing, workers=1))
    found = Outcome(*launch(HOST, task, equation.matrices))
    arrays = *equation.matrices, *point_of(HOST, found)
    poles = launch(HOST, task._replace(name="poles"), arrays)[0]
    ones = np.ones(poles.shape)
    # In discrete time the mirror image of zero is infinite.
    mirrored = (
        (np.where(poles == 0, 1, poles), abs(poles) ** 2)
        if equation.discrete
        else (-poles.conj(), ones)
    )
    alpha, beta = (np.hstack(pair) for pair in zip((poles, ones), mirrored, strict=True))
    return found.status <= INACCURATE, found.x, alpha, beta


def _weight_scale(equation: Equation) -> Array:
    """The power of two that makes Q and B R^-1 B' about equally large."""
    q, b, r = (
        norm(HOST, matrix) for matrix in (equation.q, equation.actuation, equation.input_weight)
    )
    cost = r / b**2 + equation.discrete * q
    return nearest_power(HOST, np.where((cost > 0) & (cost < np.inf), np.sqrt(q * cost), q))


def _compression_rcond(factor: Array | None, count: int) -> Array:
    """The reciprocal condition of the compression's triangular factor, as SG02AD defines it.

    SG02AD's factor is lower triangular, and reversing the columns of ours gives the same figure.
    """
    if factor is None or factor.size == 0:
        return np.ones(count)
    return _rcond(np.linalg.qr(factor[..., ::-1], mode="r"))


def _rcond(matrix: Array) -> Array:
    """The reciprocal condition number in the 1-norm, or NaN for a member that is not finite."""
    size, inverse_size = (np.linalg.norm(m, 1, (-2, -1)) for m in (matrix, HOST.inverse(matrix)))
    return np.where(is_finite(HOST, matrix), np.nan_to_num(1 / (size * inverse_size)), np.nan)


def _nudged(equation: Equation, amount: Array) -> Equation:
    return replace(equation, r=equation.r + per_member(amount) * np.eye(equation.inputs))


def _limit(
    equation: Equation, nudge: Array, rough: Array, settings: Sg02adSettings
) -> tuple[Array, Array]:
    """Returns the limit of X as the `nudge` of a singular R tends to 0, and where it is doubtful.

    X changes with the square root of the nudge, so two solves are extrapolated.
    """
    task = Task("solve", equation.discrete, Options(settings.stabilizing, workers=1))
    near, far = (
        launch(HOST, task, _nudged(equation, amount).matrices)[0] for amount in (nudge, 4 * nudge)
    )
    settled = norm(HOST, far - near) <= 1e-4 * np.maximum(norm(HOST, near), 1)
    return masked(HOST, is_finite(HOST, near, far), 2 * near - far, rough), ~settled


def _solve_for_x(top: Array, bottom: Array, refine: bool) -> tuple[Array, float, float]:
    """Solves X top = bottom for one member. Also returns the rcond and the pivot growth."""
    from scipy.linalg import lapack

    if refine:
        matrix, factors, *_, x, rcond, _, _, _ = lapack.dgesvx(top, bottom.T, fact="E", trans="T")
    else:
        matrix, (factors, pivots, _) = top, lapack.dgetrf(top)
        x, _ = lapack.dgetrs(factors, pivots, bottom.T, trans=1)
        rcond, _ = lapack.dgecon(factors, np.linalg.norm(top, 1))
    return x, rcond, abs(matrix).max() / abs(np.triu(factors)).max()
