"""The derivatives of X and K, by the implicit function theorem.

The formulas take plain, `Twofold` or `Dual` arrays. Write C = A - BK for the closed loop. Let
P = E and W = R in continuous time, or P = C and W = R + B'XB in discrete time. X and K satisfy

  (1)  L(X) + Q - SK - K'S' + K'RK = 0,   L(X) = C'XE + E'XC,  or  L(X) = C'XC - E'XE
  (2)  B'XP + S' - RK = 0

**Forward mode.** The derivative of (1) in K is a multiple of (2), which is zero. So K can be held
still when (1) is differentiated, and with dC = dA - dB K that leaves a Lyapunov equation for dX:

  L(dX) + dQ + K' dR K + H + H' = 0,   H = dC'XP - dS K + (C'X dE,  or  -E'X dE)

Differentiating (2), and collecting the terms in dK into W, gives

  W dK = dB'XP + B'(dX P + X dP) + dS' - dR K,   dP = dE,  or  dP = dC

**Reverse mode.** Let X_ and K_ be the gradients of a loss in X and K. With Z = W^-1 K_, the term
<K_, dK> is <Z, W dK>, whose share in dX is <BZP', dX>. Let Y solve the adjoint equation

  L*(Y) + X_ + sym(BZP') = 0,   L*(Y) = CYE' + EYC',  or  L*(Y) = CYC' - EYE'

The loss then changes by <Y, dQ + K' dR K + H + H'> + <Z, the terms of W dK other than dX>. The
coefficient of each of dA, dB, ... in that sum is its gradient. An equation in G has the term -K'GK
where (1) has K'RK, once K is held still.

**Higher orders** run these formulas on `Dual` matrices, which carry X and K with their tangents.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add, attrgetter
from typing import Any

from .._backends import Backend
from .._equation import MATRIX_NAMES, Cotangents, Equation, Matrices
from .._typing import Array, present
from .compensated import normalized
from .dual import dual, held_still
from .matrix import adjoint, hermitian_part, identity_like, inverse, masked
from .residual import carried, closed_loop, gain, gain_system

#: Solves the Lyapunov equation with this `a`, `q` and `e`.
LyapunovSolver = Callable[[Equation], Array]


def derivative(
    lib: Backend,
    equation: Equation,
    x: Array,
    k: Array,
    seeds: Sequence[Matrices | Cotangents],
    solve: LyapunovSolver,
) -> Sequence[Array | None]:
    """The first derivative for the first seed, differentiated along each further seed.

    The first seed is `Matrices` in forward mode and `Cotangents` in reverse mode. The others are
    tangents of the data. None in the result stands for zero.
    """
    if len(seeds) == 1:
        if isinstance(seeds[0], Cotangents):
            return _adjoint_of(lib, equation, x, k, seeds[0], solve)
        return _tangent(lib, equation, x, k, seeds[0], solve)
    *others, direction = seeds
    dx, dk = _tangent(lib, equation, x, k, Matrices(*direction), solve)
    moving, x = equation.with_matrices([*map(dual, equation.matrices, direction)]), dual(x, dx)
    k = gain(lib, moving, x) if dk is None else dual(k, dk)
    others = [*map(held_still, others)]
    found = derivative(lib, moving, x, k, others, partial(_solve_dual, lib, solve))
    return [matrix if matrix is None else matrix.change for matrix in found]


def _solve_dual(lib: Backend, solve: LyapunovSolver, equation: Equation) -> Array:
    """Solves a Lyapunov equation of `Dual`s: first for the value, and then for its tangent."""
    fixed, moves = equation.map(attrgetter("value")), equation.map(attrgetter("change"))
    x = solve(fixed)
    xp = _times(x, fixed.a if fixed.discrete else fixed.e)
    half = _by_dynamics(lib, fixed, x, xp, moves.a, moves.e)
    right = _sum(moves.q, half, _adjoint(lib, half))
    found: Array = dual(x, None if right is None else solve(replace(fixed, q=right)))
    return found


def _by_dynamics(
    lib: Backend, lyapunov: Equation, x: Array, xp: Array, dc: Array | None, de: Array | None
) -> Any:
    """dC'XP + (C'X dE in continuous time, and -E'X dE in discrete time)"""
    beside_e = -present(lyapunov.e) if lyapunov.discrete and de is not None else lyapunov.a
    return _sum(_product(_adjoint(lib, dc), xp), _product(adjoint(lib, beside_e), _product(x, de)))


