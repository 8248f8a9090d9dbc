"""Checks and converts the array arguments of any operation, as its signature declares them."""

from collections.abc import Iterable, Mapping, Sequence

from .._backends import Backend, backend_of
from .._backends.dtypes import is_complex
from .._declarations import EITHER, TIME, Argument
from .._equation import MATRIX_CORES, common_batch
from .._operation import Task
from .._typing import Array, ArrayLike, Shape
from .conversion import as_array, common_arrays


def read_operands(
    task: Task, values: Sequence[ArrayLike | None]
) -> tuple[Backend, str, list[Array | None]]:
    """Returns the backend, the dtype, and the first operands as arrays with all their core axes."""
    operation, signature = task.operation, task.operation.signature
    passed = dict(zip(operation.inputs, values, strict=False))
    _check_combination(passed)
    names = [operand.name for operand in passed]
    lib, dtype, arrays = common_arrays(names, values, operation.peak_matrices)
    for operand, value in passed.items() if is_complex(dtype) else ():
        if value is not None and (operand.nonnegative or not signature.takes_complex):
            _check_real(operand.name, as_array(operand.name, value))

    converted = {m: array for m, array in zip(passed, arrays, strict=True) if array is not None}
    given = {operand: tuple(array.shape) for operand, array in converted.items()}
    shapes = {operand: _with_core(operand, shape) for operand, shape in given.items()}
    sizes = operation.sizes(task, [*map(shapes.get, passed)])
    for operand in shapes:
        if operand.flat == EITHER and len(given[operand]) == 1:
            is_column = sizes[operand.axes[-1]] == 1
            shapes[operand] = (*given[operand], 1) if is_column else (1, *given[operand])
    for operand, shape in shapes.items():
        if not signature.takes_empty and 0 in shape[-len(operand.axes) :]:
            raise ValueError(f"{_has(operand, given)}, but needs at least one step and one entry")
        _check_core(operand, shape, sizes, given)
        if operand.has_time:
            _check_time(operand, shape, sizes[TIME], given)
    _check_batch(shapes)

    def shaped(operand: Argument) -> Array:
        array, shape = converted[operand], shapes[operand]
        if array.ndim > len(shape) and array.ndim > 1:
            return array[..., 0, 0]
        if given[operand] != shape:
            array = lib.xp.reshape(array, shape)
        if _fills_vector(operand, given[operand]) and sizes[operand.axes[-1]] != 1:
            return lib.xp.broadcast_to(array, (*shape[:-1], sizes[operand.axes[-1]]))
        return array

    with lib.computing():
        return lib, dtype, [shaped(m) if m in converted else None for m in passed]


def check_sign(name: str, value: ArrayLike | None) -> None:
    """Raises if an argument holds a negative number. A traced or lazy one is not looked at."""
    if type(value) is float and value >= 0:
        return
    lib = backend_of(array := as_array(name, value))
    if lib.is_concrete(array) and (numbers := lib.to_host(array))[numbers < 0].size:
        raise ValueError(f"{name} must not be negative, but holds {numbers[numbers < 0].min():g}")


def batch_shape(shapes: Mapping[str, Shape], cores: Iterable[int] = MATRIX_CORES) -> Shape:
    """Like `common_batch`, but its error names the arguments."""
    try:
        return common_batch(shapes.values(), cores)
    except ValueError:
        pairs = zip(shapes.items(), cores, strict=False)
        listed = ", ".join(f"{name} {tuple(s)}" for (name, s), core in pairs if len(s) > core)
        raise ValueError(f"the batch axes do not broadcast: {listed}") from None


def _check_combination(passed: Mapping[Argument, ArrayLike | None]) -> None:
    given = {operand.name: value for operand, value in passed.items() if value is not None}

    def described(name: str) -> str:
        shape = tuple(as_array(name, given[name]).shape)
        return f"{name} of shape {shape}" if len(shape) > 1 else name

    for operand in passed:
        if operand.required and operand.name not in given:
            raise TypeError(f"{operand.name} is required")
        if operand.name in given and (clashes := [m for m in operand.replaces if m in given]):
            raise ValueError(
                f"{described(operand.name)} cannot be given together with "
                f"{' and '.join(map(described, clashes))}, which it replaces"
            )
    for operand in passed:
        if operand.name in given and (missing := [m for m in operand.needs if m not in given]):
            raise ValueError(
                f"{described(operand.name)} cannot be given without {' and '.join(missing)}"
            )


def _check_real(name: str, array: Array) -> None:
    if "complex" in backend_of(array).dtype_name(array):
        raise TypeError(f"{name} must be real, but the given {name} is complex")


