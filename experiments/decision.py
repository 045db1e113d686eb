"""From noisy counts to a decision: how much more enrichment before the populations cycle?"""

import numpy as np
from record import BLUE, EXACT, RED, Record, main
from scipy.integrate import odeint
from scipy.stats import binom

import lvjax as lv


def hopf_capacity(*, a: float, h: float, d: float, e: float, **others: float) -> float:
    return h * (e * a + d) / (e * a - d)


def survey(s: dict, seed: int) -> lv.Series:
    """Counts made by SciPy, with lognormal errors."""
    r, k, a, h, d, e = (s["truth"][name] for name in "rkahde")

    def rates(x: np.ndarray, t: float) -> np.ndarray:
        return x * [r * (1 - x[0] / k) - a * x[1] / (h + x[0]), e * a * x[0] / (h + x[0]) - d]

    ts = np.linspace(0, s["t_end"], s["rows"])
    xs = odeint(rates, s["x0"], ts, rtol=1e-11, atol=1e-13)
    return lv.Series(ts, xs * np.random.default_rng(seed).lognormal(0, s["noise"], xs.shape))


def run(record: Record) -> None:
    s = record.settings
    true_margin = hopf_capacity(**s["truth"]) - s["truth"]["k"]
    fits = [lv.fit(lv.RosenzweigMacArthur, survey(s, seed)) for seed in range(s["surveys"])]
    points = [lv.find_hopf(fit.model, "k", fit.predict().xs[-1]) for fit in fits]
    found = [lv.threshold_interval(*pair) for pair in zip(fits, points, strict=True)]
    exact = [hopf_capacity(**fit.model.parameters) for fit in fits]
    record.close("Hopf points of the fits", [p.value for p in points], exact, EXACT, rtol=1e-8)

    fit, first = fits[0], found[0]
    values = dict(zip(fit.names, fit.estimates, strict=True))
    slopes = np.array([hopf_capacity(**values | {n: values[n] + 1e-20j}).imag for n in values])
    error = 1e20 * np.sqrt(slopes @ fit.covariance @ slopes)
    record.close("standard error of the threshold", first.stderr, error, EXACT, rtol=1e-5)
    low, high = np.array([threshold.margin_interval for threshold in found]).T
    covered = (low <= true_margin) & (true_margin <= high)
    allowed = binom.interval(0.99, s["surveys"], 0.95)
    record.between("intervals that cover the truth", covered.sum(), *allowed, "binomial law")
    record.found |= {
        "true margin": true_margin,
        "first survey": first.to_pandas(),
        "surveys that cover the truth": covered.sum(),
        "surveys that show a positive margin": (low > 0).sum(),
    }
    if s["replicates"]:
        refits = lv.bootstrap(fit, s["replicates"])
        record.found["first survey, bootstrap"] = lv.threshold_interval(
            refits, points[0]
        ).to_pandas()
    if s["free"]:
        nearest = lv.nearest_tipping_point(fit.model, fit.predict().xs[-1], s["free"])
        there = nearest.point.model.parameters
        record.close("nearest tipping point", there["k"], hopf_capacity(**there), EXACT, rtol=1e-6)
        record.found["nearest tipping point: factors"] = nearest.factors

    left, right = record.axes(1, 2, height=3.8)
    lv.plot.fit(fit, ax=left).set_title("The first survey, and its fit", loc="left")
    left.legend(left.lines[::2], ["prey", "predators"], frameon=False)
    surveys = np.arange(1, len(fits) + 1)
    right.vlines(surveys, low, high, color=np.where(covered, BLUE, RED))
    right.plot(surveys, [threshold.margin for threshold in found], "k.", markersize=3)
    right.axhline(true_margin, color="black", linewidth=0.8)
    right.axhline(0, color="black", linewidth=0.8, linestyle=":")
    right.set_title("95% intervals; red ones miss the truth", loc="left")
    right.set(xlabel="survey", ylabel="room for k to rise before cycles begin")


if __name__ == "__main__":
    main(__file__)
