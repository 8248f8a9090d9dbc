"""The route of PyTorch tensors: the eager route, with its implicit derivative."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch

from .. import _kernel
from .._backends import HOST, Backend, backend_of
from .._equation import Array, Equation, Options, Outcome, Output, Shape
from .._kernel import cpu
from .._numerics import derivative
from .._numerics.matrix import adjoint, masked
from . import eager
from .chunks import map_members, usable_cores


def solve(lib: Backend, dtype: str, batch: Shape, equation: Equation, options: Options) -> Outcome:
    matrices = lib.broadcast_members(equation.matrices, batch)
    return Outcome(*_Riccati.apply(equation.discrete, options, *matrices))


class _OnMembers(torch.autograd.Function):  # type: ignore[misc]
    """A function of `discrete`, the options, and matrices of one batch shape."""

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], results: Sequence[Array]) -> None:
        context.discrete, context.options, *matrices = inputs
        context.mark_non_differentiable(*results[2:])
        context.save_for_backward(*matrices, *results)

    @classmethod
    def vmap(cls, info: Any, axes: Sequence[int | None], *inputs: Any) -> tuple[Any, int]:
        def in_front(matrix: Array, axis: int | None) -> Array:
            if axis is None:
                return None if matrix is None else matrix.expand(info.batch_size, *matrix.shape)
            return matrix.movedim(axis, 0)

        return cls.apply(*inputs[:2], *map(in_front, inputs[2:], axes[2:])), 0


class _Riccati(_OnMembers):
    @staticmethod
    def forward(discrete: bool, options: Options, *matrices: Array) -> tuple[Array, ...]:
        lib, equation = backend_of(matrices[0]), Equation(discrete, *matrices)
        dtype, batch = lib.dtype_name(equation.a), tuple(equation.a.shape[:-2])
        if not lib.on_cpu:
            return tuple(eager.solve(lib, dtype, batch, equation, options)[0])
        outcome, _ = eager.solve(HOST, dtype, batch, equation.map(lib.to_host), options)
        return tuple(map(torch.from_numpy, outcome))

    @staticmethod
    def backward(context: Any, x_pull: Array, k_pull: Array, *_: Array) -> tuple[Array, ...]:
        saved, count = context.saved_tensors, len(Outcome._fields)
        equation, outcome = Equation(context.discrete, *saved[:-count]), Outcome(*saved[-count:])
        lib = backend_of(outcome.x)
        point = derivative.point_at(lib, equation, outcome, context.options.stabilizing)

        def pull_back(formula: Callable[..., Array], pull: Array) -> list[Array]:
            def evaluate(x: Array, *matrices: Array) -> Array:
                return formula(lib, point, equation.with_matrices(matrices), x)

            return _pull_back(evaluate, (point.x, *equation.matrices), pull)

        by_gain = [0] * len(equation.matrices)
        if equation.b is not None:
            through_x, *by_gain = pull_back(derivative.gain_correction_at, k_pull)
            x_pull = x_pull + through_x
        x_pull = masked(lib, point.solved, x_pull)
        right_pull = _solve_adjoint(context, *derivative.loop_at(lib, point), x_pull)
        _, *by_x = pull_back(derivative.residual_at, right_pull)
        return None, None, *(p if p is None else p + q for p, q in zip(by_x, by_gain, strict=True))


class _Lyapunov(_OnMembers):
    @staticmethod
    def forward(discrete: bool, options: Options, *matrices: Array) -> tuple[Array]:
        lib, output = backend_of(matrices[0]), Output(tuple(matrices[0].shape[-2:]))
        invert = partial(_invert_lyapunov, discrete, options.stabilizing)
        if not lib.on_cpu:
            flat = [m if m is None else m.reshape(-1, *output.shape) for m in matrices]
            return (invert(lib, *flat)[0].reshape(matrices[0].shape),)

        equation = Equation(discrete, a=matrices[0], e=matrices[1], q=matrices[2]).map(lib.to_host)
        loop, e, right = equation.a, equation.e, equation.q
        if cpu.takes(loop.dtype.name, equation, options):
            (x,) = HOST.allocate([output], loop.shape[:-2], loop.dtype.name)
            flags, workers = _kernel.lyapunov_flags(equation), usable_cores(options.workers)
            cpu.run(flags, workers, _kernel.operands(equation), [x])
        else:
            (x,) = map_members(HOST, invert, (loop, e, right), [output], options.workers)
        return (torch.from_numpy(x),)

    @staticmethod
    def backward(context: Any, pull: Array) -> tuple[Array, ...]:
        loop, e, _, x = context.saved_tensors
        right_pull = _solve_adjoint(context, loop, e, pull)
        apply = partial(derivative.apply_lyapunov, backend_of(x), context.discrete, x=x)
        return None, None, *_pull_back(apply, (loop, e), -right_pull), right_pull


def _invert_lyapunov(
    discrete: bool, stabilizing: bool, lib: Backend, loop: Array, e: Array, right: Array
) -> tuple[Array]:
    return (derivative.invert_lyapunov(lib, Equation(discrete, a=loop, q=right, e=e), stabilizing),)


def _solve_adjoint(context: Any, loop: Array, e: Array, right: Array) -> Array:
    lib = backend_of(loop)
    loop, e = adjoint(lib, loop), None if e is None else adjoint(lib, e)
    return _Lyapunov.apply(context.discrete, context.options, loop, e, right)[0]


def _pull_back(function: Callable[..., Array], at: Sequence[Array], pull: Array) -> list[Array]:
    """The vector-Jacobian product, with None for the arguments that are None."""
    given = {i: argument for i, argument in enumerate(at) if argument is not None}
    _, product = torch.func.vjp(lambda given: function(*map(given.get, range(len(at)))), given)
    return list(map(product(pull)[0].get, range(len(at))))
