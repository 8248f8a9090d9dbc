"""A loop for libraries that compute at once, from which each member leaves when it is done."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

from .._equation import Array
from .trees import tree_map

if TYPE_CHECKING:
    from .base import Backend

State = TypeVar("State")


def iterate_shrinking(
    lib: Backend,
    step: Callable[[Any, State], tuple[State, Array]],
    fixed: Any,
    state: State,
    cap: int,
    done: Array,
) -> State:
    """A member neither slows the others nor depends on them, for one look at the device a step."""
    xp = lib.xp
    everyone = members = None

    def write_back() -> None:
        tree_map(lambda whole, part: lib.put_members(whole, members, part), everyone, state)

    for _ in range(cap):
        if done is not None:
            (running,) = xp.nonzero(~done)
            if running.shape[0] == 0:
                break
            if running.shape[0] < done.shape[0]:
                if members is None:
                    everyone = tree_map(partial(xp.asarray, copy=True), state)
                    members = lib.arange(0, done.shape[0])
                else:
                    write_back()
                take = partial(_take, lib, running)
                members, fixed, state = tree_map(take, (members, fixed, state))
        state, done = step(fixed, state)
    if everyone is None:
        return state
    write_back()
    return cast(State, everyone)


def _take(lib: Backend, members: Array, array: Array) -> Array:
    return lib.xp.take(array, members, axis=0)
