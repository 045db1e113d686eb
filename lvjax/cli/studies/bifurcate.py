"""The bifurcate study: a diagram in one parameter, and its folds and Hopf points in a second."""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import AfterValidator

import lvjax as lv
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Drawing, StudyResult, attributes
from lvjax.cli.schema import Count, Study, Table
from lvjax.cli.studies.panels import one_panel
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.deferred import pd, plt
from lvjax.errors import ComputationError, InputError

if TYPE_CHECKING:
    from lvjax.bifurcation.follow import BifurcationCurve
    from lvjax.bifurcation.results import Branch, CycleBranch, Diagram, Point

_EARLY_ENDS = ("no convergence", "too many points")


def _check_span(ends: list[float]) -> list[float]:
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"Expected a low and a higher number; got {ends!r:.60}.")
    return ends


_Span = Annotated[list[float], AfterValidator(_check_span)]


class BifurcateTable(Table):
    """The arguments of `diagram` and `follow`."""

    parameter: str
    range: _Span
    cycles: bool | None = None
    samples: Count | None = None
    max_stride: float | None = None
    second_parameter: str | None = None
    second_range: _Span | None = None
    log_plot: bool = False

    @pydantic.model_validator(mode="after")
    def _check_second(self) -> Self:
        if len(self.given("second_parameter", "second_range")) == 1:
            raise InputError("second_parameter and second_range go together; give both.")
        return self


class BifurcateStudy(Study):
    """A config with study = "bifurcate"."""

    model: ModelTable
    bifurcate: BifurcateTable

    def run(self, base: Path, progress: Progress) -> StudyResult:
        from lvjax.models import require_autonomous

        table, model = self.bifurcate, self.model.build(Files(base))
        require_autonomous(model, "The bifurcate study")
        _check_second_parameter(model, table)
        options = table.given("cycles", "samples", "max_stride")
        diagram = lv.diagram(model, table.parameter, table.range, progress=progress, **options)
        curves, missed = _follow_all(diagram, table, progress)

        tables: dict[str, Callable] = {name: frame.copy for name, frame in diagram.tables().items()}
        figures: dict[str, Drawing] = {"diagram": functools.partial(_draw_species, diagram, table)}
        if diagram.cycles:
            figures["periods"] = one_panel(
                _plot, diagram, table.range, log=table.log_plot, period=True
            )
        if curves:
            tables["curves"] = functools.partial(_curve_table, curves)
            figures["curves"] = functools.partial(_draw_curves, curves, table)

        warnings = []
        if table.second_parameter is not None and not curves and not missed:
            warnings.append(
                f"No fold or Hopf point was found to follow in {table.second_parameter}."
            )
        parts: list[Any] = [*diagram.branches, *diagram.cycles, *curves]
        if early := sum(any(end in _EARLY_ENDS for end in part.ends) for part in parts):
            warnings.append(
                f"{early} of {len(parts)} branches and curves stop early; see their ends."
            )
        return StudyResult(
            summary="\n\n".join(map(str, [model, diagram, *curves])),
            results={
                "parameters": model.parameters,
                "species": diagram.species,
                "parameter": diagram.parameter,
                "range": diagram.span,
                "points": _point_records(diagram.points),
                "branches": [_branch_record(branch) for branch in diagram.branches],
                "cycles": [_branch_record(branch) for branch in diagram.cycles],
                "curves": [_curve_record(curve) for curve in curves],
                "notes": diagram.notes,
            },
            tables=tables,
            figures=figures,
            warnings=warnings,
            failure=" ".join(missed) or None,
        )


def _check_second_parameter(model: "lv.Model", table: BifurcateTable) -> None:
    """Before the diagram, which is slow and may hold no point to try the parameter on."""
    from lvjax.bifurcation.control import Control, scalar_address

    if table.second_parameter is None:
        return
    control = Control.over(model, table.second_parameter, table.second_range)
    if control.address == scalar_address(model, table.parameter):
        raise InputError("bifurcate.second_parameter must differ from bifurcate.parameter.")
    value = float(np.asarray(model.get(table.second_parameter)))
    if not -1e-12 <= control.coordinate(value) <= 1 + 1e-12:
        raise InputError(
            f"bifurcate.second_range must hold the model's own {control.address}, {value:g}."
        )


