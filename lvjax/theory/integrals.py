"""Quantities that stay constant along every orbit: first integrals, and Volterra's Hamiltonian."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.special import xlogy

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector, scaled_rates
from lvjax.errors import InputError
from lvjax.models import GLV, Model
from lvjax.theory.classes import classes_of
from lvjax.theory.community import (
    TOLERANCE,
    Community,
    abundances,
    cancelled,
    community,
    difference,
    states,
)
from lvjax.theory.ties import ties
from lvjax.theory.two_species import dulac_function
from lvjax.theory.verdict import as_json, require

_MOST_TERMS = 12


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FirstIntegral:
    """w . x + c . log x if `offset` is None, and otherwise (offset + w . x) prod_i x_i^c_i."""

    w: Vector
    c: Vector
    offset: float | None
    _system: Community

    def __call__(self, x: Any) -> np.ndarray:
        """The value at positive states of shape (..., species)."""
        x = abundances(x, len(self.w))
        logs = xlogy(self.c, x).sum(axis=-1)
        if self.offset is None:
            return x @ self.w + logs
        return (self.offset + x @ self.w) * np.exp(logs)

    def verify(self) -> bool:
        """Whether each coefficient of the time derivative, a quadratic polynomial, vanishes."""
        r, A, _ = self._system
        # In z = (x, 1) the per-capita rates are T z, and the derivative is a form in z.
        T = np.column_stack([A, r])
        factor = np.eye(len(r) + 1)[-1] if self.offset is None else np.append(self.w, self.offset)

        def form(w: Vector, c: Vector, factor: Vector, T: Matrix) -> Matrix:
            terms = np.vstack([w[:, None] * T, np.zeros(len(r) + 1)]) + np.outer(factor, c @ T)
            return terms + terms.T

        parts = self.w, self.c, factor, T
        total, size = form(*parts), form(*map(np.abs, parts))
        return bool(np.isfinite(total).all() and not cancelled(total, size).any())

    def to_dict(self) -> dict[str, Any]:
        return as_json({"formula": self.formula, "w": self.w, "c": self.c, "offset": self.offset})

    @property
    def formula(self) -> str:
        names = self._system.species
        linear = list(zip(self.w, names, strict=True))
        if self.offset is None:
            return _sum(linear + [(c, f"log {n}") for c, n in zip(self.c, names, strict=True)])
        powers = [f"{n}^{c:.6g}" for c, n in zip(self.c, names, strict=True) if c]
        return " ".join([f"({_sum([(self.offset, ''), *linear])})", *powers])

    def __repr__(self) -> str:
        return f"First integral: {self.formula} is constant along every orbit."


def _sum(terms: list[tuple[float, str]]) -> str:
    shown = [f"{'-' if k < 0 else '+'} {abs(k):.6g} {name}".strip() for k, name in terms if k]
    shown = [term.replace(" 1 ", " ", 1) if term[1:4] == " 1 " else term for term in shown]
    more = ["+ ..."] * (len(shown) > _MOST_TERMS)
    return " ".join(shown[:_MOST_TERMS] + more).removeprefix("+ ")


def first_integrals(model: Model) -> tuple[FirstIntegral, ...]:
    """The first integrals of four known forms, each verified. Others may exist.

    They are Volterra's for a conservative model, products of powers where the rates are linearly
    dependent, the integral of cyclic competitors, and that of two species from Dulac's function.
    """
    return integrals_of(community(model, "first_integrals"))


def integrals_of(system: Community) -> tuple[FirstIntegral, ...]:
    with np.errstate(all="ignore"):
        found = [FirstIntegral(*parts, system) for parts in _candidates(system)]
        return tuple(integral for integral in found if integral.verify())


def _candidates(system: Community) -> Iterator[tuple[Vector, Vector, float | None]]:
    r, A, _ = system
    terms, unit, rows = scaled_rates(system.r, system.A)
    for c in _sparse_kernel(terms.T):
        yield np.zeros(len(r)), c / rows / np.abs(c / rows).max(), None

    volterra = False
    if not np.diagonal(A).any():
        for w in _balancing_weights(A):
            part = w > 0
            q = _solve(terms[part, :-1], -terms[part, -1]) * unit * part
            volterra = True
            yield w, -w * q, None

    # With equal r, and A - 1 b^T conservative for b = diag A, N = w . x has N'/N = r + b . x.
    own = np.diagonal(A)
    if own.any() and not difference(r, r[0]).any():
        for w in _balancing_weights(difference(A, own)):
            yield w, _solve(terms.T, -np.append(own * unit, r[0])) / rows, 0.0
    elif len(r) == 2 and not volterra and (dulac := dulac_function(system))["divergence"] == 0:
        # Dulac's function is then an integrating factor.
        p = dulac["exponents"] + 1
        yield np.array([A[0, 0] / p[1], -A[1, 1] / p[0]]), p, r[0] / p[1]


def _balancing_weights(A: Matrix) -> Iterator[Vector]:
    """For each connected part of a conservative matrix, 1/d on it and zero elsewhere."""
    tied = ties(A)
    if tied.conflict is None:
        for label in np.flatnonzero(np.bincount(tied.group) > 1):
            part = tied.group == label
            yield np.exp(tied.log_d[part][0] - tied.log_d) * part


def _solve(matrix: Matrix, target: Vector) -> Vector:
    solution = np.linalg.lstsq(matrix, target)[0]
    solution += np.linalg.lstsq(matrix, target - matrix @ solution)[0]
    return cancelled(solution, np.abs(solution).max(), 1e-13)


def _sparse_kernel(matrix: Matrix) -> Matrix:
    """Rows that span the kernel, in echelon form so that each involves few species."""
    basis = scipy.linalg.null_space(matrix, rcond=TOLERANCE).T
    if not basis.size:
        return basis
    pivots = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)]
    return cancelled(np.linalg.solve(basis[:, pivots], basis), 1, 1e-13)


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
