"""What `find_cycle` returns: one period of a periodic orbit, with its stability."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from lvjax.analysis.cycles.floquet import Multipliers, by_modulus, stability_of
from lvjax.analysis.cycles.outline import Outline
from lvjax.deferred import pd
from lvjax.display import format_complex, format_table
from lvjax.models.arrays import AnyArray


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
        **outline_fields(shape, np),
        **forced,
    )


def missing_cycle(kind: type[Cycle], species: tuple[str, ...], status: str) -> Cycle:
    """The result of a search that found no cycle."""
    row = np.full(len(species), np.nan)
    states = dict.fromkeys(["xs", "log_xs"], row[None])
    summary = dict.fromkeys(["mean", "least", "greatest"], row)
    return kind(
        species,
        np.nan,
        row + 0j,
        row[:1],
        **states,
        **summary,
        stability="",
        isolated=False,
        status=status,
    )


def outline_fields(shape: Outline, xp: Any) -> dict[str, Any]:
    """The fields of a `Cycle` that follow from its outline, by `numpy` or `jax.numpy`."""
    logs = xp.concatenate([shape.logs, shape.logs[:1]])
    return {
        "xs": xp.exp(logs),
        "log_xs": logs,
        "mean": shape.mean,
        "least": xp.exp(shape.least),
        "greatest": xp.exp(shape.greatest),
    }
