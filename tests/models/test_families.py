"""Each family against values worked out from its equations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvjax as lv
from lvjax.models.catalogue import FAMILIES, find_family

# model, state, its time derivative, whether the model is quadratic
CASES = [
    (lv.Logistic(r=2, k=10), [4], [4.8], True),
    (lv.Allee(r=1, k=2), [3], [15], True),
    (lv.Allee(r=1, k=2, c=0.5), [3], [1.5], False),
    (lv.Classic(a=4, b=2, c=1, d=3), [2, 3], [-4, 15], True),
    (lv.PredatorPrey(a=5, b=1, c=2, d=3, k=4, f=0.5), [2, 3], [-1, 7.5], True),
    (lv.Competition(r=[1, 2], k=[4, 8], alpha=[[1, 0.5], [2, 1]]), [2, 3], [0.25, 0.75], True),
    (lv.GLV(r=[3, 2], A=[[-1, -2], [0.5, -1]]), [2, 4], [-14, -4], True),
    (lv.MayLeonard(alpha=0.5, beta=2), [1, 2, 3], [-7, -9, -19.5], True),
    (lv.FoodChain(r=2, k=4, a=[1, 2], d=[0.5, 1], e=[3, 0.5]), [1, 2, 3], [-0.5, -7, 3], True),
    (lv.RosenzweigMacArthur(r=2, k=4, a=5, h=3, d=0.5, e=2), [2, 3], [-4, 10.5], False),
    (lv.SigmoidPredation(r=2, k=4, a=13, h=3, d=0.5, e=2), [2, 3], [-10, 22.5], False),
    (lv.Grazing(r=2, k=4, g=13, h=3), [2], [-2], False),
    (lv.Switch(a=0.5, b=2), [2], [-2.7], False),
]


@pytest.mark.parametrize(("model", "x", "change", "quadratic"), CASES)
def test_rates(model, x, change, quadratic):
    assert_allclose(model.vector_field(0.0, x), change, rtol=1e-14)
    assert model.factored == (not isinstance(model, lv.Switch),) * len(x)
    assert model.quadratic == quadratic
    if quadratic:
        assert_allclose(model.to_glv().vector_field(0.0, x), change, rtol=1e-14)


def test_every_family_has_a_case_and_a_name():
    # Rates with a delay need a past, so test_delays.py checks those.
    assert {type(case[0]) for case in CASES} | {lv.StageStructured} >= set(FAMILIES.values())
    assert find_family("Rosenzweig_MacArthur") is lv.RosenzweigMacArthur
    with pytest.raises(lv.InputError, match="Did you mean 'classic'"):
        find_family("clasic")


def test_large_community_uses_rows_as_the_affected_species():
    rng = np.random.default_rng(0)
    r, x, matrix = rng.normal(size=12), rng.uniform(size=12), rng.normal(size=(12, 12))
    assert_allclose(lv.GLV(r=r, A=matrix).vector_field(0.0, x), x * (r + matrix @ x), rtol=1e-12)


def test_saturating_model_has_no_glv_form():
    with pytest.raises(lv.InputError, match="no GLV form"):
        lv.Grazing(r=1, k=1, g=1, h=1).to_glv()
