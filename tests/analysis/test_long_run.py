import itertools

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lvjax as lv

exhaustive = pytest.mark.exhaustive

# Two-species cases are all GLVs, so that they share their compilations.
CLASSIC = lv.GLV(r=[1, -1], A=[[0, -1], [1, 0]])
SPIRAL = lv.GLV(r=[5, -2], A=[[-1, -1], [1, 0]])
EXCLUSION = lv.GLV(r=[3, 2], A=[[-1, -2], [-1, -1]])
MUTUALISM = lv.GLV(r=[-1, -1], A=[[-1, 2], [2, -1]])
CONTINUUM = lv.GLV(r=[1, 1], A=[[-1, -1], [-1, -1]])
ENRICHED = lv.RosenzweigMacArthur(r=1, k=2, a=1, h=0.3, d=0.5)
# Vano, Wildenberg, Anderson, Noel and Sprott (2006).
VANO = lv.Competition(
    r=[1, 0.72, 1.53, 1.27],
    k=1,
    alpha=[[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]],
).to_glv()
VANO_START = [0.3, 0.4, 0.2, 0.3]
TROUGH_PERIOD = 65.2633816


def rescaled(model, units, rate):
    return lv.GLV(r=rate * model.r, A=rate * model.A / np.asarray(units))


@pytest.mark.parametrize(
    ("model", "x0", "expected"),
    [
        (SPIRAL, [1, 1], [-1, -1]),
        (SPIRAL, [2, 3], [-1, -1]),
        (SPIRAL, [1, 0], [3, -5]),
        (SPIRAL, [0, 0], [5, -2]),
        (EXCLUSION, [2, 0.1], [-1, -3]),
        (EXCLUSION, [0.1, 2], [-1, -2]),
        (lv.GLV(r=[0.5, 1], A=[[-0.5, 0], [-4, -1]]), [1, 1], [-0.5, -3]),
        (lv.GLV(r=[1, -1], A=np.zeros((2, 2))), [1, 1], [1, -1]),
    ],
)
def test_exponents_are_the_real_parts_of_eigenvalues(model, x0, expected):
    np.testing.assert_allclose(lv.lyapunov_exponents(model, x0, 500), expected, atol=1e-3)


def test_exponents_of_random_stable_communities_in_any_units():
    rng = np.random.default_rng(0)
    for _ in range(10):
        x, A = rng.uniform(0.5, 2, 2), rng.uniform(-0.9, 0.9, (2, 2)) * (1 - np.eye(2)) - np.eye(2)
        units, rate = 10 ** rng.uniform(-8, 8, 2), 10 ** rng.uniform(-5, 5)
        model = rescaled(lv.GLV(r=-A @ x, A=A), units, rate)
        found = lv.lyapunov_exponents(model, 1.1 * x * units, 1000 / rate) / rate
        expected = np.sort(np.linalg.eigvals(x[:, None] * A).real)[::-1]
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("prey", [2, 60, 1000])
def test_a_conservative_orbit_has_no_exponent_however_deep_its_troughs(prey):
    # Neighbouring orbits differ in period, so they part in proportion to the time.
    t_end = 200 * (prey + 5)
    assert np.abs(lv.lyapunov_exponents(CLASSIC, [prey, 1], t_end)).max() < np.log(t_end) / t_end


def test_vanos_chaos():
    exponents = lv.lyapunov_exponents(VANO, VANO_START, 1e5)
    assert exponents[0] == pytest.approx(0.0203, abs=0.002)
    assert exponents[1] == pytest.approx(0, abs=1e-4)
    assert lv.kaplan_yorke_dimension(exponents) == pytest.approx(2.074, abs=0.008)


@pytest.mark.parametrize(
    ("exponents", "dimension"), [([-1, -2], 0), ([0, -2], 1), ([-4, 1, 0], 2.25), ([2, -1], 2)]
)
def test_kaplan_yorke_dimension(exponents, dimension):
    assert lv.kaplan_yorke_dimension(exponents) == dimension


@pytest.mark.parametrize("verb", [lv.lyapunov_exponents, lv.time_average])
def test_a_failure_raises_or_is_nan(verb):
    with pytest.raises(lv.ComputationError, match=r"blow-up at t = 0\.69314"):
        verb(MUTUALISM, [2, 2], 10)
    assert np.isnan(verb(MUTUALISM, [2, 2], 10, throw=False)).all()


