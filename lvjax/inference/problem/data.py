"""The series of a fit: their names and weights, and which column is which species."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lvjax.data.series import Series, is_listed
from lvjax.errors import InputError, unknown_name
from lvjax.inference.problem.trophic import orders_by_role
from lvjax.models import Model, structure_of

Assignment = tuple[str | None, ...]
"""For each species of the model, its column; None where it is unobserved."""

# Every assignment costs one search.
_MAX_ASSIGNMENTS = 24


def as_series_list(data: Any) -> tuple[Series, ...]:
    """One series or several, as a tuple of series with distinct names."""
    if isinstance(data, Series):
        return (data,)
    if isinstance(data, Mapping) and all(isinstance(item, Series) for item in data.values()):
        data = [series.replace(name=name) for name, series in data.items()]
    items = tuple(data) if isinstance(data, Sequence) and not isinstance(data, str) else ()
    if not items or not all(isinstance(item, Series) for item in items):
        raise InputError(
            f"data must be a Series or several of them; got {type(data).__name__}. "
            "Use lvjax.read_series for a file or a data frame, and lvjax.Series for arrays."
        )
    names = [series.name for series in items if series.name]
    if len(set(names)) < len(names):
        raise InputError(f"Series need distinct names; got {', '.join(names)}.")
    return items


def column_names(data: Sequence[Series]) -> list[str]:
    """Every column that some series has, in order of appearance."""
    return list(dict.fromkeys(name for series in data for name in series.species))


def series_names(data: Sequence[Series]) -> list[str]:
    """Each series' own name, or its position where it has none."""
    return [series.name or str(position) for position, series in enumerate(data)]


def series_position(data: Sequence[Series], series: int | str) -> int:
    """The position of a series that is given by its name, or by a position from either end."""
    names = series_names(data)
    if isinstance(series, int) and -len(names) <= series < len(names):
        return series % len(names)
    if not isinstance(series, str) or series not in names:
        raise unknown_name("series", series, names)
    return names.index(series)


def with_weights(data: Sequence[Series], weights: Any) -> tuple[Series, ...]:
    """The series with their weights multiplied: by species or series name, or value by value."""
    if weights is None:
        return tuple(data)
    if not isinstance(weights, Mapping):
        return tuple(
            s.replace(weights=s.weights * s.replace(weights=weights).weights) for s in data
        )
    known = column_names(data) + [series.name for series in data if series.name]
    for name, weight in weights.items():
        if name not in known:
            raise unknown_name("species or series in weights:", name, known)
        if not isinstance(weight, int | float | np.number):
            raise InputError(f"weights[{name!r}] must be a number; got {weight!r}.")
    return tuple(
        s.replace(
            weights=s.weights * weights.get(s.name, 1) * [weights.get(n, 1) for n in s.species]
        )
        for s in data
    )


def with_inputs(data: Sequence[Series], names: tuple[str, ...]) -> tuple[Series, ...]:
    """The series with their inputs in the order of `names`."""
    return tuple(
        s if tuple(s.inputs) == names else s.replace(inputs={n: s.inputs[n] for n in names})
        for s in data
    )


def assignments(model: Model, data: Sequence[Series], species: Any) -> list[Assignment]:
    """The assignments worth trying: one, unless neither names nor order settle it.

    `species` comes first, then the model's own names, then the order in which the species were
    listed to the reader, then names such as prey and predator, and last the order of the columns.
    """
    columns, names, free = column_names(data), model.species, structure_of(model).free_count
    by_name = _by_name(names, columns)
    matched = [column for column in by_name if column is not None]
    named = len(set(matched)) == len(matched) == min(len(columns), len(names))
    if species is None and not named and (allowed := _by_role(model, data, by_name)):
        return allowed
    if species is None and len(columns) == free < len(names) and not set(columns) & set(names):
        species = columns
    if isinstance(species, list | tuple) and len(species) == free:
        species = [*species, *[None] * (len(names) - free)]
    if species is not None:
        return [_as_requested(names, columns, species)]
    if named:
        return [by_name]
    listed = (
        f"{structure_of(model).family} has {len(names)} species ({', '.join(names)}), "
        f"but the data have {len(columns)} ({', '.join(columns)})"
    )
    if len(columns) > len(names):
        raise InputError(f"{listed}. Choose the columns with species (--species).")
    if len(columns) < len(names):
        example = ", ".join([*["-"] * (len(names) - len(columns)), *columns])
        raise InputError(
            f"{listed}. List the columns in the model's order with species (--species), with "
            f"None or - for a species that was not observed: {example}."
        )
    if model.interchangeable_species or len(names) == 1:
        return [tuple(columns)]
    # Names that match in part fix those species; the order, if meant, settles the others.
    rest = [column for column in columns if column not in matched]
    ordered = all(series.ordered for series in data)
    if not ordered and math.factorial(len(rest)) > _MAX_ASSIGNMENTS:
        raise _undecided(model)
    orders = [iter(rest)] if ordered else map(iter, itertools.permutations(rest))
    return [tuple(column or next(order) for column in by_name) for order in orders]


