"""What every optimiser gives."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvjax.inference.optimise.regression import RegressionStart
from lvjax.inference.problem.objective import Evaluation, Objective

NO_CONVERGENCE = "no convergence"


class Termination(NamedTuple):
    """Why an optimiser stopped, in the words of `Fit.status`, its notes and its warnings.

    Attributes:
        failed: Whether the point is of no use, so that `fit` raises unless told not to.
    """

    status: str
    failed: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


class Optimum(NamedTuple):
    """The best point that an optimiser found.

    Attributes:
        objective: What was minimised, and `theta` the point in its coordinates.
        estimates: The unknowns in their own units.
        evaluation: The likelihood there, without the axis of candidates.
        curvature: That of the objective there. With a penalty it may be too costly, and is None.
        starts: The number of starts tried, and `agreeing`, those that reached this point.
        regression: What chose the penalty and the start, in a penalised fit.
    """

    objective: Objective
    theta: Float[np.ndarray, " unknowns"]
    estimates: Float[np.ndarray, " unknowns"]
    evaluation: Evaluation
    curvature: Float[np.ndarray, "unknowns unknowns"] | None
    converged: bool
    termination: Termination
    iterations: int
    starts: int
    agreeing: int
    regression: RegressionStart | None = None