@exhaustive
def test_exponents_on_a_cycle_with_an_inflow_and_under_forcing():
    expected = [0, np.log(0.000633506) / 26.9730884]
    np.testing.assert_allclose(lv.lyapunov_exponents(ENRICHED, [1, 1], 5000), expected, atol=5e-4)
    np.testing.assert_allclose(lv.lyapunov_exponents(lv.Switch(a=0, b=0.6), 1, 5000), [-0.6], 1e-4)
    # On the periodic solution the mean of x is that of the growth rate, 1.
    forced = lv.Equations({"x": "x*(1 + 0.8*sin(t) - x)"})
    np.testing.assert_allclose(lv.lyapunov_exponents(forced, 1, 1000), [-1], atol=1e-3)


@exhaustive
def test_the_leading_exponent_under_jit_and_vmap():
    leading = jax.jit(jax.vmap(lambda x0: lv.lyapunov_exponents(MUTUALISM, x0, 100, count=1)))
    np.testing.assert_allclose(leading(np.array([[0.5, 0.4], [2, 2]])), [[-1], [np.nan]], 1e-4)


def test_averages_through_sharp_outbreaks_obey_volterras_law():
    mean = lv.time_average(CLASSIC, [60, 1], 10 + 3 * TROUGH_PERIOD, transient=10)
    np.testing.assert_allclose(mean, [1, 1], rtol=1e-6)


def test_the_average_of_logistic_growth_beside_an_absent_species():
    exact = np.log(1 + 0.01 * np.expm1(5 * 2) / 5) / 2
    np.testing.assert_allclose(lv.time_average(SPIRAL, [0.01, 0], 2), [exact, 0], rtol=1e-7)


@exhaustive
@pytest.mark.parametrize(("mode", "derivative"), [("reverse", jax.grad), ("forward", jax.jacfwd)])
def test_the_derivative_of_an_average(mode, derivative):
    def exact(r):
        return jax.numpy.log(1 + 0.01 * jax.numpy.expm1(2 * r) / r) / 2

    def mean(r):
        return lv.time_average(SPIRAL.replace({"r[0]": r}), [0.01, 0], 2, mode=mode)[0]

    assert derivative(mean)(5.0) == pytest.approx(float(jax.grad(exact)(5.0)), rel=1e-6)


@exhaustive
def test_the_average_of_a_species_that_leaves_zero():
    mean = lv.time_average(lv.Equations({"x": "1 - x", "y": "x^3"}), [0, 0], 2)
    assert mean[0] == pytest.approx(1 + np.expm1(-2) / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("model", "x0", "end", "words"),
    [
        (SPIRAL, [1, 1], [2, 3], "stable spiral"),
        (SPIRAL, [5, 1e-200], [2, 3], "stable spiral"),
        (SPIRAL, [1, 0], [5, 0], "could invade"),
        (EXCLUSION, [2, 0.1], [3, 0], "stable node"),
        (EXCLUSION, [1, 1], [1, 1], "least disturbance"),
        (CONTINUUM, [0.1, 0.3], [0.25, 0.75], "continuum"),
        (lv.GLV(r=[1, -1], A=[[-1, -1], [1, 0]]), [0.5, 0.5], [1, 0], "power of the time"),
    ],
)
@pytest.mark.parametrize(("units", "rate"), [([1, 1], 1), ([1e9, 1e-7], 1e-4)])
def test_fates_at_an_equilibrium_in_any_units(model, x0, end, words, units, rate):
    verdict = lv.fate(rescaled(model, units, rate), np.multiply(x0, units))
    assert verdict.kind == "equilibrium"
    np.testing.assert_allclose(verdict.equilibrium.x / units, end, rtol=1e-7)
    assert verdict.survivors == tuple(itertools.compress(model.species, end))
    assert words in verdict.sentence
    assert "not a proof" in verdict.sentence


def test_the_two_kinds_of_blow_up():
    sudden, steady = lv.fate(MUTUALISM, [2, 2]), lv.fate(CLASSIC, [1, 0])
    assert (sudden.kind, sudden.finite_time) == ("blow-up", True)
    assert sudden.time == pytest.approx(np.log(2))
    assert (steady.kind, steady.finite_time) == ("blow-up", False)


