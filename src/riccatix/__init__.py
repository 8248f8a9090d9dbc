"""Fast, verified, batched algebraic Riccati and Lyapunov equations."""

from ._api import care, care_residual, dare, dare_residual, discretize, dlyap, lyap
from ._config import show_config
from ._result.solution import Discretized, Residual, Solution
from ._status import RiccatiError, RiccatiWarning, Status
from ._version import __version__

__all__ = [
    "Discretized",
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
    "lyap",
    "show_config",
]
