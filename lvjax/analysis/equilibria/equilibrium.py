"""One equilibrium, and what its linearisation says."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jaxtyping import Array, Complex, Float, Int

from lvjax.analysis.equilibria.faces import differentiable_state
from lvjax.analysis.equilibria.normal_form import first_lyapunov
from lvjax.analysis.equilibria.spectrum import (
    Linearisation,
    kind_of,
    linearise_with_terms,
    stability_of,
)
from lvjax.analysis.jacobian import ByName, Selection, state_jacobian
from lvjax.analysis.linalg import epsilon
from lvjax.deferred import pd
from lvjax.display import format_complex, format_table
from lvjax.errors import ComputationError
from lvjax.models import Model, with_parameters
from lvjax.models.arrays import AnyArray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibrium:
    """A state at which nothing changes.

    Attributes:
        eigenvalues: By descending real part. A part that rounding could explain is exactly zero.
        kind: "node", "spiral", "saddle", "saddle-focus", "centre" or "non-hyperbolic".
        stability: "stable", "unstable", or "undecided" where the linearisation cannot tell.
        invasion_rates: The per-capita growth of each absent species, were it introduced.
        dimension: 0 if isolated; otherwise `x` is one point of a continuum of this dimension.
    """

    model: Model
    x: Float[AnyArray, " species"]
    eigenvalues: Complex[AnyArray, " species"]
    jacobian: Float[np.ndarray, "species species"]
    kind: str
    stability: str
    invasion_rates: dict[str, float]
    dimension: int

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue has a negative real part. False is not always unstable."""
        return self.stability == "stable"

    @property
    def present(self) -> tuple[str, ...]:
        """The species that are above zero."""
        return tuple(name for name, x in zip(self.model.species, self.x, strict=True) if x > 0)

    @property
    def uninvadable(self) -> bool:
        """Whether no absent species has a positive invasion rate."""
        return all(rate <= 0 for rate in self.invasion_rates.values())

    @property
    def sign_pattern(self) -> Int[np.ndarray, "species species"]:
        """The signs of the Jacobian: -1, 0 or 1."""
        return np.sign(np.nan_to_num(self.jacobian)).astype(int)

    @functools.cached_property
    def eigenvectors(self) -> Complex[np.ndarray, "species species"]:
        """Unit columns in the order of `eigenvalues`; NaN if the Jacobian is not finite."""
        if not np.isfinite(self.jacobian).all():
            return np.full(self.jacobian.shape, np.nan + 0j)
        values, vectors = np.linalg.eig(self.jacobian)
        _, order = scipy.optimize.linear_sum_assignment(np.abs(self.eigenvalues[:, None] - values))
        vectors = vectors[:, order].astype(complex)
        largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=0)[None], axis=0)
        return vectors * np.abs(largest) / largest

    @property
    def resilience(self) -> Any:
        """The rate at which small perturbations die out in the long run; negative if they grow."""
        return -self.eigenvalues[0].real

    @property
    def reactivity(self) -> float:
        """The fastest rate at which a perturbation can grow at first (Neubert and Caswell 1997).

        It measures perturbations in the species' own units, and so depends on them.
        """
        return float(np.linalg.eigvalsh((self.jacobian + self.jacobian.T) / 2)[-1])

    def sensitivity(self, wrt: str | Sequence[str] | None = None) -> ByName:
        """The derivative of `x` in each parameter, by name: (species, *parameter)."""
        self._require_regular()
        return _state_derivatives(self.model, self.x, self._selection(wrt))

    def eigenvalue_sensitivity(self, wrt: str | Sequence[str] | None = None) -> ByName:
        """The complex derivative of the leading eigenvalue in each parameter, as `x` follows."""
        self._require_regular()
        gaps = np.abs(self.eigenvalues[1:] - self.eigenvalues[0])
        if (gaps <= 1e-7 * np.abs(self.eigenvalues[0])).any():
            raise ComputationError("The leading eigenvalue is multiple, so it has no derivative.")
        values, vectors = np.linalg.eig(self.jacobian.T)
        left = vectors[:, np.abs(values - self.eigenvalues[0]).argmin()]
        right = self.eigenvectors[:, 0]
        return _eigenvalue_derivatives(
            self.model, self.x, left / (left @ right), right, self._selection(wrt)
        )

    def to_pandas(self) -> "pd.DataFrame":
        """One row a species: its abundance and, if it is absent, its invasion rate."""
        names = self.model.species
        rates = [self.invasion_rates.get(name, np.nan) for name in names]
        columns = {"abundance": np.asarray(self.x), "invasion_rate": rates}
        return pd.DataFrame(columns, pd.Index(names, name="species"))

    def __repr__(self) -> str:
        names = self.model.species
        rows = [
            (name, float(x), self.invasion_rates.get(name, ""))
            for name, x in zip(names, self.x, strict=True)
        ]
        table = format_table(["species", "abundance", "invasion rate"], rows[:20])
        if len(rows) > 20:
            table += f"\nand {len(rows) - 20} more species; {len(self.present)} of all are present"
        return f"Equilibrium: {self.description}\n{table}\nEigenvalues: {format_eigenvalues(self)}"

    @property
    def description(self) -> str:
        """The kind and stability in words, such as "stable spiral"."""
        if self.kind in ("node", "spiral"):
            return f"{self.stability} {self.kind}"
        kind = f"on a continuum of dimension {self.dimension}" if self.dimension else self.kind
        return kind if self.kind.startswith(("saddle", "centre")) else f"{kind}, {self.stability}"

    def _selection(self, wrt: str | Sequence[str] | None) -> Selection:
        return Selection.of(wrt, self.model.parameters, self.model.species)

    def _require_regular(self) -> None:
        neutral_invaders = sum(rate == 0 for rate in self.invasion_rates.values())
        if (self.eigenvalues == 0).sum() > neutral_invaders or np.isnan(self.eigenvalues).any():
            raise ComputationError(
                "This equilibrium is singular, as at a fold or on a continuum, so it has no "
                "derivative."
            )