def test_a_rest_beside_a_saddle_or_in_a_trough_decides_nothing():
    assert lv.fate(SPIRAL, [5, 1e-200], t_end=100).kind == "undecided"
    assert lv.fate(CLASSIC, [60, 1], t_end=50).kind == "undecided"
    assert lv.fate(lv.GLV(r=[1, 1], A=[[-1, -2], [-2, -1]]), [0.1, 0.1]).kind == "undecided"


@pytest.mark.parametrize("beta", [1.3, 2])
def test_may_leonard_slows_down_for_ever(beta):
    verdict = lv.fate(lv.MayLeonard(alpha=0.8, beta=beta), [0.6, 0.6, 0.3])
    assert verdict.kind == "heteroclinic cycle"
    assert sorted(eq.present for eq in verdict.saddles) == [("x1",), ("x2",), ("x3",)]
    # Each stay is the last one times the ratio of the saddle's rates, plus a constant.
    gains = np.diff([visit.residence for visit in verdict.visits])
    assert gains[-1] / gains[-2] == pytest.approx((beta - 1) / 0.2, rel=1e-3)
    assert "residence" in repr(verdict)


@exhaustive
def test_cycles_neutral_and_attracting():
    trough, enriched = lv.fate(CLASSIC, [60, 1]), lv.fate(ENRICHED, [0.5, 0.5])
    assert (trough.kind, trough.cycle.isolated) == ("cycle", False)
    assert trough.cycle.period == pytest.approx(TROUGH_PERIOD)
    assert (enriched.kind, enriched.cycle.stable) == ("cycle", True)
    assert enriched.cycle.period == pytest.approx(26.9730884)


@exhaustive
def test_slow_spirals_are_not_neutral_cycles():
    assert lv.fate(lv.GLV(r=[1, -1], A=[[-1e-6, -1], [1, 0]]), [1.001, 1]).kind == "undecided"
    hopf = ENRICHED.replace(k=0.9)
    assert lv.fate(hopf, [0.3001, 0.4]).kind == "undecided"
    assert lv.fate(hopf, [0.5, 0.5]).equilibrium.kind == "non-hyperbolic"


@exhaustive
def test_chaos_is_told_from_quasi_periodic_motion():
    chaos = lv.fate(VANO, VANO_START)
    assert chaos.kind == "chaos"
    assert abs(chaos.exponent - 0.0203) < 4 * chaos.exponent_stderr < 0.01
    speeds = np.array([1, 1, 2**0.5, 2**0.5])
    torus = lv.GLV(r=speeds * [1, -1, 1, -1], A=speeds[:, None] * np.kron(np.eye(2), CLASSIC.A))
    verdict = lv.fate(torus, [1.5, 1, 1.3, 1], t_end=20_000)
    assert verdict.kind == "undecided"
    assert "quasi-periodic" in verdict.sentence


@exhaustive
def test_a_trickle_of_immigrants_turns_a_heteroclinic_cycle_into_a_limit_cycle():
    rates = {a: f"m + {a}*(1 - {a} - 0.8*{b} - 1.3*{c})" for a, b, c in ["xyz", "yzx", "zxy"]}
    model = lv.Equations(rates, {"m": 1e-12})
    assert lv.fate(model, [0.6, 0.6, 0.3]).kind == "cycle"
    # Here the stays lengthen for several laps before the trickle matters.
    assert lv.fate(model.replace(m=1e-60), [0.6, 0.6, 0.3], t_end=3000).kind == "undecided"


@exhaustive
def test_a_harvest_that_takes_a_stock_below_zero_is_no_blow_up():
    model = lv.Equations({"x": "x*(1 - x) - h"}, {"h": 0.16})
    assert "below zero" in lv.fate(model, 0.1).sentence
    assert lv.basins(model, [0.1, 0.19, 0.21, 2]).labels.tolist() == [-1, -1, 0, 0]


