"""The ways of asking for the roots at an equilibrium agree with closed forms."""

import jax
import numpy as np
import pytest

import lvjax as lv
from lvjax.analysis.equilibria.spectrum import linearise, linearise_with_terms, stability_along

# A logistic prey and its predator rest at (1/2, 1/2), where a third species declines at rate 1/2.
MODEL = lv.GLV(r=[1, -1, -1], A=[[-1, -1, 0], [2, 0, 0], [1, 0, -1]])
X = np.array([0.5, 0.5, 0])
FREQUENCY = np.sqrt(7) / 4
PAIR = np.array([-0.25 + 1j * FREQUENCY, -0.25 - 1j * FREQUENCY])


@pytest.mark.parametrize("unit", [None, np.array([1e-3, 1, 1e4])])
def test_roots_of_a_block_in_any_units(unit):
    linear = jax.device_get(linearise(MODEL, X, unit))
    np.testing.assert_allclose(linear.roots(X > 0), PAIR, rtol=1e-12)
    np.testing.assert_allclose(linear.roots(X == 0), [-0.5], rtol=1e-12)
    np.testing.assert_allclose(linear.invasion_rates(np.array([2]), X > 0), [-0.5], rtol=1e-12)
    assert linear.critical_pair()[0] == pytest.approx(FREQUENCY, rel=1e-12)


def test_traced_and_bounded_roots():
    traced = np.asarray(jax.jit(lambda x: linearise(MODEL, x).traced_roots(x > 0))(X))
    np.testing.assert_allclose(-np.sort(-traced[np.isfinite(traced)]), PAIR, rtol=1e-12)
    found = linearise_with_terms(MODEL, X).spectrum(X)
    np.testing.assert_allclose(found.values, [*PAIR, -0.5], rtol=1e-12)
    assert found.invasion_rates == {2: -0.5}


def test_stability_along_a_branch():
    linear = jax.tree.map(lambda leaf: np.stack([leaf] * 4), linearise(MODEL, X))
    roots = np.array([[-1, -0.1], [-1, 1e-9], [-1, 1e-9], [0.1, 0]], complex)
    stability, ordered = stability_along(linear, roots, np.array([False, True, False, True]))
    assert stability.tolist() == ["stable", "neutral", "unstable", "unstable"]
    assert ordered[0].tolist() == [-0.1, -1]
