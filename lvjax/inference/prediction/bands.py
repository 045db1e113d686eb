"""The fitted abundances, and how far the true ones and new observations may lie from them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Float

from lvjax.deferred import pd
from lvjax.errors import ComputationError, InputError, check_level
from lvjax.inference.likelihood import times_from_start, trajectories
from lvjax.inference.prediction.draws import Draws, future_paths, normal_draws, smoothed_spread
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.integrate.solution import Solution, raise_if_failed

Table = Float[np.ndarray, "time species"]

_DRAWS = 4000
# The probe along each principal axis, in standard errors: linear, yet far above solver error.
_PROBE = 0.01


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bands:
    """Pointwise intervals. They are NaN for a species that the data leave undetermined.

    Attributes:
        low: With `high`, the interval of the true abundance.
        new_low: With `new_high`, the interval of a new observation of weight 1.
        failed: The share of sampled trajectories that failed, and are left out from then on.
    """

    ts: Float[np.ndarray, " time"]
    species: tuple[str, ...]
    level: float
    xs: Table
    low: Table
    high: Table
    new_low: Table
    new_high: Table
    failed: float

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each time and species."""
        index = pd.MultiIndex.from_product([self.ts, self.species], names=["time", "species"])
        columns = {
            name: getattr(self, name).ravel() for name in ("low", "high", "new_low", "new_high")
        }
        return pd.DataFrame({"fitted": self.xs.ravel(), **columns}, index)

    def __repr__(self) -> str:
        lost = f"; {100 * self.failed:.2g}% of the trajectories failed" if self.failed else ""
        return (
            f"{100 * self.level:g}% bands for {', '.join(self.species)} at {len(self.ts)} "
            f"times{lost}"
        )


def fitted_states(optimum: SolvedProblem, position: int, ts: Any) -> Solution:
    """One series' trajectory, or with process noise its smoothed states; by default at its times.

    Past the data, those go on from the last state without noise.
    """
    likelihood, series = optimum.problem.likelihood, optimum.problem.series[position]
    row, ts = optimum.rows[position], series.ts if ts is None else ts
    if not isinstance(likelihood, StateSpaceLikelihood):
        return trajectories(likelihood.dynamics, series, row[None], ts)[0]
    times, end = times_from_start(series, ts), series.ts[-1]
    within = likelihood.smoothed(row, series, position, np.minimum(times, end))
    if times[-1] <= end or not within.ok:
        return dataclasses.replace(within, ts=jnp.asarray(times))
    own = np.append(row[list(likelihood.columns.own[: -len(series.species)])], within.xs[-1])
    beyond = trajectories(
        likelihood.filter.dynamics, series, own[None], np.maximum(times, end), end
    )[0]
    xs, log_xs = (
        jnp.where(times[:, None] > end, getattr(beyond, name), getattr(within, name))
        for name in ("xs", "log_xs")
    )
    return dataclasses.replace(beyond, ts=jnp.asarray(times), xs=xs, log_xs=log_xs)


def make_bands(
    optimum: SolvedProblem,
    position: int,
    ts: Any,
    level: float,
    draws: Draws | None,
    rng: np.random.Generator,
) -> Bands:
    """The bands of one series, from `draws` of the estimates or else from their covariance."""
    check_level(level)
    problem, centre = optimum.problem, fitted_states(optimum, position, ts)
    raise_if_failed(centre)

    def simulate(estimates: np.ndarray) -> Solution:
        rows = problem.unknowns.rows(estimates)[:, position]
        return trajectories(problem.likelihood.dynamics, problem.series[position], rows, centre.ts)

    if isinstance(problem.likelihood, StateSpaceLikelihood):
        draws = normal_draws(optimum, _DRAWS, rng) if draws is None else draws
        states, failed = _hidden_draws(optimum, position, centre, draws, rng)
        noise = draws.spread_over(_DRAWS).noise
    elif draws is None:
        states, failed = _linear_draws(optimum, centre, simulate, rng), 0.0
        noise = np.nan_to_num(optimum.unbiased_noise, nan=1.0)[None]
    else:
        runs, noise = simulate(draws.estimates), draws.noise
        states, failed = np.asarray(runs.xs), float(1 - np.mean(runs.ok))
    times, xs = np.asarray(centre.ts), np.asarray(centre.xs)
    return quantile_bands(optimum, position, times, xs, states, noise, level, failed, rng)


