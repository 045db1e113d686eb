"""The Poincaré index of a closed curve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.jacobian import field, state_jacobian
from lvjax.analysis.plane.frame import Curve, in_batches, lengths
from lvjax.errors import ComputationError, InputError
from lvjax.models import Model, require_autonomous
from lvjax.models.arrays import as_float_array, without_tracers

MAX_VERTICES = 50_000
_MAX_SAMPLES = 1_000_000


def index(model: Model, curve: Any) -> int:
    """How many times the flow turns along a closed curve in the plane of two species.

    It is the sum over the equilibria inside: -1 for a saddle, +1 for a node, spiral or centre.
    Sides are halved until neither the flow nor its derivative at their ends allows a hidden turn.
    For a quadratic model that is a proof; another could hide a feature between the samples.

    Args:
        curve: The vertices (vertices, 2) of a polygon that does not cross itself, in either
            order; or a cycle. Negative coordinates are allowed, to surround a point on an axis.

    Raises:
        InputError: The curve passes through an equilibrium, or within rounding of one.
    """
    require_autonomous(model, "index")
    if len(model.species) != 2:
        raise InputError(f"index needs two species; this model has {len(model.species)}.")
    given = as_float_array(curve.xs[:-1] if isinstance(curve, Cycle) else curve, "curve")
    model, given = without_tracers((model, given), "index")
    vertices, orientation = _polygon(np.asarray(given, float))
    extent, eps = np.ptp(vertices, axis=0), float(jnp.finfo(given.dtype).eps)
    run = lengths(vertices / extent)
    places = np.union1d(run, np.linspace(0, run[-1], 2000))
    xs = np.column_stack([np.interp(places, run, column) for column in vertices.T])
    values = in_batches(_linearised, model, xs)
    # The index is the same in any units, so measure each rate by its own usual size.
    usual = np.abs(np.nan_to_num(values[..., 0], posinf=0, neginf=0)).mean(axis=0)
    usual[usual == 0] = 1
    while len(xs) <= _MAX_SAMPLES:
        flow, slopes = values[..., 0] / usual, values[..., 1:] / usual[:, None]
        if (bad := ~np.isfinite(flow).all(axis=1)).any():
            raise InputError(f"The equations have no value at {_text(xs[bad][0])}, on the curve.")
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        speed, sides = np.linalg.norm(flow, axis=1), np.diff(xs, axis=0)
        changes = [np.einsum("nij,nj->ni", end, sides) for end in (slopes[:-1], slopes[1:])]
        change = np.linalg.norm([*changes, np.diff(flow, axis=0)], axis=2).max(axis=0)
        unsure = change > 0.5 * np.minimum(speed[:-1], speed[1:])
        noise = 50 * eps * (1 + np.einsum("nij,nj->ni", np.abs(slopes), np.abs(xs)))
        if (still := (np.abs(flow) <= noise).all(axis=1)).any():
            raise InputError(
                f"The curve passes through an equilibrium near {_text(xs[still][0])}, where the "
                "flow has no direction. Move the curve."
            )
        if not unsure.any():
            angles = np.unwrap(np.arctan2(flow[:, 1], flow[:, 0]))
            return orientation * round((angles[-1] - angles[0]) / (2 * np.pi))
        short = (np.abs(sides) <= 2 * eps * (extent + np.abs(xs[1:]))).all(axis=1)
        if (jumps := unsure & short).any():
            raise InputError(
                f"The flow is not continuous near {_text(xs[1:][jumps][0])}, on the curve."
            )
        where = np.flatnonzero(unsure)
        middles = xs[where] + sides[where] / 2
        xs = np.insert(xs, where + 1, middles, axis=0)
        values = np.insert(values, where + 1, in_batches(_linearised, model, middles), axis=0)
    raise ComputationError(
        f"The flow's direction was not resolved by {_MAX_SAMPLES:,} points on the curve."
    )


def _polygon(points: np.ndarray) -> tuple[Curve, int]:
    """The vertices with the first repeated at the end, and 1 if they run anticlockwise, else -1."""
    if points.ndim != 2 or points.shape[1] != 2 or not 3 <= len(points) <= MAX_VERTICES:
        raise InputError(
            f"curve must have shape (vertices, 2), with 3 to {MAX_VERTICES:,} vertices; got "
            f"{points.shape}."
        )
    if not np.isfinite(points).all():
        raise InputError("curve must be finite.")
    extent = np.ptp(points, axis=0)
    # A curve from a formula ends within rounding of its start, which is no side.
    points = points[(np.abs(points - np.roll(points, 1, axis=0)) > 1e-13 * extent).any(axis=1)]
    closed = np.concatenate([points, points[:1]])
    if len(points) >= 3 and extent.all():
        u = (closed - closed[0]) / extent
        sides = np.diff(u, axis=0) @ [1, 1j]
        turns = round(np.angle(sides / np.roll(sides, 1)).sum() / (2 * np.pi))
        area = _cross(u[:-1], u[1:]).sum() / 2
        if abs(turns) == 1 and turns * area > 1e-12 and not _crosses_itself(u):
            return closed, turns
    raise InputError("curve must go once round an area, without crossing itself.")


def _crosses_itself(closed: Curve) -> bool:
    low, high = np.minimum(closed[:-1], closed[1:]), np.maximum(closed[:-1], closed[1:])
    for first in range(0, len(low), 64):
        own = np.arange(first, min(first + 64, len(low)))
        near = ((low <= high[own].max(axis=0)) & (high >= low[own].min(axis=0))).all(axis=1)
        a, b = closed[own, None], closed[own + 1, None]
        c, d = closed[:-1][near], closed[1:][near]
        if (_straddles(a, b, c, d) & _straddles(c, d, a, b)).any():
            return True
    return False


def _straddles(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Whether c and d lie on opposite sides of the line through a and b, beyond rounding."""
    one, other = _cross(b - a, c - a), _cross(b - a, d - a)
    return (np.minimum(one, other) < -1e-15) & (np.maximum(one, other) > 1e-15)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _text(x: np.ndarray) -> str:
    return f"({x[0]:.6g}, {x[1]:.6g})"


@jax.jit
def _linearised(model: Model, xs: Array) -> Array:
    """At each state, x' in the first column and the Jacobian in the others."""
    return jax.vmap(
        lambda x: jnp.column_stack([field(model, 0.0, x), state_jacobian(model, 0.0, x)])
    )(xs)
