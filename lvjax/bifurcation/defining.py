"""The equations that a fold, Hopf point or invasion threshold satisfies, shared by every verb.

The unknowns are the face's coordinates, a unit vector v, and for a Hopf point the square of its
frequency, kappa. A fold or threshold has J v = 0. A Hopf point has (J^2 + kappa) v = 0, which
stays regular as the frequency falls to zero; with kappa below zero it is a neutral saddle.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.analysis.equilibria.normal_form import first_lyapunov
from lvjax.analysis.jacobian import state_jacobian
from lvjax.analysis.newton import by_autodiff, implicit, newton
from lvjax.bifurcation.arclength import Vector
from lvjax.bifurcation.equilibrium_curve import Face
from lvjax.models import Model, State
from lvjax.models.arrays import AnyArray

# How far a turn of v, and an e-fold of kappa, count in a curve's length.
_VECTOR_WEIGHT = 0.1
_KAPPA_WEIGHT = 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DefiningSystem:
    """The defining system of a point. It has an equation to spare, which fixes one parameter.

    Attributes:
        block: The species whose part of the Jacobian is critical: those present, or the invaders.
        rate: The unit of the Jacobian.
        oscillates: Whether it is a Hopf point.
    """

    face: Face
    block: Bool[AnyArray, " species"]
    rate: Float[AnyArray, ""]
    oscillates: bool = dataclasses.field(metadata={"static": True})

    @classmethod
    def near(cls, kind: str, model: Model, face: Face, z: State) -> tuple["DefiningSystem", Vector]:
        """The system for a point of this kind near `z`, and a first guess of its unknowns."""
        linear = face.linearisation(model, z)
        block = face.present
        if kind == "branch":
            # The invaders are the absent species in the eigenvector of the rate nearest zero.
            values, vectors = linear.traced_modes(~face.present)
            block = ~face.present & (jnp.abs(vectors[:, jnp.argmin(jnp.abs(values))]) > 1e-6)
        values, vectors = linear.traced_modes(block)
        # The Jacobian of one species is zero at its fold, so its size is taken a little way off.
        aside = face.linearisation(model, z + 0.02)
        nearby = jnp.maximum(jnp.abs(linear.jacobian), jnp.abs(aside.jacobian))
        rate, extra = jnp.where(jnp.outer(block, block) | (kind == "branch"), nearby, 0).max(), []
        if kind == "hopf":
            _, first, second = least_damped_pair(values)
            product = (values[first] * values[second]).real
            rate = jnp.sqrt(jnp.abs(product))
            # Any real vector of the pair's plane will do, but no eigenvector.
            vector = ((0.8 + 0.3j) * vectors[:, first] + 0.4 * vectors[:, second]).real
            extra = [_KAPPA_WEIGHT * jnp.arcsinh(jnp.sign(product))[None]]
        else:
            nearest = vectors[:, jnp.argmin(jnp.abs(values))]
            vector = (nearest / nearest[jnp.argmax(jnp.abs(nearest))]).real
        system = cls(face, block, jnp.where(rate > 0, rate, 1), kind == "hopf")
        v = _VECTOR_WEIGHT * vector / jnp.linalg.norm(vector)
        return system, jnp.concatenate([z, v, *extra])

    def split(self, unknowns: Any) -> tuple[Any, Any, Any]:
        """The face's coordinates, v, and kappa in units of `rate` squared."""
        count = len(self.block)
        xp: Any = jnp if isinstance(unknowns, jax.Array) else np
        kappa = xp.sinh(unknowns[..., 2 * count] / _KAPPA_WEIGHT) if self.oscillates else 0.0
        return unknowns[..., :count], unknowns[..., count : 2 * count] / _VECTOR_WEIGHT, kappa

    def matrix(self, model: Model, z: State) -> Float[Array, "species species"]:
        """The critical block of the Jacobian, with a harmless diagonal for the other species."""
        jacobian = self.face.linearisation(model, z).jacobian / self.rate
        return jnp.where(jnp.outer(self.block, self.block), jacobian, 3 * jnp.eye(len(z)))

    def residual(self, model: Model, unknowns: Vector, gauge: Vector) -> Vector:
        """Zero at the point. `gauge` is from the method of that name."""
        z, v, kappa = self.split(unknowns)
        matrix = self.matrix(model, z)
        conditions = [self.face.residual(model, z), (v @ v - 1)[None]]
        if not self.oscillates:
            return jnp.concatenate([*conditions, matrix @ v])
        return jnp.concatenate([*conditions, matrix @ (matrix @ v) + kappa * v, (gauge @ v)[None]])

    def gauge(self, model: Model, unknowns: Vector) -> Vector:
        """The direction in which v could turn within a Hopf point's plane, and so must not."""
        z, v, _ = self.split(unknowns)
        turned = self.matrix(model, z) @ v
        turned -= v * (v @ turned) / (v @ v)
        return lax.stop_gradient(turned / jnp.maximum(jnp.linalg.norm(turned), 1e-30))

    def oscillation(self, model: Model, unknowns: Vector) -> tuple[Array, Array, Array]:
        """The frequency, the first Lyapunov coefficient, and that over the size of its terms."""
        z, v, kappa = self.split(unknowns)
        x, frequency = self.face.abundance(z), self.rate * jnp.sqrt(kappa)
        v = v * (jnp.abs(x) + self.face.unit)
        eigenvector = v - 1j * state_jacobian(model, 0.0, x) @ v / frequency
        coefficient, size = first_lyapunov(model, x, frequency, eigenvector)
        return frequency, coefficient, coefficient / size

    def solve(
        self, family: Callable[[Array], Model], unknowns: Vector, u: Array
    ) -> tuple[Vector, Array]:
        """Newton's method in the unknowns and then `u`, the coordinate of a `family` of models."""
        gauge = self.gauge(family(u), unknowns)
        root = newton(
            by_autodiff(lambda y: self.residual(family(y[-1]), y[:-1], gauge)),
            jnp.append(unknowns, u),
            iterations=25,
            longest=0.1,
        )
        return root.z, root.converged

    def tracked(self, family: Callable[[Array], Model], root: Vector) -> Vector:
        """A root from `solve`, with its derivative in whatever `family` closes over."""
        root = lax.stop_gradient(root)
        gauge = self.gauge(family(root[-1]), root[:-1])
        return implicit(lambda y: self.residual(family(y[-1]), y[:-1], gauge), root)


def least_damped_pair(values: Array) -> tuple[Array, Array, Array]:
    """The damping ratio, and positions, of the two eigenvalues that are nearest to a Hopf point.

    The ratio, half their sum over the root of their product, is smooth where two real eigenvalues
    turn complex. Pairs of opposite sign, which lead to a neutral saddle, are a last resort.
    """
    finite = jnp.isfinite(values)
    values = jnp.where(finite, values, 1)
    sums, products = values[:, None] + values, values[:, None] * values
    plain = lax.stop_gradient(products)
    matched = (jnp.abs(plain.imag) <= 1e-6 * jnp.abs(plain)) & (
        jnp.abs(sums.imag) <= 1e-6 * jnp.abs(values)
    )
    usable = matched & jnp.outer(finite, finite) & ~jnp.eye(len(values), dtype=bool)
    ratios = sums.real / (2 * jnp.sqrt(jnp.abs(products.real) + jnp.finfo(sums.real.dtype).tiny))
    costs = jnp.where(usable, jnp.arctan(jnp.abs(ratios)) + 2 * (plain.real <= 0), jnp.inf)
    first, second = jnp.unravel_index(jnp.argmin(costs), costs.shape)
    return ratios[first, second], first, second
