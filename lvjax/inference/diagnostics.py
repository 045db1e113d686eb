"""The checks that every fit makes of its own residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from lvjax.display import format_table, listing
from lvjax.inference.likelihood import Predictors
from lvjax.inference.observation.values import Table
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.models import structure_of

DISAGREEMENT = "A particle filter disagrees with the fit's log-likelihood:"
"""How that warning begins, by which it is found again in a saved fit."""

# A model that explains less than this is hardly better than the mean.
_LEAST_EXPLAINED = 0.1
# The chance that a right model is warned of, for all species together, by sign of the correlation.
_FALSE_ALARMS = {1: 0.02, -1: 0.002}
_FEWEST_PAIRS = 6
# Relative errors below this are the solver's or rounding's, which are smooth and mean nothing.
_EXACT = 1e-4
_MOST_ROWS = 12


class Diagnostics(NamedTuple):
    """For each species; NaN where it has too few values.

    Attributes:
        values: Those that have a residual.
        explained: The share of their variance about each series' mean that the model explains.
        autocorrelation: That of the standardised residuals at consecutive times.
    """

    species: tuple[str, ...]
    values: Int[np.ndarray, " species"]
    explained: Float[np.ndarray, " species"]
    autocorrelation: Float[np.ndarray, " species"]
    warnings: tuple[str, ...]

    def lines(self) -> list[str]:
        """As a fit prints them: of many species, those that are explained worst."""
        seen = np.flatnonzero(self.values)
        shown = np.sort(seen[np.argsort(self.explained[seen])[:_MOST_ROWS]])
        rows = [
            (self.species[i], _percent(self.explained[i]), _decimals(self.autocorrelation[i]))
            for i in shown
        ]
        table = format_table(["species", "variance explained", "residual autocorrelation"], rows)
        more = [f"and {len(seen) - len(shown)} more: see diagnostics"] * (len(seen) > len(shown))
        return [table, *more] if rows else []


def diagnose(optimum: SolvedProblem, predictors: Predictors | None) -> Diagnostics:
    """The checks of a fit that gave these `predictors`; None if it has no likelihood."""
    problem, likelihood = optimum.problem, optimum.problem.likelihood
    species, data, errors = problem.model.species, likelihood.data, likelihood.observation.errors
    if predictors is None:
        nothing = np.full(len(species), np.nan)
        return Diagnostics(species, np.zeros(len(species), int), nothing, nothing, ())
    used = np.asarray(likelihood.scored)
    used = used if data.censored is None else used & ~data.censored
    with np.errstate(all="ignore"):
        eta = np.asarray(likelihood.centre(predictors), float)
        standard = likelihood.standardise(predictors, np.nan_to_num(optimum.noise, nan=1.0), data)
        in_logs = errors.logarithmic and not errors.counts
        values = np.where(used, np.log(data.values) if in_logs else data.values, 0)
        misses = np.where(used, values - (np.exp(eta) if errors.counts else eta), 0)
        weights = data.weights * used
        means = np.nan_to_num((weights * values).sum(axis=0) / weights.sum(axis=0))
        missed, total = ((weights * e**2).sum(axis=(0, 2)) for e in (misses, values - means))
        size = (weights * (1 if in_logs else values**2)).sum(axis=(0, 2))
        varies, inexact = total > _EXACT**2 * size, missed > _EXACT**2 * size
        explained = np.where(varies, 1 - missed / total, np.nan)
    correlation, pairs = _autocorrelation(np.asarray(standard, float), used, data.elapsed)
    correlation = np.where(inexact, correlation, np.nan)
    warnings = _poor_fit(species, explained) + _correlated(optimum, correlation, pairs)
    return Diagnostics(species, used.sum(axis=(0, 2)), explained, correlation, tuple(warnings))


def _autocorrelation(
    residuals: Table, used: Bool[np.ndarray, "time species series"], elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each species, the correlation of each time's residual with the next, and their pairs.

    Replicates of one time are pooled. Gaps are passed over, but the ends of series are not joined.
    """
    count = used.shape[1]
    correlation, pairs = np.full(count, np.nan), np.zeros(count, int)
    for species in range(count):
        series, rows = np.nonzero((used & np.isfinite(residuals))[:, species].T)
        if not len(rows):
            continue
        own = residuals[rows, species, series]
        begins = np.append(True, (np.diff(series) != 0) | (np.diff(elapsed[rows, series]) != 0))
        time = np.cumsum(begins) - 1
        pooled = np.bincount(time, own - own.mean()) / np.sqrt(np.bincount(time))
        joined = np.diff(series[begins]) == 0
        pairs[species] = joined.sum()
        if pairs[species] > 1 and pooled.any():
            correlation[species] = (pooled[1:] * pooled[:-1])[joined].sum() / (pooled**2).sum()
    return correlation, pairs


def _poor_fit(species: Sequence[str], explained: np.ndarray) -> list[str]:
    if not (poor := np.flatnonzero(explained < _LEAST_EXPLAINED)).size:
        return []
    shares = listing(f"{species[i][:40]} ({_percent(max(explained[i], 0))})" for i in poor.tolist())
    verdict = "no" if (explained[poor] <= 0).all() else "hardly"
    return [
        f"The model predicts {verdict} better than the mean: it explains next to none of the "
        f"variance of {shares}. Unless those values are constant but for their errors, try "
        "another model."
    ]


def _correlated(optimum: SolvedProblem, correlation: np.ndarray, pairs: np.ndarray) -> list[str]:
    problem, tested = optimum.problem, np.isfinite(correlation) & (pairs >= _FEWEST_PAIRS)
    if not tested.any():
        return []
    # Fitting takes up some of the slow variation, which leaves a little negative correlation.
    expected = {1: 0.0, -1: -2 * optimum.rank / pairs[tested].sum()}
    species, warnings = problem.model.species, []
    for sign, chance in _FALSE_ALARMS.items():
        scores = sign * (correlation - expected[sign]) * np.sqrt(pairs)
        found = np.flatnonzero(tested & (scores > -scipy.special.ndtri(chance / tested.sum())))
        if found.size:
            named = listing(f"{species[i][:40]} ({correlation[i]:.2f})" for i in found)
            warnings.append(
                f"The residuals of {named} are correlated in time beyond chance"
                + _meaning(optimum, sign)
            )
    return warnings


def _meaning(optimum: SolvedProblem, sign: int) -> str:
    problem = optimum.problem
    if isinstance(problem.likelihood, StateSpaceLikelihood):
        return (
            ", even with process noise (process=). The model misses something, such as a species, "
            "a delay or a season, so its intervals may be too narrow."
        )
    if sign < 0:
        return (
            ": they alternate. The model misses something that repeats every second row, which "
            "process= would not mend."
        )
    advice = 'fit with process="shared" (--process shared).'
    if problem.settings.penalty or structure_of(problem.model).delayed:
        kind = "a penalty" if problem.settings.penalty else "delays"
        advice = f"it needs process=, which does not go with {kind}."
    return (
        ", so the intervals are too narrow and the estimates may be biased. Either the model is "
        f"wrong or the population is itself noisy; for that, {advice}"
    )


def _percent(share: float) -> str:
    if np.isnan(share):
        return "-"
    return f"{100 * share:z.1f}%" if share > -10 else "below -1000%"


def _decimals(correlation: float) -> str:
    return "-" if np.isnan(correlation) else f"{correlation:z.2f}"
