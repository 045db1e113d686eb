"""Finding equilibria: face by face, and by Newton's method from many starts where need be."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lvjax.analysis import linalg
from lvjax.analysis.equilibria import linear_faces
from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at, format_eigenvalues
from lvjax.analysis.equilibria.faces import (
    Present,
    differentiable_state,
    face_residual,
    inflow_to_absent,
    on_face,
    safe_logs,
)
from lvjax.analysis.equilibria.linear_faces import SteadyState
from lvjax.analysis.equilibria.spectrum import linearise, linearise_glv
from lvjax.analysis.newton import by_autodiff, newton
from lvjax.analysis.units import glv_coefficients, glv_units, natural_units
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, whole_number
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.options import check_state
from lvjax.models import Model, State, require_autonomous
from lvjax.models.arrays import AnyArray, is_traced, without_tracers

REACH = 32.0
"""Roots are sought within this many e-folds of the model's natural abundances."""

# Roots closer than this in log abundance are one root; a multiple root is found less exactly.
_SAME = 1e-7
_SAME_IF_SINGULAR = 1e-3

MAX_LISTED_SPECIES = 14
"""A quadratic model has up to 2^n equilibria; past this many species they are not all listed."""

MAX_SEARCHED_SPECIES = 10
"""Other models are searched on each of their 2^n faces, up to this many species."""


def search_every_face(model: Model, per_face: int, seed: int = 0) -> list[SteadyState]:
    """The different equilibria that Newton's method reaches from random starts on each face."""
    unit = natural_units(model).abundance
    starts = _scattered_starts(unit, per_face, seed)
    return distinct_roots(*find_roots(model, *starts, np.log(unit)))


def _scattered_starts(unit: np.ndarray, per_face: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Log abundances about `unit`, and the face of each: most near, some very far."""
    faces = np.array(list(itertools.product([False, True], repeat=len(unit))))
    present = np.repeat(faces, np.where(faces.any(axis=1), per_face, 1), axis=0)
    rng = np.random.default_rng(seed)
    widths = np.resize([1.5, 3, 6, 1.5, 3, 12, 6, 28], len(present))[:, None]
    offsets = rng.uniform(-1, 1, present.shape)
    # Where the equations hide their units, the species usually still share them.
    offsets[1::2] = rng.uniform(-1, 1, (len(offsets[1::2]), 1)) + offsets[1::2] / widths[1::2]
    return np.where(present, np.log(unit) + widths * offsets, 0), present


def _find_root(
    model: Model, logs: State, present: Present, centre: State
) -> tuple[State, Array, Array]:
    """An equilibrium from one start, whether it is one, and the nullity of its Jacobian."""

    def residual(logs: State) -> State:
        return face_residual(model, logs, present)

    logs = newton(by_autodiff(residual), logs, iterations=80, singular=True).z
    # The residual is compared with the change that a modest move brings. That has the right units,
    # and it rejects rates that only approach zero as an abundance vanishes or grows for ever.
    value, jacobian, _ = by_autodiff(residual)(logs)
    moves = 0.5 * jnp.concatenate([jnp.eye(len(logs)), -jnp.eye(len(logs))])
    variation = jnp.nan_to_num(jnp.abs(jax.vmap(residual)(logs + moves) - value)).max(axis=0)
    eps, x = jnp.finfo(logs.dtype).eps, on_face(logs, present)
    balanced = (jnp.abs(value) <= eps**0.7 * variation).all()

    # Likewise an absent species' inflow, which must vanish, is compared with its own variation.
    inflow = jnp.abs(inflow_to_absent(model, x))
    nearby = jax.vmap(lambda move: jnp.abs(inflow_to_absent(model, on_face(logs + move, present))))
    closed = (inflow <= eps**0.7 * nearby(moves).max(axis=0)).all()
    inside = (jnp.abs(jnp.where(present, logs - centre, 0)) < REACH).all()

    scaled = jnp.nan_to_num(jacobian / jnp.where(variation > 0, variation, 1)[:, None])
    nullity = (linalg.svd(scaled)[1] < eps**0.35).sum()
    # A species too rare to affect any rate is on its way to the smaller face.
    influence = jnp.abs(scaled).max(axis=0)
    fading = ((influence > jnp.finfo(x.dtype).tiny ** 0.4) & (influence < eps**0.57)).any()
    responsive = jnp.abs(scaled).max(axis=1, where=present[:, None], initial=0) > eps**0.2
    fading &= responsive.sum() == present.sum()
    return x, balanced & closed & inside & ~fading, nullity


@jax.jit
def find_roots(
    model: Model,
    logs: Float[AnyArray, "starts species"],
    present: Bool[AnyArray, "starts species"],
    centre: AnyArray,
) -> tuple[Array, Array, Array]:
    """`_find_root` from every start."""
    return jax.lax.map(
        lambda start: _find_root(model, start[0], start[1], centre), (logs, present), batch_size=256
    )


def distinct_roots(xs: np.ndarray, ok: np.ndarray, nullity: np.ndarray) -> list[SteadyState]:
    """The different roots among many; one point for all the singular ones that spread out."""
    found: list[SteadyState] = []
    xs, nullity = np.asarray(xs, float)[ok], np.asarray(nullity)[ok]
    same = _SAME if jnp.result_type(float) == jnp.float64 else 1e-3
    for face in np.unique(xs > 0, axis=0):
        here = ((xs > 0) == face).all(axis=1)
        regular = _clusters(xs[here & (nullity == 0)], face, same)
        singular = _clusters(xs[here & (nullity > 0)], face, _SAME_IF_SINGULAR)
        found += [SteadyState(x) for x in regular]
        # Isolated multiple roots are few; every start lands on a continuum somewhere else.
        if len(singular) > 3:
            logs = np.log(np.array(singular)[:, face])
            middle = np.abs(logs - np.median(logs, axis=0)).sum(axis=1).argmin()
            dimension = int(np.median(nullity[here & (nullity > 0)]))
            found.append(SteadyState(singular[middle], dimension))
        else:
            found += [SteadyState(x) for x in singular]
    return found


def _clusters(xs: np.ndarray, face: np.ndarray, radius: float) -> list[np.ndarray]:
    centres = []
    while len(xs):
        near = np.abs(np.log(xs[:, face] / xs[0, face])).max(axis=1, initial=0) < radius
        centres.append(np.median(xs[near], axis=0))
        xs = xs[~near]
    return centres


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
