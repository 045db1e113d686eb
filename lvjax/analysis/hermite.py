"""Cubic interpolation between two points of a curve whose tangents are known."""

import numpy as np


def hermite(
    start: np.ndarray, end: np.ndarray, first: np.ndarray, last: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The point a `share` of the way. `first` and `last` are the derivatives in that share."""
    chord = end - start
    bend = (1 - share) * (first - chord) - share * (last - chord)
    return start + share * chord + share * (1 - share) * bend
