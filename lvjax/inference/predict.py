"""Trajectories of a fitted series at any times, under its inputs, for many estimates at once."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.observations import inputs_before
from lvjax.inference.problem import Problem, Steering
from lvjax.inference.settings import Settings
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.options import Options, check_result_size, check_times
from lvjax.integrate.provisions import usual_room, with_room_for_history
from lvjax.integrate.runs import Results, integrate
from lvjax.integrate.solution import Solution
from lvjax.integrate.system import System
from lvjax.models import structure_of
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout


def predict_rows(
    problem: Problem,
    settings: Settings,
    series: Series,
    rows: Float[np.ndarray, "members columns"],
    ts: object,
) -> Solution:
    """An ensemble with one member for each row of parameters and start."""
    times = np.asarray(check_times(ts, None)[0], float)
    if times[0] < series.ts[0]:
        raise InputError(
            f"The series starts at {series.ts[0]:g}; ts begins earlier, at {times[0]:g}."
        )
    check_result_size(len(rows), len(times), len(series.species))
    # The inputs jump at the series' own times, so the solver has to land on those too.
    stops = np.union1d(times, series.ts[series.ts < times[-1]]) if problem.driven else times
    picked = np.searchsorted(stops, times)
    inputs = inputs_before(series, settings, stops)

    def solve(options: Options) -> Solution:
        stepped = dataclasses.replace(problem, options=options)
        results = _run(stepped, rows, stops, series.ts[:1], inputs, picked)
        return results.solution(jnp.asarray(times), series.species, (len(rows),))

    options = problem.options
    if structure_of(problem.model).delayed:
        options = dataclasses.replace(options, history_steps=usual_room(len(stops)))
    return with_room_for_history(solve, options, True)


@eqx.filter_jit
def _run(
    problem: Problem, rows: AnyArray, ts: AnyArray, t0: AnyArray, inputs: AnyArray, picked: AnyArray
) -> Results:
    traced, static = eqx.partition(
        (problem.model, problem.options, ts, t0, inputs, picked), eqx.is_array
    )

    def block(rows: AnyArray, traced: tuple) -> Results:
        template, options, ts, t0, inputs, picked = eqx.combine(traced, static)
        system = System.start(*Layout(template).unpack(template, rows.T), t0)
        tiled = jnp.broadcast_to(inputs[..., None], (*inputs.shape, len(rows)))
        schedule = Steering(rows.T, tiled, None, None, problem.driven) if problem.driven else None
        results = Results.of(system, integrate(system, ts - t0, options, schedule=schedule), ts)
        return results._replace(xs=results.xs[:, picked], log_xs=results.log_xs[:, picked])

    return map_blocks(block, rows, traced, 256)
