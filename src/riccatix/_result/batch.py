"""The base class of the results that have a status for each member."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import numpy as np

from .._backends import backend_of, is_compiling
from .._constants import OK


class Batch:
    status: Any
    #: The fields that an error names if someone tries to unpack a single result.
    _MAIN_FIELDS: ClassVar[str]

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
        raise NotImplementedError

    def __iter__(self) -> Iterator[Self]:
        if not self.status.ndim:
            raise TypeError(
                f"a {type(self).__name__} cannot be unpacked: read its {self._MAIN_FIELDS}"
            )
        return (self[i] for i in range(self.status.shape[0]))

    def _selector(self, index: Any) -> Callable[[Any], Any]:
        """Returns a function that picks the members at `index` from a field, or passes None."""
        lib, batch = backend_of(self.status), tuple(self.status.shape)
        parts = index if isinstance(index, tuple) else (index,)
        if all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            # Let NumPy raise for an index that is out of range. JAX would clamp it.
            np.broadcast_to(0, batch)[parts]
        return lambda array: array if array is None else lib.select_members(array, batch, index)
