"""One series filtered on any times, and its states given the later values too.

The later values enter as a Gaussian function of the state, carried backwards in information form.
That needs no covariance to be invertible, and those of a known start or of no noise are not.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lvjax.analysis import linalg
from lvjax.data.series import Series
from lvjax.inference.likelihood import absent_log
from lvjax.inference.observation.values import Observations, inputs_before, padded_length
from lvjax.inference.state_space.filter import Filter, Record
from lvjax.integrate.solution import Code, Solution, Status
from lvjax.models import undelayed_field
from lvjax.models.arrays import AnyArray

Vectors = Float[AnyArray, "*members time species"]
Squares = Float[AnyArray, "*members time species species"]


class Timeline(NamedTuple):
    """One series' values among further times, at which nothing is seen.

    Attributes:
        record: For one member, padded.
        picked: Where each of the further times stands in `ts`: after any values of that time.
    """

    ts: Float[np.ndarray, " time"]
    record: Record
    picked: Int[np.ndarray, " extra"]


class Track(NamedTuple):
    """The filter's course, members first.

    Attributes:
        predicted: With `predicted_covariance`, the log abundances given the earlier times.
        mean: With `covariance`, the same given this time's values too.
        transition: The derivative of `predicted` in the `mean` before it.
        precision: With `gradient`, this time's values as a Gaussian function of each log: its
            curvature, and its slope at `mean`.
        jacobian: That of the equations at `mean`.
    """

    predicted: Vectors
    predicted_covariance: Squares
    mean: Vectors
    covariance: Squares
    transition: Squares
    precision: Vectors
    gradient: Vectors
    jacobian: Squares
    code: Int[AnyArray, "*members"]
    steps: Int[AnyArray, "*members"]
    stop: Float[AnyArray, "*members"]

    def member(self, index: int) -> "Track":
        return jax.tree.map(lambda leaf: leaf[index], self)


class Lookahead(NamedTuple):
    """exp(gradient . d - d . precision . d / 2), for d the distance from the filter's mean."""

    precision: Squares
    gradient: Vectors


def make_timeline(
    series: Series, data: Observations, position: int, start_weights: np.ndarray, extra: np.ndarray
) -> Timeline:
    """The timeline of the series at `position` in `data`, whose weights say what is scored."""
    every = np.concatenate([series.ts, extra])
    order = np.argsort(every, kind="stable")
    ts, places = every[order], np.argsort(order)
    length = padded_length(len(ts))

    def spread(table: AnyArray, blank: float) -> np.ndarray:
        own = np.full((length, table.shape[1], 1), blank, table.dtype)
        own[places[: len(series)], :, 0] = table[: len(series), :, position]
        return own

    padded = np.pad(ts, (0, length - len(ts)), "edge")
    record = Record(
        t0=ts[:1],
        elapsed=padded - ts[0],
        values=spread(data.values, 1),
        weights=spread(data.weights, 0),
        censored=None if data.censored is None else spread(data.censored, 0),
        inputs=inputs_before(series, padded)[..., None],
        lengths=np.array([len(ts)], np.int32),
        start_weights=start_weights[:, position, None],
    )
    return Timeline(ts, record, places[len(series) :])


def track(filter: Filter, rows: Float[np.ndarray, "members columns"], timeline: Timeline) -> Track:
    """Filter one series under each of `rows`. The axis of time stays padded."""
    return jax.device_get(_track(filter, rows, timeline.record))


@eqx.filter_jit
def _track(filter: Filter, rows: AnyArray, record: Record) -> Track:
    tiled = jax.tree.map(lambda t: jnp.tile(t, len(rows)), record._replace(elapsed=None))
    run = filter.run(rows.T, tiled._replace(elapsed=record.elapsed), with_transition=True)
    prior, seen = run.prior, run.assimilation
    assert run.transition is not None
    # The Gaussian function that would have made the same update; an outlier's is flat.
    bend = jnp.maximum(seen.updates.bend, 0)
    left = jnp.maximum(1 - bend * seen.variance, 100 * jnp.finfo(bend.dtype).eps)
    gradient = (seen.updates.slope - bend * (seen.posterior.mean - seen.mean)) / left
    tables = *prior, *seen.posterior, run.transition, bend / left, gradient
    first = [jnp.moveaxis(table, -1, 0) for table in tables]

    def jacobian(row: Array, t: Array, inputs: Array, logs: Array) -> Array:
        model = filter.model_at(row, inputs)
        return jax.jacfwd(lambda x: undelayed_field(model, t, x))(jnp.exp(logs))

    along = jax.vmap(jax.vmap(jacobian, (None, 0, 0, 0)), (0, None, None, 0))
    jacobians = along(rows, record.t0 + record.elapsed, record.inputs[..., 0], first[2])
    return Track._make([*first, jacobians, *run.effort, run.stop])


