"""What `lvjax models` prints. It does not import JAX."""

import tomllib
from importlib.resources import files
from typing import Any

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
    return tomllib.loads(files("lvjax.cli").joinpath("families.toml").read_text(encoding="utf-8"))


def describe_models() -> str:
    """Each family's purpose, equations and parameters, then the models written in configs."""
    blocks = []
    for name, family in family_records().items():
        parameters = [_describe_parameter(key, **p) for key, p in family["parameters"].items()]
        lines = [*family["equations"], f"parameters: {', '.join(parameters)}"]
        if "roles" in family:
            roles = map("{} ({})".format, family["species"], family["roles"])
            lines.append(f"species: {', '.join(roles)}")
        blocks.append("\n    ".join([f"{name}: {family['purpose']}", *lines]))
    return "\n\n".join([*blocks, _TEXT_MODELS])


def _describe_parameter(
    name: str, constraint: str, axes: list[str] | None = None, default: float | None = None
) -> str:
    shape = f"[{', '.join(axes)}]" if axes else ""
    usual = "" if default is None else f" (default {default:g})"
    return f"{name}{shape}{_BOUNDS[constraint]}{usual}"
