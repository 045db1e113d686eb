"""Two theorems on competitors: Zeeman's extinction theorem, and May and Leonard's regimes."""

from functools import partial
from typing import Any

import numpy as np

from lvjax.errors import InputError
from lvjax.models import Model
from lvjax.theory.community import Community, community, difference
from lvjax.theory.verdict import Outcome, Verdict, certified


def zeeman(model: Model) -> Verdict:
    """Whether the species can be ranked so that each beats all later ones in pairs.

    If so, the first excludes all others from every start (Zeeman 1995), and the witness is the
    ranking. Refuted means that no ranking exists, not that the species coexist.
    """
    return zeeman_of(community(model, "zeeman"))


def zeeman_of(system: Community) -> Verdict:
    claim, refutes = "Zeeman's ranking", partial(_prevents_ranking, system)
    r, A, names = system
    if (outside := np.flatnonzero((r <= 0) | (A >= 0).any(axis=1))).size:
        reason = (
            "The theorem needs each species to grow when rare and to be harmed by all, itself "
            f"included, which fails for {names[outside[0]]}."
        )
        return certified(claim, "refuted", reason, {"species": int(outside[0])}, refutes)
    beats = _beats(system)
    if (level := np.argwhere(np.triu(~beats & ~beats.T, 1))).size:
        reason = f"Of {system.names(level[0])}, neither strictly outcompetes the other."
        return certified(claim, "refuted", reason, {"pair": level[0].tolist()}, refutes)
    order = np.argsort(-beats.sum(axis=1), kind="stable")
    if (upsets := np.argwhere(np.tril(beats[np.ix_(order, order)]))).size:
        # The loser has at least as many wins, so it beats some species that beats the winner.
        i, j = order[upsets[0]]
        cycle = [int(i), int(j), int(np.argmax(beats[j] & beats[:, i]))]
        reason = f"{system.names(cycle)} beat one another in a circle."
        return certified(claim, "refuted", reason, {"cycle": cycle}, refutes)
    reason = (
        f"In the order {system.names(order)}, each outcompetes all later ones, so "
        f"{names[order[0]]} alone survives from every start."
    )
    return certified(claim, "proved", reason, order, partial(_is_ranking, system))


def _beats(system: Community) -> np.ndarray:
    """Entry i, j: i can invade j at its carrying capacity, and j declines at that of i."""
    r, A, _ = system
    invasion = difference(r[:, None], A * (r / np.diagonal(A)))
    return (invasion > 0) & (invasion.T < 0)


def _is_ranking(system: Community, order: np.ndarray) -> bool:
    count = len(system.r)
    if sorted(order) != list(range(count)) or (system.r <= 0).any() or (system.A >= 0).any():
        return False
    return bool(_beats(system)[np.ix_(order, order)][np.triu_indices(count, 1)].all())


def _prevents_ranking(system: Community, witness: dict[str, Any]) -> bool:
    if "species" in witness:
        return bool(system.r[witness["species"]] <= 0 or (system.A[witness["species"]] >= 0).any())
    beats = _beats(system)
    if "pair" in witness:
        i, j = witness["pair"]
        return bool(i != j and not beats[i, j] and not beats[j, i])
    return bool(beats[witness["cycle"], np.roll(witness["cycle"], -1)].all())


def may_leonard(model: Model) -> Outcome:
    """The regime of three cyclic competitors, in any units and order; alpha and beta as witness."""
    if (regime := may_leonard_of(community(model, "may_leonard", 3))) is None:
        raise InputError(
            "may_leonard needs three self-limited competitors with one positive growth rate, and "
            "with A_ij / A_jj equal to alpha around the cycle one way and to beta the other way."
        )
    return regime


def may_leonard_of(system: Community) -> Outcome | None:
    r, A, _ = system
    if len(r) != 3 or (np.diagonal(A) >= 0).any():
        return None
    witness = {"alpha": A[0, 1] / A[1, 1] + 0.0, "beta": A[0, 2] / A[2, 2] + 0.0}
    if not _is_may_leonard(system, witness):
        return None
    claim, names = "May-Leonard regime", system.names(range(3))
    weak, strong = sorted(witness.values())
    excess = difference(weak + strong, 2)
    if excess < 0:
        kind, reason = "coexistence", f"{names} settle together from every start."
    elif excess == 0 and difference(weak, strong) == 0:
        kind, reason = "plane of equilibria", f"{names} keep the proportions they start with."
    elif excess == 0:
        kind = "neutral cycles"
        reason = f"{names} approach a periodic orbit whose amplitude is set by the start."
    elif difference(weak, 1) > 0:
        kind, reason = "mutual exclusion", f"Any of {names} can exclude the others, by the start."
    elif difference(weak, 1) < 0:
        kind = "heteroclinic cycle"
        reason = (
            f"From almost every start, {names} take turns to dominate. In the long run each turn "
            f"lasts {(strong - 1) / (1 - weak):.4g} times as long as the last, while the other two "
            "come ever closer to extinction."
        )
    else:
        reason = "It lies on the border between mutual exclusion and a heteroclinic cycle."
        return Outcome(claim, "undecided", reason, witness)
    return Outcome(claim, "proved", reason, witness, partial(_is_may_leonard, system), kind)


def _is_may_leonard(system: Community, witness: dict[str, Any]) -> bool:
    r, A, _ = system
    row = [1, witness["alpha"], witness["beta"]]
    circulant = np.array([np.roll(row, i) for i in range(3)])
    alike = not difference(A / np.diagonal(A), circulant).any() and not difference(r, r[0]).any()
    return bool(alike and r[0] > 0 and min(row) >= 0)
