"""How far a fitted trajectory, and a new observation of it, may lie from the estimate."""

import dataclasses
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from lvjax.deferred import pd
from lvjax.errors import ComputationError, InputError, check_level, check_seed
from lvjax.inference.likelihood import trajectories
from lvjax.inference.problem.data import series_position
from lvjax.inference.result import Fit, solved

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


def bands(
    source: Any, ts: Any = None, *, level: float = 0.95, series: int | str = 0, seed: int = 0
) -> Bands:
    """Confidence and prediction bands of one series, by default at its own times.

    Args:
        source: A `Fit`, whose covariance is carried through to first order; or the result of
            `bootstrap` or `sample`, whose draws are each simulated.
    """
    fit = source if isinstance(source, Fit) else getattr(source, "fit", None)
    if not isinstance(fit, Fit) or not (source is fit or hasattr(source, "samples")):
        raise InputError(
            f"bands needs the result of fit, bootstrap or sample; got {type(source).__name__}."
        )
    if not fit.ok:
        raise InputError(f"bands needs a fit that converged; this one ended in {fit.status}.")
    check_level(level)
    position, problem = series_position(fit.data, series), solved(fit).problem
    likelihood, absent = problem.likelihood, problem.absent[position]
    centre = fit.predict(ts, series=position)
    rng, noise = np.random.default_rng(check_seed(seed)), solved(fit).unbiased_noise

    def simulate(estimates: np.ndarray) -> Any:
        rows = problem.unknowns.rows(estimates)[:, position]
        return trajectories(likelihood.dynamics, problem.series[position], rows, centre.ts)

    if source is fit:
        draws, failed = _linear_draws(fit, centre, simulate, rng), 0.0
    else:
        samples = source.samples.iloc[:: max(1, len(source.samples) // _DRAWS)]
        runs = simulate(samples[list(fit.names)].to_numpy())
        draws, failed = np.asarray(runs.xs), float(1 - np.mean(runs.ok))
        noise = _sampled_noise(fit, samples, noise)
    states, noise = np.nan_to_num(draws)[..., None], np.nan_to_num(noise, nan=1.0)
    new = likelihood.observation.draw(rng, states, noise, 1.0)[..., 0]
    new = np.where(np.isnan(draws) | absent, draws, new)

    seen = likelihood.data.used[:, :, position].any(axis=0)
    known = seen | (not fit.undetermined.any()) | absent
    measured = np.isfinite(fit.noise) | (not likelihood.observation.errors.has_noise)
    quantile, tails = np.nanquantile if failed else np.quantile, [0.5 - level / 2, 0.5 + level / 2]
    low, high = np.where(known, quantile(draws, tails, axis=0), np.nan)
    new_low, new_high = np.where(known & measured, quantile(new, tails, axis=0), np.nan)
    times, xs = np.asarray(centre.ts), np.asarray(centre.xs)
    return Bands(times, fit.model.species, level, xs, low, high, new_low, new_high, failed)


def _linear_draws(fit: Fit, centre: Any, simulate: Any, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread quantiles of each abundance, by the delta method on its logarithm."""
    errors = np.sqrt(np.diagonal(fit.covariance))
    if not np.isfinite(errors).all():
        raise InputError("This fit has no standard errors, so it has no bands.")
    # An unknown at a bound cannot be probed on both sides, and is held there.
    free = np.where(fit.at_bound | (errors == 0), 0, 1 / np.where(errors > 0, errors, 1))
    variances, axes = np.linalg.eigh(fit.covariance * np.outer(free, free))
    moves = (errors[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T
    room = np.where(solved(fit).problem.signed, np.inf, fit.estimates)
    largest = (np.abs(moves) / room).max(axis=1, keepdims=True)
    probes = np.minimum(_PROBE, 0.01 / np.maximum(largest, 1e-300))
    runs = simulate(fit.estimates + np.concatenate([probes * moves, -probes * moves]))
    if not np.all(runs.ok):
        raise ComputationError(
            "Trajectories next to the fitted one fail, so it has no linear bands."
        )

    xs = np.asarray(centre.xs)
    logarithmic = np.array(fit.model.factored) & np.isfinite(centre.log_xs)
    up, down = np.split(np.where(logarithmic, runs.log_xs, runs.xs), 2)
    spread = np.linalg.norm((up - down) / (2 * probes[..., None]), axis=0)
    chances = (rng.permutation(_DRAWS) + 0.5) / _DRAWS
    freedom = solved(fit).freedom if solved(fit).has_noise else np.inf
    offsets = scipy.special.stdtrit(freedom, chances)[:, None, None] * spread
    plain = np.maximum(xs + offsets, np.minimum(xs, 0))
    return np.where(logarithmic, xs * np.exp(np.minimum(offsets, 600)), plain)


def _sampled_noise(fit: Fit, samples: "pd.DataFrame", otherwise: np.ndarray) -> np.ndarray:
    """Each draw's own noise levels, where the sampler drew them."""
    columns = [
        samples.get(f"noise[{name}]", samples.get("noise", level))
        for name, level in zip(fit.model.species, otherwise, strict=True)
    ]
    return np.stack([np.broadcast_to(column, len(samples)) for column in columns], axis=-1)[:, None]
