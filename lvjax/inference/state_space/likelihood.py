"""The likelihood of a noisy population's values, with its true states integrated out.

It is that of the later values given the first. A start that is a free parameter could sit exactly
on its first value, and the likelihood would then grow without bound as the noise level falls. So
the first values only say where the series starts, and are not scored.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.analysis.units import Sizes
from lvjax.data.series import Series
from lvjax.inference.likelihood import (
    FittedValues,
    Likelihood,
    PredictorBatch,
    Predictors,
    RowBatch,
    Rows,
    SolverEffort,
    Variation,
)
from lvjax.inference.observation.model import Misfit, NoiseLevels
from lvjax.inference.observation.values import Observations, Table
from lvjax.inference.options import NOISE, PROCESS
from lvjax.inference.state_space.filter import Columns, Filter, Record, least_variance
from lvjax.inference.state_space.paths import noisy_paths
from lvjax.inference.state_space.smoother import (
    Timeline,
    as_solution,
    fastest_rate,
    make_timeline,
    smooth,
    track,
    with_absences,
)
from lvjax.inference.state_space.updates import Measurement, error_variance, predictive, update
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.solution import Code, Solution
from lvjax.models import without_noise
from lvjax.models.arrays import AnyArray

# The loss depends on the first three blocks of predictors alone.
_BLOCKS, _SCORED_BLOCKS = 5, 3


class StateSpaceLikelihood(Likelihood):
    """Scatter comes from the dynamics as well as from observation.

    The predictors are five blocks of one number for each species. Given all earlier values, those
    of the same time included: the mean of the log, its variance together with the noise level's
    share, and the squared noise level. Given the earlier times alone: the mean and the variance.

    Attributes:
        interval: The usual time between observations.
        given: The first values that are not scored.
        integrated: The starts that are known from their first values, and are no unknowns.
    """

    interval: Float[AnyArray, ""]
    given: Bool[AnyArray, "species series"]
    integrated: Bool[AnyArray, "species series"]
    typical_spreads: tuple[np.ndarray, ...]
    spread_names: tuple[str, ...] = eqx.field(static=True)
    columns: Columns = eqx.field(static=True)

    follows_data: ClassVar = True

    @property
    def profiles_noise(self) -> bool:
        return False

    @property
    def scored(self) -> Bool[AnyArray, "time species series"]:
        return self.data.used & ~self._first_values()

    @property
    def spreads(self) -> dict[str, np.ndarray]:
        return dict(zip(self.spread_names, self.typical_spreads, strict=True))

    @property
    def filter(self) -> Filter:
        observation, dynamics = self.observation, self.dynamics
        # The quadrature of normal errors loses its derivatives in rounding below this.
        room = 1 if observation.errors.logarithmic else 100
        least = room * observation.least_noise @ observation.groups
        quiet = dynamics._replace(model=without_noise(dynamics.model))
        return Filter(quiet, observation.errors, least, self.interval, self.columns)

    def extra_unknowns(self, sizes: Sizes) -> dict[str, np.ndarray]:
        return {name: size for name, size in self.spreads.items() if name in (PROCESS, NOISE)}

    def known_starts(self) -> Float[np.ndarray, "series species"]:
        # Under a flat prior on its log, the mean of a count is about half a count below it.
        centres = self.data.values[0] - 0.5 * self.observation.errors.counts
        return np.where(self.integrated, centres, np.nan).T

    def predict(self, rows: RowBatch, variation: Variation) -> tuple[PredictorBatch, SolverEffort]:
        # Each series of each candidate is a member of one block.
        count, block = len(rows), rows.reshape(-1, rows.shape[-1]).T
        record = self._record(variation, count)
        prior, seen, _, reached, (code, steps), _ = self.filter.run(block, record)
        squares = jnp.broadcast_to(self.filter.noise_squares(block), seen.mean.shape)
        given = Measurement(record.values, record.weights, None, squares)
        _, share = error_variance(self.observation.errors, given, lax.stop_gradient(seen.mean))
        ahead = jnp.where(reached[:, None], prior.mean, jnp.nan)
        blocks = seen.mean, seen.variance + share * squares, squares, ahead, prior.variance
        predictors = jnp.concatenate(blocks, axis=1)
        predictors = jnp.moveaxis(predictors.reshape(*predictors.shape[:2], count, -1), 2, 0)
        code, steps = code.reshape(count, -1), steps.reshape(count, -1)
        return predictors, SolverEffort(code.max(1), steps.sum(1))

    def misfit(self, rows: Rows, predictors: Predictors, data: Observations) -> Misfit:
        errors, used = self.observation.errors, data.used & ~self._first_values()

        def total(predictors: Predictors) -> tuple[Array, tuple[Array, Array, Array]]:
            given, mean, variance, error = self._conditionals(predictors, data)
            found = update(errors, given, mean, variance)
            return -found.log_density.sum(), (found.slope, found.bend, variance + error)

        (loss, (slope, bend, spread)), score = jax.value_and_grad(total, has_aux=True)(predictors)
        # This is the information of a Gaussian value. It steers the search well enough for others.
        of_mean, of_variance = 1 / spread, 0.5 / spread**2
        if data.censored is not None:
            bend = jnp.maximum(bend, 0)
            distance = (jnp.log(data.values) - _blocks(predictors)[0]) / (2 * spread)
            of_mean = jnp.where(data.censored, bend, of_mean)
            of_variance = jnp.where(data.censored, bend * distance**2, of_variance)
        # A predictor with no information at all would lose its score too.
        least = jnp.full_like(slope, jnp.finfo(slope.dtype).tiny ** 0.5)
        blocks = jnp.maximum(of_mean, least), jnp.maximum(of_variance, least), least
        information = jnp.concatenate([jnp.where(used, part, 0) for part in blocks], axis=1)

        exact = used if data.censored is None else used & ~data.censored
        residuals = errors.residual(data.values, self.centre(predictors))
        rss = jnp.where(exact, data.weights * residuals**2, 0).sum()
        groups = self.observation.groups
        levels = rows[0, np.array(self.columns.noise or [0] * groups.shape[1])]
        noise = groups @ levels / groups.sum(axis=1)
        return Misfit(loss, rss, noise, score[:, : information.shape[1]], information)

    def centre(self, predictors: Predictors) -> Table:
        return predictive(self.observation.errors, *_blocks(predictors)[_SCORED_BLOCKS:])[0]

    def log_densities(
        self, predictors: Predictors, noise: NoiseLevels, data: Observations
    ) -> Table:
        given, mean, variance, _ = self._conditionals(predictors, data)
        return update(self.observation.errors, given, mean, variance).log_density

    def standardise(self, predictors: Predictors, noise: NoiseLevels, data: Observations) -> Table:
        errors, (*_, squares, mean, variance) = self.observation.errors, _blocks(predictors)
        (eta, spread), weights = (
            predictive(errors, mean, variance),
            np.where(data.used, data.weights, 1),
        )
        if errors.counts:
            residuals = data.values * jnp.exp(-eta) - 1
            scatter = 1 / errors.information(eta, np.sqrt(squares), weights)
        else:
            residuals, scatter = errors.residual(data.values, eta), squares / weights
        standard = np.asarray(residuals / jnp.sqrt(spread + scatter))
        return standard if data.censored is None else np.where(data.censored, np.nan, standard)

    def fitted(self, rows: Rows, series: Sequence[Series]) -> FittedValues:
        predictors, effort = jax.device_get(_predict(self, np.asarray(rows)[None]))
        eta, failure = np.asarray(self.centre(predictors[0])), None
        if effort.code[0] != Code.OK:
            runs = (self.smoothed(rows[i], own, i, own.ts) for i, own in enumerate(series))
            failure = next((run for run in runs if not run.ok), None)
        expected = np.exp(eta) if self.observation.errors.logarithmic else eta
        return FittedValues(expected, eta, predictors[0], failure)

    def simulate(
        self, rows: Rows, series: Sequence[Series], count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count time species series"]:
        states = np.ones((count, *self.data.values.shape))
        for position, own in enumerate(series):
            row, timeline = np.asarray(rows[position]), self.timeline(own, position)
            course = track(self.filter, row[None], timeline).member(0)
            width = np.sqrt(np.diagonal(course.predicted_covariance[0]))
            logs = course.predicted[0] + width * rng.standard_normal((count, len(width)))
            start, rate = (own.ts[0], with_absences(logs)), fastest_rate(course, timeline)
            paths = noisy_paths(
                self.filter, own, np.tile(row, (count, 1)), start, own.ts, rate, rng
            )
            states[:, : len(own), :, position] = paths.xs
        return states

    def smoothed(self, row: AnyArray, series: Series, position: int, ts: np.ndarray) -> Solution:
        """The median abundances of one series at `ts`, given all of its values."""
        timeline = self.timeline(series, position, ts)
        course = track(self.filter, np.asarray(row)[None], timeline)
        return as_solution(
            course.member(0), timeline, smooth(course, timeline)[0][0], series.species
        )

    def from_residuals(
        self, rows: Rows, residuals: Float[np.ndarray, "count time species series"]
    ) -> Float[np.ndarray, "count time species series"]:
        """The values that would leave these standardised residuals (Stoffer and Wall, 1991)."""
        return np.asarray(_from_residuals(self, np.asarray(rows), residuals))

    def timeline(self, series: Series, position: int, extra: Any = ()) -> Timeline:
        """One series' scored values, on its own times together with `extra` ones."""
        data = self.data._replace(weights=self.data.weights * self.scored)
        start_weights = np.asarray(self.data.weights[0] * self.integrated)
        return make_timeline(series, data, position, start_weights, np.asarray(extra, float))

    def _first_values(self) -> Bool[AnyArray, "time species series"]:
        return (np.arange(len(self.data.values)) == 0)[:, None, None] & self.given

    def _record(self, variation: Variation, count: int) -> Record:
        """The record of every series of `count` candidates."""
        data = self.data

        def members(table: AnyArray | None, own: AnyArray | None = None) -> Any:
            if own is not None:
                return jnp.moveaxis(own, 0, -2).reshape(*own.shape[1:-1], -1)
            return None if table is None else jnp.tile(table, count)

        return Record(
            t0=members(data.t0),
            elapsed=data.elapsed[:, 0] if len(data.t0) == 1 else members(data.elapsed),
            values=members(data.values, variation.values),
            weights=members(data.weights * ~self._first_values()),
            censored=members(data.censored, variation.censored),
            inputs=members(data.inputs),
            lengths=variation.lengths(data, count).ravel(),
            start_weights=members(data.weights[0] * self.integrated),
        )

    def _conditionals(
        self, predictors: Predictors, data: Observations
    ) -> tuple[Measurement, Array, Array, Array]:
        """The scored values; the mean and variance of each one's log; and that of its error."""
        mean, spread, squares, *_ = _blocks(predictors)
        weights = data.weights * ~self._first_values()
        given = Measurement(data.values, weights, data.censored, squares)
        # The share is taken off as `predict` added it, also where `data` holds other values.
        added = given._replace(weight=self.data.weights * ~self._first_values())
        counting, share = error_variance(self.observation.errors, added, lax.stop_gradient(mean))
        variance = jnp.maximum(spread - share * squares, least_variance(mean.dtype) / 2)
        return given, mean, variance, counting + share * squares


def _blocks(predictors: Predictors) -> list[Any]:
    count = predictors.shape[1] // _BLOCKS
    return [predictors[:, k * count : (k + 1) * count] for k in range(_BLOCKS)]


@eqx.filter_jit
def _predict(
    likelihood: StateSpaceLikelihood, rows: RowBatch
) -> tuple[PredictorBatch, SolverEffort]:
    return likelihood.predict(rows, Variation())


@eqx.filter_jit
def _from_residuals(likelihood: StateSpaceLikelihood, rows: Rows, residuals: AnyArray) -> Array:
    traced, static = eqx.partition((likelihood, rows), eqx.is_array)

    def block(residuals: Array, traced: tuple) -> Array:
        (likelihood, rows), count = eqx.combine(traced, static), len(residuals)
        record = likelihood._record(Variation(values=residuals), count)
        run = likelihood.filter.run(jnp.tile(rows.T, count), record, innovations=True)
        values = jnp.where(run.effort.code == Code.OK, run.assimilation.values, jnp.nan)
        return jnp.moveaxis(values.reshape(*values.shape[:2], count, -1), 2, 0)

    return map_blocks(block, residuals, traced, 256)
