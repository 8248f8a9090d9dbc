"""A loop for eager libraries, which each member leaves as soon as it is done."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

from .._typing import Array, Namespace
from .trees import tree_map

State = TypeVar("State")


def iterate_shrinking(
    xp: Namespace,
    put_members: Callable[[Array, Array, Array], None],
    step: Callable[[Any, State], tuple[State, Array]],
    fixed: Any,
    state: State,
    cap: int,
    done: Array | None,
) -> State:
    """Implements `Backend.iterate` by dropping finished members from the arrays.

    So a member neither slows the others nor depends on them. The price is one wait for the device
    in each step.
    """
    everyone: Any = None
    members: Any = None

    def write_back() -> None:
        tree_map(lambda whole, part: put_members(whole, members, part), everyone, state)

    for _ in range(cap):
        if done is not None:
            (running,) = xp.nonzero(~done)
            if running.shape[0] == 0:
                break
            if running.shape[0] < done.shape[0]:
                take = partial(_take, xp, running)
                if members is None:
                    everyone, members = tree_map(partial(xp.asarray, copy=True), state), running
                else:
                    write_back()
                    members = take(members)
                fixed, state = tree_map(take, (fixed, state))
        state, done = step(fixed, state)
    if everyone is None:
        return state
    write_back()
    return cast(State, everyone)


def _take(xp: Namespace, members: Array, array: Array) -> Array:
    return xp.take(array, members, axis=0)
