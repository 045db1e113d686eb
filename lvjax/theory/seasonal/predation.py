"""When competing prey and their competing predators all persist under varying conditions."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import get_args

import numpy as np
from scipy.special import exprel

from lvjax.models import Model
from lvjax.theory.seasonal.dominance import dominance_of, margins
from lvjax.theory.seasonal.hypotheses import (
    Hypothesis,
    SeasonalGLV,
    View,
    Witness,
    common_hypotheses,
    decide,
    describe_bounds,
    describe_convergence,
    describe_persistence,
    excess,
    is_trapping_region,
    off_diagonal,
    weighted,
)
from lvjax.theory.seasonal.signals.bounds import average, extremes, one_period
from lvjax.theory.seasonal.signals.intervals import Interval
from lvjax.theory.seasonal.signals.signal import Signal, Timing
from lvjax.theory.verdict import Verdict, certified

_SPANS = 8192


def pinghua_rui(model: Model, *, attracting: bool = False, t0: float = 0.0) -> Verdict:
    """Pinghua and Rui's condition on the extremes of the coefficients of prey and predators.

    It is theorem 6.3 of Idema (2005). If it holds, every solution ends between the witness's
    "lower" (alpha, beta) and "upper" (p, q), and periodic coefficients have a periodic one there.

    Args:
        attracting: Also ask for (6.11), under which all solutions approach one another (theorem
            6.4). It depends on the units of abundance, and the weighted form of `zhao_jiang` does
            not.
    """
    system = SeasonalGLV.of(model, "pinghua_rui", t0)

    def hypotheses(
        predators: np.ndarray, system: SeasonalGLV, witness: Witness
    ) -> Iterator[Hypothesis]:
        yield from _pinghua_rui(predators, system, witness)
        if attracting:
            failure = "does not always affect itself more than it does all others together"
            yield Hypothesis("dominance", margins(system, np.ones(len(predators))), failure)

    def conclude(witness: Witness) -> str:
        bounds = f"In the long run {describe_bounds(system, witness)}."
        if attracting:
            return f"{bounds} {describe_convergence(system)}"
        periodic = system.periodic and bool(system.timing.periods)
        return bounds + " A periodic solution lies within these bounds." * periodic

    def check(witness: Witness) -> bool:
        dominant = not attracting or (margins(system, np.ones(len(system.r))) > 0).all()
        return bool(dominant and is_trapping_region(system, witness))

    claim = "Pinghua-Rui condition" + " for attraction" * attracting
    return _decide_two_levels(claim, system, hypotheses, conclude, check)


def zhao_jiang(model: Model, *, attracting: bool = False, t0: float = 0.0) -> Verdict:
    """Zhao and Jiang's condition on the averages of the coefficients of prey and predators.

    It is theorem 6.5 of Idema (2005), with lower averages and with bounds for each species. If it
    holds, all persist. The witness has the long-run "lower" and "upper" bounds, and each species'
    average "growth" when it is rare and the others are at their least favourable.

    Args:
        attracting: Also ask for `diagonal_dominance`, under which all solutions approach one
            another. The witness gains its "weights".
    """
    system = SeasonalGLV.of(model, "zhao_jiang", t0)
    claim = "Zhao-Jiang condition" + " for attraction" * attracting
    conclude = partial(describe_persistence, system)
    persistent = _decide_two_levels(claim, system, _zhao_jiang, conclude)
    if not attracting or persistent.refuted:
        return persistent
    dominant = dominance_of(system)
    if not persistent and not dominant.refuted:
        seems_dominant = dominant or (dominant.witness or {}).get("holds_on_samples")
        if persistent.witness and not seems_dominant:
            return Verdict(claim, "undecided", dominant.reason, dominant.witness)
        return persistent
    if not dominant:
        return Verdict(claim, dominant.status, dominant.reason, dominant.witness, dominant.check)
    return certified(
        claim,
        "proved",
        f"{persistent.reason} {describe_convergence(system)}",
        persistent.witness | {"weights": dominant.witness},
        lambda witness: persistent.verify(witness) and dominant.verify(witness["weights"]),
    )


def _decide_two_levels(
    claim: str,
    system: SeasonalGLV,
    hypotheses: Callable[..., Iterator[Hypothesis]],
    conclude: Callable[[Witness], str],
    check: Callable[[Witness], bool] | None = None,
) -> Verdict:
    """A predator is a species that gains from another at some time; the rest are prey."""
    possible, seen = (
        (off_diagonal(view.range(system.A)[1]) > 0).any(axis=1)
        for view in (system, system._replace(view="best"))
    )
    return decide(
        claim, system, partial(hypotheses, seen), conclude, check, (possible == seen).all()
    )


def _two_levels(predators: np.ndarray, system: SeasonalGLV) -> Iterator[Hypothesis]:
    yield from common_hypotheses(system)
    low, high = system.range(system.A)
    signs = np.where(np.outer(predators, ~predators), low >= 0, high <= 0).all(axis=1)
    failure = "is neither a prey, which gains from none, nor a predator, which gains only from prey"
    yield Hypothesis.that("two levels", signs, f"{failure} and is harmed by none of them")


def _pinghua_rui(
    predators: np.ndarray, system: SeasonalGLV, witness: Witness
) -> Iterator[Hypothesis]:
    yield from _two_levels(predators, system)
    (r_low, r_high), (low, high) = system.range(system.r), system.range(system.A)
    eats = np.outer(predators, ~predators)
    upper, lower = np.zeros((2, len(predators)))
    for level in ~predators, predators:
        upper[level] = (np.maximum(r_high + (high * eats) @ upper, 0) / -np.diagonal(high))[level]
    losses = np.maximum(-r_low, 0) - off_diagonal(low * ~eats) @ upper
    witness.update(predators=np.flatnonzero(predators), lower=lower, upper=upper)
    for level in ~predators, predators:
        growth = excess(np.maximum(r_low, 0) + (low * eats) @ lower, losses)
        lower[level] = (growth / -np.diagonal(low))[level]
        yield Hypothesis("lower bound", np.where(level, lower, 1), "has no positive lower bound")


def _zhao_jiang(
    predators: np.ndarray, system: SeasonalGLV, witness: Witness
) -> Iterator[Hypothesis]:
    yield from _two_levels(predators, system)
    eats, others = np.outer(predators, ~predators), ~np.eye(len(predators), dtype=bool)
    upper, lower, growth = np.zeros((3, len(predators)))
    witness.update(predators=np.flatnonzero(predators), lower=lower, upper=upper, growth=growth)

    def long_run(i: int, levels: np.ndarray) -> tuple[float, float]:
        """The limits of species i, if the others stayed at these levels."""
        rate = system.r[i] + weighted(system.A[i], levels)
        return _logistic_range(rate, -system.A[i, i], system.t0)[system.view]

    for i in np.argsort(predators, kind="stable"):
        upper[i] = long_run(i, np.where(eats[i], upper, 0))[1]
        bounded = np.where(upper < np.inf, 1, np.nan)
        yield Hypothesis("upper bound", bounded, "has no known upper bound")
    for level in ~predators, predators:
        for i in np.flatnonzero(level).tolist():
            worst = np.where(eats[i], lower, upper * others[i])
            own, rest = system.averages(np.array([system.r[i], weighted(system.A[i], worst)]))[0]
            growth[i], lower[i] = excess(own, -rest), long_run(i, worst)[0]
        failure = "may not grow on average, if the others are at their least favourable"
        yield Hypothesis("average growth", np.where(level, growth, 1), failure)


@lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def _logistic_range(g: Signal, a: Signal, t0: float) -> dict[View, Interval]:
    """The lower and upper limits of a positive solution of x' = x (g(t) - a(t) x), for any g.

    The views are an interval that holds them, one whose ends they must reach, and an estimate.
    """
    growth, crowding, timing = average(g), average(a), Timing.of([g.timing, a.timing])
    if growth.high <= 0:
        return dict.fromkeys(get_args(View), Interval(0.0, 0.0))
    late = t0 if timing.settled == np.inf else max(t0, timing.settled)
    outer, estimate = (Interval(*np.maximum(ends, 0)) for ends in extremes(g * a**-1, late))
    # The average of a x equals that of g.
    inner = Interval(
        np.divide(growth.high, max(crowding.low, 0)), max(growth.low, 0) / crowding.high
    )
    if g.is_waves:
        # The integral of g never strays further than this from that of its mean.
        swing, (low, high) = sum(2 * abs(c) / w for w, c in g.waves), extremes(a, late)[0]
        bounds = g.constant * np.exp([-swing, swing]) / [high, max(low, 0)]
        outer = outer.within(Interval(*bounds))
    if (spans := one_period(timing, _SPANS)) is not None:
        lengths, middles = spans[1] - spans[0], (spans[0] + spans[1]) / 2
        solution = _periodic_logistic(g.values(middles), a.values(middles), lengths)
        estimate = Interval(solution.min(), solution.max())
        (g_low, g_high), (a_low, a_high) = (signal.ranges(*spans)[0] for signal in (g, a))
        if np.isfinite([g_low, g_high, a_high]).all() and (a_low > 0).all():
            below = _periodic_logistic(g_low, a_high, lengths)
            above = _periodic_logistic(g_high, a_low, lengths)
            outer = outer.within(Interval(below.min(), above.max()))
            inner = Interval(min(inner.low, above.min()), max(inner.high, below.max()))
    return {"worst": outer, "best": inner, "estimate": estimate.within(outer)}


def _periodic_logistic(g: np.ndarray, a: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The attracting solution at the ends of spans on which g and a are constant.

    It is monotone within each. 1/x obeys a linear equation, which is summed here in logarithms.
    """
    grown = np.cumsum(g * lengths)
    if grown[-1] <= 0:
        return np.zeros(1)
    steps = g * lengths
    added = np.log(a * lengths * exprel(-np.abs(steps))) + grown - np.minimum(steps, 0)
    sums = np.logaddexp.accumulate(added)
    first = sums[-1] - grown[-1] - np.log(-np.expm1(-grown[-1]))
    return np.exp(grown - np.logaddexp(first, sums))
