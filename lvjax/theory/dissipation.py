"""Whether some positive diagonal D makes AD negative semidefinite, for any pattern of links.

Feedback exists only within strongly connected blocks. Each is solved alone, and the one-way links
between them are then made small by scaling the blocks apart.
"""

import graphlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.theory.class_checks import (
    SMALL_CHANGE,
    dual_exceeds,
    is_dissipative,
    loss_matrix,
    margin,
    not_dissipative,
)
from lvjax.theory.community import TOLERANCE, cancelled, difference
from lvjax.theory.ties import Ties, ties

# The semidefinite solver's cost grows with the sixth power of the size, the descent's the third.
LARGEST_PROGRAM = 50
_LARGEST_DESCENT = 600
_SMALL_PROGRAM = 15
_CLEAR_MARGIN = 1e-4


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


class Scaling(NamedTuple):
    """The best d and its margin; a dual that refutes, or that shows the margin to be zero."""

    d: Vector
    margin: float
    refuting: Matrix | None = None
    marginal: Matrix | None = None


def dissipation(A: Matrix, tied: Ties) -> Dissipation:
    # Overflow makes a candidate fail its check, which is all that needs to happen.
    with np.errstate(all="ignore"):
        if obstruction := _evident_obstruction(A) or tied.conflict:
            return Dissipation(obstruction=obstruction)
        blocks, found = _blocks(A), []
        for block in blocks:
            found.append(_best_scaling(A[np.ix_(block, block)]))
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


def _best_scaling(A: Matrix) -> Scaling:
    """The best D that is found for one block, with no positive diagonal entry or conflicting ties.

    Nothing that the search gives is trusted: each candidate goes to the checks.
    """
    if len(A) == 1:
        return Scaling(np.ones(1), 1.0)
    block = _ScalingProblem(A)
    best, marginal = Scaling(np.ones(len(A)), -np.inf), None
    for shift, dual in block.candidates():
        d = block.d(shift)
        loss = loss_matrix(A, d)
        if not np.isfinite(loss).all():
            continue
        values, vectors = np.linalg.eigh(loss)
        if (least := float(values.min(initial=1))) > best.margin:
            best = Scaling(d, least)
        if best.margin > _CLEAR_MARGIN:
            break
        lowest = vectors[:, values <= least + TOLERANCE]
        # On the boundary those have half the digits of d. A singular A gives an exact one.
        exact = block.null_dual(shift) if abs(least) < SMALL_CHANGE else None
        for Z in block.duals(shift, [lowest @ lowest.T, dual, exact]):
            if dual_exceeds(A, Z, -SMALL_CHANGE):
                if dual_exceeds(A, Z, TOLERANCE):
                    return best._replace(refuting=Z)
                if marginal is None or dual_exceeds(A, Z, -TOLERANCE):
                    marginal = Z
        on_boundary = marginal is not None and dual_exceeds(A, marginal, -TOLERANCE)
        if on_boundary and abs(best.margin) < TOLERANCE / 100:
            break
    return best if best.margin > TOLERANCE else best._replace(marginal=marginal)


