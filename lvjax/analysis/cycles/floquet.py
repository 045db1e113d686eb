"""The Floquet multipliers of a periodic orbit, from its linearised segments.

The trivial multiplier 1 of an autonomous orbit is never among them. `xp` is `numpy` or `jax.numpy`.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from lvjax.analysis.cycles.shooting import Segments, Shooting
from lvjax.models.arrays import AnyArray

NEUTRAL = 1e-6
"""A multiplier whose modulus is this close to 1 decides nothing."""

Species = Bool[np.ndarray, " species"]
Multipliers = Complex[np.ndarray, "... multipliers"]


def return_map(segments: Segments, xp: Any = np) -> Float[AnyArray, "multipliers multipliers"]:
    """The linear map of one period, whose eigenvalues are the multipliers.

    With a free period, the direction along the orbit is removed in every segment. The shear along
    it, which is large near a saddle, then never swamps a small multiplier.
    """
    steps = segments.transfers
    if segments.tangents is not None:
        identity = xp.eye(steps.shape[1], dtype=steps.dtype)
        unit = segments.tangents / xp.linalg.norm(segments.tangents, axis=1, keepdims=True)
        # A Householder reflection turns the first axis along the orbit, and the others across it.
        mirror = unit + xp.where(unit[:, :1] < 0, -identity[0], identity[0])
        outer = mirror[:, :, None] * mirror[:, None, :]
        across = (identity - 2 * outer / xp.sum(mirror**2, axis=1)[:, None, None])[:, :, 1:]
        steps = xp.swapaxes(xp.roll(across, -1, axis=0), 1, 2) @ steps @ across
    while len(steps) > 1:
        steps = steps[1::2] @ steps[::2]
    return steps[0]


def multipliers_of(matrix: AnyArray) -> Multipliers:
    """The eigenvalues of return maps, by descending modulus."""
    values = np.linalg.eigvals(matrix).astype(complex)
    return np.take_along_axis(values, by_modulus(values), axis=-1)


def by_modulus(multipliers: Multipliers) -> np.ndarray:
    """The order of descending modulus."""
    return np.argsort(-np.abs(multipliers), axis=-1, kind="stable")


def stability_of(multipliers: np.ndarray) -> str:
    """One of "stable", "unstable" and "neutral"."""
    largest = np.abs(multipliers).max(initial=0)
    return "unstable" if largest > 1 + NEUTRAL else "stable" if largest < 1 - NEUTRAL else "neutral"


def invaders_of(problem: Shooting, segments: Segments) -> Species:
    """The absent species that no other feeds, each of which has a growth rate of its own.

    Only a forced model's cycle reports those rates, so an autonomous one has no invaders.
    """
    others = ~np.eye(len(problem.present), dtype=bool)
    fed = ((segments.transfers != 0) & others).any(axis=(0, 2))
    return ~problem.present & (np.array(problem.model.factored) | ~fed) & (not problem.free_period)


def log_growth(segments: Segments, invaders: Species, xp: Any = np) -> Float[AnyArray, " invaders"]:
    """Each invader's growth in log abundance over a period: the logarithm of its multiplier."""
    alone = np.flatnonzero(invaders)
    with np.errstate(all="ignore"):
        return xp.log(segments.transfers[:, alone, alone]).sum(axis=0)


def restricted(segments: Segments, species: Species) -> Segments:
    """The segments as they are while only `species` are perturbed."""
    kept = np.flatnonzero(species)
    ends, transfers, tangents = segments
    return Segments(
        ends[:, kept],
        transfers[:, kept][:, :, kept],
        None if tangents is None else tangents[:, kept],
    )


def multipliers_among(segments: Segments, invaders: Species, species: Species) -> Multipliers:
    """The multipliers of perturbations in `species`: those of the invaders, then the others."""
    with np.errstate(all="ignore"):
        matrix = return_map(restricted(segments, species & ~invaders))
        finite = np.isfinite(matrix).all()
        others = multipliers_of(matrix) if finite else np.full(len(matrix), np.inf + 0j)
        return np.concatenate([np.exp(log_growth(segments, species & invaders)), others])
