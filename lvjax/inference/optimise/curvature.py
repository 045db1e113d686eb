"""The curvature that gives a filter's standard errors, in place of the one that steered its search.

It is corrected in two ways, both from evaluations near the optimum that need no new program.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from lvjax.inference.likelihood import Variation
from lvjax.inference.observation.errors import LognormalErrors
from lvjax.inference.optimise import levenberg
from lvjax.inference.optimise.optimum import Optimum
from lvjax.inference.problem.objective import Quadratic
from lvjax.inference.problem.unknowns import Unknowns

Matrix = Float[np.ndarray, "unknowns unknowns"]
Axes = Float[np.ndarray, "unknowns axes"]
Probe = Callable[[Float[np.ndarray, "points unknowns"]], Quadratic]

# The step of a difference, in standard errors.
_STEP = 0.02
# Below this curvature a direction is barely determined, and the loss far from quadratic along it.
_LEAST_CURVATURE = 0.1
# The most that the log of a variance is corrected by.
_MOST_BIAS = 0.5


def with_measured_curvature(optimum: Optimum, plain: Variation, batch: int) -> Optimum:
    """The optimum of a likelihood that `follows_data`, with its curvature corrected.

    Args:
        plain: No variation, and `batch` the number of candidates, as the search had them.
    """
    objective, theta = optimum.objective.with_solver(mode="forward"), optimum.theta
    if not objective.likelihood.follows_data or not optimum.converged or optimum.curvature is None:
        return optimum

    def probe(moves: np.ndarray) -> Quadratic:
        parts = np.resize(theta + moves, (-(-len(moves) // batch), batch, len(theta)))
        found = [
            levenberg.descend(objective, part, plain, np.array(0), np.array(1.0)).quadratic[:3]
            for part in parts
        ]
        joined = jax.tree.map(
            lambda *parts: np.concatenate(parts, dtype=float)[: len(moves)], *found
        )
        return Quadratic._make([*joined, None])

    rough, unknowns = optimum.curvature.astype(float), objective.unknowns
    room = np.minimum(theta - unknowns.lower, unknowns.upper - theta)
    free = room > 2 * _STEP / np.sqrt(np.diagonal(rough) + 1)
    if not (axes := _unit_axes(rough, free)).size:
        return optimum
    likelihood = objective.likelihood
    gaussian = (
        type(likelihood.observation.errors) is LognormalErrors and likelihood.data.censored is None
    )
    observed = np.eye(axes.shape[1]) if gaussian else _observed(probe, axes, room)
    shift = _spread_bias(probe, unknowns, theta, rough, free, axes @ _power(observed, -1) @ axes.T)
    moved = probe(shift[None])
    if np.isfinite(moved.loss[0]):
        stretch = _power(axes.T @ moved.curvature[0] @ axes, 0.5)
        observed = stretch @ observed @ stretch
    basis = rough @ axes
    return optimum._replace(curvature=rough + basis @ (observed - np.eye(len(observed))) @ basis.T)


def _unit_axes(curvature: Matrix, chosen: np.ndarray) -> Axes:
    """The well-determined directions among the chosen unknowns, each one standard error long."""
    curvatures, directions = np.linalg.eigh(curvature * np.outer(chosen, chosen))
    kept = curvatures > _LEAST_CURVATURE
    return chosen[:, None] * directions[:, kept] / np.sqrt(curvatures[kept])


def _observed(probe: Probe, axes: Axes, room: np.ndarray) -> Float[np.ndarray, "axes axes"]:
    """The loss's own curvature along the axes, from differences of its exact gradient.

    The search takes every value for a Gaussian one, which counts, outliers and zeros are not.
    """
    limits = np.divide(room[:, None], np.abs(axes), out=np.full_like(axes, np.inf), where=axes != 0)
    steps = np.minimum(_STEP, limits.min(axis=0))
    found = probe(np.concatenate([(axes * steps).T, -(axes * steps).T]))
    if not np.isfinite(found.loss).all():
        return np.eye(len(steps))
    up, down = np.split(np.asarray(found.gradient), 2)
    bends = (up - down) @ axes / (2 * steps[:, None])
    return _power((bends + bends.T) / 2, 1)


def _spread_bias(
    probe: Probe,
    unknowns: Unknowns,
    theta: np.ndarray,
    rough: Matrix,
    free: np.ndarray,
    covariance: Matrix,
) -> Float[np.ndarray, " unknowns"]:
    """The move that undoes the bias of the estimated spreads.

    The parameters absorb some of the noise, mostly slow process noise, so spreads come out too
    small. This is one Newton step on Cox and Reid's (1987) adjusted likelihood. In a regression
    it amounts to counting the degrees of freedom.
    """
    spreads, axes = (
        np.flatnonzero(free & unknowns.spread),
        _unit_axes(rough, free & ~unknowns.spread),
    )
    shift = np.zeros_like(theta)
    if not spreads.size or not axes.size:
        return shift
    # At small theta a variance is linear in it, and at large theta its log is.
    units = np.tanh(theta[spreads])
    steps = np.minimum(_STEP * units, (unknowns.upper - theta)[spreads])
    found = probe(np.eye(len(theta))[spreads] * steps[:, None])
    if np.isfinite(found.loss).all():
        slopes = np.linalg.slogdet(axes.T @ found.curvature @ axes)[1] / (2 * steps)
        newton = -covariance[np.ix_(spreads, spreads)] @ slopes
        shift[spreads] = np.clip(newton, -_MOST_BIAS * units, _MOST_BIAS * units)
    return shift


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """That of a symmetric matrix near the identity. Far from it, a quadratic is no guide."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.clip(values, 0.1, 10) ** exponent @ vectors.T
