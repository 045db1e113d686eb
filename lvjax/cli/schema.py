"""The parts that config tables are made of, and readable messages for what pydantic refuses."""

import abc
import dataclasses
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, Field

from lvjax.cli.report import StudyResult
from lvjax.cli.terminal import Progress
from lvjax.data.options import ReadOptions
from lvjax.errors import InputError, unknown_name

CONFIG_VERSION = 1
MAX_RANGE_COUNT = 1_000_000
SOLVERS = {name.lower(): name for name in ("Tsit5", "Dopri5", "Dopri8", "Kvaerno3", "Kvaerno5")}
_MAX_PROBLEMS_SHOWN = 8

_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "finite_number": "a finite number",
    "float_type": "a number",
    "int_type": "a whole number",
    "list_type": "a list",
    "model_type": "a table",
    "string_type": "text in quotes",
    "greater_than": "more than {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "less than {lt}",
    "less_than_equal": "at most {le}",
    "string_too_short": "text that is not empty",
    "too_long": "a list of at most {max_length}",
    "too_short": "at least {min_length} entry",
}


class _UnknownKey(InputError):
    def __init__(self, key: str, known: Iterable[str]) -> None:
        super().__init__(str(unknown_name("key", key, known)))
        self.key = key


class Table(pydantic.BaseModel):
    """A table of a config. Nothing is converted from another type, and no key is ignored."""

    model_config = pydantic.ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    # Before the fields, so that a misspelt key is not also reported as a missing one.
    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise _UnknownKey(key, cls.model_fields)
        return given

    def given(self, *keys: str) -> dict[str, Any]:
        """Those of `keys` that have a value, so that the library's defaults hold for the rest."""
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    def require_one_of(self, *keys: str) -> None:
        """Raise unless exactly one of `keys` has a value."""
        if len(found := self.given(*keys)) != 1:
            got = " and ".join(found) or "none"
            raise InputError(f"Give exactly one of {', '.join(keys)}; got {got}.")


class Study(Table):
    """A whole config. A subclass adds `model`, and a table named after the study."""

    version: int = CONFIG_VERSION
    study: str

    @abc.abstractmethod
    def run(self, base: Path, progress: Progress) -> StudyResult:
        """Do the work. Paths in the config are relative to `base`."""


def one_of(kind: str, names: Iterable[str]) -> AfterValidator:
    """Restrict text to `names`, in any letter case."""

    def check(name: str) -> str:
        if name.casefold() not in names:
            raise unknown_name(kind, name, names)
        return name.casefold()

    return AfterValidator(check)


def _check_numbers(value: Any, depth: int = 0) -> Any:
    if isinstance(value, list) and depth < 3:
        return [_check_numbers(item, depth + 1) for item in value]
    if type(value) not in (int, float) or not abs(value) <= np.finfo(float).max.item():
        raise InputError(f"Expected a finite number, or a list of them; got {_as_typed(value)}.")
    return float(value)


def _check_numbers_or_named(value: Any) -> Any:
    return _NAMED.validate_python(value) if isinstance(value, dict) else _check_numbers(value)


Numbers = Annotated[Any, AfterValidator(_check_numbers)]
"""A number, a vector or a matrix. The library checks the shape."""

NumbersOrNamed = Annotated[Any, AfterValidator(_check_numbers_or_named)]
"""The same, or a table of them."""

