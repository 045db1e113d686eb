"""The equations of a branch of cycles: multiple shooting, with the period and a parameter free."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis.cycles.orbit import return_map
from lvjax.analysis.cycles.shooting import SEGMENTS, Nodes, Segments, Shooting
from lvjax.bifurcation.arclength import Vector
from lvjax.bifurcation.control import Control
from lvjax.integrate.options import Options
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

# Four e-folds, of the period or of the abundances all round the orbit, count as the whole range.
_PERIOD_WEIGHT = 0.25
_NODE_WEIGHT = 0.25 / math.sqrt(SEGMENTS)


class EndTests(NamedTuple):
    """The tests for the ways in which a branch of cycles can end.

    Attributes:
        shrunk: Whether the cycles have shrunk to a Hopf point.
        faded: Whether a species has become so rare, all round the orbit, that it has left.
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

    def problem(self, z: Any) -> Shooting:
        """The shooting problem at the point's value of the parameter."""
        return Shooting(self.control.apply(self.model, z[-1]), self.present, self.options)

    def pack(self, nodes: np.ndarray, period: float, u: float) -> np.ndarray:
        """The point of an orbit at the control's coordinate `u`. `nodes` and `period` undo it."""
        logs = (nodes - self.birth).ravel() * _NODE_WEIGHT
        return np.append(logs, [_PERIOD_WEIGHT * np.log(period / self.first_period), u])

    def nodes(self, z: Any) -> Nodes:
        return self.birth + z[..., :-2].reshape(*z.shape[:-1], SEGMENTS, -1) / _NODE_WEIGHT

    def period(self, z: Any) -> Any:
        xp: Any = jnp if isinstance(z, jax.Array) else np
        return self.first_period * xp.exp(z[..., -2] / _PERIOD_WEIGHT)

    def linearise(self, z: Vector, anchor: Vector) -> tuple[Array, Array, Segments]:
        model, change = jax.jvp(
            lambda u: self.control.apply(self.model, u), (z[-1],), (jnp.ones_like(z[-1]),)
        )
        phase = self.problem(anchor).phase_condition(self.nodes(anchor))
        residual, jacobian, segments = Shooting(model, self.present, self.options).linearise(
            self.nodes(z), self.period(z), phase, change
        )
        weights = np.append(np.full(len(z) - 2, _NODE_WEIGHT), [_PERIOD_WEIGHT, 1])
        return residual, jacobian / weights.astype(z.dtype), segments

    def describe(self, z: Vector, extras: Segments) -> AnyArray:
        return return_map(extras, jnp)

    def step_limit(self, z: Vector, tangent: Vector) -> tuple[Array, Array]:
        amplitude, growth = self._amplitude(z, tangent)
        # Through zero amplitude the branch would turn back on itself, and look like a fold.
        longest = jnp.where(growth < 0, -0.6 * amplitude / growth, jnp.inf)
        tests = self.end_tests(z, tangent)
        endless = (tests.stall < 1e-6) | (
            (tests.stall < 1e-2) & (self.period(z) > 50 * self.first_period)
        )
        return longest, tests.shrunk | tests.faded | (endless & tests.lingering)

    def end_tests(self, z: Vector, tangent: Vector) -> EndTests:
        nodes = self.nodes(z)
        amplitude, growth = self._amplitude(z, tangent)
        highest = nodes.max(axis=0)
        speeds = jnp.abs(self.problem(z).velocities(nodes)) * jnp.exp(nodes - highest)
        slowest = (speeds / jnp.where(self.present, speeds.max(axis=0), 1)).max(axis=1).min()
        return EndTests(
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