def equilibrium_at(
    model: Model, x: np.ndarray, dimension: int = 0, linear: Linearisation | None = None
) -> Equilibrium:
    """Classify a state that is known to be an equilibrium."""
    found = (linear or linearise_with_terms(model, x)).spectrum(x)
    values = found.values
    if dimension:
        values[np.argsort(np.abs(values))[:dimension]] = 0
    rates = {model.species[i]: rate for i, rate in found.invasion_rates.items()}
    result = Equilibrium(
        model, x, values, found.jacobian, kind_of(values), stability_of(values), rates, dimension
    )
    if result.kind == "centre" and _is_weak_focus(result):
        return dataclasses.replace(result, kind="non-hyperbolic")
    return result


def format_eigenvalues(eq: Equilibrium) -> str:
    """The leading eigenvalues on one line, with each conjugate pair once."""
    shown = [format_complex(value) for value in eq.eigenvalues if not value.imag < 0]
    return ", ".join(shown[:6]) + ", ..." * (len(shown) > 6)


def _is_weak_focus(eq: Equilibrium) -> bool:
    """Whether orbits spiral about a linear centre after all. Quadratic pairs never do."""
    if eq.model.quadratic or len(eq.x) != 2:
        return False
    frequency, vector = eq.eigenvalues[0].imag, eq.eigenvectors[:, 0]
    coefficient, size = first_lyapunov(eq.model, eq.x, frequency, vector)
    return bool(abs(coefficient) > epsilon() ** 0.5 * size)


@eqx.filter_jit
def _state_derivatives(model: Model, x: Array, selection: Selection) -> ByName:
    return selection.differentiate(
        lambda values: (differentiable_state(with_parameters(model, values), x), None),
        model.parameters,
        reverse=selection.size > len(x),
    )[0]


@eqx.filter_jit
def _eigenvalue_derivatives(
    model: Model, x: Array, left: AnyArray, right: AnyArray, selection: Selection
) -> ByName:
    def eigenvalue(values: dict[str, Array]) -> tuple[Array, None]:
        moved = with_parameters(model, values)
        value = left @ state_jacobian(moved, 0.0, differentiable_state(moved, x)) @ right
        return jnp.stack([value.real, value.imag]), None

    parts = selection.differentiate(eigenvalue, model.parameters, reverse=True)[0]
    return jax.tree.map(lambda part: part[0] + 1j * part[1], parts)
