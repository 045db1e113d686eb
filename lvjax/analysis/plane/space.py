"""Which orbits to draw for three species."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.plane.frame import Curve, Frame
from lvjax.analysis.plane.tracing import trace
from lvjax.models import Model


def telling_starts(points: Sequence[Equilibrium], frame: Frame) -> Curve:
    """A few starts where orbits wind round an interior equilibrium; otherwise a scatter."""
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
