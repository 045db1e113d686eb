"""Uncertainty by refitting resampled data, all replicates as one batch."""

import dataclasses
from typing import Literal

import jax
import numpy as np
from jaxtyping import Bool, Float

from lvjax.data.series import Series
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import (
    ComputationError,
    InputError,
    check_level,
    check_seed,
    unknown_name,
    whole_number,
)
from lvjax.inference.likelihood import Variation
from lvjax.inference.optimise.levenberg import descend
from lvjax.inference.prediction.draws import with_noise_levels
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.integrate.options import check_result_size
from lvjax.progress import Progress, reporting

_CHUNK = 1024


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """Refits of resampled data. Summaries use the refits that converged.

    Attributes:
        estimates: One row a replicate, in the order of `fit.names`.
        rss: Each refit's sum of squares.
    """

    fit: Fit
    method: str
    estimates: Float[np.ndarray, "replicates unknowns"]
    rss: Float[np.ndarray, " replicates"]
    converged: Bool[np.ndarray, " replicates"]
    _values: Float[np.ndarray, "replicates time species series"]

    @property
    def samples(self) -> "pd.DataFrame":
        """The converged estimates, one column an unknown."""
        return pd.DataFrame(self.estimates[self.converged], columns=list(self.fit.names))

    @property
    def warnings(self) -> tuple[str, ...]:
        found = []
        if failed := int((~self.converged).sum()):
            found.append(
                f"{failed} refits did not converge and are left out, which may narrow the "
                "intervals."
            )
        if self.fit.undetermined.any():
            names = ", ".join(np.array(self.fit.names)[self.fit.undetermined])
            found.append(f"The data cannot determine {names}, so their scatter here means nothing.")
        return tuple(found)

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Percentile intervals; those of the fit itself where the data determine nothing."""
        check_level(level)
        tails = [0.5 - level / 2, 0.5 + level / 2]
        ends = np.quantile(self.estimates[self.converged], tails, axis=0)
        unbounded = self.fit.intervals(level)
        return {
            name: unbounded[name] if flat else (float(low), float(high))
            for name, flat, low, high in zip(
                self.fit.names, self.fit.undetermined, *ends, strict=True
            )
        }

    def data(self, replicate: int) -> tuple[Series, ...]:
        """The resampled series of one replicate."""
        tables = np.moveaxis(self._values[replicate], -1, 0)
        return tuple(
            s.replace(xs=xs[: len(s)]) for s, xs in zip(self.fit.data, tables, strict=True)
        )

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each estimate, with its bootstrap standard error and 95% interval."""
        table = self.fit.to_pandas()
        table["stderr"] = np.where(self.fit.undetermined, np.inf, self.samples.std())
        table[["low", "high"]] = np.array(list(self.intervals().values()))
        return table

    def __repr__(self) -> str:
        heading = (
            f"{self.method.capitalize()} bootstrap: {self.converged.sum()} of {len(self.rss)} "
            "refits converged"
        )
        header = ["parameter", "estimate", "std. error", "95% from", "to"]
        table = format_table(header, self.to_pandas().itertuples(), digits=4)
        return "\n".join([heading, table, *(f"Warning: {text}" for text in self.warnings)])


def bootstrap(
    fit: Fit,
    replicates: int = 1000,
    *,
    method: Literal["parametric", "residual"] = "parametric",
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> Bootstrap:
    """Refit many resampled data sets, each from the fit's own optimum.

    Args:
        method: "parametric" draws from the fitted error model, and any process noise. "residual"
            draws from the fit's own residuals, for normal or lognormal errors with no censored
            values. With process noise, every replicate keeps the first values.
    """
    optimum = require_optimum(fit, "bootstrap")
    if method not in ("parametric", "residual"):
        raise unknown_name("method", method, ["parametric", "residual"])
    count = whole_number(replicates, "replicates", 2, 1_000_000)
    problem, observations = optimum.problem, optimum.problem.likelihood.data
    check_result_size(count, len(observations.values), observations.values[0].size)
    drawn = _resample(fit, count, method, np.random.default_rng(check_seed(seed)))

    drawn = np.where(problem.likelihood.scored, drawn, observations.values)
    used, values, censored = observations.used, drawn, None
    if observations.censored is not None:
        limits = np.array(
            [[fit.settings.detection_limit.get(name, 0.0)] for name in fit.model.species]
        )
        censored = problem.likelihood.scored & (drawn < limits)
        values, drawn = np.where(censored, limits, drawn), np.where(censored, 0, drawn)
    variation = Variation(values=np.where(used, values, 1), censored=censored)

    size, parts = min(count, _CHUNK), []
    theta = np.tile(optimum.theta, (size, 1))
    with reporting(progress) as report:
        for first in range(0, count, size):
            # The last chunk wraps round, so that it has the shape that is already compiled.
            picked = np.arange(first, first + size) % count
            chunk = jax.tree.map(lambda leaf, picked=picked: leaf[picked], variation)
            found = descend(problem.objective, theta, chunk, np.array(200), np.array(1e-7))
            parts.append(
                jax.device_get((found.theta, found.quadratic.details.rss, found.converged))
            )
            report("refitting", min(first + size, count), count)
    thetas, rss, converged = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
    if converged.sum() < 2:
        raise ComputationError(
            "The bootstrap refits did not converge: the data say too little about this model. "
            "Fix or bound some parameters."
        )
    absent = np.where(problem.absent.T, 0.0, np.nan)
    return Bootstrap(
        fit,
        method,
        problem.unknowns.estimates(thetas),
        rss,
        converged,
        np.where(used, drawn, absent),
    )


def _resample(
    fit: Fit, count: int, method: str, rng: np.random.Generator
) -> Float[np.ndarray, "replicates time species series"]:
    """New values for each replicate: its own true states, measured with new errors."""
    optimum = solved(fit)
    likelihood, series = optimum.problem.likelihood, optimum.problem.series
    observation, data, scored = likelihood.observation, likelihood.data, likelihood.scored
    noise = with_noise_levels(optimum, fit.estimates[None]).noise[0]
    weights, shape = np.where(scored, data.weights, 1), (count, *data.values.shape)

    def states() -> np.ndarray:
        return np.where(scored, likelihood.simulate(optimum.rows, series, count, rng), 1)

    if method == "parametric":
        true = states()
        # A replicate whose population ran away has no values, and counts as a refit that failed.
        drawn = observation.draw(rng, np.nan_to_num(true, nan=1), noise, weights)
        return np.where(np.isnan(true), np.nan, drawn)

    if fit.settings.error not in ("normal", "lognormal") or data.censored is not None:
        raise InputError(
            "The residual bootstrap needs normal or lognormal errors and no censored zeros."
        )
    predictors = likelihood.fitted(optimum.rows, series).predictors
    residuals = likelihood.standardise(predictors, noise, data)[scored]
    standard = rng.choice((residuals - residuals.mean()) / residuals.std(), shape)
    if isinstance(likelihood, StateSpaceLikelihood):
        return likelihood.from_residuals(optimum.rows, standard)
    true = states()
    with np.errstate(all="ignore"):
        drawn = (
            observation.predictors(true, np.log(true))
            + noise[:, None] / np.sqrt(weights) * standard
        )
    return np.exp(drawn) if observation.errors.logarithmic else np.asarray(drawn)
