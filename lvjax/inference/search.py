"""The search for the global optimum: many starts, led in by easier losses.

Over a long oscillating series, a small error in the period puts the model out of phase with most
of the data, and the loss has many local minima. Most starts therefore begin with the state pulled
to the data at every row, and the pull is relaxed to nothing; the others fit a growing window.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float

from lvjax.inference.design import Design
from lvjax.inference.first_order import optimise
from lvjax.inference.levenberg import Minimum, descend
from lvjax.inference.problem import Problem, Variation
from lvjax.inference.regression import fill_gaps, regress
from lvjax.integrate.status import Code
from lvjax.models.parameters import START
from lvjax.progress import Progress

SAME_LOSS = 1e-3
"""Optima whose log-likelihoods differ by less than this count as one."""

_LEAD_IN_STAGES = 3
_SEARCH_RTOL = 1e-5


class Outcome(NamedTuple):
    """The best candidate as a `Minimum` without its batch axis, and every start's last loss."""

    best: Minimum
    losses: Float[np.ndarray, " starts"]

    @property
    def agreeing(self) -> int:
        return int((self.losses < self.best.quadratic.loss + SAME_LOSS).sum())


@dataclasses.dataclass(frozen=True)
class Search:
    """How to search.

    Attributes:
        starts: The starts in one round.
        rounds: The most rounds; another follows only while no two starts agree on the best.
    """

    starts: int
    rounds: int
    iterations: int
    seed: int
    optimizer: optax.GradientTransformation | None
    progress: Progress

    def run(self, design: Design, guess: np.ndarray | None) -> Outcome:
        """Search from scratch, or around the flat row `guess`, whose start is NaN."""
        rng = np.random.default_rng(self.seed)
        if self.starts == 1 and guess is not None:
            theta = _draw_starts(design, guess, 1, rng)
            return _choose([self._finish(design.problem, theta, Variation())])
        found: list[Minimum] = []
        for _ in range(self.rounds):
            found.append(self._round(design, guess, rng))
            outcome = _choose(found)
            if outcome.agreeing > 1 and outcome.best.converged:
                break
        return outcome

    def _round(self, design: Design, guess: np.ndarray | None, rng: np.random.Generator) -> Minimum:
        problem, number = design.problem, np.arange(self.starts)
        total = _LEAD_IN_STAGES + 3
        self.progress("regression", 0, total)
        start = _draw_starts(design, guess, self.starts, rng)
        # The first start is the guess itself, and goes straight for the true loss.
        direct = (number == 0) & (guess is not None)
        transitions = fill_gaps(problem.observations, design.absent)
        if np.isfinite(transitions.states).all():
            regressed = np.asarray(regress(problem, transitions, start))
            start = np.where(((number % 2 == 0) & ~direct)[:, None], regressed, start)

        rows = int(problem.observations.rows.max())
        windowed = (number % 8 >= 6) & ~direct
        pulls = np.geomspace(0.7, min(0.2, 3 / rows), _LEAD_IN_STAGES)
        windows = np.geomspace(min(1.0, max(0.15, 8 / rows)), 1, _LEAD_IN_STAGES + 1)
        plain = Variation(np.zeros(self.starts), np.ones(self.starts))

        # Wild starts are often stiff. A tight step limit drops them, unless it drops everything.
        for max_steps in (300 + 10 * rows, int(problem.max_steps)):
            rough = _with_effort(problem, _SEARCH_RTOL, max_steps)
            theta = start
            for stage, (pull, window) in enumerate(zip(pulls, windows, strict=False)):
                self.progress("leading in", 1 + stage, total)
                easier = Variation(pull * ~(windowed | direct), np.where(windowed, window, 1.0))
                theta, _ = self._improve(rough, theta, easier, 15, 1e-2)
            self.progress("whole series", total - 2, total)
            theta, losses = self._improve(rough, theta, plain, 50, 1e-4)
            if np.isfinite(losses).mean() >= 0.1:
                break

        self.progress("polishing", total - 1, total)
        contenders = ~(
            losses
            > losses.min() + max(10.0, 0.05 * problem.observations.weights.astype(bool).sum())
        )
        careful = _with_effort(problem, 0.0, min(10 * max_steps, int(problem.max_steps)))
        minimum = self._finish(careful, theta, plain._replace(window=contenders.astype(float)))
        self.progress("done", total, total)
        return minimum

    def _improve(
        self,
        problem: Problem,
        theta: np.ndarray,
        variation: Variation,
        iterations: int,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.optimizer is None:
            minimum = descend(problem, theta, variation, np.array(iterations), np.array(tolerance))
            return np.asarray(minimum.theta), np.asarray(minimum.quadratic.loss)
        steps = np.array(min(20 * iterations, self.iterations))
        descent = optimise(problem, self.optimizer, theta, variation, steps, np.array(tolerance))
        return np.asarray(descent.theta), np.asarray(descent.loss)

    def _finish(self, problem: Problem, theta: np.ndarray, variation: Variation) -> Minimum:
        iterations, tolerance = np.array(self.iterations), np.array(1e-9)
        if self.optimizer is None:
            return jax.device_get(descend(problem, theta, variation, iterations, tolerance))
        descent = optimise(problem, self.optimizer, theta, variation, iterations, tolerance)
        # No further step is taken: this only measures the curvature and the gap that is left.
        forward = dataclasses.replace(
            problem, options=dataclasses.replace(problem.options, mode="forward")
        )
        minimum = descend(forward, np.asarray(descent.theta), variation, np.array(0), tolerance)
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


def _choose(found: list[Minimum]) -> Outcome:
    every = (
        found[0] if len(found) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *found)
    )
    losses, details = every.quadratic.loss, every.quadratic.details
    if np.isfinite(losses).any():
        position = best_of(losses, details.steps, every.converged)
    else:
        position = int(np.argmax(details.code != Code.OK))
    return Outcome(jax.tree.map(lambda leaf: leaf[position], every), losses)


