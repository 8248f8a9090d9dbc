"""Each way to install, into a clean environment outside the checkout: nox -s packaging."""

import os
import shutil
import subprocess
import sys

import pytest
from support import PROJECT
from support.processor import widest_instruction_set

PROGRAM = """
import importlib.resources, numpy as np, riccatix as rx
from riccatix._kernel import cuda_source
assert importlib.resources.files(rx).joinpath("py.typed").is_file()
assert cuda_source.source("solve", False)
assert rx.dare(np.eye(4, k=1), np.ones(4), np.linspace(1, 2, 1000)[:, None, None]).ok.all()
rx.show_config()
"""
FAST_KERNEL = f"kernel: compiled, {widest_instruction_set()},"
TEST_TOOLS = "pytest", "pytest-timeout", "pytest-xdist", "python-flint", "threadpoolctl"

pytestmark = pytest.mark.timeout(1200)


def built(pattern):
    (path,) = PROJECT.glob(f"dist/{pattern}")
    return path


def output_of(*command, **options):
    return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True, **options)


def install(source, folder, interpreter=sys.executable, **variables):
    """Returns what pip printed, and what the program did."""
    python = folder / "bin" / "python"
    subprocess.run([interpreter, "-m", "venv", folder], check=True)
    environment = {name: value for name, value in os.environ.items() if name not in ("CC", "CXX")}
    pip = python, "-m", "pip", "install", "-v", "--no-cache-dir", source
    return output_of(*pip, env=environment | variables), output_of(
        python, "-c", PROGRAM, cwd=folder
    )


def run_kernel_tests(python):
    subprocess.run([python, "-m", "pip", "install", "-q", *TEST_TOOLS], check=True)
    tests = [f"tests/kernel/test_{name}.py" for name in ("kernel", "large", "threads")]
    tests += ["tests/numerics/test_accuracy.py"]
    selected = "-k", "not (arrays or qz or jax)"
    subprocess.run(
        [python, "-m", "pytest", "-n", "auto", *selected, *tests], cwd=PROJECT, check=True
    )


def test_the_wheel_needs_no_compiler(tmp_path):
    _, printed = install(built("*abi3-manylinux*.whl"), tmp_path, PATH="")
    assert FAST_KERNEL in printed


@pytest.mark.parametrize("source", ["sdist", "git"])
def test_with_a_compiler_zig_is_not_asked_for(source, tmp_path):
    sources = {"sdist": built("*.tar.gz"), "git": f"git+{PROJECT.as_uri()}"}
    log, printed = install(sources[source], tmp_path)
    assert FAST_KERNEL in printed
    assert "Warning" not in printed
    assert "ziglang" not in log


def test_without_a_compiler_zig_builds_a_kernel_that_is_right(tmp_path):
    log, printed = install(built("*.tar.gz"), tmp_path, PATH="", RICCATIX_CXXFLAGS="-Werror")
    assert "Successfully installed ziglang" in log
    assert FAST_KERNEL in printed

    python = tmp_path / "bin" / "python"
    readme_job = output_of(python, PROJECT / "docs/examples/quadrotor.py", env={"PATH": ""})
    assert "10000 OK" in readme_job

    run_kernel_tests(python)


@pytest.mark.skipif(not shutil.which("python3.14t"), reason="python3.14t is not on the PATH")
def test_a_free_threaded_python_gets_the_kernel_and_stays_free(tmp_path):
    _, printed = install(built("*.tar.gz"), tmp_path, "python3.14t", RICCATIX_CXXFLAGS="-Werror")
    assert FAST_KERNEL in printed
    python = tmp_path / "bin" / "python"
    assert (
        output_of(python, "-c", "import riccatix, sys; print(sys._is_gil_enabled())") == "False\n"
    )
    run_kernel_tests(python)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"RICCATIX_CXXFLAGS": "-include absent.h"}, "absent.h"),
        ({"RICCATIX_KERNEL": "0", "PATH": ""}, "RICCATIX_KERNEL=0 was set"),
    ],
)
def test_an_install_without_the_kernel_works_and_says_why(variables, cause, tmp_path):
    log, printed = install(built("*.tar.gz"), tmp_path, **variables)
    assert "ziglang" not in log
    assert printed.count("RiccatiWarning") == 1
    assert cause in printed.partition("kernel: not built")[2]
