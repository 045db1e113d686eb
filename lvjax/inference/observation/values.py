"""Series packed into padded arrays, with every zero and gap accounted for."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lvjax.analysis.units import Sizes
from lvjax.data.series import Series
from lvjax.errors import InputError, unknown_name
from lvjax.inference.observation.errors import ErrorModel
from lvjax.models.arrays import AnyArray

Table = Float[AnyArray, "time species series"]

MAX_PADDED_VALUES = 50_000_000


class Observations(NamedTuple):
    """The data of a fit. Rows past a series' end, gaps and absent species have weight 0.

    Attributes:
        values: The observations; the detection limit where `censored`; 1 where unused.
        trust: From 0 to 1, how well each value pins down log abundance.
        lengths: The number of times in each series.
        inputs: The inputs that hold on the way to each row.
    """

    t0: Float[AnyArray, " series"]
    elapsed: Float[AnyArray, "time series"]
    values: Table
    weights: Table
    censored: Bool[AnyArray, "time species series"] | None
    trust: Table
    lengths: Int[AnyArray, " series"]
    inputs: Float[AnyArray, "time inputs series"]

    @property
    def used(self) -> Bool[AnyArray, "time species series"]:
        """The values that count."""
        return self.weights > 0


def observed(series: Series) -> Bool[np.ndarray, "time species"]:
    """The values that count."""
    return np.isfinite(series.xs) & (series.weights > 0)


def absent_species(
    data: Sequence[Series], factored: Sequence[bool]
) -> Bool[np.ndarray, "series species"]:
    """Species that are zero throughout a series, and have no inflow to change that."""
    zero = [observed(s).any(axis=0) & ~(observed(s) & (s.xs != 0)).any(axis=0) for s in data]
    return np.array(zero) & np.array(factored)


def check_values(data: Sequence[Series], errors: ErrorModel, error: str) -> None:
    """Refuse values that the error model cannot have produced."""
    for series in data:
        xs = np.where(observed(series), series.xs, 0)
        if errors.counts:
            bad, need = (xs < 0) | (xs != np.round(xs)), "whole counts"
        else:
            bad, need = (xs < 0) & errors.logarithmic, "values of zero or more"
        if bad.any():
            row, column = np.argwhere(bad)[0]
            where = f" in series {series.name}" if series.name else ""
            raise InputError(
                f"{series.species[column]} is {xs[row, column]:g} at time {series.ts[row]:g}"
                f"{where}, but {error} errors need {need}. Choose another error model, such as "
                "normal, or mark the value as missing."
            )


def detection_limits(
    data: Sequence[Series], absent: np.ndarray, errors: ErrorModel, given: Any
) -> tuple[dict[str, float], list[str]]:
    """The limit at which each species' zeros are censored, and sentences that say so."""
    names = data[0].species
    if errors.counts or not errors.logarithmic:
        if given is not None:
            raise InputError("detection_limit applies only to lognormal and student-t errors.")
        return {}, []
    stated = {} if given is None else given
    if not isinstance(stated, Mapping):
        stated = dict.fromkeys(names, given)
    for name, limit in stated.items():
        if name not in names:
            raise unknown_name("species in detection_limit:", name, names)
        if not isinstance(limit, int | float | np.number) or not 0 < limit < math.inf:
            raise InputError(f"detection_limit must be a positive number; got {limit!r}.")

    xs = np.concatenate(
        [np.where(observed(s) & ~gone, s.xs, np.nan) for s, gone in zip(data, absent, strict=True)]
    )
    limits, notes = {}, []
    for name, column in zip(names, xs.T, strict=True):
        if not (zeros := int((column == 0).sum())):
            continue
        if name not in stated and not (column > 0).any():
            raise InputError(
                f"{name} has only zeros: give a detection_limit, or use normal errors."
            )
        limits[name] = float(stated[name] if name in stated else column[column > 0].min())
        origin = "as given" if name in stated else "its least positive value"
        notes.append(
            f"{name}: {zeros} zero{'s' * (zeros > 1)} censored at the detection limit "
            f"{limits[name]:g} ({origin})."
        )
    return limits, notes


