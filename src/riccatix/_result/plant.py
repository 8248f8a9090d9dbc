"""What a solution keeps of its equation, to find the poles and the causes later."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from .._backends import HOST, Backend, backend_of
from .._equation import Array, Equation, Shape
from .._kernel.jobs import Job
from .._numerics.matrix import expand
from .keeping import fingerprint_if_large, has_changed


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
    def of(lib: Backend, job: Job, matrices: Sequence[Array]) -> Plant:
        plant_sum = weights_sum = None
        a, b, q, r, e, s, g = matrices
        if lib is HOST:
            plant_sum, weights_sum = map(fingerprint_if_large, ((a, b, e, g), (q, r, s)))
        if plant_sum is None:
            a, b, e, g = lib.keep((a, b, e, g))
        if weights_sum is None:
            q, r, s = lib.keep((q, r, s))
        discrete, stabilizing = job.task.discrete, job.task.options.stabilizing
        return Plant(discrete, a, b, e, g, plant_sum, q, r, s, weights_sum, stabilizing, False)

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
