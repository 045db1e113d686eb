"""A cycle that has been found, as a differentiable function of the model and the start."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvjax.analysis import shooting
from lvjax.analysis.faces import safe_logs
from lvjax.analysis.forward import by_forward_mode
from lvjax.analysis.newton import implicit
from lvjax.analysis.shooting import SEGMENTS, Nodes, Outline
from lvjax.analysis.spectrum import eigenvalues_near
from lvjax.integrate.options import Options
from lvjax.models.arrays import AnyArray
from lvjax.models.model import Model


class Known(NamedTuple):
    """The cycle at the present values, and how long after the start its first node was reached."""

    nodes: Nodes
    period: AnyArray
    multipliers: AnyArray
    present: AnyArray
    elapsed: AnyArray
    options: Options


@eqx.filter_jit
def track_cycle(
    model: Model, x0: Array, known: Known, isolated: bool, samples: int
) -> tuple[Array, Outline, Array]:
    """The period, the outline and the multipliers other than the trivial one."""

    def properties(inputs: tuple[Model, Array], known: Known) -> tuple:
        model, present, options = inputs[0], known.present, known.options
        nodes, period = _limit_cycle(model, known) if isolated else _in_family(*inputs, known)
        _, transfers, _ = shooting.linearise_segments(model, nodes, present, period, options)
        matrix = shooting.return_map(transfers, shooting.velocities(model, nodes, present))
        values = eigenvalues_near(matrix, known.multipliers)
        return (
            period,
            shooting.outline(model, nodes, present, period, options, samples),
            values.real,
            values.imag,
        )

    period, shape, real, imaginary = by_forward_mode(properties, (model, x0), known)
    return period, shape, real + 1j * imaginary


def _after(model: Model, nodes: Nodes, duration: Array, known: Known) -> Nodes:
    return shooting.flow(model, nodes, known.present, duration[None], known.options)[0]


def _limit_cycle(model: Model, known: Known) -> tuple[Nodes, Array]:
    heading = lax.stop_gradient(shooting.velocities(model, known.nodes, known.present))

    def gaps(z: Array) -> Array:
        nodes = z[:-1].reshape(known.nodes.shape)
        jumps = _after(model, nodes, z[-1] / SEGMENTS, known) - jnp.roll(nodes, -1, axis=0)
        phase = jnp.sum(heading * (nodes - known.nodes))
        return jnp.append(jnp.where(known.present, jumps, nodes).ravel(), phase)

    z = implicit(gaps, jnp.append(known.nodes.ravel(), known.period))
    return z[:-1].reshape(known.nodes.shape), z[-1]


def _in_family(model: Model, x0: Array, known: Known) -> tuple[Nodes, Array]:
    """Which orbit of a family is reached depends on the start, through the whole transient."""
    heading = lax.stop_gradient(shooting.velocities(model, known.nodes, known.present))[0]
    begun = jnp.where(x0 > 0, safe_logs(x0), x0)[None]
    base = _after(model, begun, known.elapsed, known._replace(present=x0 > 0))
    base = jnp.where(known.present, base, 0)
    period = implicit(
        lambda t: (_after(model, base, t[0], known) - base) @ heading, known.period[None]
    )[0]
    times = period * jnp.arange(SEGMENTS) / SEGMENTS
    return shooting.flow(model, base, known.present, times, known.options)[:, 0], period