def _with_effort(problem: Problem, rtol: float, max_steps: int) -> Problem:
    """The problem with at least the tolerance `rtol`, and another step limit."""
    loose = np.maximum(np.asarray(problem.options.rtol), rtol)
    return eqx.tree_at(
        lambda p: (p.options.rtol, p.max_steps),
        problem,
        (np.asarray(loose), np.array(max_steps, np.int32)),
    )


def _draw_starts(
    design: Design, guess: np.ndarray | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Coordinates scattered about the natural sizes, and about the guess where there is one."""
    layout, unknowns = design.layout, design.problem.unknowns
    series, columns = unknowns.places()
    number = np.arange(count)[:, None]
    scatter = np.exp(rng.normal(size=(count, len(columns))) * (number > 0))
    signs = np.where(layout.constraints[columns] == "real", rng.choice([-1, 1], scatter.shape), 1)
    # Self-limited communities do not blow up before the search can mend them.
    if "A" in layout.columns and design.problem.model.interchangeable_species:
        signs[:, np.isin(columns, np.diagonal(layout.columns["A"]))] = -1
    if guess is not None:
        own = np.sign(np.nan_to_num(guess[columns]))
        signs = np.where((own != 0) & (number % 8 != 4), own, signs)
    values = signs * design.natural[columns] * scatter
    if guess is not None:
        scatter[1:2] = 1
        near = (number < 2) | (number % 8 == 3) | (number % 8 == 6)
        values = np.where(near & np.isfinite(guess[columns]), guess[columns] * scatter, values)

    data = design.problem.observations
    seen = (data.weights > 0) & (data.values > 0)
    first = np.take_along_axis(np.where(seen, data.values, np.nan), seen.argmax(axis=0)[None], 0)[0]
    known = np.full(unknowns.index.shape, np.nan)
    known[:, layout.columns[START]] = first.T
    values = np.where(np.isfinite(known[series, columns]), known[series, columns], values)
    return unknowns.coordinates(values)
