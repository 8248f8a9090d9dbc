"""Generates the C++ headers that mirror `_constants.py` and `_signatures.py`.

The build imports this file, so it needs only the standard library.
"""

from pathlib import Path
from zlib import crc32

from .. import _constants, _signatures
from .._declarations import Arguments
from .._signatures import AXES, IN_KERNEL

_COMPILED_IF = {
    "extended": "1",
    "extended on a CPU": "RX_VECTOR_BYTES || !RX_EXTENDED",
    "double": "!RX_EXTENDED",
}
_DISPATCH = """namespace riccatix { namespace {
RX_INLINE Report run_operation(const Job& job, const Members& members, Pass pass, Arena arena) {
%sreturn {};
}}}
"""


def generated(only: str | None = None) -> dict[str, str]:
    """The text of each header, by its name. A CUDA module has `only` one operation."""
    values = vars(_constants) | vars(_signatures)
    if only:
        values["SLOT_COUNT"] = _signatures.CUDA_SLOT_COUNT
    declarations = _numbers({name: m for name, m in values.items() if type(m) in (int, float)})
    declarations += f"struct Head {{ long long {', '.join(_constants.Head._fields + AXES)}; }};\n"
    includes, calls = f"#define RX_HAS_SOLVE ({int(only in (None, 'solve'))} && !RX_DUAL)\n", ""
    for kind, (name, signature) in enumerate(IN_KERNEL.items()):
        declarations += _slots(f"{name}_operand", signature.operands)
        declarations += _slots(f"{name}_result", signature.results)
        if only in (None, name):
            for_duals = "" if signature.takes_tangents else " && !RX_DUAL"
            guard = f"#if ({_COMPILED_IF[str(signature.precision)]}){for_duals}\n%s\n#endif\n"
            includes += guard % f'#include "{name}.hpp"'
            calls += (
                guard % f"if (job.kind == {kind}) return {name}_job(job, members, pass, arena);"
            )
    return {
        "constants.hpp": f"#pragma once\nnamespace riccatix {{\n{declarations}}}\n",
        "operations.hpp": includes + _DISPATCH % calls,
    }


def digest() -> str:
    """A checksum of the generated headers, and in a checkout one of the C++ sources after it.

    The CPU kernel carries both. An installed package does not have all the sources.
    """
    found = f"{crc32(str(generated()).encode()):08x}"
    folder = Path(__file__).with_name("cpp")
    if not (folder / "bindings" / "python.cpp").is_file():
        return found
    sources = sorted(folder.rglob("[a-z]*.[ch]pp"), key=Path.as_posix)
    return found + f"{crc32(b''.join(path.read_bytes() for path in sources)):08x}"


def _slots(namespace: str, arguments: Arguments) -> str:
    """Names each argument's position, as in filter_operand::kY. kCount is their number."""
    positions = {argument.name: i for i, argument in enumerate(arguments)}
    return f"namespace {namespace} {{\n{_numbers(positions | {'count': len(arguments)})}}}\n"


def _numbers(values: dict[str, int] | dict[str, float]) -> str:
    return "".join(
        f"[[maybe_unused]] constexpr auto k{name.title().replace('_', '')} = {value!r};\n"
        for name, value in values.items()
    )
