"""The drop-in for SLICOT's SG02CW, which evaluates a residual."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._equation import Options, remembered
from .._input import cache
from .._kernel.jobs import Job, job_of
from .._operation import RESIDUAL_MATRICES, Task
from .._routes import launch_job
from .._signatures import Sg02cwSettings
from .._typing import ArrayLike
from ._arguments import Rules, read, read_mode, require


class Sg02cwResult(NamedTuple):
    """What `sg02cw` returns, with None for what `job` does not ask."""

    r: Any
    c: Any
    norms: Any


Sg02cwResult.__module__ = "riccatix.compat.slicot"


def sg02cw(
    dico: str,
    job: str,
    jobe: str,
    flag: str,
    jobg: str,
    uplo: str,
    trans: str,
    *,
    a: ArrayLike,
    e: ArrayLike | None = None,
    g: ArrayLike | None = None,
    x: ArrayLike | None = None,
    f: ArrayLike | None = None,
    k: ArrayLike | None = None,
    xe: ArrayLike | None = None,
    q: ArrayLike | None = None,
) -> Sg02cwResult:
    """The residual and the closed loop of a Riccati equation, in the modes of SLICOT's SG02CW.

    With op(W) = W or W', and Y = X op(E) in continuous time or X op(A) in discrete time::

        dico="C"    R = op(A)'Y + Y'op(A) +/- V + Q
        dico="D"    R = op(A)'Y - op(E)'X op(E) +/- V + Q

        jobg="G"    V = Y'GY      C = op(A) +/- GY      g is G
        jobg="D"    V = Y'DD'Y    C = op(A) +/- DD'Y    g is D
        jobg="F"    V = FF'       C = op(A) +/- DF'     g is D, f is F
        jobg="H"    V = HK        C = op(A) +/- BK      g is B, f is H, k is K

    Leading axes broadcast, and nothing leaves the device. A matrix that the mode does not
    use is ignored. Letters may be in either case.

    Parameters
    ----------
    dico : {"C", "D"}
    job : {"A", "R", "C", "N", "B"}
        R and C; R; C; R, C and the norms; R and the norms.
    jobe : {"G", "I"}
        Whether `e` is given or the identity.
    flag : {"P", "M"}
        Plus or minus.
    jobg : {"G", "D", "F", "H"}
        With "D" and a `g` of shape (n, 0), R is the Lyapunov or Stein residual.
    uplo : {"U", "L"}
        The triangle of X, Q and G that is read.
    trans : {"N", "T", "C"}
        Whether op(W) is W or, for both other letters, W'.
    a, e, g, x, f, k, q : array_like
    xe : array_like, optional
        op(Y), which saves a product where `jobg` is "F" or "H".

    Returns
    -------
    r : array, shape (..., n, n)
        With both triangles filled.
    c : array, shape (..., n, n)
        op(C).
    norms : array, shape (..., 2) or (..., 3)
        The Frobenius norms of op(A)'Y, of V and, in discrete time with E, of op(E)'X op(E).

    Examples
    --------
    >>> from riccatix.compat.slicot import sg02cw
    >>> sg02cw("C", "R", "I", "M", "G", "U", "N", a=3, g=1, x=7, q=16).r
    array([[9.]])
    """
    mode = _read_modes(dico, job, jobe, flag, jobg, uplo, trans, xe is not None)
    given: list[Any] = [a, e, g, x, f, k, xe, q]
    for position in mode.unused:
        given[position] = None
    lib, arrays, work = cache.read(_read, given, mode)
    return Sg02cwResult._make(launch_job(lib, work, arrays)[0])


@dataclass(frozen=True, eq=False)
class _Mode:
    """What the letters of a call ask for."""

    task: Task
    rules: Rules
    #: The positions of the matrices that it does not read.
    unused: tuple[int, ...]
    #: The letters, for an error.
    described: str


@remembered
def _read_modes(
    dico: str, job: str, jobe: str, flag: str, jobg: str, uplo: str, trans: str, has_xe: bool
) -> _Mode:
    job, form = read_mode("job", job, "ARCNB"), read_mode("jobg", jobg, "GDFH")
    request = Sg02cwSettings(
        discrete=read_mode("dico", dico, "CD") == "D",
        form=form,
        plus=read_mode("flag", flag, "PM") == "P",
        upper=read_mode("uplo", uplo, "UL") == "U",
        transposed=read_mode("trans", trans, "NTC") != "N",
        residual=job != "C",
        loop=job in "ACN",
        norms=job in "NB",
    )
    descriptor, factored = read_mode("jobe", jobe, "GI") == "G", form in "FH"
    takes_xe = has_xe and factored and request.residual and (request.discrete or descriptor)
    needs_y = not takes_xe and (request.residual or not factored)
    needs_stein_term = request.discrete and request.residual
    candidates = {
        "a": (True, "nn"),
        "e": (descriptor and (needs_stein_term if request.discrete else needs_y), "nn"),
        "g": (request.loop or not factored, "nn" if form == "G" else "nm"),
        "x": (needs_y or needs_stein_term, "nn"),
        "f": (form == "F" or (form == "H" and request.residual), "nm"),
        "k": (form == "H", "mn"),
        "xe": (takes_xe, "nn"),
        "q": (request.residual, "nn"),
    }
    is_used, axes = zip(*candidates.values(), strict=True)
    return _Mode(
        # So little arithmetic is limited by memory, and more threads would only slow it down.
        task=Task("sg02cw", options=Options(workers=1), settings=request),
        rules=Rules((*candidates,), axes, in_double=False, matrices=RESIDUAL_MATRICES),
        unused=tuple(position for position, used in enumerate(is_used) if not used),
        described=f" with dico={dico!r}, job={job!r}, jobe={jobe!r} and jobg={form!r}",
    )


def _read(values: Sequence[Any], mode: _Mode) -> cache.Reading[Job]:
    named = enumerate(zip(mode.rules.names, values, strict=True))
    require({name: m for i, (name, m) in named if i not in mode.unused}, ValueError, mode.described)
    lib, arrays = read(values, mode.rules)
    return lib, arrays, job_of(mode.task, lib.dtype_name(arrays[0]), arrays)