Names = Annotated[list[str], Field(min_length=1)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Count = Annotated[int, Field(ge=1, lt=2**31)]


class Range(Table):
    """Evenly spaced numbers, with both ends included."""

    start: float
    stop: float
    count: int = Field(ge=2, le=MAX_RANGE_COUNT)
    log: bool = False

    @pydantic.model_validator(mode="after")
    def _check_ends(self) -> Self:
        if not 0 < self.stop - self.start < math.inf:
            raise InputError(f"stop must be after start; got {self.start:g} to {self.stop:g}.")
        if self.log and self.start <= 0:
            raise InputError(f"With log = true, start must be positive; got {self.start:g}.")
        return self


def _check_values(value: Any) -> Any:
    if isinstance(value, dict):
        return Range.model_validate(value)
    if not isinstance(value, list) or not value:
        raise InputError(
            "Expected a list of numbers, or a range such as "
            f"{{ start = 0, stop = 10, count = 101 }}; got {_as_typed(value)}."
        )
    return _LIST.validate_python(value)


Values = Annotated[Any, AfterValidator(_check_values)]
"""A list of numbers or a `Range`."""

Grid = Annotated[dict[str, Values], Field(min_length=1, max_length=20)]

_NAMED = pydantic.TypeAdapter(dict[str, Numbers])
_LIST = pydantic.TypeAdapter(list[float], config=Table.model_config)


def number_or_text(value: Any) -> Any:
    """A number, or text for the grammar of equations. A number in quotes is taken for a slip."""
    if isinstance(value, str) and not re.fullmatch(r"\s*[-+]?[0-9.]*\s*", value):
        return value
    return _check_numbers(value, depth=3)


def nested(check: Callable[[Any], Any], depth: int) -> AfterValidator:
    """Apply `check` to a value, or to each entry of lists up to `depth` deep."""
    inner = pydantic.TypeAdapter(list[Annotated[Any, nested(check, depth - 1)]]) if depth else None  # type: ignore[misc]
    return AfterValidator(
        lambda v: inner.validate_python(v) if inner and isinstance(v, list) else check(v)
    )


def by_kind(value: Any, tables: Mapping[str, type[Table]]) -> Table:
    """`value` as the one of `tables` that its key `kind` names."""
    if not isinstance(value, dict) or "kind" not in value:
        raise InputError(f"Expected a table with a kind, which is one of: {', '.join(tables)}.")
    if (kind := str(value["kind"]).casefold()) not in tables:
        raise unknown_name("kind", value["kind"], tables)
    return tables[kind].model_validate(value | {"kind": kind})


def _check_times(value: Any) -> Any:
    return _check_values(value) if isinstance(value, dict) else _CONSTANTS.validate_python(value)


Constant = Annotated[Any, AfterValidator(number_or_text)]
"""A number, or text such as "2*pi"."""

Constants = Annotated[Any, nested(number_or_text, 1)]
"""The same, or a list of them."""

Times = Annotated[Any, AfterValidator(_check_times)]
"""`Constants` or a `Range`."""

_CONSTANTS: pydantic.TypeAdapter = pydantic.TypeAdapter(Constants)


def expand(values: Range | list[float]) -> np.ndarray:
    """The numbers that `Values` stand for."""
    if isinstance(values, Range):
        spaced = np.geomspace if values.log else np.linspace
        return spaced(values.start, values.stop, values.count)
    return np.array(values)


OneOrMore = Annotated[Names, pydantic.BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]


# The options of `read_series` that say how a file is laid out. Its header is a number or false.
_READER_FIELDS: dict[str, Any] = {
    field.name: (OneOrMore | None if field.default == () else str | None, None)
    for field in dataclasses.fields(ReadOptions)
    if field.name not in ("species", "inputs", "weights")
} | {"header": (Any, None)}
ReaderTable: Any = pydantic.create_model("ReaderTable", __base__=Table, **_READER_FIELDS)


def explain(error: pydantic.ValidationError) -> str:
    """One line for each problem, led by the path of its key."""
    lines = [_explain_one(problem) for problem in error.errors()[:_MAX_PROBLEMS_SHOWN]]
    if (more := error.error_count() - len(lines)) > 0:
        lines.append(f"and {more} more problems.")
    return "\n  ".join(lines)


def _explain_one(problem: Mapping[str, Any]) -> str:
    place, context = problem["loc"], problem.get("ctx", {})
    if cause := context.get("error"):
        message = str(cause)
        place += (cause.key,) if isinstance(cause, _UnknownKey) else ()
    elif problem["type"] == "missing":
        message = "This is required, but missing."
    elif expected := _EXPECTED.get(problem["type"]):
        message = f"Expected {expected.format(**context)}; got {_as_typed(problem['input'])}."
    else:
        message = f"{problem['msg']}; got {_as_typed(problem['input'])}."
    path = "".join(map(_path_step, place)).removeprefix(".")
    return f"{path}: {message}" if path else message


def _path_step(step: str | int) -> str:
    if isinstance(step, int):
        return f"[{step}]"
    return f".{step}" if re.fullmatch(r"[\w-]+", step) else f".{_as_typed(step)}"


def _as_typed(value: Any) -> str:
    """A value much as TOML spells it, cut short."""
    if isinstance(value, dict):
        return "a table" if value else "an empty table"
    plain = isinstance(value, str | bool | list)
    text = json.dumps(value, default=str, ensure_ascii=False) if plain else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."
