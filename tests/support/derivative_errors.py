"""Measures the errors of the solvers' derivatives, against high precision. It needs JAX."""

import numpy as np
import pytest

import riccatix as rx
from support import families
from support.cases import error_of
from support.exact import exact_change
from support.families import member
from support.tasks import Derivatives

jax = pytest.importorskip("jax")
jnp = jax.numpy


def one_input_plants(rng, n, count, dtype):
    data = families.plain(rng, n, 1, (count,), dtype=dtype)
    return data | {"q": data["q"] ** 0 * np.eye(n, dtype=dtype), "r": data["r"] ** 0}


def random_change(data, rng):
    changes = {name: m * rng.standard_normal(m.shape) for name, m in data.items()}
    return {name: (m + m.conj().T) / 2 if name in "qrg" else m for name, m in changes.items()}


def derivative_errors(family, kind, rng, order=1, of_poles=False):
    """Of dX and dK or of each pole along changes of every entry, and of the gradient along them."""
    data = {name: np.asarray(m) for name, m in family(rng, kind).items()}
    data = {name: m.astype(np.result_type(*data.values())) for name, m in data.items()}
    changes = [random_change(data, rng) for _ in range(order)]
    solution = getattr(rx, kind)(**data, throw=False)
    exact = exact_change(kind, data, *changes, poles=solution.poles if of_poles else None)
    derivatives = Derivatives(kind, data, solution, of_poles=of_poles)
    forward = derivatives.forward(*changes)
    if of_poles:
        exact = [exact[0][0]]
        errors = [*map(error_of, forward[0], exact[0])]
    else:
        errors = [*map(error_of, forward, exact)]
    # The loss weighs X and K alike, and does not cancel.
    cotangents = [m / (np.linalg.norm(m) ** 2 or 1) for m in exact]
    reverse = derivatives.reverse(*[*cotangents, None][:2], *changes[1:])
    terms = [np.vdot(reverse[name], changes[0][name]).real for name in data]
    missed = abs(
        sum(terms) - sum(np.vdot(*pair).real for pair in zip(cotangents, exact, strict=True))
    )
    return [*errors, missed / (sum(map(abs, terms)) or 1)]


def trace_gradient(solve, data, **options):
    def total(data):
        solution = solve(**data, **options)
        return jnp.trace(solution.x, axis1=-2, axis2=-1).sum(), solution.ok

    return jax.jit(jax.grad(total, has_aux=True))(data)


def curvature_errors(n, dtype, count, checked, rng, modes=((jax.jacrev, jax.jacrev),)):
    """Of the second derivative of trace(X) along a change of A, in the worst of these modes."""
    data = one_input_plants(rng, n, count, dtype)
    changes = rng.standard_normal((count, n, n)).astype(dtype)

    def trace(t, data, change):
        return rx.care(**data | {"a": data["a"] + t * change}).x.trace()

    with jax.enable_x64(dtype == "float64"):
        at = np.zeros(count, dtype), data, changes
        found = np.array([jax.jit(jax.vmap(outer(inner(trace))))(*at) for outer, inner in modes])
    errors = np.where(np.isfinite(found).all(axis=0), 0.0, np.nan)
    for i in np.argsort(-np.nan_to_num(abs(found[0])))[:checked]:
        x, _ = exact_change("care", member(data, i), *[{"a": changes[i]}] * 2, bits=1000)
        errors[i] = abs(found[:, i] / x.trace() - 1).max()
    return errors


def abscissa_errors(n, dtype, count, checked, rng):
    """Of the gradient in A of the largest real part, along a random change. NaN where it is."""
    data, changes = one_input_plants(rng, n, count, dtype), rng.standard_normal((count, n, n))

    def abscissa(a):
        solution = rx.care(**data | {"a": a})
        return solution.poles.real.max(axis=-1).sum(), solution

    with jax.enable_x64(dtype == "float64"):
        gradient, solution = jax.jit(jax.grad(abscissa, has_aux=True))(data["a"])
        gradient, poles = np.asarray(gradient), np.asarray(solution.poles)
    errors = np.where(np.isfinite(gradient).all(axis=(1, 2)), 0.0, np.nan)
    # The largest gains belong to the hardest members.
    for i in np.argsort(-abs(np.asarray(solution.gain)).max(axis=(1, 2)))[:checked]:
        rightmost = poles[i, [poles[i].real.argmax()]]
        (exact,) = exact_change(
            "care", member(data, i), {"a": changes[i]}, poles=rightmost, bits=500
        )
        errors[i] = error_of(np.vdot(gradient[i], changes[i]), exact.real.item())
    return errors
