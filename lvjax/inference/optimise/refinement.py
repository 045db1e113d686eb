"""The optimiser of a penalised community: one descent, in reverse mode, from a regression."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax

from lvjax.inference.likelihood import Variation
from lvjax.inference.optimise import first_order, quasi_newton
from lvjax.inference.optimise.optimum import NO_CONVERGENCE, Optimum, Termination
from lvjax.inference.optimise.quasi_newton import SETTLED, Blocks, value_and_gradient
from lvjax.inference.optimise.regression import RegressionStart, regression_start
from lvjax.inference.problem.objective import (
    Evaluation,
    Objective,
    evaluate,
    information,
    information_is_affordable,
)
from lvjax.inference.problem.problem import Problem
from lvjax.integrate.options import Mode
from lvjax.integrate.solution import Code, Status
from lvjax.progress import Progress

_PULLS = (0.8, 0.4, 0.15)
_LEAD_IN_STEPS = 25
# The regression, each pull, and the whole series.
_STAGES = len(_PULLS) + 2
# Steps between fresh curvatures.
_ROUND = 80

_evaluate = eqx.filter_jit(evaluate)


class _Refined(NamedTuple):
    """A point with the objective there, which is inf where trajectories fail."""

    theta: np.ndarray
    loss: float
    iterations: int
    converged: bool


@dataclasses.dataclass(frozen=True)
class Refinement:
    """Regress, then descend the penalised likelihood if the settings say `refine`.

    Attributes:
        optimizer: The user's, in place of preconditioned L-BFGS.
    """

    iterations: int
    optimizer: optax.GradientTransformation | None
    mode: ClassVar[Mode] = "reverse"

    def run(self, problem: Problem, guess: np.ndarray | None, progress: Progress) -> Optimum:
        progress("regression", 0, _STAGES)
        start = regression_start(problem)
        objective, theta = start.objective, start.theta
        refined, initial = None, np.inf
        if problem.settings.refine:
            initial, _, evaluation = value_and_gradient(objective, theta)
            # A wild trial step is often stiff, and not worth following to the end.
            limit = 500 + 20 * problem.likelihood.data.lengths.max()
            limit += 3 * evaluation.steps if np.isfinite(initial) else 0
            limited = objective.with_solver(min(limit, problem.likelihood.dynamics.max_steps))
            others = []
            if guess is not None:
                own = objective.unknowns.coordinates(guess[problem.columns])
                others.append(np.where(np.isnan(own), theta, own))
            refined = self._refine(start._replace(objective=limited), others, progress)
            theta = refined.theta
            evaluation = value_and_gradient(objective, theta)[2]
        else:
            # Without the gradient, which takes far longer to compile.
            batch = _evaluate(objective, theta[None], Variation(pull=np.zeros(1)))[1]
            evaluation = jax.tree.map(lambda leaf: leaf[0], jax.device_get(batch))
        progress("done", _STAGES, _STAGES)
        return Optimum(
            objective=objective,
            theta=theta,
            estimates=np.clip(objective.unknowns.values(theta), *problem.limits),
            evaluation=evaluation,
            curvature=None,
            converged=refined is not None and refined.converged,
            termination=self._termination(evaluation, refined, initial),
            iterations=0 if refined is None else refined.iterations,
            starts=1,
            agreeing=int(np.isfinite(evaluation.loss)),
            regression=start,
        )

    def _refine(
        self, start: RegressionStart, others: list[np.ndarray], progress: Progress
    ) -> _Refined:
        """Lead in by multiple shooting, then descend from the best of that, start and `others`."""
        objective, theta, used = start.objective, start.theta, 0
        steps = min(_LEAD_IN_STEPS * (1 if self.optimizer is None else 8), self.iterations // 6)
        for stage, pull in enumerate(_PULLS if steps else ()):
            progress("leading in", 1 + stage, _STAGES)
            theta = _shrink_until_finite(objective, theta, pull)
            found = self._round(objective, start.curvature, theta, pull, steps)
            theta, used = found.theta, used + found.iterations

        def loss(theta: np.ndarray) -> float:
            return value_and_gradient(objective, theta)[0]

        progress("whole series", _STAGES - 1, _STAGES)
        theta = min([start.theta, _shrink_until_finite(objective, theta, 0.0), *others], key=loss)
        while True:
            steps = self.iterations - used
            steps = min(steps, _ROUND) if self.optimizer is None else steps
            before, found = loss(theta), self._round(objective, start.curvature, theta, 0.0, steps)
            theta, used = found.theta, used + found.iterations
            if found.converged or not found.loss < before - 1e-3 * SETTLED:
                return found._replace(iterations=used)

    def _round(
        self, objective: Objective, rough: Blocks, theta: np.ndarray, pull: float, steps: int
    ) -> _Refined:
        """Some steps under one curvature. It has converged if `theta` was an optimum already."""
        loss, gradient, _ = value_and_gradient(objective, theta, pull)
        stay = _Refined(theta, loss, 0, False)
        if not np.isfinite(loss):
            return stay
        blocks = rough
        if information_is_affordable(objective):
            exact = information(objective, theta, pull)
            blocks = [(np.arange(len(theta)), exact)] if np.isfinite(exact).all() else blocks
        # A rough curvature can understate the gain that is left.
        gain = quasi_newton.remaining_gain(objective, blocks, theta, gradient)
        if gain < SETTLED * (1e-2 if blocks is rough else 1):
            return stay._replace(converged=True)
        if not steps:
            return stay
        if self.optimizer is None:
            return _Refined(*quasi_newton.descend(objective, blocks, theta, pull, steps), False)
        variation, tolerance = Variation(pull=np.array([pull])), np.array(1e-3 * SETTLED)
        descent = first_order.descend(
            objective, self.optimizer, theta[None], variation, np.array(steps), tolerance
        )
        found = np.asarray(descent.theta, float)[0]
        reached = value_and_gradient(objective, found, pull)[0]
        best = stay._replace(theta=found, loss=reached) if reached < loss else stay
        return best._replace(iterations=np.asarray(descent.steps).item())

    def _termination(
        self, evaluation: Evaluation, refined: _Refined | None, initial: float
    ) -> Termination:
        """It has failed only where refinement neither converged nor improved anything."""
        notes = ("Not refined: these are the regression's estimates.",) if refined is None else ()
        no_gain = refined is not None and not refined.loss < initial
        if not np.isfinite(evaluation.loss):
            cause = Status(evaluation.code)
            status, why = (
                (NO_CONVERGENCE, "the likelihood is not finite")
                if cause.code == Code.OK
                else (cause.name, str(cause))
            )
            remedy = "Refinement could not mend it. Loosen fixed" if refined else "Refine it"
            warning = (
                f"The estimated model has no trajectory through the whole series ({why}), so it "
                f"has no likelihood and cannot predict. {remedy}, or bound the diagonal of A "
                "below zero."
            )
            return Termination(status, no_gain, notes, (warning,))
        if refined is None:
            return Termination("ok", notes=notes)
        gain = (
            f"raised the penalised log-likelihood by {initial - refined.loss:.4g}"
            if np.isfinite(initial)
            else "mended the regression's model, whose trajectories failed"
        )
        if refined.converged:
            note = f"Refinement converged in {refined.iterations} iterations, and {gain}."
            return Termination("ok", notes=(note,))
        ending = (
            f"stopped at its limit of {self.iterations} iterations (max_iterations)"
            if refined.iterations >= self.iterations
            else f"stalled after {refined.iterations} iterations"
        )
        warning = f"Refinement {ending}, without converging. It {gain}."
        return Termination(NO_CONVERGENCE, no_gain, warnings=(warning,))


def _shrink_until_finite(objective: Objective, theta: np.ndarray, pull: float) -> np.ndarray:
    """The point, with its rates shrunk until no trajectory blows up, if that is possible."""
    unknowns = objective.unknowns
    for factor in (1, 0.9, 0.7, 0.5, 0.25, 0.1, 0.01, 0):
        shrunk = np.where(unknowns.positive, theta, factor * theta)
        shrunk = np.clip(shrunk, unknowns.lower, unknowns.upper)
        if np.isfinite(value_and_gradient(objective, shrunk, pull)[0]):
            return shrunk
    return theta
