"""One step of a diffrax solver, with its interpolant as a polynomial."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.integrate.options import Options
from lvjax.integrate.piecewise.moment import Moment
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Scalar = Float[Array, ""]
Rows = Float[Array, " rows"]
Polynomial = Float[Array, "powers *rows"]
"""Coefficients in u, which runs from -1 to 1 over the step: far better conditioned than 0 to 1."""

Recall = Callable[[Scalar], Float[Array, "layers terms"]]


class Step(NamedTuple):
    """The state after a step, its estimated error, and the path there."""

    y: Rows
    scale: Float[Array, " state"]
    error: Rows
    path: Polynomial


def along(path: Polynomial, fraction: Array) -> Array:
    """The value after a `fraction` of the step."""
    u = 2 * fraction - 1
    return functools.reduce(lambda total, term: term + u * total, path[::-1])


def solver_order(options: Options) -> int:
    return options.solver.order(terms_for(options.solver)) or 1


def path_degree(options: Options) -> int:
    """A degree that holds any of diffrax's interpolants of that order exactly."""
    return 4 if solver_order(options) <= 5 else 7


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
    """Written out, so that the past is searched once for all stages."""
    tableau = options.solver.tableau  # type: ignore[attr-defined]
    fractions = np.append(0, tableau.c)
    pasts = jax.vmap(recall)(s + h * fractions.astype(y.dtype))
    stages: list[Array] = []

    def combine(weights: np.ndarray) -> Rows:
        terms = [float(w) * stage for w, stage in zip(weights, stages, strict=True) if w != 0]
        return h * sum(terms[1:], start=terms[0]) if terms else jnp.zeros_like(y)

    for weights, fraction, past in zip([[], *tableau.a_lower], fractions, pasts, strict=True):
        stages.append(moment.reading(past).rates(s + float(fraction) * h, y + combine(weights)))
    weights = _path_weights(options.solver, path_degree(options))
    return y + combine(tableau.b_sol), combine(tableau.b_error), jnp.stack([*map(combine, weights)])


def _by_solver(
    moment: Moment, recall: Recall, s: Scalar, y: Rows, h: Scalar, options: Options
) -> tuple:
    solver = solver_with_tolerances(options)
    terms, system = terms_for(solver), _Recalling(moment, jax.tree_util.Partial(recall))
    state = solver.init(terms, s, s + h, y, system)
    y1, error, dense, _, result = solver.step(terms, s, s + h, y, system, state, False)
    error = jnp.zeros_like(y) if error is None else error
    nodes, to_powers = _nodes(path_degree(options))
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


def _nodes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractions of a step, and the matrix from the values there to a `Polynomial`."""
    u = -np.cos(np.linspace(0, np.pi, degree + 1))
    return (u + 1) / 2, np.linalg.inv(np.vander(u, increasing=True))


@functools.lru_cache(maxsize=32)
def _path_weights(solver: Any, degree: int) -> Float[np.ndarray, "powers stages"]:
    """The interpolant is linear in the stages, so unit stages give its weights."""
    nodes, to_powers = _nodes(degree)
    final = solver.tableau.b_sol

    def values() -> Array:
        y1, k = jnp.asarray(final, float), jnp.eye(len(final))
        interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * y1, y1=y1, k=k)
        return jax.vmap(interpolant.evaluate)(nodes)

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return to_powers @ np.asarray(values())
