"""Each session sets up its own environment. Plain `nox` runs those that CI runs."""

import os
import shutil
import sys
from pathlib import Path

import nox

sys.path.insert(0, str(Path(__file__).resolve().parent))
import kernel_build

nox.needs_version = ">=2025.2"
nox.options.sessions = ["lint", "types", "cpp", "tests", "nvrtc_quick", "docs"]

KERNEL = Path("src/riccatix/_kernel/cpp")
PRINT_INCLUDE_PATH = "import sysconfig; print(sysconfig.get_path('include'))"
PRINT_KERNEL_PATH = "import riccatix._kernel as kernel; print(*kernel.__path__)"
IN_PARALLEL = "-n", "auto", "--dist=worksteal"
# What needs no other library than NumPy, and does not spend its time in the array code.
ON_THE_KERNEL = "not (arrays or qz or without_kernel or cupy or strict or jax or torch)"
KERNEL_TESTS = "accuracy", "kernel", "large", "lyapunov", "off_doubling", "stable", "workspace"
KERNEL_TESTS += "least_gamma", "stiff_plants"
KERNEL_TESTS += "recursion_checks", "recursion_derivatives", "recursion_sweeps", "recursions"
KERNEL_TESTS += "smoother", "tangents", "hinf_norm", "stiff_equations", "sg02cw"
PROJECT = nox.project.load_toml("pyproject.toml")


def group(*names):
    return nox.project.dependency_groups(PROJECT, *names)


def files(*names):
    return [str(next(Path("tests").glob(f"*/test_{name}.py"))) for name in names]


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
    flags += kernel_build.generate_headers(Path(session.create_tmp()).resolve())
    flags += kernel_build.choice_macros([*kernel_build.CHOICES], is_portable=True)
    session.run("clang-tidy", "--quiet", *map(str, kernel_build.SOURCES), *flags)
    for layout in kernel_build.INSTRUCTION_SETS["baseline"][2]:
        *macros, source = kernel_build.variant("baseline", layout)
        session.run("clang-tidy", "--quiet", source, *flags, *macros)


@nox.session
def tests(session):
    """All that runs on a CPU, with and without the kernel. A warning fails the kernel's build."""
    session.install(".", *group("tests"), env={"RICCATIX_CXXFLAGS": "-Werror"})
    session.run("pytest", *IN_PARALLEL, "-m", "not nvrtc", *session.posargs)


@nox.session
@nox.parametrize("checks", ["address,undefined", "thread"], ids=["memory", "threads"])
def sanitizers(session, checks):
    """The kernel's tests under GCC's sanitizers, with an assertion on the arena's bounds.

    It makes a developer's build, for the instruction set that RICCATIX_SIMD names, or else AVX2.
    """
    install_without_kernel(session, *group("core-tests"))
    folder = session.run("python", "-c", PRINT_KERNEL_PATH, silent=True).strip()
    simd = [f"--simd={name}"] if (name := os.environ.get("RICCATIX_SIMD")) else []
    flags = f"-DRX_CHECKS -g1 -fsanitize={checks} -fno-sanitize-recover=all"
    compiler = {"RICCATIX_CXXFLAGS": flags, "CXX": "g++"}
    session.run("python", "kernel_build.py", f"--into={folder}", *simd, env=compiler)
    runtimes = [
        session.run("g++", f"-print-file-name={name}", external=True, silent=True).strip()
        for name in ("libtsan.so" if checks == "thread" else "libasan.so", "libstdc++.so")
    ]
    # Python itself leaks at exit, and ThreadSanitizer cannot see how BLAS's threads take turns.
    environment = {"ASAN_OPTIONS": "detect_leaks=0", "OPENBLAS_NUM_THREADS": "1"}
    environment["TSAN_OPTIONS"] = "halt_on_error=1 die_after_fork=0"
    environment["LD_PRELOAD"] = " ".join(runtimes)
    tests = files(*KERNEL_TESTS) if checks != "thread" else files("threads", "large")
    arguments = *IN_PARALLEL, "--capture=sys", "-k", ON_THE_KERNEL, *tests, *session.posargs
    session.run("pytest", *arguments, env=environment)


