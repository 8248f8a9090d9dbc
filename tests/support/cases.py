"""Reads the reference cases, which are optional. RICCATIX_TEST_CASES names their folder."""

import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

FOLDER = os.environ.get("RICCATIX_TEST_CASES")


class Case(NamedTuple):
    name: str
    kind: str
    expect: str
    data: dict
    x: np.ndarray | None


def records(name, folder=FOLDER):
    if not folder:
        pytest.skip("RICCATIX_TEST_CASES names no folder of reference cases")
    text = Path(folder, f"{name}.jsonl").read_text("utf-8")
    return [json.loads(line) for line in text.splitlines()]


def load(name):
    def matrix(record, key):
        real = np.array(record[key])
        return real + 1j * np.array(record[f"{key}_imag"]) if f"{key}_imag" in record else real

    return [
        Case(
            record["id"],
            record["kind"],
            record["expect"],
            {key: matrix(record, key) for key in "abqres" if key in record},
            matrix(record, "x") if "x" in record else None,
        )
        for record in records(name)
    ]


def error_of(found, exact):
    """The relative error in the Frobenius norm; absolute where the answer is zero."""
    unit = np.abs(exact).max(initial=0) or 1
    return np.linalg.norm((found - exact) / unit) / (np.linalg.norm(exact / unit) or 1)
