"""Standard errors from the curvature at the optimum, and what the data leave undetermined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from lvjax.display import listing
from lvjax.inference.unknowns import Unknowns

# A direction is flat where its curvature, beside the steepest, is lost in rounding.
_FLAT = 1e3 * np.finfo(float).eps
# A standard error of this many e-folds says next to nothing about a parameter.
_VAGUE = 2.5


class Uncertainty(NamedTuple):
    """Attributes:
    covariance: In the unknowns' own units, leaving out the flat directions.
    undetermined: The unknowns that change along a flat direction.
    rank: The number of directions that are not flat.
    """

    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    at_bound: Bool[np.ndarray, " unknowns"]
    rank: int
    warnings: list[str]


def uncertainty(
    unknowns: Unknowns,
    labels: Sequence[str],
    theta: np.ndarray,
    information: np.ndarray,
    observations: int | None,
) -> Uncertainty:
    """Invert the Fisher information in theta.

    Args:
        observations: Their number, where a noise level was estimated from them. The variance is
            then corrected for the degrees of freedom that the fit used up.
    """
    curvatures, directions = np.linalg.eigh(information.astype(float))
    threshold = _FLAT if information.dtype == np.float64 else 1e-6
    flat = curvatures <= threshold * curvatures[-1]
    rank = int((~flat).sum())
    inflation = 1.0 if observations is None else observations / max(observations - rank, 1)
    variances = inflation / curvatures[~flat]
    covariance = (directions[:, ~flat] * variances) @ directions[:, ~flat].T

    slopes, values = unknowns.slopes(theta), unknowns.values(theta)
    margin = 1e-6
    at_bound = (theta <= unknowns.lower + margin) | (theta >= unknowns.upper - margin)
    relative = slopes / np.where(at_bound | (values == 0), slopes, values)
    warnings = [
        f"The data cannot determine {_combination(labels, direction, relative)}."
        for direction in _sparse_basis(directions[:, flat])
    ]
    warnings += [
        f"The data barely determine {_combination(labels, direction, relative)}."
        for direction in _sparse_basis(directions[:, ~flat][:, variances > _VAGUE**2])
    ]
    if len(warnings) > 8:
        warnings[8:] = [f"{len(warnings) - 8} more combinations are undetermined, or barely so."]
    if at_bound.any():
        names = listing(np.array(labels)[at_bound])
        warnings.append(f"At a bound, where a standard error is only a rough guide: {names}.")
    undetermined = np.linalg.norm(directions[:, flat], axis=1) > 1e-3
    return Uncertainty(
        covariance * np.outer(slopes, slopes), undetermined, at_bound, rank, warnings
    )


def _sparse_basis(
    vectors: Float[np.ndarray, "unknowns count"],
) -> Float[np.ndarray, "count unknowns"]:
    """The same span in reduced echelon form, so that each direction involves few unknowns."""
    if not vectors.size:
        return vectors.T
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    return np.linalg.solve(vectors.T[:, np.sort(pivots)], vectors.T)


def _combination(labels: Sequence[str], direction: np.ndarray, relative: np.ndarray) -> str:
    """In words, the unknowns that move along `direction`, and the powers by which they do."""
    moving = np.flatnonzero(np.abs(direction) > 0.1 * np.abs(direction).max())
    names = [labels[i] for i in moving.tolist()]
    if len(names) == 1:
        return names[0]
    listed = f"{', '.join(names[:-1][:8])}{', ...' if len(names) > 9 else ''} and {names[-1]}"
    powers = direction[moving] * relative[moving]
    powers /= powers[0]
    if len(names) == 2 and abs(abs(powers[1]) - 1) < 0.05:
        known = f"{names[0]} {'*' if powers[1] < 0 else '/'} {names[1]}"
        return f"{listed} separately, only {known}"
    if len(names) > 9:
        return f"{listed} separately"
    changes = ", ".join(
        f"{name} by {power:+.2g}%" for name, power in zip(names, powers, strict=True)
    )
    return f"{listed} separately: the fit stays as good on changing {changes}"
