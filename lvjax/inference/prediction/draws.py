"""Draws of what a fit leaves uncertain: its estimates, its hidden states, and their future."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lvjax.errors import ComputationError, InputError
from lvjax.inference.likelihood import trajectories
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.inference.state_space.paths import noisy_paths
from lvjax.inference.state_space.smoother import fastest_rate, smooth, track, with_absences
from lvjax.integrate.solution import Code, Solution

# The sets of estimates that are filtered at once, and the most that are filtered for paths.
_BLOCK, _MOST_FILTERED = 64, 512


class Draws(NamedTuple):
    """Sets of estimates, each with its noise levels."""

    estimates: Float[np.ndarray, "draws unknowns"]
    noise: Float[np.ndarray, "draws species"]

    def spread_over(self, count: int) -> "Draws":
        """`count` of them, taken evenly, and again where there are fewer."""
        picked = np.arange(count) * len(self.estimates) // count
        return Draws(self.estimates[picked], self.noise[picked])


def with_noise_levels(optimum: SolvedProblem, estimates: np.ndarray) -> Draws:
    """Each draw has the levels among its estimates, or else the fit's."""
    likelihood = optimum.problem.likelihood
    noise = np.tile(optimum.unbiased_noise, (len(estimates), 1))
    if isinstance(likelihood, StateSpaceLikelihood):
        rows = optimum.problem.unknowns.rows(estimates)[:, 0]
        noise = np.sqrt(likelihood.filter.noise_squares(rows.T)).T
    return Draws(estimates, np.nan_to_num(noise, nan=1.0))


def normal_draws(optimum: SolvedProblem, count: int, rng: np.random.Generator) -> Draws:
    """Estimates scattered as the fit's covariance and intervals say, in opposite pairs."""
    errors = np.sqrt(np.diagonal(optimum.covariance))
    if not np.isfinite(errors).all():
        raise InputError("This fit has no standard errors, so its uncertainty is not known.")
    spread = optimum.problem.unknowns.spread
    moves = (errors > 0) & (spread | ~optimum.at_bound)
    errors = np.where(moves, errors, 1)
    # In e-folds where an estimate moves by factors. A spread of many would be no approximation.
    by_factors = moves & ~spread & ~optimum.problem.signed
    units = np.where(by_factors, optimum.estimates, 10 * errors)
    variances, axes = np.linalg.eigh(optimum.covariance * np.outer(moves / units, moves / units))
    half = rng.standard_normal((-(-count // 2), len(errors)))
    if optimum.has_noise:
        half /= np.sqrt(rng.chisquare(optimum.freedom, (len(half), 1)) / optimum.freedom)
    normals = np.stack([half, -half], axis=1).reshape(-1, len(errors))[:count]
    scores = normals * np.sqrt(np.clip(variances, 0, 1)) @ axes.T * units / errors
    return with_noise_levels(optimum, optimum.moved(rng.permutation(scores * moves), errors))


def smoothed_spread(
    optimum: SolvedProblem, position: int, ts: np.ndarray, centre: np.ndarray, draws: Draws
) -> Float[np.ndarray, "time species"]:
    """How far the true log abundances may lie from `centre`, as a standard deviation."""
    problem, likelihood = optimum.problem, optimum.problem.likelihood
    assert isinstance(likelihood, StateSpaceLikelihood)
    timeline = likelihood.timeline(problem.series[position], position, ts)
    rows = problem.unknowns.rows(draws.spread_over(_BLOCK).estimates)[:, position]
    course = track(likelihood.filter, rows, timeline)
    if (sound := course.code == Code.OK).mean() < 0.5:
        raise ComputationError("The filter fails for most values that the estimates may have.")
    means, variances = (part[sound][:, timeline.picked] for part in smooth(course, timeline))
    present = np.isfinite(with_absences(means)) & np.isfinite(centre)
    squares = np.where(present, variances + (means - np.nan_to_num(centre, neginf=0)) ** 2, 0)
    return np.sqrt(squares.sum(axis=0) / np.maximum(present.sum(axis=0), 1))


def future_paths(
    optimum: SolvedProblem,
    position: int,
    ts: np.ndarray,
    draws: Draws,
    count: int,
    rng: np.random.Generator,
) -> tuple[Solution, Draws]:
    """`count` paths at times from the series' last on, and the draw that each follows."""
    problem, likelihood = optimum.problem, optimum.problem.likelihood
    series = problem.series[position]
    if not isinstance(likelihood, StateSpaceLikelihood):
        draws = draws.spread_over(count)
        rows = problem.unknowns.rows(draws.estimates)[:, position]
        return trajectories(likelihood.dynamics, series, rows, ts), draws

    draws = draws.spread_over(min(-(-count // _BLOCK) * _BLOCK, _MOST_FILTERED))
    rows = problem.unknowns.rows(draws.estimates)[:, position]
    filter, timeline, ends = likelihood.filter, likelihood.timeline(series, position), []
    for block in np.split(rows, len(rows) // _BLOCK):
        course, last = track(filter, block, timeline), len(series) - 1
        ends.append((course.mean[:, last], course.covariance[:, last], course.code == Code.OK))
    rates = [fastest_rate(course.member(i), timeline) for i in range(0, _BLOCK, 8)]
    picked = np.arange(count) * len(rows) // count
    mean, covariance, sound = jax.tree.map(lambda *parts: np.concatenate(parts)[picked], *ends)
    variances, axes = np.linalg.eigh(np.where(sound[:, None, None], covariance, 0))
    normals = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(mean.shape)
    logs = with_absences(mean) + np.matvec(axes, normals)
    start = series.ts[-1], np.where(sound[:, None], logs, np.nan)
    paths = noisy_paths(filter, series, rows[picked], start, ts, float(np.median(rates)), rng)
    return paths, draws.spread_over(count)
