"""The curves on which one species of a pair does not change."""

from typing import Any

import contourpy
import jax.numpy as jnp
import numpy as np

from lvjax.analysis.plane.frame import Curve, Frame, grid, runs, velocities
from lvjax.models import Model

# Closer together near zero, where a small half-saturation constant bends the curves. The axis
# itself is left out: a rate that vanishes on it has no sign there.
_EVEN = np.linspace(1e-8, 1, 301)
_SIDE = _EVEN * (0.1 + 0.9 * _EVEN)


def nullclines(model: Model, frame: Frame) -> list[list[Curve]]:
    """For each species, the curves off the axes across which its growth changes sign."""
    side = _EVEN if frame.log else _SIDE
    rates = velocities(model, frame.from_unit(grid(side, side)))
    return [_zero_set(model, frame, side, rates[..., i], i) for i in range(2)]


def axis_nullclines(model: Model, frame: Frame) -> list[list[Curve]]:
    """For each species, the axes in view on which it does not change."""
    found: list[list[Curve]] = [[], []]
    for absent in np.flatnonzero(frame.low == 0):
        axis = frame.from_unit(np.outer(np.linspace(0, 1, 65), np.arange(2) != absent))
        for i in np.flatnonzero((velocities(model, axis)[1:] == 0).all(axis=0)):
            found[i].append(axis)
    return found


def continua(model: Model, frame: Frame) -> list[Curve]:
    """The parts of nullclines on which neither species changes."""
    side = np.linspace(0.05, 1, 20)
    typical = np.nanmax(np.abs(velocities(model, frame.from_unit(grid(side, side)))), axis=(0, 1))
    noise = 1e4 * np.finfo(jnp.result_type(float)).eps * typical
    changing = int(typical[0] == 0)
    curves = nullclines(model, frame)[changing] + axis_nullclines(model, frame)[changing]
    return [
        run
        for curve in curves
        for run in runs(curve, (np.abs(velocities(model, curve)) <= noise).all(axis=1), 10)
    ]


def _zero_set(
    model: Model, frame: Frame, side: np.ndarray, rates: np.ndarray, species: int
) -> list[Curve]:
    def rate(u: np.ndarray) -> np.ndarray:
        return velocities(model, frame.from_unit(u))[:, species]

    # Signs alone put each vertex in the middle of the grid's edge that the curve crosses.
    signs = np.where(np.isfinite(rates), np.where(rates > 0, 1.0, -1.0), np.nan)
    lines: Any = contourpy.contour_generator(
        z=signs.T, line_type="Separate", corner_mask=False
    ).lines(0)
    if not len(lines):
        return []
    vertices = np.concatenate(lines)
    a, b = side[np.floor(vertices).astype(int)], side[np.ceil(vertices).astype(int)]
    at_a, at_b = rate(a), rate(b)
    for _ in range(42):
        middle = (a + b) / 2
        values = rate(middle)
        same = ((values > 0) == (at_a > 0))[:, None]
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    # The sign also changes across a pole or a jump, but the rate does not shrink there.
    zero = np.abs(values) <= 1e-2 * np.maximum(np.abs(at_a), np.abs(at_b))
    cuts = np.cumsum([len(line) for line in lines])[:-1]
    pieces = zip(np.split(frame.from_unit(middle), cuts), np.split(zero, cuts), strict=True)
    return [run for curve, kept in pieces for run in runs(curve, kept)]
