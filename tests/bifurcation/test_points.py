import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from bifurcating import GRAZING, GROUP_DEFENCE, RM, SIGMOID, SWITCH, THREE_LEVELS
from scipy.optimize import minimize

import lvjax as lv


def hopf_k(a, h, d):
    return h * (a + d) / (a - d)


@pytest.mark.parametrize(
    ("k", "x0"), [(1, [0.3, 0.4]), (0.35, [1, 1]), (5, [0.1, 2]), (0.1, [0.5, 0.5])]
)
def test_the_hopf_point_from_rough_guesses(k, x0):
    point = lv.find_hopf(RM.replace(k=k), "k", x0)
    assert point.ok and point.status == "ok" and point.value == pytest.approx(0.9, abs=1e-10)
    np.testing.assert_allclose(point.x, [0.3, 0.4], rtol=1e-9)
    assert 2 * np.pi / point.frequency == pytest.approx(15.390597962, abs=1e-8)
    assert point.lyapunov_coefficient == pytest.approx(-2.72165527, abs=1e-8)


def test_ten_thousand_hopf_points_and_their_gradients_from_one_vmap():
    def found(values):
        return lv.find_hopf(
            RM.replace(a=values[0], h=values[1], d=values[2]), "k", [0.3, 0.4]
        ).value

    values = np.random.default_rng(0).uniform([0.8, 0.1, 0.2], [1.5, 0.6, 0.7], (10_000, 3))
    values[0] = 0.4, 0.3, 0.5  # The predator starves here, which must not disturb the others.
    points, slopes = jax.jit(jax.vmap(jax.value_and_grad(found)))(values)
    expected, expected_slopes = jax.vmap(jax.value_and_grad(lambda v: hopf_k(*v)))(values[1:])
    np.testing.assert_allclose(points[1:], expected, rtol=1e-10)
    np.testing.assert_allclose(slopes[1:], expected_slopes, rtol=1e-8)
    assert np.isnan(points[0]) and (slopes[0] == 0).all()


def test_the_folds_of_the_switch_and_the_gradient_of_one():
    assert lv.find_fold(SWITCH, "b", 1.4).value == pytest.approx(0.5528062501, abs=1e-9)
    assert lv.find_fold(SWITCH.replace(b=0.6), "b", 1).value == pytest.approx(
        0.5528062501, abs=1e-9
    )
    low = lv.find_fold(SWITCH, "b", 0)
    assert low.value == pytest.approx(0.4352071344, abs=1e-9)
    # On a fold of a - b x + g(x), the slope of b in a is 1 / x.
    slope = jax.grad(lambda a: lv.find_fold(SWITCH.replace(a=a), "b", 0.1).value)(0.05)
    assert slope == pytest.approx(1 / float(low.x[0]), rel=1e-9)
    with pytest.raises(lv.ComputationError, match="does not prove"):
        lv.find_fold(SWITCH.replace(a=0.2), "b", 1)


def test_a_neutral_saddle_is_no_hopf_point_and_a_family_of_centres_has_none():
    saddle = lv.find_hopf(lv.GLV(r=[1.2, 1], A=[[1, -2], [0, -1]]), "r[0]", [0.8, 1], throw=False)
    assert not saddle.ok and np.isnan(saddle.value) and "neutral saddle" in saddle.status
    centres = lv.find_hopf(lv.GLV(r=[1, -1], A=[[0, -1], [1, 0]]), "r[0]", [1, 1], throw=False)
    assert "family of centres" in repr(centres)


def test_a_transcritical_point_is_no_fold():
    assert not lv.find_fold(
        lv.GLV(r=[0.6, 1], A=[[-1, -0.5], [0, -1]]), "r[0]", [0.1, 1], throw=False
    ).ok


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("find", "model", "parameter", "x0", "value"),
    [
        (lv.find_hopf, SIGMOID.replace(d=0.5), "d", [0.1, 0.2], 0.5641943236),
        (lv.find_hopf, SIGMOID.replace(d=0.97), "d", [0.6, 0.2], 0.9580900368),
        (lv.find_hopf, THREE_LEVELS, "b", [0.8, 0.1, 10], 2.1137865206),
        (lv.find_hopf, GROUP_DEFENCE.replace(d=0.2), "d", [0.3, 1], 0.3),
        (lv.find_fold, GROUP_DEFENCE, "d", [0.5, 1], 0.5),
        (lv.find_fold, GRAZING, "g", 0.9, 0.2604365171),
        (lv.find_fold, GRAZING.replace(g=0.4), "g", 0.03, 0.1787230200),
        (lv.find_hopf, lv.MayLeonard(alpha=0.8, beta=1.6), "beta", [0.3, 0.3, 0.3], 1.2),
    ],
)
def test_other_reference_points(find, model, parameter, x0, value):
    assert find(model, parameter, x0).value == pytest.approx(value, abs=1e-9)