@nox.session
def arm64(session):
    """The kernel's tests under QEMU. It needs Debian, with clang, lld and qemu-user-static."""
    folder = Path(session.create_tmp()).resolve()
    root, site = folder / "root", folder / "site"
    session.run("sh", "tests/support/arm64_root.sh", str(folder), external=True)
    version = (root / "usr/bin/python3").readlink().name.removeprefix("python")
    wheels = [f"--platform=manylinux_2_{minor}_aarch64" for minor in (17, 26, 27, 28)]
    wheels += [f"--python-version={version}", "--only-binary=:all:", f"--target={site}"]
    session.install(*wheels, *PROJECT["project"]["dependencies"], *group("core-tests"))

    package = shutil.copytree("src/riccatix", site / "riccatix")
    clang = ["clang++", "--target=aarch64-linux-gnu", f"--sysroot={root}"]
    clang += ["-fuse-ld=lld", "-Qunused-arguments"]
    headers = [f"{root}/usr/include/python{version}"]
    kernel_build.build(clang, package / "_kernel/_native.abi3.so", headers, [])
    arguments = *IN_PARALLEL, "--timeout=1200", "-k", ON_THE_KERNEL, *session.posargs
    tests = files("accuracy", "gains", "kernel", "stable", "threads")
    python = str(folder / "python")
    session.run(python, "-m", "pytest", *arguments, *tests, env={"PYTHONPATH": site}, external=True)


@nox.session
def wine(session):
    """The quick tests on the kernel for Windows. It needs wine, and micromamba to fetch Python."""
    folder, version = Path(session.create_tmp()).resolve(), "3.12"
    root, site = folder / "python", folder / "python/Lib/site-packages"
    shutil.rmtree(root, ignore_errors=True)
    create = "micromamba", "create", "-qy", "--platform=win-64", "-c", "conda-forge", "-p", root
    session.run(*create, f"python={version}", external=True)
    # It would crash wine, and the module `platform` does without it.
    (root / "DLLs/_wmi.pyd").unlink()
    wheels = "--platform=win_amd64", f"--python-version={version}", "--only-binary=:all:"
    # pip reads the markers as for this system, and so would leave out pytest's colorama.
    needed = *PROJECT["project"]["dependencies"], *group("core-tests"), "colorama"
    session.install(*wheels, f"--target={site}", *needed)

    # pip's build does not run under wine, so Zig compiles the kernel from here.
    session.install(kernel_build.ZIG_REQUIREMENT)
    zig = [f"{session.bin}/python", *kernel_build.ZIG[1:], "-target", "x86_64-windows-gnu"]
    package = shutil.copytree("src/riccatix", site / "riccatix")
    kernel_build.build(zig, package / "_kernel/_native.pyd", [root / "include"], [root / "libs"])
    environment = {
        "WINEPREFIX": folder / "wine",
        "WINEDEBUG": "-all",
        "WINEPATH": root / "Library/bin",
    }
    # Wine's own C runtime lacks functions that NumPy calls. Microsoft's comes with that Python.
    environment["WINEDLLOVERRIDES"] = "ucrtbase=n"
    # Settings that were made for this system's OpenBLAS can crash that of NumPy for Windows.
    environment |= {name: None for name in os.environ if name.startswith("OPENBLAS_")}
    pytest = "wine", root / "python.exe", "-m", "pytest"
    # Its output goes through a pipe, because Python under wine cannot start if it goes to a file.
    quick = "-m", "quick", *session.posargs
    print(session.run(*pytest, *quick, env=environment, external=True, silent=True))


