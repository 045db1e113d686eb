"""All the equilibria of a model, with no guess."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lvjax.analysis.equilibria import linear_faces
from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at, format_eigenvalues
from lvjax.analysis.equilibria.faces import differentiable_state, safe_logs
from lvjax.analysis.equilibria.linear_faces import SteadyState
from lvjax.analysis.equilibria.root_search import distinct_roots, find_roots, search_every_face
from lvjax.analysis.equilibria.spectrum import linearise, linearise_glv
from lvjax.analysis.units import glv_coefficients, glv_units
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, whole_number
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.options import check_state
from lvjax.models import Model, require_autonomous
from lvjax.models.arrays import is_traced, without_tracers

MAX_LISTED_SPECIES = 14
"""A quadratic model has up to 2^n equilibria; past this many species they are not all listed."""

MAX_SEARCHED_SPECIES = 10
"""Other models are searched on each of their 2^n faces, up to this many species."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Sequence[Equilibrium]):
    """Equilibria, from the fewest species present to the most.

    Attributes:
        complete: Whether it is proved that there are no others.
        note: How they were found, and so what may be missing.
    """

    _items: tuple[Equilibrium, ...]
    species: tuple[str, ...]
    complete: bool
    note: str

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def to_pandas(self) -> "pd.DataFrame":
        """One row an equilibrium: its abundances, kind, stability and leading eigenvalue."""
        rows = [
            (*np.asarray(eq.x), eq.kind, eq.stability, complex(eq.eigenvalues[0]), eq.dimension)
            for eq in self._items
        ]
        facts = ["kind", "stability", "leading_eigenvalue", "dimension"]
        return pd.DataFrame(rows, columns=[*self.species, *facts])

    def __repr__(self) -> str:
        few, rows = len(self.species) <= 8, []
        for eq in self._items[:40]:
            state = map(float, eq.x) if few else [len(eq.present)]
            rows.append((eq.description, *state, format_eigenvalues(eq)))
        header = ["kind", *(self.species if few else ["species present"]), "eigenvalues"]
        table = format_table(header, rows)
        more = f"\nand {len(self) - 40} more: see to_pandas()" * (len(self) > 40)
        return f"{len(self)} equilibri{'um' if len(self) == 1 else 'a'}. {self.note}\n{table}{more}"


def equilibria(model: Model, *, starts: int | None = None) -> Equilibria:
    """Every non-negative equilibrium, with its eigenvalues and kind.

    Quadratic models are solved exactly. Others are searched, which can miss some: `.complete` and
    `.note` say which. Under `jax.grad`, `.x` and `.eigenvalues` have their exact derivatives.

    Args:
        starts: For a search, the starts on each face; by default from 256 down to 32.
    """
    require_autonomous(model, "equilibria")
    plain, count = without_tracers(model, "equilibria"), len(model.species)
    if not plain.quadratic:
        found, note = _search(plain, starts)
        items = [equilibrium_at(plain, *root) for root in found]
    elif starts is not None:
        raise InputError("starts would be ignored: a quadratic model's equilibria are exact.")
    else:
        r, A = glv_coefficients(plain)
        if count <= MAX_LISTED_SPECIES:
            found, note = list(linear_faces.on_every_face(r, A)), "There are no others."
        else:
            found, note = _of_a_large_community(plain, r, A)
        items = [equilibrium_at(plain, *root, linearise_glv(r, A, root.x)) for root in found]
    items.sort(key=lambda eq: (len(eq.present), tuple(eq.x == 0), tuple(eq.x)))
    complete = plain.quadratic and count <= MAX_LISTED_SPECIES
    own = tuple(_differentiable(eq, model) for eq in items)
    return Equilibria(own, model.species, complete, note)


def find_equilibrium(model: Model, x0: Any) -> Equilibrium:
    """The equilibrium that Newton's method reaches from `x0`. Species at zero there stay absent.

    Raises:
        ComputationError: None was found from this start.
    """
    require_autonomous(model, "find_equilibrium")
    plain, start = without_tracers((model, check_state(model, x0, "x0")), "find_equilibrium")
    logs = safe_logs(start)
    found = distinct_roots(*find_roots(plain, logs[None], start[None] > 0, logs))
    if not found:
        raise ComputationError(
            "No equilibrium was found from x0, with the species that are present there. "
            "Try another start, or lvjax.equilibria, which needs none."
        )
    return _differentiable(equilibrium_at(plain, found[0].x), model)


def _search(model: Model, starts: int | None) -> tuple[list[SteadyState], str]:
    count = len(model.species)
    if count > MAX_SEARCHED_SPECIES:
        raise InputError(
            f"equilibria searches all 2^n faces of a model that is not quadratic, up to "
            f"{MAX_SEARCHED_SPECIES} species; this one has {count}. Use find_equilibrium from a "
            "start."
        )
    if starts is None:
        starts = int(np.clip(4096 // 2**count, 32, 256))
    starts = whole_number(starts, "starts", 1, 2 ** (22 - count))
    found = search_every_face(model, starts)
    return found, f"Found from {starts} starts on each face; others may exist."


def _of_a_large_community(
    model: Model, r: np.ndarray, A: np.ndarray
) -> tuple[list[SteadyState], str]:
    """The interior equilibrium, and one that cannot be invaded."""
    count = len(r)
    note = f"Past {MAX_LISTED_SPECIES} species not all faces are solved"
    interior = linear_faces.on_one_face(r, A, list(range(count)))
    if interior is not None:
        return [interior], f"{note}: this is the interior equilibrium."
    face = linear_faces.uninvadable_face(r, A, r > 0)
    if face is None:
        # Pivoting may cycle where competition is strong; the dynamics then show who stays.
        units = glv_units(r, A)
        own = np.abs(np.diagonal(A))
        start = 0.01 * np.where(own > 0, units.rate / np.where(own > 0, own, 1), units.abundance)
        run = ensemble(model, start, [0, 2000 / units.rate], rtol=1e-5, max_steps=20_000)[0]
        if run.ok:
            face = linear_faces.uninvadable_face(r, A, np.asarray(run.xs[-1]) > 1e-6 * start)
    found = None if face is None else linear_faces.on_one_face(r, A, face)
    if found is None:
        return [], f"{note}. There is no interior equilibrium, and no uninvadable one was found."
    note += ". There is no interior equilibrium; this one cannot be invaded"
    return [found], f"{note}, and others like it may exist."


def _differentiable(eq: Equilibrium, model: Model) -> Equilibrium:
    """`eq` of the user's own model, with the derivatives that its tracers ask for."""
    if not is_traced(model):
        return dataclasses.replace(eq, model=model)
    if eq.dimension:
        return eq
    x, values = _with_derivatives(model, eq.x, eq.eigenvalues)
    return dataclasses.replace(eq, x=x, eigenvalues=values)


@jax.jit
def _with_derivatives(model: Model, x: jax.Array, known: jax.Array) -> tuple[jax.Array, jax.Array]:
    x = differentiable_state(model, x)
    values = linearise(model, x).roots_near(known)
    return x, known + (values - jax.lax.stop_gradient(values))
