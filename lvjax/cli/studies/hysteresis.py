"""The hysteresis study: a slow sweep there and back, its jumps, and the warnings before them."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

import lvjax as lv
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import StudyResult, attributes
from lvjax.cli.run_options import RunTable
from lvjax.cli.schema import Count, Study, Table
from lvjax.cli.studies.simulate import check_size
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.deferred import pd, plt
from lvjax.errors import InputError

if TYPE_CHECKING:
    from lvjax.bifurcation.early_warnings import EarlyWarnings
    from lvjax.bifurcation.hysteresis import Hysteresis, Leg
    from lvjax.bifurcation.results import Diagram

_PANELS = 6


class WarningsTable(Table):
    """The arguments of `early_warnings`."""

    window: float | None = None
    detrend: str | None = None
    bandwidth: float | None = None
    surrogates: Count | None = None


class HysteresisTable(RunTable):
    """The arguments of `hysteresis`."""

    parameter: str
    range: Annotated[list[float], Field(min_length=2, max_length=2)]
    duration: float
    settle: float | None = None
    samples: Count = 2000
    diagram: bool = False
    early_warnings: WarningsTable | None = None


class HysteresisStudy(Study):
    """A config with study = "hysteresis"."""

    model: ModelTable
    hysteresis: HysteresisTable

    def run(self, base: Path, progress: Progress) -> StudyResult:
        files = Files(base)
        table, model = self.hysteresis, self.model.build(files)
        x0, options = table.start(model, "hysteresis"), table.arguments(model, "hysteresis")
        check_size(table.members or 1, 2 * table.samples + 1, len(model.species))
        if table.early_warnings is not None and "key" not in options:
            raise InputError("hysteresis.early_warnings needs fluctuations: give the model noise.")
        diagram = _diagram(model, table, progress) if table.diagram else None
        options |= table.given("duration", "settle", "samples")
        sweep = lv.hysteresis(model, table.parameter, table.range, x0, progress=progress, **options)
        signals, missed = _early_warnings(sweep, table)

        tables: dict[str, Callable] = {
            "sweep": sweep.to_pandas,
            "jumps": lambda: _jump_table(sweep),
        }
        figures = {"hysteresis": functools.partial(_draw_loops, sweep, diagram)}
        sections = ["\n".join([str(model), *files.notes]), str(sweep)]
        for direction, found in signals.items():
            tables[f"early_warnings_{direction}"] = found.to_pandas
            figures[f"early_warnings_{direction}"] = functools.partial(_draw_warnings, found)
            path = "" if table.members is None else " of path 0"
            sections.append(f"On the {direction} leg{path}. {found}")
        return StudyResult(
            summary="\n\n".join(sections),
            results={
                **attributes(model, "parameters", "species"),
                "parameter": sweep.parameter,
                "seed": options.get("key"),
                **{leg.direction: _record(leg, signals.get(leg.direction)) for leg in sweep.legs},
                "notes": [*files.notes, *sweep.notes],
            },
            tables=tables,
            figures=figures,
            failure=" ".join(missed) or None,
        )


def _diagram(model: "lv.Model", table: HysteresisTable, progress: Progress) -> "Diagram":
    from lvjax.bifurcation.hysteresis import undisturbed
    from lvjax.models import require_autonomous

    calm = undisturbed(model, table.parameter)
    require_autonomous(calm, "hysteresis.diagram")
    return lv.diagram(calm, table.parameter, sorted(table.range), progress=progress)


def _early_warnings(
    sweep: "Hysteresis", table: HysteresisTable
) -> tuple[dict[str, "EarlyWarnings"], list[str]]:
    """Those of the first path, by leg, and why any is missing. The sweep is kept regardless."""
    signals: dict[str, EarlyWarnings] = {}
    missed: list[str] = []
    if table.early_warnings is None:
        return signals, missed
    options = table.early_warnings.model_dump(exclude_none=True)
    for leg in sweep.legs:
        try:
            path = leg if table.members is None else leg[0]
            signals[leg.direction] = lv.early_warnings(path, **options)
        except InputError as error:
            missed.append(f"No early warnings for the {leg.direction} leg: {error}")
    return signals, missed


def _record(leg: "Leg", found: "EarlyWarnings | None") -> dict[str, Any]:
    names = ("window", "variance_trend", "autocorrelation_trend", "variance_p", "autocorrelation_p")
    return {
        "jump": leg.jump,
        "jumps": [vars(jump) for jump in leg.jumps],
        "early_warnings": found and attributes(found, *names, "notes"),
    }


def _jump_table(sweep: "Hysteresis") -> "pd.DataFrame":
    states = [f"{name} {when}" for when in ("before", "after") for name in sweep.species]
    rows = [
        (leg.direction, jump.member, jump.time, jump.value, *jump.before, *jump.after)
        for leg in sweep.legs
        for jump in leg.jumps
    ]
    return pd.DataFrame(rows, columns=["leg", "member", "time", sweep.parameter, *states])


def _draw_loops(sweep: "Hysteresis", diagram: "Diagram | None", figure: "plt.Figure") -> None:
    shown = sweep.species[:_PANELS]
    figure.set_size_inches(7.5, 1.6 + 2.6 * len(shown))
    for ax, name in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
        lv.plot.hysteresis(sweep, diagram=diagram, species=name, ax=ax)


def _draw_warnings(found: "EarlyWarnings", figure: "plt.Figure") -> None:
    figure.set_size_inches(7.5, 6)
    lv.plot.early_warnings(found, ax=figure.subplots(3, sharex=True))
