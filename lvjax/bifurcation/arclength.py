"""Pseudo-arclength continuation of any curve given by m equations in m + 1 unknowns.

The unknowns must be free of units, and scaled so that a step of 0.02 is a modest change in any.
"""

import enum
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Bool, Float

from lvjax.analysis.newton import newton
from lvjax.models.arrays import AnyArray

CAPACITY = 192
"""The points that one call can return."""

SHORTEST_STEP = 1e-9
# The turn of the tangent that a step aims for, and the most that it may make, in radians.
_USUAL_TURN = 0.1
_SHARPEST_TURN = 0.3
# A longer step that reverses the orientation may have jumped to a neighbouring branch.
_CROSSING_STEP = 2e-4

Vector = Float[AnyArray, " unknowns"]


class Curve(Protocol):
    """The equations of a curve. It must be a pytree of arrays."""

    def linearise(self, z: Vector, anchor: Vector) -> tuple[Array, Array, Any]:
        """The residual, its Jacobian and any extras. `anchor` is the predicted point."""

    def describe(self, z: Vector, extras: Any) -> Any:
        """What to keep for each point."""

    def step_limit(self, z: Vector, tangent: Vector) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The longest sensible step from here, and whether the curve has come to its own end."""
        return jnp.array(jnp.inf), jnp.array(False)


class Stop(enum.IntEnum):
    """Why a curve ends: on a bound, back at its start, by its own test, or as Newton fails."""

    RUNNING = 0
    BOUND = 1
    CLOSED = 2
    FINISHED = 3
    STUCK = 4


class Limits(NamedTuple):
    """The bounds on a curve's unknowns and steps.

    Attributes:
        lower: With `upper`, a box. The curve ends exactly on its side.
        careful: Whether to approach a change of orientation in short steps.
    """

    lower: Vector
    upper: Vector
    longest: AnyArray
    tolerance: AnyArray
    careful: AnyArray


class Sample(NamedTuple):
    """A point of a curve. `orientation` changes sign where another curve crosses it."""

    z: Vector
    tangent: Vector
    orientation: AnyArray
    info: Any


class Arc(NamedTuple):
    """A piece of a curve, in the first `count` of `samples`. `step` is the one to go on with."""

    samples: Sample
    count: AnyArray
    stop: AnyArray
    step: AnyArray


class _Continuation(NamedTuple):
    """The state of the loop. The predictor follows the direction `aim`, with curvature `bend`."""

    arc: Arc
    last: Sample
    aim: Vector
    bend: Vector


@jax.jit
def advance(
    curve: Curve,
    z: Vector,
    direction: Vector,
    origin: Vector,
    step: AnyArray,
    points: AnyArray,
    limits: Limits,
) -> Arc:
    """Correct `z` across `direction`, then follow the curve that way for up to `points` points.

    It stops on coming back to `origin`.
    """

    @jax.jit
    def correct(guess: Vector, across: Vector, heading: Vector) -> tuple[Sample, Any]:
        def linearise(z: Vector) -> tuple[Array, Array, Any]:
            residual, jacobian, extras = curve.linearise(z, guess)
            rows = jnp.vstack([jacobian, across])
            return jnp.append(residual, across @ (z - guess)), rows, extras

        root = newton(linearise, guess, iterations=9, tolerance=limits.tolerance, longest=0.25)
        rows = root.jacobian.at[-1].set(heading)
        factors = jax.scipy.linalg.lu_factor(rows / jnp.abs(rows).max(axis=1, keepdims=True))
        tangent = jax.scipy.linalg.lu_solve(factors, jnp.zeros_like(guess).at[-1].set(1))
        length = jnp.linalg.norm(tangent)
        pivots = jnp.diagonal(factors[0]) * jnp.where(factors[1] == jnp.arange(len(guess)), 1, -1)
        # The determinant itself could underflow; its sign and least pivot have the same zeros.
        orientation = jnp.prod(jnp.sign(pivots)) * jnp.abs(pivots).min()
        info = curve.describe(root.z, root.extras)
        return Sample(root.z, tangent / length, orientation, info), root

    def iterate(state: _Continuation) -> _Continuation:
        arc, last = state.arc, state.last
        first = arc.count == 0
        move = jnp.where(first, 0, arc.step * (state.aim + 0.5 * arc.step * state.bend))
        room = jnp.where(move > 0, limits.upper, limits.lower) - last.z
        fractions = jnp.where(move != 0, room / jnp.where(move != 0, move, 1), jnp.inf)
        at_bound, side = fractions.min() <= 1, jnp.arange(len(z)) == fractions.argmin()
        guess = last.z + jnp.minimum(fractions.min(), 1) * move
        guess = jnp.where(at_bound & side, jnp.where(move > 0, limits.upper, limits.lower), guess)
        new, root = correct(guess, jnp.where(at_bound, side, last.tangent), last.tangent)
        new = new._replace(z=jnp.where(at_bound & side, guess, new.z))

        chord = new.z - last.z
        length = jnp.linalg.norm(chord)
        turn = jnp.linalg.norm(new.tangent - last.tangent)
        # On a face the equations may have no tangent, and the chord has to serve.
        patched = at_bound & ~(turn < _SHARPEST_TURN) & (arc.step < _CROSSING_STEP)
        new = new._replace(tangent=jnp.where(patched, last.tangent, new.tangent))
        crossed = limits.careful & ~at_bound & (new.orientation * last.orientation < 0)
        smooth = ((turn < _SHARPEST_TURN) | patched) & ~(crossed & (arc.step > _CROSSING_STEP))
        near = jnp.linalg.norm(new.z - guess) < 0.3 * arc.step + 10 * limits.tolerance
        inside = ((new.z >= limits.lower - 1e-12) & (new.z <= limits.upper + 1e-12)).all()
        sound = root.converged & jnp.isfinite(new.tangent.sum()) & (first | (smooth & near))
        new = new._replace(z=jnp.where(inside, jnp.clip(new.z, limits.lower, limits.upper), new.z))
        keep, overshot = sound & (inside | first), sound & ~inside & ~first & ~at_bound

        longest, finished = curve.step_limit(new.z, new.tangent)
        growth = jnp.clip(_USUAL_TURN / turn, 0.6, jnp.where(root.iterations > 5, 0.8, 2))
        longest = jnp.minimum(longest, limits.longest)
        step = jnp.minimum(arc.step * jnp.where(first, 1, growth), longest)
        step = jnp.where(keep, step, arc.step * jnp.where(overshot, 0.999, 0.4))
        along = (origin - last.z) @ chord / length**2
        gap = jnp.linalg.norm(last.z + along * chord - origin)
        closed = (along > 1e-3) & (along <= 1) & (gap < 0.05 * length)
        stop = jnp.select(
            [
                keep & at_bound,
                keep & ~first & closed,
                keep & ~first & finished,
                ~keep & (first | (step < SHORTEST_STEP)),
            ],
            [Stop.BOUND.value, Stop.CLOSED.value, Stop.FINISHED.value, Stop.STUCK.value],
            Stop.RUNNING.value,
        )
        samples = jax.tree.map(lambda all, one: all.at[arc.count].set(one), arc.samples, new)
        # After an overshoot the chord is the better aim: along it, the side is sure to be met.
        retry = jnp.where(overshot, 1.01 * chord / arc.step, last.tangent)
        aim = jnp.where(keep, new.tangent, retry)
        bend = jnp.where(keep & ~first & (length > 1e-6), (new.tangent - last.tangent) / length, 0)
        last = jax.tree.map(lambda new, old: jnp.where(keep, new, old), new, last)
        arc = Arc(samples, arc.count + keep, stop.astype(jnp.int32), step)
        return _Continuation(arc, last, aim, bend)

    shapes = jax.eval_shape(lambda: correct(z, direction, direction)[0])
    blank = jax.tree.map(jnp.zeros_like, shapes)
    samples = jax.tree.map(lambda leaf: jnp.zeros((CAPACITY, *leaf.shape), leaf.dtype), blank)
    empty = Arc(samples, jnp.int32(0), jnp.int32(0), step)
    return lax.while_loop(
        lambda state: (state.arc.stop == Stop.RUNNING) & (state.arc.count < points),
        iterate,
        _Continuation(empty, blank._replace(z=z, tangent=direction), direction, 0 * z),
    ).arc
