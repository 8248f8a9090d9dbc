"""Compiles a text into a shared library, for the simulations of a GPU."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path


class CompileException(Exception):
    """It has the name of CuPy's."""


def compiled(command, text):
    """The `command` reads the text from its input.

    The library is kept on disk, so that the processes of one test run share it.
    """
    digest = hashlib.sha256(repr((command, text)).encode()).hexdigest()[:16]
    path = Path(tempfile.gettempdir(), f"riccatix-simulated-{os.getuid()}-{digest}.so")
    if not path.exists():
        own = path.with_suffix(f".{os.getpid()}")
        command = [*command, "-shared", "-fPIC", "-o", own]
        run = subprocess.run(command, input=text, text=True, capture_output=True)
        if run.returncode:
            raise CompileException(run.stderr[:1000])
        own.replace(path)
    return ctypes.CDLL(path)


def addresses_of(arrays):
    """A launch's arguments as CUDA takes them: each by its address."""
    return (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
