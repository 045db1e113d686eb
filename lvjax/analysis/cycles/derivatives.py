"""A cycle that has been found, as a differentiable function of the model and the start."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvjax.analysis.cycles import shooting
from lvjax.analysis.cycles.cycle import Cycle, outline_fields
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes
from lvjax.analysis.equilibria.faces import safe_logs
from lvjax.analysis.equilibria.spectrum import eigenvalues_near
from lvjax.analysis.forward import by_forward_mode
from lvjax.analysis.newton import implicit
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray


class Known(NamedTuple):
    """The cycle at the present values, and how long after the start its first node was reached."""

    nodes: Nodes
    period: AnyArray
    multipliers: AnyArray
    present: AnyArray
    elapsed: AnyArray
    options: Options


class TracedCycle(Cycle):
    """A `Cycle` under `jax.grad`. Each derivative is compiled only when it is read."""

    def __init__(self, plain: Cycle, model: Model, x0: Array, known: Known) -> None:
        facts = {
            name: getattr(plain, name) for name in ("species", "stability", "isolated", "status")
        }
        samples = (len(plain.ts) - 1) // SEGMENTS
        vars(self).update(
            facts, _plain=plain, _inputs=((model, x0), known, plain.isolated, samples)
        )

    def __getattr__(self, name: str) -> Any:
        if name not in ("period", "multipliers", "ts", "xs", "log_xs", "mean", "least", "greatest"):
            raise AttributeError(name)
        plain = self._plain
        if name in ("period", "ts"):
            period = _track("period", *self._inputs)
            found = {"period": period, "ts": period * (plain.ts / plain.period)}
        elif name == "multipliers":
            real, imaginary = _track("multipliers", *self._inputs)
            moves = jnp.insert(real + 1j * imaginary, int((abs(plain.multipliers) > 1).sum()), 0)
            found = {name: plain.multipliers + (moves - lax.stop_gradient(moves))}
        else:
            found = outline_fields(_track("outline", *self._inputs), jnp)
        vars(self).update(found)
        return found[name]

    def __repr__(self) -> str:
        return repr(self._plain)


@eqx.filter_jit
def _track(
    part: str, inputs: tuple[Model, Array], known: Known, isolated: bool, samples: int
) -> Any:
    def compute(inputs: tuple[Model, Array], known: Known) -> Any:
        model, present, options = inputs[0], known.present, known.options
        nodes, period = _limit_cycle(model, known) if isolated else _in_family(*inputs, known)
        if part == "period":
            return period
        if part == "outline":
            return shooting.outline(model, nodes, present, period, options, samples)
        _, transfers, _ = shooting.linearise_segments(model, nodes, present, period, options)
        matrix = shooting.return_map(transfers, shooting.velocities(model, nodes, present))
        values = eigenvalues_near(matrix, known.multipliers)
        return values.real, values.imag

    return by_forward_mode(compute, inputs, known)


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
