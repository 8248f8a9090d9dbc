"""Assembles the source of a CUDA module, and packs the job that its launchers pass to it."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._constants import MAX_CORE, MAX_RANK, Head
from .._operation import with_gaps
from .._signatures import AXES, CUDA_SLOT_COUNT, MAX_RESULTS, XLA_BUFFERS
from .._typing import Array, Shape
from .headers import generated
from .jobs import Job

ENTRY = "riccatix_run"
# Without --fmad=false the compiler fuses products with sums, which breaks error-free arithmetic.
OPTIONS = ("--std=c++17", "--fmad=false")

_NUMBERS = Head._fields + AXES
_OPERAND = np.dtype(
    [("data", "u8"), ("core", "i8", (2, MAX_CORE)), ("batch_strides", "i8", MAX_RANK)]
)
_JOB = np.dtype(
    [
        *((name, "i8") for name in _NUMBERS),
        ("shape", "i8", MAX_RANK),
        ("operands", _OPERAND, CUDA_SLOT_COUNT),
        ("results", "u8", MAX_RESULTS),
    ]
)


class Layout(NamedTuple):
    """Where an operand lies in the device's memory. Strides are in bytes."""

    address: int
    shape: Shape
    strides: Shape


@cache
def source(operation: str, extended: bool, for_xla: bool = False) -> str:
    """The module's source as one text. CuPy's cache would not notice changes in included files."""
    seen, headers = set(), generated(operation)

    def expanded(path: Path) -> str:
        # These are for CPUs only, and their uses are compiled out on a GPU.
        if (
            path in seen
            or path.stem in ("blocks", "dual_word", "dual_entries")
            or path.parent.name == "sweeps"
        ):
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
    if for_xla:
        calls = " ".join(f"F({position})" for position in range(1, 1 + XLA_BUFFERS))
        head += f"#define RX_EACH_BUFFER(F) {calls}\n"
    text = head + expanded(Path(__file__).resolve().parent / "cpp/bindings/cuda.cu")
    # Drop what is not ASCII, which occurs only in comments. CuPy writes the text in the locale's
    # encoding, and NVRTC 12.1 resets the locale.
    return text.encode("ascii", "ignore").decode()


def pack_job(job: Job, operands: Sequence[Layout | None], results: Sequence[int]) -> Array:
    """The `Job` of job.hpp, as an array of one struct. `results` holds their addresses."""
    packed = np.zeros(1, _JOB)
    fields, rank = packed[0], len(job.batch)
    for name, value in zip(_NUMBERS, job.numbers, strict=True):
        fields[name] = value
    fields["shape"][:rank] = job.batch
    for place, address in enumerate(with_gaps(job.places, results)):
        fields["results"][place] = address or 0
    for operand, layout, core in zip(fields["operands"], operands, job.cores, strict=False):
        if layout is None:
            continue
        leading, axes = len(layout.shape) - core, np.array([layout.shape, layout.strides])
        operand["data"], operand["core"] = layout.address, 1
        operand["core"][:, MAX_CORE - core :] = axes[:, leading:]
        operand["batch_strides"][rank - leading : rank] = (axes[1] * (axes[0] > 1))[:leading]
    return packed
