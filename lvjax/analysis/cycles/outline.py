"""The outline of a periodic orbit: its states at even times, its mean and its extremes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.cycles.quadrature import Quadrature, make_quadrature
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting
from lvjax.analysis.equilibria.faces import log_field
from lvjax.models.arrays import AnyArray

SAMPLES = 32
"""Points at which each segment of a finished orbit is saved."""

FINE_SAMPLES = 1024
"""The same for an orbit that those do not resolve."""

# States at uneven times are read in batches of one size, so that one program serves every request.
_BATCH = SEGMENTS * SAMPLES


class Outline(NamedTuple):
    """One period of an orbit. All but the mean are log abundances, and -inf for absent species."""

    logs: Float[AnyArray, "samples species"]
    mean: Float[AnyArray, " species"]
    least: Float[AnyArray, " species"]
    greatest: Float[AnyArray, " species"]


def resolved_outline(
    problem: Shooting, nodes: Nodes, period: float
) -> tuple[Outline, Quadrature | None]:
    """An outline fine enough for the sharpest outbreak, and the quadrature that it took, if any."""
    if problem.free_period:
        for samples in SAMPLES, FINE_SAMPLES:
            shape = jax.device_get(_compiled_outline(problem, nodes, np.array(period), samples))
            if _is_resolved(shape.logs):
                break
        return shape, None
    read = functools.partial(read_states, problem, nodes, period)
    if not _is_resolved(logs := read(_even_phases(SAMPLES))):
        logs = read(_even_phases(FINE_SAMPLES))
    quadrature, summary = make_quadrature(problem.model, period, read, (len(logs) + 1) // 5)
    return Outline(logs, *summary), quadrature


def outline(
    problem: Shooting,
    nodes: Nodes,
    period: AnyArray,
    samples: int,
    quadrature: Quadrature | None = None,
) -> Outline:
    """The outline with `samples` in each segment. It can be compiled and differentiated.

    A forced model needs the `quadrature` of `resolved_outline`, for its coefficients may jump. An
    autonomous flow is smooth: its mean is that of the samples, and its extremes come from a Taylor
    series, with no search. That takes a sixth of the time (3 ms in place of 18 for two species),
    and a branch of cycles needs it at every point.
    """
    if quadrature is not None:
        even, model = _even_phases(samples), problem.model
        phases = jnp.append(even, quadrature.phases(model, period, jnp))
        logs = problem.states_at(nodes, period, phases, probed=True)
        summary = quadrature.summary(model, period, logs[len(even) :], jnp)
        return Outline(logs[: len(even)], *summary)
    step = period / (SEGMENTS * samples)
    logs = jnp.swapaxes(problem.flow(nodes, step * jnp.arange(samples)), 0, 1)
    logs = logs.reshape(-1, nodes.shape[1])
    extremes = (sign * _peaks(problem, logs, step, sign) for sign in (-1, 1))
    logs, least, greatest = (jnp.where(problem.present, v, -jnp.inf) for v in (logs, *extremes))
    return Outline(logs, jnp.exp(logs).mean(axis=0), least, greatest)


def read_states(
    problem: Shooting, nodes: Nodes, period: float, phases: Float[np.ndarray, " points"]
) -> Float[np.ndarray, "points species"]:
    """The log state at any number of fractions of the period."""
    batches = np.pad(phases, (0, -len(phases) % _BATCH)).reshape(-1, _BATCH)
    logs = [_states_at(problem, nodes, np.array(period), part, probed=False) for part in batches]
    return np.concatenate(logs)[: len(phases)]


_compiled_outline = eqx.filter_jit(outline)
_states_at = eqx.filter_jit(Shooting.states_at)


def _is_resolved(logs: AnyArray) -> bool:
    """Whether samples are close enough to follow the sharpest outbreak."""
    with np.errstate(invalid="ignore"):
        return not (np.abs(np.diff(logs, n=2, axis=0)) > 0.02).any()


def _even_phases(samples: int) -> Float[np.ndarray, " points"]:
    return np.linspace(0, 1, SEGMENTS * samples, endpoint=False)


def _peaks(problem: Shooting, logs: Nodes, step: Array, sign: int) -> Float[Array, " species"]:
    """The greatest of `sign * logs` for each species, from a Taylor series at its best sample."""
    best = logs[jnp.argmax(sign * logs, axis=0)]

    def rates(w: Array) -> Array:
        return log_field(problem.model, w, problem.present)

    def differentiated(function: Callable) -> Callable:
        return lambda w: jax.jvp(function, (w,), (rates(w),))[1]

    second = differentiated(rates)
    orders: list[Callable] = [lambda w: w, rates, second, differentiated(second)]
    value, slope, bend, jerk = (sign * jnp.diagonal(jax.vmap(order)(best)) for order in orders)
    s = jnp.zeros_like(value)
    for _ in range(2):
        curvature = bend + s * jerk
        s -= (slope + s * (bend + s * jerk / 2)) / jnp.where(curvature < 0, curvature, -jnp.inf)
    s = jax.lax.stop_gradient(jnp.clip(s, -step, step))
    return value + s * (slope + s * (bend / 2 + s * jerk / 6))
