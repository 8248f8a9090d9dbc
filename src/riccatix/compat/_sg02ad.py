"""The drop-in for Slycot's sg02ad, with its results and its errors."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from .._backends import HOST, Backend
from .._calls.solve import solve
from .._constants import MARGINAL, OK
from .._equation import Equation, Options
from .._numerics.matrix import hermitian_part, masked
from .._operation import Task
from .._result.indices import at_indices, describe_indices
from .._routes import launch
from .._signatures import Sg02adSettings
from .._status import warn
from .._typing import ArrayLike
from ._arguments import product, read_mode, read_named, require

_CAUSES = {
    1: "the extended pencil is singular, or nearly so",
    2: "QZ failed, or the data are not finite",
    3: "the eigenvalues could not be reordered",
    4: "reordering moved an eigenvalue across the stability boundary",
    5: "the number of stable eigenvalues is not N",
    6: "eigenvalues lie too close to the stability boundary",
    7: "the linear system for X is singular",
}


class _Tuple(NamedTuple):
    rcondu: Any
    X: Any
    alfar: Any
    alfai: Any
    beta: Any
    S: Any
    T: Any
    U: Any
    iwarn: Any


class Sg02adResult(_Tuple):
    """The tuple ``rcondu, X, alfar, alfai, beta, S, T, U, iwarn``, with more by name.

    JAX's transformations return only the tuple, so read the others inside them.

    Attributes
    ----------
    info : integer array
        INFO for each member. On traced or lazy arrays nothing is raised, and this tells.
    rcond_compression : array
        DWORK(2), the reciprocal condition number that `tol` is compared with.
    pivot_growth : array
        DWORK(3), the reciprocal pivot growth of the linear system for X.
    scale : array
        DWORK(4), by which Q, R and L were divided. XE = scale U21 U11^-1.
    """

    __module__ = "riccatix.compat.slicot"

    info: Any
    rcond_compression: Any
    pivot_growth: Any
    scale: Any


class Sg02adError(ArithmeticError, RuntimeError):
    """SG02AD's INFO is positive for some member.

    Attributes
    ----------
    info : int
        INFO of the first such member, from 1 to 7.
    index : tuple of int
        That member's index in the batch.
    result : Sg02adResult
        The whole batch, with X as NaN for the members that failed.
    """

    __module__ = "riccatix.compat.slicot"

    def __init__(
        self, message: str, info: int = 0, index: tuple[int, ...] = (), result: Any = None
    ) -> None:
        super().__init__(message)
        self.message, self.info, self.index, self.result = message, info, index, result


def sg02ad(
    dico: str,
    jobb: str,
    fact: str,
    uplo: str,
    jobl: str,
    scal: str,
    sort: str,
    acc: str,
    N: int,
    M: int,
    P: int,
    A: ArrayLike,
    E: ArrayLike | None,
    B: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None,
    L: ArrayLike | None,
    ldwork: int | None = None,
    tol: float = -1,
) -> Sg02adResult:
    """Solve real Riccati equations by QZ, with the arguments and results of `slycot.sg02ad`.

    Leading axes broadcast. The Schur form is found on the host. Where `riccatix.care` or `dare`
    can verify an X, that one is returned, to the last digit and differentiable. Elsewhere the
    Schur form gives X and INFO, and `iwarn` is 1.

    In bad units QZ can fail to split the eigenvalues although there is a verified X. INFO is then
    0, and the eigenvalues are that X's poles and their mirror images. S, T, U and `rcondu` remain
    what QZ left.

    With a singular R in continuous time, X is the limit for R + dI as d falls to zero.

    Parameters
    ----------
    dico : {"C", "D"}
        Continuous or discrete time. All letters may be in either case.
    jobb : {"B", "G"}
        With "G", `B` holds B R^-1 B', and `M`, `R`, `L`, `jobl` and `scal` are not used.
    fact : {"N", "C", "D", "B"}
        With "C", `Q` holds the P x N factor of Q = C'C. With "D", `R` holds the P x M factor
        of R = D'D. "B" means both, and "N" neither.
    uplo : {"U", "L"}
        The triangle of Q, R and G that is read.
    jobl : {"Z", "N"}
        With "Z", the cross term is zero and `L` is not used.
    scal : {"G", "N"}
        With "G", Q, R and L are divided by a common power of two.
    sort : {"S", "U"}
        The stabilizing or the anti-stabilizing solution.
    acc : {"R", "N"}
        With "R", the linear system for X is equilibrated and its solution refined.
    N, M, P : int
        The numbers of states, inputs and rows of the factors.
    A, E, B, Q, R, L : array_like
    ldwork : int, optional
        Not used.
    tol : float
        The pencil counts as singular if `rcond_compression` is at most this, or eps if it
        is not positive.

    Returns
    -------
    Sg02adResult
        S, T and U are of order 2N. The first N of (alfar + i alfai) / beta are the poles.

    Raises
    ------
    Sg02adError
        An `ArithmeticError` with `info` from 1 to 7.

    Examples
    --------
    >>> from riccatix.compat.slicot import sg02ad
    >>> sg02ad(*"CBNUZNSR", 1, 1, 0, A=3, E=1, B=1, Q=16, R=1, L=None).X
    array([[8.]])
    """
    discrete, given_g = read_mode("dico", dico, "CD") == "D", read_mode("jobb", jobb, "BG") == "G"
    fact = read_mode("fact", fact, "NCDB")
    upper = (fact == "B" and not given_g) or read_mode("uplo", uplo, "UL") == "U"
    if not isinstance(tol, Real) or math.isnan(tol):
        raise ValueError(f"tol must be a number, not {tol!r}")
    settings = Sg02adSettings(
        stabilizing=read_mode("sort", sort, "SU") == "S",
        scale=not given_g and read_mode("scal", scal, "GN") == "G",
        refine=read_mode("acc", acc, "RN") == "R",
        tolerance=-1 if given_g else float(tol),
    )
    used = {"A": (A, "NN"), "E": (E, "NN"), "B": (B, "NN" if given_g else "NM")}
    used["Q"] = Q, "PN" if fact in "CB" else "NN"
    if not given_g:
        used["R"] = R, "PM" if fact in "DB" else "MM"
        used |= {"L": (L, "NM")} if read_mode("jobl", jobl, "ZN") == "N" else {}
    lib, arrays = _read(used, {"N": N, "M": M, "P": P})

    with lib.computing():
        for name in ("B" if given_g else "R", "Q"):
            matrix, is_factor = arrays[name], used[name][1][0] == "P"
            whole = (
                product(lib, lib.adjoint(matrix), matrix)
                if is_factor
                else lib.mirrored(matrix, upper)
            )
            arrays[name] = hermitian_part(lib, whole)
    a, e, b, q, r, s = map(arrays.get, "AEBQRL")
    equation = Equation(discrete, a, None if given_g else b, q, r, e, s, b if given_g else None)
    result = _combine(lib, equation, settings)
    if lib.is_concrete(result.info):
        _report(lib, result)
    return result


def _read(used: dict[str, tuple[Any, str]], sizes: dict[str, Any]) -> tuple[Backend, Any]:
    for name, size in sizes.items():
        matters = any(name in axes for _, axes in used.values())
        if matters and (not isinstance(size, Integral) or int(size) < 0):
            raise ValueError(f"{name} must be an integer that is not negative, not {size!r}")
    require({name: value for name, (value, _) in used.items()}, ValueError, " in this mode")
    lib, arrays = read_named(used, sizes=tuple(sizes.items()))
    if lib.dtype_name(arrays["A"]).startswith("complex"):
        raise ValueError(
            f"{', '.join(used)} must be real; riccatix.care and dare take complex data"
        )
    return lib, arrays


def _combine(lib: Backend, equation: Equation, settings: Sg02adSettings) -> Sg02adResult:
    """Returns plain QZ's intermediate results, with the verified solver's X where it has one."""
    task = Task("sg02ad", equation.discrete, settings=settings)
    found = launch(lib, task, equation.map(lib.constant).matrices)
    schur = task.operation.named_results(found)
    verified = solve(equation, Options(settings.stabilizing), throw=False)
    with lib.computing():
        if equation.states == 0:
            figures = "rcondu", "rcond_compression", "pivot_growth", "scale"
            schur |= dict.fromkeys(figures, schur["scale"] + 1)
        solved = (schur["info"] == 0) & ~schur["singular_r"]
        schur["x"] = masked(lib, solved & (verified.status <= MARGINAL), verified.x, schur["x"])
        is_doubtful = lib.convert(verified.status != OK, "int32")
        schur["iwarn"] = lib.xp.where(solved, is_doubtful, schur["iwarn"])
    if lib is HOST:
        schur = {name: field if field.ndim else field.item() for name, field in schur.items()}
    result = Sg02adResult(*(schur[name.lower()] for name in _Tuple._fields))
    result.__dict__.update({name: schur[name] for name in Sg02adResult.__annotations__})
    return result


def _report(lib: Backend, result: Sg02adResult) -> None:
    """Raises if any member's INFO is not zero, and else warns if any IWARN is not."""
    info, iwarn = (np.asarray(lib.to_host(codes)) for codes in (result.info, result.iwarn))
    if info.any():
        index = tuple(map(int, np.argwhere(info)[0]))
        message = f"INFO = {info[index]}: {_CAUSES[info[index]]}."
        if index:
            failed = f"{np.count_nonzero(info)} of {info.size} equations failed"
            message = f"{failed}, at {describe_indices(info)}. The first has {message}"
        advice = " riccatix.care or dare may solve it, or else say why there is no solution."
        raise Sg02adError(message + advice, int(info[index]), index, result)
    if iwarn.any():
        warn(f"IWARN = 1{at_indices(iwarn)}: X could not be verified, and may be inaccurate.")
