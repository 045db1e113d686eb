"""When competitors under varying conditions all persist, and forget how they started."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from lvjax.models import Model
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
)
from lvjax.theory.verdict import Verdict


def redheffer(model: Model, *, t0: float = 0.0) -> Verdict:
    """Redheffer's condition, for varying growth rates and constant interactions of any sign.

    It is theorem 6.1 of Idema (2005). If it holds, all solutions approach one another, between the
    witness's "lower" and "upper". Refuted means that no such bounds exist.
    """
    system = SeasonalGLV.of(model, "redheffer", t0)
    check = partial(is_trapping_region, system, count_gains=False)
    return decide("Redheffer's condition", system, _redheffer, partial(_in_box, system), check)


def tineo_alvarez(model: Model, *, t0: float = 0.0) -> Verdict:
    """The condition of Gopalsamy, Tineo and Alvarez on the extremes of competitors' coefficients.

    It is (6.5) of Idema (2005). If it holds, all solutions approach one another, between the
    witness's "lower" and "upper". Refuted means that it fails, not that a species dies out.
    """
    system = SeasonalGLV.of(model, "tineo_alvarez", t0)
    conclude, check = partial(_in_box, system), partial(is_trapping_region, system)
    return decide("Tineo-Alvarez condition", system, worst_case_hypotheses, conclude, check)


def ahmad_lazer(model: Model, *, t0: float = 0.0) -> Verdict:
    """Ahmad and Lazer's condition on competitors' average growth rates, which may change sign.

    It is (6.6) of Idema (2005). If it holds, all species persist and all solutions approach one
    another. The witness has each species' average "growth" and the "pressure" that it exceeds.
    """
    system = SeasonalGLV.of(model, "ahmad_lazer", t0)
    reason = f"Each species outgrows its competitors on average. {describe_convergence(system)}"
    return decide("Ahmad-Lazer condition", system, _ahmad_lazer, lambda _: reason)


def competition_hypotheses(system: SeasonalGLV) -> Iterator[Hypothesis]:
    yield from common_hypotheses(system)
    harmed = (off_diagonal(system.range(system.A)[1]) <= 0).all(axis=1)
    yield Hypothesis.that("competition", harmed, "gains from another species at some time")


def worst_case(system: SeasonalGLV) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each competitor's least growth rate, the greatest pressure on it, and its upper bound."""
    (r_low, r_high), (low, high) = system.range(system.r), system.range(system.A)
    upper = np.maximum(r_high, 0) / -np.diagonal(high)
    return r_low, -off_diagonal(low) @ upper, upper


def worst_case_hypotheses(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    """Each species grows at its worst time, with all of its competitors at their most."""
    yield from competition_hypotheses(system)
    growth, pressure, upper = worst_case(system)
    witness.update(growth=growth, pressure=pressure)
    failure = "may not grow at its worst time, if its competitors are then at their most"
    yield Hypothesis("growth", excess(growth, pressure), failure)
    crowding = -np.diagonal(system.range(system.A)[0])
    witness.update(lower=(growth - pressure) / crowding, upper=upper)


def _ahmad_lazer(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield from competition_hypotheses(system)
    (growth, most), (low, high) = system.averages(system.r), system.range(system.A)
    pressure = -off_diagonal(low) @ (np.maximum(most, 0) / -np.diagonal(high))
    witness.update(growth=growth, pressure=pressure)
    failure = "has an average growth rate that does not exceed the pressure of its competitors"
    yield Hypothesis("average growth", excess(growth, pressure), failure)


def _redheffer(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield from common_hypotheses(system)
    (r_low, r_high), (A, high) = system.range(system.r), system.range(system.A)
    yield Hypothesis.that(
        "constant", ~excess(high, A).any(axis=1), "has interactions that vary in time"
    )
    yield Hypothesis("positive growth", r_low, "does not grow at all times when alone and rare")
    # The inequalities for the upper bounds are a linear program whose matrix has no positive
    # entry off its diagonal. If it is feasible, its least point makes them all equalities.
    crowding = -np.diagonal(A)
    gains = np.maximum(off_diagonal(A), 0) / crowding[:, None]
    try:
        upper = np.linalg.solve(np.eye(len(A)) - gains, r_high / crowding)
    except np.linalg.LinAlgError:
        upper = np.where(gains.any(axis=1), -1.0, 1.0)
    yield Hypothesis("upper bound", upper, "gains too much from others to have an upper bound")
    pressure = np.maximum(-off_diagonal(A), 0) @ upper
    witness.update(growth=r_low, pressure=pressure)
    yield Hypothesis("lower bound", excess(r_low, pressure), "has no positive lower bound")
    witness.update(lower=(r_low - pressure) / crowding, upper=upper)


def _in_box(system: SeasonalGLV, witness: Witness) -> str:
    return f"In the long run {describe_bounds(system, witness)}. {describe_convergence(system)}"
