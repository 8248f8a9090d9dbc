"""A loop whose length depends on the data, and that reverse mode can still go through."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._typing import Array
from ..loop import State, step_where


def repeat(step: Callable[[State], State], state: State, counts: Array, cap: int) -> State:
    """Rounds of a few steps each. Those not needed are skipped, and only their starts are kept."""
    side, most = math.isqrt(cap - 1) + 1, _largest_of_all(counts)

    def if_needed(work: Callable[[Any, Array], Any]) -> Callable[[Any, Array], tuple[Any, None]]:
        def body(state: Any, done: Array) -> tuple[Any, None]:
            return lax.cond(done < most, work, lambda state, _: state, state, done), None

        return jax.checkpoint(body, prevent_cse=False)

    def one_step(state: State, done: Array) -> State:
        return step_where(jnp, step, state, counts > done)

    def one_round(state: State, done: Array) -> Any:
        return lax.scan(if_needed(one_step), state, done + jnp.arange(side, dtype="int32"))[0]

    found: State = lax.scan(if_needed(one_round), state, side * jnp.arange(side, dtype="int32"))[0]
    return found


@jax.custom_batching.custom_vmap
def _largest_of_all(counts: Array) -> Array:
    """Under `vmap` too it is one number, so that a `cond` on it does not run both branches."""
    return jnp.max(counts, initial=0)


@_largest_of_all.def_vmap
def _over_the_batch(size: int, is_batched: Any, counts: Array) -> tuple[Array, bool]:
    return _largest_of_all(counts), False
