"""The Riccati and Lyapunov solvers and LQ designs of python-control, batched and on any backend.

That package is not required. If it has been imported, its own `ControlDimension` and
`ControlArgument` are raised; otherwise their bases, `ValueError` and `TypeError`.
`method` may be None, "scipy" or "slycot", and makes no difference.
"""

import sys
from collections.abc import Sequence
from functools import partial
from typing import Any

from .._backends import Backend, backend_of
from .._backends.dtypes import is_complex
from .._calls.any_right_side import solve_for_any_q
from .._calls.solve import solve
from .._equation import Equation, Options
from .._input.conversion import as_array
from .._input.operands import batch_shape
from .._input.symmetry import is_asymmetric
from .._numerics.matrix import adjoint, block, hermitian_part
from .._result.poles import poles_of
from .._result.solution import Solution
from .._result.wording import Wording
from .._typing import Array, ArrayLike
from ._arguments import Rules, product, read, require

__all__ = ["care", "dare", "dlqe", "dlqr", "dlyap", "lqe", "lqr", "lyap"]

# The caller's names for the equation's matrices.
_OF_RICCATI = dict(zip("abqresg", "ABQRESG", strict=True))
_OF_REGULATOR = _OF_RICCATI | {"s": "N"}
_OF_ESTIMATOR = _OF_RICCATI | {"b": "C", "q": "QN", "r": "RN", "s": "NN", "g": "g"}

Triple = tuple[Any, Any, Any]


