"""Zig compiles and links the kernel for other systems: nox -s cross. Nothing is run."""

import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import abi3info
import lief
import pytest
import ziglang

import kernel_build

# What Python's headers need to know of a 64-bit target. This system's pyconfig.h would not do.
SETTINGS = {"HAVE_SSIZE_T": 1, "SIZEOF_INT": 4, "SIZEOF_SIZE_T": 8, "SIZEOF_VOID_P": 8}
SETTINGS |= {"SIZEOF_LONG_LONG": 8, "HAVE_SYS_TYPES_H": 1, "HAVE_SYS_STAT_H": 1}
ON_WINDOWS = {"SIZEOF_LONG": 4, "SIZEOF_WCHAR_T": 2, "MS_WINDOWS": 1, "NT_THREADS": 1}
ON_WINDOWS |= {"Py_ENABLE_SHARED": 1, "HAVE_DECLSPEC_DLL": 1}
ON_MACOS = {"SIZEOF_LONG": 8, "SIZEOF_WCHAR_T": 4, "HAVE_PTHREAD_H": 1}

pytestmark = pytest.mark.timeout(900)


def compiled_for(target, settings, folder):
    headers = shutil.copytree(sysconfig.get_path("include"), folder / "include")
    lines = (f"#define {name} {value}\n" for name, value in (SETTINGS | settings).items())
    (headers / "pyconfig.h").write_text("".join(lines))
    module = folder / "_native.module"
    kernel_build.build([*kernel_build.ZIG, "-target", target], module, [headers], [folder])
    return lief.parse(module)


def test_windows(tmp_path):
    exports = [symbol.name for symbol in abi3info.FUNCTIONS]
    exports += [f"{symbol.name} DATA" for symbol in abi3info.DATAS]
    (tmp_path / "python3.def").write_text("\n".join(["LIBRARY python3.dll", "EXPORTS", *exports]))
    make_library = ["dlltool", "-m", "i386:x86-64", "-d", "python3.def", "-l", "python3.lib"]
    subprocess.run([sys.executable, "-m", "ziglang", *make_library], cwd=tmp_path, check=True)

    module = compiled_for("x86_64-windows-gnu", ON_WINDOWS, tmp_path)
    assert "PyInit__native" in [function.name for function in module.exported_functions]
    needed = {name.lower() for name in module.libraries if not name.startswith("api-ms-win-")}
    assert needed == {"python3.dll", "kernel32.dll"}


@pytest.mark.parametrize("processor", ["x86_64", "aarch64"])
def test_macos(processor, tmp_path):
    module = compiled_for(f"{processor}-macos", ON_MACOS, tmp_path)
    assert "_PyInit__native" in [function.name for function in module.exported_functions]
    _itself, *needed = (library.name for library in module.libraries)
    assert needed == ["/usr/lib/libSystem.B.dylib"]
    # The linker lets any symbol stay undefined, for the sake of Python's.
    unbound = [symbol.name for symbol in module.imported_symbols if symbol.library is None]
    exports = Path(ziglang.__file__).with_name("lib") / "libc/darwin/libSystem.tbd"
    others = {name for name in unbound if not name.startswith(("_Py", "__Py"))}
    assert "_malloc" in others
    assert others <= set(re.findall(r"[\w$.]+", exports.read_text()))
