"""Checks of the certificates of `classify`, by arithmetic and eigenvalues alone."""

from typing import Any

import numpy as np

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector
from lvjax.theory.community import TOLERANCE, cancelled, difference
from lvjax.theory.ties import log_ratio, tied_links, ties

_ROUNDING = 1e-14
# A community is not stably dissipative if this much less self-limitation, relatively, ends it.
SMALL_CHANGE = 1e-8


def has_sign(A: Matrix, sign: int, signs: np.ndarray) -> bool:
    """Whether every effect between species has this sign or is zero, and is among `signs`."""
    between = np.sign(A[~np.eye(len(A), dtype=bool)])
    return bool(np.isin(between, signs).all() and (sign * np.asarray(signs) >= 0).all())


def breaks_sign(A: Matrix, sign: int, witness: dict[str, Any]) -> bool:
    i, j = witness["pair"]
    return bool(i != j and sign * A[i, j] < 0)


def loss_matrix(A: Matrix, d: Vector) -> Matrix:
    """-(AD + (AD)^T)/2 among the self-limited species, scaled to a unit diagonal."""
    limited = np.diagonal(A) < 0
    A, d = A[np.ix_(limited, limited)], d[limited]
    root = np.sqrt(-np.diagonal(A))
    scaled = A / root[:, None] / root * (np.sqrt(d) / np.sqrt(d)[:, None])
    return -cancelled(scaled + scaled.T, np.abs(scaled) + np.abs(scaled.T), _ROUNDING) / 2


def margin(A: Matrix, d: Any) -> float:
    """The fraction of all self-limitation that could be given up while AD <= 0 still holds."""
    d = np.asarray(d, float)
    if d.shape != (len(A),) or not (np.isfinite(d) & (d > 0)).all() or (np.diagonal(A) > 0).any():
        return -np.inf
    with np.errstate(all="ignore"):
        i, j = np.nonzero(tied_links(A))
        uneven = difference(A[i, j] * (d[j] / d[i]), -A[j, i]).any()
        loss = loss_matrix(A, d)
    if uneven or not np.isfinite(loss).all():
        return -np.inf
    return float(np.linalg.eigvalsh(loss).min(initial=1.0))


def is_conservative(A: Matrix, d: Vector) -> bool:
    return not np.diagonal(A).any() and margin(A, d) > 0


def is_dissipative(A: Matrix, d: Vector) -> bool:
    return margin(A, d) >= -TOLERANCE


def is_stably_dissipative(A: Matrix, d: Vector) -> bool:
    """Ties without loops follow a small change of A, and a positive margin survives it."""
    return ties(A).loop is None and margin(A, d) > _ROUNDING * len(A)


def not_conservative(A: Matrix, witness: dict[str, Any]) -> bool:
    if "species" in witness:
        return bool(A[witness["species"], witness["species"]] != 0)
    return not_dissipative(A, witness)


def not_dissipative(A: Matrix, witness: dict[str, Any]) -> bool:
    if "species" in witness:
        return bool(A[witness["species"], witness["species"]] > 0)
    if "pair" in witness:
        i, j = witness["pair"]
        if tied_links(A)[i, j]:
            return bool(np.sign(A[i, j]) * np.sign(A[j, i]) >= 0)
        return bool(A[i, j] and difference(A[i, j] / A[j, j] * (A[j, i] / A[i, i]), 1) > 0)
    if "cycle" in witness:
        loop = witness["cycle"]
        return _is_loop(A, loop) and abs(log_ratio(A, loop, np.roll(loop, 1)).sum()) > TOLERANCE / 2
    if "multiplier" not in witness:
        return dual_exceeds(A, witness["dual"], TOLERANCE)
    # tr(Z AD) >= 0 leaves only (AD + (AD)^T) Z = 0, and so tr(Y AD) = 0 for Y = ZH + (ZH)^T.
    product = witness["dual"] @ witness["multiplier"]
    both = product + product.T
    sums, sizes = _group_sums(A, both * A), _group_sums(A, np.abs(both * A))
    return bool(
        dual_exceeds(A, witness["dual"], -TOLERANCE)
        and (cancelled(sums, sizes) >= 0).all()
        and (sums > 1e-4 * sizes).any()
    )


def not_stably_dissipative(A: Matrix, witness: dict[str, Any]) -> bool:
    if "loop" in witness:
        return _is_loop(A, witness["loop"])
    if "marginal" in witness:
        return dual_exceeds(A, witness["marginal"], -SMALL_CHANGE)
    return not_dissipative(A, witness)


def dual_exceeds(A: Matrix, Z: Matrix, level: float) -> bool:
    """Whether Z >= 0 and tr(Z AD) > level tr(Z |diag A| D) for every D that respects the ties."""
    used = np.diagonal(Z) > 0
    if not used.any() or Z[~used].any() or (Z != Z.T).any() or not np.isfinite(Z).all():
        return False
    root = np.sqrt(np.diagonal(Z)[used])
    if np.linalg.eigvalsh(Z[np.ix_(used, used)] / root / root[:, None])[0] < -_ROUNDING * len(Z):
        return False
    sums, sizes = _group_sums(A, Z * A), _group_sums(A, np.diag(np.abs(np.diagonal(Z * A))))
    return bool(sizes.any() and np.where(sizes > 0, sums > level * sizes, sums >= 0).all())


def _group_sums(A: Matrix, terms: Matrix) -> Vector:
    tied = ties(A)
    return np.bincount(tied.group, terms.sum(axis=0) * np.exp(tied.log_d))


def _is_loop(A: Matrix, loop: list[int]) -> bool:
    distinct = len(set(loop)) == len(loop) > 2
    return distinct and bool(tied_links(A)[loop, np.roll(loop, 1)].all())
