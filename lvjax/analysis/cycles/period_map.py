"""A fixed point of the period map, by multiple shooting in log abundance."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.cycles.shooting import (
    SEGMENTS,
    Nodes,
    Transfers,
    flow,
    mismatch,
    other_multipliers,
)
from lvjax.analysis.equilibria.faces import Present
from lvjax.analysis.newton import Root, newton
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# A jump exactly between two segments would be passed by neither, and so lose its derivative.
_OFFSET = 0.3819660112501051
PHASES = (np.arange(SEGMENTS) + _OFFSET) / SEGMENTS
"""Where in the period each node lies."""

_ITERATIONS = 60
_LONGEST_STEP = 2.0


class Orbit(NamedTuple):
    """The log state at each of `PHASES`, and each segment's derivative in its start."""

    nodes: Nodes
    present: Present
    transfers: Transfers
    isolated: bool


def segment_ends(
    model: Model, nodes: Nodes, present: Present, period: AnyArray, options: Options
) -> Nodes:
    """Where each node is at the time of the next."""
    length = period[None] / SEGMENTS
    return flow(model, nodes, present, length, options, period * PHASES, probed=True)[0]


@eqx.filter_jit
def linearised(
    model: Model, nodes: Nodes, present: Present, period: AnyArray, options: Options
) -> tuple[Nodes, Transfers]:
    """`segment_ends`, and their derivatives in the nodes."""

    def along(direction: Array) -> tuple[Nodes, Nodes]:
        moved = jnp.broadcast_to(direction, nodes.shape)
        return jax.jvp(
            lambda z: segment_ends(model, z, present, period, options), (nodes,), (moved,)
        )

    return jax.vmap(along, out_axes=(None, -1))(jnp.eye(nodes.shape[1]))


@eqx.filter_jit
def states_at(
    model: Model,
    nodes: Nodes,
    present: Present,
    period: AnyArray,
    phases: Float[AnyArray, " points"],
    options: Options,
    probed: bool = False,
) -> Float[Array, "points species"]:
    """The log state at any fractions of the period, each reached from the node before it."""
    passed, rest = jnp.divmod(phases * SEGMENTS - _OFFSET, 1)
    segment = passed.astype(jnp.int32) % SEGMENTS
    starts, elapsed = period * jnp.asarray(PHASES)[segment], period * rest[None] / SEGMENTS
    logs = flow(model, nodes[segment], present, elapsed, options, starts, probed=probed)[0]
    return jnp.where(present, logs, -jnp.inf)


def close(
    model: Model, guess: np.ndarray, present: np.ndarray, period: float, options: Options
) -> Orbit | None:
    """The periodic solution that Newton's method reaches from the nodes `guess`, if any."""
    resolution = min(1e3 * float(options.rtol), 1e-4)
    start = np.where(present, guess, 0)

    def shoot(nodes: np.ndarray, iterations: int, longest: float = 1.0) -> Root:
        limits = np.array(iterations), np.array(resolution), np.array(longest)
        return jax.device_get(_shoot(model, nodes, present, np.array(period), *limits, options))

    ends, transfers = shoot(start, 1).extras
    gaps = (ends - np.roll(start, -1, axis=0))[:, present]
    blocks = transfers[:, present][:, :, present].astype(float)
    # If an absent species has an inflow, this is no face.
    if _has_inflow(ends, present) or not (np.isfinite(gaps).all() and np.isfinite(blocks).all()):
        return None
    if not present.any():
        return Orbit(start, present, transfers, True)
    # In a family of periodic solutions, the method would slide along it.
    closed = np.abs(gaps).max() < resolution / 10
    if closed and (np.abs(other_multipliers(product(blocks)) - 1) < resolution).any():
        return Orbit(start, present, transfers, False)
    root = shoot(start, _ITERATIONS, _LONGEST_STEP)
    if not np.isfinite(root.z).all():
        root = shoot(start, _ITERATIONS, _LONGEST_STEP / 4)
    if not root.converged or _has_inflow(root.extras[0], present):
        return None
    nodes = np.where(present, root.z.reshape(start.shape), 0)
    return Orbit(nodes, present, shoot(nodes, 1).extras[1], True)


def _has_inflow(ends: np.ndarray, present: np.ndarray) -> bool:
    return bool((np.nan_to_num(ends[:, ~present]) != 0).any())


@eqx.filter_jit
def _shoot(
    model: Model,
    guess: Nodes,
    present: Present,
    period: AnyArray,
    iterations: AnyArray,
    tolerance: AnyArray,
    longest: AnyArray,
    options: Options,
) -> Root:
    def linearise(z: Array) -> tuple[Array, Array, tuple]:
        nodes = jnp.where(present, z.reshape(guess.shape), 0)
        ends, transfers = linearised(model, nodes, present, period, options)
        return *mismatch(nodes, present, ends, jnp.where(present, transfers, 0)), (ends, transfers)

    return newton(
        linearise, guess.ravel(), iterations=iterations, tolerance=tolerance, longest=longest
    )


def product(transfers: Any) -> Any:
    """The derivative of the whole period map."""
    while len(transfers) > 1:
        transfers = transfers[1::2] @ transfers[::2]
    return transfers[0]


def invaders_of(model: Model, orbit: Orbit) -> np.ndarray:
    """The absent species that no other feeds, each of which has a growth rate of its own."""
    others = ~np.eye(len(orbit.present), dtype=bool)
    fed = ((orbit.transfers != 0) & others).any(axis=(0, 2))
    return ~orbit.present & (np.array(model.factored) | ~fed)


def split_spectrum(transfers: Any, invaders: np.ndarray, xp: Any = np) -> tuple[Any, Any]:
    """Each invader's growth in log abundance over a period, and the period map of the others."""
    alone, rest = np.flatnonzero(invaders), np.flatnonzero(~invaders)
    return xp.log(transfers[:, alone, alone]).sum(axis=0), product(transfers[:, rest][:, :, rest])


def multipliers_of(transfers: np.ndarray, invaders: np.ndarray) -> np.ndarray:
    """Those of the invaders, then the others."""
    with np.errstate(all="ignore"):
        growth, matrix = split_spectrum(transfers, invaders)
        finite = np.isfinite(matrix).all()
        others = other_multipliers(matrix) if finite else np.full(len(matrix), np.inf + 0j)
        return np.concatenate([np.exp(growth), others])
