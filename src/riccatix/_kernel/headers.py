"""Generates the C++ headers that mirror `_constants.py`. The build runs this file too."""

from collections.abc import Mapping
from pathlib import Path
from runpy import run_path
from typing import Any
from zlib import crc32

_COMPILED_IF = {
    "extended": "1",
    "extended on a CPU": "RX_VECTOR_BYTES || !RX_EXTENDED",
    "double": "!RX_EXTENDED",
    None: "0",
}
_DISPATCH = """namespace riccatix { namespace {
RX_INLINE Report run_operation(const Job& job, const Members& members, Pass pass, Arena arena) {
%sreturn {};
}}}
"""


def generated(only: str | None = None) -> dict[str, str]:
    """The text of each header, by its name. A CUDA module has `only` one operation."""
    return _headers(_read_constants(), only)


def digest(constants: Mapping[str, Any] | None = None) -> str:
    """A checksum of the generated headers, and in a checkout one of the C++ sources after it.

    The CPU kernel carries both. An installed package does not have all the sources.
    """
    found = f"{crc32(str(_headers(constants or _read_constants(), None)).encode()):08x}"
    folder = Path(__file__).with_name("cpp")
    if not (folder / "bindings" / "python.cpp").is_file():
        return found
    sources = sorted(folder.rglob("[a-z]*.[ch]pp"), key=Path.as_posix)
    return found + f"{crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _read_constants() -> dict[str, Any]:
    return run_path(str(Path(__file__).parents[1] / "_constants.py"))


def _headers(constants: Mapping[str, Any], only: str | None) -> dict[str, str]:
    numbers = "".join(
        f"[[maybe_unused]] constexpr auto {_in_cpp(name)} = {value!r};\n"
        for name, value in constants.items()
        if type(value) in (int, float)
    )
    head = f"struct Head {{ long long {', '.join(constants['Head']._fields)}; }};"
    includes, calls = f"#define RX_HAS_SOLVE {int(only in (None, 'solve'))}\n", ""
    for kind, (name, (_, precision)) in enumerate(constants["OPERATIONS"].items()):
        if only not in (None, name):
            continue
        guard = f"#if {_COMPILED_IF[precision]}\n%s\n#endif\n"
        includes += guard % f'#include "{name}.hpp"' if precision else ""
        calls += guard % f"if (job.kind == {kind}) return {name}_job(job, members, pass, arena);"
    return {
        "constants.hpp": f"#pragma once\nnamespace riccatix {{\n{numbers}{head}\n}}\n",
        "operations.hpp": includes + _DISPATCH % calls,
    }


def _in_cpp(name: str) -> str:
    return "k" + name.title().replace("_", "")
