import dataclasses

import numpy as np
import pytest

import lvjax as lv


@pytest.fixture(scope="module")
def fit():
    return lv.fit(lv.Classic, lv.hare_lynx())


@pytest.mark.parametrize("log", [False, True])
def test_points_are_the_data_and_curves_the_model(fit, ax, log):
    assert lv.plot.fit(fit, log=log, ax=ax) is ax
    data, scale = lv.hare_lynx(), np.log10 if log else np.asarray
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["hare", "lynx"]
    curves, points = ([line.get_ydata() for line in ax.lines[i::2]] for i in (0, 1))
    np.testing.assert_allclose(points, scale(data.xs.T))
    # Every orbit of the classic model keeps this quantity constant.
    (x, y), model = 10 ** np.array(curves) if log else curves, fit.model
    conserved = model.d * x - model.c * np.log(x) + model.b * y - model.a * np.log(y)
    np.testing.assert_allclose(conserved, conserved[0], rtol=1e-5)
    assert "FAILED" not in ax.get_title(loc="left")


def test_a_failed_fit_says_so(fit, ax):
    lv.plot.fit(dataclasses.replace(fit, status="no convergence"), ax=ax)
    assert "FIT FAILED" in ax.get_title(loc="left")


def test_bad_arguments(fit):
    with pytest.raises(lv.InputError, match="Unknown series 1"):
        lv.plot.fit(fit, series=1)
    with pytest.raises(lv.InputError, match="needs the result"):
        lv.plot.fit(lv.hare_lynx())


def test_the_residuals_of_a_failed_fit_say_so(fit, ax):
    assert "FAILED" not in lv.plot.residuals(fit, ax=ax).get_title(loc="left")
    lv.plot.residuals(dataclasses.replace(fit, status="no convergence"), ax=ax)
    assert "FIT FAILED (no convergence)" in ax.get_title(loc="left")


def test_the_residuals_of_a_fit_that_blew_up_are_not_a_blank_frame(fit, ax):
    # With no likelihood there is no noise level to standardise by.
    failed = {"status": "blow-up", "log_likelihood": -np.inf, "noise": np.full(2, np.nan)}
    lv.plot.residuals(dataclasses.replace(fit, **failed), ax=ax)
    assert ax.get_title(loc="left").startswith("FIT FAILED (blow-up)")
    assert "The fit failed (blow-up)" in ax.texts[0].get_text()
    assert ax.get_xlim() == pytest.approx((1900, 1920), abs=2)
