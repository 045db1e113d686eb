"""Which attractor each of many starts leads to."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.deferred import pd
from lvjax.display import format_table

UNDECIDED = -1


@dataclasses.dataclass(frozen=True)
class BlowUp:
    """Infinity as an attractor: reached in finite time, or by growth without bound."""

    finite_time: bool


Attractor = Equilibrium | Cycle | BlowUp


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """Starts, labelled by where they end up.

    Attributes:
        attractors: Each an `Equilibrium`, a `Cycle` or a `BlowUp`, in that order. For starts that
            lack a species, one may attract only while that species is absent.
        labels: Each start's index into `attractors`, or -1 for undecided. On a grid, the first
            range lies along the first axis.
        axes: The grid's values for each species that varies; empty for given starts.
        t_end: The longest time for which a start was followed.
    """

    species: tuple[str, ...]
    attractors: tuple[Attractor, ...]
    labels: Int[np.ndarray, "*starts"]
    starts: Float[np.ndarray, "*starts species"]
    axes: dict[str, np.ndarray]
    t_end: float

    @property
    def fractions(self) -> Float[np.ndarray, " attractors"]:
        """The share of all starts that leads to each attractor."""
        counts = np.bincount(self.labels.ravel() + 1, minlength=len(self.attractors) + 1)
        return counts[1:] / self.labels.size

    @property
    def undecided(self) -> float:
        """The share of starts that reached none of the attractors."""
        return float(np.mean(self.labels == UNDECIDED))

    @property
    def names(self) -> tuple[str, ...]:
        """A few words for each attractor, such as "stable node at (3, 0)"."""
        return tuple(map(describe, self.attractors))

    def to_pandas(self) -> "pd.DataFrame":
        """One row a start: its abundances, its label, and its attractor in words."""
        frame = pd.DataFrame(self.starts.reshape(-1, len(self.species)), columns=list(self.species))
        labels = self.labels.ravel()
        words = np.array([*self.names, "undecided"])[labels]
        return pd.concat([frame, pd.DataFrame({"label": labels, "attractor": words})], axis=1)

    def __repr__(self) -> str:
        rows = [(name, i, f"{self.fractions[i]:.1%}") for i, name in enumerate(self.names[:30])]
        if self.undecided:
            rows.append(("undecided", UNDECIDED, f"{self.undecided:.1%}"))
        more = f"\nand {len(self.attractors) - 30} more" * (len(self.attractors) > 30)
        return (
            f"Basins of {' x '.join(map(str, self.labels.shape))} starts, from simulation up to "
            f"t = {self.t_end:.4g}\n{format_table(['attractor', 'label', 'share'], rows)}{more}"
        )


def describe(attractor: Attractor) -> str:
    """An attractor in a few words."""
    if isinstance(attractor, BlowUp):
        return "blow-up in finite time" if attractor.finite_time else "unbounded growth"
    if isinstance(attractor, Cycle):
        return f"{attractor.stability} cycle of period {attractor.period:.6g}"
    return f"{attractor.description} {location(attractor)}"


def location(eq: Equilibrium) -> str:
    """Where an equilibrium is: its abundances, or for a large community their number."""
    if len(eq.x) > 8:
        return f"with {len(eq.present)} of {len(eq.x)} species"
    return f"at ({', '.join(f'{x:.4g}' for x in eq.x)})"
