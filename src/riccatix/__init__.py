"""Fast, verified, batched algebraic Riccati and Lyapunov equations."""

from ._api import (
    care,
    care_residual,
    dare,
    dare_residual,
    discretize,
    dlyap,
    hinf_norm,
    kalman,
    lyap,
    tvlqr,
)
from ._config import show_config
from ._result.peak_gain import PeakGain
from ._result.pytrees import register_pytrees as _register_pytrees
from ._result.recursion import Filtered, Horizon
from ._result.solution import Discretized, Residual, Solution
from ._status import RiccatiError, RiccatiWarning, Status
from ._version import __version__

__all__ = [
    "Discretized",
    "Filtered",
    "Horizon",
    "PeakGain",
    "Residual",
    "RiccatiError",
    "RiccatiWarning",
    "Solution",
    "Status",
    "__version__",
    "care",
    "care_residual",
    "dare",
    "dare_residual",
    "discretize",
    "dlyap",
    "hinf_norm",
    "kalman",
    "lyap",
    "show_config",
    "tvlqr",
]

_register_pytrees()
