"""What `lvjax models` prints.

Importing a family would import JAX, which takes seconds, so its declarations are read from source.
"""

import ast
from collections.abc import Iterator
from typing import Any

from lvjax.exports import PACKAGE, Export, exported_families

_TEXT_MODELS = """\
Other models go in the [model] table of a config, for `lvjax run`:

equations: Any system of ordinary differential equations.
    equations = { x = "r*x*(1 - x/k)" }
    parameters = { r = 1.0, k = 10.0 }

reactions: Reactions under mass action.
    reactions = ["X -> 2 X, a", "X + Y -> 2 Y, b", "Y -> 0, c"]
    parameters = { a = 1.0, b = 0.5, c = 1.0 }

random: A glv with a random interaction matrix.
    random = { size = 20, seed = 0, connectance = 0.3, strength = 0.2 }"""

_BOUNDS = {"real": "", "nonnegative": " >= 0", "positive": " > 0"}


def family_records() -> dict[str, dict[str, Any]]:
    """Each family's purpose, equations, parameters and any species of its own, by its name."""
    return {key: _record(export) for key, export in exported_families().items()}


def describe_models() -> str:
    """Each family's purpose, equations and parameters, then the models written in configs."""
    blocks = []
    for name, family in family_records().items():
        parameters = [_describe_parameter(key, **p) for key, p in family["parameters"].items()]
        lines = [*family.get("equations", ()), f"parameters: {', '.join(parameters)}"]
        if "roles" in family:
            roles = map("{} ({})".format, family["species"], family["roles"])
            lines.append(f"species: {', '.join(roles)}")
        blocks.append("\n    ".join([f"{name}: {family['purpose']}", *lines]))
    return "\n\n".join([*blocks, _TEXT_MODELS])


def _record(export: Export) -> dict[str, Any]:
    path = PACKAGE.joinpath(*export.module.split(".")).with_suffix(".py")
    module = ast.parse(path.read_text(encoding="utf-8"))
    classes = {node.name: node for node in module.body if isinstance(node, ast.ClassDef)}
    declared = dict(_declarations(classes, export.name))
    record: dict[str, Any] = {
        "purpose": (ast.get_docstring(classes[export.name]) or "").partition("\n")[0]
    }
    for key, name in [("equations", "formula"), ("species", "species"), ("roles", "roles")]:
        if name in declared:
            record[key] = list(ast.literal_eval(declared[name]))
    record["parameters"] = {
        name: _parameter_record(value)
        for name, value in declared.items()
        if isinstance(value, ast.Call) and ast.unparse(value.func).endswith("parameter")
    }
    return record


def _declarations(classes: dict[str, ast.ClassDef], name: str) -> Iterator[tuple[str, ast.expr]]:
    """The assignments in a class, after those of its bases in the same module."""
    for base in map(ast.unparse, classes[name].bases):
        if base in classes:
            yield from _declarations(classes, base)
    for line in classes[name].body:
        if isinstance(line, ast.Assign):
            yield ast.unparse(line.targets[0]), line.value
        elif isinstance(line, ast.AnnAssign) and line.value is not None:
            yield ast.unparse(line.target), line.value


def _parameter_record(call: ast.Call) -> dict[str, Any]:
    record = {"constraint": ast.literal_eval(call.args[0]) if call.args else "real"}
    record |= {str(option.arg): ast.literal_eval(option.value) for option in call.keywords}
    if axes := record.get("axes"):
        record["axes"] = [axes] if isinstance(axes, str) else list(axes)
    return record


def _describe_parameter(
    name: str, constraint: str, axes: list[str] | None = None, default: float | None = None
) -> str:
    shape = f"[{', '.join(axes)}]" if axes else ""
    usual = "" if default is None else f" (default {default:g})"
    return f"{name}{shape}{_BOUNDS[constraint]}{usual}"
