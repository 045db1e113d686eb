"""The analyze study: equilibria, what can be proved, where starts end up, and the portrait.

A periodically forced model has no equilibria, so its study is of the cycle from each start.
"""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

import lvjax as lv
from lvjax.cli import formulas
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Drawing, StudyResult, attributes
from lvjax.cli.schema import Constant, NumbersOrNamed, Study, Table
from lvjax.cli.studies.panels import one_panel
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.deferred import pd, plt
from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.analysis.cycles.cycle import Cycle
    from lvjax.analysis.equilibria.equilibrium import Equilibrium
    from lvjax.analysis.equilibria.find import Equilibria
    from lvjax.analysis.long_run.fate import Fate

MAX_STARTS = 100
_MAX_CYCLE_FIGURES = 12

_Starts = Annotated[list[NumbersOrNamed], Field(min_length=1, max_length=MAX_STARTS)]
_Limits = Annotated[list[float], Field(min_length=2, max_length=2)]
# The numbers of species whose figures use each option.
_FIGURE_OPTIONS = {"xlim": (1, 2), "ylim": (2,), "log_plot": (2,), "lyapunov": (2,), "basins": (2,)}


class AnalyzeTable(Table):
    """The starts to follow, and the options of the portrait."""

    starts: _Starts | None = None
    t_end: Annotated[float, Field(gt=0)] | None = None
    period: Constant = None
    xlim: _Limits | None = None
    ylim: _Limits | None = None
    log_plot: bool = False
    lyapunov: bool = False
    basins: bool = False


class AnalyzeStudy(Study):
    """A config with study = "analyze"."""

    model: ModelTable
    analyze: AnalyzeTable = AnalyzeTable()

    def run(self, base: Path, progress: Progress) -> StudyResult:
        from lvjax.models import require_autonomous

        files = Files(base)
        table, model = self.analyze, self.model.build(files)
        if not model.autonomous:
            return _analyze_forced(model, table, files, progress)
        require_autonomous(model, "The analyze study")
        if table.period is not None:
            raise InputError("analyze.period would be ignored: the model does not depend on t.")
        starts = _starts(model, table)
        _check_figure_options(model, table, starts)

        progress("Finding equilibria", 0, 0)
        points, theory, fates = lv.equilibria(model), None, []
        sections = [str(model), str(points)]
        if model.quadratic:
            progress("Applying theorems", 0, 0)
            theory = lv.theory.report(model)
            sections.append(str(theory))
        for number, start in enumerate(starts):
            progress("Following starts", number, len(starts))
            fates.append(lv.fate(model, start, **table.given("t_end")))
            sections.append(f"From ({_show_state(start)}). {fates[-1]}")
        return StudyResult(
            summary="\n\n".join(sections),
            results={
                **attributes(model, "parameters", "species"),
                "equilibria": [_equilibrium_record(eq) for eq in points],
                "complete": points.complete,
                "note": points.note,
                "theory": None if theory is None else theory.to_dict(),
                "fates": list(map(_fate_record, starts, fates)),
            },
            tables={"equilibria": lambda: _equilibrium_table(points)},
            figures=_figures(model, table, starts, points),
        )


def _analyze_forced(
    model: "lv.Model", table: AnalyzeTable, files: Files, progress: Progress
) -> StudyResult:
    from lvjax.analysis.cycles.period import require_only_forcing

    require_only_forcing(model, "The analyze study")
    for key in _FIGURE_OPTIONS:
        if key != "log_plot" and getattr(table, key):
            raise InputError(f"analyze.{key} would be ignored: a forced model has no portrait.")
    if table.starts is None:
        raise InputError(
            "analyze.starts is missing. A model that depends on t has no equilibria to list; give "
            "the states at t = 0 from which to seek its periodic solution."
        )
    options = table.given("t_end") | {"period": formulas.constant(table.period, "analyze.period")}
    starts = _starts(model, table)
    cycles, sections = [], ["\n".join([str(model), *files.notes])]
    for number, start in enumerate(starts):
        progress("Following starts", number, len(starts))
        cycles.append(lv.find_cycle(model, start, throw=False, **options))
        sections.append(f"From ({_show_state(start)}). {cycles[-1]}")
    found = {number: cycle for number, cycle in enumerate(cycles) if cycle.ok}
    missed = len(cycles) - len(found)
    return StudyResult(
        summary="\n\n".join(sections),
        results={
            **attributes(model, "parameters", "species"),
            "cycles": list(map(_cycle_record, starts, cycles)),
            "notes": files.notes,
        },
        tables={"cycles": functools.partial(_cycle_table, found)} if found else {},
        figures={
            f"cycle_{number}": functools.partial(_draw_cycle, cycle, table.log_plot)
            for number, cycle in list(found.items())[:_MAX_CYCLE_FIGURES]
        },
        failure=f"No cycle was found from {missed} of {len(cycles)} starts." if missed else None,
    )


def _show_state(state: np.ndarray) -> str:
    return ", ".join(f"{x:g}" for x in state[:8]) + ", ..." * (len(state) > 8)


