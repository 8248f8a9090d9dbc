"""The results that users get."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._backends import backend_of
from .._equation import Array, Outcome
from .._status import OK, Status
from .afterwards import find_poles, is_compiling
from .plant import Plant
from .report import count_statuses, describe
from .wording import PLAIN

_PICKLE_FORMAT = 2


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of a solver, with one entry per member of the batch.

    It is immutable, can be pickled, and is a JAX pytree. Only the solvers make one.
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
        Which members went through a Schur method on the host.
    """

    __module__ = "riccatix"

    x: Array
    gain: Array
    status: Array
    residual: Array
    error: Array
    used_qz: Array
    _plant: Plant

    @property
    def ok(self) -> Array:
        """Which members have the status `Status.OK`."""
        if is_compiling():
            return self.status == OK
        with backend_of(self.status).computing():
            return self.status == OK

    @property
    def poles(self) -> Array:
        """The closed-loop eigenvalues, of shape (..., n), complex and unordered. Found lazily."""
        compiling = is_compiling()
        if not compiling and "_poles" in self.__dict__:
            return self.__dict__["_poles"]
        plant, outcome = self._plant, (self.x, self.gain, self.status, self.error)
        given = plant.discrete, plant.stabilizing, plant.matrices(), outcome
        if compiling:
            from .compiled import opaque_poles

            return opaque_poles(*given)
        poles = find_poles(*given)
        if backend_of(self.x).may_remember(poles, self.x):
            self.__dict__["_poles"] = poles
        return poles

    def explain(self) -> str:
        """The text that an error or a warning gives, also after ``throw=False``."""
        return describe(self, self._plant.equation(), self.__dict__.get("_wording", PLAIN))

    def __getitem__(self, index: Any) -> Solution:
        lib, batch = backend_of(self.x), tuple(self.status.shape)
        parts = index if isinstance(index, tuple) else (index,)
        if all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            # JAX would clamp an index that is out of range.
            np.broadcast_to(0, batch)[parts]

        def select(array: Array) -> Array:
            return array if array is None else lib.select_members(array, batch, index)

        equation = self._plant.equation()
        with lib.computing():
            equation = equation.with_matrices(lib.broadcast_members(equation.matrices, batch))
        results = (select(getattr(self, name)) for name in Outcome._fields)
        plant = replace(self._plant.with_equation(equation.map(select)), is_spread=False)
        selected = Solution(*results, plant)  # type: ignore[call-arg]
        if "_poles" in self.__dict__:
            selected.__dict__["_poles"] = select(self.__dict__["_poles"])
        if "_wording" in self.__dict__:
            selected.__dict__["_wording"] = self.__dict__["_wording"]._replace(sources=None)
        return selected

    def __iter__(self) -> Iterator[Solution]:
        if not self.status.ndim:
            raise TypeError("a Solution cannot be unpacked: read its .x, .gain and .poles")
        return (self[i] for i in range(self.status.shape[0]))

    def __repr__(self) -> str:
        if not hasattr(self.x, "__getitem__") or getattr(self.x, "ndim", 0) < 2:
            # JAX's tree functions put other things in the place of the arrays.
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
        results = {name: getattr(self, name) for name in Outcome._fields}
        return {"format": _PICKLE_FORMAT, **results, "plant": self._plant.as_dict()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > _PICKLE_FORMAT:
            raise ValueError("this Solution was stored by a newer riccatix; upgrade to load it")
        self.__dict__.update({name: state[name] for name in Outcome._fields})
        self.__dict__["_plant"] = Plant(**state["plant"], is_spread=False)
        register_if_jax_is_loaded()


@dataclass(frozen=True, eq=False)
class Residual:
    """The result of `care_residual` or `dare_residual`. It is a JAX pytree.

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

    matrix: Array
    closed_loop: Array
    relative: Array
    norms: Array


class _ExportedPlant(Plant):
    """The plant in a program that `jax.export` stored when solutions had format 1."""


_REGISTERING = threading.Lock()
_registered: list[bool] = []


def register_if_jax_is_loaded() -> None:
    if _registered or "jax" not in sys.modules:
        return
    from .._backends.jax import register_pytree

    def with_spread_plant(solution: Solution) -> Solution:
        if getattr(solution._plant, "is_spread", True):
            return solution
        return replace(solution, _plant=solution._plant.spread(tuple(solution.status.shape)))

    with _REGISTERING:
        if _registered:
            return
        register_pytree(
            Solution, "Solution", [f.name for f in fields(Solution)], (), with_spread_plant
        )
        register_pytree(Residual, "Residual", [f.name for f in fields(Residual)], ())
        register_pytree(Plant, "Plant2", [*"abegqrs"], ("discrete", "stabilizing"))
        register_pytree(_ExportedPlant, "Plant", [*"abeg"], ("discrete", "fingerprint"))
        _registered.append(True)


register_if_jax_is_loaded()
