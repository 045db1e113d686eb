"""Eigenvalues at an equilibrium, each with the error within which it may be zero.

Errors are bounded from the sizes of the terms that cancel, in log abundance. So the verdict is the
same in any units, and a slow species beside fast ones is not mistaken for a neutral one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Complex, Float

from lvjax.analysis.equilibria.faces import relative_rates
from lvjax.analysis.jacobian import state_jacobian
from lvjax.models import Model, State


class Linearisation(NamedTuple):
    """The Jacobian at a state, and for each species the size of the terms in its x'/x."""

    jacobian: Float[np.ndarray, "species species"]
    terms: Float[np.ndarray, " species"]


class Spectrum(NamedTuple):
    """Eigenvalues by descending real part. Parts that rounding could explain are exactly zero."""

    values: Complex[np.ndarray, " species"]
    jacobian: Float[np.ndarray, "species species"]
    invasion_rates: dict[int, float]


def linearise_glv(r: np.ndarray, A: np.ndarray, x: np.ndarray) -> Linearisation:
    """At an equilibrium of a quadratic model, in closed form."""
    rates = np.where(x > 0, 0, r + A @ x)
    return Linearisation(x[:, None] * A + np.diag(rates), np.abs(r) + np.abs(A) @ x)


@jax.jit
def linearise_any(model: Model, x: State) -> tuple[Array, Array]:
    """The fields of a `Linearisation`, for any model."""
    rates = relative_rates(model, x)
    # The state rides along, because a model may have no parameters to differentiate in.
    slopes, _ = jax.jacfwd(relative_rates, argnums=(0, 1))(model, x)
    effects = jax.tree.map(
        lambda slope, value: jnp.abs(slope * value).reshape(len(x), -1).sum(axis=1), slopes, model
    )
    # Numbers written into the equations have no derivative, but they show in a finite move.
    moved = jax.vmap(lambda factor: relative_rates(model, x * factor))(1 + 0.5 * jnp.eye(len(x)))
    terms = sum(jax.tree.leaves(effects), start=jnp.abs(moved - rates).sum(axis=0))
    return state_jacobian(model, 0.0, x), jnp.nan_to_num(terms, posinf=0)


def spectrum(x: np.ndarray, linear: Linearisation, eps: float) -> Spectrum:
    """The spectrum at the equilibrium `x`, whose model was evaluated with precision `eps`."""
    jacobian, noise = np.array(linear.jacobian, float), 200 * eps * np.asarray(linear.terms, float)
    count, present = len(x), x > 0
    diagonal = np.diagonal(jacobian).copy()
    diagonal[np.abs(diagonal) <= noise] = 0
    couplings = np.where(np.eye(count, dtype=bool), 0, jacobian)
    sizes = np.where(present, x, 0)
    negligible = np.abs(couplings) * sizes < (noise * sizes)[:, None]
    cleaned = np.where(negligible & np.outer(present, present), 0, couplings) + np.diag(diagonal)

    # An absent species that nothing feeds has its invasion rate as an exact eigenvalue.
    invaders = ~present & ~(couplings != 0).any(axis=1)
    rest = np.flatnonzero(~invaders)
    values = list(diagonal[invaders].astype(complex))
    if rest.size and np.isfinite(jacobian[np.ix_(rest, rest)]).all():
        unit = np.where(present, x, 1)[rest]
        block = jacobian[np.ix_(rest, rest)] * unit / unit[:, None]
        values += _eigenvalues(block, noise[rest], present[rest], eps)
    values += [complex(np.nan)] * (count - len(values))
    ordered = np.array(values)[np.lexsort((-np.imag(values), -np.real(values)))]
    return Spectrum(
        ordered, cleaned, {int(i): float(diagonal[i]) for i in np.flatnonzero(invaders)}
    )


def eigenvalues_near(matrix: Array, known: Array) -> Array:
    """The eigenvalues of `matrix` in the order of `known`, with their derivatives."""
    values = jnp.linalg.eigvals(matrix)
    return values[jnp.abs(known[:, None] - jax.lax.stop_gradient(values)).argmin(axis=1)]


def kind_of(values: np.ndarray) -> str:
    """The type of an equilibrium as far as its eigenvalues tell."""
    real, turning = values.real, (values.imag != 0).any()
    if (real == 0).all() and (values.imag != 0).all():
        return "centre"
    if (real == 0).any() or np.isnan(real).any():
        return "non-hyperbolic"
    if real.min() < 0 < real.max():
        return "saddle-focus" if turning else "saddle"
    return "spiral" if turning else "node"


def _eigenvalues(
    block: np.ndarray, noise: np.ndarray, present: np.ndarray, eps: float
) -> list[complex]:
    # Rounding also moves the equilibrium, far near a fold, and the Jacobian with it.
    inner = block[np.ix_(present, present)]
    try:
        drift = (np.abs(np.linalg.inv(inner)) @ noise[present]).max(initial=0)
    except np.linalg.LinAlgError:
        drift = 0.0
    entries = noise * (1 + min(drift / 20, eps**0.5) / (200 * eps))

    balanced, (scale, _) = scipy.linalg.matrix_balance(block, permute=False, separate=True)
    values, left, right = scipy.linalg.eig(balanced, left=True)
    overlap = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), 1e-300)
    # First-order bounds: from the entries, and from the eigenvalue algorithm itself.
    pattern = (
        ((block != 0) | np.eye(len(block), dtype=bool)) * entries[:, None] * scale / scale[:, None]
    )
    size = np.linalg.norm(balanced, 1)
    errors = (np.sum(np.abs(left) * (pattern @ np.abs(right)), axis=0) + 10 * eps * size) / overlap
    # A multiple eigenvalue has no first-order bound; it moves by a root of the perturbation.
    errors = np.minimum(errors, 10 * eps ** (1 / 3) * size + entries.max())
    real = np.where(np.abs(values.real) <= errors, 0, values.real)
    return list(real + 1j * np.where(np.abs(values.imag) <= errors, 0, values.imag))
