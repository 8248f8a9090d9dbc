"""One piece of gpu.py's work: checking an operation's modules, or timing one library."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
import plain_loops
from tables import print_header, print_row, short
from workload import best_times, equations

import riccatix as rx
from riccatix._backends import backend_of
from riccatix._kernel import cpu, cuda
from riccatix._signatures import IN_KERNEL


class Sizes(NamedTuple):
    #: The last fills an H100, which holds 33,792 of the kernel's threads.
    batches: tuple[int, ...] = (1, 1000, 40_000)
    steps: int = 50
    seconds: float = 0.15


TINY = Sizes(batches=(2,), steps=3, seconds=0.001)
# The GPU's results must be this near the CPU kernel's, and plain JAX's, which checks nothing.
AGREEMENT, PLAIN_AGREEMENT = 1e-10, 1e-6
# XLA puts a run of at least this many launches into a CUDA graph.
LAUNCHES_IN_GRAPH = 6


class Workload(NamedTuple):
    title: str
    n: int
    #: Functions of A, B, Q, R and the measurements. `plain` takes JAX arrays.
    ours: Callable
    plain: Callable
    is_gradient: bool = False


def residual(a, b, q, r, y):
    return rx.care_residual(q, a, b, q, r).matrix


def plain_residual(a, b, q, r, y):
    import jax

    return a.mT @ q + q @ a - q @ b @ jax.numpy.linalg.solve(r, b.mT @ q) + q


def chained(function, a, *rest):
    """Launches with no wait between them."""
    for _ in range(LAUNCHES_IN_GRAPH):
        a = 0.1 * function(a, *rest)
    return a


def dare(a, b, q, r, y):
    return rx.dare(a, b, q, r).x


def plain_dare(a, b, q, r, y):
    """It takes a fixed number of steps, so that JAX can differentiate it."""
    import jax

    def loop(going, step, state):
        count, change, *matrices = state
        state = count, change * jax.numpy.ones(()), *matrices
        return jax.lax.fori_loop(0, 12, lambda _, old: step(old), state)

    return plain_loops.dare(jax.numpy, loop, a, b, q, r)


def tvlqr(a, b, q, r, y):
    return rx.tvlqr(a[:, None], b[:, None], q[:, None], r[:, None], steps=y.shape[1]).gain[:, 0]


def plain_tvlqr(a, b, q, r, y):
    import jax
    import scans

    series = (jax.numpy.repeat(m[:, None], y.shape[1], axis=1) for m in (a, b, q, r))
    return jax.vmap(scans.gains)(*series)[:, 0]


def kalman(a, b, q, r, y):
    return rx.kalman(a[:, None], b.mT[:, None], q[:, None], r[:, None], y, cov=q).loglik


def plain_kalman(a, b, q, r, y):
    import jax
    import scans

    return jax.vmap(scans.loglik)(a, b.mT, q, r, q, y)


VALUES = [
    Workload("residual", 4, residual, plain_residual),
    Workload("dare", 4, dare, plain_dare),
    Workload("tvlqr", 4, tvlqr, plain_tvlqr),
    Workload("kalman", 4, kalman, plain_kalman),
]
GRADIENTS = [m._replace(title=f"{m.title}, gradient in A", is_gradient=True) for m in VALUES]
LARGER = Workload("dare", 12, dare, plain_dare)
IN_GRAPH = Workload(
    "residuals in a CUDA graph", 4, partial(chained, residual), partial(chained, plain_residual)
)


class CuPy:
    """Each library makes calls that wait for their results, on the GPU or on the CPU."""

    workloads = (*VALUES, LARGER)

    def __init__(self, is_simulated):
        import cupy

        self.cupy = cupy

    def call(self, function, is_gradient, data, on_gpu):
        if not on_gpu:
            return partial(function, *data)
        arrays = [*map(self.cupy.asarray, data)]

        def call():
            found = function(*arrays)
            found.device.synchronize()
            return found

        return call


class Torch:
    workloads = (*VALUES, *GRADIENTS, LARGER)

    def __init__(self, is_simulated):
        import torch

        self.torch, self.gpu = torch, "cpu" if is_simulated else "cuda"

    def call(self, function, is_gradient, data, on_gpu):
        a, *rest = (self.torch.tensor(m, device=self.gpu if on_gpu else "cpu") for m in data)

        def call():
            found = function(a.requires_grad_(is_gradient), *rest)
            found = self.torch.autograd.grad((found**2).sum(), a)[0] if is_gradient else found
            if a.is_cuda:
                self.torch.cuda.synchronize()
            return found

        return call


class Jax:
    workloads = (*VALUES, *GRADIENTS, IN_GRAPH, LARGER)

    def __init__(self, is_simulated):
        import jax

        jax.config.update("jax_enable_x64", True)
        self.jax, self.gpu = jax, jax.devices("cpu" if is_simulated else "gpu")[0]
        # XLA compiles in the background, while earlier rows are being prepared.
        self.compilers = ThreadPoolExecutor()

    def call(self, function, is_gradient, data, on_gpu):
        jax = self.jax
        arrays = jax.device_put(data, self.gpu if on_gpu else jax.devices("cpu")[0])
        gradient = jax.grad(lambda *given: (function(*given) ** 2).sum())
        lowered = jax.jit(gradient if is_gradient else function).lower(*arrays)
        compiled = self.compilers.submit(lowered.compile)
        return lambda: jax.block_until_ready(compiled.result()(*arrays))


LIBRARIES = {"cupy": CuPy, "jax": Jax, "torch": Torch}


def distance(found, wanted):
    found, wanted = (np.asarray(backend_of(m).to_host(m)) for m in (found, wanted))
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def cell(call, wanted, tolerance, seconds):
    """Microseconds for each member, or what went wrong, and whether the result was right."""
    try:
        # A CUDA graph is recorded in one call and replayed in a later one.
        if not (missed := np.max([distance(call(), wanted) for _ in range(3)])) <= tolerance:
            return f"WRONG by {missed:.0e}", False
        return short(1e6 * best_times(call, seconds=seconds, rounds=1)[0] / len(wanted)), True
    except Exception as error:  # the report goes on, and says what failed
        return f"{type(error).__name__}: {error}".splitlines()[0][:100], False


def prepared(library, workload, batch, steps):
    """The calls on the CPU kernel, on the GPU, and in plain JAX on the GPU."""
    m = workload.n // 2
    data = *equations(workload.n, m, batch), np.random.default_rng(1).random((batch, steps, m))
    routes = [(workload.ours, False), (workload.ours, True)]
    routes += [(workload.plain, True)] * isinstance(library, Jax)
    return [
        library.call(function, workload.is_gradient, data, on_gpu) for function, on_gpu in routes
    ]


def timings(name, is_simulated):
    library, sizes = LIBRARIES[name](is_simulated), TINY if is_simulated else Sizes()
    print(f"\n{name}, in microseconds for each member:")
    on_cpu = "CPU kernel" if cpu.native else "CPU, without its kernel"
    print_header("workload", "n", "batch", on_cpu, "GPU", *["plain JAX"] * (name == "jax"))
    passed = True
    # The largest batch matters most, so it comes first.
    for batch in reversed(sizes.batches):
        rows = [prepared(library, workload, batch, sizes.steps) for workload in library.workloads]
        if name == "jax":
            library.compilers.shutdown()
            library.compilers = ThreadPoolExecutor()
        for workload, calls in zip(library.workloads, rows, strict=True):
            wanted, tolerances = calls[0](), (AGREEMENT, AGREEMENT, PLAIN_AGREEMENT)
            pairs = zip(calls, tolerances, strict=False)
            texts, are_right = zip(
                *(cell(c, wanted, t, sizes.seconds) for c, t in pairs), strict=True
            )
            print_row(workload.title, workload.n, batch, *texts)
            # A wrong rival is no fault of riccatix.
            passed &= all(are_right[:2])
    return passed


def modules(library, operation, has_pool):
    """The launchers compile and check a module at its first use."""
    if library == "jax":
        import jax

        from riccatix._kernel import xla_cuda

        # Without a GPU the modules would be compiled, but not checked.
        if not xla_cuda.gpus_in_use():
            sys.exit(f"JAX finds no GPU, but only {jax.devices()}")
        return xla_cuda.is_ready(operation)
    import cupy

    if not has_pool:
        cupy.cuda.set_allocator(None)
    lib = backend_of(cupy.asarray(np.zeros(1)))
    precisions = [False] + [True] * (IN_KERNEL[operation].precision == "extended")
    with lib.computing():
        return all(cuda.is_ready(lib, operation, extended) for extended in precisions)


def simulate(stack, library):
    """Puts the tests' simulators in the place of a GPU."""
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
    import pytest
    from support import cupy_double

    patch = stack.enter_context(pytest.MonkeyPatch.context())
    if library == "jax":
        from support import simulated_xla

        return stack.enter_context(simulated_xla.installed(patch))
    if library == "torch":
        from support import simulated_torch

        simulated_torch.install(patch)
    return stack.enter_context(cupy_double.installed(patch))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["modules", "timings"])
    parser.add_argument("library", choices=LIBRARIES)
    parser.add_argument("operation", nargs="?", choices=IN_KERNEL)
    parser.add_argument("--simulated", action="store_true")
    parser.add_argument(
        "--no-pool", action="store_true", help="a pool hides accesses out of bounds"
    )
    options = parser.parse_args()
    if options.no_pool:
        os.environ["XLA_PYTHON_CLIENT_ALLOCATOR"] = "platform"
    # Falling back to array code gives a warning, and counts as a failure.
    warnings.simplefilter("error", rx.RiccatiWarning)
    warnings.filterwarnings("ignore", "riccatix has no compiled kernel")
    needs_cupy = options.library == "torch" and not options.simulated and find_spec("cupy")
    if needs_cupy and (why := cuda.why_unavailable()):
        sys.exit(f"PyTorch would use array code, since {why}")
    with ExitStack() as stack:
        if options.simulated:
            simulate(stack, options.library)
        if options.work == "timings":
            sys.exit(not timings(options.library, options.simulated))
        sys.exit(not modules(options.library, options.operation, not options.no_pool))


if __name__ == "__main__":
    main()
