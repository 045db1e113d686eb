"""A periodic orbit."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Complex, Float

from lvjax.analysis.cycles.shooting import Outline
from lvjax.display import format_complex, format_table
from lvjax.models.arrays import AnyArray

if TYPE_CHECKING:
    import pandas as pd

NEUTRAL = 1e-6
"""A multiplier whose modulus is this close to 1 decides nothing."""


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

    @classmethod
    def _of(
        cls,
        species: tuple[str, ...],
        period: float,
        shape: Outline,
        multipliers: np.ndarray,
        isolated: bool,
    ) -> "Cycle":
        """The result for a finished orbit, given its multipliers other than the trivial one."""
        return cls(
            species=species,
            period=period,
            multipliers=np.insert(multipliers, int((np.abs(multipliers) > 1).sum()), 1),
            ts=period * np.linspace(0, 1, len(shape.logs) + 1),
            stability=stability_of(multipliers),
            isolated=isolated,
            **outline_fields(shape, np),
        )

    @classmethod
    def _missing(cls, species: tuple[str, ...], status: str) -> "Cycle":
        """The result of a search that found no cycle."""
        row = np.full(len(species), np.nan)
        return cls(
            species,
            np.nan,
            row + 0j,
            row[:1],
            row[None],
            row[None],
            row,
            row,
            row,
            "",
            False,
            status,
        )

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    @property
    def stable(self) -> bool:
        """Whether the cycle attracts all nearby orbits."""
        return self.stability == "stable"

    def to_pandas(self) -> "pd.DataFrame":
        """One column a species, indexed by time."""
        import pandas as pd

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


def outline_fields(shape: Outline, xp: Any) -> dict[str, Any]:
    """The fields of a `Cycle` that follow from its outline, by `numpy` or `jax.numpy`."""
    logs = xp.concatenate([shape.logs, shape.logs[:1]])
    xs, least, greatest = xp.exp(logs), xp.exp(shape.least), xp.exp(shape.greatest)
    return {
        "xs": xs,
        "log_xs": logs,
        "mean": xs[:-1].mean(axis=0),
        "least": least,
        "greatest": greatest,
    }


def stability_of(multipliers: np.ndarray) -> str:
    """From the multipliers other than the trivial one."""
    largest = np.abs(multipliers).max(initial=0)
    return "unstable" if largest > 1 + NEUTRAL else "stable" if largest < 1 - NEUTRAL else "neutral"
