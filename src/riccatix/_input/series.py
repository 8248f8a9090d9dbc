"""Checks and converts the arguments of the recursions, which have a time axis."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from .._backends import Backend
from .._equation import common_batch
from .._operation import Argument
from .._typing import Array, Shape
from .conversion import as_array, common_arrays

#: A scalar for one of these arguments stands for that multiple of the identity.
RECURSION_WEIGHTS = ("q", "r", "final", "cov")


def read_steps(steps: Any) -> int:
    if isinstance(steps, bool) or not isinstance(steps, Integral):
        raise TypeError(f"steps must be an integer, which is static under jit, not {steps!r}")
    if (steps := int(steps)) < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    return steps


def read_series(
    described: Sequence[Argument], values: Sequence[Any], required: Sequence[str], steps: int | None
) -> tuple[Backend, str, list[Any], int]:
    """Returns the backend, the dtype, the arrays with all their core axes, and the steps.

    If `steps` is None, the number of steps is the length of `y`.
    """
    names = [argument.name for argument in described]
    for name, value in zip(names, values, strict=True):
        if value is None and name in required:
            raise TypeError(f"{name} is required")
    lib, dtype, arrays = common_arrays(names, values)
    if dtype.startswith("complex"):
        raise TypeError(
            f"{_first_complex(names, values)} is complex, but the recursions take real data"
        )
    given = {name: tuple(m.shape) for name, m in zip(names, arrays, strict=True) if m is not None}
    cores = {argument.name: argument.core for argument in described}
    shapes = {name: _with_core(name, shape, cores[name]) for name, shape in given.items()}
    sizes = {"n": shapes["a"][-1], "m": shapes[names[1]][cores[names[1]].index("m") - 3]}
    length = shapes["y"][-2] if steps is None else steps
    for name, shape in shapes.items():
        if any(isinstance(size, float) for size in shape):
            raise ValueError(
                f"{name} has the unknown shape {given[name]}; call compute_chunk_sizes()"
            )
        _check_core(name, shape, cores[name], sizes, given, names[1])
        _check_time(name, shape, cores[name], length, given)
    _check_batch(shapes, cores)

    def shaped(name: str, array: Array) -> Array:
        if tuple(array.shape) != shapes[name]:
            array = lib.xp.reshape(array, shapes[name])
        if given[name] or name in RECURSION_WEIGHTS or shapes[name][-1] == sizes[cores[name][-1]]:
            return array
        # A number stands for every entry of a vector.
        return lib.xp.broadcast_to(array, (*shapes[name][:-1], sizes[cores[name][-1]]))

    with lib.computing():
        arrays = [
            m if m is None else shaped(name, m) for name, m in zip(names, arrays, strict=True)
        ]
    return lib, dtype, arrays, length


def _first_complex(names: Sequence[str], values: Sequence[Any]) -> str:
    pairs = ((k, as_array(k, v)) for k, v in zip(names, values, strict=True) if v is not None)
    return next(name for name, array in pairs if "complex" in str(array.dtype))


def _is_vector(core: Sequence[str]) -> bool:
    return len(core) - (core[0] == "t") == 1


def _with_core(name: str, shape: Shape, core: Sequence[str]) -> Shape:
    """The shape, with any missing core axes added."""
    if len(shape) == 1 and name in ("b", "s", "y"):
        shape = (*shape, 1)
    elif len(shape) == 1 and shape != (1,) and name != "c" and not _is_vector(core):
        hint = f": write np.diag({name}) for one diagonal matrix" * (name in RECURSION_WEIGHTS)
        hint += f", or {name}[:, None, None] for a multiple of the identity at each step" * (
            name in ("q", "r")
        )
        raise ValueError(f"{name} is 1-D, of shape {shape}, but must be a square matrix{hint}")
    return (1,) * (len(core) - len(shape)) + shape


def _check_core(
    name: str,
    shape: Shape,
    core: Sequence[str],
    sizes: dict[str, int],
    given: dict[str, Shape],
    second: str,
) -> None:
    axes = [axis for axis in core if axis != "t"]
    found, expected = shape[-len(axes) :], tuple(sizes[axis] for axis in axes)
    if 0 in shape[-len(core) :]:
        raise ValueError(
            f"{name} has shape {given[name]}, but needs at least one step and one entry"
        )
    is_number = (found == (1, 1) and name in RECURSION_WEIGHTS) or (
        not given[name] and _is_vector(core) and name != "y"
    )
    if found == expected or is_number:
        return
    if name == "a":
        raise ValueError(f"a has shape {given[name]}, but must be square in its last two axes")
    origin = second if "m" in axes and name != second else "a"
    wanted = ", ".join(["...", *["T"] * (core[0] == "t"), *map(str, expected)])
    if name == second:
        wanted = f"..., T, {sizes['n']}, m" if name == "b" else f"..., T, p, {sizes['n']}"
    hint = (
        f" Is {name} transposed?"
        if axes[0] != axes[-1] and found[axes.index("m")] == sizes["n"]
        else ""
    )
    if core[0] == "t" and expected == (1,):
        hint = (
            f" Time is axis -2 of a vector, so write {name}[..., None] for one number at each step."
        )
    raise ValueError(
        f"{name} has shape {given[name]}, but must be ({wanted}), "
        f"since {origin} has shape {given[origin]}.{hint}"
    )


def _check_time(
    name: str, shape: Shape, core: Sequence[str], steps: int, given: dict[str, Shape]
) -> None:
    if core[0] != "t" or shape[-len(core)] in (1, steps):
        return
    origin = f"y has shape {given['y']}" if "y" in given else f"steps is {steps}"
    rest = ", ".join([":"] * (len(core) - 1))
    raise ValueError(
        f"{name} has shape {given[name]}, but its time axis, which is axis -{len(core)}, must have "
        f"the length {steps} or 1, since {origin}. The batch axes come before the time axis, so "
        f"for a batch of {name} that is constant in time write {name}[..., None, {rest}], as N "
        "constant plants have the shape (N, 1, n, n)."
    )


def _check_batch(shapes: dict[str, Shape], cores: dict[str, tuple[str, ...]]) -> None:
    try:
        common_batch(shapes.values(), (len(cores[name]) for name in shapes))
    except ValueError:
        batches = {name: shape[: -len(cores[name])] for name, shape in shapes.items()}
        listed = ", ".join(f"{name} {batch}" for name, batch in batches.items() if batch)
        timeless = " and ".join(name for name in shapes if cores[name][0] != "t")
        raise ValueError(
            f"the batch axes do not broadcast: {listed}. They come before the time axis, which is "
            "axis -3 of a matrix and axis -2 of a vector."
            + f" There is none in {timeless}."
            * bool(timeless)
        ) from None