@pytest.mark.exhaustive
def test_a_pitchfork_is_no_fold():
    model = lv.Equations({"x": "a/(1 + y^2) - x", "y": "a/(1 + x^2) - y"}, {"a": 2.5})
    assert not lv.find_fold(model, "a", [2, 0.5], throw=False).ok


def test_the_cusp_of_the_switch():
    curve = lv.follow(SWITCH, lv.find_fold(SWITCH, "b", 1.4), "a", (0.01, 0.2))
    (cusp,) = curve.points
    with mpmath.workdps(30):

        def rate(x, a, b):
            return a - b * x + x**2 / (1 + x**2)

        def conditions(x, a, b):
            return [mpmath.diff(lambda x: rate(x, a, b), x, order) for order in range(3)]

        _, a, b = map(float, mpmath.findroot(conditions, (0.5, 0.1, 0.6)))
    assert cusp.kind == "cusp" and cusp.params == pytest.approx({"a": a, "b": b}, abs=1e-9)
    assert (a, b) == pytest.approx((1 / 8, 3 * 3**0.5 / 8)) and curve.ends == ("range", "range")
    x = curve.xs[:, 0]
    np.testing.assert_allclose(curve.values[:, 0], 2 * x / (1 + x**2) ** 2, rtol=1e-9)


def bazykin(x, y, alpha, delta):
    eaten = x * y / (1 + alpha * x)
    return [x - eaten - x**2 / 100, eaten - y - delta * y**2]


def derivative(i, orders, x, y, *parameters):
    return mpmath.diff(lambda x, y: bazykin(x, y, *parameters)[i], (x, y), orders)


def degeneracies(x, y, *parameters):
    """The trace, the determinant, and multiples of the first Lyapunov and the fold coefficients."""

    def d(i, *orders):
        return derivative(i, orders, x, y, *parameters)

    a, b, c, e = d(0, 1, 0), d(0, 0, 1), d(1, 1, 0), d(1, 0, 1)
    fxx, fxy, fyy, gxx, gxy, gyy = (d(i, *o) for i in (0, 1) for o in [(2, 0), (1, 1), (0, 2)])
    # The focal value of a planar system with zero trace (Andronov, Leontovich, Gordon and Maier).
    a20, a11, a02, b20, b11, b02 = fxx / 2, fxy, fyy / 2, gxx / 2, gxy, gyy / 2
    a30, a21, a12, b21, b12, b03 = (
        d(0, 3, 0) / 6,
        d(0, 2, 1) / 2,
        d(0, 1, 2) / 2,
        d(1, 2, 1) / 2,
        d(1, 1, 2) / 2,
        d(1, 0, 3) / 6,
    )
    focal = (
        a * c * (a11**2 + a11 * b02 + a02 * b11)
        + a * b * (b11**2 + a20 * b11 + a11 * b20)
        + c**2 * (a11 * a02 + 2 * a02 * b02)
        - 2 * a * c * (b02**2 - a20 * a02)
        - 2 * a * b * (a20**2 - b20 * b02)
        - b**2 * (2 * a20 * b20 + b11 * b20)
        + (b * c - 2 * a**2) * (b11 * b02 - a11 * a20)
        - (a**2 + b * c) * (3 * (c * b03 - b * a30) + 2 * a * (a21 + b12) + (c * a12 - b * b21))
    )
    bend_f, bend_g = (
        fxx * b**2 - 2 * fxy * a * b + fyy * a**2,
        gxx * b**2 - 2 * gxy * a * b + gyy * a**2,
    )
    return {"trace": a + e, "det": a * e - b * c, "focal": focal, "bend": c * bend_f - a * bend_g}


CONDITIONS = {
    "cusp": ("det", "bend"),
    "bogdanov_takens": ("det", "trace"),
    "generalized_hopf": ("trace", "focal"),
}


def test_bazykins_codimension_two_points_match_mpmath():
    model = lv.Equations(
        {"x": "x - x*y/(1 + alpha*x) - x^2/100", "y": "x*y/(1 + alpha*x) - y - delta*y^2"},
        {"alpha": 0.3, "delta": 0.1},
    )
    fold = lv.equilibrium_branch(model, "delta", (0.01, 1), [2, 1.5]).points[1]
    found = lv.follow(model, fold, "alpha", (0.005, 1)).points
    assert sorted(point.kind for point in found) == ["bogdanov_takens"] * 2 + ["cusp"] * 2
    model = model.replace(alpha=0.93, delta=1e-4)
    hopf = lv.equilibrium_branch(model, "delta", (1e-4, 0.01), [14.6, 12.4]).points[0]
    found += lv.follow(model, hopf, "alpha", (0.5, 0.97)).points
    assert {point.kind for point in found} == CONDITIONS.keys()
    for point in found:

        def conditions(*z, names=CONDITIONS[point.kind]):
            values = degeneracies(*z)
            return [*bazykin(*z), *(values[name] for name in names)]

        ours = [*point.x, point.params["alpha"], point.params["delta"]]
        with mpmath.workdps(25):
            exact = mpmath.findroot(conditions, [float(f"{value:.3g}") for value in ours])
        np.testing.assert_allclose(ours, [float(value) for value in exact], rtol=1e-8)


