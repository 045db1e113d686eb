"""From counts of a noisy population to a decision: how much more enrichment before it cycles?"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from record import BLUE, EXACT, GREY, INTEGRATED, RED, Record, main
from scipy.stats import binom

import lvjax as lv

SPECIES = ("prey", "predators")
BINOMIAL = "binomial law"
STEPS = 24
"""Of the simulation, from one count to the next."""


def hopf_capacity(*, a: float, h: float, d: float, e: float, **others: float) -> float:
    return h * (e * a + d) / (e * a - d)


def populations(s: dict, starts: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Paths by Heun's method on logs, without lvjax. The axes are step, path and species."""
    r, k, a, h, d, e = (s["truth"][name] for name in "rkahde")
    dt, sigma = s["spacing"] / STEPS, s["process"]

    def drift(logs: np.ndarray) -> np.ndarray:
        x, y = np.exp(logs).T
        rates = [r * (1 - x / k) - a * y / (h + x), e * a * x / (h + x) - d]
        return np.column_stack(rates) - sigma**2 / 2

    path = [np.log(starts)]
    for _ in range((rows - 1) * STEPS):
        slope, kicked = drift(path[-1]), rng.normal(path[-1], sigma * np.sqrt(dt))
        path.append(kicked + dt * (slope + drift(kicked + dt * slope)) / 2)
    return np.exp(path)


def survey(s: dict, seed: int) -> tuple[lv.Series, np.ndarray]:
    """Counts with lognormal errors, and the true state at the last of them."""
    rng = np.random.default_rng(seed)
    xs = populations(s, np.array([s["x0"]]), s["rows"], rng)[::STEPS, 0]
    counts = xs * rng.lognormal(0, s["noise"], xs.shape)
    return lv.Series(s["spacing"] * np.arange(s["rows"]), counts, species=SPECIES), xs[-1]


def hopf_point(fit: lv.Fit) -> Any:
    return lv.find_hopf(fit.model, "k", fit.data[0].xs.mean(axis=0))


def margins(fits: list[lv.Fit], truth: float) -> pd.DataFrame:
    """For each fit, the room for k to rise before cycles begin, with its interval."""
    found = [lv.threshold_interval(fit, hopf_point(fit)) for fit in fits]
    rows = [(t.value, t.margin, *t.margin_interval, t.warnings) for t in found]
    table = pd.DataFrame(rows, columns=["threshold", "margin", "low", "high", "warnings"])
    return table.assign(covers=(table["low"] <= truth) & (truth <= table["high"]))


def run(record: Record) -> None:
    s = record.settings
    true_margin = hopf_capacity(**s["truth"]) - s["truth"]["k"]
    surveys, states = zip(*(survey(s, seed) for seed in range(s["surveys"])), strict=True)
    family, held = lv.RosenzweigMacArthur, s["fixed"]
    fits = [lv.fit(family, data, fixed=held, process="shared") for data in surveys]
    noisy = margins(fits, true_margin)
    plain = margins([lv.fit(family, data, fixed=held) for data in surveys], true_margin)
    exact = [hopf_capacity(**fit.model.parameters) for fit in fits]
    record.close("Hopf points of the fits", noisy["threshold"], exact, EXACT, rtol=1e-8)
    allowed = binom.interval(0.99, s["surveys"], 0.95)
    record.between("intervals that cover the truth", noisy["covers"].sum(), *allowed, BINOMIAL)
    warned = plain["warnings"].map(lambda texts: any("process=" in text for text in texts))
    silent = (~plain["covers"] & ~warned).sum()
    record.between(
        "silent misses without process noise", silent, 0, len(fits) - allowed[0], BINOMIAL
    )
    record.found["true margin"] = true_margin
    for method, table in [("state-space", noisy), ("deterministic", plain)]:
        record.found[method] = {
            "first survey": table.iloc[0],
            "surveys that cover the truth": table["covers"].sum(),
            "surveys that show a positive margin": (table["low"] > 0).sum(),
            "surveys that show a negative margin": (table["high"] < 0).sum(),
            "surveys with a warning": table["warnings"].map(bool).sum(),
        }

    fit = fits[0]
    examine(record, fit)
    top, *bottom = panels(record)
    if s["ahead"]:
        draw_forecast(top, forecast(record, fit, states[0]), s["floor"])
    for ax, table, title in zip(bottom, [noisy, plain], ["With", "Without"], strict=True):
        numbers, colours = table.index + 1, np.where(table["covers"], BLUE, RED)
        ax.vlines(numbers, table["low"], table["high"], color=colours)
        ax.scatter(numbers, table["margin"], 8, colours)
        ax.axhline(true_margin, color="black", linewidth=0.8)
        ax.axhline(0, color="black", linewidth=0.8, linestyle=":")
        missed = f"{(~table['covers']).sum()} of {len(table)} miss the truth"
        ax.set_title(f"{title} process noise: {missed}", loc="left")
        ax.set(xlabel="survey", ylim=(-0.35, 0.65))
    bottom[0].set_ylabel("room for k to rise, with 95% interval")


