"""The built-in families, by the names that the command line, configs and saved results use."""

import importlib
import re

from lvjax.errors import unknown_name
from lvjax.exports import exported_families
from lvjax.models.model import Model

FAMILIES: dict[str, type[Model]] = {
    key: getattr(importlib.import_module(f"lvjax.{module}"), name)
    for key, (module, name) in exported_families().items()
}


def find_family(name: str) -> type[Model]:
    """The family called `name`, whatever its letter case, hyphens or underscores."""
    wanted = re.sub(r"[-_ ]", "", name).casefold()
    for key, family in FAMILIES.items():
        if key.replace("-", "") == wanted:
            return family
    raise unknown_name("model", name, FAMILIES)
