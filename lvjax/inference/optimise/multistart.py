"""The search for the global optimum: many starts, led in by easier losses.

Over a long oscillating series, a small error in the period puts the model out of phase with most
of the data, and the loss has many local minima. Most starts therefore begin with the state pulled
to the data at every row, and the pull is relaxed to nothing; the others fit a growing window.
"""

import dataclasses

import jax
import numpy as np
import optax

from lvjax.inference.likelihood.interface import Variation
from lvjax.inference.optimise import first_order, levenberg
from lvjax.inference.optimise.levenberg import Minimum
from lvjax.inference.optimise.optimum import NO_CONVERGENCE, Optimum, Termination
from lvjax.inference.optimise.starts import draw_starts, fill_gaps, match_changes
from lvjax.inference.problem.objective import Objective
from lvjax.inference.problem.problem import Problem
from lvjax.integrate.options import Mode
from lvjax.integrate.status import Code, Status
from lvjax.progress import Progress

SAME_LOSS = 1e-3
"""Optima whose log-likelihoods differ by less than this count as one."""

_LEAD_IN_STAGES = 3
_SEARCH_RTOL = 1e-5


@dataclasses.dataclass(frozen=True)
class Multistart:
    """Descend from many starts, by Levenberg-Marquardt or with an optax `optimizer`.

    Attributes:
        starts: The starts in one round.
        rounds: The most rounds; another follows only while no two starts agree on the best.
    """

    starts: int = 32
    rounds: int = 1
    iterations: int = 500
    seed: int = 0
    optimizer: optax.GradientTransformation | None = None
    mode: Mode = "forward"

    def run(self, problem: Problem, guess: np.ndarray | None, progress: Progress) -> Optimum:
        rng, objective = np.random.default_rng(self.seed), problem.objective
        if self.starts == 1 and guess is not None:
            theta = draw_starts(problem, guess, 1, rng)
            return _choose(objective, [self._finish(objective, theta, Variation())])
        found: list[Minimum] = []
        for _ in range(self.rounds):
            found.append(self._round(problem, guess, rng, progress))
            optimum = _choose(objective, found)
            if optimum.agreeing > 1 and optimum.converged:
                break
        return optimum

    def _round(
        self,
        problem: Problem,
        guess: np.ndarray | None,
        rng: np.random.Generator,
        progress: Progress,
    ) -> Minimum:
        objective, number = problem.objective, np.arange(self.starts)
        data, dynamics = problem.likelihood.data, problem.likelihood.dynamics
        total = _LEAD_IN_STAGES + 3
        progress("regression", 0, total)
        start = draw_starts(problem, guess, self.starts, rng)
        # The first start is the guess itself, and goes straight for the true loss.
        direct = (number == 0) & (guess is not None)
        transitions = fill_gaps(data, problem.absent)
        if np.isfinite(transitions.states).all():
            regressed = np.asarray(match_changes(objective, transitions, start))
            start = np.where(((number % 2 == 0) & ~direct)[:, None], regressed, start)

        rows = int(data.lengths.max())
        windowed = (number % 8 >= 6) & ~direct
        pulls = np.geomspace(0.7, min(0.2, 3 / rows), _LEAD_IN_STAGES)
        windows = np.geomspace(min(1.0, max(0.15, 8 / rows)), 1, _LEAD_IN_STAGES + 1)
        plain = Variation(np.zeros(self.starts), np.ones(self.starts))

        loose = np.asarray(np.maximum(np.asarray(dynamics.options.rtol), _SEARCH_RTOL))
        # Wild starts are often stiff. A tight step limit drops them, unless it drops everything.
        for max_steps in (300 + 10 * rows, int(dynamics.max_steps)):
            rough = objective.with_solver(max_steps, rtol=loose)
            theta = start
            for stage, (pull, window) in enumerate(zip(pulls, windows, strict=False)):
                progress("leading in", 1 + stage, total)
                easier = Variation(pull * ~(windowed | direct), np.where(windowed, window, 1.0))
                theta, _ = self._improve(rough, theta, easier, 15, 1e-2)
            progress("whole series", total - 2, total)
            theta, losses = self._improve(rough, theta, plain, 50, 1e-4)
            if np.isfinite(losses).mean() >= 0.1:
                break

        progress("polishing", total - 1, total)
        contenders = ~(losses > losses.min() + max(10.0, 0.05 * data.used.sum()))
        careful = objective.with_solver(min(10 * max_steps, int(dynamics.max_steps)))
        minimum = self._finish(careful, theta, plain._replace(window=contenders.astype(float)))
        progress("done", total, total)
        return minimum

    def _improve(
        self,
        objective: Objective,
        theta: np.ndarray,
        variation: Variation,
        iterations: int,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.optimizer is None:
            minimum = levenberg.descend(
                objective, theta, variation, np.array(iterations), np.array(tolerance)
            )
            return np.asarray(minimum.theta), np.asarray(minimum.quadratic.loss)
        steps = np.array(min(20 * iterations, self.iterations))
        descent = first_order.descend(
            objective, self.optimizer, theta, variation, steps, np.array(tolerance)
        )
        return np.asarray(descent.theta), np.asarray(descent.loss)

    def _finish(self, objective: Objective, theta: np.ndarray, variation: Variation) -> Minimum:
        iterations, tolerance = np.array(self.iterations), np.array(1e-9)
        if self.optimizer is None:
            return jax.device_get(
                levenberg.descend(objective, theta, variation, iterations, tolerance)
            )
        descent = first_order.descend(
            objective, self.optimizer, theta, variation, iterations, tolerance
        )
        # No further step is taken: this only measures the curvature and the gap that is left.
        forward = objective.with_solver(mode="forward")
        minimum = levenberg.descend(
            forward, np.asarray(descent.theta), variation, np.array(0), tolerance
        )
        return jax.device_get(minimum._replace(iterations=descent.steps))


def best_of(losses: np.ndarray, steps: np.ndarray, converged: np.ndarray) -> int:
    """The position of the lowest loss; among equals, the first that converged and is not aliased.

    Evenly spaced samples of a cycle are matched exactly by faster cycles too, also by ones that
    turn the other way. Those take the solver far more steps.
    """
    tied = ~(losses > losses.min() + SAME_LOSS)
    slow = tied & (steps <= 1.5 * steps[tied].min())
    pool = slow & converged if (slow & converged).any() else slow
    return int(np.argmax(pool & ~(losses > losses[pool].min() + 1e-6)))


def _choose(objective: Objective, found: list[Minimum]) -> Optimum:
    """The best candidate of all rounds."""
    every = (
        found[0] if len(found) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    )
    losses, details = every.quadratic.loss, every.quadratic.details
    if np.isfinite(losses).any():
        position = best_of(losses, details.steps, every.converged)
    else:
        position = int(np.argmax(details.code != Code.OK))
    best = jax.tree.map(lambda leaf: leaf[position], every)
    theta, (loss, _, curvature, evaluation) = np.asarray(best.theta, float), best.quadratic
    agreeing = int((losses < loss + SAME_LOSS).sum())
    return Optimum(
        objective=objective,
        theta=theta,
        estimates=objective.unknowns.values(theta),
        # A likelihood whose derivatives are not finite counts as none.
        evaluation=evaluation if np.isfinite(loss) else evaluation._replace(loss=loss),
        curvature=curvature,
        converged=bool(best.converged),
        termination=_termination(best, lonely=len(losses) > 1 and agreeing == 1),
        iterations=int(best.iterations),
        starts=len(losses),
        agreeing=agreeing,
    )


def _termination(best: Minimum, lonely: bool) -> Termination:
    """The status of a search, and a warning where it calls for one."""
    if best.converged:
        doubt = "Only one start reached this optimum, so a better one may exist: raise starts."
        return Termination("ok", warnings=(doubt,) if lonely else ())
    status, cause = NO_CONVERGENCE, Status(best.quadratic.details.code)
    if np.isfinite(best.quadratic.loss):
        warning = (
            f"The optimiser did not converge in {best.iterations} iterations: the log-likelihood "
            f"could still rise by about {best.gap:.2g}. Raise max_iterations or starts, fix or "
            "bound the parameters that run away, or try another model."
        )
    elif cause.code == Code.OK:
        warning = (
            "The loss or its derivative is not finite at any start. Check the equations at the "
            "observed abundances."
        )
    else:
        status = cause.name
        warning = (
            f"No start gave a trajectory through the whole series ({cause}). Give a guess or "
            "bounds, raise starts, or for a stiff model pass solver=diffrax.Kvaerno5()."
        )
    return Termination(status, failed=True, warnings=(warning,))
