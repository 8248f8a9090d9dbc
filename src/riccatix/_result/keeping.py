"""Keeps NumPy arguments safe from the caller's later writes: by a copy, or by a fingerprint."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from .._backends import HOST
from .._equation import Array

# More than this is not copied, since a sweep must not double its memory.
MAX_COPIED_BYTES = 1 << 26
_SAMPLES = 4096


def fingerprint_if_large(matrices: Sequence[Array]) -> int | None:
    size = sum(HOST.without_repeats(m).nbytes for m in matrices if m is not None)
    return _fingerprint(matrices) if size > MAX_COPIED_BYTES else None


def has_changed(matrices: Sequence[Array], fingerprint: int | None) -> bool:
    return fingerprint is not None and fingerprint != _fingerprint(matrices)


def _fingerprint(matrices: Sequence[Array]) -> int:
    # Scattered entries, the same in any memory layout and on any machine.
    scatter = np.arange(_SAMPLES, dtype=np.int64) * 2654435761
    samples = [m[np.unravel_index(scatter % m.size, m.shape)] for m in matrices if m is not None]
    return zlib.crc32(np.concatenate(samples).astype("<c16").tobytes())
