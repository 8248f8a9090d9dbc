"""One step of the Riccati recursion, which the regulator and the Kalman filter share.

With the cost to go z'Xz / 2 + p'z, and p~ = p + X drift:

    W = R + B'XB     H = S' + B'XA    h = r + B'p~
    K = W^-1 H       k = W^-1 h       X <- Q + A'XA - H'K      p <- q + A'p~ - H'k

Vectors are columns, and a number is a matrix of one entry. Each may be an array, a `Twofold` or a
`Dual`, so the same formulas give extended precision and derivatives of any order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._typing import Array
from .compensated import normalized
from .definite import factor_weight
from .dual import constant_like, plain
from .matrix import adjoint, hermitian_part, identity_like, trace
from .recursion_trial import Site

#: `shaken(matrix, site)` moves a matrix by a few roundings in a trial, and else returns it.
Shaken = Callable[[Array, Site], Array]


class Stage(NamedTuple):
    """The data of one time step, or the gradients in them.

    The same type holds all steps at once, with time as axis -3.
    """

    a: Array
    b: Array
    q: Array
    r: Array
    r_linear: Array
    q_linear: Array
    s: Array
    drift: Array


class Cost(NamedTuple):
    """X and p, or the gradients in them."""

    x: Array
    linear: Array


class Kept(NamedTuple):
    """What reverse mode needs from a step: the X and p that it started from, K, k and W^-1."""

    cost: Cost
    gain: Array
    offset: Array
    inverse: Array


class RecursionStep(NamedTuple):
    cost: Cost
    kept: Kept
    #: -(log det W + h'k) / 2. For the filter, this is the step's log-likelihood up to a constant.
    loglik: Array
    #: Plain arrays for the checks: W, its pivots as a column, the Z that gives them, H'K and h'k.
    weight: Array
    pivots: Array
    eliminating: Array
    reduction: Array
    linear_reduction: Array


def as_weight(lib: Backend, given: Array, like: Array) -> Array:
    """Writes out a scalar weight, and takes the symmetric part. `like` gives the order."""
    identity = identity_like(lib, plain(like))
    return hermitian_part(lib, given * identity if plain(given).shape[-1] == 1 else given)


def expanded(lib: Backend, stage: Stage) -> Stage:
    return stage._replace(q=as_weight(lib, stage.q, stage.a), r=as_weight(lib, stage.r, stage.b))


def take_step(lib: Backend, stage: Stage, cost: Cost, shaken: Shaken) -> RecursionStep:
    """One step of the recursion, by the formulas at the top of this file."""
    turned, incoming = partial(adjoint, lib), cost
    cost = Cost(shaken(cost.x, Site.X), shaken(cost.linear, Site.LINEAR))
    shifted, seen = cost.linear + cost.x @ stage.drift, turned(stage.b) @ cost.x
    # With W^-1 = Z'NZ, the products below cancel no more than the elimination itself does.
    weight = shaken(normalized(stage.r + seen @ stage.b), Site.WEIGHT)
    z, middle, pivots, eliminating, log_det = factor_weight(lib, weight)
    target = normalized(z @ (turned(stage.s) + seen @ stage.a))
    linear_target = normalized(z @ (stage.r_linear + turned(stage.b) @ shifted))
    solved, linear_solved = middle @ target, middle @ linear_target
    reduction, linear_reduction = turned(target) @ solved, turned(linear_target) @ linear_solved

    x = hermitian_part(lib, stage.q + turned(stage.a) @ (cost.x @ stage.a) - reduction)
    linear = stage.q_linear + turned(stage.a) @ shifted - turned(target) @ linear_solved
    gain, offset, inverse = (normalized(turned(z) @ m) for m in (solved, linear_solved, middle @ z))
    kept = Kept(incoming, shaken(gain, Site.GAIN), shaken(offset, Site.OFFSET), inverse)
    loglik = (log_det + linear_reduction) * -0.5
    new_cost = Cost(normalized(x), normalized(linear))
    for_checks = plain(weight), pivots, eliminating, plain(reduction), plain(linear_reduction)
    return RecursionStep(new_cost, kept, loglik, *for_checks)


def undo_step(
    lib: Backend,
    stage: Stage,
    kept: Kept,
    in_new: Cost,
    in_gain: Array,
    in_offset: Array,
    in_loglik: Array,
) -> tuple[Stage, Cost]:
    """The gradients in a step's data and in the cost that went into it, from those in its results.

    The step depends on its data through G = [Q S; S' R] + F'XF and g = [q; r] + F'p~, where
    F = [A B]. With J = [I; -K] and E = [0; I], and since K and k are optimal:

        dX = J'dG J                 dK = W^-1 E'dG J
        dp = J'(dg - dG E k)        dk = W^-1 E'(dg - dG E k)

    Write X_, p_, K_, k_ and l_ for the gradients in X, p, K, k and `loglik`, and

        M = W^-1 K_ - k p_'      mu = W^-1 k_ - k l_      O = l_ (kk' - W^-1) / 2 - sym(W^-1 k_ k')

    The gradient in G is then J X_ J' + sym(E M J') + E O E', and that in g is J p_ + E mu.
    The rest is the product rule. It uses the closed loop FJ = A - BK, which cancels only once.
    """
    turned, symmetric = partial(adjoint, lib), partial(hermitian_part, lib)
    (x, linear), k, offset, inverse = kept
    identity = identity_like(lib, plain(inverse))
    half = normalized(inverse @ in_gain - offset @ turned(in_new.linear)) * 0.5
    by_offset = normalized(inverse @ in_offset)
    mu = by_offset - offset @ in_loglik
    of_loglik = (offset @ turned(offset) - inverse) @ (in_loglik * identity)
    omega = of_loglik * 0.5 - symmetric(by_offset @ turned(offset))

    loop = normalized(stage.a - stage.b @ k)
    d, v = loop @ in_new.x + stage.b @ half, loop @ turned(half) + stage.b @ omega
    in_h, in_shifted = mu - k @ in_new.linear, loop @ in_new.linear + stage.b @ mu
    shifted, half_in_s = linear + x @ stage.drift, half - k @ in_new.x
    in_data = Stage(
        a=x @ d * 2.0 + shifted @ turned(in_new.linear),
        b=x @ normalized(v - d @ turned(k)) * 2.0 + shifted @ turned(in_h),
        q=in_new.x,
        r=symmetric(omega - (half_in_s + half) @ turned(k)),
        r_linear=in_h,
        q_linear=in_new.linear,
        s=turned(half_in_s) * 2.0,
        drift=x @ in_shifted,
    )
    in_x = d @ turned(loop) + v @ turned(stage.b) + in_shifted @ turned(stage.drift)
    return in_data, Cost(normalized(symmetric(in_x)), normalized(in_shifted))


def as_given(lib: Backend, gradient: Array, given: Array) -> Array:
    """The gradient in the shape of the operand: a trace if the operand is a scalar weight."""
    is_number = plain(given).shape[-1] < plain(gradient).shape[-1]
    return tree_map(partial(trace, lib), gradient) if is_number else gradient


def at_step(tree: Any, step: int = 0) -> Any:
    return tree_map(lambda series: series[..., step, :, :], tree)


def as_series(tree: Any) -> Any:
    """Gives each matrix a time axis of length 1."""
    return tree_map(lambda matrix: matrix[..., None, :, :], tree)


def zeros_like(lib: Backend, tree: Any) -> Any:
    return tree_map(lib.xp.zeros_like, tree)


def constant(lib: Backend, like: Array, rows: int, columns: int, diagonal: float = 0) -> Array:
    """`diagonal` times the identity, or a zero matrix, as the same kind of number as `like`."""
    dtype = plain(like).dtype
    values = diagonal * lib.eye(rows, dtype) if diagonal else lib.zeros((rows, columns), dtype)
    return constant_like(like, values)


def scan_gradients(
    lib: Backend,
    undo: Callable[[Cost, Any], tuple[Cost, Stage]],
    state: Cost,
    series: Any,
    data: Stage,
    steps: int,
    reverse: bool,
    shaken: Shaken,
) -> tuple[Cost, Stage]:
    """Runs `undo` over time. Returns its last state and the gradients in the steps' data.

    The gradient in a matrix that is constant in time is summed over the steps.
    """
    varies = [plain(m).shape[-3] > 1 for m in data]

    def step(carried: Any, items: Any, _: Any) -> tuple[Any, Any]:
        state, found = undo(carried[0], items)
        state = Cost(shaken(state.x, Site.IN_X), shaken(state.linear, Site.IN_LINEAR))
        parts = [as_given(lib, m, given) for m, given in zip(found, data, strict=True)]
        totals = (
            t if t is None else normalized(t + m) for t, m in zip(carried[1], parts, strict=True)
        )
        return (state, (*totals,)), (
            *(m if v else None for m, v in zip(parts, varies, strict=True)),
        )

    zeros = (None if v else zeros_like(lib, at_step(m)) for m, v in zip(data, varies, strict=True))
    (state, totals), stacks = lib.scan(step, (state, (*zeros,)), series, steps, reverse)
    return state, Stage(
        *(m if t is None else as_series(t) for m, t in zip(stacks, totals, strict=True))
    )
