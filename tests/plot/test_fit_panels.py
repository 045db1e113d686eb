"""The figures of a fit: panels by size and unit, the names of series, units, dates, forecasts."""

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv
from lvjax.inference.uncertainty.forecast import Forecast
from lvjax.plot.panels import group_species

SAVED = Path(__file__).parents[1] / "inference/hare_lynx_v1.lvfit"
RECORD = lv.hare_lynx()


@pytest.fixture(scope="module")
def pelts():
    return lv.load_fit(SAVED)


@pytest.fixture(scope="module")
def sites():
    """Three series, in which the second species is a thousand times the first."""
    ts = np.arange(5.0)
    xs = np.exp(np.outer(ts**1.1, [0.1, -0.2])) * [1, 1000]
    data = {name: lv.Series(ts, (i + 1) * xs) for i, name in enumerate(["_a", "$b_{$", "c"])}
    fit = lv.fit(lv.GLV, data, penalty=1.0, refine=False)
    *whole, last = fit.data
    return dataclasses.replace(fit, data=(*whole, last.replace(xs=last.xs * [np.nan, 1])))


def changed(fit, **changes):
    return dataclasses.replace(fit, data=(fit.data[0].replace(**changes),))


def drawn(plot, *arguments, **options):
    """The panels, once matplotlib has laid out all text."""
    first = plot(*arguments, ax=(figure := Figure()), **options)
    figure.draw_without_rendering()
    assert first is figure.axes[0]
    return figure.axes


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ticks_of(ax):
    low, high = ax.get_xlim()
    pairs = zip(ax.get_xticks(), ax.get_xticklabels(), strict=True)
    return {label.get_text(): place for place, label in pairs if low <= place <= high}


@pytest.mark.parametrize(
    ("peaks", "units", "most", "groups"),
    [
        ([[1, 9]], "  ", 6, [[0, 1]]),
        ([[50, 1900, 8]], "   ", 6, [[0, 2], [1]]),
        ([[1, 1]], "ab", 6, [[0], [1]]),
        ([[1, 0], [0, 1000]], "  ", 6, [[0, 1]]),
        ([[1, 100], [100, 1]], "  ", 6, [[0], [1]]),
        ([[1, 20, 1e5, 2e6]], "    ", 2, [[0, 1], [2, 3]]),
        ([[1, 1, 1]], "abc", 2, [[0, 1, 2]]),
    ],
)
def test_which_species_share_a_panel(peaks, units, most, groups):
    assert group_species(np.array(peaks, float), list(units), most) == groups


def test_species_of_very_different_size_get_their_own_panels(sites, ax):
    small, large = drawn(lv.plot.fit, sites)
    assert (small.get_ylabel(), large.get_ylabel()) == ("x1", "x2")
    assert small.get_ylim()[1] < 10 < 1000 < large.get_ylim()[1]
    np.testing.assert_array_equal(large.lines[1].get_ydata(), sites.data[0]["x2"])
    assert len(drawn(lv.plot.fit, sites, log=True)) == 1
    assert lv.plot.fit(sites, ax=ax).figure.axes == [ax]
    assert "to see x1" in ax.get_title(loc="left")


def test_each_series_is_named(sites, ax):
    titles = ["series _a", "series $b_{$", "series c"]
    shown = [panel.get_title(loc="left") for panel in drawn(lv.plot.fit, sites, series=None)[::2]]
    assert [title.splitlines()[0] for title in shown] == titles and "no data on x1" in shown[2]
    panels = drawn(lv.plot.residuals, sites)
    assert [panel.get_title(loc="left").splitlines()[0] for panel in panels] == titles
    assert "series c (one of 3)" in drawn(lv.plot.fit, sites, series=-1)[0].get_title(loc="left")
    assert legend_of(lv.plot.residuals(sites, ax=ax)) == ["x1", "x2", *titles]


def test_units_appear_as_typed(pelts):
    time = {"time_name": "_year", "time_unit": "$AD_{$"}
    same = changed(pelts, units={"hare": "$x^2$", "lynx": "$x^2$"}, **time)
    (panel,) = drawn(lv.plot.fit, same)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("_year ($AD_{$)", "abundance ($x^2$)")
    assert not panel.yaxis.label.get_parse_math()
    assert drawn(lv.plot.residuals, same)[0].get_xlabel() == "_year ($AD_{$)"

    mixed = changed(pelts, units={"hare": "kg", "lynx": "$n_{$"})
    assert [p.get_ylabel() for p in drawn(lv.plot.fit, mixed)] == ["hare\n(kg)", "lynx\n($n_{$)"]
    assert legend_of(drawn(lv.plot.fit, mixed, log=True)[0]) == ["hare (kg)", "lynx ($n_{$)"]


