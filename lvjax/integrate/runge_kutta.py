"""One step of a Runge-Kutta method, or of any other diffrax solver, and its dense output.

Dense output is a polynomial in u, which runs from -1 to 1 over the step. That range is far better
conditioned than 0 to 1.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.fusion import stored
from lvjax.integrate.options import Options
from lvjax.integrate.system import Coordinates, PerMember
from lvjax.integrate.taylor import power_series
from lvjax.integrate.terms import solver_with_tolerances, terms_for

Polynomial = Float[Array, "powers *state"]
"""The coefficients of the powers of u."""


def runge_kutta_step(
    rates: Callable[..., Coordinates],
    s: PerMember,
    y: Coordinates,
    h: PerMember,
    options: Options,
    *,
    first_stage: Coordinates | None = None,
    delayed: Callable[[PerMember], Any] | None = None,
) -> tuple[Coordinates, Coordinates, list[Coordinates]]:
    """The state after an explicit step of `h` from (s, y), its estimated error, and the stages.

    Give one of:
        first_stage: The last stage of the step before, for a method that is first same as last.
            The stages of `rates(s, y)` are then unrolled, and XLA fuses each into one loop.
        delayed: What the equations read of the past at a time, for `rates(s, y, delayed(s))`.
            These rates are slow to trace and compile, so the stages are a `scan`, and the past is
            searched once for all of them.
    """
    tableau = options.solver.tableau  # type: ignore[attr-defined]

    if first_stage is not None:
        stages = [first_stage]
        for weights, fraction in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            y1 = y + _increment(weights.tolist(), stages, h)
            stages.append(rates(s + fraction * h, y1))
    else:
        assert delayed is not None
        count, fractions = len(tableau.b_sol), np.append(0, tableau.c).astype(y.dtype)
        matrix = [np.pad(row, (0, count - len(row))) for row in [np.zeros(0), *tableau.a_lower]]

        def add_stage(stages: Array, row: tuple) -> tuple[Array, None]:
            number, weights, fraction, past = row
            stage = rates(s + fraction * h, stored(y + _increment(weights, stages, h)), past)
            return jnp.where(np.arange(count)[:, None] == number, stage, stages), None

        pasts = jax.vmap(delayed)(s + h * fractions)
        rows = np.arange(count), np.array(matrix, y.dtype), fractions, pasts
        stages = list(lax.scan(add_stage, jnp.zeros((count, len(y)), y.dtype), rows)[0])
        y1 = y + _increment(tableau.b_sol.tolist(), stages, h)
    return y1, _increment(tableau.b_error.tolist(), stages, h), stages


def change_within(
    stages: list[Coordinates], h: PerMember, part: PerMember, options: Options
) -> Coordinates:
    """The change of state after the time `part` of an explicit step of `h`."""
    u = 2 * part / jnp.where(h > 0, h, 1) - 1
    weights = _dense_weights(options.solver, dense_degree(options))
    return _increment([power_series(column.tolist(), u) for column in weights.T], stages, h)


def change_polynomial(stages: list[Coordinates], h: PerMember, options: Options) -> Polynomial:
    """The change of state over one member's explicit step of `h`, to be evaluated later."""
    weights = _dense_weights(options.solver, dense_degree(options))
    return _increment(weights.T[..., None].astype(h.dtype), stages, h)


def diffrax_step(
    system: Any, s: PerMember, y: Coordinates, h: PerMember, options: Options
) -> tuple[Coordinates, Coordinates, Callable[[], Polynomial]]:
    """One member's step of `system.rates` by the solver's own code, which may be implicit.

    It returns the state, its estimated error, and a function for the change over the step.
    """
    solver, terms = solver_with_tolerances(options), terms_for(options.solver)
    state = solver.init(terms, s, s + h, y, system)
    y1, error, dense, _, result = solver.step(terms, s, s + h, y, system, state, False)
    error = jnp.zeros_like(y) if error is None else error

    def change() -> Polynomial:
        nodes, to_powers = _dense_nodes(dense_degree(options))
        # diffrax's stages are multiplied by the step already, so any interval serves.
        interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, **dense)
        values = jax.vmap(interpolant.evaluate)(nodes.astype(y.dtype))
        return to_powers.astype(y.dtype) @ (values - y)

    return y1, jnp.where(result == diffrax.RESULTS.successful, error, jnp.inf), change


def interpolate(polynomial: Polynomial, fraction: Array) -> Array:
    """The value after a `fraction` of the step."""
    return power_series(list(polynomial), 2 * fraction - 1)


def solver_order(options: Options) -> int:
    return options.solver.order(terms_for(options.solver)) or 1


def dense_degree(options: Options) -> int:
    """A degree that holds any of diffrax's interpolants of the solver's order exactly."""
    return 4 if solver_order(options) <= 5 else 7


def _increment(weights: Iterable[Any], stages: Iterable[Array], h: PerMember) -> Array:
    """`h` times the weighted sum of the stages. XLA would not drop a product with a plain zero."""
    pairs = zip(weights, stages, strict=True)
    terms = [w * stage for w, stage in pairs if not (isinstance(w, int | float) and w == 0)]
    return h * sum(terms[1:], start=terms[0])


def _dense_nodes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractions of a step, and the matrix from the values there to the coefficients."""
    u = -np.cos(np.linspace(0, np.pi, degree + 1))
    return (u + 1) / 2, np.linalg.inv(np.vander(u, increasing=True))


@functools.lru_cache(maxsize=32)
def _dense_weights(solver: Any, degree: int) -> Float[np.ndarray, "powers stages"]:
    """The interpolant is linear in the stages, so unit stages give its weights."""
    nodes, to_powers = _dense_nodes(degree)
    final = solver.tableau.b_sol

    def values() -> Array:
        y1, k = jnp.asarray(final, float), jnp.eye(len(final))
        interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * y1, y1=y1, k=k)
        return jax.vmap(interpolant.evaluate)(nodes)

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return to_powers @ np.asarray(values())
