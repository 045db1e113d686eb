"""The frame of a phase plane, and the closed orbits that decide it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame
from lvjax.analysis.plane.limits import logarithmic, plane_frame, widened
from lvjax.analysis.plane.loops import ClosedOrbit, closed_orbits, limit_cycles
from lvjax.analysis.plane.orbits import separatrices
from lvjax.analysis.plane.tracing import trace
from lvjax.models import Model

_REACH = 200.0
"""An orbit that goes this many frames away is taken to have left for good."""


class PlaneContents(NamedTuple):
    """A frame, the limit cycles that were found, and nested orbits around the centres."""

    frame: Frame
    cycles: list[ClosedOrbit]
    nested: list[ClosedOrbit]


def survey(
    model: Model, points: Sequence[Equilibrium], starts: Curve | None, *, log: bool, cycles: bool
) -> PlaneContents:
    """Find what a pair's phase plane must show, and a frame that holds it."""
    frame = plane_frame(model, points)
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
        frame = logarithmic(frame, [*shown, *(np.asarray(eq.x)[None] / 3 for eq in points)])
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
