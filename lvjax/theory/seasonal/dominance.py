"""Weights under which each species' effect on itself outweighs its effects on all others."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import linprog

from lvjax.models import Model
from lvjax.theory.seasonal.hypotheses import (
    ONLY_SUFFICIENT,
    SeasonalGLV,
    Witness,
    excess,
    undecided,
    weighted,
)
from lvjax.theory.seasonal.signals.bounds import infimum
from lvjax.theory.verdict import Verdict, certified

_CLAIM = "Diagonal dominance"
_ROUNDS = 40


def diagonal_dominance(model: Model, *, t0: float = 0.0) -> Verdict:
    """Whether some w > 0 has w_i |A_ii(t)| > sum over k != i of w_k |A_ki(t)|, with A_ii < 0.

    The margin must be uniform in time. Any two solutions that stay away from zero and infinity
    then approach each other. The witness is w, found by a linear program; `verify` takes others.
    """
    return dominance_of(SeasonalGLV.of(model, "diagonal_dominance", t0))


def dominance_of(system: SeasonalGLV) -> Verdict:
    """The program has a constraint for each time. Those that its solution breaks are added."""
    effects, count = _effects(system), len(system.r)
    scale = _natural_weights(system, effects)
    weights, tried = scale, None
    cuts: list[tuple[int, float]] = []
    rows = np.zeros((0, count))
    for _ in range(_ROUNDS):
        if tried is not None and _dominates(system, weights):
            reason = (
                "Under these weights each species affects itself more than it does all others, "
                "so solutions that stay away from zero and infinity approach one another."
            )
            check = partial(_dominates, system)
            return certified(_CLAIM, "proved", reason, weights / weights[0], check)
        if tried is not None and np.allclose(weights, tried, rtol=1e-9, atol=0):
            break
        worst = [(i, infimum(weighted(effects[i], weights), system.t0).time) for i in range(count)]
        cuts, rows = cuts + worst, np.vstack([rows, _rows(effects, worst)])
        if not np.isfinite(rows).all():
            break
        sizes = np.abs(rows) @ scale
        sizes[sizes == 0] = 1
        # Maximise the least margin m, over weights scale * v whose v add up to 1.
        program = linprog(
            np.append(np.zeros(count), -1),
            A_ub=np.column_stack([-rows * scale / sizes[:, None], np.ones(len(rows))]),
            b_ub=np.zeros(len(rows)),
            A_eq=np.append(np.ones(count), 0)[None],
            b_eq=[1],
            bounds=[(0, None)] * count + [(None, None)],
        )
        if not program.success:
            break
        if program.x[-1] <= 0:
            used = np.flatnonzero(program.ineqlin.marginals < 0)
            species, times = (np.array(column)[used] for column in zip(*cuts, strict=True))
            multipliers = -program.ineqlin.marginals[used] / sizes[used]
            witness = {"species": species, "times": times, "multipliers": multipliers}
            reason = f"No weights serve at all times. {ONLY_SUFFICIENT}"
            return certified(_CLAIM, "refuted", reason, witness, partial(_excludes, system))
        tried, weights = weights * (tried is not None), program.x[:-1] * scale
    seems_to_hold = _dominates(system._replace(view="estimate"), weights)
    return undecided(_CLAIM, system, seems_to_hold, {"weights": weights})


@np.errstate(all="ignore")
def margins(system: SeasonalGLV, weights: np.ndarray) -> np.ndarray:
    """For each species, the least excess of its weighted effect on itself over that on others."""
    lowest = system.range(np.array([weighted(row, weights) for row in _effects(system)]))[0]
    own = weights * np.abs(system._replace(view="estimate").range(np.diagonal(system.A))[1])
    return excess(lowest + own, own)


def _effects(system: SeasonalGLV) -> np.ndarray:
    """Row i: species i's self-limitation, and minus the size of its effect on each other."""
    low, high = system._replace(view="worst").range(system.A)
    effects = system.A.copy()
    for place, signal in np.ndenumerate(system.A):
        if place[0] == place[1] or low[place] >= 0:
            effects[place] = -signal
        elif high[place] > 0:
            effects[place] = -signal.through("abs")
    return effects.T


def _rows(effects: np.ndarray, cuts: Any) -> np.ndarray:
    def row(i: int, time: float) -> list[float]:
        times = np.array([time])
        return [s.constant if s.is_constant else s.values(times)[0] for s in effects[i]]

    return np.array([row(*cut) for cut in cuts])


@np.errstate(all="ignore")
def _natural_weights(system: SeasonalGLV, effects: np.ndarray) -> np.ndarray:
    """Weights of about the right sizes, so that the program is well scaled in any units."""
    sizes = np.abs(system._replace(view="estimate").range(effects)).max(axis=0)
    ratios = np.nan_to_num(sizes / np.diagonal(sizes)[:, None], posinf=0)
    np.fill_diagonal(ratios, 0)
    ratios /= max(1, 1.1 * np.abs(np.linalg.eigvals(ratios)).max())
    return np.maximum(np.linalg.solve(np.eye(len(ratios)) - ratios, np.ones(len(ratios))), 1)


def _dominates(system: SeasonalGLV, weights: Any) -> bool:
    weights = np.asarray(weights, float)
    if weights.shape != system.r.shape or not ((weights > 0) & (weights < np.inf)).all():
        return False
    return bool((margins(system, weights) > 0).all())


def _excludes(system: SeasonalGLV, witness: Witness) -> bool:
    """Whether a sum of the conditions at some times has no positive coefficient."""
    times, multipliers = np.asarray(witness["times"]), np.asarray(witness["multipliers"])
    if not (multipliers.size and (multipliers > 0).all() and (times >= system.t0).all()):
        return False
    rows = _rows(_effects(system), zip(witness["species"], times, strict=True))
    gains, losses = (multipliers @ np.maximum(sign * rows, 0) for sign in (1, -1))
    return bool((excess(gains, losses) <= 0).all())
