"""Volterra's Hamiltonian form of a conservative community, and the map back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lvjax.errors import InputError
from lvjax.models import GLV, Model
from lvjax.theory.classes import classes_of
from lvjax.theory.community import abundances, community, difference, states
from lvjax.theory.verdict import as_json, require


class Hamiltonian:
    """H(Q, P) = r . Q - sum_j exp(P_j + (B Q)_j / 2), with Q' = -dH/dP and P' = dH/dQ.

    Args:
        r: The growth rates.
        B: A skew-symmetric matrix, AD.
        d: The diagonal of D. The abundances are x = d Q', so Q is Volterra's quantity of life.
        species: Names for `to_glv`.
    """

    def __init__(self, r: Any, B: Any, d: Any = None, species: Sequence[str] = ()) -> None:
        self.r, B, self.species = community(GLV(r=r, A=B, species=tuple(species)), "Hamiltonian")
        if difference(B, -B.T).any():
            raise InputError("B must be skew-symmetric; hamiltonian(model) finds it for a model.")
        self.B = (B - B.T) / 2
        self.d = np.ones(len(B)) if d is None else states(d, len(B), "d")
        if self.d.ndim != 1 or not (np.isfinite(self.d) & (self.d > 0)).all():
            raise InputError(f"d must hold one positive number for each species; got {self.d}.")

    def __call__(self, Q: Any, P: Any) -> np.ndarray:
        return states(Q, len(self.r), "Q") @ self.r - self._velocity(Q, P).sum(axis=-1)

    def vector_field(self, Q: Any, P: Any) -> tuple[np.ndarray, np.ndarray]:
        """Q' and P'."""
        velocity = self._velocity(Q, P)
        return velocity, self.r + velocity @ self.B.T / 2

    def to_canonical(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Q and P for an orbit that starts at positive abundances x, counting Q from there."""
        x = abundances(x, len(self.r))
        if (x == 0).any():
            raise InputError("Canonical coordinates need every species to be present.")
        return np.zeros_like(x), np.log(x / self.d)

    def to_abundances(self, Q: Any, P: Any) -> np.ndarray:
        return self.d * self._velocity(Q, P)

    def to_glv(self) -> GLV:
        """The community whose orbits are the images of Hamilton's under `to_abundances`."""
        return GLV(r=self.r, A=self.B / self.d, species=self.species)

    def to_dict(self) -> dict[str, Any]:
        return as_json({"r": self.r, "B": self.B, "d": self.d})

    def _velocity(self, Q: Any, P: Any) -> np.ndarray:
        return np.exp(states(P, len(self.r), "P") + states(Q, len(self.r), "Q") @ self.B.T / 2)

    def __repr__(self) -> str:
        return (
            "Hamiltonian: H = r . Q - sum exp(P + AD Q / 2), where Q is each species' abundance "
            "accumulated over time."
        )


def hamiltonian(model: Model) -> Hamiltonian:
    """The Hamiltonian form of a conservative model. Its D has 1 as first entry."""
    system = community(model, "hamiltonian")
    conservative = classes_of(system).conservative
    require(conservative, "The Hamiltonian form needs a conservative model")
    d = conservative.witness / conservative.witness[0]
    return Hamiltonian(system.r, system.A * d, d, system.species)
