"""How probable the data are: the interface `Likelihood`, and that of one trajectory.

A likelihood works on rows. A series' row holds every entry of the model's parameters, then its
start, then the likelihood's `extra_unknowns`, all in their own units.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lvjax.analysis.units import Sizes
from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.observation.model import Misfit, NoiseLevels, ObservationModel
from lvjax.inference.observation.values import Observations, Table, inputs_before
from lvjax.integrate.arguments import usual_room, with_room_for_history
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.driver import at_slots
from lvjax.integrate.options import Options, check_result_size, check_times
from lvjax.integrate.runs import Results, abundances, integrate
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.integrate.steppers import Block, Slots
from lvjax.integrate.system import System
from lvjax.models import Model, structure_of, with_parameters
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout

Rows = Float[AnyArray, "series columns"]
RowBatch = Float[AnyArray, "candidates series columns"]
Predictors = Float[AnyArray, "time predictors series"]
PredictorBatch = Float[AnyArray, "candidates time predictors series"]


class Dynamics(NamedTuple):
    """The equations, and how they are solved.

    Attributes:
        model: Supplies the equations; its values are not used.
        max_steps: The most solver steps that a candidate may take in one series.
        driven: The columns of a row that the data's inputs set.
    """

    model: Model
    options: Options
    max_steps: Int[AnyArray, ""]
    driven: tuple[int, ...]


class DataSchedule(eqx.Module):
    """Sets the inputs before each saved time, and pulls the state towards the data after it."""

    block: Float[AnyArray, "columns members"]
    inputs: Float[AnyArray, "time inputs members"]
    anchors: Float[AnyArray, "time species members"] | None
    pull: Float[AnyArray, "time species members"] | None
    driven: tuple[int, ...] = eqx.field(static=True)

    def system_before(self, system: System, slot: Slots) -> System:
        if not self.driven:
            return system
        block = self.block.at[np.array(self.driven)].set(at_slots(self.inputs, slot))
        # A layout takes its shapes from one member; the system's model has them all, last.
        model = system.model
        one = with_parameters(model, {name: v[..., 0] for name, v in model.parameters.items()})
        return system.with_model(Layout(one).unpack(model, block)[0])

    def state_after(self, system: System, y: Block, slot: Slots) -> Block:
        if self.anchors is None or self.pull is None:
            return y
        return y + at_slots(self.pull, slot) * (at_slots(self.anchors, slot) - y)


def trajectories(
    dynamics: Dynamics,
    series: Series,
    rows: Float[AnyArray, "members columns"],
    ts: object,
    t0: float | None = None,
) -> Solution:
    """An ensemble under the inputs of `series`, with one member for each row.

    It starts at `t0`; by default at the series' first time. A model with noise takes one key for
    each member from the options.
    """
    times, start = times_from_start(series, ts), series.ts[:1] if t0 is None else np.array([t0])
    check_result_size(len(rows), len(times), len(series.species))
    # The inputs jump at the series' own times, so the solver has to stop at those too.
    jumps = series.ts[(start <= series.ts) & (series.ts < times[-1])]
    stops = np.union1d(times, jumps) if dynamics.driven else times
    picked = np.searchsorted(stops, times)
    inputs = inputs_before(series, stops)

    def solve(options: Options) -> Solution:
        stepped = dynamics._replace(options=dataclasses.replace(options, key=None))
        results = _run(stepped, (rows, options.key), stops, start, inputs, picked)
        return results.solution(jnp.asarray(times), series.species, (len(rows),))

    options = dynamics.options
    if structure_of(dynamics.model).delayed:
        options = dataclasses.replace(options, history_steps=usual_room(len(stops)))
    return with_room_for_history(solve, options, True)


def times_from_start(series: Series, ts: object) -> Float[np.ndarray, " time"]:
    """`ts` as sorted times, none of which is before the series."""
    times = np.asarray(check_times(ts, None)[0], float)
    if times[0] < series.ts[0]:
        raise InputError(
            f"The series starts at {series.ts[0]:g}; ts begins earlier, at {times[0]:g}."
        )
    return times


@eqx.filter_jit
def _run(
    dynamics: Dynamics,
    members: tuple[AnyArray, AnyArray | None],
    ts: AnyArray,
    t0: AnyArray,
    inputs: AnyArray,
    picked: AnyArray,
) -> Results:
    traced, static = eqx.partition((dynamics, ts, t0, inputs, picked), eqx.is_array)

    def block(members: tuple, traced: tuple) -> Results:
        (template, options, _, driven), ts, t0, inputs, picked = eqx.combine(traced, static)
        rows, keys = members
        options = dataclasses.replace(options, key=None if keys is None else keys.T)
        system = System.start(*Layout(template).unpack(template, rows.T), t0)
        tiled = jnp.broadcast_to(inputs[..., None], (*inputs.shape, len(rows)))
        schedule = DataSchedule(rows.T, tiled, None, None, driven) if driven else None
        results = Results.of(system, integrate(system, ts - t0, options, schedule=schedule), ts)
        return results._replace(xs=results.xs[:, picked], log_xs=results.log_xs[:, picked])

    return map_blocks(block, members, traced, 256)


def absent_log(dtype: np.dtype) -> float:
    """What stands for the log of zero: far too low, rather than undefined."""
    return 0.9 * float(np.log(jnp.finfo(dtype).tiny))


class Variation(NamedTuple):
    """How each candidate's loss departs from the plain one. None leaves it as it is.

    Attributes:
        pull: How far the state is moved to the data at each row. At 1 this is multiple shooting
            from the data; at 0, one trajectory. In between, errors of phase cannot build up, and
            the loss has few local minima. It only eases a search, so a likelihood may ignore it.
        window: The part of each series that is used, from its start.
        values: Other observations, and `censored` which of them are below the detection limit.
    """

    pull: Float[AnyArray, " candidates"] | None = None
    window: Float[AnyArray, " candidates"] | None = None
    values: Float[AnyArray, "candidates time species series"] | None = None
    censored: Bool[AnyArray, "candidates time species series"] | None = None

    def lengths(self, data: Observations, candidates: int) -> Int[Array, "candidates series"]:
        """The number of times that each candidate uses in each series."""
        lengths = jnp.broadcast_to(data.lengths, (candidates, len(data.lengths)))
        if self.window is None:
            return lengths
        return jnp.ceil(self.window[:, None] * lengths).astype(lengths.dtype)


class SolverEffort(NamedTuple):
    """For each candidate, the worst status code of its series, and the steps taken in them all."""

    code: Int[AnyArray, " candidates"]
    steps: Int[AnyArray, " candidates"]


class FittedValues(NamedTuple):
    """What one set of rows predicts for each value of the data.

    Attributes:
        expected: In the units of the data, and `eta` on the scale of their errors.
        failure: The first run that did not reach the end of its series, if there is one.
    """

    expected: Table
    eta: Table
    predictors: Predictors
    failure: Solution | None


class Likelihood(eqx.Module):
    """The probability of the data, computed in two stages.

    `predict` runs the model. It gives the predictors: the numbers that fix each value's
    distribution, such as its mean, and for a filter also its variance. The loss may depend on the
    rows only through them. `misfit` scores them. The chain rule then gives the gradient and the
    Fisher information in the unknowns, so a likelihood need not differentiate the model itself.

    `predict`, `misfit` and `log_densities` are traced, and the other methods are not. Only values
    with a weight in `self.data` may inform a prediction; those in an argument `data` are scored.

    Attributes:
        follows_data: Whether predictions are drawn to the data already, so that a search needs
            no pull. The information that `misfit` gives may then be only roughly right.
    """

    dynamics: Dynamics
    observation: ObservationModel
    data: Observations

    follows_data: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def profiles_noise(self) -> bool:
        """Whether `misfit` finds the noise levels. If not, there are none, or they are unknowns."""

    def extra_unknowns(self, sizes: Sizes) -> dict[str, np.ndarray]:
        """The positive numbers that it needs beyond the model's, each with a typical value."""
        return {}

    @property
    def spreads(self) -> dict[str, np.ndarray]:
        """The unknowns that are standard deviations and may be zero, each with a typical value."""
        return {}

    @property
    def scored(self) -> Bool[AnyArray, "time species series"]:
        """The values that have a term in the log-likelihood."""
        return self.data.used

    def known_starts(self) -> Float[np.ndarray, "series species"]:
        """The starts that it takes from the data, so that they are no unknowns; else NaN."""
        return np.full(self.data.values.shape[:0:-1], np.nan)

    def centre(self, predictors: Predictors) -> Table:
        """The `eta` that each value is expected at."""
        return predictors[:, : self.data.values.shape[1]]

    @abc.abstractmethod
    def predict(self, rows: RowBatch, variation: Variation) -> tuple[PredictorBatch, SolverEffort]:
        """The predictors of many candidates. A series' predictors depend on its own row alone."""

    @abc.abstractmethod
    def misfit(self, rows: Rows, predictors: Predictors, data: Observations) -> Misfit:
        """One candidate's loss, its noise levels, and its derivatives in the first predictors.

        Any predictors after those must have no part in the loss.
        """

    @abc.abstractmethod
    def log_densities(
        self, predictors: Predictors, noise: NoiseLevels, data: Observations
    ) -> Table:
        """Each value's term of the log-likelihood, at given noise levels; 0 where it is unused."""

    @abc.abstractmethod
    def standardise(self, predictors: Predictors, noise: NoiseLevels, data: Observations) -> Table:
        """The residuals over their expected size; NaN where a value is censored."""

    @abc.abstractmethod
    def fitted(self, rows: Rows, series: Sequence[Series]) -> FittedValues:
        """The predictions of one candidate. `series` are those that `self.data` holds."""

    @abc.abstractmethod
    def simulate(
        self, rows: Rows, series: Sequence[Series], count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count time species series"]:
        """The true states in `count` repeats of the experiment."""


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
        logs = jnp.where(logs > -jnp.inf, logs, absent_log(logs.dtype))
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
        xs, log_xs = np.ones(self.data.values.shape), np.zeros(self.data.values.shape)
        failure = None
        for position, own in enumerate(series):
            run = trajectories(self.dynamics, own, rows[position : position + 1], own.ts)[0]
            xs[: len(own), :, position], log_xs[: len(own), :, position] = run.xs, run.log_xs
            if failure is None and not run.ok:
                failure = run
        return xs, log_xs, failure
