"""The derivatives that run as array code under JAX: those of the poles, and second ones."""

import jax
import numpy as np
from gradients import compiled
from tables import print_header, print_row, short
from workload import KINDS, SIZES, best_times, equations

import riccatix as rx

jax.config.update("jax_enable_x64", True)
BATCHES = 1, 500


def pole_gradient(solve):
    return jax.grad(lambda *data: abs(solve(*data).poles).max())


def hessian_product(solve):
    def product(a, *rest):
        gradient = jax.grad(lambda a: solve(a, *rest).x.trace())
        return jax.jvp(gradient, (a,), (a,))[1]

    return product


def time_per_member(derivative, n, m, batch):
    call, _ = compiled(jax.vmap(derivative), equations(n, m, batch))
    assert np.isfinite(call()).all()
    return best_times(call)[0] / batch


if __name__ == "__main__":
    print_header("derivative", "n", "kind", *(f"µs each, of {batch}" for batch in BATCHES))
    for derive in (pole_gradient, hessian_product):
        for n, m, _ in SIZES[:2]:
            for kind in KINDS:
                derivative = derive(getattr(rx, kind))
                times = (1e6 * time_per_member(derivative, n, m, batch) for batch in BATCHES)
                print_row(derive.__name__, n, kind, *map(short, times))