@pytest.mark.parametrize("plot", [lv.plot.fit, lv.plot.residuals])
def test_dates_label_the_times_that_they_stand_for(pelts, plot):
    origin = datetime.date(2023, 11, 20)
    dated = changed(pelts, ts=np.arange(21), origin=origin, time_unit="weeks", time_name="Date")
    (panel,) = drawn(plot, dated)
    ticks = ticks_of(panel)
    assert panel.get_xlabel() == "Date"
    assert ticks["2024"] == pytest.approx(42 / 7)
    assert ticks["Mar"] == pytest.approx((42 + 31 + 29) / 7)


def test_the_end_of_a_month_does_not_crowd_the_next(pelts):
    (panel,) = drawn(lv.plot.fit, changed(pelts, ts=np.arange(21), origin="2024-02-20"))
    ticks = ticks_of(panel)
    assert ticks["01 Mar"] == pytest.approx(10) and np.diff(list(ticks.values())).min() > 2
    assert panel.xaxis.get_offset_text().get_text() == "2024"


def test_hours_are_those_of_the_tables_own_zone(pelts):
    dated = changed(pelts, ts=np.arange(21), origin="2024-06-01T05:00+02:00", time_unit="hours")
    (panel,) = drawn(lv.plot.fit, dated)
    assert ticks_of(panel)["12:00"] == pytest.approx(7)
    assert panel.get_xlabel() == "time (UTC+02:00)"


def test_times_beyond_the_calendar_stay_numbers(pelts):
    (panel,) = drawn(lv.plot.fit, changed(pelts, origin="8000-01-01", time_unit="years"))
    assert panel.get_xlabel() == "time (years from 8000-01-01)" and "1910" in ticks_of(panel)


def test_a_curve_that_runs_away_does_not_flatten_the_data(pelts):
    (panel,) = drawn(lv.plot.fit, changed(pelts, xs=RECORD.xs / 100))
    assert 0.774 < panel.get_ylim()[1] < 3 and "cut off" in panel.get_title(loc="left")


@pytest.fixture(scope="module")
def noisy(pelts):
    """A fit with process noise, at the estimates of another Kalman filter, to spare the search."""
    return dataclasses.replace(
        pelts,
        settings=dataclasses.replace(pelts.settings, process="shared"),
        names=(*"abcd", "process", "noise"),
        estimates=np.array([0.551, 0.0267, 0.752, 0.0236, 0.171, 0.06]),
        noise=np.full(2, 0.06),
    )


def test_with_process_noise_the_curves_are_smoothed_states(noisy, pelts):
    (panel,) = drawn(lv.plot.fit, noisy)
    assert "curves: smoothed states" in panel.get_title(loc="left")
    times, hares = panel.lines[0].get_data()
    # Within three standard deviations of each observation; the trajectory misses one by 50%.
    np.testing.assert_allclose(hares[np.isin(times, RECORD.ts)], RECORD["hare"], rtol=0.18)
    for fit in noisy, pelts:
        caption = drawn(lv.plot.residuals, fit)[0].get_title(loc="left")
        assert ("one-step" in caption) == (fit is noisy)


@pytest.mark.parametrize("ts", [np.arange(5.0, 9), np.array([9.0])], ids=["band", "bars"])
def test_a_forecast_follows_the_series_that_it_continues(sites, ts):
    xs = np.outer(ts, [2, 3000])
    bands = ts, sites.model.species, 0.8, xs, 0.9 * xs, 1.1 * xs, 0.8 * xs, 1.2 * xs, 0.0
    forecast = Forecast(*bands, sites, 1, xs[None], ("Take care.",), ts, xs[None])
    small, large = drawn(lv.plot.fit, forecast)
    for part in "series $b_{$", "forecast: median and 80%", "warnings":
        assert part in small.get_title(loc="left")
    _, points, end, median = large.lines
    np.testing.assert_array_equal(points.get_ydata(), sites.data[1]["x2"])
    np.testing.assert_array_equal(median.get_data(), [ts, 3000 * ts])
    assert end.get_xdata()[0] == 4 and large.get_xlim()[1] > ts[-1]
    for shade, width in zip(large.collections, [0.2, 0.1], strict=True):
        heights = shade.get_paths()[0].vertices[:, 1]
        ends = 3000 * ts[[0, -1]] * [1 - width, 1 + width]
        assert [heights.min(), heights.max()] == pytest.approx(ends)
    for options in {"series": "c"}, {"t_end": 20}:
        with pytest.raises(lv.InputError, match="its own series and times"):
            lv.plot.fit(forecast, **options)


def test_bad_places_to_draw(sites, ax):
    for options, message in [
        ({"series": None, "ax": ax}, "one series on given axes"),
        ({"series": []}, "at least one series"),
        ({"ax": ax.figure}, "must be empty"),
        ({"ax": [ax]}, "one matplotlib Axes"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.plot.fit(sites, **options)