@nox.session(python="3.11")
def oldest(session):
    """The tests with the lowest versions that pyproject.toml allows, CuPy aside."""

    def lowest(requirements):
        return [requirement.replace(">=", "==") for requirement in requirements]

    extras = PROJECT["project"]["optional-dependencies"]
    needed = [line for name in ("jax", "torch", "dask", "progress") for line in extras[name]]
    needed += PROJECT["project"]["dependencies"] + PROJECT["build-system"]["requires"]
    # That SciPy's own tests, which are run on the drop-ins, import hypothesis.
    session.install(*lowest(needed), *group("core-tests", "peer-tests"), "hypothesis")
    session.install("--no-build-isolation", "--no-deps", ".")
    session.run("pytest", *IN_PARALLEL, "-m", "not nvrtc", *session.posargs)


def run_on_ptx(session, *arguments):
    tests = files("nvrtc", "cuda_kernel", "cuda_launches", "jax_on_cuda")
    environment = {"XDG_CACHE_HOME": Path(session.create_tmp()).resolve()}
    session.run("pytest", "--ptx", *tests, *arguments, *session.posargs, env=environment)


@nox.session
@nox.parametrize("cuda", ["12", "13"])
def nvrtc(session, cuda):
    """Compiles the CUDA kernel, and runs its PTX on the CPU. It needs Linux, but no GPU."""
    # The tests compare the results with those of the CPU kernel.
    session.install(".", *group("core-tests", f"nvrtc{cuda}"))
    run_on_ptx(session, *IN_PARALLEL)


@nox.session
def nvrtc_quick(session):
    """The part of `nvrtc` that fits into CI: the solve's modules, and JAX's lowering."""
    install_without_kernel(session, *group("core-tests", "nvrtc12"))
    of_lowering = "test_nvrtc and not (each_module or flushes)"
    run_on_ptx(session, "-k", f"({of_lowering}) or (assembles and solve-) or default_precision")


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
    """Makes an sdist and a manylinux wheel in dist/, and tries each way to install."""
    session.install(*group("packaging"))
    shutil.rmtree("dist", ignore_errors=True)
    session.run("python", "-m", "build")
    (plain,) = Path("dist").glob("*.whl")
    session.run("auditwheel", "repair", "--wheel-dir=dist", plain)
    plain.unlink()
    session.run("abi3audit", "--strict", "--verbose", *Path("dist").glob("*.whl"))

    for system in ("linux", "macos", "windows"):
        session.run("cibuildwheel", "--print-build-identifiers", f"--platform={system}")
    for schema, path in {
        "github-workflows": ".github/workflows/wheels.yml",
        "citation-file-format": "CITATION.cff",
    }.items():
        session.run("check-jsonschema", f"--builtin-schema=vendor.{schema}", path)
    session.run("pytest", "--noconftest", "tests/project/installation.py", *session.posargs)


@nox.session
def cross(session):
    """Compiles and links the kernel for Windows and both kinds of Mac, and runs none of it."""
    session.install("pytest", "pytest-timeout", "abi3info", "lief", kernel_build.ZIG_REQUIREMENT)
    arguments = "--noconftest", "tests/project/cross_compilation.py", *session.posargs
    session.run("pytest", *arguments, env={"RICCATIX_CXXFLAGS": "-Werror"})


@nox.session
def gpu(session):
    """Installs CuPy, JAX and PyTorch, and runs benchmarks/gpu.py. For CUDA 12: nox -s gpu -- 12"""
    if not shutil.which("nvidia-smi"):
        session.error("No GPU was found: nvidia-smi is missing. Nothing was tested.")
    (cuda,) = session.posargs or ["13"]
    session.install(f".[cuda{cuda},torch]", f"jax[cuda{cuda}]", *group("core-tests"))
    session.run("python", "benchmarks/gpu.py")


@nox.session
def benchmarks(session):
    """nox -s benchmarks -- [a script in benchmarks/, without .py] [its options]"""
    session.install(".", *group("benchmarks"))
    script, *options = session.posargs or ["peers"]
    session.run("python", f"benchmarks/{script}.py", *options)
