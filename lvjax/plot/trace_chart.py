"""The chart that classifies a planar equilibrium by its Jacobian's trace and determinant."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lvjax.analysis.equilibria.find import equilibria
from lvjax.analysis.units import natural_units
from lvjax.models import Model
from lvjax.plot.portrait import mark_equilibria, portrait_axes, require_portrait
from lvjax.plot.style import add_caption, add_legend, line_style


def trace_determinant(model: Model, *, ax: Axes | None = None, legend: bool = True) -> Axes:
    """Place a pair's equilibria, labelled by their abundances, among nodes, spirals and saddles."""
    model = require_portrait(model, 2, "plot.trace_determinant")
    found = equilibria(model)
    points = [eq for eq in found if np.isfinite(eq.eigenvalues).all()]
    places = np.reshape([(eq.eigenvalues.sum(), eq.eigenvalues.prod()) for eq in points], (-1, 2))
    places = places.real
    traces, determinants = np.abs(places).max(axis=0, initial=0)
    # In these proportions the parabola leaves every region room for its name.
    width = max(1.3 * traces, 2.7 * np.sqrt(determinants)) or natural_units(model).rate
    top = min(max(1.4 * determinants, width**2 / 16), width**2 / 5)
    bottom = min(1.45 * places[:, 1].min(initial=0), -0.4 * top)

    ax = portrait_axes(ax, "trace", "determinant")
    ax.set(xlim=(-width, width), ylim=(bottom, top))
    edge = 2 * np.sqrt(top)
    text: dict[str, Any] = {"ha": "center", "va": "center", "color": "0.35", "style": "italic"}
    for sign, word, colour in (-1, "stable", 0), (1, "unstable", 1):
        side = sign * np.linspace(0, width, 201)
        parabola, fill = side**2 / 4, {"color": line_style(colour)["color"], "linewidth": 0}
        ax.fill_between(side, 0, parabola, alpha=0.2, **fill)
        ax.fill_between(side, parabola, np.maximum(parabola, top), alpha=0.07, **fill)
        ax.plot(side, parabola, color="0.3", linewidth=1, gid="repeated eigenvalues")
        ax.text(sign * 0.42 * edge, 0.88 * top, f"{word}\nspirals", **text)
        ax.text(sign * (0.3 * edge + 0.55 * width), 0.2 * top, f"{word}\nnodes", **text)
    ax.axhspan(bottom, 0, color="0.95", linewidth=0, zorder=0)
    ax.text(-0.8 * width, 0.85 * bottom, "saddles", **text)
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot([0, 0], [0, top], color="0.3", linewidth=1, linestyle="--")

    marks = mark_equilibria(ax, points, places)
    taken: list[np.ndarray] = []
    for eq, place in zip(points, places, strict=True):
        unit = place / [2 * width, top - bottom]
        crowd = sum(bool((np.abs(unit - other) < [0.18, 0.05]).all()) for other in taken)
        taken.append(unit)
        lift = (11 + 11 * (crowd // 2)) * (-1) ** (crowd + (place[1] < 0))
        label = f"({eq.x[0]:.3g}, {eq.x[1]:.3g})"
        style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 9}
        ax.annotate(label, place, (0, lift), textcoords="offset points", **style)
    if missing := len(found) - len(points):
        add_caption(ax, [f"{missing} with no finite Jacobian not shown"])
    if legend:
        add_legend(ax, marks)
    return ax
