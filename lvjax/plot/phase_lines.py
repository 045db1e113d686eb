"""The phase line of one species."""

import itertools

import numpy as np
from matplotlib.axes import Axes

from lvjax.analysis.equilibria.find import equilibria
from lvjax.analysis.plane.frame import velocities
from lvjax.analysis.plane.limits import frame_of_equilibria
from lvjax.models import Model
from lvjax.plot.portrait import (
    CONTINUUM,
    arrowhead,
    check_limits,
    draw_curves,
    mark_equilibria,
    portrait_axes,
    require_portrait,
)
from lvjax.plot.style import add_legend, line_style


def phase_line(
    model: Model,
    *,
    ax: Axes | None = None,
    xlim: tuple[float, float] | None = None,
    legend: bool = True,
) -> Axes:
    """Draw one species' growth against its abundance, with the equilibria and the flow between."""
    model = require_portrait(model, 1, "plot.phase_line")
    limits = None if xlim is None else check_limits(xlim, "xlim")
    points = list(equilibria(model))
    low, high = limits or (0.0, frame_of_equilibria(model, points).high[0])
    seen = [eq for eq in points if low <= eq.x[0] <= high and not eq.dimension]
    cuts = np.unique([low, *(eq.x[0] for eq in seen), high])
    xs = np.unique([np.linspace(a, b, 201) for a, b in itertools.pairwise(cuts)])
    rates = velocities(model, xs[:, None])[:, 0]

    (name,) = model.species
    ax = portrait_axes(ax, name, f"growth of {name}")
    ax.set_xlim(low, high)
    ax.plot(xs, rates, linewidth=1.9, gid="growth", **line_style(0))
    ax.fill_between(xs, rates, color=line_style(0)["color"], alpha=0.1, linewidth=0)
    (line,) = ax.plot([low, high], [0, 0], color="black", linewidth=1.5, zorder=3)
    for a, b in itertools.pairwise(cuts):
        middle = (a + b) / 2
        sign = np.sign(velocities(model, np.array([middle]))[0])
        if abs(sign) == 1 and b - a > 0.04 * (high - low):
            half = 0.012 * sign * (high - low)
            ax.add_artist(arrowhead((middle - half, 0), (middle + half, 0), line))
    marks = mark_equilibria(ax, seen, [(eq.x[0], 0) for eq in seen])
    if any(eq.dimension for eq in points):
        still = np.column_stack([xs, np.where(rates == 0, 0, np.nan)])
        marks |= draw_curves(ax, [still], "equilibria", **CONTINUUM)
    # The steep tail beyond the last equilibrium must not flatten the humps before it.
    between = np.abs(np.nan_to_num(rates[xs <= cuts[-2]], posinf=0, neginf=0)).max(initial=0)
    if between > 0 and limits is None:
        ax.set_ylim(*np.clip(ax.get_ylim(), -1.5 * between, 1.5 * between))
    if legend:
        add_legend(ax, marks)
    return ax