def quantile_bands(
    optimum: SolvedProblem,
    position: int,
    ts: np.ndarray,
    xs: Table,
    states: Float[np.ndarray, "draws time species"],
    noise: Float[np.ndarray, "draws species"],
    level: float,
    failed: float,
    rng: np.random.Generator,
) -> Bands:
    """The bands about `xs` that hold the drawn `states`, and measurements of them."""
    likelihood, absent = optimum.problem.likelihood, optimum.problem.absent[position]
    new = likelihood.observation.draw(rng, np.nan_to_num(states)[..., None], noise[:, None], 1.0)
    new = np.where(np.isnan(states) | absent, states, new[..., 0])

    seen = likelihood.data.used[:, :, position].any(axis=0)
    known = seen | (not optimum.undetermined.any()) | absent
    measured = np.isfinite(optimum.noise) | (not likelihood.observation.errors.has_noise)
    quantile, tails = np.nanquantile if failed else np.quantile, [0.5 - level / 2, 0.5 + level / 2]
    low, high = np.where(known, quantile(states, tails, axis=0), np.nan)
    new_low, new_high = np.where(known & measured, quantile(new, tails, axis=0), np.nan)
    species = optimum.problem.model.species
    return Bands(ts, species, level, xs, low, high, new_low, new_high, failed)


def _hidden_draws(
    optimum: SolvedProblem, position: int, centre: Solution, draws: Draws, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Quantiles of the smoothed states, then random paths; and the share of those that failed."""
    ts, logs, failed = np.asarray(centre.ts), np.asarray(centre.log_xs), 0.0
    past = ts <= optimum.problem.series[position].ts[-1]
    states = np.empty((_DRAWS, *logs.shape))
    if past.any():
        spread = smoothed_spread(optimum, position, ts[past], logs[past], draws)
        scores = scipy.special.ndtri(_even_chances(rng))[:, None, None]
        states[:, past] = np.exp(np.minimum(logs[past] + scores * spread, 600))
    if not past.all():
        runs, _ = future_paths(optimum, position, ts[~past], draws, _DRAWS, rng)
        states[:, ~past], failed = runs.xs, float(1 - np.mean(runs.ok))
    return states, failed


def _even_chances(rng: np.random.Generator) -> np.ndarray:
    return (rng.permutation(_DRAWS) + 0.5) / _DRAWS


def _linear_draws(
    optimum: SolvedProblem, centre: Any, simulate: Any, rng: np.random.Generator
) -> np.ndarray:
    """Evenly spread quantiles of each abundance, by the delta method on its logarithm."""
    errors = np.sqrt(np.diagonal(optimum.covariance))
    if not np.isfinite(errors).all():
        raise InputError("This fit has no standard errors, so it has no bands.")
    # An unknown at a bound cannot be probed on both sides, and is held there.
    free = np.where(optimum.at_bound | (errors == 0), 0, 1 / np.where(errors > 0, errors, 1))
    variances, axes = np.linalg.eigh(optimum.covariance * np.outer(free, free))
    moves = (errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T
    room = np.where(optimum.problem.signed, np.inf, optimum.estimates)
    largest = (np.abs(moves) / room).max(axis=1, keepdims=True)
    probes = np.minimum(_PROBE, 0.01 / np.maximum(largest, 1e-300))
    runs = simulate(optimum.estimates + np.concatenate([probes * moves, -probes * moves]))
    if not np.all(runs.ok):
        raise ComputationError(
            "Trajectories next to the fitted one fail, so it has no linear bands."
        )

    xs = np.asarray(centre.xs)
    logarithmic = np.array(optimum.problem.model.factored) & np.isfinite(centre.log_xs)
    up, down = np.split(np.where(logarithmic, runs.log_xs, runs.xs), 2)
    spread = np.linalg.norm((up - down) / (2 * probes[..., None]), axis=0)
    freedom = optimum.freedom if optimum.has_noise else np.inf
    offsets = scipy.special.stdtrit(freedom, _even_chances(rng))[:, None, None] * spread
    plain = np.maximum(xs + offsets, np.minimum(xs, 0))
    return np.where(logarithmic, xs * np.exp(np.minimum(offsets, 600)), plain)
