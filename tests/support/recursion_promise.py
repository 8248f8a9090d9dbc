"""What `OK` promises for one member of `tvlqr` or `kalman`, as docs/accuracy.md states it.

It shares no code with the library. `data` are the arguments with their matrices written out, and
`true` holds the exact fields at all steps.
"""

import numpy as np

from support.exact_recursions import TIMELESS_FIELDS

SMALL, TINY = 1e-3, 1e-8
#: The fields that a NaN in the model can reach, although no measurement depends on it.
LOOKING_AHEAD = ("forecast", "forecast_var", "next_mean", "next_cov")


def norm(array):
    """The Frobenius norm, without overflow or underflow."""
    return np.hypot.reduce(np.asarray(array, float).ravel(), initial=0)


def _at(data, name, step, shape):
    """An argument at one step, with NaN as zero."""
    given = np.nan_to_num(np.asarray(data.get(name, np.zeros(shape)), float))
    return given[min(step, len(given) - 1)] if given.ndim > len(shape) else given


def _least_weights(boundary, stages):
    """Yields the least weight so far, for each step's Q, diagonal of R and rows of C or B'."""
    of_q, of_r = [], []
    for q, r, rows in stages:
        of_q += [norm(q)] if q.any() else []
        of_r += [abs(w) / norm(row) ** 2 for w, row in zip(r, rows, strict=True) if w and row.any()]
        stand_in = [norm(boundary)] if np.any(boundary) else []
        of_q, of_r = sorted(of_q)[:1], sorted(of_r)[:1]
        yield min((of_q or stand_in) + of_r, default=0)


def _filter_floors(data):
    (m, n), present = np.shape(data["c"])[-2:], ~np.isnan(data["y"])
    stages = (
        (_at(data, "q", t, (n, n)), np.diag(_at(data, "r", t, (m, m))) * is_present, c)
        for t, is_present in enumerate(present)
        for c in [_at(data, "c", t, (m, n))]
    )
    least = np.array([*_least_weights(data["cov"], stages)], float)
    steps = range(len(present))
    seen = least * [norm(_at(data, "c", t, (m, n))) ** 2 for t in steps]
    return {
        "loglik": [present.sum()],
        "step_loglik": present.sum(axis=1),
        "mean": least**0.5,
        "cov": SMALL * least,
        "forecast": (seen + [norm(_at(data, "r", t, (m, m))) for t in steps]) ** 0.5,
        "forecast_var": SMALL * seen,
        "next_mean": least[-1] ** 0.5,
        "next_cov": SMALL * least[-1],
        "smoothed_mean": least[-1] ** 0.5,
        "smoothed_cov": SMALL * least[-1],
    }


def _regulator_floors(data, true):
    (n, m), steps = np.shape(data["b"])[-2:], data["steps"]
    b, r = ([_at(data, k, t, s) for t in range(steps)] for k, s in (("b", (n, m)), ("r", (m, m))))
    stages = ((_at(data, "q", t, (n, n)), np.diag(r[t]), b[t].T) for t in reversed(range(steps)))
    least = [*_least_weights(data.get("final", 0), stages)][::-1]
    floors = {name: np.zeros(len(field)) for name, field in true.items()}
    slope = 0
    for t in reversed(range(steps)):
        push = max(norm(_at(data, "drift", t, (n,))), norm(b[t] @ true["offset"][t]))
        share = least[t] / norm(true["x"][t]) if norm(true["x"][t]) > least[t] else 1
        slope = max(slope, least[t] * push, share * norm(true["x_linear"][t]))
        w = norm(r[t] + b[t].T @ true["x"][t + 1] @ b[t])
        coupling = least[t] * norm(_at(data, "a", t, (n, n))) * norm(b[t])
        floors["x"][t], floors["x_linear"][t] = TINY * least[t], TINY * slope
        floors["gain"][t] = TINY * (norm(_at(data, "s", t, (n, m))) + coupling) / w
        floors["offset"][t] = (
            SMALL * (norm(_at(data, "r_linear", t, (m,))) + slope * norm(b[t])) / w
        )
    if "start" not in data:
        return floors
    of_inputs, of_states = 0, norm(data["start"])
    for t, (z, u) in enumerate(zip(true["states"], true["inputs"], strict=False)):
        by_gain = max(SMALL * norm(abs(true["gain"][t]) @ abs(z)), floors["gain"][t] * norm(z))
        push = max(norm(_at(data, "drift", t, (n,))), norm(b[t]) * floors["offset"][t])
        floors["inputs"][t] = of_inputs = max(of_inputs, norm(u), by_gain, floors["offset"][t])
        floors["states"][t + 1] = of_states = max(of_states, norm(true["states"][t + 1]), push)
    return floors


def _has_nan(data):
    return any(np.isnan(m).any() for name, m in data.items() if name != "y")


def as_series(true):
    return {name: np.array([m]) if name in TIMELESS_FIELDS else m for name, m in true.items()}


def scales(data, true):
    """For each field and step, the larger of the norm and the floor."""
    floors = _filter_floors(data) if "y" in data else _regulator_floors(data, true)
    return {
        name: np.maximum([norm(step) for step in field], floors[name])
        for name, field in as_series(true).items()
    }


def _last_steps(found, true):
    """`found` with a time axis. Without history it has one step, and else all."""
    return np.reshape(found, (-1, *np.shape(true)[1:]))


def share_of_promise(data, found, true):
    """The worst error of any returned field at any step, over the error that `OK` allows."""
    limits, worst = np.finfo(found.cov.dtype if "y" in data else found.x.dtype), 0
    series = as_series(true)
    for name, scale in scales(data, true).items():
        if getattr(found, name) is None:
            continue
        mine = _last_steps(getattr(found, name), series[name])
        differences = mine - series[name][-len(mine) :]
        if name in LOOKING_AHEAD and _has_nan(data):
            differences = np.nan_to_num(differences)
        errors = np.array([norm(step) for step in differences])
        allowed = limits.eps**0.5 * scale[-len(mine) :] + limits.tiny
        worst = np.max([worst, *(errors / allowed)])
    return worst


def gradient_floor(data, true, cotangents, argument):
    """The norm below which a gradient in this argument counts as zero."""
    loss, series = 0, as_series(true)
    for name, scale in scales(data, true).items():
        steps = _last_steps(cotangents[name], series[name]) if name in cotangents else []
        loss += sum(norm(step) * size for step, size in zip(steps[::-1], scale[::-1], strict=False))
    return TINY * loss / (norm(np.nan_to_num(data[argument])) or 1)
