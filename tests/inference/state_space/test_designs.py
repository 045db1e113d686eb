"""Every kind of model and data under process noise, against exact answers and simulations."""

import numpy as np
import optax
import pytest
from kalman import LinearLogs, later
from scipy import stats
from scipy.linalg import expm

import lvjax as lv
from lvjax.inference.observation.errors import make_error_model
from lvjax.inference.options import Settings
from lvjax.inference.problem.problem import make_problem


def log_likelihood(model, data, values, **settings):
    """The filter's at given values, which compiles far less than a fit."""
    problem = make_problem(model, data, Settings(**settings), guessed=True)
    own = dict(
        zip(problem.layout.labels(), problem.layout.flatten(model, data[0].xs[0]), strict=True)
    )
    rows = problem.unknowns.rows(np.array([(own | values)[label] for label in problem.labels]))
    likelihood = problem.likelihood
    predictors = likelihood.fitted(rows, problem.series).predictors
    return float(likelihood.log_densities(predictors, None, likelihood.data).sum())


MATRIX = np.array([[-0.3, -0.6], [0.5, -0.2]])
SEASONAL = lv.Scenario(
    lv.Equations(
        {"x": "x*(g + b*dose - 0.3*log(x) - 0.6*log(y))", "y": "y*(0.5*log(x) - d*log(y) + p)"},
        {
            "g": lv.Fourier(mean=1, sin=0.4, period=5),
            "p": lv.Pulses(base=0, height=0.5, times=[4.4], width=2),
            "b": -0.7,
            "d": 0.2,
            "dose": 0,
        },
    ),
    interventions=lv.Harvest("x", times=[3.0, 8.25], fraction=0.4),
    noise=lv.Noise(environmental=[0.2, 0.1]),
)


def seasonal_series():
    """Two series with gaps, replicates and weights, in one of which y is never seen; their laws."""
    rng, data, laws = np.random.default_rng(1), [], []
    for name, ts in {
        "a": [0, 0.7, 2, 3, 3, 4.5, 7, 8, 9.5, 11],
        "b": [1, 2.5, 5, 6, 9, 12],
    }.items():
        ts, dose = np.array(ts), np.where(np.arange(len(ts)) % 5 < 2, 1.0, 0)
        values = np.exp(rng.normal(1, 0.4, (len(ts), 2)))
        values[2, 0] = values[5, 1] = np.nan
        values[:, 1] = np.nan if name == "b" else values[:, 1]
        weights = rng.uniform(0.5, 2, values.shape)
        data.append(
            lv.Series(ts, values, ["x", "y"], name=name, inputs={"dose": dose}, weights=weights)
        )

        def drive(t, ts=ts, dose=dose):
            held = dose[np.searchsorted(ts, t, "right") - 1]
            rates = [1 + 0.4 * np.sin(2 * np.pi * t / 5) - 0.7 * held, 0.5 * (4.4 <= t < 6.4)]
            return rates - np.array([0.2, 0.1]) ** 2 / 2

        noise = np.array([0.3, 0.15]) / np.sqrt(weights)
        start, variance = np.log(np.nan_to_num(values[0], nan=2.5)), noise[0] ** 2 * (values[0] > 0)
        jumps = dict.fromkeys([3.0, 8.25], np.log([0.6, 1]))
        laws.append((LinearLogs(MATRIX, drive, [0.2, 0.1], ts, start, variance, jumps), noise))
    return data, laws


def test_seasons_pulses_harvests_inputs_gaps_and_hidden_species_leave_the_filter_exact():
    data, laws = seasonal_series()
    values = {"noise[x]": 0.3, "noise[y]": 0.15, "x0[y]@b": 2.5}
    found = log_likelihood(SEASONAL, data, values, noise="species", inputs={"dose": "dose"})
    parts = [law.log_likelihood(later(s.xs), n) for s, (law, n) in zip(data, laws, strict=True)]
    assert found == pytest.approx(sum(parts), abs=1e-6)


@pytest.mark.exhaustive
def test_and_so_are_the_smoother_and_the_particle_filter():
    data, laws = seasonal_series()
    fixed = {n: np.asarray(v) for n, v in SEASONAL.parameters.items() if n not in ("d", "dose")}
    fixed |= {"noise": [0.3, 0.15]}
    bounds = {"d": (0.2 - 1e-9, 0.2 + 1e-9), "x0[y]": (2.5 - 1e-9, 2.5 + 1e-9)}
    fit = lv.fit(SEASONAL, data[1], noise="species", fixed=fixed, bounds=bounds, starts=1)
    law, noise = laws[1]
    mean, _ = law.given(later(data[1].xs), noise)
    np.testing.assert_allclose(fit.predict().log_xs, mean, atol=1e-6)
    found = lv.particle_filter(fit).log_likelihood
    assert found == pytest.approx(law.log_likelihood(later(data[1].xs), noise), abs=0.05)
    assert fit.process == {"x": 0.2, "y": 0.1} and isinstance(fit.model, lv.Scenario)


