import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import lvjax as lv


def result(**columns):
    return SimpleNamespace(samples=pd.DataFrame(columns))


def test_each_pair_is_drawn_below_the_diagonal_under_literal_names():
    xs = np.random.default_rng(0).normal(size=50)
    draws = result(**{"a": xs, r"$\bad$": 2 * xs, "held": np.ones(50)})
    figure = Figure()
    panels = lv.plot.pairs(draws, ax=figure.subplots(3, 3))
    np.testing.assert_array_equal(panels[1, 0].lines[0].get_xydata(), np.c_[xs, 2 * xs])
    assert [panel.get_xlabel() for panel in panels[2]] == list(draws.samples)
    assert panels[0, 0].get_xlim() == panels[2, 0].get_xlim()
    assert not panels[0, 1].get_visible()
    figure.savefig(io.BytesIO())


def test_left_out_draws_are_counted(ax):
    lv.plot.pairs(result(a=[1, 2, np.inf], b=[1, 2, 3]), "a", ax=ax)
    assert ax.get_title("left") == "1 not finite"


@pytest.mark.parametrize(
    ("given", "names", "message"),
    [
        (None, None, "result with samples"),
        (result(a=[1]), ["b"], "Unknown estimate 'b'"),
        (result(a=[np.nan]), None, "no finite"),
        (result(a=[1], b=[2]), None, "2 by 2"),
        (result(**{f"p{i}": [1] for i in range(13)}), None, "Choose with parameters"),
    ],
)
def test_bad_input_names_its_cause(given, names, message, ax):
    with pytest.raises(lv.InputError, match=message):
        lv.plot.pairs(given, names, ax=ax)
