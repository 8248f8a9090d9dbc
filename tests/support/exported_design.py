"""The function that the stored programs of `torch.export` were traced from."""

import torch

import riccatix as rx


def inputs():
    a = torch.tensor([[0.9, 0.2], [-0.1, 0.7]], dtype=torch.float64)
    b = torch.tensor([[0.5], [1.0]], dtype=torch.float64)
    y = torch.tensor([[1.0], [0.5], [torch.nan], [-1.0]], dtype=torch.float64)
    return a, b, y


def design(a, b, y, parts):
    """For each of these `parts`, a result and its gradient in A."""
    q = b @ b.mT
    results = {
        "solve": lambda a: rx.dare(a, b, q).x,
        "poles": lambda a: rx.care(a, b, q).poles.real.sort().values,
        "residual": lambda a: rx.dare_residual(q, a, b, q).matrix,
        "sampling": lambda a: rx.discretize(a, b, dt=b[:1], q=q, noise=q).q,
        "regulator": lambda a: rx.tvlqr(a, b, q, steps=3, start=b[:, 0]).states,
        "filter": lambda a: rx.kalman(a, b.mT, q, b[:1], y, cov=q).loglik,
        "history": lambda a: rx.kalman(a, b.mT, q, b[:1], y, cov=q, history=True).mean,
        "smoother": lambda a: rx.kalman(a, b.mT, q, b[:1], y, cov=q, smooth=True).smoothed_mean,
    }
    found = []
    for part in parts:
        result, pull_back = torch.func.vjp(results[part], a)
        found += [result, *pull_back(result)]
    return found
