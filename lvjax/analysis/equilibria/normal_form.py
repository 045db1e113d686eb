"""Coefficients that decide what the linearisation leaves open (Kuznetsov, chapters 3 and 5)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from lvjax.analysis import linalg
from lvjax.analysis.jacobian import field
from lvjax.models import Model, State

Direction = Complex[Array, " species"]


def multilinear(function: Callable[[State], State], x: State, *directions: Direction) -> Direction:
    """The derivative of `function` at `x` along each of some complex directions in turn."""

    def along(inner: Callable[[State], Array], direction: Direction) -> Callable[[State], Array]:
        def derivative(x: State) -> Array:
            parts = jnp.stack([direction.real, direction.imag])
            real, imaginary = jax.vmap(lambda part: jax.jvp(inner, (x,), (part,))[1])(parts)
            return real + 1j * imaginary

        return derivative

    for direction in directions:
        function = along(function, direction)
    return function(x)


@jax.jit
def first_lyapunov(
    model: Model, x: State, frequency: Float[Array, ""], q: Direction
) -> tuple[Array, Array]:
    """The first Lyapunov coefficient, and the size of the terms that cancel in it.

    It is scaled as by Kuznetsov, with the eigenvector `q` of i * `frequency` at unit length.
    Negative means that the cycle born here is stable in its plane.
    """

    def rates(x: State) -> State:
        return field(model, 0.0, x)

    jacobian, identity = jax.jacfwd(rates)(x), jnp.eye(len(x))
    q = q / jnp.linalg.norm(q)
    # Solved in relative abundances, where the matrices are as well conditioned as they can be.
    unit = jax.lax.stop_gradient(jnp.where(x > 0, x, 1))
    relative = jacobian * unit / unit[:, None]

    def solve(shift: Array, target: Direction) -> Direction:
        return unit * linalg.solve(shift * identity - relative, target / unit)

    # Adding q q* makes the singular matrix regular, and leaves its left null vector to be read off.
    right = q / unit / jnp.linalg.norm(q / unit)
    bordered = relative - 1j * frequency * identity + frequency * jnp.outer(right, right.conj())
    left = linalg.solve(bordered.T, right.conj()) / unit
    left /= left @ q

    mean = solve(0j * frequency, multilinear(rates, x, q, q.conj()))
    double = solve(2j * frequency, multilinear(rates, x, q, q))
    terms = left * jnp.stack(
        [
            multilinear(rates, x, q, q, q.conj()),
            2 * multilinear(rates, x, q, mean),
            multilinear(rates, x, q.conj(), double),
        ]
    )
    return terms.sum().real / (2 * frequency), jnp.abs(terms).sum() / (2 * frequency)
