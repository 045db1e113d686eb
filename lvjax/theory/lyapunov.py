"""Volterra's Lyapunov function V, and the set on which it is constant, where orbits end up.

On that set the offset u = x - q from equilibrium obeys x_i' = x_i (A u)_i and loses nothing to
self-limitation, and each species of q stays away from zero and infinity at all times.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy.optimize
from scipy.special import kl_div

from lvjax.analysis.equilibria import linear_faces
from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.deferred import pd
from lvjax.errors import ComputationError
from lvjax.models import GLV, Model
from lvjax.theory.class_checks import loss_matrix
from lvjax.theory.classes import classes_of
from lvjax.theory.community import TOLERANCE, Community, abundances, cancelled, community, phrase
from lvjax.theory.interior import interior_of
from lvjax.theory.verdict import Verdict, as_json, require

LARGEST_ENUMERATION = 10

_MARKS = ("open", "constant", "equilibrium")
_LARGEST_ELIMINATION = 100
# Between the tolerance and this, a number is trusted to be neither zero nor non-zero.
_CLEARLY_NOT_ZERO = 1e-5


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
        found = None if face is None else linear_faces.on_one_face(r, A, face)
        return found.x if found is not None and is_uninvadable(system, found.x) else None

    if (q := on(linear_faces.uninvadable_face(r, A, r > 0))) is not None:
        return q
    # Pivoting stops at singular faces, which species without self-limitation make common.
    if len(r) <= LARGEST_ENUMERATION:
        found = (
            each.x for each in linear_faces.on_every_face(r, A) if is_uninvadable(system, each.x)
        )
        return max(found, key=np.count_nonzero, default=None)
    return on(_complementary_face(system))


def _complementary_face(system: Community) -> list[int]:
    """Zero the Fischer-Burmeister residual, which has no false minima for a dissipative A."""
    terms = linear_faces.scaled_rates(system.r, system.A)[0]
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


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ReducedGraph:
    """What Redheffer's rules show of each species in the long run.

    Attributes:
        marks: For each species, "equilibrium" (it tends to its value in `equilibrium`),
            "constant" (it is constant on each limiting orbit), or "open" (the rules do not say).
        system: The species not marked "equilibrium", with the others held there; None if none
            is left. Its orbits include the attractor, which may be smaller.
    """

    marks: dict[str, str]
    equilibrium: Vector
    system: GLV | None

    def to_dict(self) -> dict[str, Any]:
        left = self.system
        system = left and {"species": left.species, "r": np.array(left.r), "A": np.array(left.A)}
        return as_json({"marks": self.marks, "equilibrium": self.equilibrium, "system": system})

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each species."""
        columns = {"mark": list(self.marks.values()), "equilibrium": self.equilibrium}
        return pd.DataFrame(columns, index=pd.Index(self.marks, name="species"))

    def __repr__(self) -> str:
        labels = ("left open", "constant in the limit", "tending to equilibrium")
        parts = [
            f"{label}: {phrase(names)}"
            for mark, label in zip(_MARKS, labels, strict=True)
            if (names := [name for name, given in self.marks.items() if given == mark])
        ]
        caveat = " Species left open may still settle." if "open" in self.marks.values() else ""
        return f"Reduced graph: {'; '.join(parts[::-1])}.{caveat}"


def reduced_graph(model: Model) -> ReducedGraph:
    """The reduced graph and system of a dissipative model with an interior equilibrium."""
    system = community(model, "reduced_graph")
    dissipative, interior = classes_of(system).dissipative, interior_of(system)
    require(dissipative, "The reduced graph needs a dissipative model")
    require(interior, "The reduced graph needs an equilibrium with every species present")
    return reduced_graph_of(system, interior.witness, dissipative.witness)


