"""When competing prey and their competing predators all persist under varying conditions."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from lvjax.models import Model
from lvjax.theory.seasonal.dominance import dominance_of, margins
from lvjax.theory.seasonal.hypotheses import (
    Hypothesis,
    SeasonalGLV,
    Witness,
    common_hypotheses,
    decide,
    describe_bounds,
    describe_convergence,
    excess,
    is_trapping_region,
    off_diagonal,
    weighted,
)
from lvjax.theory.seasonal.logistic import long_run_range
from lvjax.theory.verdict import Verdict, certified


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

    def conclude(witness: Witness) -> str:
        return f"All species persist, and in the long run {describe_bounds(system, witness)}."

    persistent = _decide_two_levels(claim, system, _zhao_jiang, conclude)
    if not attracting or persistent.refuted:
        return persistent
    dominant = dominance_of(system)
    if not persistent and not dominant.refuted:
        if persistent.witness and not (
            dominant or (dominant.witness or {}).get("holds_on_samples")
        ):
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
        return long_run_range(rate, -system.A[i, i], system.t0)[system.view]

    for i in np.argsort(predators, kind="stable"):
        upper[i] = long_run(i, np.where(eats[i], upper, 0))[1]
        yield Hypothesis(
            "upper bound", np.where(upper < np.inf, 1, np.nan), "has no known upper bound"
        )
    for level in ~predators, predators:
        for i in np.flatnonzero(level).tolist():
            worst = np.where(eats[i], lower, upper * others[i])
            own, rest = system.averages(np.array([system.r[i], weighted(system.A[i], worst)]))[0]
            growth[i], lower[i] = excess(own, -rest), long_run(i, worst)[0]
        failure = "may not grow on average, if the others are at their least favourable"
        yield Hypothesis("average growth", np.where(level, growth, 1), failure)
