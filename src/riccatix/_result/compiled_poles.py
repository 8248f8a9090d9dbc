"""`poles_of` for torch.compile, which puts it into its graph without tracing it."""

from collections.abc import Sequence
from typing import Any

from torch.compiler import allow_in_graph

from .._equation import Equation, Options, Outcome
from .._routes import torch_rules  # noqa: F401  (its operator must exist before tracing begins)
from .._typing import Array
from .poles import poles_of


@allow_in_graph
def opaque_poles(
    discrete: bool, matrices: Sequence[Any], stabilizing: bool, outcome: Sequence[Array]
) -> Array:
    return poles_of(Equation(discrete, *matrices), Options(stabilizing), Outcome(*outcome))
