"""The roots of the characteristic equation at an equilibrium, and what they say of stability.

For ordinary equations the roots are the Jacobian's eigenvalues. Every verb asks a `Linearisation`
for them, in one of three ways:

- `spectrum` bounds the rounding error of each root, to classify one equilibrium.
- `roots` takes all the samples of a branch in one LAPACK call, with a cruder bound. `spectrum` at
  each of 150 samples takes over a hundred times as long, far more than the continuation itself.
- `traced_roots` runs inside compiled searches, and is differentiable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool, Complex, Float

from lvjax.analysis import linalg
from lvjax.analysis.equilibria.faces import relative_rates
from lvjax.analysis.jacobian import state_jacobian
from lvjax.models import Model, State
from lvjax.models.arrays import AnyArray

Chosen = Bool[AnyArray, " species"]
Roots = Complex[np.ndarray, "*samples roots"]


class Spectrum(NamedTuple):
    """Roots by descending real part. Parts that rounding could explain are exactly zero."""

    values: Roots
    jacobian: Float[np.ndarray, "species species"]
    invasion_rates: dict[int, float]


class Linearisation(NamedTuple):
    """The equations of small perturbations of one equilibrium, or of many along a first axis.

    On an invariant face they split into a block for the species that are present and one for those
    that are absent. A method that takes `species` answers for that block alone.

    Attributes:
        terms: For each species, the size of the terms that cancel in x'/x. `spectrum` needs it.
    """

    jacobian: Float[AnyArray, "*samples species species"]
    terms: Float[AnyArray, " species"] | None = None

    def spectrum(self, x: np.ndarray) -> Spectrum:
        """The roots at the equilibrium `x`, each set to zero if it is within its error bound.

        Errors are bounded in log abundance. So the verdict is the same in any units, and a slow
        species beside fast ones is not mistaken for a neutral one.
        """
        jacobian = np.array(self.jacobian, float)
        noise = 200 * linalg.epsilon() * np.asarray(self.terms, float)
        count, present = len(x), x > 0
        diagonal = np.diagonal(jacobian).copy()
        diagonal[np.abs(diagonal) <= noise] = 0
        couplings = np.where(np.eye(count, dtype=bool), 0, jacobian)
        sizes = np.where(present, x, 0)
        negligible = np.abs(couplings) * sizes < (noise * sizes)[:, None]
        kept = np.where(negligible & np.outer(present, present), 0, couplings)

        # An absent species that nothing feeds has its invasion rate as an exact eigenvalue.
        invaders = ~present & ~(couplings != 0).any(axis=1)
        rest = np.flatnonzero(~invaders)
        values = list(diagonal[invaders].astype(complex))
        if rest.size and np.isfinite(jacobian[np.ix_(rest, rest)]).all():
            unit = np.where(present, x, 1)[rest]
            block = jacobian[np.ix_(rest, rest)] * unit / unit[:, None]
            values += _bounded_eigenvalues(block, noise[rest], present[rest])
        values += [complex(np.nan)] * (count - len(values))
        ordered = np.array(values)[np.lexsort((-np.imag(values), -np.real(values)))]
        rates = {int(i): float(diagonal[i]) for i in np.flatnonzero(invaders)}
        return Spectrum(ordered, kept + np.diag(diagonal), rates)

    def roots(self, species: Chosen) -> Roots:
        """The roots by descending real part. A real part at the level of rounding is zero."""
        if not species.any():
            return np.zeros((*self.jacobian.shape[:-2], 0), complex)
        block = self._block(species)
        values = np.linalg.eigvals(np.where(np.isfinite(block), block, 0)).astype(complex)
        noise = 2e3 * linalg.epsilon() * np.abs(values).max(axis=-1, keepdims=True, initial=0)
        values = np.where(np.abs(values.real) > noise, values.real, 0) + 1j * values.imag
        return -np.sort(-values, axis=-1)

    def invasion_rates(
        self, absent: np.ndarray, present: Chosen
    ) -> Float[np.ndarray, "*samples n"]:
        """The leading root of each species listed in `absent`; zero at the level of rounding."""
        own = self.jacobian[..., absent, absent]
        size = np.abs(np.nan_to_num(self._block(present))).max(axis=(-2, -1), initial=0)
        return np.where(np.abs(own) > 1e2 * linalg.epsilon() * size[..., None], own, 0)

    def fastest_rate(self, species: Chosen) -> float:
        """The largest coefficient, beside which a root counts as small."""
        return np.abs(self._block(species)).max()

    def leading_mode(self, species: Chosen) -> Complex[np.ndarray, " chosen"]:
        """The eigenvector of the rightmost root."""
        values, vectors = np.linalg.eig(self._block(species))
        return vectors[:, values.real.argmax()]

    def critical_pair(self) -> tuple[float, Complex[np.ndarray, " species"]]:
        """The frequency and eigenvector of the complex pair that is nearest to being imaginary."""
        values, vectors = np.linalg.eig(self.jacobian)
        turning = np.flatnonzero(values.imag > 0)
        best = turning[np.argmin(np.abs(values.real[turning]) / values.imag[turning])]
        return float(values.imag[best]), vectors[:, best]

    def traced_roots(self, species: Chosen) -> Complex[Array, " roots"]:
        """The roots in any order, with their derivatives; infinity for each other species."""
        padded, far = _padded(self.jacobian, species)
        values = linalg.eigvals(padded)
        return jnp.where(jnp.abs(values) < 0.9 * far, values, jnp.inf)

    def traced_modes(self, species: Chosen) -> tuple[Array, Complex[Array, "species roots"]]:
        """`traced_roots` with their eigenvectors, but no derivatives."""
        padded, far = _padded(jax.lax.stop_gradient(self.jacobian), species)
        values, vectors = linalg.eig(padded)
        return jnp.where(jnp.abs(values) < 0.9 * far, values, jnp.inf), vectors

    def roots_near(self, known: Array) -> Complex[Array, " roots"]:
        """The root nearest to each `known` one, with its derivative."""
        return eigenvalues_near(self.jacobian, known)

    def _block(self, species: Chosen) -> np.ndarray:
        return self.jacobian if species.all() else self.jacobian[..., species, :][..., species]


def linearise(model: Model, x: AnyArray, unit: AnyArray | None = None) -> Linearisation:
    """The linearisation at `x`. A `unit` for each species changes its scaling but not its roots."""
    jacobian = state_jacobian(model, 0.0, x)
    return Linearisation(jacobian if unit is None else jacobian * unit / unit[:, None])


@jax.jit
def linearise_with_terms(model: Model, x: State) -> Linearisation:
    """`linearise`, with the `terms` from which rounding errors are bounded."""
    rates = relative_rates(model, x)
    # The state rides along, because a model may have no parameters to differentiate in.
    slopes, _ = jax.jacfwd(relative_rates, argnums=(0, 1))(model, x)
    effects = jax.tree.map(
        lambda slope, value: jnp.abs(slope * value).reshape(len(x), -1).sum(axis=1), slopes, model
    )
    # Numbers written into the equations have no derivative, but they show in a finite move.
    moved = jax.vmap(lambda factor: relative_rates(model, x * factor))(1 + 0.5 * jnp.eye(len(x)))
    terms = sum(jax.tree.leaves(effects), start=jnp.abs(moved - rates).sum(axis=0))
    return linearise(model, x)._replace(terms=jnp.nan_to_num(terms, posinf=0))


def linearise_glv(r: np.ndarray, A: np.ndarray, x: np.ndarray) -> Linearisation:
    """`linearise_with_terms` at an equilibrium of a quadratic model, in closed form."""
    rates = np.where(x > 0, 0, r + A @ x)
    return Linearisation(x[:, None] * A + np.diag(rates), np.abs(r) + np.abs(A) @ x)


def stability_of(roots: Roots) -> str:
    """Whether one equilibrium is "stable" or "unstable"; "undecided" if its roots cannot tell."""
    real = roots.real
    return "unstable" if (real > 0).any() else "stable" if (real < 0).all() else "undecided"


def stability_along(
    linear: Linearisation, roots: Roots, bifurcating: Bool[np.ndarray, " samples"]
) -> tuple[np.ndarray, Roots]:
    """The stability at each sample of a branch, and its roots sorted, with NaN for unknown ones."""
    roots = -np.sort(-roots)
    leading = roots[:, 0].real
    critical = bifurcating & (np.abs(leading) < 1e-6 * np.abs(linear.jacobian).max())
    # With no finite Jacobian anywhere, only a positive rate of invasion means anything.
    singular = not np.isfinite(linear.jacobian).all(axis=(1, 2)).any()
    stability = np.select(
        [singular & (leading <= 0), critical | (leading == 0), leading < 0],
        ["undecided", "neutral", "stable"],
        "unstable",
    )
    return stability, np.where(roots.real > 0, roots, np.nan) if singular else roots


def kind_of(roots: Roots) -> str:
    """The type of an equilibrium as far as its roots tell."""
    real, turning = roots.real, (roots.imag != 0).any()
    if (real == 0).all() and (roots.imag != 0).all():
        return "centre"
    if (real == 0).any() or np.isnan(real).any():
        return "non-hyperbolic"
    if real.min() < 0 < real.max():
        return "saddle-focus" if turning else "saddle"
    return "spiral" if turning else "node"


def eigenvalues_near(matrix: Array, known: Array) -> Array:
    """The eigenvalues of `matrix` in the order of `known`, with their derivatives."""
    values = jnp.linalg.eigvals(matrix)
    return values[jnp.abs(known[:, None] - jax.lax.stop_gradient(values)).argmin(axis=1)]


def _padded(matrix: Array, species: Chosen) -> tuple[Array, Array]:
    """One block at a fixed shape: each other species gets an eigenvalue of `far` or more."""
    inside = jnp.where(jnp.outer(species, species), matrix, 0)
    far = jax.lax.stop_gradient(2 * jnp.abs(inside).sum() + 1e-30)
    return inside + jnp.diag(jnp.where(species, 0, far * (1 + jnp.arange(len(species))))), far


def _bounded_eigenvalues(block: np.ndarray, noise: np.ndarray, present: Chosen) -> list[complex]:
    eps = linalg.epsilon()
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
    nonzero = (block != 0) | np.eye(len(block), dtype=bool)
    pattern = nonzero * entries[:, None] * scale / scale[:, None]
    size = np.linalg.norm(balanced, 1)
    errors = (np.sum(np.abs(left) * (pattern @ np.abs(right)), axis=0) + 10 * eps * size) / overlap
    # A multiple eigenvalue has no first-order bound; it moves by a root of the perturbation.
    errors = np.minimum(errors, 10 * eps ** (1 / 3) * size + entries.max())
    real = np.where(np.abs(values.real) <= errors, 0, values.real)
    return list(real + 1j * np.where(np.abs(values.imag) <= errors, 0, values.imag))
