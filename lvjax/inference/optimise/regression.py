"""The linear regression that gives a penalised fit of a community its start and its penalty.

Rates of change of log abundance are regressed on the abundances, 1 and the inputs.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lvjax.errors import ComputationError, InputError
from lvjax.inference.observation.values import Observations
from lvjax.inference.optimise.least_squares import (
    Coefficients,
    Matrices,
    keep_signs,
    restricted,
    solve,
)
from lvjax.inference.optimise.quasi_newton import Blocks
from lvjax.inference.problem.arguments import GROUPS, UNPENALISED
from lvjax.inference.problem.data import series_names
from lvjax.inference.problem.objective import Objective, Penalty
from lvjax.inference.problem.problem import Problem
from lvjax.inference.problem.unknowns import Unknowns, value_limits
from lvjax.models.parameters import START

_FOLDS = 5
_ENOUGH_SERIES = 3
# Strengths are tried at quarter decades, from this power of ten of the data's weight down.
_STRONGEST = 1.0
_GRID = 37


class Changes(NamedTuple):
    """One species' changes between consecutive observations.

    Attributes:
        features: The mean over each interval of every abundance, of 1 and of every input.
        position: How far through its series each interval lies, by rows, from 0 to 1.
    """

    rates: Float[np.ndarray, " changes"]
    features: Float[np.ndarray, "changes features"]
    weights: Float[np.ndarray, " changes"]
    durations: Float[np.ndarray, " changes"]
    series: Int[np.ndarray, " changes"]
    position: Float[np.ndarray, " changes"]


def _log_differences(problem: Problem) -> tuple[list[Changes], list[str]]:
    """Each species' changes, and sentences on what became of replicates, gaps and zeros."""
    data, species = problem.likelihood.data, problem.model.species
    names, scheme = series_names(problem.series), problem.settings.differences
    parts: list[list[Changes]] = [[] for _ in species]
    replicated = gaps = dropped = 0
    for series, rows in enumerate(np.asarray(data.lengths)):
        times, first = np.unique(data.elapsed[:rows, series], return_index=True)
        seen, precision, logs = _by_time(data, series, first)
        if (unseen := ~seen.any(axis=0) & ~problem.absent[series]).any():
            raise InputError(
                f"{species[unseen.argmax()]} has no values in series {names[series]}, and "
                f"regression needs every species. If it was absent, enter zeros. {UNPENALISED}"
            )
        replicated += rows - len(times)
        gaps += (~seen & ~problem.absent[series]).sum()

        states = _interpolate(times, seen, precision > 0, logs)
        held = states[:-1] if scheme == "forward" else (states[:-1] + states[1:]) / 2
        features = np.column_stack([held, np.ones(len(held)), data.inputs[first[1:], :, series]])
        areas = np.diff(times)[:, None] * features
        for column, found in enumerate(parts):
            at = np.flatnonzero(seen[:, column])
            usable = (precision[at[:-1], column] > 0) & (precision[at[1:], column] > 0)
            dropped += (~usable).sum()
            start, end = at[:-1][usable], at[1:][usable]
            durations = times[end] - times[start]
            sums = np.add.reduceat(areas[: at[-1]], at[:-1])[usable] if usable.any() else areas[:0]
            found.append(
                Changes(
                    rates=(logs[end, column] - logs[start, column]) / durations,
                    features=sums / durations[:, None],
                    weights=2 / (1 / precision[start, column] + 1 / precision[end, column]),
                    durations=durations,
                    series=np.full(len(start), series),
                    position=start / (len(times) - 1),
                )
            )
    changes = [Changes(*map(np.concatenate, zip(*found, strict=True))) for found in parts]
    durations = np.concatenate([each.durations for each in changes])
    if not len(durations):
        raise InputError(
            "No species has two positive values in a row: there is nothing to regress."
        )
    if scheme == "trapezoid":
        # Noise swamps the rate over a short interval. Forward differences stay as published.
        typical = np.median(durations)
        changes = [
            each._replace(weights=each.weights * np.minimum(each.durations / typical, 1) ** 2)
            for each in changes
        ]
    handled = {
        "replicate rows averaged in logs": replicated,
        "missing values bridged": gaps,
        "differences left out for touching a zero": dropped,
    }
    told = "".join(f"; {what}: {count}" for what, count in handled.items() if count)
    return changes, [f"Regression on {len(durations)} {scheme} differences of log abundance{told}."]


