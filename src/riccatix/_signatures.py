"""Declares each operation once: its operands, its settings and its results.

The reader of arguments, the shapes of the results and the names in C++ all come from here. The
build imports this file, so it needs only the standard library. Programs that torch.export has
stored hold operands, settings and results by position, so a new one goes last.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ._declarations import EITHER, Signature, array, declared, diagnostic, named, record
from ._equation import Cotangents, Matrices, Outcome, Point
from ._typing import Array


@record
class Fields(NamedTuple):
    """The continuous or the sampled matrices of a plant."""

    a: Array = array("n n", required=True)
    b: Array = array("n m", flat="n", needs=("b",))
    q: Array = array("n n", weight=True, needs=("q",))
    r: Array = array("m m", weight=True, needs=("b", "q"))
    noise: Array = array("n n", weight=True, needs=("noise",))
    s: Array = array("n m", flat="n", needs=("b", "q"))

    def map(self, function: Callable[..., Any], *others: Sequence[object]) -> "Fields":
        """`function` on each field that is present, and on that field of the others."""
        groups = zip(self, *others, strict=True)
        return Fields._make(None if group[0] is None else function(*group) for group in groups)

    def map_weights(self, function: Callable[[Array], Array]) -> "Fields":
        return self.map(lambda m, field: function(m) if field.weight else m, declared(Fields))


@record
class Problem(NamedTuple):
    """The operands of the regulator, or the gradients in them."""

    a: Array = array("steps n n", required=True)
    b: Array = array("steps n m", required=True, flat="n")
    q: Array = array("steps n n", required=True, weight=True)
    r: Array = array("steps m m", weight=True)
    r_linear: Array = array("steps m")
    final: Array = array("n n", weight=True)
    q_linear: Array = array("steps n")
    final_linear: Array = array("n")
    s: Array = array("steps n m", flat="n")
    drift: Array = array("steps n")
    start: Array | None = array("n")


class RegulatorSettings(NamedTuple):
    steps: int
    #: A compiled program leaves out what it never reads.
    returns_cost: bool = True
    returns_gains: bool = True
    returns_states: bool = True


@record
class Plan(NamedTuple):
    """The results of the regulator, or the gradients in them. There are steps + 1 `times`."""

    x: Array = array("times n n", needs=("returns_cost",))
    x_linear: Array = array("times n", needs=("returns_cost",))
    gain: Array = array("steps m n", needs=("returns_gains",))
    offset: Array = array("steps m", needs=("returns_gains",))
    states: Array | None = array("times n", needs=("start", "returns_states"))
    inputs: Array | None = array("steps m", needs=("start",))


@record
class Model(NamedTuple):
    """The operands of the filter, or the gradients in them."""

    a: Array = array("steps n n", required=True)
    c: Array = array("steps p n", required=True, flat="n")
    q: Array = array("steps n n", required=True, weight=True)
    r: Array = array("steps p p", required=True, weight=True)
    y: Array = array("steps p", required=True, flat="steps")
    cov: Array = array("n n", required=True, weight=True)
    drift: Array = array("steps n")
    mean: Array = array("n")


class FilterSettings(NamedTuple):
    history: bool
    #: A compiled program leaves out what it never reads. One that an earlier release has stored
    #: lacks the later settings, and gets none of their results.
    returns_cov: bool = True
    returns_next: bool = False
    returns_forecasts: bool = False
    smooth: bool = False


@record
class Estimates(NamedTuple):
    """The results of the filter, or the gradients in them. All steps are `kept`, or the last."""

    loglik: Array = array()
    mean: Array = array("kept n")
    cov: Array = array("kept n n", needs=("returns_cov",))
    next_mean: Array = array("n", needs=("returns_next",))
    next_cov: Array = array("n n", needs=("returns_next",))
    step_loglik: Array = array("steps", needs=("returns_forecasts",))
    forecast: Array = array("steps p", needs=("returns_forecasts",))
    forecast_var: Array = array("steps p", needs=("returns_forecasts",))
    smoothed_mean: Array = array("steps n", needs=("smooth",))
    smoothed_cov: Array = array("steps n n", needs=("smooth",))


@record
class System(NamedTuple):
    """The operands of the H-infinity norm, or a tangent or a gradient for each."""

    a: Array = array("n n", required=True)
    b: Array = array("n m", required=True, flat="n")
    c: Array = array("p n", required=True, flat="n")
    d: Array = array("p m", flat=EITHER)
    e: Array | None = array("n n", scalable=True)


@record
class Peak(NamedTuple):
    """The results of the H-infinity norm."""

    norm: Array = array()
    frequency: Array = diagnostic("data")
    error: Array = diagnostic("data")
    status: Array = diagnostic("int")
    #: Two complex vectors, each as two real rows. The real part of their outer product is the
    #: norm's gradient in [A B; C D].
    left: Array = diagnostic("data", "2 n+p")
    right: Array = diagnostic("data", "2 n+m")


class Sg02adSettings(NamedTuple):
    stabilizing: bool
    scale: bool
    refine: bool
    tolerance: float


class Sg02cwSettings(NamedTuple):
    discrete: bool
    #: The term is Y'GY for "G", Y'GG'Y for "D", FF' for "F" and FK for "H".
    form: str
    plus: bool
    upper: bool
    #: Whether A, E, Y and the closed loop stand for their adjoints.
    transposed: bool
    #: Which results are wanted.
    residual: bool
    loop: bool
    norms: bool


_MATRICES = declared(Matrices)
_AT_POINT = _MATRICES + declared(Point)
_ERROR = named(error=diagnostic("real"))
_RESIDUAL = named(
    matrix=array("n n"),
    closed_loop=array("n n"),
    relative=array(kind="real"),
    norms=array("terms", "real"),
)
_CHANGES = named(x=array("n n"), gain=array("m n")) + _ERROR
_PLANT = declared(Fields) + named(dt=array(required=True, nonnegative=True))
_STATUS = named(status=diagnostic("int"))
_VERDICT = _STATUS + named(failed_step=diagnostic("int"))


def _recursion(implementation: str, operands: type, results: type, settings: type) -> Signature:
    return Signature(
        implementation,
        declared(operands),
        declared(results) + _VERDICT,
        "extended",
        settings,
        takes_complex=False,
        takes_empty=False,
    )


def _derivative_of(implementation: str, recursion: Signature) -> Signature:
    results = recursion.results[: -len(_VERDICT)]
    return recursion._replace(
        implementation=implementation, results=results, seeds=len(results), takes_tangents=True
    )


_REGULATOR = _recursion("regulator:Regulator", Problem, Plan, RegulatorSettings)
_FILTER = _recursion("filter:Filter", Model, Estimates, FilterSettings)
_DERIVATIVE = Signature(
    "derivative:Derivative", _AT_POINT, _CHANGES, "extended", seeds=len(_MATRICES)
)

OPERATIONS = {
    "solve": Signature("solve:Solve", _AT_POINT, declared(Outcome), "extended"),
    "residual": Signature("residual:Residual", _AT_POINT, _RESIDUAL, "double"),
    "poles": Signature(
        "poles:Poles", _AT_POINT, named(poles=array("n", "complex")) + _ERROR, "extended"
    ),
    "recheck": Signature("poles:Recheck", _AT_POINT, named(solves=diagnostic("bool")), "double"),
    "derivative": _DERIVATIVE,
    "second_derivative": _DERIVATIVE._replace(
        implementation="derivative:SecondDerivative",
        precision="extended on a CPU",
        seeds=len(Cotangents._fields) + len(_MATRICES),
    ),
    "pole_derivative": _DERIVATIVE._replace(
        implementation="pole_derivative:PoleDerivative",
        operands=_AT_POINT + named(poles=array("n 2")),
        precision="double",
    ),
    "sampling": Signature("sampling:Sampling", _PLANT, declared(Fields) + _STATUS, "double"),
    "sampling_derivative": Signature(
        "sampling:SamplingDerivative", _PLANT, declared(Fields), "double", seeds=len(_PLANT)
    ),
    "regulator": _REGULATOR,
    "regulator_derivative": _derivative_of("regulator:RegulatorDerivative", _REGULATOR),
    "filter": _FILTER,
    "filter_derivative": _derivative_of("filter:FilterDerivative", _FILTER),
    "peak_gain": Signature(
        "peak_gain:PeakGain", declared(System), declared(Peak), "extended", takes_complex=False
    ),
    "peak_gain_derivative": Signature(
        "peak_gain:PeakGainDerivative",
        declared(System) + named(frequency=array(), left=array("2 n+p"), right=array("2 n+m")),
        named(norm=array()),
    ),
    "sg02cw": Signature(
        "sg02cw:Sg02cw",
        operands=named(
            **dict.fromkeys(("a", "e"), array("n n")),
            g=array("n m"),
            x=array("n n"),
            f=array("n m"),
            k=array("m n"),
            **dict.fromkeys(("xe", "q"), array("n n")),
        ),
        results=named(
            r=array("n n", needs=("residual",)),
            c=array("n n", needs=("loop",)),
            norms=array("terms", "real", needs=("norms",)),
        ),
        precision="double",
        settings=Sg02cwSettings,
    ),
    "sg02ad": Signature(
        "sg02ad:Sg02ad",
        operands=_MATRICES,
        results=named(
            rcondu=diagnostic("data"),
            x=diagnostic("data", "n n"),
            **dict.fromkeys(("alfar", "alfai", "beta"), diagnostic("data", "pencil")),
            **dict.fromkeys(("s", "t", "u"), diagnostic("data", "pencil pencil")),
            **dict.fromkeys(("iwarn", "info"), diagnostic("int")),
            **dict.fromkeys(("rcond_compression", "pivot_growth", "scale"), diagnostic("data")),
            singular_r=diagnostic("bool"),
        ),
        settings=Sg02adSettings,
    ),
}

#: The operations that have a job in the kernel, and the axes whose sizes a job is told.
IN_KERNEL = {name: signature for name, signature in OPERATIONS.items() if signature.precision}
_ARGUMENTS = [argument for m in IN_KERNEL.values() for argument in m.operands + m.results]
AXES = tuple(sorted({axis for argument in _ARGUMENTS for axis in argument.axes if axis.isalpha()}))
#: The most operands and results of a job. Reverse mode has a result for each operand, and an error.
SLOT_COUNT = max(m.slots for m in IN_KERNEL.values())
CUDA_SLOT_COUNT = max(len(m.operands) + m.seeds for m in IN_KERNEL.values())
MAX_RESULTS = max(max(len(m.results), len(m.operands) + 1) for m in IN_KERNEL.values())
#: The most arrays that XLA passes to a CUDA module: the operands, an earlier launch's results and
#: summary bits, and the new results.
XLA_BUFFERS = CUDA_SLOT_COUNT + 2 * MAX_RESULTS + 1
