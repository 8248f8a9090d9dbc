"""What a solution keeps of its equation, to find the poles later."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ._backends import HOST, Backend
from ._equation import Array, Equation, Shape

# A larger NumPy plant is not copied, since a sweep must not double its memory.
MAX_COPIED_BYTES = 1 << 26
_SAMPLES = 4096


@dataclass(slots=True)
class Plant:
    discrete: bool
    a: Array
    b: Array
    e: Array
    g: Array
    #: A checksum of arrays that are still the caller's, to notice if they were overwritten.
    fingerprint: int | None = None

    @staticmethod
    def of(lib: Backend, equation: Equation, batch: Shape) -> Plant:
        matrices = equation.a, equation.b, equation.e, equation.g
        if lib is HOST and batch and _bytes_held(matrices) > MAX_COPIED_BYTES:
            return Plant(equation.discrete, *matrices, _fingerprint(matrices))
        return Plant(equation.discrete, *[m if m is None else lib.keep(m, batch) for m in matrices])

    def equation(self) -> Equation:
        matrices = self.a, self.b, self.e, self.g
        if self.fingerprint is not None and self.fingerprint != _fingerprint(matrices):
            raise ValueError(
                "a, b, e or g was overwritten after the solve, and was too large to be copied; "
                "read `poles` before reusing those arrays"
            )
        return Equation(self.discrete, a=self.a, b=self.b, e=self.e, g=self.g)

    def as_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _bytes_held(matrices: tuple[Array, ...]) -> int:
    return sum(HOST.without_repeats(m).nbytes for m in matrices if m is not None)


def _fingerprint(matrices: tuple[Array, ...]) -> int:
    # Scattered entries, the same in any memory layout and on any machine.
    scatter = np.arange(_SAMPLES, dtype=np.int64) * 2654435761
    samples = [m[np.unravel_index(scatter % m.size, m.shape)] for m in matrices if m is not None]
    return zlib.crc32(np.concatenate(samples).astype("<c16").tobytes())
