"""The periodic solution of a forced model, and its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.analysis.cycles import period_map
from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.cycles.period import States, tracked_period
from lvjax.analysis.cycles.shooting import Nodes
from lvjax.analysis.cycles.survey import Survey
from lvjax.analysis.equilibria.spectrum import eigenvalues_near
from lvjax.analysis.forward import by_forward_mode
from lvjax.analysis.newton import implicit
from lvjax.errors import ComputationError
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForcedCycle(Cycle):
    """A `Cycle` of a periodically forced model. `ts` is the model's own time, from 0.

    No multiplier is trivial: there is one for each species, and all count for stability.

    Attributes:
        invasion_rates: For each absent species, its mean growth rate along the cycle when rare.
        least_period: `period`, or the fraction of it after which the solution already repeats.
    """

    invasion_rates: dict[str, Any] = dataclasses.field(default_factory=dict)
    least_period: float = np.nan

    def __repr__(self) -> str:
        lines = [super().__repr__()]
        if self.least_period < self.period:
            lines.append(f"It already repeats after {self.least_period:.10g}.")
        if rates := list(self.invasion_rates.items())[:20]:
            lines.append("Invasion rates: " + ", ".join(f"{n} {rate:.6g}" for n, rate in rates))
        return "\n".join(lines)


class Known(NamedTuple):
    """The solution at the present values. `multipliers` has those of the invaders first."""

    nodes: Nodes
    present: AnyArray
    period: AnyArray
    multipliers: AnyArray
    phases: AnyArray
    survey: Survey
    states: States
    options: Options


_PARTS = {
    "period": ("period", "ts"),
    "path": ("xs", "log_xs"),
    "summary": ("mean", "least", "greatest"),
    "spectrum": ("multipliers", "invasion_rates"),
}


class TracedForcedCycle(ForcedCycle):
    """A `ForcedCycle` under `jax.grad`. Each derivative is compiled only when it is read."""

    def __init__(self, plain: ForcedCycle, model: Model, known: Known) -> None:
        facts = {n: getattr(plain, n) for n in ("species", "stability", "isolated", "status")}
        invaders = tuple(name in plain.invasion_rates for name in plain.species)
        vars(self).update(facts, _plain=plain, _inputs=(model, known, invaders))

    @property
    def least_period(self) -> Any:  # type: ignore[override]
        return self.period * (self._plain.least_period / self._plain.period)

    def __getattr__(self, name: str) -> Any:
        part = next((part for part, names in _PARTS.items() if name in names), None)
        if part is None:
            raise AttributeError(name)
        plain, known = self._plain, self._inputs[1]
        if part != "period" and not plain.isolated:
            raise ComputationError(
                "This solution has a multiplier of 1, so a small change of the parameters need "
                "not leave one near it, and it has no derivative."
            )
        value = _track(part, *self._inputs)
        if part == "period":
            found = {"period": value, "ts": value * (plain.ts / plain.period)}
        elif part == "path":
            logs = jnp.concatenate([value, value[:1]])
            found = {"xs": jnp.exp(logs), "log_xs": logs}
        elif part == "summary":
            found = value
        else:
            rates, real, imaginary = value
            found = {
                "multipliers": (real + 1j * imaginary)[by_modulus(known.multipliers)],
                "invasion_rates": dict(zip(plain.invasion_rates, rates, strict=True)),
            }
        vars(self).update(found)
        return found[name]

    def __repr__(self) -> str:
        return repr(self._plain)


def by_modulus(multipliers: np.ndarray) -> np.ndarray:
    """The order of descending modulus."""
    return np.argsort(-np.abs(multipliers), kind="stable")


@eqx.filter_jit
def _track(part: str, model: Model, known: Known, invaders: tuple[bool, ...]) -> Any:
    def compute(model: Model, known: Known) -> Any:
        present, options, survey = known.present, known.options, known.survey
        period = tracked_period(model, known.period, known.states)
        if part == "period":
            return period

        def gaps(z: Array) -> Array:
            nodes = z.reshape(known.nodes.shape)
            ends = period_map.segment_ends(
                model, jnp.where(present, nodes, 0), present, period, options
            )
            return jnp.where(present, ends - jnp.roll(nodes, -1, axis=0), nodes).ravel()

        nodes = implicit(gaps, known.nodes.ravel()).reshape(known.nodes.shape)
        if part == "path":
            return period_map.states_at(model, nodes, present, period, known.phases, options, True)
        if part == "summary":
            positions = jnp.append(survey.positions, survey.extremes)
            phases = survey.corners.phases(model, period, positions, jnp)
            xs = jnp.exp(period_map.states_at(model, nodes, present, period, phases, options, True))
            inside, least, greatest = jnp.split(xs, [len(survey.weights), len(xs) - len(present)])
            lengths = survey.corners.lengths(model, period, survey.positions, jnp)
            mean = (survey.weights * lengths) @ inside
            return {"mean": mean, "least": jnp.diag(least), "greatest": jnp.diag(greatest)}
        transfers = period_map.linearised(model, nodes, present, period, options)[1]
        growth, matrix = period_map.split_spectrum(transfers, np.array(invaders), jnp)
        others = known.multipliers[len(growth) :]
        values = jnp.append(
            jnp.exp(growth), eigenvalues_near(matrix, others) if len(others) else others
        )
        return growth / period, values.real, values.imag

    return by_forward_mode(compute, model, known)