def examine(record: Record, fit: lv.Fit) -> None:
    """Other views of one survey's distance from the Hopf point."""
    s, point = record.settings, hopf_point(fit)
    values = s["fixed"] | dict(zip(fit.names, fit.estimates, strict=True))
    slopes = np.array([hopf_capacity(**values | {n: values[n] + 1e-20j}).imag for n in fit.names])
    error = 1e20 * np.sqrt(slopes @ fit.covariance @ slopes)
    found = lv.threshold_interval(fit, point).stderr
    record.close("standard error of the threshold", found, error, EXACT, rtol=1e-5)
    record.found["first survey, estimates"] = fit.to_pandas()
    if s["replicates"]:
        refits = lv.bootstrap(fit, s["replicates"])
        record.found["first survey, bootstrap"] = lv.threshold_interval(refits, point).to_pandas()
    if s["free"]:
        nearest = lv.nearest_tipping_point(fit.model, fit.predict().xs[-1], s["free"])
        there = nearest.point.model.parameters
        record.close("nearest tipping point", there["k"], hopf_capacity(**there), EXACT, rtol=1e-6)
        record.found["nearest tipping point: factors"] = nearest.factors


def forecast(record: Record, fit: lv.Fit, state: np.ndarray) -> Any:
    """The fit's forecast, set beside futures of the true model from the true `state`."""
    s, rng = record.settings, np.random.default_rng(record.settings["surveys"])
    futures = populations(s, np.tile(state, (s["futures"], 1)), s["ahead"] + 1, rng)
    ts = fit.data[0].ts[-1] + s["spacing"] * np.arange(len(futures)) / STEPS
    found, seen = lv.forecast(fit, ts[::6]), futures[::6]
    inside = np.mean((found.low[:, None] <= seen) & (seen <= found.high[:, None]))
    record.between("true futures within the 95% band", inside, 0.85, 1, INTEGRATED)
    record.found["forecast"] = {
        "true futures within the 95% band": inside,
        "chance that the prey fall below the floor": found.chance_below(s["floor"])["prey"],
        "the same in the true futures": np.mean(futures[..., 0].min(axis=0) < s["floor"]),
    }
    return found


def panels(record: Record) -> list[Axes]:
    """One wide panel above two narrow ones."""
    record.axes(2, height=3.2)
    record.figure.clear()
    axes = record.figure.subplot_mosaic("AA;BC")
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return list(axes.values())


def draw_forecast(ax: Axes, found: Any, floor: float) -> None:
    data = found.fit.data[0]
    past = found.fit.states(np.linspace(data.ts[0], data.ts[-1], 4 * len(data)))
    for bands in past, found:
        ax.fill_between(bands.ts, bands.low[:, 0], bands.high[:, 0], color=BLUE, alpha=0.25, lw=0)
        ax.plot(bands.ts, bands.xs[:, 0], color=BLUE, linewidth=1.2)
    ax.plot(data.ts, data["prey"], "k.", markersize=4)
    ax.axvline(data.ts[-1], color=GREY, linestyle=":")
    ax.hlines(floor, found.ts[0], found.ts[-1], color=RED)
    ax.set_title("The first survey: counts, smoothed states and a forecast, at 95%", loc="left")
    ax.set(xlabel="time", ylabel="prey", xmargin=0.01)


if __name__ == "__main__":
    main(__file__)
