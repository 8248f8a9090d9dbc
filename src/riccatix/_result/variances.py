"""Looks for negative variances in a filter's result, which an indefinite Q, R or prior can cause.

The arguments themselves are not tested. One that is computed as P - APA' in single precision can be
far from semidefinite, and still harmless.
"""

from .._backends import HOST, Backend
from .._constants import NEGATIVE_VARIANCE, OK
from .._numerics.matrix import norm
from .._signatures import Model
from .._status import warn
from .._typing import Array

# Without process noise, a covariance may be all rounding error: up to this share of the prior.
NOISE_OF_PRIOR = 1e-13


def warn_of_negative_variance(lib: Backend, covs: Array, status: Array, model: Model) -> None:
    if _has_one(lib, covs, status, model.q, model.cov):
        warn(
            "a variance in the result's cov is negative, so q, r or cov is not positive "
            "semidefinite. To fit a variance, fit its logarithm or its square root."
        )


def _has_one(lib: Backend, covs: Array, status: Array, q: Array, prior: Array) -> bool:
    """Whether a member that is OK has one. Traced and lazy results are skipped.

    `covs` and `q` have a time axis.
    """
    if not all(map(lib.is_concrete, (covs, status, q, prior))) or 0 in covs.shape:
        return False
    if lib.on_cpu:
        covs, status, q, prior = map(lib.to_host, (covs, status, q, prior))
        lib = HOST
    xp = lib.xp
    with lib.computing():
        least = xp.min(xp.linalg.diagonal(covs), axis=-1)
        if not bool(xp.any(least < 0)):
            return False
        # A weight that is a number stands for a multiple of the identity.
        per_entry = (covs.shape[-1] / q.shape[-1]) ** 0.5
        of_q = norm(lib, xp.where(xp.isfinite(q), q, 0.0)) * per_entry
        of_q = xp.max(of_q, axis=-1, keepdims=True)
        of_prior = xp.where(of_q > 0, 0.0, NOISE_OF_PRIOR * norm(lib, prior)[..., None])
        limit = NEGATIVE_VARIANCE * xp.maximum(of_q, norm(lib, covs)) + of_prior
        return bool(xp.any((least < -limit) & (status == OK)[..., None]))
