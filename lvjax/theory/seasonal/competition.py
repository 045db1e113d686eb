"""When competitors under varying conditions persist, and forget how they started.

Adults with a juvenile stage (after Liu, Chen and others) are such competitors too: their growth
rates are the births that survive it.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lvjax.models import Model, delays_of, structure_of, timetable_of
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import check_values
from lvjax.theory.seasonal.hypotheses import (
    Hypothesis,
    SeasonalGLV,
    Witness,
    common_hypotheses,
    decide,
    describe_bounds,
    describe_convergence,
    describe_persistence,
    excess,
    is_trapping_region,
    off_diagonal,
)
from lvjax.theory.seasonal.rates import read_stages, require_stages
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
    return decide("Tineo-Alvarez condition", system, _worst_case_hypotheses, conclude, check)


def ahmad_lazer(model: Model, *, t0: float = 0.0) -> Verdict:
    """Ahmad and Lazer's condition on competitors' average growth rates, which may change sign.

    It is (6.6) of Idema (2005). If it holds, all species persist and all solutions approach one
    another. The witness has each species' average "growth" and the "pressure" that it exceeds.
    """
    system = SeasonalGLV.of(model, "ahmad_lazer", t0)
    reason = f"Each species outgrows its competitors on average. {describe_convergence(system)}"
    return decide("Ahmad-Lazer condition", system, _ahmad_lazer, lambda _: reason)


def _competition_hypotheses(system: SeasonalGLV) -> Iterator[Hypothesis]:
    yield from common_hypotheses(system)
    harmed = (off_diagonal(system.range(system.A)[1]) <= 0).all(axis=1)
    yield Hypothesis.that("competition", harmed, "gains from another species at some time")


def _worst_case(system: SeasonalGLV) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each competitor's least growth rate, the greatest pressure on it, and its upper bound."""
    (r_low, r_high), (low, high) = system.range(system.r), system.range(system.A)
    upper = np.maximum(r_high, 0) / -np.diagonal(high)
    return r_low, -off_diagonal(low) @ upper, upper


def _worst_case_hypotheses(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    """Each species grows at its worst time, with all of its competitors at their most."""
    yield from _competition_hypotheses(system)
    growth, pressure, upper = _worst_case(system)
    witness.update(growth=growth, pressure=pressure)
    failure = "may not grow at its worst time, if its competitors are then at their most"
    yield Hypothesis("growth", excess(growth, pressure), failure)
    crowding = -np.diagonal(system.range(system.A)[0])
    witness.update(lower=(growth - pressure) / crowding, upper=upper)


def _ahmad_lazer(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield from _competition_hypotheses(system)
    (growth, most), (low, high) = system.averages(system.r), system.range(system.A)
    pressure = -off_diagonal(low) @ (np.maximum(most, 0) / -np.diagonal(high))
    witness.update(growth=growth, pressure=pressure)
    failure = "has an average growth rate that does not exceed the pressure of its competitors"
    yield Hypothesis("average growth", excess(growth, pressure), failure)


def _redheffer(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield from common_hypotheses(system)
    (r_low, r_high), (A, high) = system.range(system.r), system.range(system.A)
    constant = ~excess(high, A).any(axis=1)
    yield Hypothesis.that("constant", constant, "has interactions that vary in time")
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


def stage_degree(model: Model, t: Any = 0.0) -> Float[Array, "*time adults"]:
    """D_i(t), the integral of juvenile mortality over the last tau_i, at one time or at many.

    The fraction exp(-D_i) of the newborn survive to mature at t. It works under `jit` and `grad`.
    """
    require_stages(model, "stage_degree")
    times = as_float_array(t, "t")
    check_values("t", times, "real")
    return _degrees(model, times.ravel()).reshape(*times.shape, structure_of(model).free_count)


def stage_permanence(model: Model, *, t0: float = 0.0) -> Verdict:
    """Whether inf B_i > sum over k != i of sup a_ik sup B_k / inf a_kk, for every species.

    B_i(t) is birth_i(t - tau_i) exp(-D_i(t)). This is theorem 7.2 of Idema (2005), corrected. If it
    holds, the adults end between the witness's "lower" and "upper".
    """
    system = adults_of(model, "stage_permanence", t0)

    def hypotheses(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
        yield _no_negative_births(system)
        yield from _worst_case_hypotheses(system, witness)

    conclude = partial(describe_persistence, system)
    claim, check = "Condition for permanence", partial(is_trapping_region, system)
    return decide(claim, system, hypotheses, conclude, check, _refutable(system))


def stage_exclusion(model: Model, *, t0: float = 0.0) -> Verdict:
    """Whether some species meets the condition under which it excludes all the others.

    This is theorem 7.1 of Idema (2005), for any species as the "winner" of the witness. Refuted
    means that none meets it, not that the species coexist.
    """
    system = adults_of(model, "stage_exclusion", t0)

    def conclude(witness: Witness) -> str:
        name = system.species[witness["winner"]]
        return (
            f"{name} alone survives from every start with it present, and in the long run "
            f"{witness['lower']:.6g} <= {name} <= {witness['upper']:.6g}."
        )

    return decide("Condition for exclusion", system, _exclusion, conclude, None, _refutable(system))


def adults_of(model: Model, verb: str, t0: Any) -> SeasonalGLV:
    """The adults as competitors whose growth rates are B."""
    stages = read_stages(model, verb)
    return SeasonalGLV.checked(stages.maturing, -stages.a, model.species[: len(stages.tau)], t0)


@jax.jit
def _degrees(model: Model, times: Array) -> Array:
    timetable, tau = timetable_of(model), delays_of(model)
    return jax.vmap(lambda t: timetable.integral("mortality", t - tau, t))(times)


def _refutable(system: SeasonalGLV) -> bool:
    """Even one value of B is only an estimate, if it comes from a sampled mortality."""
    return not any(signal.timing.sampled for signal in system.r)


def _no_negative_births(system: SeasonalGLV) -> Hypothesis:
    least = system.range(system.r)[0]
    return Hypothesis.that("births", least >= 0, "has a negative birth rate at times")


def _exclusion(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield _no_negative_births(system)
    yield from _competition_hypotheses(system)
    growth, pressure, upper = _worst_case(system)
    (low, high), most = system.range(system.A), system.range(system.r)[1]
    lower = growth / -np.diagonal(low)
    # Entry j, i: species j declines at its best time, with i alone at its least.
    declines = (excess(-high * lower, most[:, None]) > 0) | np.eye(len(most), dtype=bool)
    wins = (excess(growth, pressure) > 0) & declines.all(axis=0)
    failure = "is not sure both to invade all the others and to keep them out, nor is any other"
    yield Hypothesis.that("winner", np.full(len(wins), wins.any()), failure)
    winner = int(wins.argmax())
    witness.update(winner=winner, lower=lower[winner], upper=upper[winner])
