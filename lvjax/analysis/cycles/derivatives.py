"""A cycle that has been found, as a differentiable function of the model and the start."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lvjax.analysis.cycles.cycle import Cycle, ForcedCycle, outline_fields
from lvjax.analysis.cycles.floquet import (
    by_modulus,
    log_growth,
    restricted,
    return_map,
)
from lvjax.analysis.cycles.orbit import PeriodicOrbit
from lvjax.analysis.cycles.outline import outline
from lvjax.analysis.cycles.period import States, tracked_period
from lvjax.analysis.cycles.quadrature import Quadrature
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting
from lvjax.analysis.equilibria.faces import safe_logs
from lvjax.analysis.equilibria.spectrum import eigenvalues_near
from lvjax.analysis.forward import by_forward_mode
from lvjax.analysis.newton import implicit
from lvjax.errors import ComputationError
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# The attributes that are differentiated together, by one program.
_PARTS = {
    "period": ("period", "ts"),
    "outline": ("xs", "log_xs", "mean", "least", "greatest"),
    "spectrum": ("multipliers", "invasion_rates"),
}


class _BaseOrbit(NamedTuple):
    """The orbit at the present values, about which derivatives are taken."""

    problem: Shooting
    nodes: Nodes
    period: AnyArray
    multipliers: Any
    elapsed: AnyArray
    states: States | None
    quadrature: Quadrature | None
    invaders: tuple[bool, ...]
    isolated: bool
    samples: int


def traced_cycle(
    plain: Cycle,
    orbit: PeriodicOrbit,
    quadrature: Quadrature | None,
    inputs: tuple[Model, Array | None],
    elapsed: float,
    states: States | None,
) -> Cycle:
    """`plain`, which describes `orbit`, with derivatives in `inputs`: the model and the start.

    Args:
        elapsed: For an autonomous model, the time from the start to the first node.
        states: For a forced model, those at which its period was checked.
    """
    base = _BaseOrbit(
        orbit.problem,
        orbit.nodes,
        np.array(orbit.period),
        orbit.multipliers(),
        np.array(elapsed),
        states,
        quadrature,
        tuple(orbit.invaders.tolist()),
        orbit.isolated,
        (len(plain.ts) - 1) // SEGMENTS,
    )
    return (TracedCycle if orbit.problem.free_period else TracedForcedCycle)(plain, inputs, base)


class TracedCycle(Cycle):
    """A `Cycle` under `jax.grad`. Each derivative is compiled only when it is read."""

    def __init__(self, plain: Cycle, inputs: tuple[Model, Array | None], base: _BaseOrbit) -> None:
        facts = {n: getattr(plain, n) for n in ("species", "stability", "isolated", "status")}
        vars(self).update(facts)
        self._plain, self._inputs, self._base = plain, inputs, base

    def __getattr__(self, name: str) -> Any:
        part = next((part for part, names in _PARTS.items() if name in names), None)
        if part is None or not hasattr(self._plain, name):
            raise AttributeError(name)
        plain, base = self._plain, self._base
        forced = isinstance(plain, ForcedCycle)
        if forced and part != "period" and not plain.isolated:
            raise ComputationError(
                "This solution has a multiplier of 1, so a small change of the parameters need "
                "not leave one near it, and it has no derivative."
            )
        value = _differentiable(part, self._inputs, base)
        if part == "period":
            found = {"period": value, "ts": value * (plain.ts / plain.period)}
        elif part == "outline":
            found = outline_fields(value, jnp)
        else:
            rates, real, imaginary = value
            values = (real + 1j * imaginary)[by_modulus(base.multipliers)]
            if forced:
                rates = dict(zip(plain.invasion_rates, rates, strict=True))
                found = {"multipliers": values, "invasion_rates": rates}
            else:
                # The trivial multiplier never moves, and that of a family stays exactly 1.
                moves = jnp.insert(values, int((abs(plain.multipliers) > 1).sum()), 0)
                found = {"multipliers": plain.multipliers + (moves - lax.stop_gradient(moves))}
        vars(self).update(found)
        return found[name]

    def __repr__(self) -> str:
        return repr(self._plain)


class TracedForcedCycle(TracedCycle, ForcedCycle):
    """A `ForcedCycle` under `jax.grad`."""

    @property
    def least_period(self) -> Any:  # type: ignore[override]
        return self.period * (self._plain.least_period / self._plain.period)


@eqx.filter_jit
def _differentiable(part: str, inputs: tuple[Model, Array | None], base: _BaseOrbit) -> Any:
    def compute(inputs: tuple[Model, Array], base: _BaseOrbit) -> Any:
        (model, x0), period = inputs, base.period
        problem = base.problem._replace(model=model)
        if not problem.free_period:
            period = tracked_period(model, period, base.states)
            if part == "period":
                return period
        if base.isolated:
            nodes, period = problem.differentiable(base.nodes, period)
        else:
            nodes, period = _in_family(problem, x0, base)
        if part == "period":
            return period
        if part == "outline":
            return outline(problem, nodes, period, base.samples, base.quadrature)
        segments, invaders = problem.segments(nodes, period)[0], np.array(base.invaders)
        growth, others = log_growth(segments, invaders, jnp), base.multipliers[invaders.sum() :]
        if len(others):
            others = eigenvalues_near(return_map(restricted(segments, ~invaders), jnp), others)
        values = jnp.append(jnp.exp(growth), others)
        return growth / period, values.real, values.imag

    return by_forward_mode(compute, inputs, base)


def _in_family(problem: Shooting, x0: Array, base: _BaseOrbit) -> tuple[Nodes, Array]:
    """Which orbit of a family is reached depends on the start, through the whole transient."""
    heading = lax.stop_gradient(problem.velocities(base.nodes))[0]
    begun = jnp.where(x0 > 0, safe_logs(x0), x0)[None]
    first = problem._replace(present=x0 > 0).flow(begun, base.elapsed[None])[0]
    first = jnp.where(problem.present, first, 0)
    period = implicit(lambda t: (problem.flow(first, t)[0] - first) @ heading, base.period[None])[0]
    return problem.flow(first, period * problem.phases)[:, 0], period
