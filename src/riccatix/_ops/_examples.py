"""Random operands for the operations' examples."""

import numpy as np

from .._typing import Array

# The size of the example batches: more than a GPU's warp, and not a multiple of it.
EXAMPLE_MEMBERS = 35
EXAMPLE_STEPS = 4


def example(seed: int, diagonal: float, *core: int) -> Array:
    """A random batch with these core axes, near `diagonal` times the identity."""
    noise = np.random.default_rng(seed).uniform(-0.3, 0.3, (EXAMPLE_MEMBERS, *core))
    noise /= max(core, default=1) ** 0.5
    return noise + diagonal * np.eye(*core[-2:]) if diagonal else noise


def example_weight(seed: int, *core: int) -> Array:
    root = example(seed, 1, *core)
    return root @ root.mT
