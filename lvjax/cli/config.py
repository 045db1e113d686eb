"""Reading a TOML config."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import pydantic

from lvjax.cli.schema import CONFIG_VERSION, Study, explain
from lvjax.cli.studies import STUDIES
from lvjax.errors import InputError, unknown_name

MAX_CONFIG_BYTES = 4_000_000

# Characters that word processors and web pages put in place of the ones that were typed.
_LOOK_ALIKES = {
    "\u201c\u201d\u201e\u2018\u2019": "Use straight quotes, not curly ones.",
    "\u00a0\u202f\u200b\ufeff": "The line holds a no-break or invisible space; retype it.",
    "\u2212\u2013": "Write a minus sign as a plain hyphen.",
    "\\": "Write a path with / or in 'single quotes'.",
}


def read_config(path: Path) -> Study:
    """The study in a TOML file."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if len(raw) > MAX_CONFIG_BYTES:
            raise InputError(f"A config may have at most {MAX_CONFIG_BYTES:,} bytes.")
        return parse_config(_parse_toml(_decode(raw)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_config(config: dict[str, Any]) -> Study:
    """The study that the tables of a config describe."""
    # First, as a newer config would otherwise be refused for its unknown keys.
    version = config.get("version", CONFIG_VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version must be a whole number from 1; got {version!r}.")
    if version > CONFIG_VERSION:
        raise InputError(
            f"This config has version {version}, but this lvjax reads only up to version "
            f"{CONFIG_VERSION}. Upgrade lvjax."
        )
    if "study" not in config:
        choices = " or ".join(f'study = "{name}"' for name in STUDIES)
        raise InputError(f"The key study is missing: write {choices} above the first table.")
    name = config["study"]
    if not isinstance(name, str) or name not in STUDIES:
        raise unknown_name("study", name, STUDIES)
    for other in STUDIES.keys() & config.keys() - {name}:
        raise InputError(f'The table [{other}] would be ignored, because study = "{name}".')
    try:
        return STUDIES[name].model_validate(config)
    except pydantic.ValidationError as error:
        raise InputError(explain(error)) from None


def _decode(raw: bytes) -> str:
    # JSON's rule fits TOML too: a byte-order mark, or else the zero bytes of an ASCII start.
    encoding = json.detect_encoding(raw)
    try:
        return re.sub(r"\r+\n|\r", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} is not Unicode text. Save the file as UTF-8.") from None


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("The lists or tables are nested too deeply.") from None
    except ValueError as error:
        message = f"This is not valid TOML: {error}."
    if place := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1]
        hints = [hint for marks, hint in _LOOK_ALIKES.items() if set(marks) & set(line)]
        message = " ".join([message, *hints[:1], f"The line is {line[:100]!r}."])
    raise InputError(message)