def _by_time(data: Observations, series: int, first: np.ndarray) -> tuple[np.ndarray, ...]:
    """At each distinct time: what was observed, its positive values' weight, and their mean log."""
    weights, trust, values = (
        np.asarray(table[: data.lengths[series], :, series], float)
        for table in (data.weights, data.trust, data.values)
    )
    precision = np.add.reduceat(weights * trust, first)
    logs = np.add.reduceat(weights * trust * np.log(np.where(trust > 0, values, 1)), first)
    return np.add.reduceat(weights, first) > 0, precision, logs / np.where(precision, precision, 1)


def _interpolate(
    times: np.ndarray, seen: np.ndarray, positive: np.ndarray, logs: np.ndarray
) -> Float[np.ndarray, "time species"]:
    """The abundances, with gaps filled in logs, or in a straight line beside a zero."""
    states = np.where(positive, np.exp(logs), 0)
    for column in np.flatnonzero(seen.any(axis=0)):
        known = seen[:, column]
        zero, in_logs, straight = (
            np.interp(times, times[known], table[known, column])
            for table in (~positive, logs, states)
        )
        states[:, column] = np.where(zero > 0, straight, np.exp(in_logs))
    return states


class RegressionFit(NamedTuple):
    """A regression's result. A row is a species: its interactions, growth and susceptibilities.

    Attributes:
        strengths: The penalty on each column's square or absolute value, in the data's units.
        variance: The variance of a rate of weight 1 about the regression.
        rank: The effective number of coefficients.
        penalty: What `Settings.penalty` records.
    """

    coefficients: Coefficients
    strengths: Float[np.ndarray, " features"]
    gram: Matrices
    variance: float
    rank: float
    penalty: dict[str, Any]
    notes: list[str]


def _regress(
    changes: Sequence[Changes], lower: Coefficients, upper: Coefficients, penalty: Mapping[str, Any]
) -> RegressionFit:
    """Minimise the weighted sum of squares plus the penalty. Equal bounds fix a coefficient."""
    count, lasso = len(changes), penalty["kind"] == "lasso"
    pooled = Changes(*map(np.concatenate, zip(*changes, strict=True)))
    sizes, speed = (_typical(values, pooled.weights) for values in (pooled.features, pooled.rates))
    units = speed / sizes if penalty["standardised"] else np.ones_like(sizes)
    rate_unit = float(speed) if penalty["standardised"] else 1.0
    scaled = [
        each._replace(rates=each.rates / rate_unit, features=each.features * units / rate_unit)
        for each in changes
    ]
    groups = np.repeat([0, 1, 2], [count, 1, len(sizes) - count - 1])
    names = list(GROUPS)[: groups[-1] + 1]
    regression = _ScaledRegression(scaled, lower / units, upper / units, groups, lasso)

    if "A" in penalty:
        strengths, origin = np.array([penalty[name] for name in names]), "as given"
    else:
        strengths, origin = _cross_validate(regression, pooled)
    gram, moments, _ = _sums(scaled, [each.weights for each in scaled])
    found, solved = regression.solve(gram, moments, strengths, np.zeros_like(moments), 1e-10)
    if not solved.all():
        raise ComputationError("The regression did not converge. Use a stronger penalty.")

    free = (regression.lower < found) & (found < regression.upper)
    free &= ~(lasso & (found == 0))
    penalised = restricted(gram + (not lasso) * np.diag(strengths[groups]), free)
    rank = float((np.einsum("kii->ki", np.linalg.solve(penalised, gram * free[..., None]))).sum())
    squares = sum(
        each.weights @ (each.rates - each.features @ row) ** 2
        for each, row in zip(scaled, found, strict=True)
    )
    variance = squares * rate_unit**2 / max(len(pooled.rates) - rank, 1)
    listed = ", ".join(f"{GROUPS[n]} {s:.3g}" for n, s in zip(names, strengths, strict=True))
    scale = "on standardised parameters" if penalty["standardised"] else "in the data's units"
    return RegressionFit(
        coefficients=np.select(
            [found <= regression.lower, found >= regression.upper], [lower, upper], found * units
        ),
        strengths=strengths[groups] * rate_unit**2 / units ** (1 if lasso else 2),
        gram=gram * rate_unit**2 / np.outer(units, units),
        variance=max(float(variance), 1e-12 * float(speed) ** 2 * pooled.weights.mean()),
        rank=rank,
        penalty={**penalty, **dict(zip(names, strengths.tolist(), strict=True))},
        notes=[f"{penalty['kind'].capitalize()} strengths {scale}, {origin}: {listed}."],
    )


