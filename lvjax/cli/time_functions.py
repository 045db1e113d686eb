"""The value of a parameter in a config: numbers, text, or a table for a function of time."""

import dataclasses
import os
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import Field

import lvjax as lv
from lvjax.cli import formulas, schema
from lvjax.cli.schema import Constant, Constants, Range, ReaderTable, Table, Times
from lvjax.errors import InputError

_READER_KEYS = tuple(ReaderTable.model_fields)


@dataclasses.dataclass(frozen=True)
class Files:
    """The folder that a config's paths start from, and notes on how its files were read."""

    base: Path
    notes: list[str] = dataclasses.field(default_factory=list)


class PartTable(Table):
    """A table whose `kind` names a class of the library, and whose other keys are its arguments."""

    kind: str

    def build(self, place: str, files: Files) -> Any:
        """The library's object. `place` is the table's key, for messages."""
        keys = [key for key in type(self).model_fields if key not in ("kind", "species")]
        species = [self.species] if hasattr(self, "species") else []
        return self.make(place, *species, **self.numbers(place, *keys))

    def numbers(self, place: str, *keys: str) -> dict[str, Any]:
        """Those of `keys` that have a value, with ranges and text worked out."""
        return {
            key: schema.expand(v)
            if isinstance(v, Range)
            else formulas.constant(v, f"{place}.{key}")
            for key, v in self.given(*keys).items()
        }

    def make(self, place: str, *args: Any, **arguments: Any) -> Any:
        """Call the class that `kind` names. Its complaints are led by `place`."""
        name = "TimeFunction" if self.kind == "formula" else self.kind.capitalize()
        try:
            return getattr(lv, name)(*args, **arguments)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None


class FourierTable(PartTable):
    """The arguments of `Fourier`."""

    mean: Constant
    sin: Constants = None
    cos: Constants = None
    period: Constant = None
    frequencies: Constants = None


class RampTable(PartTable):
    """The arguments of `Ramp`."""

    first: Constant
    last: Constant
    start: Constant
    end: Constant


class PulsesTable(PartTable):
    """The arguments of `Pulses`."""

    base: Constant
    height: Constants
    times: Times
    width: Constants
    period: Constant = None


class InterpolatedTable(PartTable, ReaderTable):
    """The arguments of `Interpolated`, or a file and how `read_series` is to read it."""

    times: Times = None
    values: Constants = None
    method: str | None = None
    period: Constant = None

    file: Annotated[str, Field(min_length=1)] | None = None
    column: str | None = None
    shift: float | None = None

    @pydantic.model_validator(mode="after")
    def _check_source(self) -> Self:
        if len(self.given("times", "values")) != (2 if self.file is None else 0):
            raise InputError("Give either times and values, or a file.")
        if self.file is None and (keys := self.given("column", "shift", *_READER_KEYS)):
            raise InputError(f"{', '.join(keys)}: for the reading of a file, and none is given.")
        if "\0" in (self.file or ""):
            raise InputError("file is no path: it holds a zero character.")
        return self

    def build(self, place: str, files: Files) -> Any:
        arguments = self.numbers(place, "times", "values", "period") | self.given("method")
        if self.file is not None:
            try:
                arguments["times"], arguments["values"], notes = self._read(files.base)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            files.notes.extend(f"{place}: {note}" for note in notes)
        return self.make(place, **arguments)

    def _read(self, base: Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
        from lvjax.data.read import read_series
        from lvjax.data.series import Series

        path = base / os.path.expanduser(str(self.file))
        columns = None if self.column is None else [self.column]
        data = read_series(path, species=columns, **self.given(*_READER_KEYS))
        if not isinstance(data, Series):
            raise InputError(f"{self.file} holds {len(data)} series; choose one with select.")
        if len(data.species) > 1:
            raise InputError(f"Choose a column of {self.file}: {', '.join(data.species[:20])}.")
        known = ~np.isnan(data.xs[:, 0])
        times, values = data.ts[known], data.xs[known, 0]
        for time in times[1:][np.diff(times) == 0][:1]:
            raise InputError(f"{self.file} has two values at time {time:g}; keep one.")
        notes = list(data.notes)
        if not known.all():
            notes.append(f"Rows with no value are passed over: {sum(~known)}.")
        return times + (self.shift or 0), values, notes


class FormulaTable(PartTable):
    """Text in `t` and in `parameters` of its own, with the other arguments of `TimeFunction`."""

    text: str
    parameters: dict[str, Constant] | None = None
    jumps: Times = None
    period: Constant = None

    def build(self, place: str, files: Files) -> Any:
        from lvjax.models.text.equations import MAX_PARAMETERS, named_mapping

        own = named_mapping(self.parameters, f"{place}.parameters", "parameter", MAX_PARAMETERS)
        own = {name: formulas.constant(v, f"{place}.parameters.{name}") for name, v in own.items()}
        tree = formulas.read_formula(self.text, place, own)
        for name in own:
            if name in ("jumps", "period"):
                raise InputError(f"{place}.parameters: {name} is a key of its own; rename it.")
            if name not in tree.names:
                raise InputError(f"{place}.parameters: {name} is not in the text; remove it.")
        arguments = self.numbers(place, "jumps", "period")
        if self.period is not None:
            formulas.check_period(tree, own, arguments["period"], place)
        elif self.jumps is None:
            arguments["period"] = formulas.period_of(tree)
        return self.make(place, formulas.as_function(tree), **arguments, **own)


_KINDS: dict[str, type[Table]] = {
    "fourier": FourierTable,
    "ramp": RampTable,
    "pulses": PulsesTable,
    "interpolated": InterpolatedTable,
    "formula": FormulaTable,
}


def _check_entry(value: Any) -> Any:
    return (
        schema.by_kind(value, _KINDS) if isinstance(value, dict) else schema.number_or_text(value)
    )


Parameter = Annotated[Any, schema.nested(_check_entry, 3)]
"""A number, vector or matrix, in which text or a table may stand for the whole or any entry."""


def build_parameter(value: Any, place: str, files: Files) -> Any:
    """What the library takes for a `Parameter`."""
    if isinstance(value, list):
        return [build_parameter(item, f"{place}[{i}]", files) for i, item in enumerate(value)]
    if isinstance(value, str):
        tree = formulas.read_formula(value, place)
        if tree.op == "number":
            return tree.value
        value = FormulaTable(kind="formula", text=value)
    return value.build(place, files) if isinstance(value, PartTable) else value
