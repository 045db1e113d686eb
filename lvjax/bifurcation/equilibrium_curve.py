"""The equations of a branch of equilibria on one face.

A species' coordinate is the inverse hyperbolic sine of its abundance: logarithmic over many
decades, yet able to reach zero. Its equation is its per-capita rate, which stays regular there, so
a branch runs straight into the face below and ends on it exactly.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.equilibria.faces import relative_rates
from lvjax.analysis.equilibria.spectrum import Linearisation, linearise
from lvjax.analysis.jacobian import field
from lvjax.analysis.linalg import epsilon
from lvjax.analysis.newton import by_autodiff
from lvjax.analysis.units import natural_units
from lvjax.bifurcation.arclength import Curve, Limits, Vector
from lvjax.bifurcation.control import Control, Ray
from lvjax.models import Model, State, structure_of
from lvjax.models.arrays import AnyArray

E_FOLDS = 8.0
"""The e-folds of abundance that count as far as the parameter's whole range."""

FARTHEST = 30 / E_FOLDS
"""A branch that gets this far is unbounded."""

# Below this share of its usual abundance, a species' coordinate is linear.
_LINEAR_BELOW = 0.02
_FAINT = 1e-9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Face:
    """The coordinates and equations of equilibria with some species absent.

    Attributes:
        unit: For each species, the abundance below which its coordinate is linear.
        closed: The species that stay at zero once they are there: those with no inflow.
    """

    unit: Float[AnyArray, " species"]
    present: Bool[AnyArray, " species"]
    closed: Bool[AnyArray, " species"]

    @classmethod
    def of(cls, model: Model, control: Control | Ray, x: np.ndarray) -> "Face":
        """The face of the species that are present in `x`, scaled for abundances near it."""
        usual = x if (x > 0).all() else np.where(x > 0, x, natural_units(model).abundance)
        others = ~np.eye(len(x), dtype=bool)
        closed = [
            known or is_invariant(model, control, usual, rest)
            for known, rest in zip(structure_of(model).invariant_faces, others, strict=True)
        ]
        return cls(_LINEAR_BELOW * usual, x > 0, np.array(closed))

    @classmethod
    def logarithmic(cls, x: State, present: Any) -> tuple["Face", State]:
        """A face on which no species comes near zero, and the coordinates of `x` on it."""
        unit = _FAINT * jnp.where(present, x, jnp.max(x))
        z = jnp.where(present, jnp.arcsinh(1 / _FAINT) / E_FOLDS, 0)
        return cls(unit, present, jnp.ones(len(x), bool)), z

    def abundance(self, z: Any) -> Any:
        xp: Any = jnp if isinstance(z, jax.Array) else np
        return xp.where(self.present, self.unit * xp.sinh(E_FOLDS * z), 0)

    def state(self, z: np.ndarray) -> np.ndarray:
        """The abundances to report for a curve's unknowns, of which the species' come first."""
        return np.maximum(self.abundance(z[..., : len(self.unit)]), 0)

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return np.arcsinh(x / self.unit) / E_FOLDS

    def residual(self, model: Model, z: State) -> State:
        """Zero at an equilibrium. An absent species' coordinate is held at 0."""
        x = self.abundance(z)
        rates = relative_rates(model, x)
        if not all(model.factored):
            rates = jnp.where(self.closed, rates, field(model, 0.0, x))
        return jnp.where(self.present, rates, z)

    def linearisation(self, model: Model, z: State) -> Linearisation:
        """The linearised dynamics in units of each abundance, where they are well scaled."""
        x = self.abundance(z)
        return linearise(model, x, jnp.abs(x) + self.unit)

    def box(self, parameters: int, longest: float) -> Limits:
        """The limits of a curve in the species' coordinates and then `parameters` controls."""
        lower = np.append(np.where(self.present, 0.0, -np.inf), np.zeros(parameters))
        upper = np.append(np.full(len(self.unit), FARTHEST), np.ones(parameters))
        return Limits(lower, upper, np.array(longest), np.array(epsilon() ** 0.6), np.array(True))


class EquilibriumInfo(NamedTuple):
    """The linearised dynamics at a sample, and the Jacobian of the branch's own equations."""

    dynamics: Linearisation
    equations: Float[AnyArray, "species unknowns"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(Curve):
    """A `Curve` in the species' coordinates and then that of a `Control` or a `Ray`."""

    model: Model
    control: Any
    face: Face

    def linearise(self, z: Vector, anchor: Vector) -> tuple[Array, Array, Array]:
        residual, jacobian, _ = by_autodiff(
            lambda z: self.face.residual(self.control.apply(self.model, z[-1]), z[:-1])
        )(z)
        return residual, jacobian, jacobian

    def describe(self, z: Vector, extras: Array) -> EquilibriumInfo:
        model = self.control.apply(self.model, z[-1])
        return EquilibriumInfo(self.face.linearisation(model, z[:-1]), extras)


def is_invariant(
    model: Model, control: Control | Ray, usual: np.ndarray, present: np.ndarray
) -> bool:
    """Whether nothing flows into the absent species, at scattered states and parameter values."""
    rng = np.random.default_rng(0)
    states = usual * rng.lognormal(0, 3, (16, len(usual))) * present
    rates = np.asarray(_fields(model, control, states, rng.uniform(size=16)))
    return not (np.abs(rates[:, ~present]) > 0).any()


@jax.jit
def _fields(model: Model, control: Control | Ray, states: AnyArray, places: AnyArray) -> Array:
    return jax.vmap(lambda x, u: field(control.apply(model, u), 0.0, x))(states, places)