def typical_sizes(data: Sequence[Series]) -> Sizes:
    """A typical abundance for each species, and a typical per-capita rate."""
    xs = np.concatenate([np.where(observed(s) & (s.xs > 0), s.xs, 0) for s in data])
    seen = (xs > 0).sum(axis=0)
    if not seen.any():
        raise InputError("The data hold no positive abundance to fit.")
    abundance = xs.sum(axis=0) / np.maximum(seen, 1)
    abundance[seen == 0] = np.exp(np.log(abundance[seen > 0]).mean())

    change = duration = 0.0
    for series in data:
        for column, use in zip(series.xs.T, observed(series).T, strict=True):
            if (use := use & (column > 0)).any():
                ts, logs = series.ts[use], np.log(column[use])
                # Averages over a few rows keep dense, noisy samples from passing for fast change.
                width = max(1, len(ts) // 40)
                kept = len(ts) // width * width
                change += np.abs(np.diff(logs[:kept].reshape(-1, width).mean(axis=1))).sum()
                duration += ts[-1] - ts[0]
    span = max(series.ts[-1] - series.ts[0] for series in data)
    return Sizes(abundance, max(change / duration if duration else 0.0, 1 / span))


def pack(
    data: Sequence[Series],
    absent: np.ndarray,
    sizes: Sizes,
    errors: ErrorModel,
    detection_limit: Mapping[str, float],
) -> Observations:
    """Pack series whose species, and inputs, are in the model's order."""
    count, length = len(data[0].species), padded_length(max(map(len, data)))
    if len(data) * length * (count + len(data[0].inputs)) > MAX_PADDED_VALUES:
        raise InputError(
            f"Each of the {len(data):,} series is padded to {length:,} rows, for the longest, "
            f"which is past the limit of {MAX_PADDED_VALUES:,} values. Thin or split that series."
        )

    def table(columns: Sequence[np.ndarray], mode: Any = "constant") -> np.ndarray:
        packed = np.zeros((length, *columns[0].shape[1:], len(columns)))
        for position, column in enumerate(columns):
            packed[: len(column), ..., position] = column
            if mode == "edge":
                packed[len(column) :, ..., position] = column[-1]
        return packed

    weights = table(
        [s.weights * (observed(s) & ~gone) for s, gone in zip(data, absent, strict=True)]
    )
    values = np.where(weights > 0, table([series.xs for series in data]), 1.0)
    limits = np.array([detection_limit.get(name, 0.0) for name in data[0].species])[:, None]
    censored = (values == 0) & (limits > 0)
    values = np.where(censored, limits, values)

    positive = np.maximum(values, 0)
    if errors.counts:
        trust = positive / (positive + 3)
    elif errors.logarithmic:
        trust = np.where(censored, 0.0, 1.0)
    else:
        trust = positive**2 / (positive**2 + (0.2 * sizes.abundance[:, None]) ** 2)
    return Observations(
        t0=np.array([series.ts[0] for series in data]),
        elapsed=table([series.ts - series.ts[0] for series in data], "edge"),
        values=values,
        weights=weights,
        censored=censored if censored.any() else None,
        trust=trust * (weights > 0),
        lengths=np.array([len(series) for series in data], np.int32),
        inputs=table([inputs_before(series, series.ts) for series in data], "edge"),
    )


def inputs_before(series: Series, ts: np.ndarray) -> Float[np.ndarray, "time inputs"]:
    """The inputs just before each of `ts`. The last row's hold from then on."""
    rows = np.maximum(np.searchsorted(series.ts, ts, side="left") - 1, 0)
    columns = [column[rows] for column in series.inputs.values()]
    return np.array(columns).reshape(len(columns), len(ts)).T


def padded_length(rows: int) -> int:
    """Rounded up, so that series of similar lengths share one compiled program."""
    return max(24, 3 * 2 ** math.ceil(math.log2(rows / 3)))
