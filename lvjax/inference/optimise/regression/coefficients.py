"""The penalised regression of a community, with strengths given or cross-validated."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lvjax.errors import ComputationError, InputError
from lvjax.inference.optimise.regression.differences import Changes
from lvjax.inference.optimise.regression.least_squares import (
    Coefficients,
    Matrices,
    restricted,
    solve,
)
from lvjax.inference.problem.penalties import GROUPS

_FOLDS = 5
_ENOUGH_SERIES = 3
# Strengths are tried at quarter decades, from this power of ten of the data's weight down.
_STRONGEST = 1.0
_GRID = 37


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


def regress(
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
