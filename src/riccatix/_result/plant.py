"""What a solution keeps of its equation, to find the poles and the causes later."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from .._backends import backend_of
from .._equation import MATRIX_NAMES, Equation, Options
from .._numerics.matrix import expand
from .._typing import Shape
from .wording import PLAIN, Wording


@dataclass(slots=True)
class Plant:
    equation: Equation
    options: Options
    # PyTorch 2.7 cannot trace it as a plain default.
    wording: Wording = field(default_factory=lambda: PLAIN)
    #: Whether some matrix was too large to be copied, so that the caller can still overwrite it.
    is_borrowed: bool = False
    #: Whether every matrix has the whole batch's axes, or is what a tree function put there.
    is_spread: bool = False

    def spread(self, batch: Shape) -> Plant:
        """For tree functions, which take each leaf alike. Weights get a single form."""
        lib, equation = backend_of(self.equation.a), self.equation
        with lib.computing():
            if equation.has_weights:
                whole = expand(lib, equation, hermitian=False)
                equation = replace(equation, q=whole.q)
                if equation.b is not None:
                    zero = lib.zeros(equation.b.shape[-2:], equation.b.dtype)
                    equation = replace(equation, r=whole.r, s=zero if whole.s is None else whole.s)
            matrices = lib.broadcast_members(equation.matrices, batch)
        return replace(self, equation=equation.with_matrices(matrices), is_spread=True)

    def as_stored(self) -> dict[str, Any]:
        """In format 2, where a fingerprint of any value marks matrices that were borrowed."""
        fingerprint = 0 if self.is_borrowed else None
        return {
            "discrete": self.equation.discrete,
            "stabilizing": self.options.stabilizing,
            **dict(zip(MATRIX_NAMES, self.equation.matrices, strict=True)),
            **dict.fromkeys(_FINGERPRINTS, fingerprint),
        }

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> Plant:
        """Format 1 has no weights, and does not say which solution was asked for."""
        matrices: list[Any] = [stored.get(name) for name in MATRIX_NAMES]
        return Plant(
            Equation(stored["discrete"], *matrices),
            Options(stored.get("stabilizing", True)),
            is_borrowed=any(stored.get(name) is not None for name in _FINGERPRINTS),
        )


_FINGERPRINTS = ("fingerprint", "weights_fingerprint")
