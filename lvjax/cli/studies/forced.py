"""The analyze study of a periodically forced model: the cycle that each start settles on."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

import lvjax as lv
from lvjax.cli.report import Report
from lvjax.cli.terminal import Progress
from lvjax.deferred import pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lvjax.analysis.cycles.cycle import Cycle

_MAX_FIGURES = 12
_FACTS = (
    *("status", "period", "least_period", "stability", "isolated"),
    *("least", "mean", "greatest", "invasion_rates"),
)


def report_forced_cycles(
    model: "lv.Model",
    starts: np.ndarray,
    options: Mapping[str, Any],
    log_plot: bool,
    notes: Sequence[str],
    progress: Progress,
) -> Report:
    """`options` are those of `find_cycle`."""
    cycles, sections = [], ["\n".join([str(model), *notes])]
    for number, start in enumerate(starts):
        progress("Following starts", number, len(starts))
        cycles.append(lv.find_cycle(model, start, throw=False, **options))
        sections.append(f"From ({show_state(start)}). {cycles[-1]}")
    found = {number: cycle for number, cycle in enumerate(cycles) if cycle.ok}
    missed = len(cycles) - len(found)
    return Report(
        summary="\n\n".join(sections),
        results={
            "parameters": model.parameters,
            "species": model.species,
            "cycles": list(map(_record, starts, cycles)),
            "notes": notes,
        },
        tables={"cycles": functools.partial(_table, found)} if found else {},
        figures={
            f"cycle_{number}": functools.partial(_draw, cycle, log_plot)
            for number, cycle in list(found.items())[:_MAX_FIGURES]
        },
        failure=f"No cycle was found from {missed} of {len(cycles)} starts." if missed else None,
    )


def show_state(state: np.ndarray) -> str:
    """The first few abundances."""
    return ", ".join(f"{x:g}" for x in state[:8]) + ", ..." * (len(state) > 8)


def _record(start: np.ndarray, cycle: "Cycle") -> dict[str, Any]:
    return {
        "x0": start,
        "x": cycle.xs[0],
        "multipliers": np.column_stack([cycle.multipliers.real, cycle.multipliers.imag]),
        **{name: getattr(cycle, name) for name in _FACTS},
    }


def _table(cycles: Mapping[int, "Cycle"]) -> "pd.DataFrame":
    return pd.concat({number: c.to_pandas() for number, c in cycles.items()}, names=["start"])


def _draw(cycle: "Cycle", log: bool, figure: "Figure") -> None:
    from lvjax.integrate.status import Code, Status

    ending: Any = Status(np.array(Code.OK)), np.array(cycle.period), np.array(0), cycle.species  # type: ignore[arg-type]
    lap = lv.Solution(*(cycle.ts, cycle.xs, cycle.log_xs), *ending)  # type: ignore[arg-type]
    lv.plot.trajectory(lap, log=log, ax=figure.subplots())