def care(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """``X, L, G``: the solution of `riccatix.care`, the closed-loop poles and the gain."""
    return _riccati(False, A, B, Q, R, S, E, stabilizing, method)


def dare(
    A: ArrayLike,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None = None,
    S: ArrayLike | None = None,
    E: ArrayLike | None = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """``X, L, G``: the solution of `riccatix.dare`, the closed-loop poles and the gain."""
    return _riccati(True, A, B, Q, R, S, E, stabilizing, method)


def lyap(A: Any, Q: Any, C: Any = None, E: Any = None, method: str | None = None) -> Any:
    """X of `riccatix.lyap`: AXE' + EXA' + Q = 0. The Sylvester form, with `C`, is not offered."""
    return _lyapunov(False, A, Q, C, E, method)


def dlyap(A: Any, Q: Any, C: Any = None, E: Any = None, method: str | None = None) -> Any:
    """X of `riccatix.dlyap`: AXA' - EXE' + Q = 0. The Sylvester form, with `C`, is not offered."""
    return _lyapunov(True, A, Q, C, E, method)


def lqr(*args: Any, method: str | None = None, integral_action: ArrayLike | None = None) -> Triple:
    """``K, S, E = lqr(A, B, Q, R[, N])`` or ``lqr(system, Q, R[, N])``.

    The gain of u = -Kx, the Riccati solution and the closed-loop poles. A discrete-time
    system goes to `dlqr`. With ``integral_action=C``, the integrals of Cx are further states.

    Examples
    --------
    >>> from riccatix.compat.control import lqr
    >>> K, S, E = lqr([[0, 1], [0, 0]], [[0], [1]], [[1, 0], [0, 1]], 1)
    >>> K.round(4)
    array([[1.    , 1.7321]])
    """
    return _regulator(False, args, method, integral_action)


def dlqr(*args: Any, method: str | None = None, integral_action: ArrayLike | None = None) -> Triple:
    """``K, S, E = dlqr(A, B, Q, R[, N])`` or ``dlqr(system, Q, R[, N])``, as in `lqr`."""
    return _regulator(True, args, method, integral_action)


def lqe(*args: Any, method: str | None = None) -> Triple:
    """``L, P, E = lqe(A, G, C, QN, RN[, NN])`` or ``lqe(system, QN, RN[, NN])``.

    The Kalman gain, the error covariance and the poles of A - LC, for dx/dt = Ax + Gw and
    y = Cx + v. QN, RN and NN are the means of ww', vv' and wv'. G is a system's B, and a
    discrete-time system goes to `dlqe`.
    """
    return _estimator(False, args, method)


def dlqe(*args: Any, method: str | None = None) -> Triple:
    """`lqe` in discrete time. L is the predictor's gain, (APC' + G NN) (CPC' + RN)^-1."""
    return _estimator(True, args, method)


def _riccati(
    discrete: bool, A: Any, B: Any, Q: Any, R: Any, S: Any, E: Any, stabilizing: Any, method: Any
) -> Triple:
    require({"A": A, "B": B, "Q": Q}, _error("Argument"))
    axes = "nn", "nm", "nn", "mm", "nn", "nm"
    _, arrays = _read(("A", "B", "Q", "R", "E", "S"), axes, (A, B, Q, R, E, S), method)
    wording = _wording(_OF_RICCATI, sources={"Q": Q, "R": R})
    solution = solve(Equation(discrete, *arrays), Options(bool(stabilizing)), wording=wording)
    return solution.x, _poles(solution), solution.gain


def _lyapunov(discrete: bool, A: Any, Q: Any, C: Any, E: Any, method: Any) -> Array:
    if C is not None:
        raise _error("Argument")(
            "with C this is a Sylvester equation, which riccatix does not solve: use "
            "scipy.linalg.solve_sylvester, or python-control's own function"
        )
    if E is not None and method == "scipy":
        raise _error("Argument")(
            "method='scipy' not valid with E, as in python-control: leave it out"
        )
    require({"A": A, "Q": Q}, _error("Argument"))
    lib, (a, q, e) = _read(("A", "Q", "E"), ("nn", "nn", "nn"), (A, Q, E), method)
    equation = Equation(a=a, q=q, e=e, discrete=discrete)
    given = as_array("Q", Q)
    its_lib = backend_of(given)
    if is_complex(its_lib.dtype_name(given)):
        # python-control asks for symmetry of the real part alone.
        if is_asymmetric(its_lib.xp.real(given)):
            raise _asymmetry_error("Q")
        return solve_for_any_q(lib, equation, Wording(_OF_RICCATI))
    wording = _wording(_OF_RICCATI, sources={"Q": Q})
    return solve(equation, Options(), lyapunov=True, wording=wording).x


def _regulator(discrete: bool, args: tuple[Any, ...], method: Any, integral_action: Any) -> Triple:
    names = "A", "B", "Q", "R", "N"
    discrete, values, _ = _unpack(discrete, args, names, 2)
    A, B, Q, R, N = values
    sources = {"A": A, "B": B, "Q": Q, "R": R, "N": N}
    if integral_action is None:
        _, (a, b, q, r, s) = _read(names, ("nn", "nm", "nn", "mm", "nm"), values, method)
        count = 0
    else:
        # Q and N refer to the state that the integrators have extended.
        sources["integral_action"] = _as_outputs(integral_action)
        axes = "nn", "nm", "kk", "mm", "km", "ij"
        lib, (a, b, q, r, s, c) = _read(tuple(sources), axes, tuple(sources.values()), method)
        (a, b), count = _with_integrators(lib, discrete, a, b, c), c.shape[-2]
        _read(("A with its integrators", "Q"), ("nn", "nn"), (a, q), method)
    wording = _wording(_OF_REGULATOR, integrators=count, sources=sources)
    solution = solve(
        Equation(a=a, b=b, q=q, r=r, s=s, discrete=discrete), Options(), wording=wording
    )
    return solution.gain, solution.x, _poles(solution)


def _as_outputs(integral_action: Any) -> Array:
    try:
        matrix = as_array("integral_action", integral_action)
    except (TypeError, ValueError) as error:
        raise _error("Argument")(f"Integral action must pass an array: {error}") from None
    if matrix.ndim == 0 and not hasattr(integral_action, "shape"):
        if isinstance(integral_action, bool):
            raise _error("Argument")(
                f"Integral action must pass an array, but integral_action is {integral_action}: "
                "give the matrix C of the outputs to integrate"
            )
        return integral_action
    return matrix


def _with_integrators(
    lib: Backend, discrete: bool, a: Array, b: Array, c: Array
) -> tuple[Array, ...]:
    count, (n, m) = c.shape[-2], b.shape[-2:]
    if c.shape[-1] != n:
        raise _error("Argument")(
            f"Integral gain size must match system state size: integral_action has shape "
            f"{tuple(c.shape)}, but must have a column for each of the {n} states"
        )
    with lib.computing():
        held = lib.eye(count, a.dtype) if discrete else lib.zeros((count, count), a.dtype)
        parts = a, lib.zeros((n, count), a.dtype), c, held
        parts_of_a = lib.broadcast_members(
            parts, batch_shape({"A": a.shape, "integral_action": c.shape})
        )
        below_b = lib.zeros((*b.shape[:-2], count, m), b.dtype)
        return block(lib, [parts_of_a[:2], parts_of_a[2:]]), block(lib, [[b], [below_b]])


def _estimator(discrete: bool, args: tuple[Any, ...], method: Any) -> Triple:
    names = "A", "G", "C", "QN", "RN", "NN"
    discrete, values, of_system = _unpack(discrete, args, names, 3)
    shown = ("A", "G (the system's B)", *names[2:]) if of_system else names
    lib, (a, g, c, qn, rn, nn) = _read(shown, ("nn", "nw", "pn", "ww", "pp", "wp"), values, method)
    sources = dict(zip(shown, values, strict=True))
    if is_asymmetric(sources["QN"]):
        raise _asymmetry_error("QN")
    with lib.computing():
        q = hermitian_part(lib, product(lib, g, qn, adjoint(lib, g)))
        a, c, s = adjoint(lib, a), adjoint(lib, c), None if nn is None else product(lib, g, nn)
    wording = _wording(_OF_ESTIMATOR, is_filter=True, sources=sources)
    dual = solve(Equation(a=a, b=c, q=q, r=rn, s=s, discrete=discrete), Options(), wording=wording)
    with lib.computing():
        poles = lib.xp.conj(_poles(dual)) if is_complex(lib.dtype_name(a)) else _poles(dual)
        return adjoint(lib, dual.gain), dual.x, poles


def _unpack(
    discrete: bool, args: tuple[Any, ...], names: tuple[str, ...], of_plant: int
) -> tuple[bool, tuple[Any, ...], bool]:
    """Reads python-control's positional arguments, which may start with a system.

    Returns whether time is discrete, a value for each name, and whether the first values came from
    a system. The last value may be None.
    """
    system = args[0] if args and hasattr(args[0], "dt") else None
    if system is not None:
        if not all(hasattr(system, name) for name in "ABC"):
            kind = type(system).__name__
            raise _error("Argument")(f"the system is a {kind}, but must be in state space form")
        if discrete and _is_continuous(system):
            raise _error("Argument")(
                f"the system must be in discrete time, but has dt = {system.dt}. Sample it first."
            )
        discrete = discrete or bool(system.dt)
        args = (system.A, system.B, system.C)[:of_plant] + args[1:]
    if not len(names) - 1 <= len(args) <= len(names):
        plant, weights = ", ".join(names[:of_plant]), ", ".join(names[of_plant:-1])
        raise _error("Argument")(
            f"{'not enough' if len(args) < len(names) else 'too many'} input arguments: give a "
            f"system or {plant}, then {weights} and maybe {names[-1]}"
        )
    require(dict(zip(names[:-1], args, strict=False)), _error("Argument"))
    return discrete, (*args, None)[: len(names)], system is not None


def _is_continuous(system: Any) -> bool:
    """Whether a system is continuous. A dt of None says so in SciPy, but not in python-control."""
    scipy_s_kind = getattr(sys.modules.get("scipy.signal"), "lti", ())
    return bool(system.dt == 0) or isinstance(system, scipy_s_kind)


def _read(
    names: tuple[str, ...], axes: tuple[str, ...], values: tuple[Any, ...], method: str | None
) -> tuple[Backend, Sequence[Array]]:
    if method not in (None, "scipy", "slycot"):
        raise _error("Argument")(f"method must be None, 'scipy' or 'slycot', not {method!r}")
    return read(values, Rules(names, axes, _error("Dimension")))


def _poles(solution: Solution) -> Array:
    """The poles of a fresh solution. It skips the check that X and K were not overwritten."""
    return poles_of(solution._plant.equation, solution._plant.options, solution._outcome)


def _asymmetry_error(name: str) -> Exception:
    return _error("Argument")(f"{name} must be a symmetric matrix")


_wording = partial(Wording, asymmetry_error=_asymmetry_error)


def _error(kind: str) -> type[Exception]:
    base = ValueError if kind == "Dimension" else TypeError
    theirs = sys.modules.get("control.exception")
    return base if theirs is None else getattr(theirs, f"Control{kind}", base)
