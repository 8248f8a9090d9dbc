"""The two recursions as the textbooks write them, in hundreds of bits."""

from collections import defaultdict

import numpy as np
from flint import arb, arb_mat, ctx

BITS = 800
VECTORS = ("drift", "q_linear", "r_linear", "final_linear", "start", "y", "mean")
TIMELESS = ("final", "final_linear", "start", "cov", "mean")
TIMELESS_FIELDS = ("loglik", "next_mean", "next_cov")
WEIGHTS = ("q", "r", "final", "cov")


def _reader(data, changes):
    """`read(name, step, rows, columns)`, for data moved by a tiny multiple of each change."""

    def matrix(name, value, step):
        value = np.asarray(value, float)[..., None] if name in VECTORS else np.asarray(value, float)
        if value.ndim == 3:
            value = value[min(step, len(value) - 1)]
        found = arb_mat(np.nan_to_num(value).tolist())
        return (found + found.transpose()) / 2 if name in WEIGHTS else found

    def read(name, step, rows=0, columns=1):
        if name not in data:
            return arb_mat(rows, columns)
        found = matrix(name, data[name], step)
        return sum((matrix(name, m[name], step) * _tiny() for m in changes if name in m), found)

    return read


def _tiny():
    return arb(2) ** (-BITS // 4)


def _solved(matrix, right):
    return matrix.mid().solve(right.mid(), algorithm="approx").mid()


def _regulator(data, steps, changes):
    read, (n, m) = _reader(data, changes), np.shape(data["b"])[-2:]
    x, p, gains, offsets = [read("final", 0, n, n)], [read("final_linear", 0, n)], [], []
    for t in reversed(range(steps)):
        a, b, shifted = read("a", t), read("b", t), p[0] + x[0] * read("drift", t, n)
        w = read("r", t) + b.transpose() * x[0] * b
        h = read("s", t, n, m).transpose() + b.transpose() * x[0] * a
        gains.insert(0, _solved(w, h))
        offsets.insert(0, _solved(w, read("r_linear", t, m) + b.transpose() * shifted))
        new = read("q", t) + a.transpose() * x[0] * a - h.transpose() * gains[0]
        x.insert(0, ((new + new.transpose()) / 2).mid())
        p.insert(
            0, (read("q_linear", t, n) + a.transpose() * shifted - h.transpose() * offsets[0]).mid()
        )
    found = {"x": x, "x_linear": p, "gain": gains, "offset": offsets}
    if "start" in data:
        states, inputs = [read("start", 0)], []
        for t in range(steps):
            inputs.append((-gains[t] * states[t] - offsets[t]).mid())
            states.append(
                (read("a", t) * states[t] + read("b", t) * inputs[t] + read("drift", t, n)).mid()
            )
        found |= {"states": states, "inputs": inputs}
    return found


def _smoothed(steps, n):
    """By the formulas of Bryson and Frazier, with no care for a vague prior."""
    score, information, found = arb_mat(n, 1), arb_mat(n, n), defaultdict(list)
    for mean, cov, loop, more_score, more_information in reversed(steps):
        score = (more_score + loop.transpose() * score).mid()
        information = (more_information + loop.transpose() * information * loop).mid()
        found["smoothed_mean"].insert(0, mean + cov * score)
        found["smoothed_cov"].insert(0, cov - cov * information * cov)
    return found


def _filter(data, changes, smooth):
    read, n = _reader(data, changes), np.shape(data["a"])[-1]
    mean, cov, found = read("mean", 0, n), read("cov", 0), defaultdict(list)
    steps = []
    for t, y in enumerate(data["y"]):
        a, c, share = read("a", t), read("c", t), arb_mat(1, 1)
        steps.append((mean, cov, a, arb_mat(n, 1), arb_mat(n, n)))
        w = (c * cov * c.transpose() + read("r", t)).mid()
        found["forecast"].append(c * mean)
        found["forecast_var"].append(arb_mat([[w[j, j]] for j in range(len(y))]))
        if (present := ~np.isnan(y)).any():
            pick = arb_mat(np.eye(len(y))[present].tolist())
            c, w = pick * c, pick * w * pick.transpose()
            surprise, gain = pick * read("y", t) - c * mean, _solved(w, c * cov).transpose()
            constant = arb_mat([[w.det().mid().log() + int(present.sum()) * (2 * arb.pi()).log()]])
            share = -(surprise.transpose() * _solved(w, surprise) + constant) / 2
            seen = _solved(w, c).transpose()
            steps[-1] = mean, cov, a - a * gain * c, seen * surprise, seen * c
            mean, cov = (mean + gain * surprise).mid(), (cov - gain * c * cov).mid()
        for name, value in (("step_loglik", share), ("mean", mean), ("cov", cov)):
            found[name].append(value)
        mean, cov = a * mean + read("drift", t, n), a * cov * a.transpose() + read("q", t)
        cov = (cov + cov.transpose()) / 2
    loglik = sum(found["step_loglik"], arb_mat(1, 1))
    found |= _smoothed(steps, n) if smooth else {}
    return found | {"loglik": [loglik], "next_mean": [mean], "next_cov": [cov]}


def _rounded(name, series):
    found = np.array(
        [[[float(entry.mid()) for entry in row] for row in m.tolist()] for m in series]
    )
    if name not in ("x", "gain") and not name.endswith("cov"):
        found = found[..., 0, 0] if name.endswith("loglik") else found[..., 0]
    return found[0] if name in TIMELESS_FIELDS else found


def exact(data, *changes, smooth=False):
    """The fields of one member, with history, or their derivatives along all these changes.

    `data` are the arguments of `kalman` or of `tvlqr`, with all matrices written out.
    """

    def slopes(changes, moved_by):
        if not changes:
            if "y" in data:
                return _filter(data, moved_by, smooth)
            return _regulator(data, data["steps"], moved_by)
        here, moved = slopes(changes[1:], moved_by), slopes(changes[1:], [*moved_by, changes[0]])
        return {
            name: [(new - old) / _tiny() for new, old in zip(moved[name], series, strict=True)]
            for name, series in here.items()
        }

    with ctx.workprec(BITS):
        return {name: _rounded(name, series) for name, series in slopes(changes, []).items()}


def worst_error(found, wanted):
    """The largest relative error of a field at a step, in norm. It is absolute beside a zero."""
    errors = []
    for name, right in wanted.items():
        rows = 1 if name in TIMELESS_FIELDS else len(right)
        mine, right = (
            np.reshape(np.asarray(m, float), (rows, -1)) for m in (getattr(found, name), right)
        )
        size = np.linalg.norm(right, axis=1)
        errors.append(
            np.max(np.linalg.norm(mine - right, axis=1) / np.where(size > 1e-100, size, 1))
        )
    return np.max(errors)
