"""Each session sets up its own environment. Plain `nox` runs those that CI runs."""

import shutil
from pathlib import Path

import nox

nox.needs_version = ">=2025.2"
nox.options.sessions = ["lint", "types", "cpp", "tests", "nvrtc(cuda='12')", "docs"]

KERNEL = Path("src/riccatix/_kernel/cpp")
PRINT_INCLUDE_PATH = "import sysconfig; print(sysconfig.get_path('include'))"
IN_PARALLEL = "-n", "auto", "--dist=worksteal"
PROJECT = nox.project.load_toml("pyproject.toml")


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def install_without_kernel(session, *packages):
    """For sessions that never run the CPU kernel, and need not wait for the compiler."""
    session.install(".", *packages, env={"RICCATIX_KERNEL": "0"})


@nox.session
def lint(session):
    session.install("ruff")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def types(session):
    session.install("mypy")
    session.run("mypy")


@nox.session
def cpp(session):
    """clang-format, and clang-tidy with Clang's warnings on one variant of each layout."""
    session.install(*group("cpp"))
    sources = [str(path) for path in sorted(KERNEL.rglob("*.*"))]
    session.run("clang-format", "--dry-run", "--Werror", *sources)
    headers = session.run("python", "-c", PRINT_INCLUDE_PATH, silent=True).strip()
    flags = ["--", "-std=c++17", "-Wall", "-Wextra", "-isystem", headers]
    bindings = (KERNEL / f"bindings/{name}.cpp" for name in ("python", "cpu", "threads", "xla"))
    session.run("clang-tidy", "--quiet", *map(str, bindings), *flags)
    for across, extended in ((1, 0), (0, 0), (1, 1)):
        macros = [f"-DRX_ACROSS={across}", f"-DRX_EXTENDED={extended}", "-DRX_VECTOR_BYTES=16"]
        variant = str(KERNEL / "bindings/variant.cpp")
        session.run(
            "clang-tidy", "--quiet", variant, *flags, *macros, "-DRX_DRAIN=drain_baseline_rows"
        )


@nox.session
def tests(session):
    """All that runs on a CPU, with and without the kernel. A warning fails the kernel's build."""
    session.install(".", *group("tests"), env={"RICCATIX_CXXFLAGS": "-Werror"})
    session.run("pytest", *IN_PARALLEL, "-m", "not nvrtc", *session.posargs)


@nox.session
def sanitizers(session):
    """The kernel's tests under AddressSanitizer and UBSan, with GCC."""
    flags = "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all"
    # Objects that were built with other flags would be taken for current.
    shutil.rmtree("build", ignore_errors=True)
    session.install(".", *group("core-tests"), env={"RICCATIX_CXXFLAGS": flags})
    shutil.rmtree("build", ignore_errors=True)
    runtimes = [
        session.run("g++", f"-print-file-name={name}", external=True, silent=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    # Python itself leaks at exit.
    environment = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": "detect_leaks=0"}
    files = ("accuracy", "kernel", "large", "lyapunov", "off_doubling", "stable", "workspace")
    selected = "not (arrays or qz or without_kernel or cupy or strict or jax or torch)"
    tests = [f"tests/test_{name}.py" for name in files]
    session.run("pytest", *IN_PARALLEL, "-k", selected, *tests, *session.posargs, env=environment)


@nox.session
@nox.parametrize("cuda", ["12", "13"])
def nvrtc(session, cuda):
    """Compiles the CUDA kernel. It needs no GPU, but CuPy has no wheels for macOS."""
    install_without_kernel(session, *group("core-tests", f"nvrtc{cuda}"))
    session.run("pytest", "tests/test_nvrtc.py", *session.posargs)


@nox.session
def docs(session):
    install_without_kernel(session, *group("docs"))
    session.run("sphinx-build", "-W", "--keep-going", "docs", "build/docs", *session.posargs)


@nox.session(python="3.12")
def newest_jax(session):
    session.install("--upgrade", ".", "jax", "flatbuffers", *group("core-tests"))
    session.run("pytest", *IN_PARALLEL, "-m", "jax", *session.posargs)


@nox.session
def packaging(session):
    """Installs a wheel, an sdist and a git URL, and once more with no compiler."""
    session.install("build", *group("core-tests"), "numpy", "scipy")
    session.run("pytest", "--noconftest", "tests/installation.py", *session.posargs)


@nox.session
def gpu(session):
    """The backend suite and timings on CuPy, JAX and PyTorch. For CUDA 12: nox -s gpu -- 12"""
    if not shutil.which("nvidia-smi"):
        session.error("No GPU was found: nvidia-smi is missing. Nothing was tested.")
    (cuda,) = session.posargs or ["13"]
    session.install(f".[cuda{cuda},torch]", f"jax[cuda{cuda}]", *group("core-tests"))
    # JAX would take most of the memory for itself.
    session.run("python", "benchmarks/gpu.py", env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"})


@nox.session
def benchmarks(session):
    """nox -s benchmarks -- [a script in benchmarks/, without .py] [its options]"""
    session.install(".", *group("benchmarks"))
    script, *options = session.posargs or ["peers"]
    session.run("python", f"benchmarks/{script}.py", *options)
