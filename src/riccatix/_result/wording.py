"""The vocabulary of the messages: inputs and weights, or sensors and noise."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from .._equation import MATRIX_NAMES


class Wording(NamedTuple):
    #: The caller's name for each of the equation's matrices, as in "NaN in q".
    arguments: Mapping[str, str] = dict(zip(MATRIX_NAMES, MATRIX_NAMES, strict=True))
    #: Whether the equation is the dual one of an estimator.
    is_filter: bool = False
    #: How many of the last states are the integrators of `integral_action`.
    integrators: int = 0
    #: For a drop-in that refuses an asymmetric weight: the error for the weight of this name.
    asymmetry_error: Callable[[str], Exception] | None = None
    #: The caller's own arguments by name, where the equation was built from them.
    sources: Mapping[str, Any] | None = None

    def symbol(self, name: str) -> str:
        """The matrix's name as it appears in a formula."""
        given = self.arguments[name]
        return given.upper() if given == name else given


PLAIN = Wording()
