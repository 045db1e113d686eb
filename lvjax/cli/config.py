"""Reading a TOML config."""

import itertools
import json
import re
import tomllib
from pathlib import Path
from typing import Any

import pydantic

from lvjax.cli.schema import CONFIG_VERSION, MAX_RANGE_COUNT, Study, explain
from lvjax.cli.studies import STUDIES
from lvjax.errors import InputError, unknown_name

MAX_CONFIG_BYTES = 4_000_000
MAX_DEPTH = 20
MAX_WORD_LENGTH = 1_000
MAX_TABLES = 20_000
MAX_RANGE_POINTS = 10_000_000

# Closing quotes are optional, so that an unclosed text is passed over once, not again and again.
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'{3}(?:[^']++|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)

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
    _check_amounts(config)
    try:
        return STUDIES[name].model_validate(config)
    except pydantic.ValidationError as error:
        raise InputError(explain(error)) from None


def _check_amounts(config: dict[str, Any]) -> None:
    """A short table can ask for much work, so each having a limit of its own is not enough."""
    tables = points = 0
    pending: list[Any] = [config]
    while pending:
        if isinstance(value := pending.pop(), dict):
            count = value.get("count") if "stop" in value else None
            tables += 1
            points += count if type(count) is int and 0 < count <= MAX_RANGE_COUNT else 0
            pending += value.values()
        elif isinstance(value, list):
            pending += value
    if tables > MAX_TABLES:
        raise InputError(f"A config may have at most {MAX_TABLES:,} tables; got {tables:,}.")
    if points > MAX_RANGE_POINTS:
        raise InputError(f"The ranges have {points:,} points; the limit is {MAX_RANGE_POINTS:,}.")


def _decode(raw: bytes) -> str:
    # JSON's rule fits TOML too: a byte-order mark, or else the zero bytes of an ASCII start.
    encoding = json.detect_encoding(raw)
    try:
        return re.sub(r"\r+\n|\r", "\n", raw.decode(encoding))
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} is not Unicode text. Save the file as UTF-8.") from None


def _check_shape(text: str) -> None:
    """Refuse what the parser would meet with deep recursion, or in quadratic time."""
    bare = _TEXT_OR_COMMENT.sub("_", text)
    if re.search(rf"(?<![\w-])[\w-]{{{MAX_WORD_LENGTH + 1}}}", bare):
        raise InputError(f"A number or bare key may have at most {MAX_WORD_LENGTH:,} characters.")
    steps = (1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    dotted = re.search(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}", bare)
    if dotted or any(depth > MAX_DEPTH for depth in itertools.accumulate(steps)):
        raise InputError(f"The lists or tables are nested too deeply: past {MAX_DEPTH} levels.")


def _parse_toml(text: str) -> dict[str, Any]:
    _check_shape(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        message = f"This is not valid TOML: {error}."
    if place := re.search(r"at line (\d+)", message):
        line = text.split("\n")[int(place[1]) - 1]
        hints = [hint for marks, hint in _LOOK_ALIKES.items() if set(marks) & set(line)]
        message = " ".join([message, *hints[:1], f"The line is {line[:100]!r}."])
    raise InputError(message)
