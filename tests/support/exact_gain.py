"""Decides in exact rational arithmetic whether a system's gain reaches a level."""

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly


def _exact(matrix):
    entries = [fmpq(*float(entry).as_integer_ratio()) for entry in np.ravel(matrix)]
    return fmpq_mat(*np.shape(matrix), entries)


def _continuous(a, b, c, d, e=None, discrete=False):
    identity = _exact(np.eye(len(a)))
    a, b, c, d, e = *map(_exact, (a, b, c, d)), identity if e is None else _exact(e)
    if not discrete:
        return e.solve(a), e.solve(b), c, d
    a, b = (a + e).solve(a - e), (a + e).solve(b)
    return a, b, c * (identity - a), d - c * b


def _positive_roots(polynomial):
    """Whether it has a root that is real and not negative."""
    roots = polynomial.numer().complex_roots()
    return any(root.imag == 0 and root.real >= 0 for root, _ in roots)


def reaches(level, **system):
    a, b, c, d = _continuous(**system)
    level = fmpq(*float(level).as_integer_ratio())
    c, d = c / level, d / level
    weight = _exact(np.eye(d.ncols())) - d.transpose() * d
    if _positive_roots((-weight).charpoly()):
        return True
    loop = a + b * weight.solve(d.transpose() * c)
    upper = b * weight.solve(b.transpose())
    lower = c.transpose() * (c + d * weight.solve(d.transpose() * c))
    pairs = (loop, upper), (-lower, -loop.transpose())
    rows = [
        p + q
        for first, second in pairs
        for p, q in zip(first.tolist(), second.tolist(), strict=True)
    ]
    # The Hamiltonian's polynomial is even. This is it in the square of the frequency.
    even = fmpq_mat(rows).charpoly().coeffs()[::2]
    return _positive_roots(fmpq_poly([(-1) ** k * m for k, m in enumerate(even)]))


def is_stable(**system):
    """By Routh's table."""
    coefficients = _continuous(**system)[0].charpoly().coeffs()[::-1]
    upper, lower = coefficients[::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        padded = [*lower[1:], 0]
        upper, lower = (
            lower,
            [u - upper[0] / lower[0] * v for u, v in zip(upper[1:], padded, strict=False)],
        )
    return True


def is_within(norm, tolerance, **system):
    """Whether the true norm is within this relative tolerance of `norm`."""
    norm = float(norm)
    is_reached = tolerance >= 1 or reaches(norm * (1 - tolerance), **system)
    return is_reached and not reaches(norm * (1 + tolerance), **system)
