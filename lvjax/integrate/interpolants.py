"""diffrax's interpolants as polynomials in u, which runs from -1 to 1 over a step.

That range is far better conditioned than 0 to 1.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.integrate.options import Options
from lvjax.integrate.terms import terms_for


def solver_order(options: Options) -> int:
    return options.solver.order(terms_for(options.solver)) or 1


def path_degree(options: Options) -> int:
    """A degree that holds any of diffrax's interpolants of that order exactly."""
    return 4 if solver_order(options) <= 5 else 7


def path_nodes(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Fractions of a step, and the matrix from the values there to the coefficients."""
    u = -np.cos(np.linspace(0, np.pi, degree + 1))
    return (u + 1) / 2, np.linalg.inv(np.vander(u, increasing=True))


@functools.lru_cache(maxsize=32)
def path_weights(solver: Any, degree: int) -> Float[np.ndarray, "powers stages"]:
    """The interpolant is linear in the stages, so unit stages give its weights."""
    nodes, to_powers = path_nodes(degree)
    final = solver.tableau.b_sol

    def values() -> Array:
        y1, k = jnp.asarray(final, float), jnp.eye(len(final))
        interpolant = solver.interpolation_cls(t0=0.0, t1=1.0, y0=0 * y1, y1=y1, k=k)
        return jax.vmap(interpolant.evaluate)(nodes)

    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return to_powers @ np.asarray(values())
