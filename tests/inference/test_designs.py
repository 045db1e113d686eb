"""Real designs. Most use two species and at most 24 rows, to share compiled programs."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as stats
from cases import scipy_trajectory
from scipy.optimize import least_squares, minimize

import lvjax as lv

RECORD = lv.hare_lynx()
GUESS = lv.Classic(a=0.54, b=0.027, c=0.8, d=0.024)


def classic(a, b, c, d, x0, ts):
    return scipy_trajectory(lambda x, y: [x * (a - b * y), y * (d * x - c)], x0, ts)


def fitted_by_scipy(fit, ts=RECORD.ts):
    return classic(*fit.parameters.values(), fit.x0, ts)


def assert_is_the_maximum(fit, log_likelihood, noise):
    """The fit must match SciPy's `log_likelihood(xs, noise)`, and leave it nothing to gain."""
    point = np.log([*fit.parameters.values(), *fit.x0, *noise])

    def loss(logs):
        values = np.exp(logs)
        return -log_likelihood(classic(*values[:4], values[4:6], RECORD.ts), values[6:])

    assert -loss(point) == pytest.approx(fit.log_likelihood, abs=1e-5)
    slopes = [(loss(point + h) - loss(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    assert np.abs(slopes).max() < 0.02


LONG_TS = np.linspace(0, 30, 48)
LONG = lv.Series(LONG_TS, classic(1.5, 1, 3, 1, [1, 1], LONG_TS))


@pytest.mark.parametrize("start", [lv.Classic, lv.Classic(a=5, b=5, c=5, d=5)], ids=["none", "bad"])
def test_nine_cycles_are_recovered_with_no_guess_or_a_bad_one(start):
    fit = lv.fit(start, LONG)
    assert fit.parameters == pytest.approx({"a": 1.5, "b": 1, "c": 3, "d": 1}, rel=1e-5)
    assert fit.agreeing > 1


@pytest.mark.parametrize("start", [lv.Classic, lv.Classic(a=5, b=5, c=5, d=5)], ids=["none", "bad"])
def test_the_predator_alone_gives_what_is_identifiable_and_a_warning_about_the_rest(start):
    fit = lv.fit(start, lv.Series(LONG_TS, LONG.xs[:, 1], ["lynx"]), species=[None, "lynx"])
    found = fit.parameters
    assert [found["a"], found["b"], found["c"], found["d"] * fit.x0[0]] == pytest.approx(
        [1.5, 1, 3, 1], rel=1e-4
    )
    assert "cannot determine d and x0[x] separately, only d * x0[x]" in fit.warnings[0]
    assert fit.stderr["d"] == np.inf and fit.stderr["a"] < 1e-3 and fit.rank == 5
    assert fit.intervals()["d"] == (0, np.inf)


@pytest.mark.exhaustive
def test_a_fixed_value_sets_the_unit_of_a_species_that_was_not_observed():
    data = lv.Series(LONG_TS, LONG.xs[:, 1], ["lynx"])
    fit = lv.fit(lv.Classic, data, species=[None, "lynx"], fixed={"d": 1e-9})
    assert fit.x0[0] == pytest.approx(1e9, rel=1e-4) and not fit.warnings


@pytest.mark.parametrize(
    ("time", "prey", "predator"), [(86400 * 365, 1e9, 1e-7), (1e-6, 1e-12, 1e15)]
)
def test_results_do_not_depend_on_units(time, prey, predator):
    usual = lv.fit(lv.Classic, RECORD)
    fit = lv.fit(lv.Classic, lv.Series(RECORD.ts * time, RECORD.xs * [prey, predator]))
    units = np.array([1, 1 / predator, 1, 1 / prey, prey * time, predator * time]) / time
    np.testing.assert_allclose(fit.estimates / units, usual.estimates, rtol=1e-5)
    np.testing.assert_allclose(
        fit.to_pandas()["stderr"] / units, usual.to_pandas()["stderr"], rtol=1e-4
    )
    assert fit.rss == pytest.approx(usual.rss, rel=1e-7)


def test_gaps_replicates_weights_and_bounds_match_scipy():
    rows = np.array([0, 1, 1, 2, 4, 5, 5, 6, 7, 9, 10, 11, 12, 13, 15, 16, 17, 19, 20])
    rng = np.random.default_rng(0)
    xs, weights = RECORD.xs[rows] * rng.lognormal(0, 0.1, (19, 2)), rng.uniform(0.5, 2, (19, 2))
    xs[[0, 7, 8], 0], xs[12, 1] = np.nan, np.nan
    data = lv.Series(RECORD.ts[rows], xs, weights=weights)

    def residuals(p):
        errors = np.sqrt(weights) * np.log(xs / classic(*p[:4], p[4:], RECORD.ts)[rows])
        return errors[np.isfinite(errors)]

    limits = ([0] * 6, [np.inf, np.inf, 0.55, np.inf, np.inf, np.inf])
    expected = least_squares(
        residuals, [0.7, 0.03, 0.54, 0.02, 33, 6], bounds=limits, x_scale="jac"
    )
    fit = lv.fit(lv.Classic, data, bounds={"c": (None, 0.55)})
    np.testing.assert_allclose(fit.estimates, expected.x, rtol=1e-3)
    assert fit.rss == pytest.approx(2 * expected.cost, rel=1e-6) and fit.observations == 34
    assert "At a bound" in fit.warnings[0] and fit.intervals()["c"][1] == 0.55


def test_zeros_are_censored_at_a_stated_limit_with_a_noise_level_a_species():
    xs = np.where(RECORD.xs < 8.5, 0, RECORD.xs)
    data = RECORD.replace(xs=xs)
    fit = lv.fit(GUESS, data, noise="species", detection_limit={"hare": 8.5}, starts=1)
    assert "hare: 1 zero censored at the detection limit 8.5 (as given)" in str(fit)
    assert "lynx: 5 zeros censored at the detection limit 8.6 (its least positive value)" in str(
        fit
    )

    def log_likelihood(fitted, noise):
        errors = stats.lognorm(noise, scale=fitted)
        return np.where(xs == 0, errors.logcdf([8.5, 8.6]), errors.logpdf(xs)).sum()

    assert_is_the_maximum(fit, log_likelihood, fit.noise)


COUNTS = np.round(RECORD.xs * 10) * (np.arange(21) != 3)[:, None]
LOG_LIKELIHOODS = {
    "student-t": lambda xs, s: np.sum(
        stats.t.logpdf(np.log(RECORD.xs), 4, np.log(xs), s) - np.log(RECORD.xs)
    ),
    "poisson": lambda xs, _: stats.poisson.logpmf(COUNTS, xs).sum(),
    "negative-binomial": lambda xs, s: stats.nbinom.logpmf(
        COUNTS, s**-2, 1 / (1 + xs * s**2)
    ).sum(),
}


@pytest.mark.parametrize(
    "error",
    [pytest.param("poisson", marks=pytest.mark.exhaustive), "student-t", "negative-binomial"],
)
def test_other_error_models_maximise_scipys_likelihood(error):
    counts = error != "student-t"
    guess = GUESS.replace(b=0.0027, d=0.0024) if counts else GUESS
    fit = lv.fit(guess, RECORD.replace(xs=COUNTS) if counts else RECORD, error=error, starts=1)
    assert_is_the_maximum(fit, LOG_LIKELIHOODS[error], [] if error == "poisson" else fit.noise[:1])


def test_equations_with_an_input_and_shared_separate_and_fixed_parameters():
    ts, data = np.arange(12.0), {}
    for name, (r, x0) in {"warm": (0.9, 2.0), "cool": (0.4, 5.0)}.items():
        dose, xs = (ts % 5 == 3) * 1.0, [x0]
        for u in dose[:-1]:
            rate = r - 1.5 * u
            xs.append(
                scipy_trajectory(
                    lambda x, r=r, g=rate: [x * (g - r * x / 80) + 0.3], xs[-1:], [0, 1]
                )[-1, 0]
            )
        data[name] = lv.Series(ts, xs, ["cells"], inputs={"dose": dose})
    model = lv.Equations(
        {"x": "r*x*(1 - x/k) - kill*dose*x + m"}, {"r": 1, "k": 1, "kill": 1, "dose": 0, "m": 0.3}
    )
    fit = lv.fit(model, data, per_series="r", fixed=["m"])
    assert fit.names == ("r@warm", "r@cool", "k", "kill", "x0[cells]@warm", "x0[cells]@cool")
    np.testing.assert_allclose(fit.estimates, [0.9, 0.4, 80, 1.5, 2, 5], rtol=1e-5)
    np.testing.assert_allclose(fit.parameters["r"], [0.9, 0.4], rtol=1e-5)
    assert fit.stderr["m"] == 0 and fit.models[1].r == pytest.approx(0.4)
    np.testing.assert_allclose(
        fit.predict([0.5, 7, 11], series="cool").xs[1:], data["cool"].xs[[7, 11]], rtol=1e-5
    )


def test_gauses_mixture_reaches_the_published_optimum(reference_data):
    data = lv.read_series(reference_data / "gause_competition_science.csv")
    fit = lv.fit(lv.GLV, data["Mixture"], error="normal")
    assert fit.rss == pytest.approx(3874.22, abs=0.01)
    np.testing.assert_allclose(fit.model.r, [1.7349, 0.8104], rtol=1e-3)
    np.testing.assert_allclose(
        fit.model.A, [[-0.007675, -0.010787], [-0.001688, -0.005377]], rtol=2e-3
    )
    np.testing.assert_allclose(fit.stderr["r"], [0.400, 0.218], rtol=1e-2)


def test_gauses_three_series_fit_jointly(reference_data):
    data = lv.read_series(reference_data / "gause_competition_science.csv")
    fit = lv.fit(lv.GLV, data, error="normal", bounds={"A": "negative"})
    assert "P_aurelia is zero throughout series Pc" in str(fit) and len(fit.names) == 10

    def rss(p):
        r, A, starts = p[:2], p[2:6].reshape(2, 2), np.zeros((3, 2))
        starts[fit.x0 > 0] = p[6:]
        runs = [
            scipy_trajectory(lambda x, y: [x, y] * (r + A @ [x, y]), x0, s.ts)
            for s, x0 in zip(data, starts, strict=True)
        ]
        return sum(np.sum((s.xs - xs) ** 2) for s, xs in zip(data, runs, strict=True))

    found = np.concatenate([fit.model.r, fit.model.A.ravel(), fit.x0[fit.x0 > 0]])
    assert rss(found) == pytest.approx(fit.rss, rel=1e-7)
    better = minimize(lambda scale: rss(found * scale), np.ones(10), options={"maxiter": 1})
    assert better.fun > fit.rss * (1 - 1e-6)


@pytest.mark.parametrize("seed", range(0, 30, 3))
def test_noisy_cycles_get_a_loss_no_worse_than_the_truth(seed):
    recovery = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "recovery.py"))
    assert recovery["trial"](recovery["predator_prey"], seed)["reached"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"error": "poisson"}, "hare is 47.2 at time 1901, but poisson errors need whole counts"),
        ({"error": "normal", "detection_limit": 1}, "applies only to"),
        ({"df": 3}, "needs student-t"),
        ({"fixed": ["a"]}, "needs values"),
        ({"fixed": {"a": -1}}, "zero or positive"),
        ({"fixed": {"q": 1}}, "Unknown parameter 'q'"),
        ({"fixed": {"a": 1}, "per_series": "a"}, "is fixed"),
        ({"bounds": {"a": "negative"}}, "leaves no room"),
        ({"bounds": {"a": 3}}, r"must be \(low, high\)"),
        ({"weights": {"wolf": 2}}, "Unknown species or series"),
        ({"data": RECORD.replace(inputs={"snow": RECORD.ts})}, "drives nothing"),
        ({"data": [RECORD.replace(name="a")] * 2}, "distinct names"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(**{"model": lv.Classic, "data": RECORD, **options})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "family", "species"),
    [
        ("hare_lynx_as_published", lv.Classic, None),
        ("hare_lynx_1845_1935", lv.Classic, None),
        ("gause_competition_book_f22", lv.Competition, None),
        ("gause_didinium_f32", lv.Classic, None),
        ("isle_royale", lv.Classic, ["moose", "wolf"]),
        ("blasius2020_C1", lv.Classic, ["algae", "rotifers"]),
    ],
)
def test_published_series_fit_better_than_their_means(reference_data, name, family, species):
    fit = lv.fit(family, lv.read_series(reference_data / f"{name}.csv", species=species))
    table = fit.residuals().query("observed > 0")
    logs = np.log(table["observed"])
    assert fit.rss < ((logs - logs.groupby(table["species"]).transform("mean")) ** 2).sum()
