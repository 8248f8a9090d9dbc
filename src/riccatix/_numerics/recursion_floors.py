"""The floors of a recursion's results.

A result that tends to zero cannot keep its relative accuracy, so its error is compared with the
larger of its norm and its floor. docs/accuracy.md has the table. Each number here is a matrix of
one entry.
"""

from typing import NamedTuple

from .._backends import Backend
from .._constants import SMALL_FLOOR, TINY_FLOOR
from .._typing import Array
from .definite import diagonal
from .dual import plain
from .matrix import norm, per_member
from .recursion import RecursionStep, Stage


def size_of(lib: Backend, matrix: Array) -> Array:
    """The norm of an array, a `Twofold` or a `Dual`."""
    return per_member(norm(lib, plain(matrix)))


def squared_columns(lib: Backend, matrix: Array) -> Array:
    """The squared norm of each column, as a column."""
    return lib.xp.sum(matrix * matrix, axis=-2, keepdims=True).mT


def _least_nonzero(lib: Backend, column: Array) -> Array:
    """The least positive entry. It is infinite if there is none."""
    return lib.xp.min(lib.xp.where(column > 0, column, lib.xp.inf), axis=-2, keepdims=True)


class LeastWeight(NamedTuple):
    """The least weight, or noise level, that the model has had so far, in the units of X.

    All floors derive from it. The final cost or the prior counts only while Q is zero, because it
    may be huge. A field is infinite until its matrix has been nonzero.
    """

    of_boundary: Array
    finest_of_boundary: Array
    of_q: Array
    of_r: Array

    @classmethod
    def start(cls, lib: Backend, boundary: Array) -> "LeastWeight":
        size = size_of(lib, boundary)
        none = lib.xp.full_like(size, lib.xp.inf)
        finest = _least_nonzero(lib, abs(diagonal(lib, plain(boundary))))
        return cls(_least_nonzero(lib, size), finest, of_q=none, of_r=none)

    def including(self, lib: Backend, q: Array, stage: Stage) -> "LeastWeight":
        """Takes in this Q, and the B and R of the `stage`."""
        of_inputs = abs(diagonal(lib, plain(stage.r))) / squared_columns(lib, plain(stage.b))
        return self._replace(
            of_q=lib.xp.minimum(self.of_q, _least_nonzero(lib, size_of(lib, q))),
            of_r=lib.xp.minimum(self.of_r, _least_nonzero(lib, of_inputs)),
        )

    def value(self, lib: Backend) -> Array:
        xp = lib.xp
        least = xp.minimum(xp.where(xp.isfinite(self.of_q), self.of_q, self.of_boundary), self.of_r)
        return xp.where(xp.isfinite(least), least, 0.0)

    def noise_level(self, lib: Backend) -> Array:
        """The larger of the least weights of Q and of R. It is zero if both have been zero."""
        xp = lib.xp
        return xp.maximum(*(xp.where(xp.isfinite(m), m, 0.0) for m in (self.of_q, self.of_r)))

    def finest(self, lib: Backend, q: Array) -> Array:
        """The least weight of any one state, which may be far less in mixed units."""
        xp, of_q = lib.xp, _least_nonzero(lib, abs(diagonal(lib, plain(q))))
        of_states = xp.where(xp.isfinite(self.of_q), of_q, self.finest_of_boundary)
        return xp.minimum(self.value(lib), of_states)


class RegulatorFloors(NamedTuple):
    """The floors of the regulator's results at one step."""

    x: Array
    linear: Array
    gain: Array
    offset: Array
    #: How far the drift, or an offset as large as its floor, moves the state.
    state: Array
    #: The largest p so far, as it would be if X were no more than the least weight.
    slope: Array


def regulator_floors(
    lib: Backend, stage: Stage, step: RecursionStep, weight: Array, old_slope: Array
) -> RegulatorFloors:
    """`weight` is the least weight, and `old_slope` is from the step before."""
    xp, x_size = lib.xp, size_of(lib, step.cost.x)
    b_size, drift_size = size_of(lib, stage.b), size_of(lib, stage.drift)
    push = xp.maximum(drift_size, size_of(lib, plain(stage.b) @ plain(step.kept.offset)))
    share = xp.where(x_size > weight, weight / x_size, 1.0)
    slope = xp.maximum(old_slope, xp.maximum(weight * push, share * size_of(lib, step.cost.linear)))
    w_size = size_of(lib, step.weight)
    of_gain = (size_of(lib, stage.s) + weight * size_of(lib, stage.a) * b_size) / w_size
    of_offset = SMALL_FLOOR * (size_of(lib, stage.r_linear) + slope * b_size) / w_size
    return RegulatorFloors(
        x=TINY_FLOOR * weight,
        linear=TINY_FLOOR * slope,
        gain=TINY_FLOOR * of_gain,
        offset=of_offset,
        state=xp.maximum(drift_size, b_size * of_offset),
        slope=slope,
    )
