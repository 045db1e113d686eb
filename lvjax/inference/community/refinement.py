"""Descending the penalised likelihood from the regression's estimate, in reverse mode."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg

from lvjax.inference.community.objective import (
    Objective,
    Point,
    curvature_is_affordable,
    information,
    measure,
)
from lvjax.inference.first_order import Descent, run_optimizer
from lvjax.models.arrays import AnyArray
from lvjax.progress import Progress

Blocks = Sequence[tuple[np.ndarray, np.ndarray]]
"""A block-diagonal curvature: the unknowns in each block, and its matrix."""

_PULLS = (0.8, 0.4, 0.15)
_LEAD_IN_STEPS = 25
# Steps between fresh curvatures.
_ROUND = 80
# A gain in log-likelihood that is too small to matter.
_SETTLED = 1e-3

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_start, _lbfgs_direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Refined(NamedTuple):
    """The best point, with the objective there and at the start; inf where trajectories fail."""

    point: Point
    loss: float
    initial: float
    converged: bool
    iterations: int


@dataclasses.dataclass(frozen=True)
class Refinement:
    """How to refine.

    Attributes:
        rough: A stand-in for the data's curvature, where that is too costly.
        optimizer: The user's, in place of preconditioned L-BFGS.
    """

    objective: Objective
    rough: Blocks
    optimizer: optax.GradientTransformation | None
    iterations: int
    progress: Progress

    def run(self, start: Point, guess: Point | None) -> Refined:
        """Lead in by multiple shooting, then descend from the best of that, start and guess."""
        initial, _, details = measure(self.objective, start)
        # A wild trial step is often stiff, and not worth following to the end.
        problem = self.objective.problem
        limit = 500 + 20 * problem.observations.rows.max()
        limit += 3 * details.steps if np.isfinite(initial) else 0
        limit = np.array(min(limit, problem.max_steps), np.int32)
        hasty = eqx.tree_at(lambda o: o.problem.max_steps, self.objective, limit)
        return dataclasses.replace(self, objective=hasty)._run(start, guess, initial)

    def _run(self, start: Point, guess: Point | None, initial: float) -> Refined:
        point, used, stages = start, 0, len(_PULLS) + 1
        steps = min(_LEAD_IN_STEPS * (1 if self.optimizer is None else 8), self.iterations // 6)
        for stage, pull in enumerate(_PULLS if steps else ()):
            self.progress("leading in", 1 + stage, stages + 1)
            point, _, taken, _ = self._round(self._tamed(point, pull), pull, steps)
            used += taken
        self.progress("whole series", stages, stages + 1)
        candidates = [start, self._tamed(point, 0.0), *([] if guess is None else [guess])]
        point = min(candidates, key=lambda point: measure(self.objective, point)[0])

        while True:
            steps = self.iterations - used
            steps = min(steps, _ROUND) if self.optimizer is None else steps
            before = measure(self.objective, point)[0]
            point, loss, taken, converged = self._round(point, 0.0, steps)
            used += taken
            if converged or not loss < before - 1e-3 * _SETTLED:
                break
        self.progress("done", stages + 1, stages + 1)
        return Refined(point, loss, initial, converged, used)

    def _tamed(self, point: Point, pull: float) -> Point:
        """The point, with its rates shrunk until no trajectory blows up, if that is possible."""
        objective = self.objective
        for factor in (1, 0.9, 0.7, 0.5, 0.25, 0.1, 0.01, 0):
            shrunk = np.where(objective.problem.unknowns.positive, point, factor * point)
            shrunk = np.clip(shrunk, objective.lower, objective.upper)
            if np.isfinite(measure(objective, shrunk, pull)[0]):
                return shrunk
        return point

    def _round(self, point: Point, pull: float, steps: int) -> tuple[Point, float, int, bool]:
        """A lower point, its loss, the steps taken, and whether the given one was an optimum."""
        objective = self.objective
        loss, gradient, _ = measure(objective, point, pull)
        if not np.isfinite(loss):
            return point, loss, 0, False
        blocks = self.rough
        if curvature_is_affordable(objective.problem):
            exact = information(objective.problem, point, pull)
            blocks = [(np.arange(len(point)), exact)] if np.isfinite(exact).all() else blocks
        free = ~_blocked(objective, point, -gradient)
        whitened = _Whitening(blocks, objective.stiffness, free).gradient(gradient)
        # A rough curvature can understate the gain that is left.
        if whitened @ whitened / 2 < _SETTLED * (1e-2 if blocks is self.rough else 1):
            return point, loss, 0, True
        if not steps:
            return point, loss, 0, False
        if self.optimizer is None:
            return *_quasi_newton(objective, blocks, point, pull, steps), False
        descent = _follow(objective, self.optimizer, point, np.array(pull), np.array(steps))
        reached = measure(objective, found := np.asarray(descent.theta, float), pull)[0]
        point, loss = (found, reached) if reached < loss else (point, loss)
        return point, loss, int(descent.steps), False


class _Whitening:
    """Coordinates of the free unknowns in which the penalised curvature is the identity."""

    def __init__(self, blocks: Blocks, stiffness: Point, free: np.ndarray) -> None:
        self.factors = []
        for places, matrix in blocks:
            if (kept := free[places]).any():
                inner = matrix[np.ix_(kept, kept)]
                # The floor discounts directions in which a whole unit hardly changes the loss.
                extra = stiffness[places[kept]] + 1e-3 + 1e-10 * np.diagonal(inner)
                factor = scipy.linalg.cholesky(inner + np.diag(extra), lower=True)
                self.factors.append((places[kept], factor))

    def gradient(self, gradient: Point) -> Point:
        return self._solve(gradient, "N")

    def step(self, whitened: Point) -> Point:
        return self._solve(whitened, "T")

    def _solve(self, vector: Point, trans: str) -> Point:
        result = np.zeros_like(vector)
        for places, factor in self.factors:
            result[places] = scipy.linalg.solve_triangular(
                factor, vector[places], trans, lower=True, check_finite=False
            )
        return result


def _quasi_newton(
    objective: Objective, blocks: Blocks, point: Point, pull: float, steps: int
) -> tuple[Point, float, int]:
    """Optax's L-BFGS in whitened coordinates. An unknown that meets a bound stays there.

    The line search is ours: optax's know no bounds, and compile the solver again.
    """
    loss, gradient, _ = measure(objective, point, pull)
    free, fresh, taken = ~_blocked(objective, point, -gradient), True, 0
    while taken < steps:
        if fresh:
            whitening, position = _Whitening(blocks, objective.stiffness, free), 0 * point
            memory = _lbfgs_start(position)
        whitened = whitening.gradient(gradient)
        if whitened @ whitened / 2 < 1e-3 * _SETTLED:
            break
        update, memory = _lbfgs_direction(whitened, memory, position)
        # With no history yet, the Gauss-Newton step is the best one known.
        direction = -whitened if fresh else -np.asarray(update, float)
        step = whitening.step(direction)
        if (stuck := free & _blocked(objective, point, step)).any():
            free, fresh = free & ~stuck, True
            continue
        found = _line_search(objective, point, pull, loss, gradient, step)
        if found is None and fresh:
            break
        taken, fresh = taken + 1, found is None
        if found is not None:
            length, point, loss, gradient = found
            position = position + length * direction
            if (stuck := free & _blocked(objective, point, step)).any():
                free, fresh = free & ~stuck, True
    return point, loss, taken


def _line_search(
    objective: Objective, point: Point, pull: float, loss: float, gradient: Point, step: Point
) -> tuple[float, Point, float, Point] | None:
    """The first length that gains enough, with its point, loss and gradient."""
    if not gradient @ step < 0:
        return None
    reach = np.where(objective.problem.unknowns.positive, 2, 2 + np.abs(point))
    lengths = min(1, 1 / np.abs(step / reach).max()) * 0.3 ** np.arange(12)
    # Stopping at the first bound, not just short of it, keeps the steps from dwindling.
    room = np.where(step > 0, objective.upper, objective.lower) - point
    first = (room[step != 0] / step[step != 0]).min() * (1 + 1e-12)
    for length in sorted([*lengths, *[first] * int(first < lengths[0])], reverse=True):
        trial = np.clip(point + length * step, objective.lower, objective.upper)
        reached, slope, _ = measure(objective, trial, pull)
        if reached <= loss + 1e-4 * min(gradient @ (trial - point), 0):
            return length, trial, reached, slope
    return None


def _blocked(objective: Objective, point: Point, step: Point) -> np.ndarray:
    """Which unknowns a bound keeps from moving along `step`."""
    return ((point <= objective.lower) & (step <= 0)) | ((point >= objective.upper) & (step >= 0))


@eqx.filter_jit
def _follow(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    point: AnyArray,
    pull: AnyArray,
    steps: AnyArray,
) -> Descent:
    # Per observation, so that a learning rate means the same for any amount of data.
    count = (objective.problem.observations.weights > 0).sum()
    return run_optimizer(
        lambda point: objective.loss(point, pull)[0] / count,
        optimizer,
        jnp.asarray(point),
        objective.lower,
        objective.upper,
        steps,
        1e-3 * _SETTLED / count,
    )
