"""The part of state space that a figure shows, and the vector field on it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.jacobian import field
from lvjax.models import Model

Points = Float[np.ndarray, "*points species"]
Curve = Float[np.ndarray, "points species"]

_BATCH = 2048


class Frame(NamedTuple):
    """A box of abundances. Distances are measured as drawn: the box is the unit square or cube."""

    low: Float[np.ndarray, " species"]
    high: Float[np.ndarray, " species"]
    log: bool = False

    @classmethod
    def up_to(cls, high: Any) -> "Frame":
        return cls(np.zeros(len(high)), np.asarray(high, float))

    def to_unit(self, x: Points) -> Points:
        low, high, x = (self._scaled(v) for v in (self.low, self.high, x))
        return (x - low) / (high - low)

    def from_unit(self, u: Points) -> Points:
        low, high = self._scaled(self.low), self._scaled(self.high)
        return (np.exp if self.log else np.asarray)(low + u * (high - low))

    def holds(self, x: Points) -> Bool[np.ndarray, "*points"]:
        return (np.abs(self.to_unit(x) - 0.5) <= 0.5 + 1e-9).all(axis=-1)

    def headings(self, model: Model, x: Points) -> Points:
        """The direction of the flow as drawn, of length 1; NaN where there is none."""
        with np.errstate(all="ignore"):
            speed = velocities(model, x) / (x if self.log else 1)
            speed /= self._scaled(self.high) - self._scaled(self.low)
            return speed / np.linalg.norm(speed, axis=-1, keepdims=True)

    def _scaled(self, x: Points) -> Points:
        return np.log(np.maximum(x, np.finfo(float).tiny)) if self.log else np.asarray(x)


def grid(*sides: np.ndarray) -> Points:
    """Every combination of the values, with one leading axis for each side."""
    return np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)


def lengths(curve: Curve) -> Float[np.ndarray, " points"]:
    """The distance along a curve to each of its points."""
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))


def runs(curve: Curve, kept: np.ndarray, least: int = 2) -> list[Curve]:
    """The unbroken parts of a curve's kept points."""
    edges = np.flatnonzero(np.diff(np.concatenate([[False], kept, [False]]))).reshape(-1, 2)
    return [curve[start:stop] for start, stop in edges if stop - start >= least]


def in_batches(function: Callable[[Model, Any], Array], model: Model, x: Points) -> np.ndarray:
    """A compiled function of many states, called in one shape so that it compiles once."""
    flat = np.reshape(x, (-1, x.shape[-1]))
    padded = np.ones(((len(flat) // _BATCH + 1) * _BATCH, flat.shape[1]))
    padded[: len(flat)] = flat
    parts = [function(model, part) for part in padded.reshape(-1, _BATCH, flat.shape[1])]
    values = np.concatenate(parts, dtype=float)[: len(flat)]
    return values.reshape(x.shape[:-1] + values.shape[1:])


def velocities(model: Model, x: Points) -> Points:
    """x' at each state."""
    return in_batches(_velocities, model, x)


@jax.jit
def _velocities(model: Model, xs: Array) -> Array:
    return jax.vmap(lambda x: field(model, 0.0, x))(xs)
