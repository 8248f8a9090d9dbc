"""What the CUDA launcher compiles, and the argument that it passes. It needs no CuPy."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from .._equation import Array, Shape
from . import MAX_RANK

# Contraction would fuse the two halves of an error-free step. Lambdas carry no __device__.
OPTIONS = ("--std=c++17", "--fmad=false", "--device-as-default-execution-space")

# A thread's workspace is local memory, which the driver reserves for every resident thread.
MAX_LOCAL_BYTES = 24 * 1024
#: The most states or inputs for which the compiler reports no more than that.
MAX_ORDER = {"float64": 8, "float32": 12}

_OPERAND = np.dtype(
    [("data", "u8"), ("is_scalar", "i8"), ("strides", "i8", 2), ("batch_strides", "i8", MAX_RANK)]
)
_JOB = np.dtype(
    [
        *((name, "i8") for name in ("flags", "states", "inputs", "rank")),
        ("shape", "i8", MAX_RANK),
        ("operands", _OPERAND, 6),
        ("results", "u8", 5),
    ]
)


@cache
def source() -> str:
    """One text without includes, because CuPy's cache does not notice changes in them."""
    seen = set()

    def expanded(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = Path(__file__).with_name(name).read_text(encoding="utf-8")
        text = text.replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"\n', lambda found: expanded(found[1]), text)

    return expanded("entry.cu")


def entry_name(dtype: str, states: int, inputs: int) -> str:
    return f"riccatix_solve<{'double' if dtype == 'float64' else 'float'}, {states}, {inputs}>"


def pack_job(
    flags: int, batch: Shape, operands: Sequence[Array], results: Sequence[Array]
) -> Array:
    """The `Job` of job.hpp for CuPy arrays, as an array of one struct, which is passed by value."""
    packed = np.zeros(1, _JOB)
    job, rank = packed[0], len(batch)
    job["flags"], job["rank"], job["shape"][:rank] = flags, rank, batch
    job["states"], job["inputs"] = operands[0].shape[-1], operands[1].shape[-1]
    job["results"] = [result.data.ptr for result in results]
    for operand, matrix in zip(job["operands"], operands, strict=True):
        if matrix is None:
            continue
        operand["data"], operand["strides"] = matrix.data.ptr, matrix.strides[-2:]
        operand["is_scalar"] = matrix.shape[-2:] == (1, 1)
        steps = np.where(np.equal(matrix.shape[:-2], 1), 0, matrix.strides[:-2])
        operand["batch_strides"][rank - len(steps) : rank] = steps
    return packed
