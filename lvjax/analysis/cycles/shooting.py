"""Periodic orbits by multiple shooting, with the segments as the members of one block.

Nodes are in log abundance, so an orbit that passes close to an axis is as accurate there as
anywhere. An absent species keeps its plain abundance, 0, whose derivatives give its multiplier.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from lvjax.analysis.equilibria.faces import Present, log_field
from lvjax.integrate.options import Options, make_options
from lvjax.integrate.runs import integrate
from lvjax.integrate.system import System
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

SEGMENTS = 32
SAMPLES = 32
"""Points at which each segment of a finished orbit is saved."""

FINE_SAMPLES = 1024
"""The same for an orbit that those do not resolve."""

Nodes = Float[AnyArray, "segments species"]
Transfers = Float[AnyArray, "segments species species"]


class Outline(NamedTuple):
    """One period of an orbit: log abundances at even times, and their true extremes."""

    logs: Float[AnyArray, "samples species"]
    least: Float[AnyArray, " species"]
    greatest: Float[AnyArray, " species"]


@functools.cache
def shooting_options(rtol: float | None = None) -> Options:
    """Tight enough that periods and multipliers keep eight digits or more."""
    with jax.ensure_compile_time_eval():
        default = 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6
        return make_options(rtol=rtol or default, max_steps=20_000, mode="forward")


def flow(
    model: Model,
    nodes: Nodes,
    present: Present,
    times: Array,
    options: Options,
    starts: AnyArray = 0.0,
    *,
    probed: bool = False,
) -> Float[Array, "times segments species"]:
    """Where each node is after each of `times`; NaN where the solver failed.

    Args:
        starts: The time at which each node stands, for a forced model.
        probed: Control the error of derivatives too, for a state that may hardly move.
    """
    x = jnp.where(present, jnp.exp(jnp.where(present, nodes, 0)), nodes).T
    system = System.start(model, x, jnp.asarray(starts, nodes.dtype), probed=probed)
    # A factored species starts from its logarithm itself, which may lie below the float range.
    deep = (present & jnp.array(model.factored))[:, None]
    system = system.restarted(jnp.where(deep, nodes.T, system.w0), jnp.where(deep, 1, system.scale))
    run = integrate(system, times, options)
    logs, xs = jax.vmap(system.log_abundance)(run.ys), jax.vmap(system.abundance)(run.ys)
    return jnp.swapaxes(
        jnp.where(run.reached[:, None], jnp.where(present[:, None], logs, xs), jnp.nan), 1, 2
    )


def velocities(model: Model, nodes: Nodes, present: Present) -> Nodes:
    """The flow's direction and speed at each node."""
    return jax.vmap(lambda logs: log_field(model, logs, present))(nodes)


def linearise_segments(
    model: Model,
    nodes: Nodes,
    present: Present,
    period: AnyArray,
    options: Options,
    change: Model | None = None,
) -> tuple[Nodes, Transfers, Any]:
    """Each segment's end, with its derivative in its start and along a `change` of parameters."""
    count = nodes.shape[1]

    def ends(model: Model, nodes: Nodes) -> Nodes:
        return flow(model, nodes, present, period[None] / len(nodes), options)[0]

    def along(weights: Array) -> tuple[Nodes, Nodes]:
        moved = jnp.broadcast_to(weights[:count], nodes.shape)
        if change is None:
            return jax.jvp(functools.partial(ends, model), (nodes,), (moved,))
        return jax.jvp(
            ends, (model, nodes), (jax.tree.map(lambda c: c * weights[count], change), moved)
        )

    end, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(count + (change is not None)))
    return end, slopes[..., :count], None if change is None else slopes[..., count]


def mismatch(
    nodes: Nodes, present: Present, end: Nodes, transfers: Transfers
) -> tuple[Array, Array]:
    """The gaps between segments, and their Jacobian in the flattened nodes."""
    segments, count = nodes.shape
    gaps = jnp.where(present, end - jnp.roll(nodes, -1, axis=0), nodes)
    blocks = jnp.where(present[:, None], transfers, jnp.eye(count))
    ring = jnp.eye(segments)
    in_nodes = ring[:, None, :, None] * blocks[:, :, None, :] - (
        jnp.roll(ring, 1, axis=1)[:, None, :, None] * jnp.diag(present * 1.0)[None, :, None, :]
    )
    return gaps.ravel(), in_nodes.reshape(nodes.size, -1)


def periodicity(
    model: Model, nodes: Nodes, present: Present, period: AnyArray, end: Nodes, transfers: Transfers
) -> tuple[Array, Array]:
    """`mismatch`, with one more column for the log period."""
    gaps, in_nodes = mismatch(nodes, present, end, transfers)
    in_period = velocities(model, end, present) * period / len(nodes)
    return gaps, jnp.column_stack([in_nodes, in_period.ravel()])


def return_map(transfers: Transfers, tangents: Nodes) -> Float[Array, "across across"]:
    """The linear return map across the orbit, whose eigenvalues are the other multipliers.

    The direction along the orbit is removed in every segment. The shear along it, which is large
    near a saddle, then never swamps a small multiplier.
    """
    unit = tangents / jnp.linalg.norm(tangents, axis=1, keepdims=True)
    mirror = unit.at[:, 0].add(jnp.where(unit[:, 0] < 0, -1, 1))
    reflections = (
        jnp.eye(unit.shape[1])
        - 2 * (mirror[:, :, None] * mirror[:, None, :]) / jnp.sum(mirror**2, axis=1)[:, None, None]
    )
    across = reflections[:, :, 1:]
    steps = jnp.swapaxes(jnp.roll(across, -1, axis=0), 1, 2) @ transfers @ across
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return steps[0]


def other_multipliers(matrix: AnyArray) -> Complex[np.ndarray, "... across"]:
    """The eigenvalues of a return map, by descending modulus."""
    values = np.linalg.eigvals(matrix).astype(complex)
    return np.take_along_axis(values, np.argsort(-np.abs(values), axis=-1, kind="stable"), axis=-1)


def outline(
    model: Model,
    nodes: Nodes,
    present: Present,
    period: AnyArray,
    options: Options,
    samples: int = SAMPLES,
) -> Outline:
    """Sample an orbit from its nodes. Absent species have -inf."""
    step = period / (len(nodes) * samples)
    logs = jnp.swapaxes(flow(model, nodes, present, step * jnp.arange(samples), options), 0, 1)
    logs = logs.reshape(-1, nodes.shape[1])
    extremes = (sign * _peaks(model, logs, present, step, sign) for sign in (-1, 1))
    return Outline(*(jnp.where(present, values, -jnp.inf) for values in (logs, *extremes)))


def is_resolved(logs: np.ndarray) -> bool:
    """Whether an outline's samples are close enough to follow its sharpest outbreak."""
    with np.errstate(invalid="ignore"):
        return not (np.abs(np.diff(logs, n=2, axis=0)) > 0.02).any()


def _peaks(model: Model, logs: Nodes, present: Present, step: Array, sign: int) -> Array:
    """The greatest of `sign * logs` for each species, from a Taylor series at its best sample."""
    best = logs[jnp.argmax(sign * logs, axis=0)]

    def rates(w: Array) -> Array:
        return log_field(model, w, present)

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
