"""The eigenvalues of the closed loop."""

from __future__ import annotations

from .._backends import Backend
from .._equation import Array, Equation
from .derivative import harmless
from .matrix import expand, identity_like, is_finite, masked
from .residual import closed_loop, gain
from .scaling import descriptor_inverse


def closed_loop_poles(lib: Backend, plant: Equation, x: Array, k: Array) -> Array:
    """NaN for the members that have no X. Without a gain `k`, it is found from X."""
    xp = lib.xp
    solved = is_finite(lib, x)
    plant = expand(lib, harmless(lib, plant, solved))
    k = gain(lib, plant, masked(lib, solved, x)) if k is None else masked(lib, solved, k)
    loop = closed_loop(plant, k)
    if plant.e is not None:
        loop = descriptor_inverse(lib, plant.e) @ loop
    # Eigenvalue solvers refuse NaN, and their derivatives want distinct eigenvalues.
    solved = solved & is_finite(lib, loop)
    distinct = identity_like(lib, loop) * xp.astype(lib.arange(0, plant.states), loop.dtype)
    return xp.where(solved[..., None], lib.eigenvalues(masked(lib, solved, loop, distinct)), xp.nan)
