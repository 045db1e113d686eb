"""Permanence and exclusion among competitors with a juvenile stage, after Liu, Chen and others."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lvjax.models import Model, delays_of, structure_of, timetable_of
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import check_values
from lvjax.theory.seasonal.competition import (
    competition_hypotheses,
    worst_case,
    worst_case_hypotheses,
)
from lvjax.theory.seasonal.hypotheses import (
    Hypothesis,
    SeasonalGLV,
    Witness,
    decide,
    describe_bounds,
    excess,
    is_trapping_region,
)
from lvjax.theory.seasonal.reading import read_stages, require_stages
from lvjax.theory.verdict import Verdict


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
        yield from worst_case_hypotheses(system, witness)

    def conclude(witness: Witness) -> str:
        return f"All species persist, and in the long run {describe_bounds(system, witness)}."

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
    return Hypothesis.that(
        "births", system.range(system.r)[0] >= 0, "has a negative birth rate at times"
    )


def _exclusion(system: SeasonalGLV, witness: Witness) -> Iterator[Hypothesis]:
    yield _no_negative_births(system)
    yield from competition_hypotheses(system)
    growth, pressure, upper = worst_case(system)
    (low, high), most = system.range(system.A), system.range(system.r)[1]
    lower = growth / -np.diagonal(low)
    # Entry j, i: species j declines at its best time, with i alone at its least.
    declines = (excess(-high * lower, most[:, None]) > 0) | np.eye(len(most), dtype=bool)
    wins = (excess(growth, pressure) > 0) & declines.all(axis=0)
    failure = "is not sure both to invade all the others and to keep them out, nor is any other"
    yield Hypothesis.that("winner", np.full(len(wins), wins.any()), failure)
    winner = int(wins.argmax())
    witness.update(winner=winner, lower=lower[winner], upper=upper[winner])
