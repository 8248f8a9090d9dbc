"""Values in double precision, although JAX is set to single. Their derivatives stay in single."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax

from ..._equation import Output
from ..._typing import Array, Arrays
from .members import Binding, MemberPrimitive, Target, broadcast_members, lower_traced


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_x64(
    function: Callable[..., Sequence[Array]], outputs: Sequence[Output], matrices: Arrays
) -> list[Array]:
    """`function(*matrices)`, which may widen them. It is traced only as the program is lowered."""
    return _with_x64(function, matrices, outputs)


@with_x64.defjvp
def _derivative(function: Any, outputs: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, changes = jax.jvp(lambda matrices: list(function(*matrices)), primals, tangents)
    return with_x64(function, outputs, *primals), changes


def _lower(target: Target, binding: Binding, context: Any, values: Any) -> Any:
    with jax.enable_x64():
        return lower_traced(
            lambda *given: binding.settings(*binding.spread(given)), context, values
        )


_with_x64 = MemberPrimitive("riccatix_in_double", _lower, lambda _, given: broadcast_members(given))
