"""The shape of the package: one-way imports, no circles, and no reaching into private names.

Imports inside functions, and those only for type checking, count like any other.
"""

import ast
import graphlib
from collections import defaultdict
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lvjax"
FOUNDATION = {
    "archives",
    "declarations",
    "deferred",
    "display",
    "errors",
    "exports",
    "files",
    "fusion",
    "progress",
    "runtime",
}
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
# Python's own, and public in spite of the underscore.
STANDARD = {"_replace", "_asdict", "_fields", "_make", "_exit"}


def parsed(sources):
    """The syntax trees, by paths such as "models/model"."""
    return {path: ast.parse(source) for path, source in sources.items()}


@pytest.fixture(scope="module")
def trees():
    files = {file.relative_to(PACKAGE).with_suffix(""): file for file in PACKAGE.rglob("*.py")}
    return parsed({path.as_posix(): f.read_text(encoding="utf-8") for path, f in files.items()})


def layer_of(path):
    return path.split("/")[0]


def allowed(layer):
    return FOUNDATION.union({layer}, *map(allowed, RESTS_ON.get(layer, ())))


def imported_names(path, tree):
    """Each name that a module imports from lvjax, as a list of the parts after "lvjax"."""
    package, names = ".".join(["lvjax", *path.split("/")[:-1]]), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.split(".")[0] == "lvjax"]


def upward_imports(path, tree):
    names = imported_names(path, tree)
    used = {name[0] if name and name[0] in LAYERS else "__init__" for name in names}
    return used - allowed(layer_of(path))


def import_circle(trees):
    """The modules of one circle of imports; None if there is none."""

    def module_of(name):
        stems = ["/".join(name[:length]) for length in range(len(name), 0, -1)]
        candidates = [path for stem in stems for path in (stem, f"{stem}/__init__")]
        return next((path for path in candidates if path in trees), "__init__")

    graph = {path: set(map(module_of, imported_names(path, tree))) for path, tree in trees.items()}
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in STANDARD


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def class_members(tree):
    """The names that the module's classes define, in their bodies or on `self`."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            names |= {node.attr} if is_self(node.value) else set()
        for member in node.body if isinstance(node, ast.ClassDef) else ():
            targets = getattr(member, "targets", [getattr(member, "target", member)])
            names |= {getattr(target, "id", getattr(target, "name", "")) for target in targets}
    return names


def foreign_private_names(trees):
    """By module, the private names that it imports from, or reads of, another package.

    An attribute's class is not known here, so it must be one that the module's own package defines.
    """
    own = defaultdict(set)
    for path, tree in trees.items():
        own[layer_of(path)] |= class_members(tree)
    found = {}
    for path, tree in trees.items():
        layer = layer_of(path)
        imported = [name for name in imported_names(path, tree) if name[:1] != [layer]]
        read = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                read.add(node.attr)
            elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
                read |= {arg.value for arg in node.args[1:2] if isinstance(arg, ast.Constant)}
        used = {part for name in imported for part in name} | (read - own[layer])
        if private := sorted(filter(is_private, used)):
            found[path] = private
    return found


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
    assert upward_imports("models/model", ast.parse(source)) == {layer}


@pytest.mark.parametrize(
    "back",
    [
        "from lvjax.models.a import A",
        "def f():\n    from . import a",
        "if TYPE_CHECKING:\n    import lvjax.models.a",
        "from lvjax.models import A",
    ],
)
def test_a_circle_is_seen(back):
    sources = {"models/__init__": "from .a import A", "models/a": "from lvjax.models.b import B"}
    assert import_circle(parsed(sources | {"models/b": ""})) is None
    assert {"models/a", "models/b"} <= set(import_circle(parsed(sources | {"models/b": back})))


@pytest.mark.parametrize(
    "use",
    [
        "from lvjax.models.model import _lags",
        "model._lags()",
        "getattr(model, '_lags')",
        "class Mine(Model):\n    def f(self):\n        return self._lags()",
    ],
)
def test_a_private_name_of_another_package_is_seen(use):
    owner = {"models/model": "class Model:\n    def _lags(self): ..."}
    assert foreign_private_names(parsed(owner | {"plot/a": use})) == {"plot/a": ["_lags"]}
    assert not foreign_private_names(parsed(owner | {"models/a": use}))


def test_imports_point_one_way(trees):
    assert {layer_of(path) for path in trees} <= LAYERS
    wrong = {path: upward_imports(path, tree) for path, tree in trees.items()}
    assert not {path: layers for path, layers in wrong.items() if layers}


def test_no_modules_import_each_other_in_a_circle(trees):
    assert import_circle(trees) is None


def test_no_package_uses_the_private_names_of_another(trees):
    assert foreign_private_names(trees) == {}


def test_a_class_name_means_one_thing(trees):
    homes = defaultdict(list)
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(path)
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
