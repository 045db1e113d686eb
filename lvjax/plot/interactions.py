"""Who affects whom: as a signed graph, and as a heat map of the interaction matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D
from matplotlib.patches import FancyArrowPatch
from matplotlib.path import Path

from lvjax.analysis.jacobian import jacobian
from lvjax.analysis.plane.frame import velocities
from lvjax.analysis.units import glv_coefficients
from lvjax.errors import InputError
from lvjax.inference.result import Fit
from lvjax.integrate.options import check_state
from lvjax.models import Model, require_autonomous
from lvjax.models.driven import DrivenGLV
from lvjax.plot.portrait import portrait_axes, require_portrait
from lvjax.plot.style import LITERAL, add_caption, add_legend, line_style, prepare_axes, shortened

MAX_GRAPH_SPECIES = 40

_EDGES = {
    1: ("helps", "-|>,head_length=0.6,head_width=0.25", ">", line_style(0)["color"]),
    -1: ("harms", "|-|,widthA=0,widthB=0.33", "|", line_style(1)["color"]),
}

_MAX_TICK_LABELS = 60
_MAX_LABEL_LENGTH = 44


def interaction_graph(
    model: Model, *, at: Any = None, ax: Axes | None = None, legend: bool = True
) -> Axes:
    """Draw an edge from each species to those whose per-capita growth it raises or lowers.

    Args:
        at: The state at which to take the signs, with every species present. Only a model that
            is not quadratic takes one, since its signs can change.
    """
    model = require_portrait(model, None, "plot.interaction_graph")
    count = len(model.species)
    if count > MAX_GRAPH_SPECIES:
        raise InputError(
            f"plot.interaction_graph draws up to {MAX_GRAPH_SPECIES} species; got {count}. Use "
            "plot.interactions."
        )
    signs = _signs(model, at)
    ax = portrait_axes(ax, "", "")
    ax.set(xlim=(-1.6, 1.6), ylim=(-1.7, 1.7), aspect="equal")
    ax.set_axis_off()
    # Places are complex numbers on the unit circle, so that a product turns them.
    nodes = np.exp(1j * (np.pi * (1 if count == 2 else 0.5) - 2 * np.pi * np.arange(count) / count))
    radius = min(0.17, 1.1 / count)
    inside = count <= 10 and max(map(len, model.species)) <= 3
    for name, node, loop in zip(model.species, nodes, np.diag(signs) != 0, strict=True):
        disc = node + radius * np.exp(2j * np.pi * np.linspace(0, 1, 60))
        ax.fill(disc.real, disc.imag, facecolor="0.95", edgecolor="0.2", linewidth=1, zorder=3)
        place = node if inside else node * (1.1 + radius * (2.8 if loop else 1))
        side = 0 if inside else int(np.sign(round(node.real, 1)))
        style: dict[str, Any] = {"ha": ("center", "left", "right")[side], "va": "center"}
        style |= {"fontsize": 10 if count <= 16 else 7, **LITERAL}
        ax.text(place.real, place.imag, name if len(name) <= 24 else f"{name[:23]}…", **style)
    for i, j in np.argwhere(signs):
        label, head, _, colour = _EDGES[signs[i, j]]
        path = _edge(nodes[j], nodes[i], radius, bent=signs[j, i] != 0)
        style = {"color": colour, "linewidth": 1.4 if count <= 10 else 0.7, "gid": label}
        scale = 13 if count <= 10 else 8
        ax.add_patch(FancyArrowPatch(path=path, arrowstyle=head, mutation_scale=scale, **style))
    entries = {
        label: Line2D([], [], color=colour, marker=marker, markeredgewidth=1.5)
        for sign, (label, _, marker, colour) in _EDGES.items()
        if (signs == sign).any()
    }
    if legend:
        add_legend(ax, entries)
    return ax


def _signs(model: Model, at: Any) -> np.ndarray:
    """The sign of the effect of species j on the per-capita growth of species i."""
    if model.quadratic:
        if at is not None:
            raise InputError("at would be ignored: a quadratic model's signs never change.")
        return np.sign(glv_coefficients(model)[1]).astype(int)
    if at is None:
        raise InputError(
            f"The signs of {type(model).__name__} can depend on the state: give one with at=."
        )
    x = np.asarray(check_state(model, at, "at"))
    if not x.all():
        raise InputError("at must have every species present.")
    slopes, own = np.asarray(jacobian(model, x)), np.diag(velocities(model, x) / x)
    if not np.isfinite(effects := slopes - own).all():
        raise InputError("The equations have no derivative at this state.")
    # The diagonal is a difference, in which rounding must not pass for self-limitation.
    noise = 1e3 * np.finfo(x.dtype).eps * np.diag(np.abs(slopes * x).sum(axis=1) / x)
    return np.where(np.abs(effects) > noise, np.sign(effects), 0).astype(int)


def _edge(source: complex, target: complex, radius: float, *, bent: bool) -> Path:
    """A curve from rim to rim; a loop on the outer side if the two nodes are one."""
    if source == target:
        rim = np.exp(1j * np.array([0.6, 0.55, -0.55, -0.6])) * [1, 3.7, 3.7, 1.25]
        points = source * (1 + radius * rim)
    else:
        bend = (source + target) / 2 + 0.14j * bent * (target - source)
        first, last = (
            end + gap * radius * (bend - end) / abs(bend - end)
            for end, gap in ((source, 1), (target, 1.25))
        )
        points = np.array([first, (first + 2 * bend) / 3, (last + 2 * bend) / 3, last])
    return Path(np.column_stack([points.real, points.imag]), [Path.MOVETO, *[Path.CURVE4] * 3])


def interactions(source: Model | Fit, *, rates: bool = False, ax: Axes | None = None) -> Axes:
    """Draw A, where row i and column j is the effect of species j on the growth of species i.

    Args:
        source: A `quadratic` model, or a fit of one. Estimates that the data cannot
            determine are grey.
        rates: Whether to add columns for growth and for the susceptibility to each input. Their
            units differ from those of A, so they have a colour scale of their own.
    """
    fit = source if isinstance(source, Fit) else None
    model = source.model if isinstance(source, Fit) else source
    require_autonomous(model, "plot.interactions")
    matrix, extra, headings = _coefficient_tables(model, fit)
    count = len(matrix)
    margin = 0.06 * min(max(map(len, model.species)), _MAX_LABEL_LENGTH)
    side = min(3.4 + 0.13 * count, 10) + margin
    ax = prepare_axes(ax, (side + 1.2 + 1.4 * rates, side - 0.2 * margin))
    ax.spines[:].set_visible(False)

    columns, names = np.arange(count, dtype=float), list(model.species)
    if rates:
        _draw_table(ax, extra, count + 0.5, "PuOr", "growth, susceptibility")
    _draw_table(ax, matrix, 0, "RdBu", "effect on per-capita growth")
    step = -(-count // _MAX_TICK_LABELS)
    points = float(np.clip(380 * step / count, 6, 9))
    _label_axis(ax.yaxis, columns[::step], names[::step], points)
    columns, names = columns[::step], names[::step]
    if rates:
        columns = np.append(columns, count + 0.5 + np.arange(len(headings)))
        names += headings
    _label_axis(ax.xaxis, columns, names, points)
    if len(columns) > 12 or max(map(len, names)) > 4:
        for text in ax.get_xticklabels():
            text.set(rotation=50 if count <= 25 else 90, ha="right", rotation_mode="anchor")
            text.set(va="top" if count <= 25 else "center")
    ax.tick_params(length=0)
    ax.set(
        xlim=(-0.5, count - 0.5 + rates * (0.5 + len(headings))),
        ylim=(count - 0.5, -0.5),
        xlabel="acting species",
        ylabel="affected species",
    )
    if fit is not None:
        remarks = {
            f"fit ended in {fit.status}": not fit.ok,
            "first series": any(
                not np.array_equal(value, other.parameters[name])
                for other in fit.models
                for name, value in model.parameters.items()
            ),
            "grey: undetermined": np.isnan(matrix).any() or (rates and np.isnan(extra).any()),
        }
        add_caption(ax, [text for text, applies in remarks.items() if applies])
    return ax


def _coefficient_tables(model: Model, fit: Fit | None) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The interactions, and the other columns with their headings; NaN where undetermined."""
    if not model.quadratic:
        raise InputError(
            f"{type(model).__name__} has no interaction matrix: its per-capita rates are not "
            "known to be linear in the abundances."
        )
    driven = type(model) is DrivenGLV
    values = {n: np.array(v) for n, v in (model if driven else model.to_glv()).parameters.items()}
    if fit is not None and "A" in model.parameters:
        for name, errors in fit.stderr.items():
            if name in values:
                first = np.reshape(errors, (-1, *values[name].shape))[0]
                values[name][np.isinf(first)] = np.nan
    if not driven:
        return values["A"], values["r"][:, None], ["growth"]
    named = list(fit.settings.inputs) if fit is not None else []
    inputs = named or [f"input {k + 1}" for k in range(len(values["u"]))]
    return values["A"], np.column_stack([values["r"], values["B"]]), ["growth", *inputs]


def _draw_table(ax: Axes, table: np.ndarray, left: float, colours: str, label: str) -> None:
    rows, columns = table.shape
    image = ax.imshow(
        table,
        cmap=colours,
        norm=CenteredNorm(0, np.abs(np.nan_to_num(table)).max() or 1),
        extent=(left - 0.5, left + columns - 0.5, rows - 0.5, -0.5),
        origin="upper",
        aspect="auto",
        interpolation="nearest",
    )
    image.set_cmap(image.get_cmap().with_extremes(bad="0.6"))
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=30).outline.set_visible(False)  # type: ignore[operator]


def _label_axis(axis: Axis, places: np.ndarray, names: Sequence[str], points: float) -> None:
    short = [shortened(name, _MAX_LABEL_LENGTH) for name in names]
    axis.set_ticks(places, short, fontsize=points, **LITERAL)
