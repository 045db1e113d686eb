"""Abundance against time, for one run or an ensemble."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from lvjax.errors import InputError, unknown_name
from lvjax.integrate.solution import Solution
from lvjax.plot.log_axis import show_exponents_as_values
from lvjax.plot.style import MAX_NAMED_SPECIES, add_caption, add_legend, line_style, prepare_axes

# More curves than this make a solid band, and take long to draw.
_MAX_CURVES = 600


def trajectory(
    sol: Solution,
    *,
    species: str | Sequence[str] | None = None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw the result of `simulate` or `ensemble`.

    A cross on the top edge marks the time at which a run failed. Of a large ensemble a fixed
    random sample is drawn, and the figure says so; every failure is still marked.

    Args:
        sol: One run or an ensemble.
        species: The species to draw; by default all.
        log: Use a logarithmic axis. Its coordinates are log10(abundance), taken from
            `sol.log_xs`, so that troughs below 1e-308 are drawn too.
        ax: Where to draw; by default on a new figure.
    """
    if not isinstance(sol, Solution):
        raise InputError(
            f"trajectory needs the result of simulate or ensemble; got {type(sol).__name__}."
        )
    columns = _columns(sol.species, species)
    values = np.asarray(sol.log_xs if log else sol.xs).reshape(-1, *sol.xs.shape[-2:])
    times = np.broadcast_to(sol.ts, sol.xs.shape[:-1]).reshape(values.shape[:2])
    members = _sample(len(values), max(1, _MAX_CURVES // len(columns)))
    ax = prepare_axes(ax)

    entries = []
    for column in columns:
        heights = values[members, :, column] / (np.log(10) if log else 1)
        absent = (
            " (absent)" if np.isneginf(heights).any() and not np.isfinite(heights).any() else ""
        )
        handle = _draw_curves(ax, times[members], heights, column)
        entries.append((handle, sol.species[column] + absent))

    caption = []
    if len(members) < len(values):
        caption.append(f"{len(members)} of {len(values)} members drawn")
    elif len(values) > 1:
        caption.append(f"{len(values)} members")
    if len(entries) > MAX_NAMED_SPECIES:
        caption.append(f"{len(entries)} species")
        entries = []
    add_legend(ax, entries + _mark_failures(ax, sol))
    add_caption(ax, caption)

    # The whole span, so that a run that ended early is seen to.
    ax.update_datalim([(times.min(), 0), (times.max(), 0)], updatey=not log)
    ax.margins(x=0)
    ax.autoscale_view()
    if log:
        show_exponents_as_values(ax.yaxis)
    return ax


def _columns(known: tuple[str, ...], wanted: str | Sequence[str] | None) -> list[int]:
    if wanted is None:
        return list(range(len(known)))
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise InputError("species must name at least one species to draw.")
    for name in names:
        if name not in known:
            raise unknown_name("species", name, known)
    return [known.index(name) for name in names]


def _sample(count: int, most: int) -> np.ndarray:
    # Random, because every nth member of a grid may share the value of one parameter.
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _draw_curves(ax: Axes, times: np.ndarray, heights: np.ndarray, column: int) -> Line2D:
    """Draw one species in every member, and return the line that stands for it in a legend."""
    style = line_style(column)
    heights = np.where(np.isfinite(heights), heights, np.nan)
    lone = np.isfinite(heights).sum(axis=1) == 1
    if len(heights) == 1:
        return ax.plot(times[0], heights[0], linewidth=1.6, marker="o" * int(lone[0]), **style)[0]
    opacity = float(np.clip(2 / np.sqrt(len(heights)), 0.12, 0.85))
    curves = list(np.stack([times, heights], axis=-1))
    ax.add_collection(LineCollection(curves, linewidth=1, alpha=opacity, **style))
    if lone.any():
        ax.plot(times[lone].ravel(), heights[lone].ravel(), ".", color=style["color"])
    return Line2D([], [], linewidth=1.6, **style)


def _mark_failures(ax: Axes, sol: Solution) -> list[tuple[Line2D, str]]:
    names, stops = np.ravel(sol.status.name), np.ravel(sol.t_stop)
    failures = [name for name in sol.status.counts() if name != "ok"]
    entries = []
    for name, marker in zip(failures, "x+123", strict=False):
        when = stops[names == name]
        (marks,) = ax.plot(
            when,
            np.ones(len(when)),
            marker=marker,
            color="black",
            linestyle="none",
            transform=ax.get_xaxis_transform(),
            clip_on=False,
        )
        if len(names) == 1:
            ax.axvline(when[0], color="0.4", linestyle=":", linewidth=1)
            entries.append((marks, f"{name} at t = {when[0]:.6g}"))
        else:
            entries.append((marks, f"{name}: {len(when)} of {len(names)}"))
    return entries
