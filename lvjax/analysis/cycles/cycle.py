"""What `find_cycle` returns: one period of an orbit, with its stability and its derivatives."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from lvjax.analysis.cycles.orbit import (
    Multipliers,
    PeriodicOrbit,
    by_modulus,
    log_growth,
    restricted,
    return_map,
    stability_of,
)
from lvjax.analysis.cycles.outline import Outline, Quadrature, outline
from lvjax.analysis.cycles.period import States, tracked_period
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Shooting
from lvjax.analysis.equilibria.faces import safe_logs
from lvjax.analysis.equilibria.spectrum import eigenvalues_near
from lvjax.analysis.newton import implicit
from lvjax.deferred import pd
from lvjax.display import format_complex, format_table
from lvjax.errors import ComputationError
from lvjax.integrate.derivatives import by_forward_mode
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# The attributes that are differentiated together, by one program.
_PARTS = {
    "period": ("period", "ts"),
    "outline": ("xs", "log_xs", "mean", "least", "greatest"),
    "spectrum": ("multipliers", "invasion_rates"),
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cycle:
    """One period of a closed orbit. Where none was found, `ok` is false and the numbers are NaN.

    Attributes:
        multipliers: The Floquet multipliers by descending modulus, the trivial 1 among them.
        stability: "stable", "unstable", or "neutral" where another multiplier has modulus 1.
        isolated: False in a family of closed orbits, as in a conservative system.
        ts: Even times from 0 to the period, with `xs` and `log_xs` at each.
        mean: The time average of each species; `least` and `greatest` are its extremes.
        status: "ok", or what happened instead.
    """

    species: tuple[str, ...]
    period: Float[AnyArray, ""]
    multipliers: Complex[AnyArray, " species"]
    ts: Float[AnyArray, " time"]
    xs: Float[AnyArray, "time species"]
    log_xs: Float[AnyArray, "time species"]
    mean: Float[AnyArray, " species"]
    least: Float[AnyArray, " species"]
    greatest: Float[AnyArray, " species"]
    stability: str
    isolated: bool
    status: str = "ok"

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def stable(self) -> bool:
        """Whether the cycle attracts all nearby orbits."""
        return self.stability == "stable"

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by time."""
        return pd.DataFrame(self.xs, pd.Index(self.ts, name="time"), list(self.species))

    def __repr__(self) -> str:
        if not self.ok:
            return f"No cycle was found: {self.status}."
        kind = (
            f"{self.stability.capitalize()} cycle"
            if self.isolated
            else "One of a family of closed orbits,"
        )
        rows = zip(
            self.species, *(v.tolist() for v in (self.least, self.mean, self.greatest)), strict=True
        )
        table = format_table(["species", "least", "mean", "greatest"], list(rows)[:20])
        shown = ", ".join(format_complex(m) for m in self.multipliers[:8] if m.imag >= 0)
        return f"{kind} of period {self.period:.10g}\n{table}\nMultipliers: {shown}"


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


def make_cycle(
    species: tuple[str, ...],
    period: float,
    shape: Outline,
    multipliers: Multipliers,
    isolated: bool = True,
    **forced: Any,
) -> Cycle:
    """The result for an orbit, given its multipliers other than the trivial one.

    Args:
        forced: The further fields of a `ForcedCycle`, if it is one.
    """
    listed = multipliers[by_modulus(multipliers)]
    return (ForcedCycle if forced else Cycle)(
        species=species,
        period=period,
        multipliers=listed if forced else np.insert(listed, int((np.abs(listed) > 1).sum()), 1),
        ts=period * np.linspace(0, 1, len(shape.logs) + 1),
        stability=stability_of(multipliers),
        isolated=isolated,
        **_outline_fields(shape, np),
        **forced,
    )


def missing_cycle(kind: type[Cycle], species: tuple[str, ...], status: str) -> Cycle:
    """The result of a search that found no cycle."""
    row = np.full(len(species), np.nan)
    fields: dict[str, Any] = {"period": np.nan, "multipliers": row + 0j, "ts": row[:1]}
    fields |= {"xs": row[None], "log_xs": row[None], "mean": row, "least": row, "greatest": row}
    return kind(species, stability="", isolated=False, status=status, **fields)


def _outline_fields(shape: Outline, xp: Any) -> dict[str, Any]:
    """The fields of a `Cycle` that follow from its outline, by `numpy` or `jax.numpy`."""
    logs = xp.concatenate([shape.logs, shape.logs[:1]])
    return {
        "xs": xp.exp(logs),
        "log_xs": logs,
        "mean": shape.mean,
        "least": xp.exp(shape.least),
        "greatest": xp.exp(shape.greatest),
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
        if isinstance(plain, ForcedCycle) and part != "period" and not plain.isolated:
            raise ComputationError(
                "This solution has a multiplier of 1, so a small change of the parameters need "
                "not leave one near it, and it has no derivative."
            )
        value = _differentiable(part, self._inputs, base)
        if part == "period":
            found = {"period": value, "ts": value * (plain.ts / plain.period)}
        elif part == "outline":
            found = _outline_fields(value, jnp)
        else:
            rates, real, imaginary = value
            values = (real + 1j * imaginary)[by_modulus(base.multipliers)]
            if isinstance(plain, ForcedCycle):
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

    _plain: ForcedCycle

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
