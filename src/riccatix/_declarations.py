"""The terms in which `_signatures.py` declares the operands and the results of an operation."""

from typing import Any, NamedTuple, TypeVar

Record = TypeVar("Record", bound=type)

#: The name of the time axis. Along it, an operand of length 1 is constant.
TIME = "steps"
#: As `Argument.flat`: a 1-D argument is a column if the matrix has one column, and else a row.
EITHER = "either"


class Argument(NamedTuple):
    """An operand or a result."""

    name: str
    #: The names of its core axes, which follow those of the batch.
    axes: tuple[str, ...]
    #: Its dtype, as in `Output`.
    kind: str = "data"
    #: Whether it is a status or an error estimate, which has no derivative. These come last.
    is_diagnostic: bool = False
    #: The operands, or for a result the settings too, without which it cannot be present.
    needs: tuple[str, ...] = ()
    #: The operands that cannot be given together with it.
    replaces: tuple[str, ...] = ()
    required: bool = False
    #: A number stands for that multiple of the identity. That also holds for a `weight`, which
    #: enters by its symmetric part.
    scalable: bool = False
    weight: bool = False
    #: The axis along which a 1-D argument runs, if that is not a vector's last.
    flat: str | None = None
    nonnegative: bool = False

    @property
    def has_time(self) -> bool:
        return self.axes[:1] == (TIME,)

    @property
    def axes_of_step(self) -> tuple[str, ...]:
        return self.axes[1:] if self.has_time else self.axes


Arguments = tuple[Argument, ...]


def array(axes: str = "", kind: str = "data", **rules: Any) -> Any:
    """Declares a field of a record. The `rules` are further fields of `Argument`."""
    return Argument("", tuple(axes.split()), kind, **rules)


def diagnostic(kind: str, axes: str = "") -> Any:
    return array(axes, kind, is_diagnostic=True)


def named(**fields: Argument) -> Arguments:
    return tuple(field._replace(name=name) for name, field in fields.items())


def record(kind: Record) -> Record:
    """Makes None the default of each field of a NamedTuple, and keeps what `array` has declared."""
    fields: Any = kind
    fields.declared = named(**fields._field_defaults)
    fields._field_defaults = dict.fromkeys(fields._fields)
    fields.__new__.__defaults__ = (None,) * len(fields._fields)
    return kind


def declared(kind: Any) -> Arguments:
    """The declarations of a `record`."""
    return tuple(kind.declared)


class Signature(NamedTuple):
    #: The file in `_ops/`, and the subclass of `Operation` in it.
    implementation: str
    operands: Arguments
    results: Arguments
    #: The widest precision in which the kernel computes it, or None if it has only array code.
    precision: str | None = None
    #: The NamedTuple of the settings that only this operation has.
    settings: Any = None
    #: For a derivative, the most operands that its job in the kernel reads after the declared ones.
    seeds: int = 0
    #: Whether it takes complex data, and axes of length 0.
    takes_complex: bool = True
    takes_empty: bool = True
    #: Whether the CPU kernel also takes a tangent of each operand, after the seeds.
    takes_tangents: bool = False

    @property
    def slots(self) -> int:
        """The most operands that its job in the CPU kernel reads."""
        return len(self.operands) * (1 + self.takes_tangents) + self.seeds

    @property
    def orders(self) -> tuple[str, ...]:
        """The axes of the operands' matrices and vectors, such as n and m."""
        axes = (axis for operand in self.operands for axis in operand.axes_of_step)
        return tuple(dict.fromkeys(filter(str.isalpha, axes)))
