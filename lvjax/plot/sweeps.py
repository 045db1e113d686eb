"""Figures of sweeps: one output over the plane of two parameters, and Sobol indices as bars."""

import contextlib
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from lvjax.errors import InputError, unknown_name
from lvjax.plot.style import (
    LITERAL,
    add_caption,
    add_legend,
    line_style,
    prepare_axes,
    require_result,
)
from lvjax.sweeps.result import Sweep, design_of
from lvjax.sweeps.sobol import SobolIndices

MAX_CELLS = 2**24
MAX_DOTS = 50_000

_FAILED, _UNDEFINED = "#E8112D", "0.75"
# Along a longer axis a lone cell is too small to see, or falls between two pixels.
_VISIBLE_CELLS = 150

_MAX_PARAMETERS = 20


def heatmap(
    sweep: Sweep,
    output: str | None = None,
    *,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour the plane of two swept parameters by an output. Failed members are red.

    Args:
        sweep: A grid, drawn as cells, or a sample, drawn as dots. The first parameter is
            horizontal.
        output: A column such as "final[hare]"; by default the first.
        log: Whether the colour scale is logarithmic.
        limits: The ends of the scale. By default they hold every value, but a logarithmic scale
            spans at most ten decades: populations that die out would take up all of it.
    """
    require_result(sweep, Sweep, "plot.heatmap needs the result of sweep")
    output = sweep.outputs[0] if output is None else output
    if output not in sweep.outputs:
        raise unknown_name("output", output, sweep.outputs)
    names = plane_of(sweep)
    values, failed = sweep[output].astype(float), ~sweep.ok
    undefined = ~failed & ~(np.isfinite(values) & ((values > 0) | (not log)))
    values[failed | undefined] = np.nan
    style = _colour_scale(values, log, limits)

    ax = prepare_axes(ax)
    x, y = sweep[names[0]], sweep[names[1]]
    design, remarks = design_of(sweep), []
    if design["kind"] == "grid":
        x, y, values, failed = _in_order(*map(np.squeeze, (x, y, values, failed)))
        (x_edges, x_log), (y_edges, y_log) = _edges(x[:, 0]), _edges(y[0])
        ax.set(xscale="log" if x_log else "linear", yscale="log" if y_log else "linear")
        image: Any = ax.pcolormesh(x_edges, y_edges, values.T, rasterized=True, **style)
        if failed.any():
            cells, red = np.ma.masked_where(~failed, failed).T, ListedColormap([_FAILED])
            ax.pcolormesh(x_edges, y_edges, cells, cmap=red, rasterized=True)
        marked, size = failed & (max(failed.shape) > _VISIBLE_CELLS), 2.0
    else:
        scales = ["log" if design["ranges"][name]["log"] else "linear" for name in names]
        ax.set(xscale=scales[0], yscale=scales[1])
        dots = [array.ravel()[:MAX_DOTS] for array in (x, y, values)]
        size = float(np.clip(220 / np.sqrt(len(dots[0])), 1.5, 7))
        image = ax.scatter(dots[0], dots[1], size**2, dots[2], lw=0, plotnonfinite=True, **style)
        marked = failed
        if values.size > MAX_DOTS:
            remarks.append(f"first {MAX_DOTS:,} of {values.size:,} members, and all that failed")
    if marked.any():
        ax.plot(x[marked], y[marked], "s", color=_FAILED, ms=size, mew=0, rasterized=True)

    ax.set_xlabel(names[0], **LITERAL)
    ax.set_ylabel(names[1], **LITERAL)
    below, above = (values < style["norm"].vmin).any(), (values > style["norm"].vmax).any()
    arrows = ["neither", "min", "max", "both"][int(below) + 2 * int(above)]
    bar = ax.figure.colorbar(image, ax=ax, pad=0.02, aspect=30, extend=arrows)
    bar.set_label(output, **LITERAL)
    bar.outline.set_visible(False)  # type: ignore[operator]
    if isinstance(style["norm"], BoundaryNorm):
        bar.set_ticks(MaxNLocator(integer=True, min_n_ticks=1))
        bar.minorticks_off()
    causes = " or ".join(status for status in sweep.counts if status != "ok")
    if failed.any():
        remarks.append(f"red: {failed.sum():,} failed ({causes})")
    if undefined.any():
        remarks.append(f"grey: {undefined.sum():,} not {'positive and ' * log}finite")
    add_caption(ax, remarks)
    return ax


def plane_of(sweep: Sweep) -> list[str]:
    """The two parameters that vary. A grid's axis with one value only sets a parameter."""
    names = list(sweep.varied)
    lengths = {}
    if design_of(sweep)["kind"] == "grid":
        lengths = dict(zip(names, sweep.shape, strict=True))
        names = [name for name in names if lengths[name] > 1]
    if len(names) != 2:
        raise InputError(f"A heat map needs a sweep of two parameters; this varies {len(names)}.")
    if (members := sum(sweep.counts.values())) > MAX_CELLS:
        raise InputError(f"A heat map takes at most {MAX_CELLS:,} members; got {members:,}.")
    for name in names:
        if lengths and len(np.unique(sweep[name])) < lengths[name]:
            raise InputError(
                f"A heat map needs one member a cell, but the grid repeats a value of {name}."
            )
    return names


def _colour_scale(values: np.ndarray, log: bool, limits: Any) -> dict[str, Any]:
    colours = colormaps["viridis"].with_extremes(bad=_UNDEFINED)
    shown = values[~np.isnan(values)]
    low, high = (shown.min(), shown.max()) if shown.size else (1, 1)
    if limits is not None:
        low, high = _checked_limits(limits, log)
    elif log:
        low = max(low, 1e-10 * high)
    elif high - low < 20 and high < 1e6 and (shown == shown.round()).all():
        return {"cmap": colours, "norm": BoundaryNorm(np.arange(low - 0.5, high + 1), colours.N)}
    return {"cmap": colours, "norm": (LogNorm if log else Normalize)(low, high)}


def _checked_limits(limits: Any, log: bool) -> tuple[float, float]:
    with contextlib.suppress(TypeError, ValueError):
        low, high = map(float, limits)
        if (0 if log else -np.inf) < low < high < np.inf:
            return low, high
    raise InputError(f"limits must be two rising {'positive ' * log}numbers; got {limits!r}.")


def _in_order(x: np.ndarray, y: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    order = np.ix_(np.argsort(x[:, 0]), np.argsort(y[0]))
    return [array[order] for array in (x, y, *others)]


def _edges(centres: np.ndarray) -> tuple[np.ndarray, bool]:
    """The borders of the cells, and whether the values are spaced more evenly in logarithm."""

    def unevenness(values: np.ndarray) -> float:
        return np.diff(values).std() / np.diff(values).mean()

    log = bool(centres[0] > 0 and unevenness(np.log(centres)) + 1e-3 < unevenness(centres) / 2)
    places = np.pad(np.log(centres) if log else centres, 1, "reflect", reflect_type="odd")
    edges = (places[1:] + places[:-1]) / 2
    return (np.exp(edges) if log else edges), log


def sobol_indices(
    indices: SobolIndices, output: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw one output's first-order and total indices with their intervals, largest first.

    Args:
        indices: The result of `lvjax.sobol_indices`.
        output: A column such as "final[hare]"; by default the first.
    """
    require_result(indices, SobolIndices, "plot.sobol_indices needs the result of sobol_indices")
    output = indices.outputs[0] if output is None else output
    if output not in indices.outputs:
        raise unknown_name("output", output, indices.outputs)
    row = indices.outputs.index(output)
    if np.isnan(indices.total[row]).any():
        raise InputError(f"There are no indices of {output} to draw. {' '.join(indices.notes)}")

    ax = prepare_axes(ax)
    order = np.argsort(-indices.total[row], kind="stable")[:_MAX_PARAMETERS]
    places, entries = np.arange(len(order)), []
    kinds = {
        "first order": (indices.first, indices.first_interval),
        "total": (indices.total, indices.total_interval),
    }
    for kind, (label, (values, intervals)) in enumerate(kinds.items()):
        bars = ax.barh(
            places + 0.38 * (kind - 0.5),
            values[row, order],
            0.36,
            xerr=np.abs(intervals[row, order].T - values[row, order]),
            color=line_style(kind)["color"],
            error_kw={"elinewidth": 1, "capsize": 2},
        )
        entries.append((bars, label))
    names = [indices.parameters[place] for place in order]
    ax.set_yticks(places, names, **LITERAL)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(ylim=(len(order) - 0.4, -0.6), ylabel="")
    ax.set_xlabel(f"share of the variance of {output}", **LITERAL)
    add_legend(ax, entries)

    remarks = [f"{100 * indices.level:g}% intervals"]
    if len(order) < len(indices.parameters):
        remarks.append(f"largest {len(order)} of {len(indices.parameters)}")
    if filled := sum(indices.sweep.counts.values()) - indices.sweep.summary[output]["count"]:
        remarks.append(f"{filled:,} members had no finite value and were filled in")
    add_caption(ax, remarks)
    return ax