def on_a_grid(field, variance, ts, start, density, jumps=()):
    """The exact log-likelihood of one species, by the Fokker-Planck equation in its log."""
    logs, h = np.linspace(-3, 7, 501, retstep=True)
    x = np.exp(logs)
    drift, spread = field(x) / x - variance(x) / (2 * x**2), variance(x) / (2 * x**2)
    up, down = spread / h**2 + drift / (2 * h), spread / h**2 - drift / (2 * h)
    generator = np.diag(up[:-1], -1) + np.diag(down[1:], 1) - np.diag(up + down)
    step, law, total = expm(generator * (ts[1] - ts[0])), start(logs), 0.0
    law /= law.sum()
    for row in range(1, len(ts)):
        if (added := dict(jumps).get(ts[row - 1])) is not None:
            before = np.maximum(x - added, 1e-9)
            law = np.interp(np.log(before), logs, law, left=0) * x / before
        law = (step @ law) * density(row, x)
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


TS = np.arange(24) / 2
LOGISTIC = lv.Logistic(r=0.8, k=40)


def logistic_states(rng, count, intensity=0.2, demographic=0.0, start=10.0):
    xs = [start]
    for kicks in rng.standard_normal((count - 1, 100, 2)) * np.sqrt(0.005):
        x = xs[-1]
        for a, b in kicks:
            x = (
                x
                + 0.005 * 0.8 * x * (1 - x / 40)
                + intensity * x * a
                + demographic * np.sqrt(x) * b
            )
        xs.append(x)
    return np.array(xs)


def measured(error, rng, states, noise):
    values = make_error_model(error, 4).draw(rng, states, noise, 1.0).astype(float)

    def density(row, x):
        y = values[row]
        if error == "poisson":
            return stats.poisson.pmf(y, x)
        if error == "negative-binomial":
            return stats.nbinom.pmf(y, noise**-2, 1 / (1 + noise**2 * x))
        if error == "normal":
            return stats.norm.pdf(y, x, noise)
        law = stats.norm(np.log(x), noise) if error == "lognormal" else stats.t(4, np.log(x), noise)
        return law.pdf(np.log(y)) / y if y else law.cdf(np.log(35))

    return values, density


@pytest.mark.parametrize(
    ("error", "noise"),
    [
        ("lognormal", 0.15),
        ("poisson", None),
        pytest.param("student-t", 0.1, marks=pytest.mark.exhaustive),
        pytest.param("negative-binomial", 0.2, marks=pytest.mark.exhaustive),
        pytest.param("normal", 2.0, marks=pytest.mark.exhaustive),
    ],
)
def test_each_error_model_is_near_the_exact_likelihood_of_a_nonlinear_model(error, noise):
    rng = np.random.default_rng(3)
    values, density = measured(error, rng, logistic_states(rng, 24, start=30.0), noise)
    limits = {}
    if error in ("lognormal", "student-t"):
        values[1:][values[1:] < 35], limits = 0, {"x": 35.0}
        assert (values == 0).any()
    expected = on_a_grid(
        lambda x: 0.8 * x * (1 - x / 40),
        lambda x: (0.2 * x) ** 2,
        TS,
        lambda logs: density(0, np.exp(logs)),
        density,
    )
    data, given = [lv.Series(TS, values, ["x"])], {"process": 0.2, "noise": noise}
    options = {"error": error, "process": "shared", "detection_limit": limits}
    assert log_likelihood(LOGISTIC, data, given, **options) == pytest.approx(expected, abs=0.15)


def test_demographic_and_additive_noise_an_inflow_and_stocking_are_near_the_exact_likelihood():
    rng = np.random.default_rng(3)
    states = logistic_states(rng, 24, 0.1, 0.7)
    states[11:13] += [12, 6]
    values, density = measured("lognormal", rng, states, 0.1)
    model = lv.Scenario(
        lv.Equations({"x": "1 + r*x*(1 - x/40)"}, {"r": 0.7}),
        interventions=lv.Stocking(times=[5.0], amount=15),
        noise=lv.Noise(environmental=0.1, demographic=0.7, additive=1.5),
    )
    expected = on_a_grid(
        lambda x: 1 + 0.7 * x * (1 - x / 40),
        lambda x: (0.1 * x) ** 2 + 0.7**2 * x + 1.5**2,
        TS,
        lambda logs: density(0, np.exp(logs)),
        density,
        {5.0: 15},
    )
    found = log_likelihood(model, [lv.Series(TS, values, ["x"])], {"noise": 0.1})
    assert found == pytest.approx(expected, abs=0.25)


