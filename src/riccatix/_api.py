"""The public functions."""

from __future__ import annotations

from typing import Any, Literal

from . import _solve
from ._equation import Options
from ._inputs import asymmetric_weights, read_options, read_problem
from ._kernel import SOME_ASYMMETRIC, SOME_NOT_OK
from ._plant import Plant
from ._report import report, warn_of_asymmetry
from ._single import solve_single
from ._solution import Residual, Solution, register_if_jax_is_loaded

Method = Literal["auto", "doubling", "qz"]


def care(
    a: Any,
    b: Any = None,
    q: Any = None,
    r: Any = None,
    *,
    e: Any = None,
    s: Any = None,
    g: Any = None,
    stabilizing: bool = True,
    method: Method = "auto",
    refine: bool = True,
    scale: bool = True,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve continuous-time algebraic Riccati equations.

    With ' the conjugate transpose::

        A'XE + E'XA - (E'XB + S) R^-1 (E'XB + S)' + Q = 0

    E and R must be nonsingular. Neither Q nor R need be definite, and (A, Q) need not be
    detectable. The leading axes of all matrices broadcast, and each member of the batch
    is solved and verified on its own.

    Parameters
    ----------
    a : array_like, shape (..., n, n)
    b : array_like, shape (..., n, m) or (n,), optional
        With neither `b` nor `g`, this is the Lyapunov equation of a stable A.
    q : array_like, shape (..., n, n)
        Required. It enters by its Hermitian part, as do `r` and `g`. For `q`, `r`, `e`
        and `g`, a scalar or the shape (..., 1, 1) is that multiple of the identity.
    r : array_like, shape (..., m, m), optional
        The identity by default.
    e : array_like, shape (..., n, n), optional
        The descriptor matrix, the identity by default.
    s : array_like, shape (..., n, m), optional
        The cross term, zero by default.
    g : array_like, shape (..., n, n), optional
        B R^-1 B', in place of `b`, `r` and `s`.
    stabilizing : bool
        False asks for the solution whose closed-loop poles are all unstable.
    method : {"auto", "doubling", "qz"}
        "doubling" never leaves the device. "qz" is the deflating-subspace method of
        SG02AD. "auto" runs doubling, and QZ for just the members that fail the check.
    refine : bool
        False skips the extra-precise Newton steps. The result is still checked.
    scale : bool
        False skips the balancing of states, inputs and weights.
    throw : bool
        False raises and warns of no status; read `status` instead. The same holds for
        traced and lazy arrays.
    workers : int, optional
        The most threads to use. By default, the cores that this process may use.
    progress : bool
        Show a tqdm bar.

    Returns
    -------
    Solution
        In the inputs' array library, device and promoted dtype.

    Raises
    ------
    RiccatiError
        If some member has no result. Its `solution` holds the whole batch.

    Warns
    -----
    RiccatiWarning
        If some member is `INACCURATE` or `MARGINAL`, or a weight is not symmetric.

    Examples
    --------
    >>> import riccatix as rx
    >>> solution = rx.care([[0, 1], [0, 0]], [0, 1], q=1, r=1)
    >>> solution.gain.round(4)
    array([[1.    , 1.7321]])
    """
    options = read_options(stabilizing, method, refine, scale, throw, workers, progress)
    return solve(False, {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s, "g": g}, options, throw)


def dare(
    a: Any,
    b: Any = None,
    q: Any = None,
    r: Any = None,
    *,
    e: Any = None,
    s: Any = None,
    g: Any = None,
    stabilizing: bool = True,
    method: Method = "auto",
    refine: bool = True,
    scale: bool = True,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve discrete-time algebraic Riccati equations.

    With ' the conjugate transpose::

        A'XA - E'XE - (A'XB + S) (R + B'XB)^-1 (A'XB + S)' + Q = 0

    E must be nonsingular, but A and R may be singular. With `g` the equation is
    E'XE = A'X (I + GX)^-1 A + Q, and with neither `b` nor `g` it is the Stein equation
    of a stable A. The parameters, results and errors are those of `care`.

    Examples
    --------
    >>> import numpy as np, riccatix as rx
    >>> weights = np.array([0.1, 1, 10])[:, None, None]
    >>> rx.dare([[1, 0.1], [0, 1]], [0, 0.1], q=1, r=weights)
    Solution(batch=(3,), n=2, float64, 3 OK)
    """
    options = read_options(stabilizing, method, refine, scale, throw, workers, progress)
    return solve(True, {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s, "g": g}, options, throw)


def care_residual(
    x: Any,
    a: Any,
    b: Any = None,
    q: Any = None,
    r: Any = None,
    *,
    e: Any = None,
    s: Any = None,
    g: Any = None,
) -> Residual:
    """Evaluate the equation of `care` at the Hermitian part of `x`, shape (..., n, n).

    The other parameters are those of `care`. Nothing leaves the device.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.care_residual(x=2, a=0, b=1, q=1).matrix
    array([[-3.]])
    """
    return _residual(False, {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s, "g": g, "x": x})


def dare_residual(
    x: Any,
    a: Any,
    b: Any = None,
    q: Any = None,
    r: Any = None,
    *,
    e: Any = None,
    s: Any = None,
    g: Any = None,
) -> Residual:
    """Evaluate the equation of `dare` at the Hermitian part of `x`, shape (..., n, n).

    The other parameters are those of `dare`. Nothing leaves the device.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.dare_residual(x=1, a=1, b=1, q=1).closed_loop
    array([[0.5]])
    """
    return _residual(True, {"a": a, "b": b, "q": q, "r": r, "e": e, "s": s, "g": g, "x": x})


def solve(discrete: bool, values: dict[str, Any], options: Options, throw: bool) -> Solution:
    register_if_jax_is_loaded()
    if single := solve_single(discrete, values, options):
        return single
    lib, dtype, batch, equation, gain_rows, _ = read_problem(discrete, values)
    (x, gain, *verdict), summary = _solve.solve(lib, dtype, batch, equation, options)
    if not gain_rows:
        gain = None if gain_rows is None else gain[..., :0, :]
    solution = Solution(x, gain, *verdict, Plant.of(lib, equation, batch))  # type: ignore[call-arg]
    if summary & SOME_ASYMMETRIC:
        warn_of_asymmetry(asymmetric_weights(values, may_wait=True))
    if throw and summary & SOME_NOT_OK and lib.is_concrete(x):
        report(lib, equation, options, solution)
    return solution


def _residual(discrete: bool, values: dict[str, Any]) -> Residual:
    from ._solve.afterwards import find_residual  # late, to keep `import riccatix` quick

    problem = read_problem(discrete, values)
    warn_of_asymmetry(asymmetric_weights(values, may_wait=False))
    register_if_jax_is_loaded()
    return Residual(*find_residual(problem.lib, problem.equation, problem.x))
