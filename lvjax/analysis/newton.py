"""Newton's method, and derivatives of its root by the implicit function theorem.

Unknowns are logarithms or otherwise free of units, so one cap on the step serves as the only
safeguard, and the iteration is blind to how the equations are scaled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from lvjax.analysis import linalg

Vector = Float[Array, " unknowns"]
Matrix = Float[Array, "unknowns unknowns"]


class Root(NamedTuple):
    """The last iterate, and the Jacobian and extras of the evaluation just before it."""

    z: Vector
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    jacobian: Matrix
    extras: Any


def newton(
    linearise: Callable[[Vector], tuple[Vector, Matrix, Any]],
    z: Vector,
    *,
    iterations: ArrayLike = 50,
    tolerance: ArrayLike | None = None,
    longest: ArrayLike = 2.0,
    singular: bool = False,
) -> Root:
    """Iterate until a step is below `tolerance`. `linearise` gives residual, Jacobian and extras.

    Args:
        longest: The cap on a step in any one unknown.
        singular: Take the shortest least-squares step, for roots that may not be isolated.
    """
    if tolerance is None:
        tolerance = jnp.finfo(z.dtype).eps ** 0.7

    # Traced once, although both its shapes and the loop need it.
    linearise = jax.jit(linearise)

    def iterate(root: Root) -> Root:
        residual, jacobian, extras = linearise(root.z)
        step = (
            _shortest_solution(jacobian, residual) if singular else linalg.solve(jacobian, residual)
        )
        size = jnp.abs(step).max()
        moved = root.z - step * jnp.minimum(1, longest / size)
        return Root(moved, size <= tolerance, root.iterations + 1, jacobian, extras)

    def unfinished(root: Root) -> Array:
        return ~root.converged & (root.iterations < iterations) & jnp.isfinite(root.z.sum())

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearise, z)[1:])
    return lax.while_loop(unfinished, iterate, Root(z, jnp.array(False), jnp.array(0), *blank))


def by_autodiff(
    residual: Callable[[Vector], Vector],
) -> Callable[[Vector], tuple[Vector, Matrix, None]]:
    """`residual` in the form that `newton` takes."""

    def linearise(z: Vector) -> tuple[Vector, Matrix, None]:
        jacobian, value = jax.jacfwd(lambda z: (residual(z),) * 2, has_aux=True)(z)
        return value, jacobian, None

    return linearise


def implicit(residual: Callable[[Vector], Vector], root: Vector) -> Vector:
    """`root`, a regular zero of `residual`, as a function of whatever `residual` closes over."""
    return lax.custom_root(
        residual,
        lax.stop_gradient(root),
        lambda _, known: known,
        lambda linear, target: linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(target)), target),
    )


@linalg.one_at_a_time
def _shortest_solution(matrix: Matrix, target: Vector) -> Vector:
    """The least-squares solution of least length, with each equation weighed alike."""
    weights = jnp.abs(matrix).max(axis=1) + jnp.abs(target)
    weights = 1 / jnp.where(weights > 0, weights, 1)
    matrix, target = matrix * weights[:, None], target * weights
    # The ridge shrinks with the residual, so it neither slows nor shifts a regular root.
    ridge = (
        1e-4 * jnp.minimum(jnp.abs(target).max(), 1e-6) ** 1.5 + jnp.finfo(target.dtype).tiny ** 0.5
    )
    stacked = jnp.concatenate([matrix, jnp.sqrt(ridge) * jnp.eye(matrix.shape[1])])
    orthogonal, triangle = jnp.linalg.qr(stacked)
    return jax.scipy.linalg.solve_triangular(triangle, target @ orthogonal[: len(target)])
