"""The results that users get."""

from __future__ import annotations

import sys
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import numpy as np

from ._backends import backend_of
from ._backends.base import LazyBackend
from ._equation import Array, Outcome
from ._plant import Plant
from ._status import OK, Status

_PICKLE_FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The result of `care` or `dare`, with one entry per member of the batch.

    It is immutable, can be pickled, and is a JAX pytree. Only the solvers make one.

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
        Which members went through QZ.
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
        with backend_of(self.status).computing():
            return self.status == OK

    @property
    def poles(self) -> Array:
        """The closed-loop eigenvalues, of shape (..., n), complex and unordered. Found lazily."""
        if "_poles" in self.__dict__:
            return self.__dict__["_poles"]
        from ._solve.afterwards import find_poles  # late, to keep `import riccatix` quick

        lib = backend_of(self.x)
        poles = find_poles(lib, self._plant.equation(), self.x, self.gain)
        if lib.is_concrete(poles) or isinstance(lib, LazyBackend):
            self.__dict__["_poles"] = poles
        return poles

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
        self.__dict__["_plant"] = Plant(**state["plant"])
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


def count_statuses(status: Array) -> str:
    """Such as "998 OK, 2 NO_SOLUTION"."""
    codes, counts = np.unique(status, return_counts=True)
    names = {int(known): known.name for known in Status}
    pairs = zip(codes.tolist(), counts.tolist(), strict=True)
    return ", ".join(f"{count} {names.get(code, code)}" for code, count in pairs)


def register_if_jax_is_loaded() -> None:
    if "jax" in sys.modules:
        _register_pytrees()


@cache
def _register_pytrees() -> None:
    from ._backends.jax import register_dataclass

    for kind, static in ((Solution, ()), (Residual, ()), (Plant, ("discrete", "fingerprint"))):
        register_dataclass(kind, [f.name for f in fields(kind) if f.name not in static], static)


register_if_jax_is_loaded()
