"""What the CUDA launcher compiles, and the argument that it passes. It needs no CuPy."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from .._constants import MAX_RANK, MAX_RESULTS, SLOT_COUNT
from .._task import ADJOINT, POLES, RECHECK, RESIDUAL, SOLVE, TANGENT, Operands
from .._typing import Array
from .headers import generated
from .jobs import KIND_BITS, Job

ENTRY = "riccatix_run"
# Contraction would fuse the two halves of an error-free step.
OPTIONS = ("--std=c++17", "--fmad=false")

_OPERAND = np.dtype(
    [("data", "u8"), ("shape", "i8", 2), ("strides", "i8", 2), ("batch_strides", "i8", MAX_RANK)]
)
_JOB = np.dtype(
    [
        *((name, "i8") for name in ("kind", "flags", "rank")),
        ("shape", "i8", MAX_RANK),
        ("workspace", "i8"),
        ("operands", _OPERAND, SLOT_COUNT),
        ("results", "u8", MAX_RESULTS),
    ]
)

#: For each kind of job, the most matrices of n x n, n x m and m x m entries, and then the vectors.
#: They are a fifth above the most that was seen.
_MATRICES = {
    SOLVE: (26, 20, 11),
    RESIDUAL: (12, 5, 4),
    RECHECK: (12, 6, 3),
    POLES: (26, 22, 8),
    TANGENT: (43, 16, 9),
    ADJOINT: (52, 13, 10),
}
_VECTORS = 24


@cache
def source(extended: bool) -> str:
    """One text without includes, because CuPy's cache does not notice changes in them."""
    seen, headers = set(), generated()

    def expanded(path: Path) -> str:
        # The GPU's macros leave out what only a CPU has.
        if path in seen or path.stem == "blocks":
            return ""
        seen.add(path)
        text = (headers.get(path.name) or path.read_text(encoding="utf-8")).replace(
            "#pragma once\n", ""
        )
        return re.sub(
            r'#include "(.+)"\n', lambda found: expanded((path.parent / found[1]).resolve()), text
        )

    macros = {"RX_VECTOR_BYTES": 0, "RX_ACROSS": 0, "RX_EXTENDED": int(extended)}
    head = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    text = head + expanded(Path(__file__).resolve().parent / "cpp/bindings/cuda.cu")
    # CuPy writes it in the locale's encoding, which NVRTC 12.1 resets. Only comments are not ASCII.
    return text.encode("ascii", "ignore").decode()


def workspace_entries(job: Job) -> int:
    """How many numbers one thread needs at its deepest. The simulation holds each job to this."""
    n, m = job.states, job.inputs
    square, oblong, small = _MATRICES[job.task.kind]
    return square * n * n + oblong * n * m + small * m * m + _VECTORS * (n + m)


def pack_job(job: Job, operands: Operands, results: Sequence[Array]) -> Array:
    """The `Job` of job.hpp for CuPy arrays, as an array of one struct, which is passed by value."""
    assert job.code is not None
    packed = np.zeros(1, _JOB)
    fields, rank = packed[0], len(job.batch)
    fields["flags"], fields["kind"] = divmod(job.code, 1 << KIND_BITS)
    fields["rank"], fields["shape"][:rank] = rank, job.batch
    fields["workspace"] = workspace_entries(job)
    for place, result in enumerate(job.in_places(results)):
        fields["results"][place] = result.data.ptr if result is not None and result.size else 0
    for operand, matrix in zip(fields["operands"], operands.arrays, strict=False):
        if matrix is None:
            continue
        operand["data"] = matrix.data.ptr
        operand["shape"], operand["strides"] = matrix.shape[-2:], matrix.strides[-2:]
        steps = np.where(np.equal(matrix.shape[:-2], 1), 0, matrix.strides[:-2])
        operand["batch_strides"][rank - len(steps) : rank] = steps
    return packed
