"""A model under a fit's solver options and inputs, and its trajectories at any times."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.observation.values import inputs_before
from lvjax.integrate.block import Block, Slots, at_slots
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.options import Options, check_result_size, check_times
from lvjax.integrate.provisions import usual_room, with_room_for_history
from lvjax.integrate.runs import Results, integrate
from lvjax.integrate.solution import Solution
from lvjax.integrate.system import System
from lvjax.models import Model, structure_of, with_parameters
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout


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
    dynamics: Dynamics, series: Series, rows: Float[AnyArray, "members columns"], ts: object
) -> Solution:
    """An ensemble under the inputs of `series`, with one member for each row."""
    times = np.asarray(check_times(ts, None)[0], float)
    if times[0] < series.ts[0]:
        raise InputError(
            f"The series starts at {series.ts[0]:g}; ts begins earlier, at {times[0]:g}."
        )
    check_result_size(len(rows), len(times), len(series.species))
    # The inputs jump at the series' own times, so the solver has to stop at those too.
    stops = np.union1d(times, series.ts[series.ts < times[-1]]) if dynamics.driven else times
    picked = np.searchsorted(stops, times)
    inputs = inputs_before(series, stops)

    def solve(options: Options) -> Solution:
        stepped = dynamics._replace(options=options)
        results = _run(stepped, rows, stops, series.ts[:1], inputs, picked)
        return results.solution(jnp.asarray(times), series.species, (len(rows),))

    options = dynamics.options
    if structure_of(dynamics.model).delayed:
        options = dataclasses.replace(options, history_steps=usual_room(len(stops)))
    return with_room_for_history(solve, options, True)


@eqx.filter_jit
def _run(
    dynamics: Dynamics,
    rows: AnyArray,
    ts: AnyArray,
    t0: AnyArray,
    inputs: AnyArray,
    picked: AnyArray,
) -> Results:
    traced, static = eqx.partition((dynamics, ts, t0, inputs, picked), eqx.is_array)

    def block(rows: AnyArray, traced: tuple) -> Results:
        (template, options, _, driven), ts, t0, inputs, picked = eqx.combine(traced, static)
        system = System.start(*Layout(template).unpack(template, rows.T), t0)
        tiled = jnp.broadcast_to(inputs[..., None], (*inputs.shape, len(rows)))
        schedule = DataSchedule(rows.T, tiled, None, None, driven) if driven else None
        results = Results.of(system, integrate(system, ts - t0, options, schedule=schedule), ts)
        return results._replace(xs=results.xs[:, picked], log_xs=results.log_xs[:, picked])

    return map_blocks(block, rows, traced, 256)