def test_the_nearest_tipping_point_matches_a_constrained_minimum():
    model, names = RM.replace(k=0.7), ["k", "a", "h", "d"]
    values = np.array([0.7, 1, 0.3, 0.5])
    thresholds = {
        "hopf": lambda k, a, h, d: k - hopf_k(a, h, d),
        "branch": lambda k, a, h, d: a * k / (h + k) - d,
    }
    expected = {
        kind: minimize(
            lambda logs: logs @ logs,
            np.zeros(4),
            constraints={"type": "eq", "fun": lambda logs, f=f: f(*values * np.exp(logs))},
            tol=1e-14,
        ).x
        for kind, f in thresholds.items()
    }
    for kinds, kind in (("hopf", "fold", "branch"), "hopf"), ("branch", "branch"):
        found = lv.nearest_tipping_point(model, [0.3, 0.3], names, kinds=kinds)
        assert found.kind == kind and found.distance == pytest.approx(
            np.linalg.norm(expected[kind]), rel=1e-8
        )
        np.testing.assert_allclose(np.log([*found.factors.values()]), expected[kind], atol=1e-6)
    none = lv.nearest_tipping_point(model, [0.3, 0.3], names, max_distance=0.01, throw=False)
    assert not none.ok and "No tipping point was found" in repr(none)


def test_the_nearest_fold_in_one_parameter():
    found = lv.nearest_tipping_point(SWITCH, 1.4, "b")
    assert found.kind == "fold" and found.distance == pytest.approx(
        np.log(0.5528062501 / 0.5), rel=1e-8
    )


def test_a_fits_uncertainty_is_carried_to_its_invasion_threshold():
    # Prey alone hold k, so the predator invades where d k = c.
    fit = lv.fit(
        lv.PredatorPrey(a=0.55, b=0.027, c=0.8, d=0.024, k=2000),
        lv.hare_lynx(),
        fixed=["f", "k"],
        starts=1,
    )
    (point,) = lv.equilibrium_branch(fit.model, "k", (10, 3000), [33, 20]).points
    c, d = fit.parameters["c"], fit.parameters["d"]
    slope = np.array([0, 0, 1 / d, -c / d**2, 0, 0])
    found = lv.threshold_interval(fit, point)
    assert found.value == pytest.approx(c / d) and found.margin == pytest.approx(c / d - 2000)
    assert found.stderr == pytest.approx(np.sqrt(slope @ fit.covariance @ slope), rel=1e-8)
    boot = lv.bootstrap(fit, 200)
    expected = np.quantile(boot.samples["c"] / boot.samples["d"], [0.025, 0.975])
    np.testing.assert_allclose(lv.threshold_interval(boot, point).interval, expected, rtol=1e-8)
    with pytest.raises(lv.InputError, match="not found in the fitted model"):
        lv.threshold_interval(
            fit, lv.equilibrium_branch(fit.model.replace(a=1), "k", (10, 3000), [33, 35]).points[0]
        )


@pytest.mark.exhaustive
def test_a_fits_uncertainty_is_carried_to_its_hopf_point():
    ts = np.linspace(0, 80, 48)
    xs = lv.simulate(RM.replace(k=0.8), [0.8, 0.05], ts).xs * np.random.default_rng(0).lognormal(
        0, 0.05, (48, 2)
    )
    fit = lv.fit(RM, lv.Series(ts, xs), fixed={"e": 1})
    found = lv.threshold_interval(fit, lv.find_hopf(fit.model, "k", fit.x0))
    slope = jax.grad(lambda p: hopf_k(*p[2:5]))(jnp.asarray(fit.estimates))
    assert found.stderr == pytest.approx(float(np.sqrt(slope @ fit.covariance @ slope)), rel=1e-7)
    assert found.interval[0] < 0.9 < found.interval[1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lv.find_hopf(SWITCH, "b", 1), "at least two species"),
        (lambda: lv.find_fold(SWITCH, "c", 1), "Unknown parameter"),
        (
            lambda: lv.follow(SWITCH, lv.find_fold(SWITCH, "b", 1.4), "b", (0, 1)),
            "second parameter",
        ),
        (
            lambda: lv.follow(SWITCH, lv.find_fold(SWITCH, "b", 1.4), "a", (0.1, 1)),
            "must lie in the range",
        ),
        (
            lambda: lv.follow(SWITCH.replace(a=0.1), lv.find_fold(SWITCH, "b", 1.4), "a", (0, 1)),
            "other values",
        ),
        (lambda: lv.cycle_branch(lv.find_fold(SWITCH, "b", 1.4), (0, 1)), "Hopf point"),
        (lambda: lv.nearest_tipping_point(SWITCH.replace(a=0), 2, "a"), "no relative change"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(lv.InputError, match=message):
        call()
