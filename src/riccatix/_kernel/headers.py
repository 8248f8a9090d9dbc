"""The C++ headers that are written from `_constants.py`. The build runs this file too."""

from pathlib import Path
from runpy import run_path

_COMPILED_IF = {"extended": "1", "double": "!RX_EXTENDED", None: "0"}
_DISPATCH = """namespace riccatix { namespace {
RX_INLINE Report run_operation(const Job& job, const Members& members, Pass pass, Arena arena) {
%sreturn {};
}}}
"""


def generated() -> dict[str, str]:
    """The text of each header, by its name."""
    constants = run_path(str(Path(__file__).parents[1] / "_constants.py"))
    numbers = "".join(
        f"[[maybe_unused]] constexpr auto {_in_cpp(name)} = {value!r};\n"
        for name, value in constants.items()
        if type(value) in (int, float)
    )
    head = f"struct Head {{ long long {', '.join(constants['Head']._fields)}; }};"
    includes = calls = ""
    for kind, (name, (_, precision)) in enumerate(constants["OPERATIONS"].items()):
        guard = f"#if {_COMPILED_IF[precision]}\n%s\n#endif\n"
        includes += guard % f'#include "{name}.hpp"' if precision else ""
        calls += guard % f"if (job.kind == {kind}) return {name}_job(job, members, pass, arena);"
    return {
        "constants.hpp": f"#pragma once\nnamespace riccatix {{\n{numbers}{head}\n}}\n",
        "operations.hpp": includes + _DISPATCH % calls,
    }


def _in_cpp(name: str) -> str:
    return "k" + name.title().replace("_", "")
