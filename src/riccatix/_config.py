"""What this installation can do."""

from __future__ import annotations

import platform

from ._kernel import cpu, switched_on
from ._solve.chunks import usable_cores
from ._version import __version__

_REQUIRED = ("numpy", "scipy", "array-api-compat")
_BACKENDS = {
    "JAX": ("jax",),
    "CuPy": ("cupy", "cupy-cuda12x", "cupy-cuda13x"),
    "PyTorch": ("torch",),
    "Dask": ("dask",),
}


def show_config() -> None:
    """Print the versions, the kernel with its instruction set, and the backends found."""
    if cpu.native is None:
        kernel = f"not built, so the array code does all the work ({cpu.why_missing})"
    elif not switched_on():
        kernel = "turned off by RICCATIX_KERNEL=0"
    else:
        kernel = f"compiled, {cpu.instruction_set}, for real equations up to order {cpu.MAX_ORDER}"
    lines = {
        "riccatix": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: _version_of(name) for name in _REQUIRED},
        "kernel": kernel,
        "cores": usable_cores(),
        **{name: _version_of(*packages) for name, packages in _BACKENDS.items()},
    }
    print("\n".join(f"{name}: {value}" for name, value in lines.items()))


def _version_of(*packages: str) -> str:
    from importlib.metadata import distributions

    versions = (found.version for name in packages for found in distributions(name=name))
    return next(versions, "not installed")
