"""Conditions from a later time, the invasion rate of a stage, and a Hamiltonian's units."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import lvjax as lv
from lvjax import theory


def early(first, last):
    return lv.Ramp(first=first, last=last, start=0, end=1)


# Until t = 1, each has a coefficient that breaks its conditions.
RIVALS = lv.GLV(r=[early(0.01, 1), 1], A=[[-1, -0.2], [-0.2, -1]])
CROWDED = lv.GLV(r=[1, 1], A=[[-1, early(-30, -0.2)], [-0.2, -1]])
HUNTED = lv.GLV(r=[5, -0.02], A=[[-13, early(-500, -1)], [0.75, -3]])
STAGES = {"mortality": 0, "tau": 0.1, "birth": 1}


@pytest.mark.parametrize(
    ("condition", "model"),
    [
        (theory.redheffer, RIVALS),
        (theory.tineo_alvarez, RIVALS),
        (theory.ahmad_lazer, CROWDED),
        (theory.diagonal_dominance, CROWDED),
        (theory.pinghua_rui, HUNTED),
        (partial(theory.pinghua_rui, attracting=True), HUNTED),
        (partial(theory.zhao_jiang, attracting=True), HUNTED),
        (theory.stage_permanence, lv.StageStructured(**STAGES, a=[[1, early(3, 0.2)], [0.2, 1]])),
        (theory.stage_exclusion, lv.StageStructured(**STAGES, a=[[1, 0.2], [early(0.2, 3), 1]])),
    ],
)
def test_a_condition_is_tested_from_t0(condition, model):
    assert condition(model).refuted and condition(model, t0=2).proved


def test_the_invasion_rate_of_a_stage_and_its_derivative():
    def found(mortality):
        a = [[0.5, 0.2], [0.6, 1]]
        model = lv.StageStructured(birth=[4, 2], mortality=[mortality, 1], tau=[1, 0.5], a=a)
        return theory.stage_invasion_rate(model, "x2", x0=[1, 0])

    def exact(mortality):
        # The real root of rate + c = B_2 exp(-rate tau_2), with c = a_21 B_1 / a_11.
        c = 4.8 * np.exp(-mortality)
        return 2 * lambertw(np.exp((c - 1) / 2)).real - c

    slope = (exact(0.8 + 1e-5) - exact(0.8 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.value_and_grad(found)(0.8), [exact(0.8), slope], rtol=1e-6)


def test_a_hamiltonian_in_other_units():
    H = theory.Hamiltonian(r=[4, -1], B=[[0, -1], [1, 0]], d=[1, 0.5], species=["hare", "lynx"])
    np.testing.assert_allclose(H.to_glv().A, [[0, -2], [1, 0]])
    assert H.to_glv().species == ("hare", "lynx")


def test_mutualists_are_cooperative():
    found = lv.classify(lv.GLV(r=[1, 1], A=[[-1, 0.5], [0, -1]]))
    assert found.cooperative.proved and found.competitive.refuted
