import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lvjax as lv
from lvjax import priors
from lvjax.inference.bayes.posterior import make_posterior

pytest.importorskip("blackjax")

# Carpenter (2018), Predator-prey population dynamics: the Lotka-Volterra model in Stan.
PRIORS = {
    "a": priors.Normal(1, 0.5),
    "b": priors.Normal(0.05, 0.05),
    "c": priors.Normal(1, 0.5),
    "d": priors.Normal(0.05, 0.05),
    "x0": priors.LogNormal(np.log(10), 1),
    "noise": priors.LogNormal(-1, 1),
}


@pytest.fixture(scope="module")
def fit():
    return lv.fit(lv.Classic, lv.hare_lynx(), noise="species")


@pytest.fixture(scope="module")
def posterior(fit):
    return lv.sample(fit, PRIORS, draws=500, warmup=150)


def test_hare_and_lynx_match_posteriordb(posterior, reference_data):
    reference = pd.read_csv(reference_data / "hare_lynx_posteriordb_summary.csv")
    table, sd = posterior.to_pandas(), reference["sd"].to_numpy()
    # With so many effective draws, a mean's Monte Carlo error is below 0.03 standard deviations.
    assert posterior.ok and table["ess_bulk"].min() > 1200
    assert np.abs((table["mean"].to_numpy() - reference["mean"]) / sd).max() < 0.15
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)
    ends = table[["low", "high"]].to_numpy() - reference[["q2.5", "q97.5"]].to_numpy()
    assert np.abs(ends / sd[:, None]).max() < 0.4


def test_arviz_reads_the_draws_and_agrees_on_the_diagnostics(posterior):
    arviz = pytest.importorskip("arviz")
    exported = posterior.to_arviz()
    np.testing.assert_array_equal(exported.posterior["x0[hare]"], posterior.draws["x0[hare]"])
    assert exported.sample_stats["diverging"].shape == (4, 500)
    assert float(exported.sample_stats["n_steps"].mean()) < 12
    rhat, bulk = arviz.rhat(exported), arviz.ess(exported, method="bulk")
    for name in posterior.names:
        assert posterior.rhat[name] == pytest.approx(float(rhat[name]), abs=1e-6)
        assert posterior.ess_bulk[name] == pytest.approx(float(bulk[name]), rel=0.02)
    assert posterior.samples.shape == (2000, 8) and "diagnostics passed" in str(posterior)


@pytest.mark.exhaustive
def test_a_seed_repeats_and_new_priors_do_not_compile_the_sampler(fit, compilations):
    stages, short = [], {"draws": 30, "warmup": 50}
    first = lv.sample(fit, PRIORS, **short, progress=lambda *stage: stages.append(stage))
    assert stages[-1] == ("sampling", 30, 30) and ("warming up", 50, 50) in stages
    assert not first.ok and "effective draws" in str(first) and "NOT RELIABLE" in str(first)
    compilations.clear()
    assert lv.sample(fit, PRIORS, **short).samples.equals(first.samples)
    assert not lv.sample(fit, PRIORS, **short, seed=1).samples.equals(first.samples)
    # A prior far narrower than the likelihood, and far from the fit, decides alone.
    pinned = lv.sample(fit, PRIORS | {"a": priors.Normal(0.8, 1e-4)}, **short)
    assert pinned.mean["a"] == pytest.approx(0.8, abs=1e-4)
    assert not compilations


def test_bad_chains_are_said_plainly(fit):
    positions = np.random.default_rng(0).standard_normal((4, 500, 8))
    positions[0, :, 1] += 1
    positions[..., 2] = 0
    steps = np.full((4, 500), 1023)
    statistics = {"lp": 0.0 * steps, "n_steps": steps, "diverging": np.eye(4, 500, dtype=bool)}
    result = make_posterior(fit, lv.log_density(fit, PRIORS), positions, statistics)
    assert not result.ok and result.divergences == 4
    for text in ("disagree about b, c (", "4 of 2000 draws diverged", "cut off"):
        assert text in str(result)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fit": lv.Classic}, "result of lvjax.fit"),
        ({"chains": 0}, "chains must be"),
        ({"warmup": 5}, "warmup must be"),
        ({"acceptance": 1.0}, "acceptance must"),
        ({"chains": 1000, "draws": 10**7}, "fewer draws"),
        ({"priors": PRIORS | {"c": lambda c: jnp.log(c > 5)}}, "prior of c has no density"),
    ],
)
def test_bad_input_names_its_cause(fit, changes, message):
    with pytest.raises(lv.InputError, match=message):
        lv.sample(**{"fit": fit, "priors": PRIORS, **changes})


def test_a_missing_extra_is_named(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(lv.InputError, match=r"lvjax\[bayes\]"):
        lv.sample(fit, PRIORS)


@pytest.mark.exhaustive
def test_a_poisson_start_has_its_conjugate_posterior():
    ts, counts = np.arange(5.0), np.array([3, 1, 4, 9, 8])
    model = lv.Equations({"x": "r*x"}, {"r": 0.3})
    fit = lv.fit(model, lv.Series(ts, counts), error="poisson", fixed=["r"], starts=1)
    result = lv.sample(fit, {"x0": priors.Gamma(2, 1)}, chains=3, draws=3000)
    exact = stats.gamma(2 + counts.sum(), scale=1 / (1 + np.exp(0.3 * ts).sum()))
    assert result.ok and stats.kstest(result.samples.iloc[::5, 0], exact.cdf).pvalue > 0.001


@pytest.mark.exhaustive
def test_estimates_that_ran_away_are_brought_back_by_their_priors():
    fit = lv.fit(lv.PredatorPrey, lv.hare_lynx(), throw=False)
    given = PRIORS | {"k": priors.Normal(1000, 200), "f": priors.HalfNormal(0.005)}
    result = lv.sample(fit, given, chains=2, draws=150, warmup=100)
    assert fit.parameters["k"] > 1e5 and 800 < result.mean["k"] < 1200
    low, high = fit.intervals()["a"]
    assert low < result.mean["a"] < high
