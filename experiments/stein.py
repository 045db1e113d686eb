"""Stein's gut community: their method gives their matrix, but other methods give others."""

import numpy as np
import pandas as pd
from record import BLUE, GREY, Record, main, published

import lvjax as lv

SOURCE = "Stein et al. (2013)"


def run(record: Record) -> None:
    s = record.settings
    table = pd.read_csv(published("stein2013_parameters.csv"), index_col=0)
    taxa = list(table.index)
    theirs = table[taxa].to_numpy()
    mice = lv.read_series(published("stein2013.csv"), species=taxa, inputs=["clindamycin"])

    def estimate(data: list, options: dict) -> lv.Fit:
        return lv.fit(lv.GLV, data, refine=False, throw=False, **options)

    def agreement(A: np.ndarray) -> float:
        return np.corrcoef(A.ravel(), theirs.ravel())[0, 1] if np.any(A) else np.nan

    fits = {name: estimate(mice, options) for name, options in s["methods"].items()}
    matrices = {name: np.asarray(fit.model.A) for name, fit in fits.items()}
    A = matrices["their method"]
    # The paper had 77 transitions and the table yields 68, so the match cannot be exact.
    record.close("correlation with the published matrix", agreement(A), 0.980, SOURCE, atol=1e-3)
    record.close("self-limitation", np.sign(np.diag(A)), np.sign(np.diag(theirs)), SOURCE)
    links = ~np.eye(len(taxa), dtype=bool)
    signs = np.sign(list(matrices.values()))[:, links]
    correlations = {name: agreement(matrix) for name, matrix in matrices.items()}
    record.found |= {
        "correlations": correlations,
        "links": links.sum(),
        "links with one sign under all methods": (signs == signs[0]).all(axis=0).sum(),
        "warnings": {name: fit.warnings for name, fit in fits.items()},
    }

    left, right = record.axes(1, 2, height=4)
    if s["leave_out"]:
        subsets = [[other for other in mice if other is not mouse] for mouse in mice]
        others = np.array(
            [estimate(data, s["methods"]["their method"]).model.A for data in subsets]
        )
        steady = (np.sign(others) == np.sign(A)).all(axis=0)[links].sum()
        record.found["links with one sign whichever mouse is left out"] = steady
        span = others.min(axis=0).ravel(), others.max(axis=0).ravel()
        left.vlines(theirs.ravel(), *span, color="0.7", label="range with one mouse left out")
    left.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    left.plot(theirs.ravel(), A.ravel(), ".", color=BLUE, label="all nine mice")
    left.set(title="Their method", xlabel="published interaction", ylabel="estimated interaction")
    left.legend(frameon=False)
    bars = right.barh(list(correlations), list(correlations.values()), color=GREY)
    right.bar_label(bars, fmt="%.2f", padding=2)
    right.set(title="Four methods", xlabel="correlation with the published matrix", xlim=(0, 1.1))
    right.invert_yaxis()


if __name__ == "__main__":
    main(__file__)
