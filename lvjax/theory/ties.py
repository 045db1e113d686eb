"""The equality constraints, or ties, that species without self-limitation put on D.

If a_ii = 0, row i of the semidefinite matrix AD + (AD)^T vanishes: a_ij d_j = -a_ji d_i for every
j. These equalities tie species into groups, within which D is fixed up to one factor.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.theory.community import TOLERANCE


class Ties(NamedTuple):
    """Each species' group, and log d within it.

    Attributes:
        conflict: A pair or cycle whose ties contradict each other, so that no D exists.
        loop: A cycle of tied links, if there is one.
    """

    group: np.ndarray
    log_d: Vector
    conflict: dict[str, Any] | None = None
    loop: list[int] | None = None


def tied_links(A: Matrix) -> np.ndarray:
    """The pairs that interact, and of which at least one lacks self-limitation."""
    free = np.diagonal(A) == 0
    return ((A != 0) | (A.T != 0)) & (free[:, None] | free)


def log_ratio(A: Matrix, i: Any, j: Any) -> Any:
    """log(d_j / d_i) across a tied link."""
    return np.log(np.abs(A[j, i])) - np.log(np.abs(A[i, j]))


def ties(A: Matrix) -> Ties:
    """Spread d along a spanning forest of the tied links, and test the links left over."""
    links = tied_links(A)
    graph = csr_array(links)
    count, group = connected_components(graph, directed=False)
    log_d, parent = np.zeros(len(A)), np.full(len(A), -1)
    if (wrong := np.argwhere(links & (np.sign(A) * np.sign(A.T) >= 0))).size:
        return Ties(group, log_d, {"pair": wrong[0].tolist()})
    for label in np.flatnonzero(np.bincount(group, minlength=count) > 1):
        order, before = breadth_first_order(graph, np.argmax(group == label), directed=False)
        for k in order[1:]:
            parent[k] = before[k]
            log_d[k] = log_d[parent[k]] + log_ratio(A, parent[k], k)
        log_d[order] -= (log_d[order].max() + log_d[order].min()) / 2

    i, j = np.nonzero(np.triu(links))
    closing = (parent[i] != j) & (parent[j] != i)
    i, j = i[closing], j[closing]
    if not i.size:
        return Ties(group, log_d)
    mismatch = np.abs(log_d[j] - log_d[i] - log_ratio(A, i, j))
    worst = mismatch.argmax()
    loop = _loop(parent, i[worst], j[worst])
    return Ties(group, log_d, {"cycle": loop} if mismatch[worst] > TOLERANCE else None, loop)


def _loop(parent: np.ndarray, i: int, j: int) -> list[int]:
    """The path from i to j in the forest."""
    up, down = [int(i)], [int(j)]
    while parent[up[-1]] >= 0:
        up.append(int(parent[up[-1]]))
    while down[-1] not in up:
        down.append(int(parent[down[-1]]))
    return up[: up.index(down[-1])] + down[::-1]
