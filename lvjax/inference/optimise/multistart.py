"""The search for the global optimum: many starts, led in by easier losses.

Over a long oscillating series, a small error in the period puts the model out of phase with most
of the data, and the loss has many local minima. Most starts therefore begin with the state pulled
to the data at every row, and the pull is relaxed to nothing; the others fit a growing window.
A filter follows the data anyway, so its starts need no such lead.
"""

import dataclasses

import jax
import numpy as np
import optax

from lvjax.inference.likelihood import Variation
from lvjax.inference.optimise import first_order, levenberg
from lvjax.inference.optimise.curvature import with_measured_curvature
from lvjax.inference.optimise.levenberg import Minimum
from lvjax.inference.optimise.optimum import NO_CONVERGENCE, Optimum, Termination
from lvjax.inference.optimise.starts import draw_starts, regressed_starts
from lvjax.inference.options import NOISE
from lvjax.inference.problem.objective import Objective
from lvjax.inference.problem.problem import Problem
from lvjax.integrate.options import Mode
from lvjax.integrate.solution import Code, Status
from lvjax.progress import Progress

SAME_LOSS = 1e-3
"""Optima whose log-likelihoods differ by less than this count as one."""

FILTER_STARTS = 16
"""The usual number of starts with process noise, whose likelihood has few local optima."""

_LEAD_IN_STAGES = 3
_SEARCH_RTOL, _FILTER_SEARCH_RTOL = 1e-5, 1e-4
_FIRST_ROWS = 150
# A candidate whose loss is within this of the best may yet win.
_CONTENDER = 10.0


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
            return self.descend_from(objective, draw_starts(problem, guess, 1, rng))
        found: list[Minimum] = []
        for _ in range(self.rounds):
            found.append(self._round(problem, guess, rng, progress))
            optimum = _choose(objective, found)
            if optimum.agreeing > 1 and optimum.converged:
                break
        return with_measured_curvature(optimum, self._plain, self.starts)

    def descend_from(self, objective: Objective, theta: np.ndarray) -> Optimum:
        """The optimum below one start."""
        if objective.likelihood.follows_data and self.optimizer is None:
            steps = min(30, self.iterations)
            theta, _ = self._improve(_loosened(objective), theta, Variation(), steps, 1e-6)
        optimum = _choose(objective, [self._finish(objective, theta, Variation())])
        return with_measured_curvature(optimum, Variation(), 1)

    @property
    def _plain(self) -> Variation:
        """No variation, in the shape of the others, so that one compiled program serves."""
        return Variation(np.zeros(self.starts), np.ones(self.starts))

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
        regressed = (number % 2 == 0) & ~direct
        start = np.where(regressed[:, None], regressed_starts(problem, start), start)

        rows = int(data.lengths.max())
        windowed = (number % 8 >= 6) & ~direct
        pulls = np.geomspace(0.7, min(0.2, 3 / rows), _LEAD_IN_STAGES)
        windows = np.geomspace(min(1.0, max(0.15, 8 / rows)), 1, _LEAD_IN_STAGES + 1)
        plain, filtered = self._plain, problem.likelihood.follows_data
        stages = [] if filtered else list(zip(pulls, windows, strict=False))
        margin = max(_CONTENDER, 0.05 * data.used.sum())

        # Wild starts are often stiff. A tight step limit drops them, unless it drops everything.
        for max_steps in (300 + 10 * rows, int(dynamics.max_steps)):
            rough = _loosened(objective).with_solver(max_steps)
            theta = start
            for stage, (pull, window) in enumerate(stages):
                progress("leading in", 1 + stage, total)
                easier = Variation(pull * ~(windowed | direct), np.where(windowed, window, 1.0))
                theta, _ = self._improve(rough, theta, easier, 15, 1e-2)
            progress("whole series", total - 2, total)
            if filtered:
                theta, losses = self._race(rough, theta, margin)
            else:
                theta, losses = self._improve(rough, theta, plain, 50, 1e-4)
            if np.isfinite(losses).mean() >= 0.1:
                break

        progress("polishing", total - 1, total)
        theta, losses = self._with_edges(problem, rough, theta, losses)
        contenders = ~(losses > losses.min() + margin)
        careful = objective.with_solver(min(10 * max_steps, int(dynamics.max_steps)))
        minimum = self._finish(careful, theta, plain._replace(window=contenders.astype(float)))
        progress("done", total, total)
        return minimum

    def _race(
        self, objective: Objective, theta: np.ndarray, margin: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Descend, and drop the starts that lag: a batch takes as long as its stiffest member."""
        rows, running = int(objective.likelihood.data.lengths.max()), np.ones(self.starts, bool)
        for iterations, kept in ((8, 0.5), (14, 0.25), (28, 0)):
            # While starts are still wild, the beginning of a long series tells as much.
            share = min(1.0, _FIRST_ROWS / rows) if kept == 0.5 else 1.0
            limit = int(share * objective.likelihood.dynamics.max_steps)
            variation = self._plain._replace(window=share * running)
            moved, losses = self._improve(
                objective.with_solver(limit), theta, variation, iterations, 1e-3
            )
            leading = losses.argsort().argsort() < kept * self.starts
            theta, running = moved, leading | (losses < losses.min() + share * margin)
        return theta, losses

    def _with_edges(
        self, problem: Problem, objective: Objective, theta: np.ndarray, losses: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The candidates, each moved to no process noise, or to no other, if that fits better.

        The likelihood often has an optimum at either edge besides one between them (Dennis et
        al., 2006), and descents from inside rarely find those.
        """
        unknowns = objective.unknowns
        levels = np.isin(problem.columns, problem.layout.columns.get(NOISE, ()))
        for edge in filter(np.any, (unknowns.spread & ~levels, unknowns.spread & levels)):
            upper = np.where(edge, unknowns.lower, unknowns.upper)
            held = objective._replace(unknowns=dataclasses.replace(unknowns, upper=upper))
            # A few steps show whether the edge can compete.
            running = self._plain._replace(window=(losses < losses.min() + _CONTENDER) * 1.0)
            moved, found = self._improve(held, np.minimum(theta, upper), running, 3, 1e-3)
            if found.min() < losses.min() + _CONTENDER:
                moved, found = self._improve(held, moved, running, 30, 1e-3)
                theta = np.where((found < losses)[:, None], moved, theta)
                losses = np.minimum(found, losses)
        return theta, losses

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
            minimum = levenberg.descend(objective, theta, variation, iterations, tolerance)
            return jax.device_get(minimum)
        descent = first_order.descend(
            objective, self.optimizer, theta, variation, iterations, tolerance
        )
        # No further step is taken: this only measures the curvature and the gap that is left.
        forward = objective.with_solver(mode="forward")
        minimum = levenberg.descend(
            forward, np.asarray(descent.theta), variation, np.array(0), tolerance
        )
        return jax.device_get(minimum._replace(iterations=descent.steps))


def _loosened(objective: Objective) -> Objective:
    """The objective at a tolerance that is enough to find the way."""
    likelihood = objective.likelihood
    least = _FILTER_SEARCH_RTOL if likelihood.follows_data else _SEARCH_RTOL
    return objective.with_solver(
        rtol=np.asarray(np.maximum(likelihood.dynamics.options.rtol, least))
    )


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
    every = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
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
        estimates=objective.unknowns.estimates(theta),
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
