"""Volterra's Lyapunov function."""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import kl_div

from lvjax.analysis.equilibria.linear_faces import (
    Matrix,
    Vector,
    on_every_face,
    on_one_face,
    scaled_rates,
    uninvadable_face,
)
from lvjax.errors import ComputationError
from lvjax.models import Model
from lvjax.theory.classes import classes_of
from lvjax.theory.community import Community, abundances, cancelled, community
from lvjax.theory.interior import interior_of
from lvjax.theory.verdict import Verdict, as_json, require

LARGEST_ENUMERATION = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LyapunovFunction:
    """V(x) = sum_i w_i (x_i - q_i - q_i log(x_i / q_i)), which never rises along an orbit.

    Attributes:
        equilibrium: q, which no absent species can invade. V is zero there, positive elsewhere.
        weights: w, the reciprocals of D's diagonal.
    """

    equilibrium: Vector
    weights: Vector
    _system: Community

    def __call__(self, x: Any) -> np.ndarray:
        """V at states of shape (..., species); infinite where a species of q is absent."""
        return kl_div(self.equilibrium, abundances(x, len(self.weights))) @ self.weights

    def derivative(self, x: Any) -> np.ndarray:
        """dV/dt along the orbits through states of shape (..., species)."""
        offset = abundances(x, len(self.weights)) - self.equilibrium
        invasion = self.weights * self._system.growth(self.equilibrium)
        return ((offset @ self._form) * offset).sum(axis=-1) + offset @ invasion

    @property
    def conserved(self) -> bool:
        """Whether V is constant along every orbit."""
        return not self._form.any() and not self._system.growth(self.equilibrium).any()

    @property
    def _form(self) -> Matrix:
        weighted = self.weights[:, None] * self._system.A
        return cancelled(weighted + weighted.T, np.abs(weighted) + np.abs(weighted.T)) / 2

    def to_dict(self) -> dict[str, Any]:
        names = ("equilibrium", "weights", "conserved")
        return {name: as_json(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        return (
            "Lyapunov function: Volterra's distance from the equilibrium with "
            f"{self._system.state(self.equilibrium)} "
            f"{'is constant' if self.conserved else 'never rises'}, so every orbit is bounded."
        )


def lyapunov_function(model: Model) -> LyapunovFunction:
    """Volterra's function for a dissipative model, about its uninvadable equilibrium.

    Raises:
        InputError: if the model is not dissipative.
        ComputationError: if that is undecided, or no uninvadable equilibrium is found.
    """
    system = community(model, "lyapunov_function")
    dissipative = classes_of(system).dissipative
    require(dissipative, "Volterra's Lyapunov function needs a dissipative model")
    if (function := lyapunov_of(system, dissipative, interior_of(system))) is None:
        raise ComputationError(
            "Volterra's Lyapunov function needs an equilibrium that no absent species can invade, "
            "and none was found. Some species may grow without bound."
        )
    return function


def lyapunov_of(
    system: Community, dissipative: Verdict, interior: Verdict
) -> LyapunovFunction | None:
    if not dissipative:
        return None
    q = interior.witness if interior else _uninvadable(system)
    return None if q is None else LyapunovFunction(q, 1 / dissipative.witness, system)


def is_uninvadable(system: Community, q: Vector) -> bool:
    growth = system.growth(q)
    return bool((q >= 0).all() and (growth <= 0).all() and not growth[q > 0].any())


def _uninvadable(system: Community) -> Vector | None:
    r, A, _ = system

    def on(face: list[int] | None) -> Vector | None:
        found = None if face is None else on_one_face(r, A, face)
        return found.x if found is not None and is_uninvadable(system, found.x) else None

    if (q := on(uninvadable_face(r, A, r > 0))) is not None:
        return q
    # Pivoting stops at singular faces, which species without self-limitation make common.
    if len(r) <= LARGEST_ENUMERATION:
        found = (each.x for each in on_every_face(r, A) if is_uninvadable(system, each.x))
        return max(found, key=np.count_nonzero, default=None)
    return on(_complementary_face(system))


def _complementary_face(system: Community) -> list[int]:
    """Zero the Fischer-Burmeister residual, which has no false minima for a dissipative A."""
    terms = scaled_rates(system.r, system.A)[0]
    A, r = terms[:, :-1], terms[:, -1]

    def residual(x: Vector) -> Vector:
        decline = -(r + A @ x)
        return np.hypot(x, decline) - x - decline

    def jacobian(x: Vector) -> Matrix:
        decline = -(r + A @ x)
        length = np.hypot(x, decline) + 1e-300
        return np.diag(x / length - 1) - (decline / length - 1)[:, None] * A

    x = scipy.optimize.least_squares(
        residual, np.ones(len(r)), jacobian, gtol=1e-14, max_nfev=200 if len(r) <= 150 else 25
    ).x
    return np.flatnonzero(x > np.abs(r + A @ x)).tolist()
