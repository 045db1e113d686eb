"""From columns with roles to series, in the wide layout or the long one."""

import collections
import dataclasses
from typing import Any

import numpy as np

from lvjax.data.dates import holds_dates, parse_dates
from lvjax.data.grouping import check_not_merged, labels_of, split_series
from lvjax.data.header import MAX_COLUMNS
from lvjax.data.names import UNIT, find_name, is_called, unit_of, without_unit, without_units
from lvjax.data.numbers import is_missing, is_number, missing_cells, parse_numbers
from lvjax.data.options import NOTHING, ReadOptions, option
from lvjax.data.roles import Roles, with_placeholders
from lvjax.data.series import Series, mark_listed
from lvjax.data.table import Column, ReadLog, as_name, check_size
from lvjax.display import listing
from lvjax.errors import InputError


@dataclasses.dataclass
class _Levels:
    """The names in a long table's species column, by their use.

    Attributes:
        of_sample: The number of each sample's name.
        place: For each such number, its column among the `count` that are used; else `count`.
        species: With `inputs`, the column of each; -1 for an unobserved species.
        units: The unit of each species; empty where the table gives none.
    """

    of_sample: np.ndarray
    place: np.ndarray
    count: int
    species: dict[str, int]
    inputs: dict[str, int]
    units: dict[str, str]


def assemble(
    roles: Roles, options: ReadOptions, delimiter: str | None, report: ReadLog
) -> list[Series]:
    """The series, with the finished report as their notes."""
    groups = split_series(roles, options, report)
    numbers, clock = _parse(roles, options, delimiter, report)
    times = numbers[roles.time]
    if options.series != (NOTHING,):
        check_not_merged(roles, times, groups)
    levels = None if roles.names is None else _find_levels(roles.names, roles, options, report)

    made, cells, unsorted = [], 0, False
    for name, given in groups.items():
        samples = given[np.argsort(times[given], kind="stable")]
        _check_complete(roles, numbers, samples)
        if levels is None:
            unsorted = unsorted or bool((samples != given).any())
            series = _wide(roles, numbers, samples)
        else:
            series = _long(roles, numbers, samples, levels)
        check_size(cells := cells + series.xs.size)
        _check_inputs_agree(series)
        inputs = {key: series.inputs[key] for key in options.inputs}
        made.append((series, name, inputs))

    if unsorted:
        report.say("Rows were sorted by time.")
    if repeats := sum(int((np.diff(series.ts) == 0).sum()) for series, _, _ in made):
        report.say(f"Rows that repeat a time are kept as replicates: {repeats:,}.")
    report.say(_describe(roles, made[0][0], levels), first=True)
    notes, ordered = report.notes(), bool(options.species)
    units = levels.units if levels else {n: c.unit for n, c in roles.species.items() if c}
    common = {"ordered": ordered, "notes": notes, "units": units, **clock}
    found = [series.replace(name=name, inputs=inputs, **common) for series, name, inputs in made]
    for series in found if ordered else ():
        mark_listed(series)
    return found


def _parse(
    roles: Roles, options: ReadOptions, delimiter: str | None, report: ReadLog
) -> tuple[dict[Column, np.ndarray], dict[str, Any]]:
    """The numbers of each column, and the attributes of a `Series` that describe its times."""
    time, missing = roles.time, missing_cells(options)
    for sample, cell in enumerate(time.cells):
        if is_missing(cell, missing):
            raise time.error(sample, "leaves the row without a time. Fill it in, or drop the row.")
    others = [roles.values, roles.weights, *roles.species.values(), *roles.inputs.values()]
    columns = [column for column in others if column is not None]
    name = without_unit(time.name) if time.named else ""
    if holds_dates(time):
        dates, unit, origin = parse_dates(time, options, report)
        numbers = {time: dates} | parse_numbers(columns, options, delimiter, report)
        name = name or ("date" if origin else "time")
        return numbers, {"time_name": name, "time_unit": unit, "origin": origin}
    options.refuse("the times are numbers, not dates", "date_order", "time_unit")
    numbers = parse_numbers([time, *columns], options, delimiter, report)
    if np.isnan(numbers[time]).any():
        raise time.error(int(np.isnan(numbers[time]).argmax()), "leaves the row without a time.")
    return numbers, {"time_name": name, "time_unit": time.unit}


def _check_complete(roles: Roles, numbers: dict[Column, np.ndarray], samples: np.ndarray) -> None:
    for column in roles.inputs.values():
        if (gaps := samples[np.isnan(numbers[column][samples])]).size:
            raise column.error(int(gaps[0]), "is no value, but an input needs one in every row.")
    if roles.weights is not None:
        data = [numbers[c][samples] for c in [roles.values, *roles.species.values()] if c]
        weights = numbers[roles.weights][samples]
        bad = (weights < 0) | (np.isnan(weights) & ~np.isnan(data).all(axis=0))
        if bad.any():
            raise roles.weights.error(int(samples[bad][0]), "is not a weight of zero or more.")


def _check_inputs_agree(series: Series) -> None:
    for name, values in series.inputs.items():
        if (clash := (np.diff(series.ts) == 0) & (np.diff(values) != 0)).any():
            raise InputError(
                f"The input {name} has two values at time {series.ts[clash.argmax()]:g}. If the "
                f"rows are of different series, name their column with {option('series')}."
            )


