"""Log-likelihoods of noisy predators and prey at the true values, against pypomp's particle filter.

experiments/benchmarks/state_space_reference.py made the data and pypomp's figures.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import lvjax as lv

CASES = json.loads(Path(__file__).with_name("outside_filter.json").read_text())["cases"]
QUICK = ["classic, counts"]


@pytest.fixture(
    scope="module",
    params=[pytest.param(n, marks=() if n in QUICK else pytest.mark.exhaustive) for n in CASES],
)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def fit(case):
    """A fit needs an unknown, so d is held by its bounds."""
    data, values = lv.Series(case["ts"], case["xs"]), dict(case["values"])
    d = values.pop("d")
    held = {"fixed": values, "bounds": {"d": (d * (1 - 1e-6), d * (1 + 1e-6))}}
    error = "lognormal" if "noise" in values else "poisson"
    return lv.fit(getattr(lv, case["family"]), data, process="shared", error=error, **held)


def test_the_gaussian_filter_is_as_close_as_a_run_of_ten_thousand_particles(case, fit):
    allowed = 3 * case["scatter_of_one_run"]
    assert fit.log_likelihood == pytest.approx(case["log_likelihood"], abs=allowed)


def test_the_particle_filters_agree_within_their_errors(case, fit):
    ours = lv.particle_filter(fit, particles=4000, replicates=12, seed=0)
    # A large error of ours must not be what lets the two agree.
    assert ours.stderr < case["stderr"]
    allowed = 3 * np.hypot(ours.stderr, case["stderr"])
    assert ours.log_likelihood == pytest.approx(case["log_likelihood"], abs=allowed)
    assert ours.agrees
