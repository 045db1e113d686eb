"""The likelihood of data that scatter about one deterministic trajectory."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.data.series import Series
from lvjax.inference.likelihood.dynamics import DataSchedule, trajectories
from lvjax.inference.likelihood.interface import (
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
from lvjax.integrate.runs import abundances, integrate
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.integrate.system import System
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout


class TrajectoryLikelihood(Likelihood):
    """All scatter is error of observation, so the predictors are the observation model's `eta`."""

    @property
    def profiles_noise(self) -> bool:
        return self.observation.errors.has_noise

    def predict(self, rows: RowBatch, variation: Variation) -> tuple[PredictorBatch, SolverEffort]:
        # Each series of each candidate is a member of one block.
        (template, options, max_steps, driven), data, count = self.dynamics, self.data, len(rows)

        def members(table: AnyArray) -> Array:
            return jnp.tile(table, count)

        block = rows.reshape(-1, rows.shape[-1]).T
        system = System.start(*Layout(template).unpack(template, block), members(data.t0))
        anchors = pull = schedule = None
        if variation.pull is not None:
            trusted = jnp.where(data.trust > 0, data.values, 1)
            anchors = jax.vmap(system.coordinates)(members(trusted))
            pull = members(data.trust) * jnp.repeat(variation.pull, len(data.t0))
        if pull is not None or driven:
            schedule = DataSchedule(block, members(data.inputs), anchors, pull, driven)
        run = integrate(
            system,
            data.elapsed[:, 0] if len(data.t0) == 1 else members(data.elapsed),
            options,
            schedule=schedule,
            slots=variation.lengths(data, count).ravel(),
            max_steps=max_steps,
        )
        xs, logs = abundances(system, run.ys, run.scales)
        # Zero, or less for a species in plain abundance, is far too low rather than undefined.
        logs = jnp.where(logs > -jnp.inf, logs, 0.9 * jnp.log(jnp.finfo(logs.dtype).tiny))
        states = (jnp.moveaxis(x.reshape(*x.shape[:2], count, -1), 2, 0) for x in (xs, logs))
        code, steps = run.code.reshape(count, -1), run.steps.reshape(count, -1)
        return self.observation.predictors(*states), SolverEffort(code.max(1), steps.sum(1))

    def misfit(self, rows: Rows, predictors: Predictors, data: Observations) -> Misfit:
        return self.observation.misfit(predictors, data)

    def log_densities(
        self, predictors: Predictors, noise: NoiseLevels, data: Observations
    ) -> Table:
        return self.observation.log_densities(predictors, noise, data)

    def standardise(self, predictors: Predictors, noise: NoiseLevels, data: Observations) -> Table:
        return self.observation.standardise(predictors, noise, data)

    def fitted(self, rows: Rows, series: Sequence[Series]) -> FittedValues:
        xs, log_xs, failure = self._states(rows, series)
        eta = self.observation.predictors(xs, log_xs)
        return FittedValues(self.observation.measure(xs, log_xs)[0], eta, eta, failure)

    def simulate(
        self, rows: Rows, series: Sequence[Series], count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count time species series"]:
        xs, _, failure = self._states(rows, series)
        if failure is not None:
            raise_if_failed(failure)
        return np.broadcast_to(xs, (count, *xs.shape))

    def _states(self, rows: Rows, series: Sequence[Series]) -> tuple[Table, Table, Solution | None]:
        """The abundances and their logs, padded like the data, and the first run that failed."""
        xs, log_xs, failure = (
            np.ones(self.data.values.shape),
            np.zeros(self.data.values.shape),
            None,
        )
        for position, own in enumerate(series):
            run = trajectories(self.dynamics, own, rows[position : position + 1], own.ts)[0]
            xs[: len(own), :, position], log_xs[: len(own), :, position] = run.xs, run.log_xs
            if failure is None and not run.ok:
                failure = run
        return xs, log_xs, failure
