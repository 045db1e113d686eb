"""Many small ridge or lasso problems within bounds, solved exactly and all at once.

Libraries offer the lasso or bounds, but not both. A sweep of coordinate descent finds which
coefficients are zero or at a bound, and a Newton step solves for the others, so that correlated
features do not slow it down.
"""

import numpy as np
from jaxtyping import Bool, Float

Coefficients = Float[np.ndarray, "problems features"]
Matrices = Float[np.ndarray, "problems features features"]

_MAX_SWEEPS = 1000


def solve(
    gram: Matrices,
    moments: Coefficients,
    slope: Float[np.ndarray, " features"],
    lower: Coefficients,
    upper: Coefficients,
    start: Coefficients,
    tolerance: float,
) -> tuple[Coefficients, Bool[np.ndarray, " problems"]]:
    """Minimise b.gram.b / 2 - moments.b + slope.|b|, and say which problems were solved."""
    best, todo = np.clip(start, lower, upper), np.arange(len(gram))
    for _ in range(_MAX_SWEEPS):
        problem = gram[todo], moments[todo], slope, lower[todo], upper[todo]
        swept = _sweep(best[todo], *problem)
        sizes = np.sqrt(np.einsum("kii->ki", problem[0]))
        moved = (sizes * np.abs(swept - best[todo])).max(axis=1)
        settled = moved <= tolerance * (sizes * np.abs(swept)).max(axis=1)
        best[todo], short = swept, todo
        # Each step that falls short holds one more coefficient. Sweeping sooner would zigzag.
        for _ in range(best.shape[1] + 1):
            best[short], whole = _step_in_free(
                best[short], gram[short], moments[short], slope, lower[short], upper[short]
            )
            if not len(short := short[~whole]):
                break
        if not len(todo := todo[~settled]):
            break
    return best, ~np.isin(np.arange(len(gram)), todo)


def restricted(matrices: Matrices, free: Bool[np.ndarray, "problems features"]) -> Matrices:
    """Invertible matrices that act as the given ones on the free coefficients."""
    diagonal = np.einsum("kii->ki", matrices)
    inner = matrices * (free[:, :, None] & free[:, None, :])
    np.einsum("kii->ki", inner)[:] = np.where(free & (diagonal > 0), diagonal * (1 + 1e-12), 1)
    return inner


def _sweep(
    start: Coefficients,
    gram: Matrices,
    moments: Coefficients,
    slope: np.ndarray,
    lower: Coefficients,
    upper: Coefficients,
) -> Coefficients:
    b = start.copy()
    for j in range(b.shape[1]):
        own = gram[:, j, j]
        pull = moments[:, j] - np.vecdot(gram[:, j], b) + own * b[:, j]
        shrunk = pull - np.clip(pull, -slope[j], slope[j])
        b[:, j] = np.clip(shrunk / np.where(own > 0, own, np.inf), lower[:, j], upper[:, j])
    return b


def _step_in_free(
    b: Coefficients,
    gram: Matrices,
    moments: Coefficients,
    slope: np.ndarray,
    lower: Coefficients,
    upper: Coefficients,
) -> tuple[Coefficients, np.ndarray]:
    """A step in the free coefficients, and whether it reached their optimum."""
    lower, upper = keep_signs(b, slope > 0, lower, upper)
    free = (lower < b) & (b < upper)
    gradient = np.where(free, (gram @ b[..., None])[..., 0] - moments + slope * np.sign(b), 0)
    step = -np.linalg.solve(restricted(gram, free), gradient[..., None])[..., 0]
    # Going as far as the first bound is sure to descend; going further often does better.
    room = np.where(step > 0, upper, lower) - b
    safe = np.divide(room, step, out=np.ones_like(b), where=step != 0).min(axis=1, initial=1)
    lengths = (safe[:, None] * (1 + 1e-12)) ** np.array([0, 0.3, 0.6, 1])
    trials = np.clip(
        b[:, None] + lengths[..., None] * step[:, None], lower[:, None], upper[:, None]
    )
    moves = trials - b[:, None]
    gains = np.vecdot(moves, gradient[:, None] + moves @ gram / 2)
    return trials[np.arange(len(b)), gains.argmin(axis=1)], safe >= 1


def keep_signs(
    values: np.ndarray, chosen: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds within which the chosen values keep their signs, so that |value| is smooth."""
    return (
        np.where(chosen & (values >= 0), np.maximum(lower, 0), lower),
        np.where(chosen & (values <= 0), np.minimum(upper, 0), upper),
    )
