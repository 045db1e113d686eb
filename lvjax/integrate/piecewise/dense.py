"""One step of a diffrax solver, with its interpolant as a polynomial."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.fusion import stored
from lvjax.integrate.interpolants import path_degree, path_nodes, path_weights
from lvjax.integrate.options import Options
from lvjax.integrate.piecewise.moment import Moment
from lvjax.integrate.taylor import power_series
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Scalar = Float[Array, ""]
Rows = Float[Array, " rows"]
Polynomial = Float[Array, "powers *rows"]
"""Coefficients in u, which runs from -1 to 1 over the step."""

Recall = Callable[[Scalar], Float[Array, "layers terms"]]


class Step(NamedTuple):
    """The state after a step, its estimated error, and the path there."""

    y: Rows
    scale: Float[Array, " state"]
    error: Rows
    path: Polynomial


def along(path: Polynomial, fraction: Array) -> Array:
    """The value after a `fraction` of the step."""
    return power_series(list(path), 2 * fraction - 1)


def dense_step(
    moment: Moment, recall: Recall, s: Scalar, y: Rows, h: Scalar, options: Options
) -> Step:
    """Step by `h` from (s, y). `recall(s)` gives what the delayed terms read at that time."""
    explicit = isinstance(options.solver, diffrax.AbstractERK)
    y1, error, change = (_by_tableau if explicit else _by_solver)(moment, recall, s, y, h, options)
    return Step(y1, moment.scale, error, jnp.concatenate([change[:1] + y, change[1:]]))


def _by_tableau(
    moment: Moment, recall: Recall, s: Scalar, y: Rows, h: Scalar, options: Options
) -> tuple:
    """From the tableau, so that the past is searched once for all stages."""
    tableau = options.solver.tableau  # type: ignore[attr-defined]
    fractions, count = np.append(0, tableau.c).astype(y.dtype), len(tableau.b_sol)
    matrix = np.array(
        [np.pad(row, (0, count - len(row))) for row in [np.zeros(0), *tableau.a_lower]]
    )

    def combine(weights: Any, stages: Array) -> Array:
        weights = jnp.asarray(weights, y.dtype)
        return h * sum(weights[..., i, None] * stage for i, stage in enumerate(stages))

    def add_stage(stages: Array, row: tuple) -> tuple[Array, None]:
        number, weights, fraction, past = row
        rates = moment.reading(past).rates(s + fraction * h, stored(y + combine(weights, stages)))
        return jnp.where(np.arange(count)[:, None] == number, rates, stages), None

    # A loop, because the rates are slow to trace and compile once for each stage.
    rows = np.arange(count), matrix, fractions, jax.vmap(recall)(s + h * fractions)
    stages, _ = lax.scan(add_stage, jnp.zeros((count, len(y)), y.dtype), rows)
    weights = [tableau.b_sol, tableau.b_error, *path_weights(options.solver, path_degree(options))]
    changes = combine(np.array(weights), stages)
    return y + changes[0], changes[1], changes[2:]


def _by_solver(
    moment: Moment, recall: Recall, s: Scalar, y: Rows, h: Scalar, options: Options
) -> tuple:
    solver = solver_with_tolerances(options)
    terms, system = terms_for(solver), _Recalling(moment, jax.tree_util.Partial(recall))
    state = solver.init(terms, s, s + h, y, system)
    y1, error, dense, _, result = solver.step(terms, s, s + h, y, system, state, False)
    error = jnp.zeros_like(y) if error is None else error
    nodes, to_powers = path_nodes(path_degree(options))
    # diffrax's stages are multiplied by the step already, so any interval serves.
    interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, **dense)
    change = jax.vmap(interpolant.evaluate)(nodes.astype(y.dtype)) - y
    failed = result != diffrax.RESULTS.successful
    return y1, jnp.where(failed, jnp.inf, error), to_powers.astype(y.dtype) @ change


class _Recalling(NamedTuple):
    moment: Moment
    recall: Recall

    def rates(self, s: Scalar, y: Rows) -> Rows:
        return self.moment.reading(self.recall(s)).rates(s, y)
