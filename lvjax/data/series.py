"""Observations of some species over time: one series, or several from one table."""

import dataclasses
import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

import numpy as np
from jaxtyping import Float

from lvjax.data.names import find_name, with_unit
from lvjax.data.options import SECONDS
from lvjax.deferred import pd
from lvjax.display import format_table, listing
from lvjax.errors import InputError, unknown_name

_SHOWN = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Series:
    """One experiment or site. NaN is a missing value; rows with one time are replicates.

    Attributes:
        ts: The times, in increasing order.
        xs: The abundances, (time, species).
        species: The names of the columns; x1, x2, ... where none were given.
        name: What the series is called among others.
        inputs: Known external drivers by name. A value holds from its row's time to the next.
        weights: The relative precision of each value, like `xs`; 0 leaves a value out.
        ordered: Whether the columns were put in the model's order on purpose. If not, `fit`
            works out which is which. Names such as prey and predator decide in either case.
        notes: How the series was read: which columns were used, and what was left out.
        units: The unit of each species that has one, as text. Units are shown, never converted.
        time_name: What the times are called, such as "year", and `time_unit`, their unit.
        origin: The date at time 0, where the times stand for dates. `time_unit` is then
            "seconds", "minutes", "hours", "days" (the default), "weeks" or "years".
    """

    ts: Float[np.ndarray, " time"]
    xs: Float[np.ndarray, "time species"]
    species: tuple[str, ...]
    name: str
    inputs: dict[str, Float[np.ndarray, " time"]]
    weights: Float[np.ndarray, "time species"]
    ordered: bool
    notes: tuple[str, ...]
    units: dict[str, str]
    time_name: str
    time_unit: str
    origin: datetime.datetime | None

    def __init__(
        self,
        ts: Any,
        xs: Any,
        species: Sequence[str] | None = None,
        *,
        name: str = "",
        inputs: Mapping[str, Any] | None = None,
        weights: Any = 1.0,
        ordered: bool = True,
        notes: Sequence[str] = (),
        units: Mapping[str, str] | None = None,
        time_name: str = "time",
        time_unit: str = "",
        origin: datetime.date | str | None = None,
    ) -> None:
        times = _check_times(ts)
        values = _columns(xs, "xs", len(times))
        names = _names(species, values.shape[1])
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise InputError(
                f"{names[column]} is infinite at time {times[row]:g}; use NaN for a missing value."
            )
        vars(self).update(
            ts=times,
            xs=values,
            species=names,
            name=str(name),
            inputs={str(key): _input(key, v, times) for key, v in (inputs or {}).items()},
            weights=_weights(weights, values.shape),
            ordered=bool(ordered),
            notes=tuple(notes),
            units=_units(units, names),
            time_name=_text(time_name, "time_name") or "time",
            time_unit=_time_unit(time_unit, dated=origin is not None),
            origin=None if origin is None else _origin(origin),
        )

    def __len__(self) -> int:
        return len(self.ts)

    def __getitem__(self, species: str) -> Float[np.ndarray, " time"]:
        """The observations of one species."""
        if species not in self.species:
            raise unknown_name("species", species, self.species)
        return self.xs[:, self.species.index(species)]

    def replace(self, **changes: Any) -> "Series":
        """A checked copy with some attributes changed.

        Columns that are only renamed keep their units. With new `xs`, units go by name.
        """
        keeps_units = "units" not in changes
        changes.setdefault("units", None)
        copy = dataclasses.replace(self, **changes)
        if keeps_units:
            sources = copy.species if "xs" in changes else self.species
            pairs = zip(copy.species, sources, strict=True)
            vars(copy)["units"] = {new: self.units[old] for new, old in pairs if old in self.units}
        if is_listed(self) and copy.species == self.species and "ordered" not in changes:
            mark_listed(copy)
        return copy

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by time."""
        return pd.DataFrame(self.xs, pd.Index(self.ts, name="time"), list(self.species), copy=True)

    def __repr__(self) -> str:
        label = f"Series {self.name!r}" if self.name else "Series"
        names = [with_unit(name, self.units.get(name, "")) for name in self.species]
        rows = [
            (name, int(np.isfinite(xs).sum()), np.fmin.reduce(xs), np.fmax.reduce(xs))
            for name, xs in zip(names, self.xs.T, strict=True)
        ]
        heading = f"{label}: {len(self)} rows, times {self.ts[0]:g} to {self.ts[-1]:g}"
        table = format_table(["species", "values", "least", "greatest"], rows)
        return "\n".join([heading, table, *self.notes])


def mark_listed(series: Series) -> None:
    """Record that the user listed the species to the reader, in the model's order.

    That outranks names such as prey, which `ordered`, being the default for arrays, does not.
    """
    vars(series)["_listed"] = True


def is_listed(series: Series) -> bool:
    """Whether `mark_listed` was called on the series, or on one that it is a copy of."""
    return "_listed" in vars(series)


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        given = np.ma.asarray(values)
        if given.dtype.kind in "mMc":
            raise TypeError(f"got {given.dtype}")
        array = np.array(np.ma.filled(given.astype(float), np.nan))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}.") from None
    array.flags.writeable = False
    return array


def _check_times(ts: Any) -> Float[np.ndarray, " time"]:
    times = _numbers(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise InputError(f"ts must be a one-dimensional array of times; got shape {times.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(times))).size:
        raise InputError(f"ts must be finite; got {times[bad[0]]} at index {bad[0]}.")
    if (back := np.flatnonzero(np.diff(times) < 0)).size:
        raise InputError(
            f"ts must be sorted in increasing order; got {times[back[0] + 1]:g} after "
            f"{times[back[0]]:g}, at index {back[0] + 1}."
        )
    return times


def _columns(values: Any, name: str, rows: int) -> Float[np.ndarray, "time columns"]:
    array = _numbers(values, name)
    columns = array[:, None] if array.ndim == 1 else array
    if columns.ndim != 2 or len(columns) != rows or columns.size == 0:
        raise InputError(
            f"{name} must have one row for each of the {rows} times; got shape {array.shape}."
        )
    return columns


def _names(species: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if species is None:
        return tuple(f"x{i + 1}" for i in range(count))
    names = (species,) if isinstance(species, str) else tuple(map(str, species))
    if len(set(names)) != len(names) or len(names) != count or not all(names):
        raise InputError(f"The {count} columns of xs need as many distinct names; got {names}.")
    return names


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text; got {value!r:.60}.")
    return str(value)


def _units(given: Any, species: tuple[str, ...]) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"units must map names of species to their units; got {given!r:.60}.")
    units, known = given or {}, set(species)
    for name, unit in units.items():
        if name not in known:
            raise unknown_name("species in units:", name, species)
        _text(unit, f"The unit of {name}")
    return {name: str(units[name]) for name in species if units.get(name)}


def _time_unit(given: Any, *, dated: bool) -> str:
    unit = _text(given, "time_unit")
    if dated and unit and unit not in SECONDS:
        raise InputError(
            f"With an origin, time_unit must be one of {', '.join(SECONDS)}; got {unit!r:.60}."
        )
    return unit or ("days" if dated else "")


def _origin(given: Any) -> datetime.datetime:
    # By way of text, so that a pandas or NumPy date becomes a plain one, with a fixed offset.
    try:
        if isinstance(given, str | datetime.date | np.datetime64):
            return datetime.datetime.fromisoformat(str(given))
    except ValueError:
        pass
    raise InputError(f"origin must be a date, such as '2024-03-01'; got {given!r:.60}.")


def _input(name: str, values: Any, times: np.ndarray) -> Float[np.ndarray, " time"]:
    column = _numbers(values, f"Input {name}")
    if column.shape != times.shape:
        raise InputError(f"Input {name} needs {len(times)} values; got shape {column.shape}.")
    if (bad := np.flatnonzero(~np.isfinite(column))).size:
        raise InputError(f"Input {name} has no value at time {times[bad[0]]:g}.")
    return column


def _weights(given: Any, shape: tuple[int, ...]) -> Float[np.ndarray, "time species"]:
    weights = _numbers(given, "weights")
    if weights.shape == shape[:1]:
        weights = weights[:, None]
    if weights.shape not in ((), shape, (shape[0], 1), (1, shape[1])):
        raise InputError(
            f"weights must have one value a row, {shape[:1]}, or the shape of xs, {shape}; "
            f"got {weights.shape}."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("weights must be finite and not negative.")
    return np.broadcast_to(weights, shape)


class SeriesSet(Sequence[Series]):
    """Named series. A number indexes by position, and text by name."""

    def __init__(self, series: Iterable[Series]) -> None:
        self._series = tuple(series)
        if not all(isinstance(item, Series) and item.name for item in self._series):
            raise InputError("A SeriesSet holds Series that have names.")
        if len(set(self.names)) < len(self):
            raise InputError(f"Series need distinct names; got {listing(self.names)}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each series."""
        return tuple(series.name for series in self._series)

    @property
    def species(self) -> tuple[str, ...]:
        """Every species that some series has."""
        return tuple(dict.fromkeys(name for series in self._series for name in series.species))

    @property
    def notes(self) -> tuple[str, ...]:
        """How the table was read."""
        return tuple(dict.fromkeys(note for series in self._series for note in series.notes))

    def __len__(self) -> int:
        return len(self._series)

    @overload
    def __getitem__(self, key: int | str) -> Series: ...
    @overload
    def __getitem__(self, key: slice) -> "SeriesSet": ...
    def __getitem__(self, key: int | str | slice) -> "Series | SeriesSet":
        if isinstance(key, slice):
            return SeriesSet(self._series[key])
        return self._series[find_name(key, self.names, "series") if isinstance(key, str) else key]

    def __contains__(self, item: object) -> bool:
        return item in (self.names if isinstance(item, str) else self._series)

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by series and time."""
        return pd.concat({series.name: series.to_pandas() for series in self}, names=["series"])

    def __repr__(self) -> str:
        rows = [(s.name, len(s), float(s.ts[0]), float(s.ts[-1])) for s in self._series[:_SHOWN]]
        more = [f"and {len(self) - _SHOWN:,} more"] if len(self) > _SHOWN else []
        table = format_table(["series", "rows", "from", "to"], rows)
        heading = f"{len(self)} series of {listing(self.species)}"
        return "\n".join([heading, table, *more, *self.notes])
