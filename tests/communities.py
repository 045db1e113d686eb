"""Seeded sparse communities with one input, integrated by SciPy, and Stein's mice."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import lvjax as lv


def synthetic(count=15, series=8, rows=21, noise=0.03, seed=0, ts=None):
    """The true (r, A, B), and series from scattered starts with a pulse of a drug."""
    rng = np.random.default_rng(seed)
    strengths = rng.uniform(0.2, 0.5, (count, count)) * rng.choice([-1, -1, 1], (count, count))
    A = strengths * (rng.random((count, count)) < 3 / count)
    np.fill_diagonal(A, -rng.uniform(0.8, 1.2, count))
    r, B = -A @ rng.uniform(0.7, 1.3, count), rng.normal(-0.3, 0.7, count)
    ts, data = np.arange(rows) * 0.5 if ts is None else ts, []
    for number in range(series):
        drug = 1.0 * (np.abs(np.arange(len(ts)) - rng.integers(6, len(ts) - 5)) < 3)
        logs = [rng.normal(-0.7, 1, count)]
        for span, dose in zip(np.diff(ts), drug, strict=False):
            growth = r + B * dose
            run = solve_ivp(
                lambda t, y, g=growth: g + A @ np.exp(y), (0, span), logs[-1], rtol=1e-8
            )
            logs.append(run.y[:, -1])
        xs = np.exp(logs + rng.normal(0, noise, (len(ts), count)))
        data.append(lv.Series(ts, xs, name=f"s{number}", inputs={"drug": drug}))
    return (r, A, B), data


def stein(folder):
    """The published parameters, and the nine mice."""
    published = pd.read_csv(folder / "stein2013_parameters.csv", index_col=0)
    taxa = list(published.index)
    return published, [
        lv.Series(m.time, m[taxa], taxa, name=name, inputs={"clindamycin": m.clindamycin})
        for name, m in pd.read_csv(folder / "stein2013.csv").groupby("series")
    ]


def correlation(a, b):
    return np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]