@dataclasses.dataclass(frozen=True)
class _ScaledRegression:
    """Every species' regression in the units of the penalty. `groups` numbers A, r and B."""

    changes: Sequence[Changes]
    lower: Coefficients
    upper: Coefficients
    groups: np.ndarray
    lasso: bool

    def solve(
        self,
        gram: Matrices,
        moments: Coefficients,
        strengths: np.ndarray,
        start: Coefficients,
        tolerance: float,
    ) -> tuple[Coefficients, np.ndarray]:
        """The coefficients for one set of sums, or for several that follow one another."""
        each, copies = strengths[self.groups], (len(gram) // len(self.changes), 1)
        lower, upper = np.tile(self.lower, copies), np.tile(self.upper, copies)
        if self.lasso:
            return solve(gram, moments, each / 2, lower, upper, start, tolerance)
        return solve(gram + np.diag(each), moments, 0 * each, lower, upper, start, tolerance)


def _cross_validate(regression: _ScaledRegression, pooled: Changes) -> tuple[np.ndarray, str]:
    """The strengths that best predict held-out rates, found one group at a time."""
    series = np.unique(pooled.series)
    by_series = len(series) >= _ENOUGH_SERIES

    def fold_of(changes: Changes) -> np.ndarray:
        if by_series:
            return np.searchsorted(series, changes.series) % _FOLDS
        return (changes.position * _FOLDS).astype(int)

    if len(folds := np.unique(fold_of(pooled))) < _ENOUGH_SERIES:
        raise InputError(
            "The data have too few times to cross-validate a penalty. Give its strengths."
        )

    def sums(held_out: bool) -> list[np.ndarray]:
        changes = regression.changes
        parts = [
            _sums(changes, [c.weights * ((fold_of(c) == fold) == held_out) for c in changes])
            for fold in folds
        ]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    (gram, moments, _), (test_gram, test_moments, test_squares) = sums(False), sums(True)
    weight = pooled.weights.sum() / len(regression.changes)
    grid = weight * 10 ** (_STRONGEST - np.arange(_GRID) / 4)
    latest = np.zeros_like(moments)

    @functools.cache
    def by_fold(place: tuple[int, ...]) -> np.ndarray:
        latest[:] = regression.solve(gram, moments, grid[list(place)], latest, 1e-6)[0]
        explained = np.vecdot(latest, 2 * test_moments - (test_gram @ latest[..., None])[..., 0])
        return (test_squares - explained).reshape(len(folds), -1).sum(axis=1)

    def error(place: tuple[int, ...]) -> float:
        return float(by_fold(place).sum())

    def along(place: tuple[int, ...], moving: np.ndarray, stride: int) -> tuple[int, ...]:
        """The best place from strong to weak, until the error is clearly past its least."""
        for position in range(0, _GRID, stride):
            trial = tuple(np.where(moving, position, place).tolist())
            if error(trial) < error(place) * (1 - 1e-4):
                place = trial
            elif position > max(np.array(place)[moving]) + 6:
                break
        return place

    directions = np.eye(regression.groups[-1] + 1, dtype=bool)
    place = along((8,) * len(directions), np.ones(len(directions), bool), 2)
    for stride in (4, 2, 1):
        for moving in directions[::-1]:
            place = along(place, moving, stride)
    if regression.lasso:
        # The least error keeps many spurious interactions. The usual remedy is the strongest
        # penalty within a standard error of it.
        sizes = np.array([pooled.weights[fold_of(pooled) == fold].sum() for fold in folds])
        excess = by_fold(place) - error(place) * sizes / sizes.sum()
        tolerated = error(place) + np.sqrt(len(folds)) * excess.std(ddof=1)
        while place[0] and error(stronger := (place[0] - 1, *place[1:])) <= tolerated:
            place = stronger
    held = "whole series" if by_series else "blocks of time"
    return grid[list(place)], f"by {len(folds)}-fold cross-validation over {held}"


def _sums(changes: Sequence[Changes], weights: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """For each species, the weighted products of features and rates that least squares needs."""
    pairs = list(zip(changes, weights, strict=True))
    return (
        np.array([(c.features.T * w) @ c.features for c, w in pairs]),
        np.array([(w * c.rates) @ c.features for c, w in pairs]),
        np.array([w @ c.rates**2 for c, w in pairs]),
    )


def _typical(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The root mean square of each column, or 1 where it is zero throughout."""
    size = np.sqrt(np.average(values**2, axis=0, weights=weights))
    return np.where(size > 0, size, 1.0)


class RegressionStart(NamedTuple):
    """The regression's estimate, as the start of a descent.

    Attributes:
        objective: The problem's likelihood under the regression's penalty.
        curvature: A cheap stand-in for the data's Fisher information in `theta`.
        strengths: The penalty, as `Settings.penalty` records it.
        rank: The effective number of parameters.
        sparse: The unknowns that the lasso may set to zero.
        unseen: Those on which no difference bears.
    """

    objective: Objective
    theta: Float[np.ndarray, " unknowns"]
    curvature: Blocks
    strengths: dict[str, Any]
    rank: float
    sparse: Bool[np.ndarray, " unknowns"]
    unseen: Bool[np.ndarray, " unknowns"]
    notes: list[str]


def regression_start(problem: Problem) -> RegressionStart:
    """Regress a `GLV` or `DrivenGLV`, choosing the penalty's strengths unless they were given."""
    layout, unknowns, settings = problem.layout, problem.unknowns, problem.settings
    # The layout's column for each coefficient of the regression.
    table = np.column_stack([layout.columns[name] for name in GROUPS if name in layout.columns])
    index, constants = unknowns.index[:, table], unknowns.constants[:, table]
    if (index != index[0]).any() or (constants != constants[0]).any():
        raise InputError(f"In a penalised fit, all series share r, A and B. {UNPENALISED}")
    places, free = index[0], index[0] < len(unknowns)

    changes, notes = _log_differences(problem)
    low, high = (np.where(free, end[table], constants[0]) for end in value_limits(layout, settings))
    found = _regress(changes, low, high, settings.penalty)

    def by_unknown(coefficients: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        values = np.full(len(unknowns), others)
        values[places[free]] = np.broadcast_to(coefficients, free.shape)[free]
        return values

    # Growth and interactions trade off along straight valleys, which a sinh would bend.
    linear = unknowns.made_linear(*problem.limits)
    theta = linear.coordinates(by_unknown(found.coefficients, _first_values(problem)))
    # Over twice the regression's variance, its objective is a negative log posterior. The same
    # prior goes with the trajectories' likelihood.
    prior = by_unknown(found.strengths / found.variance, 0.0)
    lasso = settings.penalty["kind"] == "lasso"
    penalty = Penalty(
        precision=(not lasso) * prior * unknowns.scale**2,
        slope=lasso * prior * unknowns.scale * np.sign(theta) / 2,
    )
    sparse = lasso & (prior > 0)
    lower, upper = keep_signs(theta, sparse, linear.lower, linear.upper)
    linear = dataclasses.replace(linear, lower=lower, upper=upper)
    return RegressionStart(
        objective=Objective(linear, problem.likelihood, penalty),
        theta=theta,
        curvature=_rough_curvature(unknowns, places, changes, found),
        strengths=found.penalty,
        rank=found.rank + int(unknowns.positive.sum()),
        sparse=sparse,
        unseen=by_unknown(np.einsum("kii->ki", found.gram) == 0, False),
        notes=notes + found.notes,
    )


def _first_values(problem: Problem) -> np.ndarray:
    """For each unknown start, its species' first observation; other entries mean nothing."""
    data, unknowns = problem.likelihood.data, problem.unknowns
    seen = data.used & (data.values > 0)
    at = np.where(seen, np.asarray(data.elapsed)[:, None], np.inf)
    earliest = seen & (at == at.min(axis=0))
    logs = np.log(np.where(earliest, data.values, 1)).sum(axis=0)
    places, size = unknowns.index[:, problem.layout.columns[START]].T.ravel(), len(unknowns) + 1
    totals, counts = (
        np.bincount(places, table.ravel(), size)[:-1] for table in (logs, earliest.sum(axis=0))
    )
    return np.where(counts > 0, np.exp(totals / np.maximum(counts, 1)), 1e-3 * unknowns.scale)


def _rough_curvature(
    unknowns: Unknowns, places: np.ndarray, changes: Sequence[Changes], found: RegressionFit
) -> Blocks:
    """The regression's curvature, species by species, as a stand-in for the trajectories'."""
    blocks = []
    for row, gram in zip(places, found.gram, strict=True):
        free = row < len(unknowns)
        scale = unknowns.scale[row[free]]
        # A rate acts on several later values, where a difference sees one.
        matrix = 10 * gram[np.ix_(free, free)] * np.outer(scale, scale) / found.variance
        blocks.append((row[free], matrix))
    durations = np.concatenate([each.durations for each in changes])
    weights = np.concatenate([each.weights for each in changes])
    precision = 5 * weights.mean() / (found.variance * np.median(durations) ** 2)
    starts = np.flatnonzero(unknowns.positive)
    groups = np.split(starts, range(64, len(starts), 64))
    return blocks + [(group, precision * np.eye(len(group))) for group in groups]
