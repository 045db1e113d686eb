import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv
from lvjax.cli.studies.panels import draw_over_time

TS = np.array([0, 0.5, 1])


def legend(ax):
    ax.figure.draw_without_rendering()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def decay(rate, x0=2.0, name="x"):
    return lv.simulate(lv.Allee(r=rate, k=0).replace(species=[name]), [x0], TS)


def test_draws_on_new_axes_and_keeps_names_literal():
    name = r"_a $\oops{$"
    ax = lv.plot.trajectory(decay(1, name=name))
    assert legend(ax) == [name]
    np.testing.assert_allclose(ax.lines[0].get_xydata().T, [TS, 2 * np.exp(-TS)], rtol=1e-7)
    plt.close(ax.figure)


def test_log_axis_reaches_below_the_smallest_float(ax):
    assert lv.plot.trajectory(decay(5000), log=True, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (np.log(2) - 5000 * TS) / np.log(10))
    assert r"$\mathdefault{10^{-2000}}$" in [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("rate", [1e-4, 0.3, 2, 5, 8])
def test_log_ticks_say_their_values(ax, rate):
    lv.plot.trajectory(decay(rate), log=True, ax=ax)
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    assert len(ticks) >= 3
    labels = ax.yaxis.get_major_formatter().format_ticks(ticks)
    np.testing.assert_allclose(np.log10(np.array(labels, float)), ticks, atol=1e-9)


def test_an_absent_species_is_named_on_a_log_axis(ax):
    assert legend(lv.plot.trajectory(decay(1, x0=0), log=True, ax=ax)) == ["x (absent)"]


def test_blow_up_is_marked_at_its_time(ax):
    lv.plot.trajectory(lv.simulate(lv.Allee(r=1, k=1), [2], TS, throw=False), ax=ax)
    assert legend(ax) == ["x", f"blow-up at t = {np.log(2):.6g}"]
    assert ax.get_xlim() == (0, 1)


def test_a_large_ensemble_is_sampled_but_every_failure_is_marked(ax):
    starts = np.linspace(0.1, 3, 700)
    lv.plot.trajectory(lv.ensemble(lv.Allee(r=1, k=1), starts, TS), ax=ax)
    doomed = starts[starts > 1 / (1 - np.exp(-1))]
    assert legend(ax) == ["x", f"blow-up: {len(doomed)} of 700"]
    assert ax.get_title(loc="left") == "600 of 700 members drawn"
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), np.log(doomed / (doomed - 1)), rtol=1e-5)


def test_bad_arguments():
    with pytest.raises(lv.InputError, match="result of simulate"):
        lv.plot.trajectory(np.ones(3))
    with pytest.raises(lv.InputError, match="Unknown species 'y'"):
        lv.plot.trajectory(decay(1), species="y")
    with pytest.raises(lv.InputError, match="one matplotlib Axes"):
        lv.plot.trajectory(decay(1), ax=[1])


def test_a_species_too_small_to_see_is_named_or_gets_a_panel():
    sol = lv.simulate(lv.Classic(a=1, b=1000, c=1, d=1), [2, 1e-3], np.linspace(0, 5, 11))
    assert "to see y" in lv.plot.trajectory(sol).get_title(loc="left")
    figure = Figure()
    draw_over_time(functools.partial(lv.plot.trajectory, sol), sol.species, sol.xs, False, figure)
    assert [ax.get_ylim()[1] < 0.01 for ax in figure.axes] == [False, True]