def _starts(model: "lv.Model", table: AnalyzeTable) -> np.ndarray:
    from lvjax.integrate.options import check_state

    count = len(model.species)
    if table.starts is None and table.t_end is not None:
        raise InputError("analyze.t_end would be ignored, because there are no starts.")
    if count > 1 and any(isinstance(start, float) for start in table.starts or ()):
        raise InputError("analyze.starts is a list of states: write one start as [[1, 2]].")
    rows = [check_state(model, x, f"analyze.starts[{i}]") for i, x in enumerate(table.starts or ())]
    return np.array(rows, float).reshape(-1, count)


def _check_figure_options(model: "lv.Model", table: AnalyzeTable, starts: np.ndarray) -> None:
    """Figures are drawn last, and only if saved, so what would stop them is refused here."""
    from lvjax.plot.portrait import check_limits

    count = len(model.species)
    for key, counts in _FIGURE_OPTIONS.items():
        if getattr(table, key) and count not in counts:
            raise InputError(
                f"analyze.{key} would be ignored: it is for {' or '.join(map(str, counts))} "
                f"species, and this model has {count}."
            )
    for key, limits in table.given("xlim", "ylim").items():
        check_limits(limits, f"analyze.{key}", log=table.log_plot)
    if table.log_plot and not starts.all():
        raise InputError("analyze.log_plot cannot show a start at which a species is absent.")
    if table.lyapunov:
        lv.theory.lyapunov_function(model)


def _figures(
    model: "lv.Model", table: AnalyzeTable, starts: np.ndarray, points: "Equilibria"
) -> dict[str, Drawing]:
    from lvjax import plot
    from lvjax.plot.interactions import MAX_GRAPH_SPECIES

    count, limits = len(model.species), table.given("xlim", "ylim")
    moving = starts[starts.any(axis=1)] if starts.any() else None
    if count == 1:
        return {"phase_line": one_panel(plot.phase_line, model, **limits)}
    if count == 2:
        layers = {"log": table.log_plot, "lyapunov": table.lyapunov, "basins": table.basins}
        return {
            "phase_plane": one_panel(plot.phase_plane, model, starts=moving, **limits, **layers),
            "trace_determinant": one_panel(plot.trace_determinant, model),
        }
    figures = {}
    if count == 3:
        figures["simplex"] = one_panel(plot.simplex, model, starts=moving)
        figures["phase_space"] = lambda figure: plot.phase_space(
            model, ax=figure.add_subplot(projection="3d"), starts=moving
        )
    if count > MAX_GRAPH_SPECIES:
        figures["interactions"] = one_panel(plot.interactions, model)
    elif model.quadratic:
        figures["interaction_graph"] = one_panel(plot.interaction_graph, model)
    elif interior := [eq.x for eq in points if len(eq.present) == count]:
        figures["interaction_graph"] = one_panel(plot.interaction_graph, model, at=interior[0])
    return figures


def _draw_cycle(cycle: "Cycle", log: bool, figure: "plt.Figure") -> None:
    from lvjax.integrate.solution import Code, Status

    ending: Any = Status(np.array(Code.OK)), np.array(cycle.period), np.array(0), cycle.species  # type: ignore[arg-type]
    lap = lv.Solution(*(cycle.ts, cycle.xs, cycle.log_xs), *ending)  # type: ignore[arg-type]
    lv.plot.trajectory(lap, log=log, ax=figure.subplots())


def _equilibrium_record(eq: "Equilibrium") -> dict[str, Any]:
    record = attributes(eq, "x", "kind", "stability", "dimension", "invasion_rates")
    return record | {"eigenvalues": np.column_stack([eq.eigenvalues.real, eq.eigenvalues.imag])}


def _fate_record(start: np.ndarray, fate: "Fate") -> dict[str, Any]:
    return {
        "x0": start,
        **attributes(fate, "kind", "sentence", "time", "survivors"),
        **attributes(fate, "exponent", "exponent_stderr", "finite_time"),
        "equilibrium": None if fate.equilibrium is None else fate.equilibrium.x,
        "period": None if fate.cycle is None else fate.cycle.period,
        "saddles": [eq.x for eq in fate.saddles],
    }


def _cycle_record(start: np.ndarray, cycle: "Cycle") -> dict[str, Any]:
    return {
        "x0": start,
        "x": cycle.xs[0],
        "multipliers": np.column_stack([cycle.multipliers.real, cycle.multipliers.imag]),
        **attributes(cycle, "status", "period", "least_period", "stability", "isolated"),
        **attributes(cycle, "least", "mean", "greatest", "invasion_rates"),
    }


def _cycle_table(cycles: dict[int, "Cycle"]) -> "pd.DataFrame":
    return pd.concat({number: c.to_pandas() for number, c in cycles.items()}, names=["start"])


def _equilibrium_table(points: "Equilibria") -> "pd.DataFrame":
    """A spreadsheet has no complex numbers, so the leading eigenvalue takes two columns."""
    rows = [
        (*eq.x, eq.kind, eq.stability, eq.dimension, value.real, abs(value.imag))
        for eq in points
        for value in eq.eigenvalues[:1]
    ]
    facts = ["kind", "stability", "dimension", "leading_real", "leading_imaginary"]
    return pd.DataFrame(rows, columns=[*points.species, *facts])
