"""Which families lvjax ships, read from its list of public names without importing them."""

import ast
import re
from pathlib import Path
from typing import NamedTuple

PACKAGE = Path(__file__).parent
# A hyphen goes between words, but MacArthur is one word.
_WORD_BOUNDARY = re.compile(r"(?<=[a-z0-9])(?<!Mac)(?=[A-Z])")


class Export(NamedTuple):
    """A public name, and the module of lvjax that defines it, as "models.families.predation"."""

    module: str
    name: str


def exported_families() -> dict[str, Export]:
    """Each class exported from `models.families`, by its name in configs, as "may-leonard"."""
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text(encoding="utf-8"))
    return {
        _WORD_BOUNDARY.sub("-", alias.name).lower(): Export(line.module, alias.name)
        for line in stub.body
        if isinstance(line, ast.ImportFrom) and line.module
        if line.module.startswith("models.families.")
        for alias in line.names
    }