def _tangent(
    lib: Backend, equation: Equation, x: Array, k: Array, tangents: Matrices, solve: LyapunovSolver
) -> tuple[Array, Array | None]:
    """Forward mode: returns dX and dK. For an equation in G, dK is None."""
    da, db, dq, dr, de, ds, dg = tangents
    loop = normalized(closed_loop(equation, k))
    p = loop if equation.discrete else equation.e
    xp, lyapunov = _times(x, p), Equation(equation.discrete, loop, e=equation.e)

    # dC = dA - dB K,  right = dQ + K'(dR - dG)K + H + H',  H = (that of dC and dE) - dS K
    loop_change = _sum(da, _product(db, -k))
    half = _sum(_by_dynamics(lib, lyapunov, x, xp, loop_change, de), _product(ds, -k))
    weight_change = _sum(dr, None if dg is None else -dg)
    by_weight = _product(adjoint(lib, k), _product(weight_change, k))
    right = _sum(dq, by_weight, half, _adjoint(lib, half))
    dx = solve(replace(lyapunov, q=hermitian_part(lib, right)))
    if equation.b is None:
        return dx, None

    # W dK = dB'XP + B'(dX P + X dP) + dS' - dR K
    inner = _sum(_times(dx, p), _product(x, loop_change if equation.discrete else de))
    defect = _sum(
        _product(_adjoint(lib, db), xp),
        adjoint(lib, equation.b) @ inner,
        _adjoint(lib, ds),
        _product(dr, -k),
    )
    return dx, _weight_inverse(lib, equation, x) @ defect


def _adjoint_of(
    lib: Backend,
    equation: Equation,
    x: Array,
    k: Array,
    cotangents: Cotangents,
    solve: LyapunovSolver,
) -> Matrices:
    """Reverse mode: returns the gradient in each matrix, given the gradients in X and K."""
    loop = normalized(closed_loop(equation, k))
    p = loop if equation.discrete else equation.e
    xp, k_adjoint = _times(x, p), adjoint(lib, k)

    # Z = W^-1 (cotangent of K). Y solves the adjoint equation for (cotangent of X) + BZP'.
    z = None if cotangents.gain is None else _weight_inverse(lib, equation, x) @ cotangents.gain
    bz = _product(equation.b, z)
    by_gain = None if bz is None else _times(bz, _adjoint(lib, p))
    right = hermitian_part(lib, _sum(cotangents.x, by_gain))
    y = solve(Equation(equation.discrete, adjoint(lib, loop), q=right, e=_adjoint(lib, equation.e)))

    to_loop = _sum(xp @ y * 2.0, _product(x, bz) if equation.discrete else None)
    ky = normalized(k @ y)
    to_weight = hermitian_part(lib, _sum(ky, None if z is None else -z) @ k_adjoint)
    to_b = _sum(-(to_loop @ k_adjoint), _product(xp, _adjoint(lib, z)))
    to_s, to_e = adjoint(lib, _sum(ky * -2.0, z)), None
    if equation.e is not None:
        to_e = x @ (equation.e @ y * -2.0 if equation.discrete else _sum(loop @ y * 2.0, bz))
    return Matrices(a=to_loop, b=to_b, q=y, r=to_weight, e=to_e, s=to_s, g=-to_weight)


def with_placeholders(
    lib: Backend, equation: Equation, solved: Array, stabilizing: bool
) -> Equation:
    """Replaces each member that is not `solved` by a harmless equation whose X is zero.

    Without that, the member's NaN would reach the gradient of any parameter that the batch shares.
    """
    stable, unstable = (0.5, 2.0) if equation.discrete else (-1.0, 1.0)
    diagonals = {"a": stable if stabilizing else unstable, "r": 1.0, "e": 1.0}

    def replaced(name: str, matrix: Array) -> Array:
        stand_in = diagonals[name] * identity_like(lib, matrix) if name in diagonals else 0.0
        return masked(lib, solved, matrix, stand_in)

    pairs = zip(MATRIX_NAMES, equation.matrices, strict=True)
    return equation.with_matrices([m if m is None else replaced(name, m) for name, m in pairs])


def _weight_inverse(lib: Backend, equation: Equation, x: Array) -> Array:
    return inverse(lib, normalized(gain_system(lib, equation, x, carried(equation, x))[0]))


# In the next four functions None stands for zero, except that it is the identity in `_times`.


def _sum(*terms: Array | None) -> Any:
    given = [term for term in terms if term is not None]
    return normalized(reduce(add, given)) if given else None


def _product(left: Array | None, right: Array | None) -> Array | None:
    return None if left is None or right is None else left @ right


def _adjoint(lib: Backend, matrix: Array | None) -> Array | None:
    return None if matrix is None else adjoint(lib, matrix)


def _times(left: Array, right: Array | None) -> Array:
    return left if right is None else normalized(left @ right)
