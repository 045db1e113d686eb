"""A particle filter, whose likelihood needs no Gaussian to be right.

Between short runs of the model without its noise, each particle's logs get a random kick (Strang's
splitting, of weak order 2 for environmental noise). The Gaussian filter steers the kicks towards
all later values, and weights undo that steering, as in the twisted filter of Guarniero, Johansen
and Lee (2017). So few particles do, even where values are nearly exact. A poor guide costs
precision, but leaves the likelihood's estimate unbiased.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.likelihood import absent_log
from lvjax.inference.state_space.filter import Filter, Record, least_variance
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.inference.state_space.smoother import (
    Lookahead,
    Timeline,
    Track,
    fastest_rate,
    look_ahead,
    track,
)
from lvjax.integrate.devices import map_blocks
from lvjax.integrate.diffusion import variance_rates
from lvjax.integrate.runs import abundances, integrate
from lvjax.integrate.solution import Code
from lvjax.integrate.system import System
from lvjax.models.arrays import AnyArray

Particles = Float[Array, "species particles"]

MAX_KICKS = 400
"""The most kicks that the particle filter takes, on average, from one time to the next."""

# Splitting changes a variance by about (rate * step)^2 / 3.
_LONGEST_STEP = 0.3
_USUAL_KICKS = 4
# The particles that go unguided from one value to the next, which bounds every weight.
_UNGUIDED = 0.1


def particle_log_likelihoods(
    likelihood: StateSpaceLikelihood,
    rows: Float[np.ndarray, "series columns"],
    data: tuple[Series, ...],
    particles: int,
    replicates: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "series replicates"]:
    """Independent estimates of each series' log-likelihood."""
    filter, found = likelihood.filter, []
    for position, (series, row) in enumerate(zip(data, rows, strict=True)):
        step = float(filter.interval) / _USUAL_KICKS
        timeline, durations = _fine_timeline(likelihood, series, position, step)
        course = track(filter, row[None], timeline).member(0)
        if (rate := fastest_rate(course, timeline)) * step > _LONGEST_STEP:
            timeline, durations = _fine_timeline(likelihood, series, position, _LONGEST_STEP / rate)
            course = track(filter, row[None], timeline).member(0)
        keys = rng.integers(2**32, size=(replicates, 2), dtype=np.uint32)
        found.append(_estimate(filter, row, timeline.record, durations, course, keys, particles))
    return np.array(found)


def _fine_timeline(
    likelihood: StateSpaceLikelihood, series: Series, position: int, step: float
) -> tuple[Timeline, np.ndarray]:
    """The times of the kicks, and how long a stretch of noise each stands for.

    An interval begins and ends with half a kick, so its start stands twice.
    """
    times = np.unique(series.ts)
    parts = np.ceil(np.diff(times) / step * (1 - 1e-9))
    if parts.sum() > MAX_KICKS * len(parts):
        raise InputError(
            f"The particle filter would need {parts.mean():,.0f} steps from one time to the next, "
            f"past its limit of {MAX_KICKS}: the model is too stiff, or the gaps too long."
        )
    counts = parts.astype(int)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    extra = np.repeat(times[:-1], counts) + within * np.repeat(np.diff(times) / counts, counts)
    timeline = likelihood.timeline(series, position, extra)
    steps = np.diff(timeline.record.elapsed)
    return timeline, (np.append(steps, 0) + np.append(0, steps)) / 2


class _Swarm(NamedTuple):
    """The particles of several filters, side by side.

    Attributes:
        guided: Whether each is steered until the next value.
        log_ratio: The log of its kicks' density with steering over that without, since the last.
        log_promise: The log of the lookahead by which its ancestor was picked.
        total: Each filter's log-likelihood so far.
    """

    logs: Particles
    guided: Bool[Array, " particles"]
    log_ratio: Float[Array, " particles"]
    log_promise: Float[Array, " particles"]
    total: Float[Array, " filters"]


