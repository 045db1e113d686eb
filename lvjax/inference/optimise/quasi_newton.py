"""L-BFGS within bounds, preconditioned by a curvature that is given, in reverse mode.

It is for hundreds of unknowns, where Levenberg-Marquardt's fresh curvature at every step costs too
much. The loop runs in Python, around one compiled gradient: each step needs triangular solves whose
size changes with the unknowns that are at a bound.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
import optax
import scipy.linalg
from jaxtyping import Float

from lvjax.inference.likelihood import Variation
from lvjax.inference.problem.objective import Evaluation, Objective, evaluate
from lvjax.models.arrays import AnyArray

Vector = Float[np.ndarray, " unknowns"]
Blocks = Sequence[tuple[np.ndarray, np.ndarray]]
"""A block-diagonal curvature of the likelihood: the unknowns in each block, and its matrix."""

SETTLED = 1e-3
"""A gain in log-likelihood that is too small to matter."""

_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_lbfgs_start, _lbfgs_direction = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


def value_and_gradient(
    objective: Objective, theta: Vector, pull: float = 0.0
) -> tuple[float, Vector, Evaluation]:
    """The objective (inf unless its gradient is finite), its gradient, and the likelihood."""
    (loss, evaluation), gradient = jax.device_get(
        _with_gradient(objective, theta, np.array([pull]))
    )
    sound = np.isfinite(loss) and np.isfinite(gradient).all()
    return float(loss) if sound else np.inf, np.asarray(gradient, float), evaluation


@eqx.filter_jit
def _with_gradient(objective: Objective, theta: AnyArray, pull: AnyArray) -> tuple:
    def alone(theta: AnyArray) -> tuple:
        return jax.tree.map(lambda leaf: leaf[0], evaluate(objective, theta[None], Variation(pull)))

    return jax.value_and_grad(alone, has_aux=True)(theta)


def remaining_gain(objective: Objective, blocks: Blocks, theta: Vector, gradient: Vector) -> float:
    """How far the objective could still fall, by the quadratic with this curvature."""
    free = ~_blocked(objective, theta, -gradient)
    whitened = _Whitening(objective, blocks, free).gradient(gradient)
    return float(whitened @ whitened / 2)


class _Whitening:
    """Coordinates of the free unknowns in which the penalised curvature is the identity."""

    def __init__(self, objective: Objective, blocks: Blocks, free: np.ndarray) -> None:
        precision = (
            np.zeros(len(free)) if objective.penalty is None else objective.penalty.precision
        )
        self.factors = []
        for places, matrix in blocks:
            if (kept := free[places]).any():
                inner = matrix[np.ix_(kept, kept)]
                # The floor discounts directions in which a whole unit hardly changes the loss.
                extra = precision[places[kept]] + 1e-3 + 1e-10 * np.diagonal(inner)
                factor = scipy.linalg.cholesky(inner + np.diag(extra), lower=True)
                self.factors.append((places[kept], factor))

    def gradient(self, gradient: Vector) -> Vector:
        return self._solve(gradient, "N")

    def step(self, whitened: Vector) -> Vector:
        return self._solve(whitened, "T")

    def _solve(self, vector: Vector, trans: str) -> Vector:
        result = np.zeros_like(vector)
        for places, factor in self.factors:
            result[places] = scipy.linalg.solve_triangular(
                factor, vector[places], trans, lower=True, check_finite=False
            )
        return result


def descend(
    objective: Objective, blocks: Blocks, theta: Vector, pull: float, steps: int
) -> tuple[Vector, float, int]:
    """A lower point, the objective there and the steps taken. An unknown stays at a bound it meets.

    Optax gives the directions, in whitened coordinates. The line search is ours: optax's know no
    bounds, and compile the solver again.
    """
    loss, gradient, _ = value_and_gradient(objective, theta, pull)
    free, fresh, taken = ~_blocked(objective, theta, -gradient), True, 0
    while taken < steps:
        if fresh:
            whitening, position = _Whitening(objective, blocks, free), 0 * theta
            memory = _lbfgs_start(position)
        whitened = whitening.gradient(gradient)
        if whitened @ whitened / 2 < 1e-3 * SETTLED:
            break
        update, memory = _lbfgs_direction(whitened, memory, position)
        # With no history yet, the Gauss-Newton step is the best one known.
        direction = -whitened if fresh else -np.asarray(update, float)
        step = whitening.step(direction)
        if (stuck := free & _blocked(objective, theta, step)).any():
            free, fresh = free & ~stuck, True
            continue
        found = _line_search(objective, theta, pull, loss, gradient, step)
        if found is None and fresh:
            break
        taken, fresh = taken + 1, found is None
        if found is not None:
            length, theta, loss, gradient = found
            position = position + length * direction
            if (stuck := free & _blocked(objective, theta, step)).any():
                free, fresh = free & ~stuck, True
    return theta, loss, taken


def _line_search(
    objective: Objective, theta: Vector, pull: float, loss: float, gradient: Vector, step: Vector
) -> tuple[float, Vector, float, Vector] | None:
    """The first length that gains enough, with its point, loss and gradient."""
    if not gradient @ step < 0:
        return None
    reach = np.where(objective.unknowns.positive, 2, 2 + np.abs(theta))
    lengths = min(1, 1 / np.abs(step / reach).max()) * 0.3 ** np.arange(12)
    # Stopping at the first bound, not just short of it, keeps the steps from dwindling.
    room = np.where(step > 0, objective.unknowns.upper, objective.unknowns.lower) - theta
    first = (room[step != 0] / step[step != 0]).min() * (1 + 1e-12)
    for length in sorted([*lengths, *[first] * int(first < lengths[0])], reverse=True):
        trial = np.clip(theta + length * step, objective.unknowns.lower, objective.unknowns.upper)
        reached, slope, _ = value_and_gradient(objective, trial, pull)
        if reached <= loss + 1e-4 * min(gradient @ (trial - theta), 0):
            return length, trial, reached, slope
    return None


def _blocked(objective: Objective, theta: Vector, step: Vector) -> np.ndarray:
    """Which unknowns a bound keeps from moving along `step`."""
    lower, upper = objective.unknowns.lower, objective.unknowns.upper
    return ((theta <= lower) & (step <= 0)) | ((theta >= upper) & (step >= 0))