def _has(operand: Argument, shapes: Mapping[Argument, Shape]) -> str:
    return f"{operand.name} has shape {shapes[operand]}"


def _fills_vector(operand: Argument, given: Shape) -> bool:
    """Whether the argument is a number that stands for every entry of a vector."""
    return not given and len(operand.axes_of_step) == 1 and operand.flat is None


def _with_core(operand: Argument, shape: Shape) -> Shape:
    """The shape with exactly the operand's core axes after those of the batch."""
    name, axes = operand.name, operand.axes
    if not axes:
        # A number for each member broadcasts against the matrices, as a scalar weight does.
        if shape[-2:] in ((), (1,), (1, 1)):
            return shape[:-2]
        raise ValueError(
            f"{name} has shape {shape}, but must be a scalar or have the shape (..., 1, 1): "
            f"write {name}[..., None, None] for a batch"
        )
    if len(shape) == 1 and operand.flat:
        return tuple(shape[0] if axis == operand.flat else 1 for axis in axes)
    if len(shape) != 1 or shape == (1,) or len(operand.axes_of_step) == 1:
        return (1,) * (len(axes) - len(shape)) + shape
    if not (operand.weight or operand.scalable):
        raise ValueError(f"{name} has shape {shape}, but must be a square matrix (..., n, n)")
    raise ValueError(
        f"{name} is 1-D, of shape {shape}, which is ambiguous: write np.diag({name}) for one "
        f"diagonal matrix, or {name}[:, None, None] for a multiple of the identity "
        + ("at each step" if operand.has_time else "in each member")
    )


def _check_core(
    operand: Argument, shape: Shape, sizes: Mapping[str, int], given: Mapping[Argument, Shape]
) -> None:
    """Raises unless the axes after time have the `sizes` that earlier operands have set."""
    name, axes = operand.name, operand.axes_of_step
    found = shape[len(shape) - len(axes) :]
    if any(isinstance(size, float) for size in shape[len(shape) - len(operand.axes) :]):
        raise ValueError(f"{name} has the unknown shape {shape}; call compute_chunk_sizes()")
    is_number = found == (1, 1) and (operand.weight or operand.scalable)
    wrong = [axis for axis, size in zip(axes, found, strict=True) if size != sizes[axis]]
    if not wrong or is_number or _fills_vector(operand, given[operand]):
        return
    origins = {axis: next(other for other in given if axis in other.axes) for axis in axes}
    if origins[wrong[0]] == operand:
        raise ValueError(f"{_has(operand, given)}, but must be square in its last two axes")
    wanted = ["...", "T"] if operand.has_time else ["..."]
    wanted += [axis if origins[axis] == operand else str(sizes[axis]) for axis in axes]
    hint = ""
    if len({*axes}) == 2 and found[1 - axes.index(wrong[0])] == sizes[wrong[0]]:
        hint = f" Is {name} transposed?"
    elif operand.has_time and [sizes[axis] for axis in axes] == [1]:
        hint = f" Time is axis -2 of a vector, so write {name}[..., None] for one number a step."
    raise ValueError(
        f"{_has(operand, given)}, but must be ({', '.join(wanted)}), "
        f"since {_has(origins[wrong[0]], given)}.{hint}"
    )


def _check_time(
    operand: Argument, shape: Shape, steps: int, given: Mapping[Argument, Shape]
) -> None:
    name, axis = operand.name, -len(operand.axes)
    if shape[axis] in (1, steps):
        return
    origin = next(
        (_has(other, given) for other in given if other.flat == TIME), f"steps is {steps}"
    )
    raise ValueError(
        f"{_has(operand, given)}, but its time axis, which is axis {axis}, must have the length "
        f"{steps} or 1, since {origin}. The batch axes come before the time axis, so for a batch "
        f"of {name} that is constant in time write {name}[..., None{', :' * (-axis - 1)}], as N "
        "constant plants have the shape (N, 1, n, n)."
    )


def _check_batch(shapes: Mapping[Argument, Shape]) -> None:
    try:
        batch_shape({m.name: shape for m, shape in shapes.items()}, [len(m.axes) for m in shapes])
    except ValueError as error:
        timeless = [operand.name for operand in shapes if not operand.has_time]
        if len(timeless) == len(shapes):
            raise
        hint = f" There is none in {' and '.join(timeless)}." if timeless else ""
        raise ValueError(
            f"{error}. They come before the time axis, which is axis -3 of a matrix and axis -2 of "
            f"a vector.{hint}"
        ) from None