@eqx.filter_jit
def _estimate(
    filter: Filter,
    row: AnyArray,
    record: Record,
    durations: AnyArray,
    course: Track,
    keys: UInt32[AnyArray, "replicates 2"],
    particles: int,
) -> Float[Array, " replicates"]:
    start_variance = filter.start_variance(row[:, None], record.start_weights)[:, 0]
    added = _kick_variance(filter, row, course.mean.T, durations).T.at[0].set(start_variance)
    later = look_ahead(course, jax.vmap(jnp.diag)(added), record.lengths[0])
    shared = filter, row, record, durations, course, later, start_variance
    traced, static = eqx.partition(shared, eqx.is_array)

    def block(keys: Array, traced: tuple) -> Array:
        key = jax.random.wrap_key_data(keys[0], impl="threefry2x32")
        return _run(key, len(keys), particles, *eqx.combine(traced, static))

    return map_blocks(block, keys, traced, max(1, 4096 // particles))


def _run(
    key: PRNGKeyArray,
    filters: int,
    particles: int,
    filter: Filter,
    row: Array,
    record: Record,
    durations: Array,
    course: Track,
    later: Lookahead,
    start_variance: Array,
) -> Float[Array, " filters"]:
    # On exact data, the Gaussian filter's floor on variances is much of the scatter.
    floor = least_variance(row.dtype) * filter.errors.logarithmic
    noise = jnp.sqrt(filter.noise_squares(row[:, None]) + floor)

    def distance(logs: Particles, node: Array) -> Particles:
        centre = course.mean[node, :, None]
        return jnp.where((logs > -jnp.inf) & (centre > absent_log(logs.dtype)), logs - centre, 0)

    def pick(swarm: _Swarm, node: Array, key: PRNGKeyArray) -> _Swarm:
        """Weigh the particles by this time's values and by the later ones, and resample."""
        away = distance(swarm.logs, node)
        promise = later.gradient[node] @ away - (away * (later.precision[node] @ away)).sum(0) / 2
        mixture = jnp.logaddexp(swarm.log_ratio + math.log(1 - _UNGUIDED), math.log(_UNGUIDED))
        weights = _log_density(filter, record, node, swarm.logs, noise) - mixture
        weights += promise - swarm.log_promise
        lost = jnp.isnan(weights) | jnp.isnan(swarm.logs).any(axis=0)
        weights = jnp.where(lost, -jnp.inf, weights).reshape(filters, particles)
        choose, steer = jax.random.split(key)
        kept = _resample(weights, choose)
        return _Swarm(
            logs=swarm.logs[:, kept],
            guided=jax.random.uniform(steer, kept.shape) > _UNGUIDED,
            log_ratio=jnp.zeros_like(promise),
            log_promise=promise[kept],
            total=swarm.total + logsumexp(weights, axis=1) - math.log(particles),
        )

    def advance(node: Array, swarm: _Swarm) -> _Swarm:
        kick_key, pick_key = jax.random.split(jax.random.fold_in(key, node))
        logs = _drift(filter, row, record, node, swarm.logs)
        variance = _kick_variance(filter, row, logs, durations[node])
        # A kick leaves the mean abundance as it is. The first is the uncertainty of the start.
        logs = jnp.where(node > 0, logs - variance / 2, logs)
        width = jnp.sqrt(jnp.where(node > 0, variance, start_variance[:, None]))
        precision = later.precision[node] + jnp.diag(course.precision[node])
        gradient = (later.gradient[node] + course.gradient[node])[:, None]
        gradient -= precision @ distance(logs, node)
        normals = jax.random.normal(kick_key, logs.shape, logs.dtype)
        kick, log_ratio = _steered(
            width * width[:, None] * precision[..., None], width * gradient, normals, swarm.guided
        )
        swarm = swarm._replace(logs=logs + width * kick, log_ratio=swarm.log_ratio + log_ratio)
        seen = (record.weights[node] > 0).any()
        return lax.cond(seen, pick, lambda swarm, *_: swarm, swarm, node, pick_key)

    zero = jnp.zeros(filters * particles, row.dtype)
    guided = jax.random.uniform(jax.random.fold_in(key, 2**32 - 1), zero.shape) > _UNGUIDED
    swarm = _Swarm(jnp.log(filter.start(row[:, None])) + zero, guided, zero, zero, zero[:filters])
    return lax.fori_loop(0, record.lengths[0], advance, swarm).total


def _drift(filter: Filter, row: Array, record: Record, node: Array, logs: Particles) -> Particles:
    """The particles moved on to the time `node` without noise; NaN where that fails."""
    begin = record.elapsed[jnp.maximum(node - 1, 0)]
    span, model = record.elapsed[node] - begin, filter.model_at(row, record.inputs[node, :, 0])
    system = System.start(model, jnp.exp(logs), record.t0[0] + begin)
    options = dataclasses.replace(filter.dynamics.options, dt=jnp.where(span > 0, span, 1))
    run = integrate(system, span[None], options)
    return jnp.where(run.code == Code.OK, abundances(system, run.ys, run.scales)[1][0], jnp.nan)


def _kick_variance(filter: Filter, row: AnyArray, logs: AnyArray, duration: AnyArray) -> Particles:
    """That of a lognormal kick with the variance in abundance that the noise gives."""
    squares = {kind: jnp.square(size) for kind, size in filter.intensities(row[:, None]).items()}
    steady, rare = variance_rates(squares, jnp.exp(logs))
    variance = steady * duration + (0 if rare is None else jnp.log1p(rare * duration))
    return jnp.where(logs > absent_log(variance.dtype), variance, 0)


def _steered(
    precision: Float[Array, "species species particles"],
    gradient: Particles,
    normals: Particles,
    guided: Bool[Array, " particles"],
) -> tuple[Particles, Float[Array, " particles"]]:
    """Standard normal kicks, tilted where `guided`, and their log density over the plain one.

    Cholesky's method is written out, as LAPACK would take one small matrix at a time.
    """
    count = len(normals)
    matrix, factor, target = precision + jnp.eye(count, dtype=normals.dtype)[..., None], [], []
    for i in range(count):
        pivot = jnp.sqrt(jnp.maximum(matrix[i, i], 1))
        upper = jnp.where(np.arange(count)[:, None] > i, matrix[i] / pivot, 0)
        factor.append((pivot, upper))
        target.append(gradient[i] / pivot)
        matrix, gradient = matrix - upper * upper[:, None], gradient - upper * target[i]
    kick, log_ratio = jnp.zeros_like(normals), jnp.zeros_like(normals[0])
    for i, (pivot, upper) in reversed(list(enumerate(factor))):
        centre = target[i] - sum(upper * kick)
        own = jnp.where(guided, (centre + normals[i]) / pivot, normals[i])
        standard = jnp.where(guided, normals[i], pivot * own - centre)
        log_ratio += jnp.log(pivot) + (own**2 - standard**2) / 2
        kick = jnp.where(np.arange(count)[:, None] == i, own, kick)
    return kick, log_ratio


def _log_density(
    filter: Filter, record: Record, node: Array, logs: Particles, noise: Array
) -> Float[Array, " particles"]:
    """That of one time's values, given each particle."""
    errors, weights = filter.errors, record.weights[node]
    eta = jnp.maximum(logs, absent_log(logs.dtype)) if errors.logarithmic else jnp.exp(logs)
    arguments = record.values[node], eta, noise, jnp.where(weights > 0, weights, 1)
    terms = errors.log_density(*arguments)
    if record.censored is not None:
        terms = jnp.where(record.censored[node], errors.log_below(*arguments), terms)
    return jnp.where(weights > 0, terms, 0).sum(axis=0)


def _resample(log_weights: Float[Array, "filters particles"], key: PRNGKeyArray) -> Array:
    """Systematic resampling within each filter, as positions among all the particles."""
    filters, particles = log_weights.shape
    shares = jnp.cumsum(jnp.nan_to_num(jax.nn.softmax(log_weights, axis=1)), axis=1)
    points = (jnp.arange(particles) + jax.random.uniform(key, (filters, 1))) / particles
    kept = jnp.minimum(jax.vmap(jnp.searchsorted)(shares, points), particles - 1)
    return (kept + particles * jnp.arange(filters)[:, None]).ravel()
