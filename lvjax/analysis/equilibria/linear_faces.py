"""Equilibria of r + A x, exactly: one linear system for each face."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float

from lvjax.analysis.units import glv_units

Vector = Float[np.ndarray, " species"]
Matrix = Float[np.ndarray, "species species"]

_ROUNDING = 1e-13


class SteadyState(NamedTuple):
    """An equilibrium, and the dimension of the set of equilibria through it."""

    x: Vector
    dimension: int = 0


def on_every_face(r: Vector, A: Matrix) -> Iterator[SteadyState]:
    """Every non-negative equilibrium; one point inside each continuum."""
    unit, r, A = _scaled(r, A)
    for size in range(len(r) + 1):
        for face in itertools.combinations(range(len(r)), size):
            if (found := _inside(r, A, list(face))) is not None:
                yield found._replace(x=found.x * unit)


def on_one_face(r: Vector, A: Matrix, face: list[int]) -> SteadyState | None:
    """The equilibrium at which exactly the species of `face` are present, if there is one."""
    unit, r, A = _scaled(r, A)
    found = _inside(r, A, face)
    return found and found._replace(x=found.x * unit)


def uninvadable_face(r: Vector, A: Matrix, present: np.ndarray) -> list[int] | None:
    """The species of an equilibrium that no other can invade, by pivoting from `present`.

    This is a linear complementarity problem. Whole blocks are exchanged while that helps, and then
    single species (Júdice and Pires), which always ends if -A is a P-matrix. None is "not found".
    """
    _, r, A = _scaled(r, A)
    present, fewest, patience = present.copy(), len(r) + 1, 0
    for _ in range(200 + len(r)):
        x = np.zeros(len(r))
        try:
            x[present] = np.linalg.solve(A[np.ix_(present, present)], -r[present])
        except np.linalg.LinAlgError:
            return None
        noise = _ROUNDING * (np.abs(r) + np.abs(A) @ np.abs(x))
        wrong = np.flatnonzero(np.where(present, x <= 0, r + A @ x > noise))
        if not wrong.size:
            return np.flatnonzero(present).tolist()
        fewest, patience = (len(wrong), 10) if len(wrong) < fewest else (fewest, patience - 1)
        present[wrong if patience > 0 else wrong[-1]] ^= True
    return None


def scaled_rates(r: Vector, A: Matrix) -> tuple[Matrix, Vector, Vector]:
    """[A r] in natural units with rows of size 1, the units of abundance, and the rows' sizes."""
    unit = glv_units(r, A).abundance
    terms = np.column_stack([A * unit, r])
    rows = np.abs(terms).max(axis=1)
    rows[rows == 0] = 1
    return terms / rows[:, None], unit, rows


def _scaled(r: Vector, A: Matrix) -> tuple[Vector, Vector, Matrix]:
    terms, unit, _ = scaled_rates(r, A)
    return unit, terms[:, -1], terms[:, :-1]


def _inside(r: Vector, A: Matrix, face: list[int]) -> SteadyState | None:
    """The solution on one face, if it is positive there."""
    x = np.zeros(len(r))
    if not face:
        return SteadyState(x)
    block, rates = A[np.ix_(face, face)], r[face]
    try:
        inverse = np.linalg.inv(block)
        # The spectral radius of |A^-1| |A| is the condition number in the best possible units.
        spread = np.abs(inverse) @ np.abs(block)
        regular = spread.sum(axis=1).max() < 1e11 or np.abs(np.linalg.eigvals(spread)).max() < 1e13
    except np.linalg.LinAlgError:
        regular = False
    if not regular:
        return _continuum(block, rates, face, len(r))
    values = np.linalg.solve(block, -rates)
    values -= inverse @ (rates + block @ values)
    x[face] = values
    # An abundance within rounding of zero belongs to the smaller face.
    noise = _ROUNDING * np.abs(inverse) @ (np.abs(rates) + np.abs(block) @ np.abs(values))
    return SteadyState(x) if (values > noise).all() else None


def _continuum(block: Matrix, rates: Vector, face: list[int], count: int) -> SteadyState | None:
    """A point well inside the positive solutions of a singular face, if there are any."""
    rows = np.abs(block).max(axis=1)
    if (rates[rows == 0] != 0).any():
        return None
    block, rates = block[rows > 0] / rows[rows > 0, None], rates[rows > 0] / rows[rows > 0]
    left, values, right = np.linalg.svd(block)
    rank = min(int((values > 1e-12).sum()), len(face) - 1)
    point = -right[:rank].T @ (left[:, :rank].T @ rates / values[:rank])
    if np.abs(rates + block @ point).max(initial=0) > 1e-11 * np.abs(point).max():
        return None
    # Maximise the least abundance over the solutions, up to the size of the shortest one.
    null, size = right[rank:].T, np.abs(point).max() or 1.0
    best = scipy.optimize.linprog(
        np.append(np.zeros(null.shape[1]), -1),
        A_ub=np.column_stack([-null, np.ones(len(face))]),
        b_ub=point / size,
        bounds=[(None, None)] * null.shape[1] + [(None, 1)],
    )
    if not best.success or best.x[-1] < 1e-9:
        return None
    x = np.zeros(count)
    x[face] = point + size * null @ best.x[:-1]
    return SteadyState(x, null.shape[1])
