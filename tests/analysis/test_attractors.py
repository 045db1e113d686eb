"""Chaos and cycles as verdicts, and the derivatives of cycles and averages."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from bifurcating import GROUP_DEFENCE, RM, SWITCH

import lvjax as lv

SPIRAL = lv.GLV(r=[5, -2], A=[[-1, -1], [1, 0]])
# That of RM's cycle, from AUTO-07p.
PERIOD = 16.384557782


def test_the_fate_of_vanos_competitors_is_chaos():
    # Vano, Wildenberg, Anderson, Noel and Sprott (2006).
    alpha = [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    model = lv.Competition(r=[1, 0.72, 1.53, 1.27], k=1, alpha=alpha).to_glv()
    verdict = lv.fate(model, [0.3, 0.4, 0.2, 0.3])
    assert verdict.kind == "chaos" and verdict.survivors == model.species
    assert abs(verdict.exponent - 0.0203) < 4 * verdict.exponent_stderr < 0.01


def test_a_limit_cycle_is_a_fate_and_has_a_basin_and_an_index():
    verdict = lv.fate(RM, [0.5, 0.5])
    assert verdict.kind == "cycle" and verdict.cycle.period == pytest.approx(PERIOD)
    found = lv.basins(RM, [[0.5, 0.5], [0.31, 0.42]])
    assert found.labels.tolist() == [0, 0] and found.attractors[0].period == pytest.approx(PERIOD)
    assert lv.index(RM, verdict.cycle) == 1


def test_basins_decide_nothing_in_too_short_a_time():
    assert lv.basins(SPIRAL, [[1, 1]], t_end=0.1).undecided == 1
    np.testing.assert_allclose(lv.basins(SPIRAL, [[1, 1]], t_end=100).attractors[0].x, [2, 3])


def test_a_guess_of_the_period_finds_an_unstable_cycle():
    # The period is from AUTO-07p.
    cycle = lv.find_cycle(GROUP_DEFENCE.replace(d=0.28), [0.75, 0.95], period=15, rtol=1e-11)
    assert cycle.stability == "unstable" and cycle.period == pytest.approx(15.006922811, rel=1e-9)


def test_the_derivative_of_a_forced_cycle():
    def first_state(a):
        model = lv.Equations({"x": "a + sin(t) - x"}, {"a": a})
        return lv.find_cycle(model, 1, period=2 * np.pi).xs[0, 0]

    # The solution is a + (sin t - cos t) / 2.
    np.testing.assert_allclose(jax.value_and_grad(first_state)(2.0), [1.5, 1], rtol=1e-8)


def test_the_leading_exponent_alone_under_jit_and_vmap():
    leading = jax.jit(jax.vmap(lambda x0: lv.lyapunov_exponents(SPIRAL, x0, 500, count=1)))
    np.testing.assert_allclose(leading(jnp.array([[1, 1], [1, 0.0]])), [[-1], [3]], atol=2e-3)


def test_an_average_under_grad_and_vmap():
    def mean(r):
        return lv.time_average(lv.Logistic(r=r, k=1), 0.01, 2)[0]

    def exact(r):
        return jnp.log(1 + 0.01 * jnp.expm1(2 * r)) / (2 * r)

    found, expected = (jax.jit(jax.vmap(jax.grad(f)))(np.array([1.0, 5])) for f in (mean, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_search_for_equilibria_takes_its_number_of_starts():
    found = lv.equilibria(SWITCH, starts=64)
    np.testing.assert_allclose(
        [eq.x[0] for eq in found], np.sort(np.roots([-0.5, 1.05, -0.5, 0.05]))
    )
    assert not found.complete and "64" in found.note
