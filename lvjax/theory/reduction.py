"""Where the orbits of a dissipative community end up: the set on which V stays constant.

There the offset u = x - q from the equilibrium obeys x_i' = x_i (A u)_i and loses nothing to
self-limitation, and each species of q stays away from zero and infinity at all times.
"""

import dataclasses
from typing import Any

import numpy as np

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector, scaled_rates
from lvjax.deferred import pd
from lvjax.models import GLV, Model
from lvjax.theory.class_checks import loss_matrix
from lvjax.theory.classes import classes_of
from lvjax.theory.community import TOLERANCE, Community, cancelled, community, phrase
from lvjax.theory.interior import interior_of
from lvjax.theory.verdict import as_json, require

_MARKS = ("open", "constant", "equilibrium")
_LARGEST_ELIMINATION = 100
# Between the tolerance and this, a number is trusted to be neither zero nor non-zero.
_CLEARLY_NOT_ZERO = 1e-5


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
    unit = np.where(present, q, scaled_rates(system.r, system.A)[1])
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
