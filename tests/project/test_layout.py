"""Imports point down the architecture page's table, and no files import each other."""

import ast
import re
from graphlib import TopologicalSorter

from support import PROJECT

PACKAGE = PROJECT / "src/riccatix"


def imported_by(path):
    """Inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for name in node.names:
                files = (base / f"{name.name}.py", base / name.name / "__init__.py")
                files += (base.with_suffix(".py"), base / "__init__.py")
                yield next(file for file in files if file.is_file())


IMPORTS = {path: set(imported_by(path)) for path in PACKAGE.rglob("*.py")}


def test_no_files_import_each_other():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS) > 50


def test_imports_point_down_the_table():
    page = (PROJECT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = page.partition("| in `src/riccatix` |")[2].partition("\n\n")[0].splitlines()[2:]
    cells = (re.findall(r"`([\w.]+)", row.split("|")[1]) for row in rows)
    depths = {name: depth for depth, names in enumerate(cells) for name in names}

    def depth(path):
        return depths[path.relative_to(PACKAGE).parts[0]]

    pairs = [(path, other) for path, others in IMPORTS.items() for other in others]
    assert [(path, other) for path, other in pairs if depth(other) < depth(path)] == []


def test_no_test_imports_another():
    """jax.test_util is no test."""
    texts = {path: path.read_text("utf-8") for path in (PROJECT / "tests").rglob("*.py")}
    importing = re.compile(r"^\s*(from|import) (\w+\.)?test_(?!util)", re.MULTILINE)
    assert [path for path, text in texts.items() if importing.search(text)] == []
