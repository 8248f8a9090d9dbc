"""Compiles CUDA source to PTX with NVIDIA's NVRTC library, and caches the PTX on disk.

`pip install "jax[cuda13]"` brings NVRTC as a wheel without Python bindings, so it is called through
ctypes. None of this needs a GPU or a driver.
"""

import ctypes
import ctypes.util
import gzip
import hashlib
import locale
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

#: `__grid_constant__` needs compute capability 7.0. CUDA 13 itself starts at 7.5.
LEAST_ARCHITECTURE = 70
#: A driver refuses PTX that is labelled with a newer version than its own, and pip often installs
#: an NVRTC that is newer than the driver. The kernel uses no later instruction than this version's.
PTX_VERSION = "7.8"
# Where the wheels put the library. CUDA 12 comes first, because its PTX runs on more GPUs.
_IN_WHEELS = ("nvidia/cuda_nvrtc/lib/libnvrtc.so.12", "nvidia/cu*/lib/libnvrtc.so.*")
# conda's package and a bare runtime have the library under these names only.
_SONAMES = ("libnvrtc.so.12", "libnvrtc.so.13")


class CompileError(RuntimeError):
    """NVRTC refused the source. The message is its log."""


@cache
def _library() -> ctypes.CDLL | None:
    """NVRTC from a wheel, or else from a conda environment, the loader's path or a toolkit."""
    folders = [Path(folder) for folder in sys.path]
    in_wheels = [path for name in _IN_WHEELS for folder in folders for path in folder.glob(name)]
    for path in in_wheels:
        with suppress(OSError):
            # NVRTC loads this library by its bare name, and the wheel is not on the loader's path.
            for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    for soname in (*(Path(sys.prefix, "lib", name) for name in _SONAMES), *_SONAMES):
        with suppress(OSError):
            return ctypes.CDLL(str(soname))
    with suppress(OSError):
        if name := ctypes.util.find_library("nvrtc"):
            return ctypes.CDLL(name)
    return None


def version() -> str | None:
    """NVRTC's version, such as "13.0", or None if it is not installed."""
    if (library := _library()) is None:
        return None
    major, minor = ctypes.c_int(), ctypes.c_int()
    library.nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return f"{major.value}.{minor.value}"


def ptx_of(source: str, options: Sequence[str]) -> str:
    """PTX for every GPU that this NVRTC supports, from the cache if it is there."""
    key = hashlib.sha256(repr((version(), PTX_VERSION, (*options,), source)).encode())
    name = f"{key.hexdigest()}.ptx.gz"
    # gzip has a checksum, so a damaged file is compiled again.
    with suppress(OSError, EOFError, RuntimeError, zlib.error):
        if stored := gzip.decompress((cache_folder() / name).read_bytes()):
            return stored.decode()
    ptx = _for_older_drivers(_compile(source, options))
    # A cache that cannot be written only costs time. RuntimeError means that there is no home.
    with suppress(OSError, RuntimeError):
        _write_at_once(cache_folder() / name, gzip.compress(ptx.encode(), compresslevel=1))
    return ptx


def _for_older_drivers(ptx: str) -> str:
    """The same PTX, labelled with PTX_VERSION."""
    # Recent NVRTCs mark some loads with this hint, which needs version 8.3. It changes no result.
    ptx = re.sub(r'\.pragma "used_bytes_mask[^"]*";', "", ptx)
    return re.sub(r"(?m)^\.version .*", f".version {PTX_VERSION}", ptx, count=1)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "riccatix")


def _write_at_once(path: Path, content: bytes) -> None:
    """Writes a file such that another process sees either all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, path.name)
        draft.write_bytes(content)
        draft.replace(path)


def _compile(source: str, options: Sequence[str]) -> str:
    if (library := _library()) is None:
        raise CompileError("NVRTC is not installed")
    # Without this, NVRTC 12 takes a lambda for host code. CuPy adds the same option itself.
    flags = [
        *options,
        "--device-as-default-execution-space",
        f"--gpu-architecture=compute_{_oldest_architecture(library)}",
    ]
    arguments = (ctypes.c_char_p * len(flags))(*(flag.encode() for flag in flags))
    program, users_locale = ctypes.c_void_p(), locale.setlocale(locale.LC_ALL)
    library.nvrtcCreateProgram(
        ctypes.byref(program), source.encode(), b"riccatix.cu", 0, None, None
    )
    try:
        if code := library.nvrtcCompileProgram(program, len(flags), arguments):
            raise CompileError(_read_text(library, program, "ProgramLog") or f"NVRTC error {code}")
        return _read_text(library, program, "PTX")
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
        # NVRTC 12.1 changes the locale of the whole process.
        if locale.setlocale(locale.LC_ALL) != users_locale:
            locale.setlocale(locale.LC_ALL, users_locale)


def _oldest_architecture(library: ctypes.CDLL) -> int:
    """The driver translates PTX for any newer GPU, so one text serves them all."""
    count = ctypes.c_int()
    library.nvrtcGetNumSupportedArchs(ctypes.byref(count))
    supported = (ctypes.c_int * count.value)()
    library.nvrtcGetSupportedArchs(supported)
    return max(LEAST_ARCHITECTURE, min(supported))


def _read_text(library: ctypes.CDLL, program: ctypes.c_void_p, part: str) -> str:
    size = ctypes.c_size_t()
    getattr(library, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
    text = ctypes.create_string_buffer(size.value)
    getattr(library, f"nvrtcGet{part}")(program, text)
    return text.value.decode(errors="replace")
