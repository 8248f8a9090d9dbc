"""A JAX function as a call that can be timed."""

import time
from functools import partial

import jax


def compiled(function, data):
    """The call, which waits for the device, and the seconds of the first one."""
    call = partial(jax.jit(function), *jax.device_put(data))
    start = time.perf_counter()
    jax.block_until_ready(call())
    return lambda: jax.block_until_ready(call()), time.perf_counter() - start
