"""The base classes of the results, which build, pickle, index and show them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from .._backends import backend_of, is_compiling
from .._constants import OK
from .._operation import Call, map_present
from .._typing import Array
from .pytrees import register_pytrees
from .report import count_statuses


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    _PICKLE_FORMAT: ClassVar[int] = 1
    #: The fields that it had as a pytree in earlier releases, if those were fewer.
    _EARLIER_FIELDS: ClassVar[tuple[tuple[str, ...], ...]] = ()

    @classmethod
    def _from_call(cls, call: Call, summary: int) -> Self:
        """The result of a finished call. By default its fields are the operation's results."""
        return cls(*call.results)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getstate__(self) -> dict[str, Any]:
        # Plain values only, so that stored results outlive any change of private names.
        return {"format": self._PICKLE_FORMAT, **self._fields()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 of `Residual` and `Discretized` has no number.
        if state.get("format", 1) > self._PICKLE_FORMAT:
            kind = type(self).__name__
            raise ValueError(f"this {kind} was stored by a newer riccatix; upgrade to load it")
        # A field that an earlier format lacks is None.
        self.__dict__.update({field.name: state.get(field.name) for field in fields(self)})
        register_pytrees()


class Batch(Result):
    """A result that has a status for each member."""

    status: Any
    #: The fields that an error names if someone tries to unpack a single result.
    _MAIN_FIELDS: ClassVar[str]
    #: The field whose dtype and last axes the repr shows, and the names of those axes.
    _SHOWN: ClassVar[tuple[str, tuple[str, ...]]]

    @property
    def ok(self) -> Any:
        """Which members have the status `Status.OK`."""
        if is_compiling():
            return self.status == OK
        with backend_of(self.status).computing():
            return self.status == OK

    def explain(self) -> str:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        register_pytrees()
        lib, batch = backend_of(self.status), tuple(self.status.shape)
        parts = index if isinstance(index, tuple) else (index,)
        if all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            # Let NumPy raise for an index that is out of range. JAX would clamp it.
            np.broadcast_to(0, batch)[parts]
        return self._selected(lambda array: lib.select_members(array, batch, index))

    def _selected(self, select: Callable[[Array], Array]) -> Self:
        return type(self)(*map_present(select, self._fields().values()))

    def __iter__(self) -> Iterator[Self]:
        if not self.status.ndim:
            raise TypeError(
                f"a {type(self).__name__} cannot be unpacked: read its {self._MAIN_FIELDS}"
            )
        return (self[i] for i in range(self.status.shape[0]))

    def __repr__(self) -> str:
        kind, (name, axes) = type(self).__name__, self._SHOWN
        shown = getattr(self, name)
        are_arrays = all(
            hasattr(m, "__getitem__") and hasattr(m, "ndim") for m in (shown, self.status)
        )
        if not (are_arrays and shown.ndim >= len(axes)):
            # Tree functions put other things in the place of the arrays.
            return f"{kind}({name}={shown!r}, status={self.status!r})"
        lib, batch = backend_of(self.status), tuple(self.status.shape)
        parts = [f"batch={batch}"] if batch else []
        sizes = shown.shape[shown.ndim - len(axes) :]
        parts += [f"{axis}={size}" for axis, size in zip(axes, sizes, strict=True)]
        parts.append(backend_of(shown).dtype_name(shown))
        if not lib.is_concrete(self.status):
            parts.append("not computed yet")
        else:
            counts = count_statuses(lib.to_host(self.status)) or "empty"
            parts += [counts] if batch else [counts.removeprefix("1 "), *self._details()]
        return f"{kind}({', '.join(parts)})"

    def _details(self) -> list[str]:
        """What the repr of a single member shows after its status."""
        return []
