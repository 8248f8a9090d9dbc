"""Each session sets up its own environment. Plain `nox` runs those that CI runs."""

import shutil

import nox

nox.needs_version = ">=2025.2"
nox.options.sessions = ["lint", "types", "tests", "nvrtc", "docs"]

PROJECT = nox.project.load_toml("pyproject.toml")


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def install_without_kernel(session, *packages):
    """For sessions that never run the CPU kernel, and need not wait for the compiler."""
    session.install(".", *packages, env={"CC": "false", "CXX": "false"})


@nox.session
def lint(session):
    session.install("ruff")
    session.run("ruff", "check")
    session.run("ruff", "format", "--check")


@nox.session
def types(session):
    session.install("mypy", "numpy")
    session.run("mypy")


@nox.session
def tests(session):
    """All that runs on a CPU, with and without the kernel."""
    session.install(".", *group("tests"))
    session.run("pytest", "-n", "auto", "-m", "not torch and not nvrtc", *session.posargs)


@nox.session
def nvrtc(session):
    """Compiles the CUDA kernel. It needs no GPU, but CuPy has no wheels for macOS."""
    install_without_kernel(session, *group("core-tests", "nvrtc"))
    session.run("pytest", "-n", "auto", "tests/test_nvrtc.py", *session.posargs)


@nox.session
def docs(session):
    install_without_kernel(session, *group("docs"))
    session.run("sphinx-build", "-W", "--keep-going", "docs", "build/docs", *session.posargs)


@nox.session
def torch(session):
    session.install(".", "torch==2.13.0", *group("core-tests"))
    session.run("pytest", "-n", "auto", "-m", "torch", *session.posargs)


@nox.session(python="3.12")
def newest_jax(session):
    session.install("--upgrade", ".", "jax", "flatbuffers", *group("core-tests"))
    session.run("pytest", "-n", "auto", "-m", "jax", *session.posargs)


@nox.session
def packaging(session):
    """Installs a wheel, an sdist and a git URL, and once more with no compiler."""
    session.install("build", *group("core-tests"), "numpy", "scipy")
    session.run("pytest", "--noconftest", "tests/installation.py", *session.posargs)


@nox.session
def gpu(session):
    """The backend suite on CuPy and on JAX's GPU. For CUDA 12: nox -s gpu -- 12"""
    if not shutil.which("nvidia-smi"):
        session.error("No GPU was found: nvidia-smi is missing. Nothing was tested.")
    (cuda,) = session.posargs or ["13"]
    session.install(f".[cuda{cuda}]", f"jax[cuda{cuda}]", *group("core-tests"))
    shared_memory = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    session.run("pytest", "--gpu", "tests/test_backends.py", env=shared_memory)


@nox.session
def benchmarks(session):
    """nox -s benchmarks -- [peers | claims | scaling | gradients | accuracy] [options]"""
    session.install(".", *group("benchmarks"))
    script, *options = session.posargs or ["peers"]
    session.run("python", f"benchmarks/{script}.py", *options)
