"""How much do Gause's monocultures help to predict his mixture of two Paramecium species?"""

import numpy as np
from record import BLUE, GREEN, GREY, RED, Record, main, published
from scipy.integrate import odeint
from scipy.optimize import least_squares

import lvjax as lv

Array = np.ndarray


def trajectory(r: Array, k: Array, alpha: Array, x0: Array, ts: Array) -> Array:
    return odeint(lambda x, t: r * x * (1 - alpha @ x / k), x0, ts, rtol=1e-11, atol=1e-11)


def fitted_by_scipy(cultures: list[lv.Series]) -> float:
    """The sum of squares that an independent program reaches, from a rough guess."""
    present = np.array([culture.xs[0] > 0 for culture in cultures])

    def residuals(p: Array) -> Array:
        alpha, starts = np.array([[1, p[4]], [p[5], 1]]), np.zeros(present.shape)
        starts[present] = p[6:]
        pairs = zip(cultures, starts, strict=True)
        errors = [c.xs - trajectory(p[:2], p[2:4], alpha, x0, c.ts) for c, x0 in pairs]
        return np.nan_to_num(np.concatenate(errors).ravel())

    guess = [1, 1, 200, 200, 1, 1, 5, 5, 5, 5]
    return 2 * least_squares(residuals, guess, bounds=(0, np.inf), diff_step=1e-6).cost


def run(record: Record) -> None:
    s = record.settings
    data = lv.read_series(published("gause_competition_science.csv"))
    mixture, monocultures = data["Mixture"], [data["Pc"], data["Pa"]]
    tested = mixture.ts > max(s["days"])

    def miss(xs: Array) -> float:
        return float(np.sqrt(np.mean((mixture.xs - xs)[tested] ** 2)))

    fits, errors = {}, {"with monocultures": {}, "mixture alone": {}, "last count": {}}
    for day in s["days"]:
        early = mixture.replace(xs=np.where(mixture.ts[:, None] <= day, mixture.xs, np.nan))
        cultures = [early, *monocultures]
        fits[day] = lv.fit(lv.Competition, cultures, error="normal")
        least = fitted_by_scipy(cultures)
        record.close(f"to day {day}: rss", fits[day].rss, least, "SciPy's least squares", rtol=1e-5)
        errors["with monocultures"][day] = miss(fits[day].predict().xs)
        errors["last count"][day] = miss(mixture.xs[mixture.ts <= day][-1])
        if s["alone"]:
            alone = lv.fit(lv.Competition, early, error="normal", throw=False)
            errors["mixture alone"][day] = miss(alone.predict().xs) if alone.ok else np.nan
    record.found["RMS error on the last days, by the last day fitted"] = errors
    record.found["intervals"] = {day: fit.intervals() for day, fit in fits.items()}

    if s["alone"]:
        fit = lv.fit(lv.GLV, mixture, error="normal")
        for name, found in {"r": fit.model.r, "A": fit.model.A, "x0": fit.x0}.items():
            record.close(f"mixture: {name}", found, s["expected"][name], "gauseR", rtol=3e-3)
        record.close("mixture: rss", fit.rss, s["expected"]["rss"], "gauseR", atol=0.01)
        record.close(
            "mixture: errors", fit.stderr["r"], s["expected"]["errors"], "gauseR", rtol=0.01
        )
        record.found["RMS error on the last days, if they are fitted"] = miss(fit.predict().xs)

        # Monocultures say nothing of the competition coefficients, which have to be assumed.
        single = lv.fit(lv.Competition, monocultures, error="normal").model
        for alpha in 0, 1:
            model = single.replace(alpha=[[1, alpha], [alpha, 1]])
            xs = lv.simulate(model, mixture.xs[0], mixture.ts).xs
            record.found[f"RMS error from monocultures alone, alpha = {alpha}"] = miss(xs)

    left, right = record.axes(1, 2, height=4, width_ratios=[1.5, 1])
    day, later = s["shown"], mixture.ts > s["shown"]
    lv.plot.fit(fits[day], band=s["level"] or None, ax=left)
    for column, style in zip(mixture.xs.T, [(BLUE, "o"), (RED, "s")], strict=True):
        left.plot(mixture.ts[later], column[later], style[1], color=style[0], markersize=5)
    left.axvline(day + 0.5, color=GREY, linestyle=":")
    left.set_title(f"Monocultures and {day} days; filled points were held out", loc="left")
    left.set(xlabel="day", ylabel="volume in the mixture")
    for (name, values), colour in zip(errors.items(), ["black", GREEN, "0.7"], strict=True):
        right.plot(list(values), list(values.values()), ".-", color=colour, label=name)
    right.set(title=f"Predicting days {max(s['days']) + 1} to 24", ylim=0)
    right.set(xlabel="last day of the mixture that was fitted", ylabel="RMS error")
    right.legend()
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
