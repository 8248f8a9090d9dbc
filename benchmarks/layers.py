"""PyTorch: one small equation beside our NumPy call, and a grid's gradient beside JAX's."""

import multiprocessing
import resource
from functools import partial

import numpy as np
from tables import print_header, print_row, short
from workload import best_times, equations, in_turns

import riccatix as rx

SIDE = 200


def one_equation():
    import torch

    data = [matrix[0] for matrix in equations(4, 2, 1)]
    tensors = [torch.tensor(matrix, requires_grad=True) for matrix in data]
    both, plain = in_turns(lambda: rx.dare(*tensors).x.sum().backward(), partial(rx.dare, *data))
    print(f"Forward and backward take {1e6 * np.median(both):.0f} µs,", end=" ")
    print(f"which is {np.median(both / plain):.1f} times our NumPy call.")


def grid_gradient(library):
    """The seconds, and the megabytes by which the process's peak grows."""
    a, b, q, _ = (matrix[:, None] for matrix in equations(12, 4, SIDE))
    data = a, b, q, np.linspace(1, 9, SIDE)[:, None, None]
    if library == "JAX":
        import jax

        jax.config.update("jax_enable_x64", True)
        compiled = jax.jit(jax.grad(lambda *data: rx.dare(*data).x.sum(), (0, 1, 2, 3)))
        compiled = compiled.lower(*data).compile()

        def gradient():
            jax.block_until_ready(compiled(*data))
    else:
        import torch

        def gradient():
            tensors = [torch.tensor(matrix, requires_grad=True) for matrix in data]
            rx.dare(*tensors).x.sum().backward()

    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    (seconds,) = best_times(gradient, rounds=5)
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


if __name__ == "__main__":
    print_header(f"the gradient of a {SIDE} x {SIDE} grid at n = 12", "seconds", "peak, MB")
    for library in ("JAX", "PyTorch"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print_row(library, *map(short, pool.apply(grid_gradient, (library,))))
    one_equation()
