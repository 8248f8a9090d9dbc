"""What a solution keeps of its equation, to find the poles and the causes later."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from .._backends import HOST, Backend, backend_of
from .._equation import MATRIX_NAMES, Array, Copies, Equation, Shape
from .._kernel.jobs import Job
from .._numerics.matrix import expand
from .keeping import fingerprint_if_large, has_changed, start_copies

_WEIGHTS = frozenset("qrs")


@dataclass(slots=True)
class Plant:
    discrete: bool
    a: Array
    b: Array
    e: Array
    g: Array
    #: A checksum of arrays that are still the caller's, to notice if they were overwritten.
    fingerprint: int | None = None
    # A solution that was stored in format 1 has none of the rest.
    q: Array = None
    r: Array = None
    s: Array = None
    weights_fingerprint: int | None = None
    stabilizing: bool = True
    #: Whether every matrix has the whole batch's axes, or is whatever JAX put in its place.
    is_spread: bool = True

    @staticmethod
    def of(lib: Backend, job: Job, matrices: Sequence[Array]) -> tuple[Plant, Copies]:
        """And the copies in it that are left to the route, whose threads read the data anyway."""
        plant_sum = weights_sum = None
        unfilled: Copies = ()
        if lib is not HOST:
            a, b, q, r, e, s, g = lib.keep(matrices)
        elif job.small_results:
            a, b, q, r, e, s, g = [m if m is None else m.copy() for m in matrices]
        else:
            a, b, q, r, e, s, g = matrices
            plant_sum, weights_sum = map(fingerprint_if_large, ((a, b, e, g), (q, r, s)))
            sums = (weights_sum if name in _WEIGHTS else plant_sum for name in MATRIX_NAMES)
            chosen = [m if sum_ is None else None for m, sum_ in zip(matrices, sums, strict=True)]
            copies, unfilled = start_copies(chosen, job.batch)
            pairs = zip(matrices, copies, strict=True)
            a, b, q, r, e, s, g = (m if copy is None else copy for m, copy in pairs)
        discrete, stabilizing = job.task.discrete, job.task.options.stabilizing
        plant = Plant(discrete, a, b, e, g, plant_sum, q, r, s, weights_sum, stabilizing, False)
        return plant, unfilled

    def equation(self) -> Equation:
        return Equation(self.discrete, *self.matrices())

    def matrices(self) -> tuple[Array, ...]:
        """Without the weights if those were not kept, or were overwritten."""
        if has_changed((self.a, self.b, self.e, self.g), self.fingerprint):
            raise ValueError(
                "a, b, e or g was overwritten after the solve, and was too large to be copied; "
                "read `poles` before reusing those arrays"
            )
        if has_changed((self.q, self.r, self.s), self.weights_fingerprint):
            return self.a, self.b, None, None, self.e, None, self.g
        return self.a, self.b, self.q, self.r, self.e, self.s, self.g

    def with_equation(self, equation: Equation) -> Plant:
        a, b, q, r, e, s, g = equation.matrices
        return Plant(self.discrete, a, b, e, g, None, q, r, s, None, self.stabilizing)

    def spread(self, batch: Shape) -> Plant:
        """For JAX, whose tree functions take each leaf alike. Weights get a single form."""
        if self.is_spread:
            return self
        lib, equation = backend_of(self.a), self.equation()
        with lib.computing():
            if equation.q is not None:
                whole = expand(lib, equation, hermitian=False)
                equation = replace(equation, q=whole.q)
                if equation.b is not None:
                    s = (
                        lib.zeros(equation.b.shape[-2:], equation.b.dtype)
                        if whole.s is None
                        else whole.s
                    )
                    equation = replace(equation, r=whole.r, s=s)
            return self.with_equation(
                equation.with_matrices(lib.broadcast_members(equation.matrices, batch))
            )

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)[:-1]}
