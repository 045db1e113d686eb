"""The search for the global optimum: many starts, led in by easier losses.

Over a long oscillating series, a small error in the period puts the model out of phase with most
of the data, and the loss has many local minima. Most starts therefore begin with the state pulled
to the data at every row, and the pull is relaxed to nothing; the others fit a growing window.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from lvjax.inference.likelihood import RowBatch, Variation
from lvjax.inference.observation.values import Observations, Table
from lvjax.inference.optimise import first_order, levenberg
from lvjax.inference.optimise.curvature import with_measured_curvature
from lvjax.inference.optimise.levenberg import Minimum, minimise
from lvjax.inference.optimise.optimum import NO_CONVERGENCE, Optimum, Termination
from lvjax.inference.options import NOISE
from lvjax.inference.problem.objective import Objective, Quadratic, normal_equations, with_slopes
from lvjax.inference.problem.problem import Problem
from lvjax.inference.problem.unknowns import Thetas
from lvjax.integrate.options import Mode
from lvjax.integrate.solution import Code, Status
from lvjax.models import undelayed_field, with_parameters
from lvjax.models.layout import Layout
from lvjax.models.parameters import START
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
            return self.descend_from(objective, _draw_starts(problem, guess, 1, rng))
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
        start = _draw_starts(problem, guess, self.starts, rng)
        # The first start is the guess itself, and goes straight for the true loss.
        direct = (number == 0) & (guess is not None)
        transitions = _fill_gaps(data, problem.absent)
        if np.isfinite(transitions.states).all():
            regressed = np.asarray(_match_changes(objective, transitions, start))
            start = np.where(((number % 2 == 0) & ~direct)[:, None], regressed, start)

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


class Transitions(NamedTuple):
    """The state at each row with its gaps filled, and the weight of each change between rows."""

    states: Table
    weights: Table


def _draw_starts(
    problem: Problem, guess: np.ndarray | None, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Coordinates scattered about the natural sizes, and about the guess where there is one."""
    layout, unknowns = problem.layout, problem.unknowns
    series, columns = unknowns.places()
    number = np.arange(count)[:, None]
    scatter = np.exp(rng.normal(size=(count, len(columns))) * (number > 0))
    signs = np.where(problem.signed, rng.choice([-1, 1], scatter.shape), 1)
    # Self-limited communities do not blow up before the search can mend them.
    if "A" in layout.columns and problem.model.interchangeable_species:
        signs[:, np.isin(columns, np.diagonal(layout.columns["A"]))] = -1
    if guess is not None:
        own = np.sign(np.nan_to_num(guess[columns]))
        signs = np.where((own != 0) & (number % 8 != 4), own, signs)
    values = signs * problem.natural[columns] * scatter
    if guess is not None:
        scatter[1:2] = 1
        near = (number < 2) | (number % 8 == 3) | (number % 8 == 6)
        values = np.where(near & np.isfinite(guess[columns]), guess[columns] * scatter, values)

    data = problem.likelihood.data
    seen = data.used & (data.values > 0)
    first = np.take_along_axis(np.where(seen, data.values, np.nan), seen.argmax(axis=0)[None], 0)[0]
    known = np.full(unknowns.index.shape, np.nan)
    known[:, layout.columns[START]] = first.T
    values = np.where(np.isfinite(known[series, columns]), known[series, columns], values)
    return unknowns.coordinates(values)


def _fill_gaps(observations: Observations, absent: np.ndarray) -> Transitions:
    """Average replicates and interpolate gaps in logs. A species never seen is NaN."""
    states = np.full(observations.values.shape, np.nan)
    trust = observations.trust
    seen = observations.used & (observations.values > 0)
    for series, species in zip(*np.nonzero(seen.any(axis=0).T), strict=True):
        rows, elapsed = seen[:, species, series], observations.elapsed[:, series]
        times, group = np.unique(elapsed[rows], return_inverse=True)
        totals = np.bincount(group, np.log(observations.values[rows, species, series]))
        logs = totals / np.bincount(group)
        states[:, species, series] = np.exp(np.interp(elapsed, times, logs))
    moves = np.diff(observations.elapsed, axis=0)[:, None] > 0
    # A change into or out of a gap is a guess, but it keeps sparse designs usable.
    weights = np.maximum(trust[1:] * trust[:-1], 0.01) * moves * ~absent.T
    return Transitions(np.where(absent.T, 0.0, states), weights)


@eqx.filter_jit
def _match_changes(objective: Objective, transitions: Transitions, theta: Thetas) -> Thetas:
    """Move each candidate's parameters to match the changes in log abundance, by trapezoids."""
    unknowns, likelihood, _ = objective
    data, dynamics = likelihood.data, likelihood.dynamics
    layout = Layout(dynamics.model)
    states = jnp.moveaxis(transitions.states, -1, 0)
    times = data.t0[:, None] + data.elapsed.T
    changes = jnp.diff(jnp.log(jnp.where(transitions.states > 0, transitions.states, 1)), axis=0)

    def change(row: Array, inputs: Array, ts: Array, xs: Array) -> Array:
        values = layout.split(row.at[np.array(dynamics.driven, int)].set(inputs))
        del values[START]
        model = with_parameters(dynamics.model, values)
        rates = jax.vmap(lambda t, x: undelayed_field(model, t, x) / jnp.where(x > 0, x, 1))(ts, xs)
        return (ts[1] - ts[0]) * rates.mean(axis=0)

    def in_series(row: Array, inputs: Array, ts: Array, xs: Array) -> Array:
        pairs = [jnp.stack([array[:-1], array[1:]], axis=1) for array in (ts, xs)]
        return jax.vmap(change, in_axes=(None, 0, 0, 0))(row, inputs[1:], *pairs)

    def predict(rows: RowBatch) -> tuple[Array, None]:
        every = jax.vmap(in_series, in_axes=(0, -1, 0, 0), out_axes=-1)
        return jax.vmap(lambda rows: every(rows, data.inputs, times, states))(rows), None

    def expand(candidate: Thetas, _: Array) -> Quadratic:
        predicted, slopes, _ = with_slopes(predict, unknowns, candidate)
        weights = jnp.broadcast_to(100 * transitions.weights, predicted.shape)
        errors = jnp.where(weights > 0, predicted - changes, 0)
        gradient, curvature = normal_equations(unknowns, slopes, weights * errors, weights)
        # A weak tie to the start keeps what the regression cannot see from drifting off.
        drift = candidate - theta
        loss = 0.5 * (weights * errors**2).sum(axis=(1, 2, 3)) + 0.05 * (drift**2).sum(axis=1)
        return Quadratic(
            loss, gradient + 0.1 * drift, curvature + 0.1 * jnp.eye(len(unknowns)), None
        )

    return minimise(expand, theta, unknowns.lower, unknowns.upper, 40, 1e-4).theta
