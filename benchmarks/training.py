"""The derivatives that training uses under JAX: a penalty on the poles, and Hessian products."""

import jax
import numpy as np
from jitted import compiled
from tables import print_header, print_row, short
from workload import KINDS, equations, in_turns

import riccatix as rx

jax.config.update("jax_enable_x64", True)
#: States, inputs and the size of the batch. The batch () is one equation.
SIZES = ((4, 2, ()), (4, 2, (256,)), (12, 4, (256,)), (32, 8, (32,)))
EVERY_MATRIX = 0, 1, 2, 3


def pole_penalty(solve, data):
    """The gradient of the slowest pole's real part or modulus: from `poles`, and by `eigvals`."""
    slowness = jax.numpy.real if solve is rx.care else abs

    def by_poles(*data):
        return slowness(solve(*data).poles).max(axis=-1).sum()

    def by_eigvals(a, b, q, r):
        return slowness(jax.numpy.linalg.eigvals(a - b @ solve(a, b, q, r).gain)).max(axis=-1).sum()

    calls = [compiled(jax.grad(loss, EVERY_MATRIX), data)[0] for loss in (by_poles, by_eigvals)]
    for ours, theirs in zip(*(call() for call in calls), strict=True):
        assert np.linalg.norm(ours - theirs) < 1e-6 * np.linalg.norm(theirs)
    return calls


def hessian_product(solve, data):
    """A Hessian-vector product of the sum of X's squares, and the gradient of that loss."""
    gradient = jax.grad(lambda *data: (solve(*data).x ** 2).sum(), EVERY_MATRIX)

    def product(*data):
        return jax.jvp(
            gradient, data, tuple(m.mT @ m if i == 0 else m for i, m in enumerate(data))
        )[1]

    calls = [compiled(function, data)[0] for function in (product, gradient)]
    assert all(np.isfinite(m).all() for m in calls[0]())
    return calls


if __name__ == "__main__":
    print("Each cell has our time for the whole batch in µs, and its ratio to the other call's.")
    print_header("derivative", "kind", *(f"n = {n}, {max(b, default=1)}" for n, _, b in SIZES))
    for derivative in (pole_penalty, hessian_product):
        for kind in KINDS:
            cells = []
            for n, m, batch in SIZES:
                data = [d if batch else d[0] for d in equations(n, m, max(batch, default=1))]
                ours, other = in_turns(*derivative(getattr(rx, kind), data))
                cells.append(f"{short(1e6 * ours.min())} / {np.median(ours / other):.2f}")
            print_row(derivative.__name__, kind, *cells)
