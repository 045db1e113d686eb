"""Imports point one way, also those inside functions and those only for type checking."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lvjax"
FOUNDATION = {"archives", "errors", "display", "files", "fusion", "progress", "runtime"}
RESTS_ON = {
    "data": set(),
    "models": set(),
    "integrate": {"models"},
    "analysis": {"integrate"},
    "theory": {"analysis"},
    "bifurcation": {"analysis"},
    "inference": {"analysis", "data"},
    "sweeps": {"integrate"},
    "plot": {"theory", "bifurcation", "inference", "sweeps"},
    "__init__": {"plot"},
    "cli": {"__init__"},
    "__main__": {"cli"},
}
LAYERS = FOUNDATION | RESTS_ON.keys()


def allowed(layer):
    return FOUNDATION.union({layer}, *map(allowed, RESTS_ON.get(layer, ())))


def imported_layers(source, package):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = [[*name.split("."), ""] for name in names]
    return {path[1] if path[1] in LAYERS else "__init__" for path in paths if path[0] == "lvjax"}


@pytest.mark.parametrize(
    ("source", "layer"),
    [
        ("import lvjax.plot.style", "plot"),
        ("from lvjax import cli", "cli"),
        ("def f():\n    from ..analysis import jacobian", "analysis"),
        ("import lvjax as lv", "__init__"),
    ],
)
def test_an_upward_import_is_seen(source, layer):
    assert imported_layers(source, "lvjax.models") - allowed("models") == {layer}


def test_imports_point_one_way():
    wrong = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        assert parts[0] in LAYERS, f"{file} belongs to no layer"
        used = imported_layers(file.read_text(encoding="utf-8"), ".".join(["lvjax", *parts[:-1]]))
        if upward := used - allowed(parts[0]):
            wrong["/".join(parts)] = upward
    assert not wrong
