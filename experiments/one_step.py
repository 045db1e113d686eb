"""Real records: is the next count predicted better with process noise than by simple rules?"""

import numpy as np
import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator
from record import BLUE, EXACT, GREY, RED, Record, main, published

import lvjax as lv

NOISY, PLAIN, MEAN, LAST = "state-space fit", "deterministic fit", "mean", "last value"
COLOURS = {NOISY: BLUE, PLAIN: RED}


def observed_logs(data: lv.Series) -> pd.DataFrame:
    """A zero has no logarithm, so no method is scored on it."""
    return pd.DataFrame(np.log(np.where(data.xs > 0, data.xs, np.nan)), data.ts, data.species)


def study(record: Record, title: str, data: lv.Series) -> tuple[pd.DataFrame, dict, pd.DataFrame]:
    """The later logs, each method's predictions of them, and its RMS error for each species."""
    s = record.settings
    family, kept = getattr(lv, s["family"]), round(s["share"] * len(data))
    fit, plain = lv.fit(family, data, process=s["process"]), lv.fit(family, data)
    # holdout searches again, so its parameters never see the later rows.
    held = {
        method: lv.holdout(source, after=data.ts[kept - 1], one_step=True).to_pandas()
        for method, source in [(NOISY, fit), (PLAIN, plain)]
    }
    logs = observed_logs(data)
    later = logs.iloc[kept:]
    predicted = {
        method: np.log(table.pivot(index="time", columns="species", values="predicted"))
        for method, table in held.items()
    } | {MEAN: logs.assign(**logs.iloc[:kept].mean()), LAST: logs.ffill().shift()}
    predicted = {method: table.reindex_like(later) for method, table in predicted.items()}
    squares = {method: (later - table) ** 2 for method, table in predicted.items()}
    errors = pd.DataFrame({m: [*sq.mean(), np.nanmean(sq)] for m, sq in squares.items()}) ** 0.5
    errors.index = [*data.species, "both"]

    counts = [table.count().sum() for table in squares.values()]
    record.close(f"{title}: values predicted", counts, later.count().sum(), "the record")
    reported = np.sqrt(np.mean(held[NOISY]["error"] ** 2))
    record.close(f"{title}: holdout's error", reported, errors[NOISY]["both"], EXACT, rtol=1e-9)
    for rival in PLAIN, MEAN:
        bound = errors[rival]["both"]
        record.between(
            f"{title}: against the {rival}", errors[NOISY]["both"], 0, bound, "its error"
        )
    # The standard error takes the rows to be independent, so it is rough.
    gains = (squares[LAST] - squares[NOISY]).mean(axis=1).dropna()
    record.found[title] = {
        "held-out times": len(gains),
        "RMS error of logs": errors,
        "gain on the last value, in standard errors": gains.mean() / gains.sem(),
        "fits to the whole record": {
            method: {
                "estimates": source.to_pandas(),
                "diagnostics": source.diagnostics,
                "warnings": source.warnings,
            }
            for method, source in [(NOISY, fit), (PLAIN, plain)]
        },
    }
    return later, predicted, errors


def run(record: Record) -> None:
    s = record.settings
    sources = [s["records"][name] for name in s["shown"]]
    records = [
        lv.read_series(published(source["file"]), species=source["species"])
        if "file" in source
        else lv.hare_lynx()
        for source in sources
    ]
    rows = record.axes(len(records), 3, height=2.1, width_ratios=[2, 2, 1.1], squeeze=False)
    for source, data, (*panels, bars) in zip(sources, records, rows, strict=True):
        later, predicted, errors = study(record, source["title"], data)
        for name, ax in zip(data.species, panels, strict=True):
            ax.semilogy(np.exp(later[name]), "k.", markersize=4, label="held out", zorder=3)
            for method in PLAIN, NOISY:
                curve = np.exp(predicted[method][name].dropna())
                ax.plot(curve, color=COLOURS[method], linewidth=1.1, label=method)
            ax.set_title(f"{source['title']}: {name}", loc="left", fontsize=10)
            ax.set_xlabel(source["time"], labelpad=1)
            ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.yaxis.set_minor_formatter("")
        panels[0].legend()
        both = errors.loc["both"][::-1]
        drawn = bars.barh(both.index, both, color=[COLOURS.get(m, GREY) for m in both.index])
        bars.bar_label(drawn, fmt="%.2f", padding=2)
        bars.set_title("RMS error of logs", loc="left", fontsize=10)
        bars.set(xticks=[], xmargin=0.25)
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