def _follow_all(
    diagram: "Diagram", table: BifurcateTable, progress: Progress
) -> tuple[list["BifurcationCurve"], list[str]]:
    """The curves through the folds and Hopf points, each once, and why any is missing."""
    curves: list[BifurcationCurve] = []
    missed: list[str] = []
    parameter, span, options = table.second_parameter, table.second_range, table.given("max_stride")
    if parameter is None:
        return curves, missed
    points = [point for point in diagram.points if point.kind in ("fold", "hopf")]
    for number, point in enumerate(points):
        progress("following curves", number, len(points))
        if any(_lies_on(curve, point) for curve in curves):
            continue
        try:
            curves.append(lv.follow(point.model, point, parameter, span, **options))
        except ComputationError as error:
            missed.append(f"The {point.kind} point at {point.value:.6g} was not followed: {error}")
    return curves, missed


def _lies_on(curve: "BifurcationCurve", point: "Point") -> bool:
    """Whether the point is nearer to one of the curve's chords than the chord may sag."""
    if curve.kind != point.kind:
        return False
    place = np.append([point.model.get(name) for name in curve.parameters], point.x)
    track = np.column_stack([curve.values, curve.xs]) - place
    track /= np.maximum(np.abs(place), 1e-3 * np.median(np.abs(track), axis=0)) + 1e-300
    chords = np.diff(track, axis=0)
    squares = (chords**2).sum(axis=1) + 1e-300
    shares = np.clip(-(track[:-1] * chords).sum(axis=1) / squares, 0, 1)
    gaps = np.linalg.norm(track[:-1] + shares[:, None] * chords, axis=1)
    return bool((gaps <= 0.3 * shares * (1 - shares) * np.sqrt(squares) + 1e-7).any())


def _point_records(points: Sequence["Point"]) -> list[dict[str, Any]]:
    names = ("kind", "description", "params", "x", "frequency", "period", "lyapunov_coefficient")
    return [attributes(point, *names) for point in points]


def _branch_record(branch: "Branch | CycleBranch") -> dict[str, Any]:
    return {
        "present": branch.present,
        "samples": len(branch),
        "from": branch.values[0],
        "to": branch.values[-1],
        "ends": branch.ends,
        "stability": sorted(set(branch.stability.tolist()) - {"neutral"}) or ["neutral"],
        "points": _point_records(branch.points),
    }


def _curve_record(curve: "BifurcationCurve") -> dict[str, Any]:
    return {
        "kind": curve.kind,
        "parameters": curve.parameters,
        "samples": len(curve.values),
        "from": curve.values[0],
        "to": curve.values[-1],
        "ends": curve.ends,
        "points": _point_records(curve.points),
    }


def _curve_table(curves: Sequence["BifurcationCurve"]) -> "pd.DataFrame":
    parts = {(number, curve.kind): curve.to_pandas() for number, curve in enumerate(curves)}
    return pd.concat(parts, names=["curve", "kind", "sample"])


def _is_wide(span: Sequence[float]) -> bool:
    return 0 < 100 * span[0] < span[1]


def _plot(result: Any, span: Sequence[float], **options: Any) -> "plt.Axes":
    ax = lv.plot.diagram(result, log_parameter=_is_wide(span), **options)
    # A positive parameter starts just above 0, which would lose that tick.
    ax.set_xlim(*span)
    return ax


def _draw_species(diagram: "Diagram", table: BifurcateTable, figure: "plt.Figure") -> None:
    """A panel for each species. Only the first has a legend, unless another needs its own."""
    count = len(diagram.species)
    columns = 1 if count <= 3 else 2
    rows = math.ceil(count / columns)
    figure.set_size_inches(2.3 + 5.2 * columns, 1.4 + 2.6 * rows)
    explained: set[str] = set()
    for place, name in enumerate(diagram.species, start=1):
        ax = figure.add_subplot(rows, columns, place)
        _plot(diagram, table.range, log=table.log_plot, species=name, ax=ax)
        if legend := ax.get_legend():
            if (labels := {text.get_text() for text in legend.get_texts()}) <= explained:
                legend.remove()
            explained |= labels
    figure.align_ylabels()


def _draw_curves(
    curves: Sequence["BifurcationCurve"], table: BifurcateTable, figure: "plt.Figure"
) -> None:
    from lvjax.plot.style import add_caption

    log = _is_wide(table.second_range or (0, 0))
    ax = _plot(curves, table.range, log=log, ax=figure.subplots())
    low, high = table.range
    beyond = [
        f"{point.kind} at {table.parameter} = {value:.4g}"
        for curve in curves
        for point in curve.points
        if not low <= (value := point.params[curve.parameters[0]]) <= high
    ]
    add_caption(ax, [f"beyond the frame: {', '.join(beyond[:2])}"] * bool(beyond))
