"""The backend for PyTorch."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from itertools import accumulate, chain, pairwise
from typing import Any

import torch
from array_api_compat import torch as xp
from torch import Tensor

from .._operation import without_gaps
from .indexing import IndexingBackend
from .numpy import HOST
from .process_setting import ProcessSetting

# The settings with which a user lets matmul drop digits: TF32 on a GPU, and bfloat16 on a CPU.
_MATMUL_SETTINGS = {"cuda": "cuda", "cpu": "mkldnn"}
# Before PyTorch 2.9, one setting serves both.
_IS_ONE_SETTING = not hasattr(torch.backends.mkldnn, "matmul")
_MATMUL_PRECISIONS = {"cuda": ProcessSetting()}
_MATMUL_PRECISIONS["cpu"] = _MATMUL_PRECISIONS["cuda"] if _IS_ONE_SETTING else ProcessSetting()


class TorchBackend(IndexingBackend):
    name = "PyTorch"
    records_derivatives = True

    def __init__(self, device: Any) -> None:
        super().__init__(xp, device)
        self.kind: str = device.type
        self.on_cpu = self.kind == "cpu"
        if self.kind == "mps":
            self.widest_float = "float32"

    @contextmanager
    def computing(self) -> Iterator[None]:
        kind = self.kind
        with ExitStack() as stack:
            if kind != "meta" and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
            if precision := _MATMUL_PRECISIONS.get(kind):
                stack.enter_context(precision.changed(partial(_raise_matmul_precision, kind)))
            stack.enter_context(super().computing())
            yield

    def is_concrete(self, array: Tensor) -> bool:
        # Inside a transform of torch.func, even a constant tensor has no values to read.
        transformed = torch._C._are_functorch_transforms_active()
        return not (transformed or array.is_meta or is_traced(array))

    def has_signature(self, array: Tensor) -> bool:
        return not is_traced(array)

    def signature(self, array: Tensor) -> Hashable:
        # This raises under torch.jit.trace, where a shape holds tensors.
        return backend_of(array), array.dtype, array.shape

    def may_remember(self, result: Tensor, source: Tensor) -> bool:
        # Under no_grad the result is detached, and must not be reused where a gradient is wanted.
        return self.is_concrete(result) and result.requires_grad == source.requires_grad

    def constant(self, array: Tensor) -> Tensor:
        return array.detach()

    def dtype_name(self, array: Tensor) -> str:
        return str(array.dtype).removeprefix("torch.")

    def convert(self, array: Tensor, dtype: str) -> Tensor:
        if isinstance(array, Tensor) and array.dtype is getattr(torch, dtype):
            return array
        return super().convert(array, dtype)

    def to_host(self, array: Tensor) -> Tensor:
        # NumPy has no bfloat16.
        return (array.float() if array.dtype is torch.bfloat16 else array).numpy(force=True)

    def memory_limit(self) -> float:
        return HOST.memory_limit() if self.on_cpu else math.inf

    def copy(self, matrix: Tensor) -> Tensor:
        if matrix.requires_grad or 0 not in matrix.stride():
            return matrix.clone()
        held = matrix[tuple(slice(None if step else 1) for step in matrix.stride()[:-2])]
        return held.clone().expand(matrix.shape)

    def at_full_precision(self, function: Callable[..., Tensor], *arrays: Tensor) -> Tensor:
        return _FullPrecision.apply(lambda *given: [function(self, *given)], *arrays)[0]

    def vjp(
        self,
        function: Callable[..., Sequence[Tensor]],
        at: Sequence[Tensor],
        cotangents: Sequence[Tensor],
    ) -> list[Tensor]:
        """The vector-Jacobian product. An argument or a cotangent may be None."""
        return _in_one_piece(partial(_vjp, function), at, cotangents)

    def jvp(
        self,
        function: Callable[..., Sequence[Tensor]],
        at: Sequence[Tensor],
        changes: Sequence[Tensor],
        results: Sequence[Tensor],
    ) -> list[Tensor]:
        """The Jacobian-vector product, by transposing `vjp`. PyTorch's forward mode cannot nest."""
        zeros = [torch.zeros_like(m) if _is_inexact(m) else None for m in results]

        def product(
            at: Sequence[Tensor], zeros: Sequence[Tensor], changes: Sequence[Tensor]
        ) -> Any:
            return _vjp(lambda *cotangents: _vjp(function, at, cotangents), zeros, changes)

        return _in_one_piece(product, at, zeros, changes)

    def power_of_two(self, positive: Tensor) -> Tensor:
        positive = positive.detach()
        return positive / (2 * torch.frexp(positive).mantissa)

    def adjoint(self, matrix: Tensor) -> Tensor:
        # The standard's `conj` has no rule for vmap.
        return matrix.mH

    def inverse(self, matrix: Tensor) -> Tensor:
        found, info = torch.linalg.inv_ex(matrix)
        return torch.where((info == 0)[..., None, None], found, torch.nan)

    def eigenvalues(self, matrix: Tensor) -> Tensor:
        return torch.linalg.eigvals(matrix)

    def eigenpairs(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eig(matrix)
        return values, vectors


_backend_on = lru_cache(TorchBackend)


def backend_of(array: Tensor) -> TorchBackend:
    if torch._C._is_tracing():
        raise RuntimeError(
            "torch.jit.trace cannot record riccatix, and would keep its result as a constant. "
            "Use torch.compile or torch.export, or solve outside the traced function."
        )
    return _backend_on(array.device)


def is_traced(tensor: Tensor) -> bool:
    """Whether the tensor belongs to a compiler or a tracer, which sees only PyTorch's operators."""
    return type(tensor) not in (Tensor, torch.nn.Parameter)


def _raise_matmul_precision(device_type: str) -> Callable[[], object]:
    """Sets full precision if the user lowered it. Returns a function that restores the setting."""
    write: Callable[[str], object]
    if _IS_ONE_SETTING:
        before, full = torch.get_float32_matmul_precision(), "highest"
        write = torch.set_float32_matmul_precision
    else:
        setting = getattr(torch.backends, _MATMUL_SETTINGS[device_type]).matmul
        before, full = setting.fp32_precision, "ieee"
        write = partial(setattr, setting, "fp32_precision")
    if before in (full, "none"):
        return lambda: None
    write(full)
    return partial(write, before)


def alive(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Unwraps tensors that a finished `torch.func.vjp` saved. The wrappers would break the next."""
    return [m if m is None else torch._C._functorch.unwrap_if_dead(m) for m in tensors]


def _in_one_piece(function: Callable[..., Sequence[Tensor]], *groups: Sequence[Tensor]) -> Any:
    """Calls `function(*groups)` as one autograd function.

    Inside a derivative rule, an outer forward mode records such functions but not plain arithmetic.
    """
    ends = [*accumulate(map(len, groups), initial=0)]

    def flat(*tensors: Tensor) -> Sequence[Tensor]:
        return function(*(tensors[start:stop] for start, stop in pairwise(ends)))

    return list(_FullPrecision.apply(flat, *chain(*groups)))


def _vjp(
    function: Callable[..., Sequence[Tensor]], at: Sequence[Tensor], cotangents: Sequence[Tensor]
) -> list[Tensor]:
    given = {i: argument for i, argument in enumerate(alive(at)) if argument is not None}

    def with_cotangents(given: dict[int, Tensor]) -> list[Tensor]:
        results = function(*map(given.get, range(len(at))))
        return [
            result
            for result, cotangent in zip(results, cotangents, strict=True)
            if cotangent is not None
        ]

    _, product = torch.func.vjp(with_cotangents, given)
    (gradients,) = product([cotangent for cotangent in cotangents if cotangent is not None])
    return list(map(gradients.get, range(len(at))))


def _is_inexact(tensor: Tensor) -> bool:
    return tensor is not None and bool(tensor.is_floating_point() or tensor.is_complex())


class _FullPrecision(torch.autograd.Function):  # type: ignore[misc]
    """A function of tensors that is computed, and differentiated, inside `computing`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(function: Callable[..., Sequence[Tensor]], *given: Tensor) -> tuple[Tensor, ...]:
        with backend_of(without_gaps(given)[0]).computing():
            # A result that is a view of an argument could not be saved.
            return tuple(m if m is None else m.clone() for m in function(*given))

    @staticmethod
    def setup_context(context: Any, inputs: Sequence[Any], results: Sequence[Tensor]) -> None:
        context.function, *given = inputs
        context.count, context.lib = len(given), backend_of(without_gaps(given)[0])
        context.set_materialize_grads(False)
        # Save the same tensors for both modes, because the generated vmap rule keeps one list of
        # axes.
        context.save_for_backward(*given, *results)
        context.save_for_forward(*given, *results)

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> tuple[Tensor, ...]:
        if all(cotangent is None for cotangent in cotangents):
            return (None,) * (1 + context.count)
        return None, *context.lib.vjp(
            context.function, context.saved_tensors[: context.count], cotangents
        )

    @staticmethod
    def jvp(context: Any, _: None, *changes: Tensor) -> tuple[Tensor, ...]:
        given, results = (
            context.saved_tensors[: context.count],
            context.saved_tensors[context.count :],
        )
        return tuple(context.lib.jvp(context.function, given, changes, results))
