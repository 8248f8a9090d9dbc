"""The peers' Riccati solvers, behind one signature."""

from functools import partial

import numpy as np
import slycot
from pydrake import math as drake
from workload import SCIPY


def peers_for(kind, n, m):
    """Functions of A, B, Q, R and G. SB02MD wants G, and is not charged for forming it."""
    dico, identity, zero = kind[0].upper(), np.eye(n), np.zeros((n, m))
    time = "Continuous" if kind == "care" else "Discrete"
    by_drake = getattr(drake, f"{time}AlgebraicRiccatiEquation")
    sg02ad = partial(slycot.sg02ad, dico, *"BNUZNSN", n, m, 0)
    return {
        "SciPy": lambda a, b, q, r, g: SCIPY[kind](a, b, q, r),
        "SG02AD": lambda a, b, q, r, g: sg02ad(a, identity, b, q, r, zero)[1],
        "SB02OD": lambda a, b, q, r, g: slycot.sb02od(n, m, a, b, q, r, dico)[0],
        "SB02MD": lambda a, b, q, r, g: slycot.sb02md(n, a, g, q, dico, hinv="I")[0],
        "Drake": lambda a, b, q, r, g: by_drake(a, b, q, r),
    }


def members_of(data, chosen):
    """A, B, Q, R and G of some members of a flat batch."""
    batch = max(len(matrix) for matrix in data if matrix.ndim == 3)
    a, b, q, r = (np.broadcast_to(m, (batch, *m.shape[-2:]))[chosen].copy() for m in data)
    return list(zip(a, b, q, r, b @ np.linalg.solve(r, b.conj().mT), strict=True))
