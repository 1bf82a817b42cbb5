"""Imports point down the layers only, and importing the package does no heavy work."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import xspectral

PACKAGE = Path(xspectral.__file__).parent
RANKS = {
    "__init__": 0,
    "_accessor": 1,
    "_labelled": 2,
    "_chunked": 3,
    "_pair": 4,
    "_fit": 5,
    "_predict": 5,
    "_paper": 5,
    "_linear": 6,
    "_statistics": 7,
    "_model": 8,
    "_base": 9,
}
HOMES = {
    "xarray": {"_accessor", "_labelled"},
    "dask": {"_chunked"},
    "distributed": set(),
    "pickle": set(),
    **dict.fromkeys(
        ["pint", "pint_xarray", "pandas", "cftime", "matplotlib"], frozenset({"_labelled"})
    ),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", RANKS)
def test_a_layer_imports_only_from_below(layer):
    paths = [
        p for p in PACKAGE.rglob("*.py") if Path(p.relative_to(PACKAGE).parts[0]).stem == layer
    ]
    assert paths
    for path in paths:
        for library, *inner in imports(path):
            assert layer in HOMES.get(library, RANKS), f"{path} imports {library}"
            if library == "xspectral" and inner[0] != layer:
                assert RANKS[inner[0]] > RANKS[layer], f"{path} imports {inner[0]}"


def test_every_module_belongs_to_a_layer():
    assert {Path(p.relative_to(PACKAGE).parts[0]).stem for p in PACKAGE.rglob("*.py")} == set(RANKS)


def test_the_public_names_are_those_listed():
    public = {name for name in vars(xspectral) if not name.startswith("_")}
    assert public == set(xspectral.__all__) - {"__version__"}


def test_importing_compiles_nothing_and_loads_no_extra():
    script = """
import gc, sys, numba, xspectral
assert not {"matplotlib", "pint", "pyproj", "distributed"} & set(sys.modules)
loops = [o for o in gc.get_objects() if isinstance(o, numba.core.dispatcher.Dispatcher)]
assert loops and not any(loop.signatures for loop in loops)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in nodes)
    assert not [name for name, count in names.items() if count > 1]
