"""Generates the C++ headers that mirror `_constants.py`. The build runs this file too."""

from pathlib import Path
from runpy import run_path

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
    constants = run_path(str(Path(__file__).parents[1] / "_constants.py"))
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
