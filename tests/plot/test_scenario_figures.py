import dataclasses

import numpy as np
import pytest
from matplotlib.figure import Figure
from scenarios import hutchinson

import lvjax as lv
from lvjax.bifurcation.hysteresis import Hysteresis, Leg
from lvjax.bifurcation.jumps import Jump
from lvjax.integrate.solution import Status


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def drawn(ax, gid):
    return [artist for artist in [*ax.lines, *ax.collections] if artist.get_gid() == gid]


def solution(xs, species, extinct=None):
    xs = np.array(xs, float)
    with np.errstate(divide="ignore"):
        logs, codes = np.log(xs), np.zeros(xs.shape[:-2], int)
    ts = np.arange(xs.shape[-2], dtype=float)
    return lv.Solution(ts, xs, logs, Status(codes), codes + ts[-1], codes, species, extinct)


def test_an_extinction_is_marked_and_a_lone_value_shows(ax):
    sol = solution([[1, 10], [1, 0], [1, 100], [1, 0]], ("a", "b"), np.array([np.inf, 2.5]))
    lv.plot.trajectory(sol, log=True, ax=ax).figure.canvas.draw()
    assert labels(ax) == ["a", "b", "b died out at t = 2.5"]
    assert drawn(ax, "extinction")[0].get_xdata().tolist() == [2.5]
    assert ax.lines[1].get_markevery() == [True, False, True, False]
    assert "zeros not drawn" in ax.get_title(loc="left")
    assert np.isfinite(ax.get_ylim()).all()


@pytest.mark.parametrize("log", [False, True])
def test_a_band_counts_the_extinct_members(ax, log):
    xs = np.stack([np.full(101, 50), np.maximum(np.arange(101) - 20, 0)], axis=1)[..., None]
    extinct = np.where(xs[:, -1] == 0, 0.5, np.inf)
    lv.plot.trajectory(solution(xs, ("x",), extinct), band=0.9, log=log, ax=ax)
    median = drawn(ax, "median")[0].get_ydata()
    np.testing.assert_allclose(10**median if log else median, [50, 30])
    assert labels(ax) == ["x", "x died out in 21 of 101"]
    with pytest.raises(lv.InputError, match="needs an ensemble"):
        lv.plot.trajectory(solution(xs[0], ("x",)), band=0.9)


def test_juveniles_take_the_colour_of_their_adults(ax):
    model = lv.StageStructured(birth=1, mortality=1, tau=1, a=np.eye(2), species=["elk", "deer"])
    lv.plot.trajectory(solution(np.ones((3, 4)), model.species), ax=ax)
    colours = [line.get_color() for line in ax.lines]
    assert colours[2] == colours[0] != colours[1] == colours[3]
    assert [line.get_linestyle() for line in ax.lines] == ["-", "-", "--", "--"]


def test_no_pulse_is_too_short_to_draw(ax):
    pulses = lv.Pulses(base=1, height=2, times=0.123456, width=1e-7, period=3)
    lv.plot.coefficients(lv.Logistic(r=pulses, k=1), (1, 10), ax=ax)
    ts, values = ax.lines[0].get_data()
    np.testing.assert_allclose(np.unique(ts[values == 3].round(3)), [3.123, 6.123, 9.123])
    with pytest.raises(lv.InputError, match="a function of time"):
        lv.plot.coefficients(lv.Logistic(r=1, k=1), (0, 1))


def test_both_legs_and_their_jumps(ax):
    values, xs = np.array([0.0, 1, 2]), np.array([[4.0], [4], [0]])
    jump = Jump(1.5, 1.5, 1, np.array([4.0]), np.array([0.0]))
    up = Leg("$b_{", "up", ("x",), values, values, xs, (jump,))
    down = dataclasses.replace(up, direction="down", ts=values + 2, values=values[::-1], jumps=())
    sweep = Hysteresis("$b_{", ("x",), up, down, ())
    lv.plot.hysteresis(sweep, ax=ax).figure.canvas.draw()
    assert labels(ax) == ["up: jump at 1.5", "down: no jump found"]
    np.testing.assert_array_equal(drawn(ax, "up")[0].get_segments()[0], np.c_[values, xs])
    assert drawn(ax, "jumps")[0].get_xydata().tolist() == [[1.5, 2]]
    with pytest.raises(lv.InputError, match=r"result of lvjax\.diagram"):
        lv.plot.hysteresis(sweep, diagram=sweep)


def test_indicators_have_a_panel_each(ax):
    found = lv.early_warnings(np.random.default_rng(0).normal(size=50))
    panels = lv.plot.early_warnings(found, ax=Figure().subplots(3))
    for panel, values in zip(
        panels, [found.xs, found.variance, found.autocorrelation], strict=True
    ):
        np.testing.assert_array_equal(panel.lines[0].get_ydata(), values[:, 0])
    with pytest.raises(lv.InputError, match="3 axes"):
        lv.plot.early_warnings(found, ax=ax)


@pytest.mark.parametrize(
    "name",
    [
        *("phase_line", "phase_plane", "phase_space", "simplex"),
        *("trace_determinant", "interaction_graph", "interactions"),
    ],
)
def test_portraits_refuse_what_they_cannot_show(name):
    plain = lv.Logistic(r=1, k=1)
    for model, cause in [
        (hutchinson(), "has delays"),
        (lv.Scenario(plain, noise=lv.Noise(additive=1)), "has noise"),
        (lv.Scenario(plain, extinction_threshold=0.1), "has an extinction threshold"),
        (plain.replace(r=lv.Ramp(first=1, last=2, start=0, end=1)), "autonomous"),
    ]:
        with pytest.raises(lv.InputError, match=rf"plot\.{name} needs .*{cause}"):
            getattr(lv.plot, name)(model)