def assert_covered(fit, truth):
    assert fit.ok, fit
    intervals = fit.intervals(0.999)
    assert all(intervals[n][0] <= value <= intervals[n][1] for n, value in truth.items()), fit
    assert "particle filter confirms" in str(fit), fit


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("error", "noise"),
    [("lognormal", 0.15), ("student-t", 0.1), ("negative-binomial", 0.2), ("normal", 3.0)],
)
def test_each_error_model_is_fitted_with_no_guess(error, noise):
    rng = np.random.default_rng(5)
    values, _ = measured(error, rng, logistic_states(rng, 180, start=2.0), noise)
    options = {}
    if error == "lognormal":
        values[values < 28], options = 0, {"detection_limit": 28}
    if error == "student-t":
        values[[0, 60]] *= 30
    fit = lv.fit(
        lv.Logistic, lv.Series(np.arange(180) / 2, values), error=error, process="shared", **options
    )
    assert_covered(fit, {"r": 0.8, "k": 40, "process": 0.2, "noise": noise})


@pytest.mark.exhaustive
def test_demographic_noise_is_told_from_environmental_noise_by_series_of_other_sizes():
    rng, data = np.random.default_rng(6), []
    for start in 4.0, 8.0, 40.0, 300.0:
        values, _ = measured("lognormal", rng, logistic_states(rng, 48, 0.1, 0.6, start), 0.05)
        data.append(lv.Series(np.arange(48) / 2, values))
    guess = lv.Scenario(lv.Logistic(r=2, k=10), noise=lv.Noise(demographic=0.1))
    fit = lv.fit(guess, data, process="shared")
    assert_covered(fit, {"r": 0.8, "k": 40, "noise.demographic": 0.6, "process": 0.1})
    assert np.isfinite(lv.forecast(fit, [30], series=2).low).all() and fit.x0.shape == (4, 1)


def noisy_cycles(seed):
    model = lv.Scenario(
        lv.Classic(a=0.6, b=0.03, c=0.8, d=0.02), noise=lv.Noise(environmental=[0.15, 0.05])
    )
    ts = 0.5 * np.arange(96)
    xs = np.asarray(lv.simulate(model, [30, 8], ts, key=seed, dt=0.01).xs)
    return lv.Series(ts, xs * np.exp(np.random.default_rng(seed).normal(0, 0.05, xs.shape)))


@pytest.mark.exhaustive
def test_each_species_has_its_own_intensity():
    fit = lv.fit(lv.Classic, noisy_cycles(0), process="species", noise="species")
    assert_covered(
        fit, {"a": 0.6, "c": 0.8, "process[x]": 0.15, "process[y]": 0.05, "noise[y]": 0.05}
    )


@pytest.mark.exhaustive
def test_a_predator_that_was_not_observed_is_recovered():
    data = noisy_cycles(1)
    prey = lv.Series(data.ts, data.xs[:, 0], ["x"])
    fit = lv.fit(lv.Classic, prey, species=["x", None], fixed={"b": 0.03}, process="species")
    assert_covered(fit, {"a": 0.6, "c": 0.8, "d": 0.02, "x0[y]": 8})
    assert np.corrcoef(np.log(fit.states().xs[:, 1]), np.log(data.xs[:, 1]))[0, 1] > 0.95


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options", [{"solver": "Kvaerno5"}, {"optimizer": optax.adam(0.03)}], ids=["stiff", "adam"]
)
def test_hare_and_lynx_match_an_extended_kalman_filter_by_other_means(options):
    guess = lv.Classic(a=0.5, b=0.03, c=0.8, d=0.02)
    fit = lv.fit(guess, lv.hare_lynx(), process="shared", starts=1, **options)
    np.testing.assert_allclose(fit.estimates[:5], [0.551, 0.0267, 0.752, 0.0236, 0.171], rtol=0.02)


@pytest.mark.exhaustive
def test_a_species_that_flows_in_from_zero_is_followed():
    model = lv.Equations({"a": "m*j - d*a*a", "j": "f*a - m*j"}, {"m": 0.5, "d": 0.02, "f": 1})
    noisy, ts = lv.Scenario(model, noise=lv.Noise(environmental=0.1)), np.arange(48) / 2
    xs = np.array(lv.simulate(noisy, [5, 0], ts, key=0, dt=0.01).xs)
    xs *= np.exp(np.random.default_rng(0).normal(0, 0.05, xs.shape))
    xs[0, 1] = np.nan
    fit = lv.fit(model, lv.Series(ts, xs, ["a", "j"]), process="shared", fixed={"x0[j]": 0})
    assert_covered(fit, {"m": 0.5, "d": 0.02, "f": 1, "process": 0.1})


@pytest.mark.exhaustive
def test_the_fit_says_when_the_particle_filter_disagrees():
    # Between two values the population hops between two states, which no Gaussian describes.
    model = lv.Equations({"x": "r*x*log(x)*(1 - log(x)^2)"}, {"r": 1})
    rng = np.random.default_rng(0)
    values = np.exp(rng.choice([-1, 1], 40) + rng.normal(0, 0.25, 40))
    data = lv.Series(5 * np.arange(40), values, ["x"])
    fixed = {"r": 1, "process": 0.5}
    fit = lv.fit(model, data, process="shared", fixed=fixed, bounds={"noise": (0.02, 0.1)})
    assert any(warning.startswith("A particle filter disagrees") for warning in fit.warnings), fit
    assert lv.forecast(fit, [200]).warnings[-1] == fit.warnings[-1]
