"""Which orbits to draw, for two species or three: separatrices, and others that fill the gaps."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import qmc

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame, grid, lengths
from lvjax.analysis.plane.tracing import SPACING, trace
from lvjax.models import Model

_MOST_ORBITS = 12
_WIDEST_GAP = 0.13
_LAPS = 3


def separatrices(
    model: Model, saddle: Equilibrium, frame: Frame, direction: int, cycles: Sequence[Curve] = ()
) -> list[Curve]:
    """A saddle's unstable (`direction` 1) or stable (-1) branches, each in forward time.

    Branches that run along an axis, or out of the positive quadrant, are left out.
    """
    x = np.asarray(saddle.x)
    vector = saddle.eigenvectors[:, 0 if direction > 0 else 1].real
    size = np.where(x > 0, x, np.where(frame.log, frame.low, frame.high))
    step = vector / np.abs(vector / size).max()
    step[(x == 0) & (np.abs(step) < 1e-9 * size)] = 0
    starts = [start for start in (x + 1e-5 * step, x - 1e-5 * step) if (start > 0).all()]
    branches = [trace(model, start, frame, direction=direction) for start in starts]
    return [_tidied(branch, frame, cycles, 2 * _LAPS)[::direction] for branch in branches]


def filling_orbits(
    model: Model,
    frame: Frame,
    drawn: Sequence[Curve],
    points: Sequence[Equilibrium],
    cycles: Sequence[Curve],
) -> list[Curve]:
    """An orbit inside each cycle, then others through the emptiest places of the frame."""
    side = np.linspace(0.04, 0.96, 47)
    places = grid(side, side).reshape(-1, 2)
    # The lower edges are orbits themselves; the upper ones merely should not be hugged.
    gaps = np.minimum(1.6 * places.min(axis=1), 0.1 + 2 * (1 - places.max(axis=1)))
    found: list[Curve] = []
    fresh = [*drawn, *(np.asarray(eq.x)[None] for eq in points)]
    # Spirals crowd together as they wind in, so they need more room to begin with.
    widest = _WIDEST_GAP * (1.3 if any(eq.kind == "spiral" for eq in points) else 1)
    seeds = [_inside(cycle, fresh) for cycle in cycles]
    seeds = [seed for seed in seeds if frame.holds(seed)]
    while True:
        for curve in fresh:
            gaps = np.minimum(gaps, KDTree(frame.to_unit(curve)).query(places)[0])
        if not seeds and (gaps.max() < widest or len(found) >= _MOST_ORBITS):
            return found
        start = seeds.pop() if seeds else frame.from_unit(places[gaps.argmax()])
        past, future = (
            _tidied(trace(model, start, frame, direction=way), frame, [*drawn, *found], _LAPS)
            for way in (-1, 1)
        )
        fresh = [np.concatenate([past[:0:-1], future])]
        u = frame.to_unit(future)
        run = lengths(u)
        # A whole lap of a slow spiral would pass for a closed orbit.
        if run[-1] > 0.1 and 0 < np.linalg.norm(u[-1] - u[0]) < 4 * SPACING:
            fresh = [future[run < 0.85 * run[-1]]]
        found += fresh


def _inside(cycle: Curve, others: Sequence[Curve]) -> np.ndarray:
    """The point of a cycle's long diagonal that is farthest from all that is drawn."""
    size = np.ptp(cycle, axis=0)
    ends = cycle[[(cycle / size).sum(axis=1).argmin(), (cycle / size).sum(axis=1).argmax()]]
    chord = np.linspace(ends[0], ends[1], 101)
    return chord[KDTree(np.concatenate(others) / size).query(chord / size)[0].argmax()]


def _tidied(curve: Curve, frame: Frame, others: Sequence[Curve], laps: float) -> Curve:
    """The curve until it merges with another, or has wound round so often that it would blot."""
    u = np.clip(frame.to_unit(curve), -1, 1e3)
    steps = np.diff(u, axis=0)
    turns = np.unwrap(np.arctan2(steps[:, 1], steps[:, 0])) / (2 * np.pi)
    wound = np.append(0, np.maximum.accumulate(np.abs(turns - turns[:1])))
    lap_before = np.column_stack([np.interp(wound - 1, wound, column) for column in u.T])
    crowded = (wound > 1) & (np.linalg.norm(u - lap_before, axis=1) < 4 * SPACING)
    over = (wound > laps) | (crowded & frame.holds(curve))
    if others:
        near = KDTree(frame.to_unit(np.concatenate(others))).query(u, distance_upper_bound=0.1)[0]
        over |= (near < 0.7 * SPACING) & (lengths(u) > 0.05) & frame.holds(curve)
    return curve[: over.argmax() + 1] if over.any() else curve


def telling_starts(points: Sequence[Equilibrium], frame: Frame) -> Curve:
    """Starts for three species: a few where orbits wind round an equilibrium, or else a scatter."""
    starts = []
    for eq in points:
        turning = np.flatnonzero(eq.eigenvalues.imag > 0)
        if (eq.x > 0).all() and turning.size:
            value, vector = eq.eigenvalues[turning[0]], eq.eigenvectors[:, turning[0]] / eq.x
            swing = (vector / vector[np.abs(vector).argmax()]).real
            growth = value.real / value.imag
            sizes = [0.3, 0.7, 1.2, 2.0] if growth == 0 else [0.08] if growth > 0 else [1.5]
            # A slow spiral fills the picture by itself, as may the attractor of an unstable one.
            if -0.25 < growth < 1:
                starts += [eq.x * np.exp(size * swing) for size in sizes]
    if starts:
        return np.array(starts)
    scatter = qmc.Halton(3, scramble=False).random(13)[1:]
    return frame.from_unit(0.02 + 0.85 * scatter**2)


def boundary_connections(model: Model, points: Sequence[Equilibrium], frame: Frame) -> list[Curve]:
    """The orbit by which each absent species invades an equilibrium of one other species."""
    found = []
    for eq in points:
        if len(eq.present) == 1 and not eq.dimension:
            for name, rate in eq.invasion_rates.items():
                if rate > 0:
                    invader = np.array(model.species) == name
                    found.append(trace(model, eq.x + 1e-6 * invader * frame.high, frame, length=4))
    return found
