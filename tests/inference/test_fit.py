import json

import numpy as np
import optax
import pytest
from cases import CASES, families, scipy_trajectory

import lvjax as lv

# SciPy's least squares on logs at tolerance 1e-13, with Gauss-Newton standard errors.
OPTIMUM = {"a": 0.540159, "b": 0.0271654, "c": 0.796386, "d": 0.0236946}
ERRORS = {"a": 0.0595, "b": 0.00384, "c": 0.0839, "d": 0.00329, "x0": [2.93, 0.479]}
RSS = 2.01866116


def test_hare_and_lynx_with_no_guess():
    stages = []
    fit = lv.fit(lv.Classic, lv.hare_lynx(), progress=lambda *stage: stages.append(stage))
    assert fit.ok and fit.rss == pytest.approx(RSS, abs=2e-8)
    assert fit.parameters == pytest.approx(OPTIMUM, rel=5e-6)
    np.testing.assert_allclose(fit.x0, [34.6024, 5.84451], rtol=5e-6)
    for name, expected in ERRORS.items():
        np.testing.assert_allclose(fit.stderr[name], expected, rtol=2e-3)
    assert fit.model.species == ("hare", "lynx")
    assert [warning[:21] for warning in fit.warnings] == ["The residuals of hare"]
    assert stages[-1][1] == stages[-1][2]

    residuals = np.log(lv.hare_lynx().xs) - fit.predict().log_xs
    assert np.sum(residuals**2) == pytest.approx(RSS, rel=1e-7)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["x0"].keys() == {"hare", "lynx"}
    assert "2.018661" in str(fit)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_an_optax_optimiser_alone_reaches_the_optimum(optimizer):
    fit = lv.fit(lv.Classic, lv.hare_lynx(), optimizer=optimizer, starts=1)
    assert fit.ok and fit.rss == pytest.approx(RSS, abs=1e-7)


def test_the_prey_column_is_worked_out_unless_the_order_was_meant():
    record = lv.hare_lynx()
    swapped = lv.Series(record.ts, record.xs[:, ::-1], ["lynx", "hare"], ordered=False)
    fit = lv.fit(lv.Classic, swapped)
    assert fit.rss == pytest.approx(RSS) and "hare is the prey" in str(fit)
    as_meant = lv.fit(lv.Classic, swapped.replace(ordered=True), throw=False)
    assert as_meant.model.species == ("lynx", "hare")
    assert lv.fit(lv.Classic, swapped, species={"x": "hare", "y": "lynx"}).rss == pytest.approx(RSS)


@families("classic", without=("equations", "reactions"))
def test_every_family_is_recovered_from_exact_data_with_no_guess(name):
    model, x0, rates = CASES[name]
    ts = np.linspace(0, 8 if len(x0) == 1 else 16, 24)
    fit = lv.fit(type(model), lv.Series(ts, scipy_trajectory(rates, x0, ts)))
    assert fit.rss < 1e-10
    for key, value in model.parameters.items():
        np.testing.assert_allclose(fit.parameters[key], value, rtol=2e-3)


def test_non_convergence_is_said_plainly():
    with pytest.raises(lv.ComputationError, match="did not converge in 1 iterations"):
        lv.fit(lv.Classic(a=1, b=0.05, c=1, d=0.05), lv.hare_lynx(), starts=1, max_iterations=1)
    fit = lv.fit(
        lv.Classic(a=1, b=0.05, c=1, d=0.05),
        lv.hare_lynx(),
        starts=1,
        max_iterations=1,
        throw=False,
    )
    assert not fit.ok and fit.status == "no convergence" and "NOT CONVERGED" in str(fit)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "classic"}, "needs a family"),
        ({"model": lv.Logistic}, "Choose the columns"),
        ({"model": lv.MayLeonard}, "not observed"),
        ({"data": "pelts.csv"}, "read_series"),
        ({"data": lv.Series([0, 1], [[1, 2], [2, 1]])}, "too few"),
        ({"data": lv.Series(range(9), -np.ones((9, 2)))}, "x is -1 at time 0"),
        ({"error": "gamma"}, "Unknown error model"),
        ({"species": ["hare", "wolf"]}, "Unknown column 'wolf'"),
        ({"optimizer": "adam"}, "optax optimiser"),
        ({"starts": 0}, "starts must be a whole number"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(lv.InputError, match=message):
        lv.fit(**{"model": lv.Classic, "data": lv.hare_lynx(), **changes})
