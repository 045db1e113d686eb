"""A frame that shows what matters, in whatever units the model has, and the orbits that set it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame, velocities
from lvjax.analysis.plane.loops import ClosedOrbit, closed_orbits, limit_cycles
from lvjax.analysis.plane.nullclines import nullclines
from lvjax.analysis.plane.orbits import separatrices
from lvjax.analysis.plane.tracing import trace
from lvjax.analysis.units import natural_units
from lvjax.models import Model

_REACH = 200.0
"""An orbit that goes this many frames away is taken to have left for good."""

_MARGIN = 1.12
_FAR = 4.0
"""A nullcline's landmark may enlarge the frame of the equilibria by at most this factor."""


class PlaneContents(NamedTuple):
    """A frame, the limit cycles that were found, and nested orbits around the centres."""

    frame: Frame
    cycles: list[ClosedOrbit]
    nested: list[ClosedOrbit]


def plane_contents(
    model: Model, points: Sequence[Equilibrium], starts: Curve | None, *, log: bool, cycles: bool
) -> PlaneContents:
    """Find what a pair's phase plane must show, and a frame that holds it."""
    frame = _plane_frame(model, points)
    found = limit_cycles(model, points, frame) if cycles else []
    centres = [eq for eq in points if eq.kind == "centre" and (eq.x > 0).all()]
    nested = [orbit for eq in centres for orbit in closed_orbits(model, eq, frame)]
    shown = [orbit.xs for orbit in found + nested]
    if not shown and all(eq.stability == "unstable" for eq in points):
        # Nothing holds the orbits, so leave room to see where they go.
        frame = frame._replace(high=2.5 * frame.high)
    if starts is not None:
        shown += [starts, *bounded_orbits(model, starts, widened(frame, [starts]), log=log)]
    frame = widened(frame, shown)
    # An invasion that overshoots belongs in the picture, unless it would dwarf everything else.
    saddles = [eq for eq in points if eq.kind == "saddle"]
    branches = [branch for eq in saddles for branch in separatrices(model, eq, frame, 1)]
    frame = widened(frame, [branch for branch in branches if (branch < 2.5 * frame.high).all()])
    if log:
        frame = _logarithmic(frame, [*shown, *(np.asarray(eq.x)[None] / 3 for eq in points)])
    return PlaneContents(frame, found, nested)


def bounded_orbits(model: Model, starts: Curve, frame: Frame, *, log: bool = False) -> list[Curve]:
    """The orbits from `starts` that stay within reach of the frame."""
    ruler = Frame(frame.high / 1e30, frame.high * _REACH, log=True)
    orbits = [trace(model, start, ruler, length=4, reach=1) for start in starts]
    orbits = [orbit for orbit in orbits if (orbit < ruler.high).all()]
    if log:
        # A species that dies out would stretch a log axis for ever: keep its troughs alone.
        orbits = [np.maximum(orbit, _lowest_trough(orbit)) for orbit in orbits]
    return orbits


def _lowest_trough(orbit: Curve) -> np.ndarray:
    recovers = np.maximum.accumulate(orbit[::-1])[::-1] > 1.01 * orbit
    recovers[0] = True
    return np.where(recovers, orbit, np.inf).min(axis=0)


def frame_of_equilibria(model: Model, points: Sequence[Equilibrium]) -> Frame:
    """A frame that holds the equilibria, with room for the flow around those in the interior."""
    xs = np.array([np.zeros(len(model.species)), *(eq.x for eq in points)])
    inner = xs[(xs > 0).all(axis=1)].max(axis=0, initial=0)
    high = np.maximum(_MARGIN * xs.max(axis=0), (1.25 if len(inner) == 1 else 1.6) * inner)
    return Frame.up_to(np.where(high > 0, high, 2 * natural_units(model).abundance))


def _plane_frame(model: Model, points: Sequence[Equilibrium]) -> Frame:
    """The same for a pair, widened to where its nullclines meet the axes or turn."""
    high = frame_of_equilibria(model, points).high
    anchored = np.array([any(eq.x[i] > 0 and not eq.dimension for eq in points) for i in range(2)])
    for i in range(2):
        marks = _intercepts(model, high, i)
        if not anchored[i] and marks.size:
            high[i] = 1.6 * marks.min()
        high[i] = max(high[i], _MARGIN * marks[marks < _FAR * high[i]].max(initial=0))
    wide = [curve for own in nullclines(model, Frame.up_to(_FAR * high)) for curve in own]
    peaks = [np.concatenate([[0], *(_peaks(curve, high, i) for curve in wide)]) for i in range(2)]
    return Frame.up_to(np.maximum(high, [1.25 * peak.max() for peak in peaks]))


def widened(frame: Frame, curves: Sequence[Curve]) -> Frame:
    """The frame, grown to hold the curves."""
    tops = [_MARGIN * curve.max(axis=0) for curve in curves]
    return frame._replace(high=np.max([frame.high, *tops], axis=0))


def _logarithmic(frame: Frame, shown: Sequence[Curve]) -> Frame:
    """A frame on log axes, from below the least positive abundance that must be shown."""
    xs = np.concatenate([frame.high[None] / 100, *shown])
    low = np.maximum(np.where(xs > 0, xs, np.inf).min(axis=0), 1e-200 * frame.high)
    pad = np.maximum(2, (frame.high / low) ** 0.05)
    return Frame(low / pad, frame.high * pad, log=True)


def _intercepts(model: Model, high: np.ndarray, axis: int) -> np.ndarray:
    """Where each species' growth first changes sign along an axis, if it does."""
    along = high[axis] * np.geomspace(1e-4, 1e4, 2000)
    xs = np.where(np.arange(2) == axis, along[:, None], 1e-9 * high)
    signs = np.sign(velocities(model, xs))
    changes = signs[:-1] * signs[1:] < 0
    return along[1:][changes.argmax(axis=0)[changes.any(axis=0)]]


def _peaks(curve: Curve, high: np.ndarray, i: int) -> np.ndarray:
    """The local maxima of one coordinate along a curve, where the other is in view."""
    values = curve[:, i]
    above = values[1:-1] - np.maximum(values[:-2], values[2:])
    # Rounding makes a straight nullcline wiggle, which is no peak.
    rise = values[1:-1] - np.minimum(values[:-2], values[2:])
    return values[1:-1][(above >= 0) & (rise > 1e-6 * high[i]) & (curve[1:-1, 1 - i] < high[1 - i])]
