"""The Gaussian filter: log abundances spread between observations, and are updated at each.

The stepping driver carries the mean and covariance, so the filter takes all that a run takes:
seasons, inputs, interventions and stiff solvers. Members lie on the last axis.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lvjax.inference.likelihood import DataSchedule, Dynamics, SolverEffort, absent_log
from lvjax.inference.observation.errors import ErrorModel
from lvjax.inference.state_space.updates import (
    Measurement,
    Update,
    error_variance,
    predictive,
    update,
)
from lvjax.integrate.diffusion import Diffusion
from lvjax.integrate.driver import at_slots
from lvjax.integrate.runs import abundances, integrate
from lvjax.integrate.steppers import Block, Slots
from lvjax.integrate.system import System
from lvjax.models import Model, with_parameters
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout
from lvjax.models.parameters import START

Logs = Float[Array, "*time species members"]
Matrices = Float[Array, "*time species species members"]
RowBlock = Float[AnyArray, "columns members"]


class Record(NamedTuple):
    """What each member is to be filtered through. The fields are those of `Observations`.

    Attributes:
        start_weights: The weight of the first value, where the start is known from it; else 0.
    """

    t0: Float[AnyArray, " members"]
    elapsed: Float[AnyArray, "time *members"]
    values: Float[AnyArray, "time species members"]
    weights: Float[AnyArray, "time species members"]
    censored: Bool[AnyArray, "time species members"] | None
    inputs: Float[AnyArray, "time inputs members"]
    lengths: Int[AnyArray, " members"]
    start_weights: Float[AnyArray, "species members"]


class Gaussian(NamedTuple):
    """Log abundances. An absent species has a very low mean, and no variance."""

    mean: Logs
    covariance: Matrices

    @property
    def variance(self) -> Logs:
        count = self.mean.shape[-2]
        return jnp.stack([self.covariance[..., i, i, :] for i in range(count)], axis=-2)


class Assimilation(NamedTuple):
    """The values of one time, taken in one after another.

    Attributes:
        mean: With `variance`, each log abundance just before its own value is taken in.
        values: The values themselves.
    """

    posterior: Gaussian
    mean: Logs
    variance: Logs
    updates: Update
    values: Logs


class Filtered(NamedTuple):
    """A run of the filter, with a leading axis of time.

    Attributes:
        prior: The state given all earlier times.
        transition: Its derivative in the state after the time before, if that was asked for.
    """

    prior: Gaussian
    assimilation: Assimilation
    transition: Matrices | None
    reached: Bool[Array, "time members"]
    effort: SolverEffort
    stop: Float[Array, " members"]


class Columns(NamedTuple):
    """Where a row keeps its numbers.

    Attributes:
        own: Those of the model without its noise: its parameters, then its start.
        intensities: For each kind of process noise, each species' intensity.
        noise: Each species' noise level; none if the errors have no level.
    """

    own: tuple[int, ...]
    intensities: tuple[tuple[str, tuple[int, ...]], ...]
    noise: tuple[int, ...]


class Filter(eqx.Module):
    """The equations and errors of a state-space model.

    Attributes:
        dynamics: Those of the model without its noise.
        least_noise: Added in quadrature to each species' noise level, to keep exact data finite.
        interval: The usual time between observations.
    """

    dynamics: Dynamics
    errors: ErrorModel
    least_noise: Float[AnyArray, " species"]
    interval: Float[AnyArray, ""]
    columns: Columns = eqx.field(static=True)

    def model_at(self, row: Array, inputs: Float[AnyArray, " inputs"]) -> Model:
        """The model without noise of one row, under the given inputs."""
        template, driven = self.dynamics.model, np.array(self.dynamics.driven, int)
        values = Layout(template).split(row[np.array(self.columns.own)].at[driven].set(inputs))
        del values[START]
        return with_parameters(template, values)

    def start(self, block: RowBlock) -> AnyArray:
        """The centre of the abundances at the first time."""
        return block[np.array(self.columns.own[-len(self.least_noise) :])]

    def intensities(self, block: RowBlock) -> dict[str, AnyArray]:
        """Each species' intensity, for each kind of process noise."""
        return {kind: block[np.array(columns)] for kind, columns in self.columns.intensities}

    def noise_squares(self, block: RowBlock) -> Logs:
        """The square of each species' noise level."""
        least = jnp.multiply(self.least_noise[:, None] ** 2, jnp.ones_like(block[0]))
        return least + block[np.array(self.columns.noise)] ** 2 if self.columns.noise else least

    def start_variance(self, block: RowBlock, start_weights: AnyArray) -> Logs:
        """That of each log abundance, given its first value and a flat prior."""
        x0, known, squares = self.start(block), start_weights > 0, self.noise_squares(block)
        first = Measurement(x0, start_weights, None, squares)
        counting, per_square = error_variance(self.errors, first, jnp.log(jnp.where(known, x0, 1)))
        if not self.errors.logarithmic:
            # Here the variance is part of the likelihood, so it needs its whole derivative.
            per_square = 1 / (jnp.where(known, start_weights * x0**2, 1) + squares)
        return jnp.where(known, counting + per_square * squares, 0)

    def run(
        self,
        block: RowBlock,
        record: Record,
        *,
        with_transition: bool = False,
        innovations: bool = False,
    ) -> Filtered:
        """Filter each member, whose row is a column of `block`, through its record.

        Args:
            innovations: Whether the record holds standardised residuals, from which the values
                are then made as the filter goes.
        """
        template, options, max_steps, driven = self.dynamics
        own, squares = block[np.array(self.columns.own)], self.noise_squares(block)
        diffusion = Diffusion(
            {kind: jnp.square(size) for kind, size in self.intensities(block).items()},
            jnp.broadcast_to(self.interval, record.t0.shape),
            self.start_variance(block, record.start_weights),
            with_transition,
        )
        system = System.start(*Layout(template).unpack(template, own), jnp.asarray(record.t0))
        system = dataclasses.replace(system, diffusion=diffusion)
        inputs = DataSchedule(own, record.inputs, None, None, driven)
        schedule = _FilterSchedule(inputs, self.errors, record, squares, innovations)
        run = integrate(
            system,
            jnp.asarray(record.elapsed),
            options,
            schedule=schedule,
            slots=record.lengths,
            max_steps=max_steps,
        )

        def at_one_time(log_x: Array, y: Array, *seen: AnyArray | None) -> tuple:
            covariance, *transition = diffusion.matrices(y[len(log_x) :])
            prior = _gaussian(log_x, covariance)
            return prior, schedule.assimilate(prior, *seen), transition[0] if transition else None

        logs = abundances(system, run.ys, run.scales)[1]
        weights = jnp.where(run.reached[:, None], record.weights, 0)
        tables = logs, run.ys, record.values, weights, record.censored
        prior, seen, transition = jax.vmap(at_one_time)(*tables)
        effort = SolverEffort(run.code, run.steps)
        return Filtered(prior, seen, transition, run.reached, effort, run.stop)


