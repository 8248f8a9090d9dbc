"""Families of Lyapunov equations. Each takes a generator, and whether time is discrete."""

import numpy as np

from support.families import plain

TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


def with_spectrum(rng, values, coupling=0.3):
    n = len(values)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis @ (np.diag(values) + coupling * np.triu(rng.standard_normal((n, n)), 1)) @ basis.T


def stable(rng, discrete, n=5, batch=(), **extras):
    data = plain(rng, n, 1, batch, **extras)
    a = 0.2 * data["a"] - (0.3 if discrete else 1) * np.eye(n, dtype=data["a"].dtype)
    return (
        {"a": data["e"] @ a, "q": data["q"], "e": data["e"]}
        if "e" in data
        else {"a": a, "q": data["q"]}
    )


def far_from_normal(rng, discrete):
    return stable(rng, discrete) | {"a": with_spectrum(rng, -rng.uniform(0.3, 0.9, 5), 15)}


def nearly_on_the_boundary(rng, discrete, side=-1):
    return stable(rng, discrete) | {
        "a": with_spectrum(rng, [discrete + side * 1e-9, -0.2, -0.4, -0.6, -0.7])
    }


def just_beyond_the_boundary(rng, discrete):
    return nearly_on_the_boundary(rng, discrete, side=1)


def badly_scaled(rng, discrete, decades=8):
    data, units = stable(rng, discrete), 10 ** rng.uniform(-decades, decades, 5)
    return {"a": data["a"] * units[:, None] / units, "q": data["q"] * units * units[:, None]}


def descriptor(rng, discrete):
    return stable(rng, discrete, e=True)


def complex_q(rng, discrete):
    return stable(rng, discrete) | {"q": plain(rng, 5, 1, dtype=complex)["q"]}


def unstable(rng, discrete):
    data = plain(rng, 5, 1, e=True)
    return {"a": 2 * data["a"], "q": data["q"], "e": data["e"]}


def unstable_and_complex(rng, discrete):
    data = plain(rng, 4, 1, e=True, dtype=complex)
    return {"a": data["a"], "q": data["q"], "e": data["e"]}


def nilpotent_or_defective(rng, discrete):
    return stable(rng, discrete) | {"a": 2 * np.eye(5, k=1) - (not discrete) * np.eye(5)}


FAMILIES = [
    *(far_from_normal, nearly_on_the_boundary, just_beyond_the_boundary, badly_scaled, descriptor),
    *(complex_q, unstable, unstable_and_complex, nilpotent_or_defective),
]
