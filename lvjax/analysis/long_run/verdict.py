"""Where one start ends up, with the evidence."""

import dataclasses
import textwrap
from typing import Literal

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.long_run.basin_map import location
from lvjax.analysis.long_run.heteroclinic import Visit
from lvjax.deferred import pd
from lvjax.display import format_table, listing

Kind = Literal["equilibrium", "cycle", "heteroclinic cycle", "chaos", "blow-up", "undecided"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fate:
    """A verdict from simulation. Evidence that does not apply is None or empty.

    Attributes:
        reason: What was seen, in words.
        time: How long the trajectory was followed; for a blow-up in finite time, its time.
        survivors: The species that do not tend to zero; on a heteroclinic cycle, those that keep
            coming back. None after a blow-up, and where undecided.
        saddles: One lap of a heteroclinic cycle; `visits` are the stays of up to two laps.
        exponent: The largest Lyapunov exponent among the species that the start has, where it was
            measured, and `exponent_stderr` its standard error.
        finite_time: For a blow-up, whether infinity is reached in finite time.
    """

    kind: Kind
    reason: str
    time: float
    survivors: tuple[str, ...] | None = None
    equilibrium: Equilibrium | None = None
    cycle: Cycle | None = None
    saddles: tuple[Equilibrium, ...] = ()
    visits: tuple[Visit, ...] = ()
    exponent: float | None = None
    exponent_stderr: float | None = None
    finite_time: bool | None = None

    @property
    def sentence(self) -> str:
        """The verdict for a reader."""
        return (
            f"The trajectory {self.reason}. This is numerical evidence up to t = {self.time:.6g}, "
            "not a proof."
        )

    def to_pandas(self) -> "pd.DataFrame":
        """One row, so that the fates of many starts can be joined."""
        names = "kind", "time", "survivors", "exponent", "exponent_stderr", "reason"
        period = None if self.cycle is None else float(self.cycle.period)
        return pd.DataFrame([{name: getattr(self, name) for name in names} | {"period": period}])

    def __repr__(self) -> str:
        lines = [f"Fate: {self.kind}", textwrap.fill(self.sentence, 100)]
        if self.survivors is not None:
            lines.append(f"Survivors: {listing(self.survivors, 20) or 'none'}")
        if self.visits:
            rows = [(location(v.saddle), v.arrival, v.residence) for v in self.visits[-20:]]
            lines.append(format_table(["saddle", "arrival", "residence"], rows))
        return "\n".join(lines)
