"""The choices that `read_series` takes, checked."""

import codecs
import dataclasses
from collections.abc import Iterable
from functools import partial
from typing import Any

from lvjax.declarations import ValueKind, declarations, declare
from lvjax.errors import InputError, unknown_name

NOTHING = "-"
"""In `species`, one that was not observed; as `series`, no such column."""

SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "years": 365.25 * 86400.0,
}
_CHOICES: dict[str, Iterable[str]] = {
    "layout": ("wide", "long", "columns"),
    "decimal": (".", ","),
    "thousands": (",", ".", " ", "'"),
    "date_order": ("dmy", "mdy", "ymd"),
    "time_unit": SECONDS,
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "whitespace": " "}
_names, _word = partial(declare, (), ValueKind.NAMES), partial(declare, None, ValueKind.TEXT)


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """`read_series`' arguments of the same names. Empty or None means "work it out"."""

    species: tuple[str, ...] = _names(
        "A,B", "The species in the model's order; - for an unobserved one."
    )
    time: str | None = _word("COLUMN", "The column of times or dates.")
    series: tuple[str, ...] = _names("COLUMN", "What tells series apart; - pools all rows.")
    select: tuple[str, ...] = _names("A,B", "The series to fit.")
    inputs: tuple[str, ...] = _names("A,B", "Columns of known external drivers.")
    weights: str | None = _word("COLUMN", "A column of relative precisions.")
    layout: str | None = _word("KIND", "wide, long, or columns for a column a sample.")
    names_from: str | None = _word("COLUMN", "Long layout: the species' names.")
    values_from: str | None = _word("COLUMN", "Long layout: the abundances.")
    sheet: str | None = _word("NAME", "The workbook's sheet.")
    encoding: str | None = _word("NAME", "The text's encoding, such as cp1251.")
    delimiter: str | None = _word("MARK", "One character, tab or whitespace.")
    decimal: str | None = _word("MARK", "The decimal mark.")
    thousands: str | None = _word("MARK", "The mark that groups digits.")
    header: int | bool | None = _word("LINE", "The header's line, or none.")
    date_order: str | None = _word("ORDER", "dmy, mdy or ymd.")
    time_unit: str | None = _word("UNIT", "What dates are counted in; by default days.")
    na: tuple[str, ...] = _names("TEXT", "A spelling of a missing value. Repeatable.")

    def refuse(self, reason: str, *names: str) -> None:
        """Raise if one of the options `names` was given, though it can have no effect."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{option(name)} would be ignored: {reason}.")


def option(name: str) -> str:
    """An option as messages name it, for Python and the command line at once."""
    return f"{name} (--{name.replace('_', '-')})"


def make_options(**given: Any) -> ReadOptions:
    """Options from the user's values."""
    values = {name: _convert(name, value) for name, value in given.items() if value is not None}
    options = ReadOptions(**values)
    if options.decimal and options.decimal == options.thousands:
        raise InputError("decimal and thousands must differ.")
    if options.species and set(options.species) == {NOTHING}:
        raise InputError("species must name at least one observed species.")
    if options.layout in ("wide", "columns"):
        options.refuse("it is for the long layout", "names_from", "values_from")
    return options


def _convert(name: str, value: Any) -> Any:
    if name == "header":
        if value is False or (isinstance(value, int) and value >= 1):
            return value
        raise InputError(f"header must be a line number from 1, or False for none; got {value!r}.")
    if declarations(ReadOptions)[name].kind is ValueKind.NAMES:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        if isinstance(value, set | frozenset | dict) and name in ("species", "inputs"):
            raise InputError(f"{name} must be a list, since its order matters.")
        items = list(value) if several else [value]
        if not items and name in ("species", "select"):
            raise InputError(f"{name} must not be empty.")
        return tuple(NOTHING if v is None and name == "species" else _text(name, v) for v in items)
    text = _text(name, value)
    if name in _CHOICES and text not in _CHOICES[name]:
        raise unknown_name(name, text, _CHOICES[name])
    if name == "delimiter":
        text = _DELIMITERS.get(text, text)
        if len(text) != 1 or text in '"\r\n\0':
            raise InputError(f"delimiter must be one character, tab or whitespace; got {text!r}.")
    if name == "encoding":
        try:
            "".encode(codecs.lookup(text).name)
        except (LookupError, ValueError):
            raise InputError(f"Unknown encoding {text!r}. Examples: utf-8, cp1252.") from None
    return text


def _text(name: str, value: Any) -> str:
    if isinstance(value, bool) or not (isinstance(value, str) or hasattr(value, "__round__")):
        raise InputError(f"{name} takes names as text; got {value!r:.60}.")
    return str(value)
