"""The equation that a solution keeps, so that it can find its poles and explain its status."""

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
    # This is a factory because PyTorch 2.7 cannot trace the plain default.
    wording: Wording = field(default_factory=lambda: PLAIN)
    #: Whether some matrix was too large to be copied, so that the caller can still overwrite it.
    is_borrowed: bool = False
    #: Whether `spread` has been applied, or the plant was rebuilt from a pytree's leaves.
    is_spread: bool = False

    def spread(self, batch: Shape) -> Plant:
        """Broadcasts every matrix to the whole batch, and expands scalar and absent weights.

        Tree functions such as `vmap` treat all leaves alike, so the leaves must share the batch
        axes.
        """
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
        """The plant as plain values, in pickle format 2.

        In that format, a fingerprint that is not None marks matrices that were not copied.
        """
        fingerprint = 0 if self.is_borrowed else None
        return {
            "discrete": self.equation.discrete,
            "stabilizing": self.options.stabilizing,
            **dict(zip(MATRIX_NAMES, self.equation.matrices, strict=True)),
            **dict.fromkeys(_FINGERPRINTS, fingerprint),
        }

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> Plant:
        """Reads format 1 or 2. Format 1 has no weights, and no `stabilizing`."""
        matrices: list[Any] = [stored.get(name) for name in MATRIX_NAMES]
        return Plant(
            Equation(stored["discrete"], *matrices),
            Options(stored.get("stabilizing", True)),
            is_borrowed=any(stored.get(name) is not None for name in _FINGERPRINTS),
        )


_FINGERPRINTS = ("fingerprint", "weights_fingerprint")
