"""A model's coefficients and names, and the tolerance within which two numbers count as equal."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.analysis.units import glv_coefficients
from lvjax.errors import InputError
from lvjax.models import Model, require_single
from lvjax.models.arrays import is_traced

# A sum counts as zero below this fraction of its terms' sizes, which no choice of units changes.
TOLERANCE = 1e-10

_MOST_NAMES = 8


class Community(NamedTuple):
    """x_i' = x_i (r_i + sum_j A_ij x_j)."""

    r: Vector
    A: Matrix
    species: tuple[str, ...]

    def names(self, indices: Iterable[int]) -> str:
        """The species as a phrase: "a, b and c"."""
        return phrase([self.species[i] for i in indices])

    def state(self, x: Vector) -> str:
        """The species that are present, with their abundances."""
        return phrase([f"{self.species[i]} = {x[i]:.6g}" for i in np.flatnonzero(x)])

    def growth(self, x: Vector) -> Vector:
        """Per-capita rates, exactly zero where they cancel."""
        return cancelled(self.r + self.A @ x, np.abs(self.r) + np.abs(self.A) @ np.abs(x))


def community(model: Model, verb: str, count: int | None = None) -> Community:
    """The coefficients of one quadratic model, of `count` species if that is given."""
    if not isinstance(model, Model):
        raise InputError(f"{verb} takes a model, such as GLV(r, A); got {type(model).__name__}.")
    if not model.quadratic:
        raise InputError(
            f"{verb} applies to models of the form x_i' = x_i (r_i + sum_j A_ij x_j) with constant "
            f"coefficients, and this {type(model).__name__} is not known to be one. "
            "lvjax.equilibria gives the local stability of other autonomous models."
        )
    require_values(model, verb)
    if count is not None and len(model.species) != count:
        raise InputError(f"{verb} applies to {count} species; the model has {len(model.species)}.")
    r, A = glv_coefficients(model)
    if not (np.isfinite(r).all() and np.isfinite(A).all()):
        raise InputError(f"{verb} needs finite growth rates and interactions.")
    return Community(r, A, tuple(model.species))


def require_values(model: Model, verb: str) -> None:
    """Raise unless `model` is one parameter set whose values are known."""
    if is_traced(model):
        raise InputError(f"{verb} reasons about values, so it cannot run under jit, grad or vmap.")
    require_single(model, verb)


def cancelled(total: Any, size: Any, tolerance: float = TOLERANCE) -> np.ndarray:
    """`total`, or zero where it is negligible beside the `size` of its terms."""
    return np.where(np.abs(total) <= tolerance * size, 0.0, total)


def difference(first: Any, second: Any) -> np.ndarray:
    """first - second, exactly zero where they agree within the tolerance."""
    return cancelled(first - second, np.abs(first) + np.abs(second))


def phrase(items: list[str]) -> str:
    """Some words as "a, b and c", cut short if there are many."""
    if len(items) > _MOST_NAMES:
        items = [*items[: _MOST_NAMES - 2], f"{len(items) - _MOST_NAMES + 2} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]])) or "no species"


def states(x: Any, count: int, name: str = "x") -> np.ndarray:
    """`x` as an array whose last axis runs over the species."""
    try:
        array = np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a concrete array of numbers.") from None
    if array.shape[-1:] != (count,):
        raise InputError(f"{name} must have shape (..., {count}); got {array.shape}.")
    return array


def abundances(x: Any, count: int) -> np.ndarray:
    """`states` that are not negative."""
    array = states(x, count)
    if (array < 0).any():
        raise InputError(f"Abundances cannot be negative; got {np.nanmin(array):g}.")
    return array
