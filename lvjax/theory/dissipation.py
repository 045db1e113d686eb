"""Whether some positive diagonal D makes AD negative semidefinite, for any pattern of links.

Feedback exists only within strongly connected blocks. Each is solved alone, and the one-way links
between them are then made small by scaling the blocks apart.
"""

import graphlib
import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.theory.class_checks import is_dissipative, loss_matrix, margin, not_dissipative
from lvjax.theory.community import TOLERANCE, cancelled, difference
from lvjax.theory.scaling_search import Scaling, best_scaling
from lvjax.theory.ties import Ties, ties


class Dissipation(NamedTuple):
    """The diagonal of D, or a proof that there is none; both are None if the search failed.

    Attributes:
        strict: Whether every block has self-limitation to spare.
        marginal: A dual matrix which shows that some block has none.
    """

    d: Vector | None = None
    obstruction: dict[str, Any] | None = None
    strict: bool = False
    marginal: Matrix | None = None


def dissipation(A: Matrix, tied: Ties) -> Dissipation:
    # Overflow makes a candidate fail its check, which is all that needs to happen.
    with np.errstate(all="ignore"):
        if obstruction := _evident_obstruction(A) or tied.conflict:
            return Dissipation(obstruction=obstruction)
        blocks, found = _blocks(A), []
        for block in blocks:
            found.append(best_scaling(A[np.ix_(block, block)]))
            if (dual := found[-1].refuting) is not None:
                return Dissipation(obstruction={"dual": _embedded(dual, block, len(A))})

        marginal, joinable = None, all(each.margin >= -TOLERANCE for each in found)
        for block, each in zip(blocks, found, strict=True):
            duals = _marginal_duals(A, block, each) if each.margin <= TOLERANCE else []
            if duals:
                marginal = _embedded(duals[-1], block, len(A))
            if abs(each.margin) <= TOLERANCE:
                others = _linked_to_null_space(A, block, each.d)
                joinable &= not others.size
                for other, dual in itertools.product(others, duals):
                    if obstruction := _facial_reduction(A, block, each.d, dual, other):
                        return Dissipation(obstruction=obstruction)
        strict = all(each.margin > TOLERANCE for each in found)
        d = _joined(A, blocks, found, strict) if joinable else None
        return Dissipation(d, None, strict, marginal)


def _evident_obstruction(A: Matrix) -> dict[str, Any] | None:
    """A species that helps itself, or a pair whose feedback outweighs its self-limitation."""
    own = np.diagonal(A)
    if (own > 0).any():
        return {"species": int(np.argmax(own > 0))}
    relative = A / np.where(own < 0, own, np.inf)
    i, j = np.unravel_index(np.argmax(relative * relative.T), A.shape)
    witness = {"pair": [int(i), int(j)]}
    return witness if not_dissipative(A, witness) else None


def _blocks(A: Matrix) -> list[np.ndarray]:
    """The strongly connected blocks, each after all that affect it."""
    count, label = connected_components(csr_array(A != 0), connection="strong")
    affected, acting = (label[index] for index in np.nonzero(A))
    links = np.zeros((count, count), bool)
    links[acting, affected] = acting != affected
    graph = graphlib.TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for before, after in np.argwhere(links).tolist():
        graph.add(after, before)
    return [np.flatnonzero(label == block) for block in graph.static_order()]


def _embedded(part: Matrix, block: np.ndarray, count: int) -> Matrix:
    whole = np.zeros((count, count))
    whole[np.ix_(block, block)] = part
    return whole


def _directions(A: Matrix, d: Vector) -> tuple[Matrix, Matrix]:
    """Columns T with T^T S T = I, and columns spanning the rest, for S = -sym(AD)."""
    limited = np.diagonal(A) < 0
    values, vectors = np.linalg.eigh(loss_matrix(A, d))
    columns = np.zeros((len(A), len(values)))
    unit = np.sqrt(-np.diagonal(A)[limited]) * np.sqrt(d[limited])
    columns[limited] = cancelled(vectors, 1, 1e-14) / unit[:, None]
    lossy = values > TOLERANCE
    return columns[:, lossy] / np.sqrt(values[lossy]), columns[:, ~lossy]


def _linked_to_null_space(A: Matrix, block: np.ndarray, d: Vector) -> np.ndarray:
    """Outside species linked to a direction in which the block loses nothing."""
    lossy, null = _directions(A[np.ix_(block, block)], d)
    links = A[:, block] * d + A[block].T
    links[block] = 0
    # Such a link costs the square of its size in margin, and d is only as accurate as that.
    size = np.linalg.norm(links @ lossy, axis=1)
    return np.flatnonzero(np.linalg.norm(links @ null, axis=1) > np.sqrt(TOLERANCE) * size)


