"""Hudson's Bay pelts, 1900-1920: families compared, with uncertainty and a forecast."""

import importlib.util

import numpy as np
import pandas as pd
from record import BLUE, GREY, RED, Record, Unavailable, main, published

import lvjax as lv

SCIPY = "SciPy's least squares"


def run(record: Record) -> None:
    s, expected = record.settings, record.settings["expected"]
    data = lv.hare_lynx()
    fits = {name: lv.fit(getattr(lv, name), data) for name in s["families"]}
    fit = fits["Classic"]
    record.close("estimates", fit.estimates, expected["estimates"], SCIPY, rtol=1e-5)
    errors = np.sqrt(np.diag(fit.covariance))
    record.close("standard errors", errors, expected["errors"], SCIPY, rtol=3e-3)
    record.close("residual sum of squares", fit.rss, expected["rss"], SCIPY, rtol=1e-7)
    ranking = lv.compare(fits)
    for name in s["families"][1:]:
        record.between(f"{name}: rss", fits[name].rss, 0, 1.001 * fit.rss, "it contains Classic")
    record.found |= {
        "ranking": ranking,
        "warnings": {name: other.warnings for name, other in fits.items()},
        "95% intervals": fit.intervals(),
        "diagnostics": fit.diagnostics,
    }
    if s["replicates"]:
        record.found["95% bootstrap intervals"] = lv.bootstrap(fit, s["replicates"]).intervals()
    if s["draws"]:
        try:
            check_posterior(record, data)
        except Unavailable as reason:
            record.skipped.append(f"the posterior: {reason}")

    later = data.ts > s["last_year"]
    earlier = data.replace(xs=np.where(later[:, None], np.nan, data.xs))
    trained = {name: lv.fit(getattr(lv, name), earlier) for name in s["families"]}
    forecasts = {name: other.predict().log_xs for name, other in trained.items()}
    forecasts["mean so far"] = np.log(data.xs[~later]).mean(axis=0)
    misses = {n: np.sqrt(np.mean((np.log(data.xs) - f)[later] ** 2)) for n, f in forecasts.items()}
    record.between("forecast error", misses["Classic"], 0, misses["mean so far"], "the mean's")
    record.found["RMS log error of forecasts"] = misses

    left, right = record.axes(1, 2, height=4, width_ratios=[2.6, 1])
    lv.plot.fit(trained["Classic"], band=s["level"] or None, ax=left)
    if s["level"]:
        band = lv.bands(trained["Classic"], level=s["level"])
        inside = (band.new_low <= data.xs) & (data.xs <= band.new_high)
        record.found["held-out values within the band"] = [inside[later].sum(), inside[later].size]
    for column, style in zip(data.xs.T, [(BLUE, "o"), (RED, "s")], strict=True):
        left.plot(data.ts[later], column[later], style[1], color=style[0], markersize=5)
    left.axvline(s["last_year"] + 0.5, color=GREY, linestyle=":")
    left.set_title(f"Classic, fitted to {s['last_year']}; filled points were held out", loc="left")
    left.set(xlabel="year", ylabel="pelts (thousands)")
    bars = right.barh(ranking.index[::-1], ranking["delta_aicc"][::-1], color=GREY)
    right.bar_label(bars, fmt="%.1f", padding=2)
    right.set(title="All years", xlabel="AICc above the best")
    record.one_legend()


def check_posterior(record: Record, data: lv.Series) -> None:
    """Carpenter's (2018) model, against the reference draws of posteriordb."""
    reference = pd.read_csv(published("hare_lynx_posteriordb_summary.csv"))
    if importlib.util.find_spec("blackjax") is None:
        raise Unavailable("sampling needs the extra lvjax[bayes]")
    rate, coupling = lv.priors.Normal(1, 0.5), lv.priors.Normal(0.05, 0.05)
    priors = {"a": rate, "b": coupling, "c": rate, "d": coupling}
    priors |= {"x0": lv.priors.LogNormal(np.log(10), 1), "noise": lv.priors.LogNormal(-1, 1)}
    fit = lv.fit(lv.Classic, data, noise="species", rtol=1e-6)
    draws = lv.sample(fit, priors, draws=record.settings["draws"]).samples
    gaps = (draws.mean().to_numpy() - reference["mean"].to_numpy()) / reference["sd"].to_numpy()
    record.close("posterior means, off by standard deviations", gaps, 0, "posteriordb", atol=0.15)
    spreads = draws.std().to_numpy(), reference["sd"].to_numpy()
    record.close("posterior standard deviations", *spreads, "posteriordb", rtol=0.15)


if __name__ == "__main__":
    main(__file__)