def test_basins_meet_at_the_separatrix():
    found = lv.basins(EXCLUSION, ranges={"x1": (0, 3), "x2": (0, 2)}, resolution=(60, 45))
    assert found.names == ("stable node at (0, 2)", "stable node at (3, 0)")
    np.testing.assert_array_equal(found.starts[:, 0, 0], found.axes["x1"])

    def slope(x, y):
        return y * (2 - x - y) / (x * (3 - x - 2 * y))

    # The saddle's stable direction is (sqrt 2, 1).
    left, right = (
        solve_ivp(slope, (1 + step * 2**0.5, end), [1 + step], rtol=1e-10, dense_output=True).sol
        for step, end in [(-1e-6, 0.01), (1e-6, 3)]
    )
    border = np.array([(left if x < 1 else right)(x)[0] for x in found.axes["x1"]])
    below = found.axes["x2"] < border[:, None]
    np.testing.assert_array_equal(found.labels, below)
    np.testing.assert_allclose(found.fractions, [1 - below.mean(), below.mean()])
    assert found.to_pandas().shape == (60 * 45, 4)


def test_basins_of_faces_saddles_continua_and_infinity():
    found = lv.basins(SPIRAL, [[1, 0], [1, 1e-100], [0, 1]]).to_pandas()
    assert list(found.attractor) == [
        "saddle at (5, 0)",
        "stable spiral at (2, 3)",
        "saddle at (0, 0)",
    ]
    assert lv.basins(EXCLUSION, [[1, 1]]).labels.tolist() == [-1]
    assert lv.basins(CONTINUUM, [[0.1, 0.2], [2, 1]]).undecided == 1
    line = lv.basins(MUTUALISM, ranges={"x2": (0.25, 4)}, fixed={"x1": 1}, resolution=4, log=True)
    assert line.labels.tolist() == [0, 0, 1, 1]
    assert "blow-up in finite time" in repr(line)


@exhaustive
def test_basins_of_a_switch():
    low, threshold, high = np.sort(np.roots([-0.5, 1.05, -0.5, 0.05]))
    found = lv.basins(lv.Switch(a=0.05, b=0.5), starts := np.linspace(0, 3, 500))
    np.testing.assert_array_equal(found.labels, starts > threshold)
    np.testing.assert_allclose([eq.x[0] for eq in found.attractors], [low, high])


@exhaustive
def test_an_unstable_cycle_parts_an_equilibrium_from_a_stable_cycle():
    from matplotlib.path import Path

    model = lv.Equations(
        {"x": "x*(1 - x/2) - x*y/(1 + x^2)", "y": "x*y/(1 + x^2) - d*y"}, {"d": 0.28}
    )
    found = lv.basins(model, ranges={"x": (0, 2), "y": (0, 2)}, resolution=30)
    assert found.attractors[1].period == pytest.approx(19.197856489)

    def backwards(t, state):
        x, y = state
        return [x * y / (1 + x**2) - x * (1 - x / 2), y * (0.28 - x / (1 + x**2))]

    lap = np.linspace(5000, 5000 + 15.006922811, 2000)
    border = solve_ivp(backwards, (0, lap[-1]), [0.4, 0.9], "DOP853", lap, rtol=1e-9).y.T
    inside = Path(border).contains_points(found.starts.reshape(-1, 2))
    np.testing.assert_array_equal(found.labels.ravel(), ~inside)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: lv.lyapunov_exponents(SPIRAL, [1, 1], 10, count=3), "count"),
        (lambda: lv.lyapunov_exponents(SPIRAL, [1, 1], 10, transient=10), "transient"),
        (lambda: lv.time_average(SPIRAL, [1, 1], -1), "t_end"),
        (lambda: lv.fate(lv.Equations({"x": "x*sin(t)"}), 1), "autonomous"),
        (lambda: lv.basins(SPIRAL), "either"),
        (lambda: lv.basins(SPIRAL, [[1, 1]], resolution=5), "ignored"),
        (lambda: lv.basins(SPIRAL, ranges={"x1": (0, 1)}), "for x2"),
        (lambda: lv.basins(SPIRAL, ranges={"x1": (1, 0), "x2": (0, 1)}), "range of x1"),
        (lambda: lv.basins(SPIRAL, ranges={"z": (0, 1)}), "Unknown species"),
        (lambda: lv.basins(SPIRAL, ranges={"x1": (0, 1)}, resolution=10**9), "resolution"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(lv.InputError, match=words):
        call()
