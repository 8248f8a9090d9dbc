"""`show_config`, which reports the versions and routes of this installation."""

import platform

from ._constants import MAX_KERNEL_ORDER
from ._kernel import cpu, missing, switched_on
from ._version import __version__

_REQUIRED = ("numpy", "scipy", "array-api-compat")
_BACKENDS = {
    "JAX": ("jax",),
    "CuPy": ("cupy", "cupy-cuda12x", "cupy-cuda13x"),
    "PyTorch": ("torch",),
    "Dask": ("dask",),
}


def show_config() -> None:
    """Print the versions, the state of the kernel, the backends and their GPU routes."""
    if cpu.native is None:
        kernel = f"not built, so the array code does all the work ({missing.reason()})"
    elif not switched_on():
        kernel = "turned off by RICCATIX_KERNEL=0"
    else:
        kernel = f"compiled, {cpu.instruction_set}, up to order {MAX_KERNEL_ORDER}"
    lines = {
        "riccatix": __version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        **{name: _version_of(name) for name in _REQUIRED},
        "kernel": kernel,
        "cores": cpu.usable_cores(),
        **{name: _version_of(*packages) for name, packages in _BACKENDS.items()},
        **{f"{name} on a GPU": _gpu_route(name) for name in ("CuPy", "JAX", "PyTorch")},
    }
    print("\n".join(f"{name}: {value}" for name, value in lines.items()))


def _gpu_route(library: str) -> str:
    """Says whether this library's GPU arrays would use the CUDA kernel, and why."""
    from ._kernel import cuda

    if _version_of(*_BACKENDS[library]) == "not installed":
        return f"no route, since {library} is not installed"
    kernel = f"the CUDA kernel up to order {cuda.MAX_ORDER}"
    if library == "JAX":
        from ._kernel import nvrtc, xla_cuda

        why = xla_cuda.why_unavailable()
        return f"array code, since {why}" if why else f"{kernel}, by NVRTC {nvrtc.version()}"
    if why := cuda.why_unavailable():
        return f"array code, since {why}"
    route = f"{kernel}, since CuPy finds a GPU"
    refusals = (f"; array code on device {i}, since {why}" for i, why in cuda.distrusted.items())
    return route + "".join(refusals)


def _version_of(*packages: str) -> str:
    from importlib.metadata import distributions

    versions = (found.version for name in packages for found in distributions(name=name))
    return next(versions, "not installed")
