"""The C++ headers that are written from `_constants.py`. The build runs this file too."""

from pathlib import Path
from runpy import run_path


def generated() -> dict[str, str]:
    """The text of each header, by its name."""
    lines = ["#pragma once", "namespace riccatix {"]
    for name, value in run_path(str(Path(__file__).parents[1] / "_constants.py")).items():
        if type(value) in (int, float):
            lines.append(f"[[maybe_unused]] constexpr auto {_in_cpp(name)} = {value!r};")
    return {"constants.hpp": "\n".join([*lines, "}\n"])}


def _in_cpp(name: str) -> str:
    return "k" + name.title().replace("_", "")