def _marginal_duals(A: Matrix, block: np.ndarray, found: Scaling) -> list[Matrix]:
    """The search's dual, and the exact one of each pair that has no margin on its own."""
    duals = [] if found.marginal is None else [found.marginal]
    own = A[np.ix_(block, block)]
    relative = own / np.where(np.diagonal(own) < 0, np.diagonal(own), np.inf)
    tight = np.argwhere(np.triu(difference(relative * relative.T, 1) == 0, 1))
    for i, j in tight[:20]:
        v = np.zeros(len(block))
        v[[i, j]] = -relative[j, i], 1
        duals.append(np.outer(v, v))
    return duals


def _facial_reduction(
    A: Matrix, block: np.ndarray, d: Vector, dual: Matrix, other: int
) -> dict[str, Any] | None:
    """An obstruction, if the dual forces linear equations that no positive d solves."""
    part, size = np.append(block, other), len(block)
    # Units in which AD has a unit diagonal, and the link to the other species has size 1.
    own = -np.diagonal(A)[block]
    unit = np.append(np.sqrt(np.where(own > 0, own, np.inf) * d), 1.0)
    M = A[np.ix_(part, part)] * np.append(d, 1) / unit / unit[:, None]
    unit[-1] = max(np.abs(M[-1, :-1]).max(), np.abs(M[:-1, -1]).max())
    M[-1] /= unit[-1]
    M[:, -1] /= unit[-1]
    finite = np.where(np.isfinite(unit), unit, 0)
    Z = np.pad(dual, (0, 1)) * finite * finite[:, None]
    if not (np.isfinite(M).all() and np.isfinite(Z).all()):
        return None
    values, vectors = np.linalg.eigh(Z)
    large = values > 1e-6 * values[-1]
    V = cancelled(vectors[:, large], 1, 1e-14)

    # With Y = V K + (V K)^T, column j of Y * M sums to (V^T M)_aj K_aj + V_ja (K M)_aj.
    slopes = np.einsum("aj,jk->jak", V.T @ M, np.eye(size + 1)) + np.einsum("ja,kj->jak", V, M)
    group = ties(A).group[part]
    slopes = (np.unique(group)[:, None] == group) @ cancelled(slopes, 1).reshape(size + 1, -1)
    best = scipy.optimize.linprog(
        -slopes.sum(axis=0), A_ub=-slopes, b_ub=np.zeros(len(slopes)), bounds=(-1, 1)
    )
    if not best.success:
        return None
    H = (V / values[large]) @ best.x.reshape(-1, size + 1) * finite[:, None] / unit
    witness = {"dual": _embedded(dual, block, len(A)), "multiplier": _embedded(H, part, len(A))}
    return witness if not_dissipative(A, witness) else None


def _joined(
    A: Matrix, blocks: list[np.ndarray], found: list[Scaling], strict: bool
) -> Vector | None:
    """One D from the blocks' own. Wider gaps keep more margin, but overflow sooner."""
    if len(blocks) == 1:
        return found[0].d
    for room in (4.0, 40.0, 4.0 * len(blocks)):
        try:
            d = _scaled_apart(A, blocks, found, room)
        except np.linalg.LinAlgError:
            continue
        if margin(A, d) > TOLERANCE / 100 if strict else is_dissipative(A, d):
            return d
    return None


def _scaled_apart(A: Matrix, blocks: list[np.ndarray], found: list[Scaling], room: float) -> Vector:
    """A block Cholesky factorisation, giving each block `room` times the least scale it needs."""
    d, whitening, rank = np.zeros(len(A)), np.zeros(A.shape), 0
    for block, each in zip(blocks, found, strict=True):
        own = _directions(A[np.ix_(block, block)], each.d)[0]
        link = own.T @ (A[block] * d) @ whitening[:, :rank] / 2
        scale = room * np.linalg.norm(link, 2) ** 2 if link.any() else 1.0
        d[block] = scale * each.d
        link = link / np.sqrt(scale)
        columns = whitening[:, :rank] @ link.T
        columns[block] += own / np.sqrt(scale)
        pivot = np.linalg.cholesky(np.eye(len(link)) - link @ link.T)
        whitening[:, rank : rank + len(link)] = columns @ np.linalg.inv(pivot).T
        rank += len(link)
    return d
