"""An equilibrium with every species present, or a vector that separates the rates from zero."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.optimize

from lvjax.analysis.equilibria.linear_faces import Matrix, Vector, on_one_face, scaled_rates
from lvjax.models import Model
from lvjax.theory.community import Community, cancelled, community
from lvjax.theory.verdict import Verdict

_CLAIM = "Equilibrium with all species"


def interior_equilibrium(model: Model) -> Verdict:
    """Whether some equilibrium has every species present; the witness is one such.

    If none has, the witness is c with c . (r + A x) > 0 for all x > 0. Then sum_i c_i log x_i
    rises along every orbit, and no orbit has a limit point with every species present.
    """
    return interior_of(community(model, "interior_equilibrium"))


def interior_of(system: Community) -> Verdict:
    r, A, _ = system
    found = on_one_face(r, A, list(range(len(r))))
    if found is not None and is_interior(system, found.x):
        reason = f"It has {system.state(found.x)}."
        if found.dimension:
            reason = f"There is a continuum of them; one has {system.state(found.x)}."
        return Verdict(_CLAIM, "proved", reason, found.x, partial(is_interior, system))
    for c in _separating_candidates(system):
        if separates(system, c):
            reason = (
                "So no cycle or chaos keeps all species either: from every start, some species "
                "come ever closer to extinction or grow without bound."
            )
            return Verdict(_CLAIM, "refuted", reason, c, partial(separates, system))
    return Verdict(_CLAIM, "undecided", "The equations are too ill-conditioned to tell.")


def is_interior(system: Community, x: Vector) -> bool:
    x = np.asarray(x, float)
    return bool((np.isfinite(x) & (x > 0)).all() and not system.growth(x).any())


def separates(system: Community, c: Vector) -> bool:
    terms = np.column_stack([system.A, system.r])
    slopes = cancelled(c @ terms, np.abs(c) @ np.abs(terms))
    return bool((slopes >= 0).all() and slopes.any())


def _separating_candidates(system: Community) -> Iterator[Vector]:
    terms, _, rows = scaled_rates(system.r, system.A)
    for c in _scaled_candidates(terms):
        if np.isfinite(c).all() and c.any():
            for noise in (0, 1e-13):
                kept = cancelled(c, np.abs(c).max(), noise) / rows
                yield kept / np.abs(kept).max()


def _scaled_candidates(terms: Matrix) -> Iterator[Vector]:
    try:
        inverse = np.linalg.inv(terms[:, :-1])
    except np.linalg.LinAlgError:
        pass
    else:
        # With c = p A^-1, c . (r + A x) = p . (x - q). A positive p leaves nothing to rounding.
        q = -inverse @ terms[:, -1]
        share = -q.min() / (2 * np.abs(q).sum()) if q.min() < 0 else 0
        yield inverse[q.argmin()] + share * inverse.sum(axis=0)
        yield inverse[q.argmin()]
    best = scipy.optimize.linprog(
        -terms.sum(axis=1), A_ub=-terms.T, b_ub=np.zeros(terms.shape[1]), bounds=(-1, 1)
    )
    if best.success:
        yield best.x
