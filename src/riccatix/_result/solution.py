"""The results of the solvers, of the residuals and of `discretize`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from .._backends import backend_of, is_compiling
from .._constants import SOME_NOT_OK
from .._equation import Outcome
from .._operation import Call, map_present
from .._status import warn
from .._typing import Array
from .base import Batch, Result
from .plant import Plant
from .poles import as_solved, poles_of
from .pytrees import result_class
from .report import describe_sampling, describe_solution


@result_class
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Solution(Batch):
    """The result of a solver, with one entry per member of the batch.

    It is immutable, can be pickled, and is a pytree of JAX and PyTorch. Only the solvers make one.
    ``solution[index]`` is the `Solution` of some members, by NumPy's rules for the batch axes.

    Attributes
    ----------
    x : array, shape (..., n, n)
        The solution, exactly symmetric (Hermitian). NaN where the member failed.
    gain : array, shape (..., m, n), or None
        K of the feedback u = -Kx. None if no `b` was given.
    status : integer array, shape (...)
        One `Status` code per member.
    residual : real array, shape (...)
        The norm of the residual over the sum of the norms of the equation's terms.
    error : real array, shape (...)
        An estimate of the relative error of `x`. NaN with ``refine=False``.
    used_qz : boolean array, shape (...)
        Which members needed QZ or the Schur method, which run on the CPU. A stable Lyapunov
        equation that takes the Schur method only for speed does not count.
    """

    __module__ = "riccatix"

    x: Any
    gain: Any
    status: Any
    residual: Any
    error: Any
    used_qz: Any
    _plant: Plant
    _MAIN_FIELDS = ".x, .gain and .poles"
    _SHOWN = "x", ("n",)
    _PICKLE_FORMAT = 2

    def __init__(
        self, x: Any, gain: Any, status: Any, residual: Any, error: Any, used_qz: Any, _plant: Plant
    ) -> None:
        # This is three times as quick as what a frozen dataclass does.
        own = self.__dict__
        own["x"], own["gain"], own["status"], own["residual"] = x, gain, status, residual
        own["error"], own["used_qz"], own["_plant"] = error, used_qz, _plant

    @property
    def _outcome(self) -> Outcome:
        return Outcome(self.x, self.gain, self.status, self.residual, self.error, self.used_qz)

    @property
    def poles(self) -> Any:
        """The closed-loop eigenvalues, of shape (..., n), complex and unordered. Found lazily.

        Warns if those of an OK member may be off by more than 1e-6 of the largest.
        """
        equation, options = self._plant.equation, self._plant.options
        if is_compiling():
            from .compiled_poles import opaque_poles

            outcome = [*self._outcome]
            return opaque_poles(equation.discrete, equation.matrices, options.stabilizing, outcome)
        if "_poles" in self.__dict__:
            return self.__dict__["_poles"]
        solved = as_solved(equation, options, self._outcome, self._plant.is_borrowed)
        poles = poles_of(equation, options, solved)
        if backend_of(self.x).may_remember(poles, self.x):
            self.__dict__["_poles"] = poles
        return poles

    def explain(self) -> str:
        """The text that an error or a warning gives, also after ``throw=False``."""
        return describe_solution(self._outcome, self._plant)

    def _selected(self, select: Callable[[Array], Array]) -> Self:
        lib, equation = backend_of(self.x), self._plant.equation
        with lib.computing():
            matrices = lib.broadcast_members(equation.matrices, tuple(self.status.shape))
        equation = equation.with_matrices(map_present(select, matrices))
        plant = replace(
            self._plant, equation=equation, wording=self._plant.wording._replace(sources=None)
        )
        selected = type(self)(*map_present(select, self._outcome), plant)  # type: ignore[call-arg]
        if "_poles" in self.__dict__:
            selected.__dict__["_poles"] = select(self.__dict__["_poles"])
        return selected

    def _details(self) -> list[str]:
        return [f"residual={float(self.residual):.1e}"]

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        state["plant"] = state.pop("_plant").as_stored()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_plant": None})
        self.__dict__["_plant"] = Plant.from_stored(state["plant"])


@result_class
@dataclass(frozen=True, eq=False)
class Residual(Result):
    """The result of `care_residual` or `dare_residual`. It is a pytree of JAX and PyTorch.

    Attributes
    ----------
    matrix : array, shape (..., n, n)
        The left-hand side of the equation at `x`.
    closed_loop : array, shape (..., n, n)
        A - BK, with the gain K of `x`.
    relative : real array, shape (...)
        The Frobenius norm of `matrix` over the sum of the norms of the equation's terms.
    norms : real array, shape (..., 2) or (..., 3)
        As in SG02CW, the Frobenius norms of A'XE (A'XA in discrete time), of the
        quadratic term and, in discrete time with `e` given, of E'XE.
    """

    __module__ = "riccatix"

    matrix: Any
    closed_loop: Any
    relative: Any
    norms: Any
    _PICKLE_FORMAT = 2


@result_class
@dataclass(frozen=True, eq=False)
class Discretized(Result):
    """The result of `discretize`. It is immutable, can be pickled, and is a pytree.

    Each field has the whole batch's axes. A member that has no result is NaN in every field.

    Attributes
    ----------
    a : array, shape (..., n, n)
    b : array, shape (..., n, m), or None without `b`
    q : array, shape (..., n, n), or None without `q`
    r : array, shape (..., m, m), or None without `q` and `b`
    s : array, shape (..., n, m), or None without `q` and `b`
        The sampled cost has a cross term, even if the continuous one has none.
    noise : array, shape (..., n, n), or None without `noise`
        The covariance that one period adds to the state.
    """

    __module__ = "riccatix"

    a: Any
    b: Any
    q: Any
    r: Any
    s: Any
    noise: Any
    _PICKLE_FORMAT = 2

    @classmethod
    def _from_call(cls, call: Call, summary: int) -> Self:
        """Warns of each member without a result, since the caller is given no status."""
        lib, operation = call.lib, call.task.operation
        found = operation.named_results(call.results)
        status = found.pop("status")
        if (
            summary & SOME_NOT_OK
            and lib.is_concrete(status)
            and (codes := lib.to_host(status)).any()
        ):
            warn(describe_sampling(lib, codes, operation.named_operands(call.arrays)))
        return cls(**found)
