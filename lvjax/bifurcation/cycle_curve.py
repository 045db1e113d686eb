"""The equations of a branch of cycles: multiple shooting, with the period and a parameter free."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.cycles import shooting
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes
from lvjax.bifurcation.arclength import Vector
from lvjax.bifurcation.control import Control
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# Four e-folds, of the period or of the abundances all round the orbit, count as the whole range.
_PERIOD_WEIGHT = 0.25
_NODE_WEIGHT = 0.25 / math.sqrt(SEGMENTS)


class Symptoms(NamedTuple):
    """Signs that a branch is near an end of its own.

    Attributes:
        stall: The change of the parameter's coordinate for an e-fold of the period.
        lingering: Whether the orbit all but stops somewhere, as it does near an equilibrium.
    """

    shrunk: Any
    faded: Any
    stall: Any
    lingering: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CycleCurve:
    """A `Curve` in the scaled nodes, the scaled log period, and the control.

    Attributes:
        birth: The log abundances of the Hopf point that the branch starts from.
        smallest: The amplitude, in log abundance, at which cycles count as a Hopf point.
    """

    model: Model
    control: Control
    present: Bool[AnyArray, " species"]
    birth: Float[AnyArray, " species"]
    first_period: Float[AnyArray, ""]
    smallest: Float[AnyArray, ""]
    options: Options

    def pack(self, nodes: np.ndarray, period: float, u: float) -> np.ndarray:
        logs = (nodes - self.birth).ravel() * _NODE_WEIGHT
        return np.append(logs, [_PERIOD_WEIGHT * np.log(period / self.first_period), u])

    def nodes(self, z: Any) -> Nodes:
        return self.birth + z[..., :-2].reshape(*z.shape[:-1], SEGMENTS, -1) / _NODE_WEIGHT

    def period(self, z: Any) -> Any:
        xp: Any = jnp if isinstance(z, jax.Array) else np
        return self.first_period * xp.exp(z[..., -2] / _PERIOD_WEIGHT)

    def linearise(self, z: Vector, anchor: Vector) -> tuple[Array, Array, tuple]:
        nodes, period = self.nodes(z), self.period(z)
        model, change = jax.jvp(
            lambda u: self.control.apply(self.model, u), (z[-1],), (jnp.ones_like(z[-1]),)
        )
        end, transfers, pushed = shooting.linearise_segments(
            model, nodes, self.present, period, self.options, change
        )
        gaps, jacobian = shooting.periodicity(model, nodes, self.present, period, end, transfers)
        weights = np.append(np.full(nodes.size, _NODE_WEIGHT), _PERIOD_WEIGHT).astype(z.dtype)
        jacobian = jnp.column_stack(
            [jacobian / weights, jnp.where(self.present, pushed, 0).ravel()]
        )
        # The orbit may not slide along itself, away from the predicted one.
        predicted = self.control.apply(self.model, anchor[-1])
        heading = shooting.velocities(predicted, self.nodes(anchor), self.present).ravel()
        heading = jnp.append(heading / jnp.linalg.norm(heading), jnp.zeros(2))
        extras = transfers, shooting.velocities(model, nodes, self.present)
        return jnp.append(gaps, heading @ (z - anchor)), jnp.vstack([jacobian, heading]), extras

    def describe(self, z: Vector, extras: tuple) -> Array:
        return shooting.return_map(*extras)

    def restraint(self, z: Vector, tangent: Vector) -> tuple[Array, Array]:
        amplitude, growth = self._amplitude(z, tangent)
        # Through zero amplitude the branch would turn back on itself, and look like a fold.
        longest = jnp.where(growth < 0, -0.6 * amplitude / growth, jnp.inf)
        signs = self.symptoms(z, tangent)
        endless = (signs.stall < 1e-6) | (
            (signs.stall < 1e-2) & (self.period(z) > 50 * self.first_period)
        )
        return longest, signs.shrunk | signs.faded | (endless & signs.lingering)

    def symptoms(self, z: Vector, tangent: Vector) -> Symptoms:
        nodes, model = self.nodes(z), self.control.apply(self.model, z[-1])
        amplitude, growth = self._amplitude(z, tangent)
        highest = nodes.max(axis=0)
        speeds = jnp.abs(shooting.velocities(model, nodes, self.present)) * jnp.exp(nodes - highest)
        slowest = (speeds / jnp.where(self.present, speeds.max(axis=0), 1)).max(axis=1).min()
        return Symptoms(
            shrunk=(growth < 0) & (amplitude < 1.5 * self.smallest),
            faded=(highest < self.birth - 14).any(),
            stall=jnp.where(
                tangent[-2] > 1e-3, _PERIOD_WEIGHT * jnp.abs(tangent[-1] / tangent[-2]), jnp.inf
            ),
            lingering=slowest < 1e-3,
        )

    def _amplitude(self, z: Vector, tangent: Vector) -> tuple[Array, Array]:
        """The root mean square of the orbit about its mean, and its change along the branch."""
        return jax.jvp(lambda z: jnp.sqrt(self.nodes(z).var(axis=0).sum()), (z,), (tangent,))
