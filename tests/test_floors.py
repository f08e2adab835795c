"""The package is a house: each folder is a floor, and imports only from the floors below it."""

import ast
import importlib.util
import re

from helpers import ROOT

PACKAGE = ROOT / "torchepld"
GROUND = {"errors", "launch", "signals"}  # single files that every floor may use


def floors():
    """From the top down, as the first table of the architecture page lists them."""
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[1]
    return re.findall(r"^\| `(\w+)` \|", table, re.M)


def imported_floors(source, package):
    """Of all imports in the `source` of a module in `package`, also those within functions or for types alone."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return {name.split(".")[1] for name in names if name.startswith("torchepld.")} - {"__version__"}


def test_every_folder_is_a_floor():
    assert sorted(floors()) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))
    assert {path.stem for path in PACKAGE.glob("*.py")} == GROUND | {"__init__", "__main__"}


def test_no_import_runs_upward():
    order = floors()
    upward = {}
    for path in PACKAGE.rglob("*.py"):
        folders = path.relative_to(ROOT).parent.parts
        if len(folders) > 1:
            allowed = {*order[order.index(folders[1]) :], *GROUND}
        elif path.stem in GROUND:
            allowed = GROUND
        else:
            continue  # the package's own front door
        if wrong := imported_floors(path.read_text(), ".".join(folders)) - allowed:
            upward[str(path.relative_to(ROOT))] = wrong
    assert upward == {}


def test_every_way_to_import_is_seen():
    source = "import torchepld.cli\nfrom ... import io\ndef late():\n    from ...results.folder import claim\n"
    assert imported_floors(source, "torchepld.model.terms") == {"cli", "io", "results"}
