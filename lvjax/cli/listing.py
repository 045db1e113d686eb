"""The text of `lvjax models`."""

import dataclasses
import inspect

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


def describe_models() -> str:
    """Each family's purpose, equations and parameters, then the models written in configs."""
    from lvjax.models.catalogue import FAMILIES

    blocks = []
    for name, family in FAMILIES.items():
        purpose = (inspect.getdoc(family) or "").partition("\n")[0]
        fields = [field for field in dataclasses.fields(family) if "spec" in field.metadata]
        lines = [*family.formula, f"parameters: {', '.join(map(_describe_parameter, fields))}"]
        if family.roles:
            roles = map("{} ({})".format, family.species, family.roles)
            lines.append(f"species: {', '.join(roles)}")
        blocks.append("\n    ".join([f"{name}: {purpose}", *lines]))
    return "\n\n".join([*blocks, _TEXT_MODELS])


def _describe_parameter(field: dataclasses.Field) -> str:
    constraint, axes = field.metadata["spec"]
    shape = f"[{', '.join(axes)}]" if axes else ""
    default = "" if field.default is dataclasses.MISSING else f" (default {field.default:g})"
    return f"{field.name}{shape}{_BOUNDS[constraint]}{default}"
