"""The search for D, or for a dual matrix that rules it out, in one strongly connected block.

The work is done on M = A D scaled to a diagonal of -1, which is the same in any units. Nothing
here is trusted: each candidate goes to the checks.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.theory.class_checks import SMALL_CHANGE, dual_exceeds, loss_matrix
from lvjax.theory.community import TOLERANCE
from lvjax.theory.ties import ties

# The semidefinite solver's cost grows with the sixth power of the size, the descent's the third.
LARGEST_PROGRAM = 50
LARGEST_DESCENT = 600
_SMALL_PROGRAM = 15
_CLEAR_MARGIN = 1e-4


class Scaling(NamedTuple):
    """The best d and its margin; a dual that refutes, or that shows the margin to be zero."""

    d: Vector
    margin: float
    refuting: Matrix | None = None
    marginal: Matrix | None = None


def best_scaling(A: Matrix) -> Scaling:
    """The best D that is found. A must have no positive diagonal entry and no conflicting ties."""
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
    """The self-limited species, with one unknown for each group: its `shift` of log d."""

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
        if _SMALL_PROGRAM < len(self.A) <= LARGEST_DESCENT:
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
