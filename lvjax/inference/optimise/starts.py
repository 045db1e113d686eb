"""Where a search begins: about natural sizes, and from a regression of the changes in the data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.inference.likelihood import RowBatch
from lvjax.inference.observation.values import Observations, Table
from lvjax.inference.optimise.levenberg import minimise
from lvjax.inference.problem.objective import Objective, Quadratic, normal_equations, with_slopes
from lvjax.inference.problem.problem import Problem
from lvjax.inference.problem.unknowns import Thetas
from lvjax.models import undelayed_field, with_parameters
from lvjax.models.layout import Layout
from lvjax.models.parameters import START


class Transitions(NamedTuple):
    """The state at each row with its gaps filled, and the weight of each change between rows."""

    states: Table
    weights: Table


def draw_starts(
    problem: Problem, guess: np.ndarray | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Coordinates scattered about the natural sizes, and about the guess where there is one."""
    layout, unknowns = problem.layout, problem.unknowns
    series, columns = unknowns.places()
    number = np.arange(count)[:, None]
    scatter = np.exp(rng.normal(size=(count, len(columns))) * (number > 0))
    signs = np.where(problem.signed, rng.choice([-1, 1], scatter.shape), 1)
    # Self-limited communities do not blow up before the search can mend them.
    if "A" in layout.columns and problem.model.interchangeable_species:
        signs[:, np.isin(columns, np.diagonal(layout.columns["A"]))] = -1
    if guess is not None:
        own = np.sign(np.nan_to_num(guess[columns]))
        signs = np.where((own != 0) & (number % 8 != 4), own, signs)
    values = signs * problem.natural[columns] * scatter
    if guess is not None:
        scatter[1:2] = 1
        near = (number < 2) | (number % 8 == 3) | (number % 8 == 6)
        values = np.where(near & np.isfinite(guess[columns]), guess[columns] * scatter, values)

    data = problem.likelihood.data
    seen = data.used & (data.values > 0)
    first = np.take_along_axis(np.where(seen, data.values, np.nan), seen.argmax(axis=0)[None], 0)[0]
    known = np.full(unknowns.index.shape, np.nan)
    known[:, layout.columns[START]] = first.T
    values = np.where(np.isfinite(known[series, columns]), known[series, columns], values)
    return unknowns.coordinates(values)


def regressed_starts(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The starts moved to match the changes between rows; as they are if a species is unseen."""
    transitions = _fill_gaps(problem.likelihood.data, problem.absent)
    if not np.isfinite(transitions.states).all():
        return theta
    return np.asarray(_match_changes(problem.objective, transitions, theta))


def _fill_gaps(observations: Observations, absent: np.ndarray) -> Transitions:
    """Average replicates and interpolate gaps in logs. A species never seen is NaN."""
    states = np.full(observations.values.shape, np.nan)
    trust = observations.trust
    seen = observations.used & (observations.values > 0)
    for series, species in zip(*np.nonzero(seen.any(axis=0).T), strict=True):
        rows, elapsed = seen[:, species, series], observations.elapsed[:, series]
        times, group = np.unique(elapsed[rows], return_inverse=True)
        totals = np.bincount(group, np.log(observations.values[rows, species, series]))
        logs = totals / np.bincount(group)
        states[:, species, series] = np.exp(np.interp(elapsed, times, logs))
    moves = np.diff(observations.elapsed, axis=0)[:, None] > 0
    # A change into or out of a gap is a guess, but it keeps sparse designs usable.
    weights = np.maximum(trust[1:] * trust[:-1], 0.01) * moves * ~absent.T
    return Transitions(np.where(absent.T, 0.0, states), weights)


@eqx.filter_jit
def _match_changes(objective: Objective, transitions: Transitions, theta: Thetas) -> Thetas:
    """Move each candidate's parameters to match the changes in log abundance, by trapezoids."""
    unknowns, likelihood, _ = objective
    data, dynamics = likelihood.data, likelihood.dynamics
    layout = Layout(dynamics.model)
    states = jnp.moveaxis(transitions.states, -1, 0)
    times = data.t0[:, None] + data.elapsed.T
    changes = jnp.diff(jnp.log(jnp.where(transitions.states > 0, transitions.states, 1)), axis=0)

    def change(row: Array, inputs: Array, ts: Array, xs: Array) -> Array:
        values = layout.split(row.at[np.array(dynamics.driven, int)].set(inputs))
        del values[START]
        model = with_parameters(dynamics.model, values)
        rates = jax.vmap(lambda t, x: undelayed_field(model, t, x) / jnp.where(x > 0, x, 1))(ts, xs)
        return (ts[1] - ts[0]) * rates.mean(axis=0)

    def in_series(row: Array, inputs: Array, ts: Array, xs: Array) -> Array:
        pairs = [jnp.stack([array[:-1], array[1:]], axis=1) for array in (ts, xs)]
        return jax.vmap(change, in_axes=(None, 0, 0, 0))(row, inputs[1:], *pairs)

    def predict(rows: RowBatch) -> tuple[Array, None]:
        every = jax.vmap(in_series, in_axes=(0, -1, 0, 0), out_axes=-1)
        return jax.vmap(lambda rows: every(rows, data.inputs, times, states))(rows), None

    def expand(candidate: Thetas, _: Array) -> Quadratic:
        predicted, slopes, _ = with_slopes(predict, unknowns, candidate)
        weights = jnp.broadcast_to(100 * transitions.weights, predicted.shape)
        errors = jnp.where(weights > 0, predicted - changes, 0)
        gradient, curvature = normal_equations(unknowns, slopes, weights * errors, weights)
        # A weak tie to the start keeps what the regression cannot see from drifting off.
        drift = candidate - theta
        loss = 0.5 * (weights * errors**2).sum(axis=(1, 2, 3)) + 0.05 * (drift**2).sum(axis=1)
        return Quadratic(
            loss, gradient + 0.1 * drift, curvature + 0.1 * jnp.eye(len(unknowns)), None
        )

    return minimise(expand, theta, unknowns.lower, unknowns.upper, 40, 1e-4).theta
