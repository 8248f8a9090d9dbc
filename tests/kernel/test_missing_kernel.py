"""What becomes of an install whose kernel could not be built or loaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kernel_build
import riccatix as rx
from riccatix._kernel import cpu

PROGRAM = """
import sys, warnings, numpy as np, riccatix as rx
def solve(count):
    a = np.full((count, 1, 1), 3.0)
    if sys.argv[1] == "jax":
        import jax
        return jax.jit(jax.vmap(lambda a: rx.care(a, 1, 16).x))(a)
    return rx.care(__import__(sys.argv[1]).asarray(a), 1, 16).x
for count in map(int, sys.argv[2:]):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert (abs(solve(count) - 8) < 1e-5).all()
    messages = [str(one.message) for one in caught if one.category is rx.RiccatiWarning]
    print("warnings:", len(messages), *messages)
rx.show_config()
"""
COMPLAINT = "python.cpp:3:10: fatal error: Python.h: No such file or directory"
LIBRARIES = [
    "numpy",
    pytest.param("jax", marks=pytest.mark.jax),
    pytest.param("torch", marks=pytest.mark.torch),
]


@pytest.fixture
def folder(tmp_path):
    """The kernel's folder in a copy of the package that has no kernel."""
    compiled = shutil.ignore_patterns("_native*", "cpp")
    return shutil.copytree(rx.__path__[0], tmp_path / "riccatix", ignore=compiled) / "_kernel"


def printed_by(folder, *arguments, **variables):
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    environment = os.environ | variables
    return subprocess.check_output(command, cwd=folder.parents[1], env=environment, text=True)


def counts_in(printed):
    return [int(line.split()[1]) for line in printed.splitlines() if line.startswith("warnings:")]


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_first_large_batch_warns_and_says_why(library, folder):
    pytest.importorskip(library)
    (folder / "build_error.txt").write_text(f"In file included\n{COMPLAINT}\nterminated.")
    counts = (1000,) if library == "jax" else (10, 1000, 1000)
    printed = printed_by(folder, library, *counts)
    assert counts_in(printed) == ([1] if library == "jax" else [0, 1, 0])
    assert "install riccatix again" in printed
    assert f"The cause: {COMPLAINT}" in printed
    assert f"kernel: not built, so the array code does all the work ({COMPLAINT})" in printed


def test_whoever_turned_it_off_is_not_warned(folder):
    assert counts_in(printed_by(folder, "numpy", 1000, RICCATIX_KERNEL="0")) == [0]


def test_a_kernel_that_does_not_load_is_named(folder):
    (folder / Path(cpu.native.__file__).name).write_bytes(b"damaged")
    printed = printed_by(folder, "numpy", 1000)
    assert counts_in(printed) == [1]
    assert "_native" in printed.partition("kernel: not built")[2].splitlines()[0]


CHANGES = {
    "none": None,
    "a constant": ("_constants.py", "MAX_STEPS = 100", "MAX_STEPS = 99"),
    "an operand": ("_signatures.py", "    y: Array", "    z: Array"),
    "a header": ("_kernel/cpp/job.hpp", "kUsual,", "kNew, kUsual,"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_kernel_from_other_sources_counts_as_missing(change, tmp_path):
    package = shutil.copytree(rx.__path__[0], tmp_path / "riccatix")
    if change == "a header" and not any(package.rglob("*.cpp")):
        pytest.skip("only a checkout compares its C++ sources")
    if CHANGES[change]:
        name, old, new = CHANGES[change]
        (package / name).write_text((package / name).read_text("utf-8").replace(old, new), "utf-8")
    printed = printed_by(package / "_kernel", "numpy", 1000)
    assert printed.count("so rebuild it") == (2 if CHANGES[change] else 0)
    assert ("kernel: compiled" in printed) == (change == "none")


def test_show_config_tells_whether_the_kernel_is_on(monkeypatch, capsys):
    rx.show_config()
    assert f"kernel: compiled, {cpu.instruction_set}" in capsys.readouterr().out
    monkeypatch.setenv("RICCATIX_KERNEL", "0")
    rx.show_config()
    assert "kernel: turned off" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["false", "true", "no-such-compiler"])
def test_what_cannot_compile_is_no_compiler(command, monkeypatch):
    monkeypatch.setenv("CXX", command)
    assert kernel_build.system_compiler() is None


@pytest.mark.skipif(not kernel_build.system_compiler(), reason="it needs GCC or Clang")
def test_a_failed_build_has_the_compiler_s_words(tmp_path):
    with pytest.raises(kernel_build.BuildError, match=r"Python\.h"):
        kernel_build.build(kernel_build.system_compiler(), tmp_path / "module", [], [])


@pytest.mark.skipif(not kernel_build.system_compiler(), reason="it needs GCC or Clang")
def test_a_developer_s_build_compiles_only_what_has_changed(tmp_path, monkeypatch):
    header, source = tmp_path / "answer.hpp", tmp_path / "answer.cpp"
    source.write_text('#include "answer.hpp"\nint answer() { return kAnswer; }')
    monkeypatch.setattr(kernel_build, "SOURCES", [source])
    monkeypatch.setattr(kernel_build, "INSTRUCTION_SETS", {})

    def built_at(text):
        header.write_text(text)
        compiler = kernel_build.system_compiler()
        kernel_build.build(compiler, tmp_path / "module", [], [], "baseline", cache=tmp_path)
        (only_object,) = tmp_path.glob("*.o")
        return only_object.stat().st_mtime_ns

    first = built_at("constexpr int kAnswer = 1;")
    assert built_at("// A comment.\nconstexpr int kAnswer = 1;") == first
    assert built_at("constexpr int kAnswer = 2;") != first


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("g++"), reason="it needs g++")
@pytest.mark.parametrize("place", ["LD_LIBRARY_PATH", "conda"])
def test_nvrtc_is_found_by_its_soname_alone(place, tmp_path):
    (folder := tmp_path / "lib").mkdir()
    source = 'extern "C" int nvrtcVersion(int* a, int* b) { *a = 12; *b = 99; return 0; }'
    command = ["g++", "-xc++", "-", "-shared", "-fPIC", "-o", folder / "libnvrtc.so.12"]
    subprocess.run(command, input=source, text=True, check=True)
    program = "import sys; from riccatix._kernel import nvrtc; sys.path.clear(); "
    program += f"sys.prefix = {str(tmp_path)!r}; " * (place == "conda") + "print(nvrtc.version())"
    environment = os.environ | {"LD_LIBRARY_PATH": str(folder) * (place != "conda")}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert printed.strip() == "12.99"
