"""The Kalman filter's steps, as steps of the regulator's recursion on the transposed plant.

Time runs forwards. In the notation of recursion.py, X is the covariance, p the mean, W the
innovation's covariance, and h minus the innovation. A measurement is a step with A = I, and a
prediction is a step with B = 0.
"""

from functools import partial
from typing import NamedTuple

from .._backends import Backend
from .._backends.trees import tree_map
from .._signatures import Model, Problem
from .._typing import Array
from .dual import constant_like, plain
from .matrix import adjoint, identity_like
from .recursion import Stage, as_series, at_step, constant, expanded, zeros_like


class Used(NamedTuple):
    """Which sensors are present, as a column, and whether the step is the last."""

    is_present: Array
    is_last: Array


def dual_problem(lib: Backend, model: Model) -> Problem:
    """The regulator's problem whose recursion is this filter's."""
    b = adjoint(lib, model.c)
    return Problem(
        a=adjoint(lib, model.a),
        b=b,
        q=model.q,
        r=model.r,
        r_linear=-model.y,
        final=model.cov,
        q_linear=model.drift,
        final_linear=model.mean,
        s=zeros_like(lib, as_series(at_step(b))),
        drift=zeros_like(lib, model.mean),
    )


def as_model(lib: Backend, dual: Problem) -> Model:
    """The inverse of `dual_problem`."""
    a, c, y = adjoint(lib, dual.a), adjoint(lib, dual.b), -dual.r_linear
    return Model(a, c, dual.q, dual.r, y, dual.final, drift=dual.q_linear, mean=dual.final_linear)


def only_where(lib: Backend, is_used: Array, matrix: Array) -> Array:
    """Zeros the entries that are not used, even if they are NaN."""
    used: Array = tree_map(lambda part: lib.xp.where(is_used, part, 0.0), matrix)
    return used


def finite_part(lib: Backend, matrix: Array) -> Array:
    return only_where(lib, lib.xp.isfinite(plain(matrix)), matrix)


def two_steps(lib: Backend, stage: Stage, used: Used) -> tuple[Stage, Stage, Array]:
    """Splits a time step into its measurement and its prediction.

    The third result is a column with 1 for each sensor that is present. A missing sensor gets a
    zero row of C and a variance of 1, so that it changes nothing. No measurement depends on the
    last prediction, so a NaN in it is dropped.
    """
    xp, stage, n = lib.xp, expanded(lib, stage), plain(stage.a).shape[-1]
    fixed, (is_present, is_last) = partial(constant, lib, stage.a), used
    presence = xp.astype(is_present, plain(stage.a).dtype)
    for_gaps = constant_like(stage.r, (1 - presence) * identity_like(lib, plain(stage.r)))
    measurement = stage._replace(
        a=fixed(n, n, 1),
        b=only_where(lib, is_present.mT, stage.b),
        q=fixed(n, n),
        r=only_where(lib, is_present & is_present.mT, stage.r) + for_gaps,
        r_linear=only_where(lib, is_present, stage.r_linear),
        q_linear=fixed(n, 1),
    )
    a, q, drift = (
        only_where(lib, xp.isfinite(plain(matrix)) | ~is_last, matrix)
        for matrix in (stage.a, stage.q, stage.q_linear)
    )
    prediction = stage._replace(
        a=a,
        b=fixed(n, 1),
        q=q,
        r=fixed(1, 1, 1),
        r_linear=fixed(1, 1),
        q_linear=drift,
        s=fixed(n, 1),
    )
    return measurement, prediction, presence


def what_is_used(lib: Backend, problem: Problem) -> Used:
    """Members with the same gaps share them, and so can share their covariances."""
    y = plain(problem.r_linear)
    (is_present,) = lib.merged_members([~lib.xp.isnan(y)])
    return Used(is_present, is_last=lib.arange(0, y.shape[-3])[:, None, None] == y.shape[-3] - 1)
