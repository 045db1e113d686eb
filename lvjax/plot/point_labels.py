"""Bifurcation points as markers, with labels that keep clear of each other and of the curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

from lvjax.bifurcation.results import Point
from lvjax.plot.style import add_label

# For each description of a point: its label, its name in the legend, its marker, and if filled.
_MARKS = {
    "fold": ("F", "fold", "o", True),
    "branch": ("B", "branch point", "s", False),
    "hopf": ("H", "Hopf", "D", True),
    "supercritical hopf": ("H", "Hopf, supercritical", "D", True),
    "subcritical hopf": ("H", "Hopf, subcritical", "D", False),
    "degenerate hopf": ("H", "Hopf, degenerate", "d", False),
    "cycle fold": ("FC", "fold of cycles", "o", False),
    "period doubling": ("PD", "period doubling", "v", False),
    "cycle branch": ("BC", "branch point of cycles", "P", False),
    "torus": ("T", "torus", "h", False),
    "cusp": ("C", "cusp", "^", True),
    "bogdanov takens": ("BT", "Bogdanov-Takens", "s", True),
    "generalized hopf": ("GH", "generalized Hopf", "D", False),
}
# Past this, labels would hide the curves; the markers and the legend still name every point.
_MAX_LABELS = 40
_FONT_SIZE = 9
_LABEL: dict[str, Any] = {"fontsize": _FONT_SIZE, "in_layout": False, "zorder": 6}
_DIRECTIONS = np.exp(1j * np.radians([90, 135, 45, 180, 0, 270, 225, 315, 112, 68, 158, 22]))


def mark_points(ax: Axes, points: Sequence[tuple[Point, np.ndarray]]) -> list[tuple[Any, str]]:
    """Mark each point at its places, label the first, and return the legend's entries."""
    spots: dict[str, list[np.ndarray]] = {}
    labels: dict[tuple, Annotation] = {}
    for point, places in points:
        if not len(places := places[np.isfinite(places).all(axis=1)]):
            continue
        spots.setdefault(point.description, []).append(places)
        text = _mark_of(point.description)[0]
        # Points on different faces often coincide in the one species that is drawn.
        key = (text, *(f"{number:.7g}" for number in places[0]))
        if len(points) <= _MAX_LABELS and key not in labels:
            labels[key] = add_label(ax, text, tuple(places[0]), _FONT_SIZE, **_LABEL)
    ax.add_artist(_LabelPlacer(list(labels.values())))

    entries = []
    for description, parts in spots.items():
        text, name, marker, filled = _mark_of(description)
        (line,) = ax.plot(
            *np.concatenate(parts).T,
            linestyle="none",
            marker=marker,
            markersize=5.5,
            color="black",
            markerfacecolor="black" if filled else "white",
            zorder=5,
            gid=description,
        )
        entries.append((line, f"{text}: {name}"))
    return entries


def _mark_of(description: str) -> tuple[str, str, str, bool]:
    initials = "".join(word[0] for word in description.upper().split())
    return _MARKS.get(description, (initials, description, "X", False))


class _LabelPlacer(Artist):
    """Moves the labels just before they are drawn, as only then is the size of the axes known."""

    zorder = 0

    def __init__(self, labels: list[Annotation]) -> None:
        super().__init__()
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        if not self._labels or not isinstance(ax, Axes):
            return
        pixel = renderer.points_to_pixels(1.0)
        frame = np.asarray(ax.bbox.get_points()) / pixel
        curves, taken = [np.empty((0, 2))], []
        for line in ax.lines:
            xy = line.get_transform().transform(line.get_xydata()) / pixel
            if line.get_marker() == "None":
                curves.append(_spots_along(xy, frame))
            else:
                taken += [(spot, np.full(2, 3.5)) for spot in xy]
        ink = np.concatenate(curves)

        for label in self._labels:
            spot = ax.transData.transform(label.xy) / pixel
            half = _FONT_SIZE * np.array([0.38 * len(label.get_text()) + 0.1, 0.6])
            gaps = np.repeat([5.0, 9.0, 15.0], len(_DIRECTIONS))
            ways = np.tile(np.column_stack([_DIRECTIONS.real, _DIRECTIONS.imag]), (3, 1))
            centres = spot + ways * (half + gaps[:, None])
            near = ink[(np.abs(ink - spot) < 2 * half + 20).all(axis=1)]
            cost = gaps + 3 * (np.abs(near - centres[:, None]) < half + 1).all(axis=2).sum(axis=1)
            cost[((centres - half < frame[0]) | (centres + half > frame[1])).any(axis=1)] = np.inf
            for centre, size in taken:
                cost[(np.abs(centres - centre) < half + size).all(axis=1)] = np.inf
            best = cost.argmin()
            label.set_visible(bool(np.isfinite(cost[best])))
            if label.get_visible():
                label.set_position(tuple(centres[best] - spot))
                taken.append((centres[best], half))


def _spots_along(curve: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Spots along a curve, one to each unit of its length."""
    curve = np.clip(curve[np.isfinite(curve).all(axis=1)], frame[0] - 1000, frame[1] + 1000)
    if len(curve) < 2:
        return curve
    along = np.append(0, np.hypot(*np.diff(curve, axis=0).T).cumsum())
    return np.column_stack([np.interp(np.arange(along[-1]), along, part) for part in curve.T])
