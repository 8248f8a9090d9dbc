"""Errors of X beside SciPy and SG02AD, and of the derivatives, against high precision."""

import argparse
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import carex
import numpy as np
import slycot
from tables import print_header, print_row
from workload import KINDS, SCIPY

import riccatix as rx

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import cases
import families
from exact import exact_design, exact_solution, exact_trace_gradient
from test_derivative_accuracy import derivative_errors, trace_gradient

DRAWS = 15
DERIVATIVE_DRAWS = 10
SINGLE_PLANTS = 1000
# Fewer than the tests use, since two of the collections' equations are of order 100.
COLLECTION_BITS = 500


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


def collections():
    for name, kind, data in carex.equations():
        x = exact_design(kind, data, poles=False, bits=COLLECTION_BITS)[0]
        yield cases.Case(name, kind, "solution", data, x)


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


def solutions():
    print("\nReal, solvable equations with an error of at most 1e-14 / above 1e-4 / refused.")
    print_header("equations", "count", *SOLVERS)
    report("CAREX and DAREX", collections())
    report("hard families", hard_families())
    for name in ("benchmarks", "stress", "reports") if cases.FOLDER.is_dir() else ():
        report(f"reference cases: {name}", cases.load(name))


def derivatives():
    print_header("route", "equations", "median", "largest", "above 1e-8", "NaN")
    for route, kernel in (("kernel", "1"), ("array code", "0")):
        rng = np.random.default_rng(2)
        draws = [(f, kind) for f in families.SOLVABLE for kind in KINDS * DERIVATIVE_DRAWS]
        with patch.dict(os.environ, RICCATIX_KERNEL=kernel):
            errors = np.max([derivative_errors(*draw, rng) for draw in draws], axis=1)
        sizes = (f"{size(errors):.0e}" for size in (np.nanmedian, np.nanmax))
        print_row(route, len(errors), *sizes, sum(errors > 1e-8), sum(np.isnan(errors)))


def single_precision():
    """The gradient of trace(X) for random plants with one input, in JAX's default precision."""
    print_header("n", "OK", "off by over 1%", "NaN", "largest error")
    for n in (4, 8, 12):
        data = families.plain(np.random.default_rng(n), n, 1, (SINGLE_PLANTS,), dtype="float32")
        data |= {"q": data["q"] ** 0 * np.eye(n, dtype="float32"), "r": data["r"] ** 0}
        found, ok = trace_gradient(rx.care, data)
        errors = []
        for i in np.flatnonzero(ok):
            exact = exact_trace_gradient("care", families.member(data, i))
            errors.append([cases.error_of(np.asarray(found[k][i]), exact[k]) for k in exact])
        errors = np.max(errors, axis=1)
        counts = len(errors), sum(errors > 0.01), sum(np.isnan(errors))
        print_row(n, *counts, f"{np.nanmax(errors):.0e}")


PARTS = {part.__name__: part for part in (solutions, derivatives, single_precision)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    for name in parser.parse_args().only:
        PARTS[name]()
