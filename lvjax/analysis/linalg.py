"""Dense linear algebra that is safe under `vmap` on a CPU.

jaxlib spreads a large batch of LAPACK calls over XLA's thread pool, and waits for them from inside
that pool. When as many such batches run at once as there are threads, all of them wait for ever
(seen with jaxlib 0.10.2 on two cores). Here a batch is a loop of single calls instead.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from lvjax.integrate.devices import on_cpu


def epsilon() -> float:
    """The rounding error of JAX's default float type."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which `vmap` loops over on a CPU. Derivatives do not pass through it."""
    looped = jax.custom_batching.sequential_vmap(function)

    def call(*arrays: Array) -> Any:
        return (looped if on_cpu() else function)(*lax.stop_gradient(arrays))

    return call


eig = one_at_a_time(lambda matrix: tuple(jnp.linalg.eig(matrix)))
svd = one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(jnp.nan_to_num(matrix))))
_inverse = one_at_a_time(jnp.linalg.inv)
_solve = one_at_a_time(jnp.linalg.solve)


def solve(matrix: Inexact[Array, "n n"], target: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """The solution of a linear system, differentiable in both modes."""
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        target.astype(jnp.result_type(matrix, target)),
        solve=lambda _, b: _solve(matrix, b),
        transpose_solve=lambda _, b: _solve(matrix.T, b),
    )


@jax.custom_jvp
def eigvals(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """The eigenvalues, with their first derivatives."""
    return eig(matrix)[0]


@eigvals.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    values, vectors = eig(primals[0])
    return values, jnp.sum(_inverse(vectors).T * (tangents[0] @ vectors), axis=0)


@one_at_a_time
def _gram_schmidt(matrix: Array) -> tuple[Array, Array]:
    triangle = jnp.linalg.qr(matrix, mode="r")
    # Dividing by R, unlike forming Q, keeps a tiny row to its own relative precision.
    return lax.linalg.triangular_solve(triangle, matrix), triangle


@jax.custom_jvp
def qr(matrix: Float[Array, "n k"]) -> tuple[Float[Array, "n k"], Float[Array, "k k"]]:
    """Orthonormal columns and their upper triangle, with first derivatives."""
    return _gram_schmidt(matrix)


@qr.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    basis, triangle = _gram_schmidt(primals[0])
    change = tangents[0] @ _inverse(triangle)
    inside = basis.T @ change
    upper = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (basis, triangle), (change - basis @ upper, upper @ triangle)
