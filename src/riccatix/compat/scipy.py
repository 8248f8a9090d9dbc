"""The Riccati and Lyapunov solvers of `scipy.linalg`, batched and on any backend."""

from typing import Any

from .._calls.any_right_side import solve_for_any_q
from .._calls.solve import solve
from .._equation import Equation, Options
from .._result.wording import Wording
from .._typing import ArrayLike
from ._arguments import Rules, read, require

__all__ = [
    "solve_continuous_are",
    "solve_continuous_lyapunov",
    "solve_discrete_are",
    "solve_discrete_lyapunov",
]

_OF_RICCATI = Rules(
    ("a", "b", "q", "r", "e", "s"), ("nn", "nm", "nn", "mm", "nn", "nm"), any_precision=True
)
_OF_LYAPUNOV = Rules(("a", "q"), ("nn", "nn"), any_precision=True)
_OF_CONTINUOUS_LYAPUNOV = _OF_LYAPUNOV._replace(in_double=False)


def solve_continuous_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Any:
    """X of `riccatix.care`, with the arguments of `scipy.linalg.solve_continuous_are`.

    NumPy results are in double precision, and a scalar is a 1 x 1 matrix.

    Raises
    ------
    ValueError
        For wrong shapes, or if `q` or `r` is not symmetric.
    riccatix.RiccatiError
        If some member has no result. It is a `LinAlgError`, and so a `ValueError` too.

    Examples
    --------
    >>> from riccatix.compat.scipy import solve_continuous_are
    >>> solve_continuous_are(3, 1, 16, 1)
    array([[8.]])
    """
    return _riccati(False, (a, b, q, r, e, s), balanced)


def solve_discrete_are(
    a: Any, b: Any, q: Any, r: Any, e: Any = None, s: Any = None, balanced: bool = True
) -> Any:
    """X of `riccatix.dare`, with the arguments of `scipy.linalg.solve_discrete_are`.

    The rules are those of `solve_continuous_are`.
    """
    return _riccati(True, (a, b, q, r, e, s), balanced)


def solve_continuous_lyapunov(a: ArrayLike, q: ArrayLike) -> Any:
    """X of AX + XA' = Q, for any square `q`. That is `riccatix.lyap` with -Q.

    Where the solution is not unique it raises `riccatix.RiccatiError`. Single precision is kept.

    Examples
    --------
    >>> from riccatix.compat.scipy import solve_continuous_lyapunov
    >>> solve_continuous_lyapunov(2, 12)
    array([[3.]])
    """
    return _lyapunov(False, a, q)


def solve_discrete_lyapunov(a: ArrayLike, q: ArrayLike, method: str | None = None) -> Any:
    """X of AXA' - X + Q = 0, for any square `q`, as in `riccatix.dlyap`.

    `method` may be None, "direct" or "bilinear", and makes no difference. NumPy results are in
    double precision.
    """
    if method is not None and str(method).lower() not in ("direct", "bilinear"):
        raise ValueError(f"method must be None, 'direct' or 'bilinear', not {method!r}")
    return _lyapunov(True, a, q)


def _riccati(discrete: bool, values: tuple[Any, ...], balanced: Any) -> Any:
    a, b, q, r, _, _ = values
    require(required := {"a": a, "b": b, "q": q, "r": r})
    _, arrays = read(values, _OF_RICCATI)
    wording = Wording(asymmetry_error=_asymmetry_error, sources=required)
    return solve(Equation(discrete, *arrays), Options(scale=bool(balanced)), wording=wording).x


def _asymmetry_error(name: str) -> Exception:
    return ValueError(f"Matrix {name} should be symmetric/hermitian.")


def _lyapunov(discrete: bool, a: Any, q: Any) -> Any:
    require({"a": a, "q": q})
    lib, (a, q) = read((a, q), _OF_LYAPUNOV if discrete else _OF_CONTINUOUS_LYAPUNOV)
    if not discrete:
        with lib.computing():
            q = -q
    return solve_for_any_q(lib, Equation(a=a, q=q, discrete=discrete))