def reduced_graph_of(system: Community, q: Vector, d: Vector) -> ReducedGraph:
    _, A, names = system
    pinned, constant = _propagate(system, q, _lossless(A, d)[0])
    marks = {name: _MARKS[int(pinned[i]) + int(constant[i])] for i, name in enumerate(names)}
    if pinned.all():
        return ReducedGraph(marks, q, None)
    left = np.flatnonzero(~pinned)
    rates = system.growth(q * pinned)[left]
    reduced = GLV(r=rates, A=A[np.ix_(left, left)], species=tuple(names[i] for i in left))
    return ReducedGraph(marks, q, reduced)


def _lossless(A: Matrix, d: Vector) -> tuple[np.ndarray, Matrix]:
    """The species for which dV/dt = 0 implies u_i = 0, and all the rows c with c . u = 0."""
    limited = np.diagonal(A) < 0
    values, vectors = np.linalg.eigh(loss_matrix(A, d))
    lossy = values > TOLERANCE
    pinned, rows = limited.copy(), np.zeros((lossy.sum(), len(A)))
    pinned[limited] = np.abs(vectors[:, ~lossy]).max(axis=1, initial=0) < TOLERANCE / 100
    rows[:, limited] = cancelled(vectors[:, lossy].T, 1, TOLERANCE / 100)
    return pinned, rows * np.sqrt(-np.diagonal(A)) / np.sqrt(d)


def _propagate(system: Community, q: Vector, pinned: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Apply the three rules until nothing changes. A pinned species is also constant."""
    links, present = system.A != 0, q > 0
    pinned = pinned | (system.growth(q) < 0)
    constant, known = pinned.copy(), -1
    while known < (known := pinned.sum() + constant.sum()):
        # A species that is present and constant has (A u)_i = 0, which fixes a last unknown.
        balanced = links[constant & present]
        for marked in (pinned, constant):
            unknown = balanced & ~marked
            marked |= unknown[unknown.sum(axis=1) == 1].any(axis=0)
        # A constant per-capita rate must be zero, as the abundance is bounded at all times.
        constant |= pinned | ~(links & ~constant).any(axis=1)
    return pinned, constant


def only_equilibrium_remains(system: Community, q: Vector, d: Vector) -> bool:
    """Whether u = 0 is shown to be the only orbit on which V is constant (LaSalle).

    Beyond the graph's rules, this keeps whole linear relations among the offsets.
    """
    pinned, relations = _lossless(system.A, d)
    pinned, constant = _propagate(system, q, pinned)
    if pinned.all():
        return True
    if (left := ~pinned).sum() > _LARGEST_ELIMINATION:
        return False
    present = q > 0
    unit = np.where(present, q, linear_faces.scaled_rates(system.r, system.A)[1])
    rates, offsets = _unit_rows((system.A * unit)[:, left]), np.eye(len(q))[:, left]
    try:
        space = _kernel(_unit_rows((relations * unit)[:, left]))
        # The time average of u lies in this kernel. If that is zero, so is any constant offset.
        if _kernel(rates[present] @ space).size:
            return False
        while space.size:
            own, rate = offsets @ space, rates @ space
            still = np.linalg.norm(own, axis=1) < TOLERANCE
            # If (A u)_i = k u_i, species i obeys an equation of its own, and can only be constant.
            along = _unit_rows(own)
            across = rate - along * (along * rate).sum(axis=1, keepdims=True)
            constant |= still | (np.linalg.norm(across, axis=1) < TOLERANCE)
            smaller = space @ _kernel(np.vstack([own[constant], rate[constant & present]]))
            if smaller.shape == space.shape:
                return False
            space = smaller
    except np.linalg.LinAlgError:
        return False
    return True


def _unit_rows(rows: Matrix) -> Matrix:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1)


def _kernel(rows: Matrix) -> Matrix:
    _, values, right = np.linalg.svd(rows)
    if ((values > TOLERANCE) & (values < _CLEARLY_NOT_ZERO)).any():
        raise np.linalg.LinAlgError("The rank is unclear.")
    return right[(values > TOLERANCE).sum() :].T
