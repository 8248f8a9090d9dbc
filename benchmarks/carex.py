"""The CAREX and DAREX equations that the generators of ctrlsys give, with their default parameters.

The others need SLICOT's data files, which that package lacks.
"""

import ctrlsys
import numpy as np

CAREX = "1.1 1.2 2.1 2.2 2.3 2.4 2.6 2.7 2.8 3.1 3.2 4.1 4.2 4.3"
DAREX = "1.1 1.2 1.3 1.4 1.9 2.1 2.2 2.3 2.4 2.5 4.1"


def _generated(generator, number, reals, integers, switches):
    numbers = np.array(number.split("."), np.int32)
    parameters = np.zeros(reals), np.zeros(integers, np.int32), np.array(switches, bool)
    _, n, m, _, *matrices, _, info = generator("D", numbers, *parameters)
    assert info == 0, f"ctrlsys cannot generate {number}"
    return n, m, matrices


def equations():
    """Name, kind and data. The switches ask for B, R and Q in full storage."""
    for number in CAREX.split():
        n, m, (a, b, _, r, q) = _generated(ctrlsys.bb01ad, number, 7, 4, [0, 1, 0, 1, 1, 0])
        data = {"a": a[:n, :n], "b": b[:n, :m], "q": q[:n, :n], "r": r[:m, :m]}
        yield f"CAREX {number}", "care", data
    for number in DAREX.split():
        n, m, (a, b, _, q, r, s) = _generated(ctrlsys.bb02ad, number, 4, 3, [1, 1, 0, 0, 1, 0, 1])
        data = {"a": a[:n, :n], "b": b[:n, :m], "q": q[:n, :n], "r": r[:m, :m], "s": s[:n, :m]}
        yield f"DAREX {number}", "dare", data
