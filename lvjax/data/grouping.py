"""Which rows make one series, and the signs that several would be merged unnoticed."""

import itertools
import re

import numpy as np

from lvjax.data.names import find_name, fold
from lvjax.data.numbers import roughly
from lvjax.data.options import NOTHING, ReadOptions, option
from lvjax.data.roles import Roles, group_numbers
from lvjax.data.table import Column, ReadLog, as_name
from lvjax.errors import InputError

MAX_SERIES = 10_000
_POOL = f"give {NOTHING} as {option('series')} to pool them as replicates"


def labels_of(column: Column) -> list[str]:
    """A column's cells as names, which must be there and be spelt one way."""
    labels = list(map(as_name, column.cells))
    spellings: dict[str, str] = {}
    for label in dict.fromkeys(labels):
        if not label:
            raise column.error(labels.index(label), "leaves the row without a label. Fill it in.")
        if re.search(r"\\x[89a-f][0-9a-f]", label):
            raise column.error(
                labels.index(label),
                f"holds a byte that is no character. Correct it, or give the {option('encoding')}.",
            )
        first = spellings.setdefault(fold(label), label)
        # Short labels such as A and a, or Pa and PA, may well differ on purpose.
        if first != label and len(label) > 2:
            raise column.error(
                labels.index(label), f"is spelt {first!r} elsewhere. Spell them alike, or apart."
            )
    return labels


def split_series(roles: Roles, options: ReadOptions, report: ReadLog) -> dict[str, np.ndarray]:
    """The samples of each series that was asked for."""
    if not roles.series:
        if options.select:
            raise InputError(
                f"{option('select')} needs a column of series names; name it with "
                f"{option('series')}."
            )
        return {"": np.arange(len(roles.time.cells))}
    samples: dict[tuple[str, ...], list[int]] = {}
    for sample, key in enumerate(zip(*map(labels_of, roles.series), strict=True)):
        samples.setdefault(key, []).append(sample)
    if len(samples) > MAX_SERIES:
        raise InputError(f"The table has {len(samples):,} series; the limit is {MAX_SERIES:,}.")
    groups = {"/".join(key): np.array(rows) for key, rows in samples.items()}
    if len(groups) < len(samples):
        raise InputError("Series labels that hold / give two series one name. Rename them.")
    if not options.select:
        return groups
    known = list(groups)
    chosen = [known[find_name(name, known, "series")] for name in options.select]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{option('select')} lists a series twice.")
    for name in known:
        if name not in chosen:
            report.leave_out(f"series {name}", "not selected")
    return {name: groups[name] for name in chosen}


def check_not_merged(roles: Roles, times: np.ndarray, groups: dict[str, np.ndarray]) -> None:
    """Refuse rows that look like separate series, though no series column says so."""
    samples = np.concatenate(list(groups.values()))
    keys = [column.cells for column in [*roles.series, *filter(None, [roles.names])]]
    tracks = group_numbers(*keys)[samples] if keys else np.zeros(len(samples), int)
    if group_numbers(tracks, times[samples]).max() + 1 < len(samples):
        for column in roles.spare:
            if _separates(column, samples, tracks, times):
                raise column.error(
                    int(samples[0]),
                    "and the other values here tell apart rows with the same time. Give the "
                    f"column as {option('series')}, or as {option('names_from')} if it names "
                    f"species; or {_POOL}.",
                )
    order = np.argsort(tracks, kind="stable")
    for track in np.split(samples[order], np.flatnonzero(np.diff(tracks[order])) + 1):
        if (restart := _restart(times[track])) is not None:
            raise roles.time.error(
                int(track[restart]),
                "starts the times again, as another series would. Name a column that tells the "
                f"series apart with {option('series')}, or {_POOL}.",
            )


def _separates(column: Column, samples: np.ndarray, tracks: np.ndarray, times: np.ndarray) -> bool:
    """Whether the column is a label under which no time repeats."""
    if 2 * len(set(column.cells)) > len(column.cells) or (roughly(column) % 1 > 0).any():
        return False
    labels = group_numbers(column.cells)[samples]
    sizes = np.unique(labels, return_counts=True)[1]
    distinct = group_numbers(tracks, labels, times[samples]).max() + 1 == len(samples)
    return bool(distinct and sizes.min() > 1)


def _restart(times: np.ndarray) -> int | None:
    """Where a run of times covers the ground of the run before. A shuffle has no long runs."""
    steps = np.diff(times)
    if (steps < 0).sum() > 1.5 * (steps > 0).sum():
        times, steps = -times, -steps
    starts = np.flatnonzero(steps < 0) + 1
    if not starts.size:
        return None
    if len(times) < 2.5 * (len(starts) + 1):
        alike = (times[starts] == times[0]).all() and np.diff([0, *starts, len(times)]).min() > 1
        return int(starts[0]) if alike else None
    runs = map(np.unique, np.split(times, starts))
    for start, (before, after) in zip(starts, itertools.pairwise(runs), strict=True):
        low, high = max(before[0], after[0]), min(before[-1], after[-1])
        inside = sorted(int(((run >= low) & (run <= high)).sum()) for run in (before, after))
        if np.intersect1d(before, after).size > 1 or (inside[0] > 1 and sum(inside) > 4):
            return int(start)
        if before[0] == after[0] and inside[0] > 1:
            return int(start)
    return None
