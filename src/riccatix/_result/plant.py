"""What a solution keeps of its equation, to find the poles and the causes later."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._backends import HOST, Backend, backend_of
from .._equation import MATRIX_NAMES, Array, Equation, Shape
from .._kernel.jobs import Job
from .._numerics.matrix import expand

# A larger NumPy plant is not copied, since a sweep must not double its memory. Nor are larger weights.
MAX_COPIED_BYTES = 1 << 26
_SAMPLES = 4096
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
    def of(lib: Backend, job: Job, matrices: Sequence[Array]) -> Plant:
        task, plant_sum, weights_sum = job.task, None, None
        if lib is not HOST:
            a, b, q, r, e, s, g = lib.keep(matrices)
        elif job.small_results:
            a, b, q, r, e, s, g = [m if m is None else m.copy() for m in matrices]
        else:
            (a, b, q, r, e, s, g), plant_sum, weights_sum = _kept(matrices)
        stabilizing = task.options.stabilizing
        return Plant(task.discrete, a, b, e, g, plant_sum, q, r, s, weights_sum, stabilizing, False)

    def equation(self) -> Equation:
        """Without its weights if those were not kept, or were overwritten."""
        if _has_changed((self.a, self.b, self.e, self.g), self.fingerprint):
            raise ValueError(
                "a, b, e or g was overwritten after the solve, and was too large to be copied; "
                "read `poles` before reusing those arrays"
            )
        if _has_changed((self.q, self.r, self.s), self.weights_fingerprint):
            return Equation(self.discrete, self.a, self.b, e=self.e, g=self.g)
        return Equation(self.discrete, self.a, self.b, self.q, self.r, self.e, self.s, self.g)

    def with_equation(self, equation: Equation) -> Plant:
        a, b, q, r, e, s, g = equation.matrices
        return Plant(self.discrete, a, b, e, g, None, q, r, s, None, self.stabilizing)

    def spread(self, batch: Shape) -> Plant:
        """For JAX, whose tree functions take each leaf alike. Weights get one form, however given."""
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


def _kept(matrices: Sequence[Array]) -> tuple[Sequence[Array], int | None, int | None]:
    """Copies of the plant and the weights. Either stays as it is if large, with a fingerprint."""
    a, b, q, r, e, s, g = matrices
    plant_sum, weights_sum = map(_fingerprint_if_large, ((a, b, e, g), (q, r, s)))
    sums = [weights_sum if name in _WEIGHTS else plant_sum for name in MATRIX_NAMES]
    copies = HOST.keep([m if sum_ is None else None for m, sum_ in zip(matrices, sums, strict=True)])
    kept = [m if copy is None else copy for m, copy in zip(matrices, copies, strict=True)]
    return kept, plant_sum, weights_sum


def _fingerprint_if_large(matrices: Sequence[Array]) -> int | None:
    size = sum(HOST.without_repeats(m).nbytes for m in matrices if m is not None)
    return _fingerprint(matrices) if size > MAX_COPIED_BYTES else None


def _has_changed(matrices: Sequence[Array], fingerprint: int | None) -> bool:
    return fingerprint is not None and fingerprint != _fingerprint(matrices)


def _fingerprint(matrices: Sequence[Array]) -> int:
    # Scattered entries, the same in any memory layout and on any machine.
    scatter = np.arange(_SAMPLES, dtype=np.int64) * 2654435761
    samples = [m[np.unravel_index(scatter % m.size, m.shape)] for m in matrices if m is not None]
    return zlib.crc32(np.concatenate(samples).astype("<c16").tobytes())
