"""The drop-in for SLICOT's SG02CW, which evaluates a residual."""

from typing import Any, NamedTuple

from .._equation import Options
from .._operation import RESIDUAL_MATRICES, Task
from .._routes import launch
from .._signatures import Sg02cwSettings
from .._typing import ArrayLike
from ._arguments import read_mode, read_named, require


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
    takes_xe = xe is not None and factored and request.residual and (request.discrete or descriptor)
    needs_y = not takes_xe and (request.residual or not factored)
    needs_stein_term = request.discrete and request.residual
    candidates = {
        "a": (True, a, "nn"),
        "e": (descriptor and (needs_stein_term if request.discrete else needs_y), e, "nn"),
        "g": (request.loop or not factored, g, "nn" if form == "G" else "nm"),
        "x": (needs_y or needs_stein_term, x, "nn"),
        "f": (form == "F" or (form == "H" and request.residual), f, "nm"),
        "k": (form == "H", k, "mn"),
        "xe": (takes_xe, xe, "nn"),
        "q": (request.residual, q, "nn"),
    }
    used = {name: (value, axes) for name, (needed, value, axes) in candidates.items() if needed}
    mode = f" with dico={dico!r}, job={job!r}, jobe={jobe!r} and jobg={form!r}"
    require({name: value for name, (value, _) in used.items()}, ValueError, mode)
    lib, arrays = read_named(used, in_double=False, matrices=RESIDUAL_MATRICES)

    # So little arithmetic is limited by memory, and more threads would only slow it down.
    task = Task("sg02cw", options=Options(workers=1), settings=request)
    return Sg02cwResult(*launch(lib, task, [*map(arrays.get, candidates)]))