def least_variance(dtype: np.dtype) -> float:
    """Added to the variance of a state that may be known exactly, so that it has a root."""
    return min(1e4 * float(jnp.finfo(dtype).eps), 1e-6)


def _gaussian(log_x: Array, covariance: Array) -> Gaussian:
    present = log_x > -jnp.inf
    mean = jnp.where(present, log_x, absent_log(log_x.dtype))
    return Gaussian(mean, jnp.where(present & present[:, None], covariance, 0))


class _FilterSchedule(eqx.Module):
    """Sets the inputs before each time, and takes in the values after it."""

    inputs: DataSchedule
    errors: ErrorModel
    record: Record
    noise_squares: Logs
    innovations: bool = eqx.field(static=True)

    def system_before(self, system: System, slot: Slots) -> System:
        return self.inputs.system_before(system, slot)

    def state_after(self, system: System, y: Block, slot: Slots) -> Block:
        assert system.diffusion is not None
        (w, rows), record = jnp.split(y, [len(system.w0)]), self.record
        prior = _gaussian(system.log_abundance(w), system.diffusion.matrices(rows)[0])
        tables = record.values, record.weights, record.censored
        seen = jax.tree.map(lambda table: at_slots(table, slot), tables)
        mean, covariance = self.assimilate(prior, *seen).posterior
        moved = system.shifted(w, mean - prior.mean)
        return jnp.concatenate([moved, system.diffusion.rows_from(covariance)])

    def assimilate(
        self, prior: Gaussian, values: AnyArray, weights: AnyArray, censored: AnyArray | None
    ) -> Assimilation:
        # Errors are independent between species, so no matrix need be inverted.
        (mean, covariance), parts = prior, []
        for i in range(len(mean)):
            own, column = mean[i], covariance[i]
            variance = jnp.maximum(column[i], 0) + least_variance(own.dtype)
            below = None if censored is None else censored[i]
            given = Measurement(values[i], weights[i], below, self.noise_squares[i])
            if self.innovations:
                given = given._replace(value=self._value_at(given, own, variance))
            found = update(self.errors, given, own, variance)
            mean = mean + column * found.slope
            covariance = covariance - column * column[:, None] * found.bend
            parts.append((own, variance, found, given.value))
        stacked = jax.tree.map(lambda *rows: jnp.stack(rows), *parts)
        return Assimilation(Gaussian(mean, covariance), *stacked)

    def _value_at(self, given: Measurement, mean: Array, variance: Array) -> Array:
        """The value whose standardised residual is `given.value`."""
        eta, spread = predictive(self.errors, mean, variance)
        scatter = given.noise_square / jnp.where(given.weight > 0, given.weight, 1)
        value = eta + given.value * jnp.sqrt(spread + scatter)
        return jnp.exp(value) if self.errors.logarithmic else value
