"""Errors beside SciPy and SG02AD, on the reference cases and on the tests' hard families."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import slycot
from tables import print_header, print_row
from workload import KINDS, SCIPY

import riccatix as rx

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import cases
import families
from exact import exact_solution

DRAWS = 15


def by_scipy(kind, data):
    return SCIPY[kind](**data)


def by_sg02ad(kind, data):
    n, m = np.shape(data["b"])
    data = {"e": np.eye(n), "s": np.zeros((n, m)), **data}
    modes = kind[0].upper(), *"BNUNGSR"
    return slycot.sg02ad(*modes, n, m, 0, *(np.array(data[name], float) for name in "aebqrs"))[1]


def by_riccatix(method, kind, data):
    return getattr(rx, kind)(**data, method=method).x


SOLVERS = {
    "riccatix": partial(by_riccatix, "auto"),
    "riccatix, QZ": partial(by_riccatix, "qz"),
    "SciPy": by_scipy,
    "SG02AD": by_sg02ad,
}


def error(solver, case):
    try:
        with warnings.catch_warnings(action="ignore"):
            return cases.error_of(solver(case.kind, case.data), case.x)
    except (ArithmeticError, ValueError):
        return np.nan


def hard_families():
    rng = np.random.default_rng(2)
    for family in families.SOLVABLE:
        for kind in KINDS * DRAWS:
            data = family(rng, kind)
            yield cases.Case(family.__name__, kind, "solution", data, exact_solution(kind, **data))


def report(title, collection):
    real = [case for case in collection if case.expect == "solution" and case.x.dtype == float]
    errors = (np.array([error(solver, case) for case in real]) for solver in SOLVERS.values())
    counts = (f"{sum(e <= 1e-14)} / {sum(e > 1e-4)} / {sum(np.isnan(e))}" for e in errors)
    print_row(title, len(real), *counts)


if __name__ == "__main__":
    print("Real, solvable equations with an error of at most 1e-14 / above 1e-4 / refused.")
    print_header("equations", "count", *SOLVERS)
    for name in ("benchmarks", "stress", "reports") if cases.FOLDER.is_dir() else ():
        report(name, cases.load(name))
    report("hard families", hard_families())
