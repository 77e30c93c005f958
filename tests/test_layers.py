"""Imports point down the table in docs/contributing.md, and never go in a circle."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "jbridge" / "_src"
MODULES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
    if path.parent != SOURCE
}


def imports_of(path):
    """Those inside functions and for types count too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jbridge._src"):
            package = node.module.removeprefix("jbridge._src").lstrip(".")
            for each in node.names:
                module = f"{package}.{each.name}".lstrip(".")
                yield module if module in MODULES else package


GRAPH = {name: set(imports_of(path)) for name, path in MODULES.items()}


def test_no_module_imports_itself_by_way_of_others():
    graphlib.TopologicalSorter(GRAPH).prepare()
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(GRAPH | {"core.part": {"fit.fit"}}).prepare()


def test_the_map_has_every_folder_above_those_that_it_imports():
    page = (ROOT / "docs" / "contributing.md").read_text()
    rows = re.findall(r"(?m)^\| `(\w+)/` \|.*\| `([\w.]+)` \|$", page)
    order = [folder for folder, _ in rows]
    assert sorted(order) == sorted({name.partition(".")[0] for name in MODULES})
    assert [x.name for x in SOURCE.glob("*.py")] == ["__init__.py"]
    assert [row for row in rows if not SOURCE.joinpath(*row).exists()] == []

    def level(module):
        return order.index(module.partition(".")[0])

    assert [(x, y) for x in GRAPH for y in GRAPH[x] if level(y) < level(x)] == []