def _by_name(names: Sequence[str], columns: Sequence[str]) -> Assignment:
    folded = {column.casefold(): column for column in columns}
    return tuple(name if name in columns else folded.get(name.casefold()) for name in names)


def _by_role(model: Model, data: Sequence[Series], by_name: Assignment) -> list[Assignment]:
    """The assignments that names such as prey leave open; none where they do not apply."""
    columns = column_names(data)
    complete = len(columns) in (structure_of(model).free_count, len(model.species))
    if complete and all(map(is_listed, data)):
        return []
    units = {name: unit for series in data for name, unit in series.units.items()}
    allowed = orders_by_role(model, columns, by_name, units)
    rest = iter(column for column in columns if column not in by_name)
    as_given = tuple(column or next(rest, None) for column in by_name)
    if as_given in allowed and (model.interchangeable_species or all(s.ordered for s in data)):
        return [as_given]
    if len(allowed) > _MAX_ASSIGNMENTS:
        raise _undecided(model)
    return allowed


def _undecided(model: Model) -> InputError:
    names = ", ".join(model.species)
    return InputError(f"Say which column is which of {names} with species (--species).")


def align(
    data: Sequence[Series], assignment: Assignment, names: Sequence[str]
) -> tuple[Series, ...]:
    """The series with one column for each species, called `names`; NaN where there is none."""

    def aligned(series: Series) -> Series:
        if series.species == assignment == tuple(names):
            return series
        places = [series.species.index(c) if c in series.species else -1 for c in assignment]
        gap = np.full((len(series), 1), np.nan)
        xs, weights = np.hstack([series.xs, gap]), np.hstack([series.weights, np.ones_like(gap)])
        units = {n: series.units.get(c or "", "") for n, c in zip(names, assignment, strict=True)}
        return series.replace(
            xs=xs[:, places], weights=weights[:, places], species=names, ordered=True, units=units
        )

    return tuple(map(aligned, data))


def species_names(model: Model, assignment: Assignment, data: Sequence[Series]) -> tuple[str, ...]:
    """The fitted model's species: the columns' names, unless made up or the model's own."""
    made_up = all(
        series.species == tuple(f"x{i + 1}" for i in range(len(series.species))) for series in data
    )
    names = tuple(
        column if column and column.casefold() != own.casefold() else own
        for column, own in zip(assignment, model.species, strict=True)
    )
    return model.species if made_up or len(set(names)) < len(names) else names


def describe(model: Model, assignment: Assignment) -> str:
    """The assignment in words, such as "hare is the prey (x), lynx is the predator (y)".

    Where the columns' names settle their roles, it says whether they agree.
    """
    roles = [f"the {role} ({name})" for role, name in zip(model.roles, model.species, strict=False)]
    text = ", ".join(
        f"{column} is {role}" if column else f"{role} is unobserved"
        for column, role in zip(assignment, roles or model.species, strict=True)
    )
    columns = [column for column in assignment if column]
    allowed = orders_by_role(model, columns, _by_name(model.species, columns), {})
    if allowed and assignment not in allowed:
        return f"{text}, though the names suggest otherwise"
    return f"{text}, as the names say" if len(allowed) == 1 else text


def _as_requested(names: Sequence[str], columns: Sequence[str], species: Any) -> Assignment:
    if isinstance(species, Mapping):
        for name in species:
            if name not in names:
                raise unknown_name("species", name, names)
        species = [species.get(name) for name in names]
    listed = [species] if isinstance(species, str) else list(species)
    wanted = [None if column == "-" and column not in columns else column for column in listed]
    chosen = [column for column in wanted if column is not None]
    for column in chosen:
        if column not in columns:
            raise unknown_name("column", column, columns)
    if len(wanted) != len(names) or len(set(chosen)) != len(chosen) or not chosen:
        raise InputError(
            f"species must give a different column, or None, for each of {', '.join(names)}; "
            f"got {listed}."
        )
    return tuple(wanted)
