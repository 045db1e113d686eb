"""Figures of several panels: a block for each series, and in it a row for each size of species."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lvjax.deferred import plt
from lvjax.errors import InputError
from lvjax.plot.style import FIGURE_SIZE, LITERAL, MAX_NAMED_SPECIES, add_caption, prepare_axes

MAX_BLOCKS = 24

# Below a tenth of the axis a species' ups and downs cannot be read.
_RATIOS = (10, 30, 100, 1e3, 1e4, 1e6, math.inf)
_CHARACTERS_AN_INCH = 12


def group_species(
    peaks: Float[np.ndarray, "series species"], units: Sequence[str], most: int
) -> list[list[int]]:
    """The species that can share an axis: those of one unit and, in each series, a like size.

    Where that needs more than `most` groups, ever wider ranges of size count as alike.
    """
    with np.errstate(divide="ignore"):
        logs = np.where(peaks > 0, np.log(np.abs(peaks)), np.nan)
    # A species that is absent from a series suits any other there.
    gaps = np.nan_to_num(np.abs(logs[:, :, None] - logs[:, None, :])).max(axis=0)
    for ratio in _RATIOS:
        alike = (gaps <= math.log(ratio)) & (np.array(units)[:, None] == np.array(units))
        groups: list[list[int]] = []
        for species in np.argsort(-peaks.max(axis=0), kind="stable").tolist():
            group = next((group for group in groups if alike[species, group].all()), None)
            if group is None:
                groups.append([species])
            else:
                group.append(species)
        if len(groups) <= most:
            return sorted(map(sorted, groups))
    return [list(range(len(units)))]


def make_panels(ax: Any, blocks: int, entries: Sequence[int]) -> list[list[Axes]]:
    """For each block, rows of panels over one time axis, on a new figure or an empty one.

    Args:
        ax: Axes are the only panel.
        entries: For each row, the length of the legend that it must have room for.
    """
    if isinstance(ax, Axes):
        return [[prepare_axes(ax)]]
    if not isinstance(ax, Figure | None):
        raise InputError(f"ax must be one matplotlib Axes, or a Figure; got {type(ax).__name__}.")
    if ax is not None and ax.axes:
        raise InputError("A Figure given as ax must be empty. Give one of its axes, or clear it.")
    figure = plt.figure() if ax is None else ax
    across = _across(blocks)
    down = math.ceil(blocks / across)
    heights = [max(1.9, 0.24 * count * (count <= MAX_NAMED_SPECIES)) for count in entries]
    rows, height = len(heights), 0.9 + sum(heights)
    if blocks == 1:
        figure.set_size_inches(FIGURE_SIZE[0], max(FIGURE_SIZE[1], height))
    else:
        figure.set_size_inches(4.2 * across + 2, height * down + 0.5)
    figure.set_layout_engine("constrained")
    grid, panels = figure.add_gridspec(down * rows, across, height_ratios=heights * down), []
    for block in range(blocks):
        top, column = block // across * rows, block % across
        own = [figure.add_subplot(grid[top, column])]
        own += [
            figure.add_subplot(grid[top + row, column], sharex=own[0]) for row in range(1, rows)
        ]
        panels.append([prepare_axes(panel) for panel in own])
        for upper in own[:-1]:
            upper.set_xlabel("")
            upper.tick_params(labelbottom=False)
            upper.xaxis.get_offset_text().set_visible(False)
    figure.align_ylabels()
    return panels


def beside_legend(panels: list[list[Axes]]) -> list[Axes]:
    """The block at the top right, whose legends serve all."""
    return panels[_across(len(panels)) - 1]


def add_captions(
    panels: list[list[Axes]], names: Sequence[str], common: list[str], own: Sequence[list[str]]
) -> None:
    """Above each block its name and its `own` remarks, and once what is `common` to all."""
    figure = panels[0][0].get_figure()
    assert figure is not None
    if len(panels) == 1:
        blocks, width = [[*common, *own[0]]], FIGURE_SIZE[0] - 0.8
    else:
        blocks, width = list(own), 3.6
        text = "\n".join(_lines(common, 9))
        figure.suptitle(text, x=0.01, ha="left", fontsize=10, **LITERAL)
    for (top, *_), name, parts in zip(panels, names, blocks, strict=True):
        add_caption(top, ["\n".join([name] * bool(name) + _lines(parts, width))])


def _across(blocks: int) -> int:
    return 2 if blocks == 4 else min(blocks, 3)


def _lines(parts: Sequence[str], inches: float) -> list[str]:
    lines: list[str] = []
    for part in parts:
        if lines and len(lines[-1]) + len(part) + 2 <= inches * _CHARACTERS_AN_INCH:
            lines[-1] += f"; {part}"
        else:
            lines.append(part)
    return lines
