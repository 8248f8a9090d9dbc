"""Errors of X beside SciPy and SG02AD, and of the derivatives, against high precision."""

import argparse
import os
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import carex
import jax
import numpy as np
import slycot
from tables import print_header, print_row
from workload import KINDS, SCIPY

import riccatix as rx

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support import cases, families
from support.derivative_errors import (
    abscissa_errors,
    curvature_errors,
    derivative_errors,
    one_input_plants,
    trace_gradient,
)
from support.exact import exact_design, exact_solution, exact_trace_gradient

DRAWS = 15
DERIVATIVE_DRAWS = 10
ONE_INPUT_PLANTS = 500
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
    for name in ("benchmarks", "stress", "reports") if cases.FOLDER else ():
        report(f"reference cases: {name}", cases.load(name))


def derivatives():
    print_header("derivative", "equations", "median", "largest", "above 1e-8", "NaN")
    for title, kernel, order, of_poles in (
        ("X and K", "1", 1, False),
        ("X and K, without the kernel", "0", 1, False),
        ("X and K, second order", "1", 2, False),
        ("poles", "1", 1, True),
        ("poles, second order", "1", 2, True),
    ):
        rng = np.random.default_rng(2)
        draws = [(f, kind) for f in families.SOLVABLE for kind in KINDS * DERIVATIVE_DRAWS]
        with patch.dict(os.environ, RICCATIX_KERNEL=kernel):
            errors = np.array([np.max(derivative_errors(*d, rng, order, of_poles)) for d in draws])
        sizes = (f"{size(errors):.0e}" for size in (np.nanmedian, np.nanmax))
        print_row(title, len(errors), *sizes, sum(errors > 1e-8), sum(np.isnan(errors)))


def gradient_errors(n, dtype, count, checked, rng):
    data = one_input_plants(rng, n, count, dtype)
    with jax.enable_x64(dtype == "float64"):
        found = {k: np.asarray(m) for k, m in trace_gradient(rx.care, data)[0].items()}
    exact = (exact_trace_gradient("care", families.member(data, i)) for i in range(checked))
    return np.max(
        [[cases.error_of(found[k][i], m) for k, m in e.items()] for i, e in enumerate(exact)], 1
    )


def one_input():
    """For random plants with one input: the largest error, and how many derivatives are NaN."""
    orders = 4, 8, 12
    print_header("derivative", "precision", *(f"n = {n}" for n in orders))
    for title, errors_of in (
        ("trace(X), first", gradient_errors),
        ("trace(X), second", curvature_errors),
        ("the poles' largest real part, first", abscissa_errors),
    ):
        for dtype in ("float32", "float64"):
            counts = ONE_INPUT_PLANTS, ONE_INPUT_PLANTS
            found = (errors_of(n, dtype, *counts, np.random.default_rng(n)) for n in orders)
            print_row(title, dtype, *(f"{np.nanmax(e):.0e} / {sum(np.isnan(e))}" for e in found))


PARTS = {part.__name__: part for part in (solutions, derivatives, one_input)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    for name in parser.parse_args().only:
        PARTS[name]()
