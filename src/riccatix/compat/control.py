"""The Riccati solvers and LQ designs of python-control, batched and on any backend.

That package is not required. If it has been imported, its own `ControlDimension` and
`ControlArgument` are raised; otherwise their bases, `ValueError` and `TypeError`.
`method` may be None, "scipy" or "slycot", and makes no difference.
"""

from __future__ import annotations

import sys
from typing import Any

from .. import _api
from .._backends import Backend
from .._equation import Array
from .._inputs import batch_shape, is_asymmetric
from .._numerics.matrix import adjoint, block, congruence, hermitian_part
from .._solution import Solution
from ._arguments import read_matrices, require

__all__ = ["care", "dare", "dlqe", "dlqr", "lqe", "lqr"]

Triple = tuple[Array, Array, Array]


def care(
    A: Any,
    B: Any,
    Q: Any,
    R: Any = None,
    S: Any = None,
    E: Any = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """``X, L, G``: the solution of `riccatix.care`, the closed-loop poles and the gain."""
    return _riccati(False, A, B, Q, R, S, E, stabilizing, method)


def dare(
    A: Any,
    B: Any,
    Q: Any,
    R: Any = None,
    S: Any = None,
    E: Any = None,
    stabilizing: bool = True,
    method: str | None = None,
) -> Triple:
    """``X, L, G``: the solution of `riccatix.dare`, the closed-loop poles and the gain."""
    return _riccati(True, A, B, Q, R, S, E, stabilizing, method)


def lqr(*args: Any, method: str | None = None, integral_action: Any = None) -> Triple:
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


def dlqr(*args: Any, method: str | None = None, integral_action: Any = None) -> Triple:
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
    values = {"A": (A, "nn"), "B": (B, "nm"), "Q": (Q, "nn"), "R": (R, "mm")}
    _, arrays = _read({**values, "S": (S, "nm"), "E": (E, "nn")}, method)
    lower_case = {name.lower(): array for name, array in arrays.items()}
    solution = _solve(discrete, **lower_case, stabilizing=bool(stabilizing))
    return solution.x, solution.poles, solution.gain


def _regulator(discrete: bool, args: tuple[Any, ...], method: Any, integral_action: Any) -> Triple:
    discrete, (A, B, Q, R, N) = _unpack(discrete, args, ("A", "B"), ("Q", "R", "N"))
    # With integrators, Q and N belong to the longer state.
    k = "n" if integral_action is None else "k"
    values = {"A": (A, "nn"), "B": (B, "nm"), "Q": (Q, k + k), "R": (R, "mm"), "N": (N, k + "m")}
    lib, arrays = _read({**values, "integral_action": (integral_action, "ij")}, method)
    a, b = arrays["A"], arrays["B"]
    if integral_action is not None:
        a, b = _with_integrators(lib, discrete, a, b, arrays["integral_action"])
        read_matrices(
            {"A with its integrators": (a, "nn"), "Q": (arrays["Q"], "nn")},
            None,
            _error("Dimension"),
        )
    solution = _solve(discrete, a=a, b=b, q=arrays["Q"], r=arrays["R"], s=arrays.get("N"))
    return solution.gain, solution.x, solution.poles


def _with_integrators(
    lib: Backend, discrete: bool, a: Array, b: Array, c: Array
) -> tuple[Array, ...]:
    count, (n, m) = c.shape[-2], b.shape[-2:]
    if c.shape[-1] != n:
        raise _error("Argument")(
            f"integral_action has shape {tuple(c.shape)}, but must have a column for each of "
            f"the {n} states"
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
    discrete, (A, G, C, QN, RN, NN) = _unpack(discrete, args, ("A", "G", "C"), ("QN", "RN", "NN"))
    values = {"A": (A, "nn"), "G": (G, "nw"), "C": (C, "pn")}
    lib, arrays = _read({**values, "QN": (QN, "ww"), "RN": (RN, "pp"), "NN": (NN, "wp")}, method)
    with lib.computing():
        a, g, c = (adjoint(lib, arrays[name]) for name in values)
        q = hermitian_part(lib, congruence(lib, arrays["QN"], g))
        s = None if NN is None else arrays["G"] @ arrays["NN"]
    dual = _solve(discrete, a=a, b=c, q=q, r=arrays["RN"], s=s)
    is_complex = lib.dtype_name(a).startswith("complex")
    with lib.computing():
        return (
            adjoint(lib, dual.gain),
            dual.x,
            lib.xp.conj(dual.poles) if is_complex else dual.poles,
        )


def _unpack(
    discrete: bool, args: tuple[Any, ...], plant: tuple[str, ...], weights: tuple[str, ...]
) -> tuple[bool, tuple[Any, ...]]:
    """The kind of time, and the plant's matrices followed by the weights. The last may be None."""
    error, names = _error("Argument"), plant + weights
    if args and hasattr(system := args[0], "dt"):
        if not all(hasattr(system, name) for name in "ABC"):
            raise error(f"the system is a {type(system).__name__}, but must be in state space form")
        if discrete and system.dt == 0:
            raise error("the system must be in discrete time, but has dt = 0")
        discrete = discrete or bool(system.dt)
        args = (system.A, system.B, system.C)[: len(plant)] + args[1:]
    if not len(names) - 1 <= len(args) <= len(names):
        raise error(
            f"{'not enough' if len(args) < len(names) else 'too many'} input arguments: give a "
            f"system or {', '.join(plant)}, then {', '.join(weights[:2])} and maybe {weights[2]}"
        )
    require(dict(zip(names[:-1], args, strict=False)), error)
    return discrete, (*args, None)[: len(names)]


def _read(values: dict[str, tuple[Any, str]], method: Any) -> tuple[Backend, dict[str, Array]]:
    if method not in (None, "scipy", "slycot"):
        raise _error("Argument")(f"method must be None, 'scipy' or 'slycot', not {method!r}")
    found = read_matrices(values, error=_error("Dimension"))
    for name in ("Q", "R", "QN", "RN"):
        if name in found[1] and is_asymmetric(values[name][0]):
            raise _error("Argument")(f"{name} must be a symmetric matrix")
    return found


def _solve(discrete: bool, **arguments: Any) -> Solution:
    return (_api.dare if discrete else _api.care)(**arguments)


def _error(kind: str) -> type[Exception]:
    base = ValueError if kind == "Dimension" else TypeError
    return getattr(sys.modules.get("control.exception"), f"Control{kind}", base)