class _ScalingProblem:
    """The self-limited species, with one unknown for each group: its `shift` of log d.

    The work is done on M = A D scaled to a diagonal of -1, which is the same in any units.
    """

    def __init__(self, A: Matrix) -> None:
        self.ties = ties(A)
        self.limited = np.diagonal(A) < 0
        self.A = A[np.ix_(self.limited, self.limited)]
        self.root = np.sqrt(-np.diagonal(self.A))
        self.group = self.ties.group[self.limited]
        self.members = np.eye(self.ties.group.max() + 1)[self.group]

    def d(self, shift: Vector) -> Vector:
        return np.exp(self.ties.log_d + shift[self.ties.group])

    def scaled(self, shift: Vector) -> Matrix:
        root_d = np.sqrt(self.d(shift)[self.limited])
        return self.A / self.root / self.root[:, None] * (root_d / root_d[:, None])

    def candidates(self) -> Iterator[tuple[Vector, Matrix | None]]:
        """Shifts, each with a dual in its own scaling or None, from the cheapest on."""
        shift = np.zeros(self.members.shape[1])
        if len(shift) == 1:
            yield shift, None
            return
        yield (shift := self._symmetrising()), None
        yield (shift := self._balanced(shift)), None
        if _SMALL_PROGRAM < len(self.A) <= _LARGEST_DESCENT:
            for wanted in (1e-2, 1e-4):
                shift, dual = self._descend(shift, wanted)
                yield shift, dual
        # Each solution is the next one's scaling, so that d may span many orders of magnitude.
        for _ in range(4 if len(self.A) <= LARGEST_PROGRAM else 0):
            if (solution := self._program(shift)) is None:
                return
            yield shift, solution[1]
            yield (shift := shift + np.log(np.maximum(solution[0], 1e-6))), None

    def duals(self, shift: Vector, found: list[Matrix | None]) -> Iterator[Matrix]:
        """Each dual in the model's units, also without the species it barely involves."""
        unit = self.root * np.sqrt(self.d(shift)[self.limited])
        for dual in found:
            if dual is None:
                continue
            values, vectors = np.linalg.eigh(dual)
            factor = vectors * np.sqrt(np.maximum(values, 0)) / unit[:, None]
            weight = np.diagonal(dual)
            supports = (tuple(weight > cut * weight.max()) for cut in (0, 1e-14, 1e-7, 1e-3))
            for kept in dict.fromkeys(supports):
                rows = np.zeros((len(self.limited), len(values)))
                rows[self.limited] = factor * np.array(kept)[:, None]
                Z = rows @ rows.T
                yield (Z + Z.T) / 2

    def null_dual(self, shift: Vector) -> Matrix:
        """The dual of the direction that comes nearest to annihilating A from the left."""
        direction = np.linalg.svd(self.scaled(shift))[0][:, -1]
        return np.outer(direction, direction)

    def _between_groups(self, terms: Matrix) -> Matrix:
        sums = self.members.T @ terms @ self.members
        np.fill_diagonal(sums, 0)
        return sums

    def _symmetrising(self) -> Vector:
        """Least squares on the logs of the entries: exact if some D makes |AD| symmetric."""
        M = np.abs(self.scaled(np.zeros(self.members.shape[1])))
        logs = self._between_groups(np.log(np.where(M > 0, M, 1)))
        links = self._between_groups(1.0 * (M > 0) + (M.T > 0))
        laplacian = np.diag(links.sum(axis=1)) - links
        return 2 * np.linalg.solve(laplacian + 1 / len(links), logs.sum(axis=1) - logs.sum(axis=0))

    def _balanced(self, shift: Vector) -> Vector:
        """Osborne's iteration, in which weak links count for little."""
        squares = self._between_groups(self.scaled(shift) ** 2)
        for _ in range(60):
            step = np.log((squares.sum(axis=1) + 1e-300) / (squares.sum(axis=0) + 1e-300)) / 4
            squares *= np.exp(step - step[:, None])
            shift = shift + step
        return shift

    def _descend(self, shift: Vector, wanted: float) -> tuple[Vector, Matrix]:
        """Minimise the squared shortfall of the eigenvalues. What is left of it is a dual."""

        def shortfall(shift: Vector) -> tuple[Matrix, Matrix]:
            M = self.scaled(shift)
            values, vectors = np.linalg.eigh((M + M.T) / 2)
            return M, (vectors * np.maximum(values + wanted, 0)) @ vectors.T

        def objective(shift: Vector) -> tuple[float, Vector]:
            M, Z = shortfall(shift)
            return (Z**2).sum(), ((Z * M).sum(axis=0) - (Z * M).sum(axis=1)) @ self.members

        calls = 300 if len(self.A) <= 150 else 30
        shift = scipy.optimize.minimize(
            objective,
            shift,
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([shift - 50, shift + 50]),
            options={"maxfun": calls, "ftol": 0, "gtol": 1e-13},
        ).x
        return shift, shortfall(shift)[1]

    def _program(self, shift: Vector) -> tuple[Vector, Matrix] | None:
        """Maximise m with -sym(M T) >= m I, over factors T >= 0 of mean 1. Returns T and dual."""
        import clarabel

        M, count = self.scaled(shift), self.members.shape[1]
        i, j = np.tril_indices(len(M))
        weight = np.where(i == j, 1, np.sqrt(2))
        cone = (M[i, j, None] * self.members[j] + M[j, i, None] * self.members[i]) / 2
        rows = np.block(
            [
                [np.ones((1, count)), np.zeros((1, 1))],
                [-np.eye(count, count + 1)],
                [cone * weight[:, None], (i == j)[:, None]],
            ]
        )
        settings: Any = clarabel.DefaultSettings()
        settings.verbose = settings.chordal_decomposition_enable = False
        settings.max_threads, settings.max_iter = 1, 60
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        solution = clarabel.DefaultSolver(
            scipy.sparse.csc_matrix((count + 1, count + 1)),
            np.append(np.zeros(count), -1.0),
            scipy.sparse.csc_matrix(rows),
            np.append(float(count), np.zeros(len(rows) - 1)),
            [
                clarabel.ZeroConeT(1),
                clarabel.NonnegativeConeT(count),
                clarabel.PSDTriangleConeT(len(M)),
            ],
            settings,
        ).solve()
        factors, dual = np.array(solution.x[:count]), np.zeros_like(M)
        dual[i, j] = dual[j, i] = np.array(solution.z[count + 1 :]) / weight
        return (factors, dual) if np.isfinite(factors).all() and np.isfinite(dual).all() else None
