"""The results of the solvers, of the residuals and of `discretize`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from .._backends import backend_of, is_compiling
from .._equation import Outcome
from .._status import Status
from .batch import Batch
from .plant import Plant
from .poles import as_solved, poles_of
from .pytrees import register_pytrees, result_class
from .report import count_statuses, describe_solution

_PICKLE_FORMAT = 2


@result_class
@dataclass(frozen=True, eq=False, repr=False)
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

    def __getitem__(self, index: Any) -> Solution:
        register_pytrees()
        lib, batch = backend_of(self.x), tuple(self.status.shape)
        select = self._selector(index)
        equation, wording = self._plant.equation, self._plant.wording._replace(sources=None)
        with lib.computing():
            equation = equation.with_matrices(lib.broadcast_members(equation.matrices, batch))
        plant = replace(self._plant, equation=equation.map(select), wording=wording)
        selected = Solution(*map(select, self._outcome), plant)  # type: ignore[call-arg]
        if "_poles" in self.__dict__:
            selected.__dict__["_poles"] = select(self.__dict__["_poles"])
        return selected

    def __repr__(self) -> str:
        if not hasattr(self.x, "__getitem__") or getattr(self.x, "ndim", 0) < 2:
            # Tree functions put other things in the place of the arrays.
            return f"Solution(x={self.x!r}, status={self.status!r})"
        lib, batch = backend_of(self.x), tuple(self.x.shape[:-2])
        parts = [f"batch={batch}"] if batch else []
        parts += [f"n={self.x.shape[-1]}", lib.dtype_name(self.x)]
        if not lib.is_concrete(self.status):
            parts.append("not computed yet")
        elif batch:
            parts.append(count_statuses(lib.to_host(self.status)) or "empty")
        else:
            parts += [Status(int(self.status)).name, f"residual={float(self.residual):.1e}"]
        return f"Solution({', '.join(parts)})"

    def __getstate__(self) -> dict[str, Any]:
        # Plain values only, so that stored solutions outlive any change of private names.
        results = self._outcome._asdict()
        return {"format": _PICKLE_FORMAT, **results, "plant": self._plant.as_stored()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("this Solution was stored by a newer riccatix; upgrade to load it")
        self.__dict__.update({name: state[name] for name in Outcome._fields})
        self.__dict__["_plant"] = Plant.from_stored(state["plant"])
        register_pytrees()


@result_class
@dataclass(frozen=True, eq=False)
class Residual:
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


@result_class
@dataclass(frozen=True, eq=False)
class Discretized:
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
