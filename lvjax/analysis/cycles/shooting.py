"""The multiple-shooting equations of a periodic orbit, whose period is free or given.

The period is cut into segments, which are integrated as the members of one block. The unknowns
are the nodes at which the segments start, and each segment must end at the next node. For an
autonomous model the period is one more unknown, and a phase condition one more equation.

Nodes are in log abundance, so an orbit that passes close to an axis is as accurate there as
anywhere. An absent species keeps its plain abundance, 0, whose derivatives give its multiplier.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.analysis.equilibria.faces import Present, log_field
from lvjax.analysis.newton import Root, implicit, newton
from lvjax.integrate.options import Options, make_options
from lvjax.integrate.runs import integrate
from lvjax.integrate.system import System
from lvjax.models import Model
from lvjax.models.arrays import AnyArray

SEGMENTS = 32

# The share of a segment by which a forced model's nodes lie after the round fractions of its
# period. A jump exactly between two segments would be passed by neither, and lose its derivative.
_FORCED_OFFSET = 0.3819660112501051

Nodes = Float[AnyArray, "segments species"]


class Segments(NamedTuple):
    """The flow from each node to the time of the next, to first order.

    Attributes:
        transfers: The derivative of each segment's end in its start.
        tangents: The velocity at each node, if the period is free.
    """

    ends: Nodes
    transfers: Float[AnyArray, "segments species species"]
    tangents: Nodes | None


class PhaseCondition(NamedTuple):
    """The orbit may not slide along itself: its nodes leave `anchor` only across the flow.

    `normals` has one row if the period is free. A forcing fixes the phase, and then it has none.
    """

    anchor: Nodes
    normals: Float[AnyArray, "conditions nodes"]


class Shooting(NamedTuple):
    """The shooting problem of a model, for an orbit of the `present` species.

    Attributes:
        free_period: Whether the period is an unknown, as for an autonomous model. That of a forced
            model is given.
    """

    model: Model
    present: Present
    options: Options
    free_period: bool = True

    @property
    def phases(self) -> Float[np.ndarray, " segments"]:
        """The fraction of the period at which each node lies."""
        return (np.arange(SEGMENTS) + self._offset) / SEGMENTS

    def flow(
        self, nodes: Nodes, times: Array, starts: AnyArray = 0.0, *, with_tangent: bool = False
    ) -> Float[Array, "times segments species"]:
        """Where each node is after each of `times`; NaN where the solver failed.

        Args:
            starts: The time at which each node stands, for a forced model.
            with_tangent: Control the error of derivatives too, for a state that hardly moves.
        """
        model, present = self.model, self.present
        x = jnp.where(present, jnp.exp(jnp.where(present, nodes, 0)), nodes).T
        system = System.start(model, x, jnp.asarray(starts, nodes.dtype), with_tangent=with_tangent)
        # A factored species starts from its logarithm itself, which may lie below the float range.
        logarithmic = (present & jnp.array(model.factored))[:, None]
        system = system.restarted(
            jnp.where(logarithmic, nodes.T, system.w0), jnp.where(logarithmic, 1, system.scale)
        )
        run = integrate(system, times, self.options)
        logs, xs = jax.vmap(system.log_abundance)(run.ys), jax.vmap(system.abundance)(run.ys)
        states = jnp.where(present[:, None], logs, xs)
        return jnp.swapaxes(jnp.where(run.reached[:, None], states, jnp.nan), 1, 2)

    def states_at(
        self,
        nodes: Nodes,
        period: AnyArray,
        phases: Float[AnyArray, " points"],
        *,
        with_tangent: bool,
    ) -> Float[Array, "points species"]:
        """The log state at any fractions of the period, each reached from the node before it."""
        passed, rest = jnp.divmod(phases * SEGMENTS - self._offset, 1)
        segment = passed.astype(jnp.int32) % SEGMENTS
        starts, elapsed = period * jnp.asarray(self.phases)[segment], period * rest[None] / SEGMENTS
        logs = self.flow(nodes[segment], elapsed, starts, with_tangent=with_tangent)[0]
        return jnp.where(self.present, logs, -jnp.inf)

    def velocities(self, nodes: Nodes) -> Nodes:
        """The direction and speed of an autonomous flow at each node."""
        return jax.vmap(lambda logs: log_field(self.model, logs, self.present))(nodes)

    def phase_condition(self, anchor: Nodes) -> PhaseCondition:
        """The condition that keeps the phase of the nodes `anchor`."""
        if not self.free_period:
            return PhaseCondition(anchor, jnp.zeros((0, anchor.size), anchor.dtype))
        heading = self.velocities(anchor).reshape(1, -1)
        return PhaseCondition(anchor, heading / jnp.linalg.norm(heading))

    def residual(self, nodes: Nodes, ends: Nodes, phase: PhaseCondition) -> Float[Array, " rows"]:
        """The equations: the gap after each segment, and then the phase condition."""
        gaps = jnp.where(self.present, ends - jnp.roll(nodes, -1, axis=0), nodes)
        return jnp.append(gaps, phase.normals @ (nodes - phase.anchor).ravel())

    def segments(
        self, nodes: Nodes, period: AnyArray, change: Model | None = None
    ) -> tuple[Segments, Nodes | None]:
        """The linearised segments, and their ends' derivative along a `change` of parameters."""
        count = nodes.shape[1]

        def ends(nodes: Nodes, model: Model = self.model) -> Nodes:
            return self._replace(model=model)._ends(nodes, period)

        def along(weights: Array) -> tuple[Nodes, Nodes]:
            moved = jnp.broadcast_to(weights[:count], nodes.shape)
            if change is None:
                return jax.jvp(ends, (nodes,), (moved,))
            changed = jax.tree.map(lambda leaf: leaf * weights[count], change)
            return jax.jvp(ends, (nodes, self.model), (moved, changed))

        end, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(count + (change is not None)))
        tangents = self.velocities(nodes) if self.free_period else None
        in_change = None if change is None else slopes[..., count]
        return Segments(end, slopes[..., :count], tangents), in_change

    def linearise(
        self, nodes: Nodes, period: AnyArray, phase: PhaseCondition, change: Model | None = None
    ) -> tuple[Float[Array, " rows"], Float[Array, "rows columns"], Segments]:
        """The `residual`, its Jacobian and the segments.

        The columns are the flattened nodes, the log period if it is free, and then any `change`.
        """
        present, (segments, in_change) = self.present, self.segments(nodes, period, change)
        # Absent species are held at zero. Their transfers, which may overflow, are left out.
        blocks = jnp.where(present[:, None] & present, segments.transfers, jnp.diag(~present))
        own, following = jnp.eye(SEGMENTS), jnp.roll(jnp.eye(SEGMENTS), 1, axis=1)
        in_nodes = own[:, None, :, None] * blocks[:, :, None, :] - (
            following[:, None, :, None] * jnp.diag(present * 1.0)[None, :, None, :]
        )
        columns = [in_nodes.reshape(nodes.size, -1)]
        if self.free_period:
            columns.append((self.velocities(segments.ends) * period / SEGMENTS).ravel())
        if in_change is not None:
            columns.append(jnp.where(present, in_change, 0).ravel())
        in_phase = jnp.pad(phase.normals, [(0, 0), (0, len(columns) - 1)])
        jacobian = jnp.vstack([jnp.column_stack(columns), in_phase])
        return self.residual(nodes, segments.ends, phase), jacobian, segments

    @eqx.filter_jit
    def solve(
        self,
        guess: Nodes,
        period: AnyArray,
        iterations: AnyArray,
        tolerance: AnyArray,
        longest: AnyArray,
    ) -> tuple[Nodes, Array, Root]:
        """Newton's method from `guess`, keeping its phase: the nodes, the period and the root.

        The root's extras are the `Segments` before the last step.
        """
        phase = self.phase_condition(guess)
        root = newton(
            lambda z: self.linearise(*self._unpack(z, period), phase),
            self._pack(guess),
            iterations=iterations,
            tolerance=tolerance,
            longest=longest,
        )
        return *self._unpack(root.z, period), root

    def differentiable(self, nodes: Nodes, period: AnyArray) -> tuple[Nodes, Array]:
        """An isolated solution's nodes and period, with their implicit derivatives in the model.

        A given `period` brings its own derivative.
        """
        phase = lax.stop_gradient(self.phase_condition(nodes))

        def residual(z: Array) -> Array:
            nodes, length = self._unpack(z, period)
            return self.residual(
                nodes, self._ends(jnp.where(self.present, nodes, 0), length), phase
            )

        return self._unpack(implicit(residual, self._pack(nodes)), period)

    @property
    def _offset(self) -> float:
        return 0.0 if self.free_period else _FORCED_OFFSET

    def _ends(self, nodes: Nodes, period: AnyArray) -> Nodes:
        length = period[None] / SEGMENTS
        if self.free_period:
            return self.flow(nodes, length)[0]
        # A forced solution may stand still while its perturbations grow and decay.
        return self.flow(nodes, length, period * self.phases, with_tangent=True)[0]

    def _pack(self, nodes: Nodes) -> Float[Array, " unknowns"]:
        """The unknowns: the nodes, and for a free period the log of its ratio to the guess."""
        return jnp.pad(nodes.ravel(), (0, int(self.free_period)))

    def _unpack(self, z: Float[Array, " unknowns"], period: AnyArray) -> tuple[Nodes, Array]:
        if self.free_period:
            return z[:-1].reshape(SEGMENTS, -1), period * jnp.exp(z[-1])
        return z.reshape(SEGMENTS, -1), jnp.asarray(period)


@functools.cache
def shooting_options(rtol: float | None = None, max_steps: int = 20_000) -> Options:
    """Tight enough that periods and multipliers keep eight digits or more."""
    with jax.ensure_compile_time_eval():
        default = 1e-10 if jnp.result_type(float) == jnp.float64 else 1e-6
        return make_options(rtol=rtol or default, max_steps=max_steps, mode="forward")