def fastest_rate(course: Track, timeline: Timeline) -> float:
    """The rate of the quickest change near one member's course, its rarest moments aside."""
    jacobians = np.nan_to_num(course.jacobian[: len(timeline.ts)], posinf=0, neginf=0)
    return float(np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.95))


def as_solution(
    course: Track, timeline: Timeline, logs: Vectors, species: tuple[str, ...]
) -> Solution:
    """One member's `logs` at the timeline's further times; NaN throughout if its filter failed."""
    ts, ok = timeline.ts[timeline.picked], course.code == Code.OK
    logs = np.where(ok, with_absences(logs[timeline.picked]), np.nan)
    stop = timeline.ts[-1] if ok else timeline.ts[0] + course.stop
    arrays = jax.device_put((ts, np.exp(logs), logs, course.code, stop, course.steps))
    ts, xs, logs, code, stop, steps = arrays
    return Solution(ts, xs, logs, Status(code), stop, steps, species)


def with_absences(logs: AnyArray) -> np.ndarray:
    """The filter's logs, with minus infinity for an absent species."""
    return np.where(logs <= absent_log(logs.dtype), -np.inf, logs)


def look_ahead(course: Track, added: Squares, length: AnyArray) -> Lookahead:
    """What the later values say of one member's state at each of its `length` times.

    Args:
        added: The covariance that noise adds on the way to each time.
    """
    identity = jnp.eye(course.mean.shape[-1], dtype=course.mean.dtype)

    def back(later: Lookahead, step: tuple) -> tuple[Lookahead, Lookahead]:
        own_precision, own_gradient, moved, noise, transition, inside = step
        precision = later.precision + jnp.diag(own_precision)
        gradient = later.gradient + own_gradient + precision @ moved
        both = jnp.column_stack([precision, gradient])
        both = transition.T @ linalg.solve(identity + precision @ noise, both)
        precision = both[:, :-1] @ transition
        earlier = Lookahead((precision + precision.T) / 2, both[:, -1])
        return jax.tree.map(lambda part: jnp.where(inside, part, 0), earlier), later

    inside, moved = jnp.arange(len(added)) < length, course.mean - course.predicted
    steps = course.precision, course.gradient, moved, added, course.transition, inside
    return lax.scan(back, Lookahead(0 * identity, 0 * identity[0]), steps, reverse=True)[1]


def smooth(course: Track, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each member's log abundances, given all of the series."""
    later = jax.device_get(_look_ahead_of_all(course, timeline.record.lengths[0]))
    used = np.s_[:, : len(timeline.ts)]
    before, precision = np.nan_to_num(course.covariance[used]), np.nan_to_num(later.precision[used])
    sound = (course.code == Code.OK)[:, None, None, None]
    before, precision = np.where(sound, before, 0), np.where(sound, precision, 0)
    covariance = np.linalg.solve(np.eye(before.shape[-1]) + before @ precision, before)
    mean = course.mean[used] + (covariance @ later.gradient[used][..., None])[..., 0]
    variance = np.maximum(np.einsum("mtii->mti", covariance), 0)
    return np.where(sound[..., 0], mean, np.nan), np.where(sound[..., 0], variance, np.nan)


@jax.jit
def _look_ahead_of_all(courses: Track, length: AnyArray) -> Lookahead:
    def one(course: Track) -> Lookahead:
        before, transition = jnp.roll(course.covariance, 1, axis=0), course.transition
        added = course.predicted_covariance - transition @ before @ transition.mT
        return look_ahead(course, added, length)

    return lax.map(one, courses)