def _wide(roles: Roles, numbers: dict[Column, np.ndarray], samples: np.ndarray) -> Series:
    gap = np.full(len(samples), np.nan)
    columns = [gap if c is None else numbers[c][samples] for c in roles.species.values()]
    return Series(
        numbers[roles.time][samples],
        np.column_stack(columns),
        list(roles.species),
        inputs={name: numbers[column][samples] for name, column in roles.inputs.items()},
        weights=np.nan_to_num(numbers[roles.weights][samples]) if roles.weights else 1.0,
    )


def _find_levels(column: Column, roles: Roles, options: ReadOptions, report: ReadLog) -> _Levels:
    labels = labels_of(column)
    position = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    known = list(position)
    inputs = {n: find_name(n, known, "input") for n in options.inputs if n not in roles.inputs}
    if options.species:
        found = [-1 if n == NOTHING else find_name(n, known, "species") for n in options.species]
        called = with_placeholders(options.species)
    else:
        found = [i for i in range(len(known)) if i not in inputs.values()]
        called = without_units([known[i] for i in found])
    used = collections.Counter(i for i in [*found, *inputs.values()] if i >= 0)
    for label, i in position.items():
        if used[i] > 1:
            raise InputError(f"{label} is asked for twice.")
        if not used[i]:
            report.leave_out(label, "not among the species asked for")
    of_sample = np.array([position[label] for label in labels])
    if len(used) > MAX_COLUMNS:
        raise InputError(f"The table has {len(used):,} variables; the limit is {MAX_COLUMNS:,}.")
    place = np.full(len(known), len(used))
    place[list(used)] = range(len(used))
    species = {name: -1 if i < 0 else int(place[i]) for name, i in zip(called, found, strict=True)}
    by_label = _units_by_label(labels, roles, options)
    units = {name: by_label[known[i]] for name, i in zip(called, found, strict=True) if i >= 0}
    places = {name: place[i] for name, i in inputs.items()}
    return _Levels(of_sample, place, len(used), species, places, units)


def _units_by_label(labels: list[str], roles: Roles, options: ReadOptions) -> dict[str, str]:
    """From a column of units, else the heading of the values, else the label's own brackets."""
    assert roles.values is not None
    stated: dict[str, set[str]] = {label: set() for label in labels}
    missing = missing_cells(options)
    for column in roles.spare:
        if is_called(column.name, UNIT):
            for label, cell in set(zip(labels, column.cells, strict=True)):
                # Numbers under "unit" are experimental units.
                if not (is_missing(cell, missing) or is_number(cell)):
                    stated[label].add(as_name(cell))
    return {
        label: units.pop() if len(units) == 1 else roles.values.unit or unit_of(label)
        for label, units in stated.items()
    }


def _long(
    roles: Roles, numbers: dict[Column, np.ndarray], samples: np.ndarray, levels: _Levels
) -> Series:
    """The second value of a species at one time goes in a second row with that time."""
    assert roles.values is not None
    times, level = numbers[roles.time][samples], levels.of_sample[samples]
    seen: collections.Counter[tuple[float, int]] = collections.Counter()
    slots = []
    for key in zip(times.tolist(), level.tolist(), strict=True):
        slots.append((key[0], seen[key]))
        seen[key] += 1
    rows = {slot: i for i, slot in enumerate(sorted(set(slots)))}
    row, ts = np.array([rows[slot] for slot in slots]), np.array([time for time, _ in rows])
    check_size(len(rows) * levels.count)

    # One spare column takes the names that are not used; the last stands for unobserved species.
    values, place = np.full((len(rows), levels.count + 2), np.nan), levels.place[level]
    values[row, place] = numbers[roles.values][samples]
    weights = np.ones_like(values)
    if roles.weights is not None:
        weights[row, place] = np.nan_to_num(numbers[roles.weights][samples])
    inputs = {name: values[:, i] for name, i in levels.inputs.items()}
    for name, column in roles.inputs.items():
        inputs[name] = np.empty(len(rows))
        inputs[name][row] = given = numbers[column][samples]
        if (clash := inputs[name][row] != given).any():
            raise column.error(int(samples[clash][0]), "differs from another row of its time.")
    chosen = list(levels.species.values())
    return Series(
        ts, values[:, chosen], list(levels.species), inputs=inputs, weights=weights[:, chosen]
    )


def _describe(roles: Roles, example: Series, levels: _Levels | None) -> str:
    def source(name: str, column: Column | None) -> str:
        if column is None:
            return f"{name} (no data)"
        return column.name if column.named or name in column.name else f"{name} ({column.name})"

    time = roles.time
    parts = [f"Time is {'column ' if time.named else ''}{time.name}"]
    if roles.series:
        parts.append(f"series are told apart by {listing(c.name for c in roles.series)}")
    if roles.names and roles.values and levels:
        parts.append(
            f"species are {listing(levels.species)}, named in {roles.names.name} with values in "
            f"{roles.values.name} (a species with no row at a time is missing there, not zero)"
        )
    else:
        parts.append(f"species are {listing(source(*item) for item in roles.species.items())}")
    if example.inputs:
        parts.append(f"inputs are {listing(example.inputs)}")
    if roles.weights:
        parts.append(f"weights are {roles.weights.name}")
    return "; ".join(parts) + "."
