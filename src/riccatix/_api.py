"""The public functions."""

from collections.abc import Sequence
from typing import Any, Literal

from ._backends import is_compiling
from ._calls.call import Kind, call
from ._calls.solve import solve_matrices
from ._equation import Equation, Options
from ._input.options import read_switch
from ._operation import Task
from ._result.peak_gain import PeakGain
from ._result.recursion import Filtered, Horizon
from ._result.solution import Discretized, Residual, Solution
from ._signatures import FilterSettings, RegulatorSettings
from ._typing import ArrayLike

Method = Literal["auto", "doubling", "qz"]


def care(
    a: ArrayLike,
    b: ArrayLike | None = None,
    q: ArrayLike | None = None,
    r: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    g: ArrayLike | None = None,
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
        False stops Newton's method at half the digits, which saves steps on hard equations.
        The result is still checked.
    scale : bool
        False skips the balancing of states, inputs and weights, except for members that
        fail without it.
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
    options = stabilizing, method, refine, scale, workers, progress
    return _solve(False, (a, b, q, r, e, s, g), options, throw)


def dare(
    a: ArrayLike,
    b: ArrayLike | None = None,
    q: ArrayLike | None = None,
    r: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    g: ArrayLike | None = None,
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
    options = stabilizing, method, refine, scale, workers, progress
    return _solve(True, (a, b, q, r, e, s, g), options, throw)


def lyap(
    a: ArrayLike,
    q: ArrayLike,
    *,
    e: ArrayLike | None = None,
    stable: bool = False,
    method: Method = "auto",
    refine: bool = True,
    scale: bool = True,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve continuous-time Lyapunov equations.

    With ' the conjugate transpose::

        A X E' + E X A' + Q = 0

    A need not be stable, but no two eigenvalues of (A, E) may be mirror images in the
    imaginary axis, and none may lie on it. Such a member is `SINGULAR`. The result has no
    `gain`, and its `poles` are those eigenvalues.

    Parameters
    ----------
    a, q, e, refine, scale, throw, workers, progress
        As in `care`. Q enters by its Hermitian part.
    stable : bool
        True makes a member whose A is not stable `NO_SOLUTION`, as befits a covariance or a
        Gramian. That takes no Schur method.
    method : {"auto", "doubling", "qz"}
        "doubling" never leaves the device, and needs a stable A. "qz" is the Schur method
        on the host. "auto" takes that for just the members that need it.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.lyap([[-1, 1], [0, -1]], q=1).x
    array([[0.75, 0.25],
           [0.25, 0.5 ]])
    """
    options = True, method, refine, scale, workers, progress, False, stable
    return _solve(False, (a, None, q, None, e, None, None), options, throw, lyapunov=True)


def dlyap(
    a: ArrayLike,
    q: ArrayLike,
    *,
    e: ArrayLike | None = None,
    stable: bool = False,
    method: Method = "auto",
    refine: bool = True,
    scale: bool = True,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Solution:
    """Solve discrete-time Lyapunov (Stein) equations.

    With ' the conjugate transpose::

        A X A' - E X E' + Q = 0

    The rules are those of `lyap`, with the unit circle in place of the imaginary axis.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.dlyap(2, 3).x
    array([[-1.]])
    """
    options = True, method, refine, scale, workers, progress, False, stable
    return _solve(True, (a, None, q, None, e, None, None), options, throw, lyapunov=True)


def care_residual(
    x: ArrayLike,
    a: ArrayLike,
    b: ArrayLike | None = None,
    q: ArrayLike | None = None,
    r: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    g: ArrayLike | None = None,
) -> Residual:
    """Evaluate the equation of `care` at the Hermitian part of `x`, shape (..., n, n).

    The other parameters are those of `care`. Nothing leaves the device.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.care_residual(x=2, a=0, b=1, q=1).matrix
    array([[-3.]])
    """
    task = Task("residual", discrete=False, options=Options())
    return _call(Residual, task, x=x, a=a, b=b, q=q, r=r, e=e, s=s, g=g)


def dare_residual(
    x: ArrayLike,
    a: ArrayLike,
    b: ArrayLike | None = None,
    q: ArrayLike | None = None,
    r: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    s: ArrayLike | None = None,
    g: ArrayLike | None = None,
) -> Residual:
    """Evaluate the equation of `dare` at the Hermitian part of `x`, shape (..., n, n).

    The other parameters are those of `dare`. Nothing leaves the device.

    Examples
    --------
    >>> import riccatix as rx
    >>> rx.dare_residual(x=1, a=1, b=1, q=1).closed_loop
    array([[0.5]])
    """
    task = Task("residual", discrete=True, options=Options())
    return _call(Residual, task, x=x, a=a, b=b, q=q, r=r, e=e, s=s, g=g)


def discretize(
    a: ArrayLike,
    b: ArrayLike | None = None,
    *,
    dt: ArrayLike,
    q: ArrayLike | None = None,
    r: ArrayLike | None = None,
    s: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Discretized:
    """Sample a continuous plant whose input is held, with its cost and its noise.

    With F = [[A, B], [0, 0]], and each integral from 0 to `dt`::

        [a b]       the top of exp(F dt)
        [q s; s' r] the integral of exp(F't) [Q S; S' R] exp(Ft)
        noise       the integral of exp(At) W exp(A't)

    So the sampled cost equals the continuous one.

    Parameters
    ----------
    a, b, q, r, s
        As in `care`. R is the identity by default. `r` and `s` need `b` and `q`.
    dt : float, or array_like of shape (..., 1, 1)
        The period. A negative one is an error or, if it is traced or lazy, gives NaN.
    noise : array_like, shape (..., n, n), optional
        W, the intensity of a white noise on the states. It is read as `q` is.

    Warns
    -----
    RiccatiWarning
        If a member is returned as NaN: its data are not finite, its result overflows, or A dt is
        above 1e18 in any units. The other members keep their results. Traced and lazy arrays
        cannot be looked at, and give no warning.

    Examples
    --------
    >>> import riccatix as rx
    >>> d = rx.discretize([[0, 1], [0, 0]], [0, 1], dt=0.5, q=1)
    >>> d.b
    array([[0.125],
           [0.5  ]])
    >>> rx.dare(d.a, d.b, d.q, d.r, s=d.s).gain.round(4)
    array([[0.6613, 1.3266]])
    """
    task = Task("sampling", options=Options())
    return _call(Discretized, task, a=a, b=b, q=q, r=r, s=s, noise=noise, dt=dt)


def tvlqr(
    a: ArrayLike,
    b: ArrayLike,
    q: ArrayLike,
    r: ArrayLike | None = None,
    *,
    steps: int,
    s: ArrayLike | None = None,
    final: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    q_linear: ArrayLike | None = None,
    r_linear: ArrayLike | None = None,
    final_linear: ArrayLike | None = None,
    start: ArrayLike | None = None,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Horizon:
    """Solve linear-quadratic control problems over a finite horizon.

    With z+ = Az + Bu + drift, and T = `steps`, it minimizes::

        the sum over t < T of  z'Qz / 2 + u'Ru / 2 + z'Su + q_linear'z + r_linear'u
        plus, at T,            z' final z / 2 + final_linear'z

    Time is axis -3 of a matrix and axis -2 of a vector. Its length is T or 1, or it is absent.
    The axes before it are the batch, and broadcast. So N constant plants have the shape
    (N, 1, n, n). The data must be real. Neither Q nor R need be definite, but a member whose
    R + B'XB is not positive definite at some step has no unique minimum, and is `NO_SOLUTION`.

    Parameters
    ----------
    a : array_like, shape (..., T, n, n)
    b : array_like, shape (..., T, n, m) or (n,)
    q : array_like, shape (..., T, n, n)
        It enters by its symmetric part, as do `r` and `final`. For these three, a scalar or the
        last axes (1, 1) stand for that multiple of the identity.
    r : array_like, shape (..., T, m, m), optional
        The identity by default. Whatever else is absent is zero.
    steps : int
    s : array_like, shape (..., T, n, m) or (n,), optional
    final : array_like, shape (..., n, n), optional
        It has no time axis, and nor have `final_linear` and `start`.
    drift, q_linear : array_like, shape (..., T, n), optional
    r_linear : array_like, shape (..., T, m), optional
    final_linear : array_like, shape (..., n), optional
    start : array_like, shape (..., n), optional
        The first state. With it, the result also holds the optimal trajectory.
    throw, workers, progress
        As in `care`.

    Returns
    -------
    Horizon
        `OK` promises half the digits of every result, in norm at each step. A result that tends to
        zero is measured against a floor instead, which comes from Q and R.

    Raises
    ------
    RiccatiError
        If some member has no result. Its `solution` holds the whole batch.

    Examples
    --------
    >>> import riccatix as rx
    >>> plan = rx.tvlqr([[1, 1], [0, 1]], [0, 1], q=0, steps=3, final=1e9, start=[1, 0])
    >>> plan.inputs[:, 0].round(4) + 0
    array([-0.5,  0. ,  0.5])
    """
    options = Options(workers=workers, progress=progress)
    task = Task("regulator", options=options, settings=RegulatorSettings(steps))
    linear = {"q_linear": q_linear, "r_linear": r_linear, "final_linear": final_linear}
    cost = {"q": q, "r": r, "s": s, "final": final, **linear}
    return _call(Horizon, task, throw, a=a, b=b, drift=drift, start=start, **cost)


def kalman(
    a: ArrayLike,
    c: ArrayLike,
    q: ArrayLike,
    r: ArrayLike,
    y: ArrayLike,
    *,
    cov: ArrayLike,
    mean: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    history: bool = False,
    smooth: bool = False,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> Filtered:
    """Run Kalman filters and smoothers, and find the exact log-likelihood of their measurements.

    The first state is normal with `mean` and `cov`. At each step, with noises v and w that have
    the covariances R and Q::

        y = Cz + v      and then      z+ = Az + drift + w

    The axes are as in `tvlqr`, and the data must be real. Q, R and `cov` may be singular, but a
    member whose CPC' + R is not positive definite at some step is `SINGULAR`.

    Parameters
    ----------
    a : array_like, shape (..., T, n, n)
    c : array_like, shape (..., T, p, n) or (n,)
    q : array_like, shape (..., T, n, n)
        It enters by its symmetric part, as do `r` and `cov`. For these three, a scalar or the
        last axes (1, 1) stand for that multiple of the identity.
    r : array_like, shape (..., T, p, p)
    y : array_like, shape (..., T, p) or (T,)
        Each NaN, masked entry or ``pd.NA`` is a missing measurement.
    cov : array_like, shape (..., n, n)
        It has no time axis, and nor has `mean`.
    mean : array_like, shape (..., n), optional
        Zero by default.
    drift : array_like, shape (..., T, n), optional
    history : bool
        True returns the mean and the covariance of every state, and False those of the last. True
        also returns each step's forecast of `y`, and its share of the log-likelihood.
    smooth : bool
        True also returns the mean and the covariance of every state given all of `y`. It implies
        `history`.
    throw, workers, progress
        As in `care`.

    Returns
    -------
    Filtered
        `OK` promises half the digits of every result, in norm at each step. A result that tends to
        zero is measured against a floor instead, which comes from Q and R.

    Raises
    ------
    RiccatiError
        If some member has no result. Its `solution` holds the whole batch.

    Examples
    --------
    >>> import numpy as np, riccatix as rx
    >>> level = rx.kalman(a=1, c=1, q=0, r=1, y=[1, np.nan, 3], cov=1e12)
    >>> level.mean.round(4), level.cov.round(4)
    (array([2.]), array([[0.5]]))
    """
    options = Options(workers=workers, progress=progress)
    if smooth is not False:
        history = read_switch("history", history) | read_switch("smooth", smooth)
    settings = FilterSettings(history, returns_next=True, returns_forecasts=history, smooth=smooth)
    task = Task("filter", options=options, settings=settings)
    return _call(Filtered, task, throw, a=a, c=c, q=q, r=r, y=y, cov=cov, mean=mean, drift=drift)


def hinf_norm(
    a: ArrayLike,
    b: ArrayLike,
    c: ArrayLike,
    d: ArrayLike | None = None,
    *,
    e: ArrayLike | None = None,
    discrete: bool = False,
    throw: bool = True,
    workers: int | None = None,
    progress: bool = False,
) -> PeakGain:
    """Find the H-infinity norms of linear systems, and the frequencies at which they are reached.

    The norm is the largest singular value of::

        C (sE - A)^-1 B + D

    over the imaginary axis, or over the unit circle if `discrete`. The data must be real, and E
    nonsingular. A member whose A is not stable is `NO_SOLUTION`, and has the norm +inf.

    Parameters
    ----------
    a : array_like, shape (..., n, n)
    b : array_like, shape (..., n, m) or (n,)
    c : array_like, shape (..., p, n) or (n,)
    d : array_like, shape (..., p, m), optional
        Zero by default. With one input or one output it may be a vector.
    discrete : bool
    e, throw, workers, progress
        As in `care`.

    Returns
    -------
    PeakGain
        `OK` promises half the digits of the norm, and so that no higher peak was missed.

    Raises
    ------
    RiccatiError
        If some member has no finite norm. Its `solution` holds the whole batch.

    Examples
    --------
    >>> import riccatix as rx
    >>> spring = rx.hinf_norm(a=[[0, 1], [-1, -0.2]], b=[0, 1], c=[1, 0])
    >>> print(spring.norm.round(4), spring.frequency.round(4))
    5.0252 0.9899
    """
    # The number 0 stands for a D of any shape, as in other libraries.
    if type(d) in (int, float) and d == 0:
        d = None
    options = Options(workers=workers, progress=progress)
    return _call(PeakGain, Task("peak_gain", discrete, options), throw, a=a, b=b, c=c, d=d, e=e)


def _solve(
    discrete: bool,
    given: Sequence[Any],
    options: Sequence[Any],
    throw: bool,
    lyapunov: bool = False,
) -> Solution:
    if is_compiling():
        from ._calls.compiled import compiled_solve

        return compiled_solve(Equation(discrete, *given), Options(*options), lyapunov)
    return solve_matrices(discrete, given, options, throw, lyapunov)


def _call(kind: type[Kind], task: Task, throw: bool = True, **given: ArrayLike | None) -> Kind:
    """The task must be given its `options`, because PyTorch 2.7 cannot compile their default."""
    if is_compiling():
        from ._calls.compiled import compiled_call

        return compiled_call(kind, task, given)
    return call(kind, task, throw, given)
