"""Continuous plants as users have them: stiff, lightly damped or banded, with few inputs.

Each is A, B and C. CTDSX is the collection of SLICOT Working Note 1998-9.
"""

import ctrlsys
import numpy as np
from scipy import linalg
from workload import chain

# Those that ctrlsys generates without SLICOT's data files. In 1.2 a mode cannot be reached.
CTDSX = "1.1 2.1 2.2 2.4 2.7 3.1 3.2 3.3 4.1 4.2"


def from_ctdsx(number):
    numbers, unused = np.array(number.split("."), np.int32), np.zeros(1, np.int32)
    given, n, m, p, e, a, b, c, *_, info = ctrlsys.bd01ad("D", numbers, np.zeros(7), unused)
    assert info == 0, f"ctrlsys cannot generate {number}"
    e = e[:n, :n] if given[3] else np.eye(n)
    return np.linalg.solve(e, a[:n, :n]), np.linalg.solve(e, b[:n, :m]), c[:p, :n].copy()


def heat_rod(n):
    """Heated at one end, and measured in the middle."""
    one = np.eye(n)
    a = (n + 1) ** 2 * (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * one)
    return a, (n + 1) * one[:, :1], one[[n // 2]]


def damped_chain(n):
    """Pushed at both ends, with a weight on the position of each."""
    one = np.eye(n)
    return chain(n // 2), one[:, [n // 2, n - 1]], one[[0, n // 2 - 1]]


def beam(n):
    """The modes of a beam on two supports, with 0.5% damping. It is pushed off its centre."""
    orders = np.arange(1, n // 2 + 1)
    a = linalg.block_diag(*([[0, 1], [-w * w, -0.01 * w]] for w in orders**2.0))
    pushed, measured = (np.sin(np.pi * place * orders) for place in (0.31, 0.57))
    return a, np.kron(pushed, [0, 1])[:, None], np.kron(measured, [1, 0])[None]


def plants():
    """By name."""
    found = {f"CTDSX {number}": from_ctdsx(number) for number in CTDSX.split()}
    for plant in (heat_rod, damped_chain, beam):
        name = plant.__name__.replace("_", " ")
        found |= {f"{name}, n = {n}": plant(n) for n in (6, 12, 24, 48, 100, 200)}
    return found
