"""Three cyclic competitors settle, cycle, or take ever longer turns, as alpha + beta passes 2."""

import numpy as np
from record import EXACT, GREEN, INTEGRATED, PINK, THESIS, Record, main
from scipy.interpolate import CubicSpline

import lvjax as lv


def run(record: Record) -> None:
    s, expected = record.settings, record.settings["expected"]
    alpha, panels, runs = s["alpha"], record.axes(2, 3, height=2.8), {}
    for (top, bottom), (regime, beta) in zip(panels.T, s["betas"].items(), strict=True):
        model = lv.MayLeonard(alpha=alpha, beta=beta)
        record.equal(f"regime at beta = {beta}", lv.theory.may_leonard(model).kind, regime, THESIS)
        sol = lv.simulate(model, s["x0"], np.linspace(0, 20_000, 40_001), rtol=1e-12)
        runs[regime] = model, sol
        early = sol.ts <= s["shown"]
        top.set_prop_cycle(color=["black", GREEN, PINK])  # The simplex uses blue and red.
        top.plot(sol.ts[early], sol.xs[early], linewidth=1.2, label=model.species)
        top.set(title=f"{regime}, α + β = {alpha + beta:g}", xlabel="time", ylim=(0, 1.05))  # noqa: RUF001
        top.legend()
        if s["simplexes"]:
            lv.plot.simplex(model, starts=[s["x0"]], ax=bottom)
        else:
            bottom.remove()
    panels[0, 0].set_ylabel("abundance")
    record.one_legend()

    model, sol = runs["coexistence"]
    record.close("equilibrium", sol.xs[-1], 1 / (1 + alpha + model.beta), EXACT, rtol=1e-8)

    xs = np.asarray(runs["neutral cycles"][1].xs)
    product = xs.prod(axis=1) / xs.sum(axis=1) ** 3
    record.close("drift of the invariant", np.ptp(product) / product[0], 0, EXACT, atol=1e-7)
    record.close("total on the cycle", xs[-1].sum(), 1, EXACT, rtol=1e-9)

    model, sol = runs["heteroclinic cycle"]
    centre = np.full(3, 1 / (1 + alpha + model.beta))
    eigenvalues = np.sort_complex(np.linalg.eigvals(lv.jacobian(model, centre)))
    exact = np.array(expected["eigenvalues"], complex)
    record.close("interior eigenvalues", eigenvalues, exact, EXACT, atol=1e-9)
    curves = [CubicSpline(sol.ts, column - np.log(0.5)) for column in np.asarray(sol.log_xs).T]
    rises = np.sort([t for c in curves for t in c.roots(extrapolate=False) if c(t, 1) > 0])
    ratios = np.diff(rises)[1:] / np.diff(rises)[:-1]
    record.close("last takeovers", rises[-4:], expected["takeovers"], INTEGRATED, atol=1e-3)
    record.close("ratio of turns", ratios[-1], (model.beta - 1) / (1 - alpha), EXACT, atol=0.01)
    record.close("last log state", sol.log_xs[-1], expected["log_state"], INTEGRATED, atol=1e-3)
    record.found |= {"takeovers": rises, "ratios of turns": ratios}


if __name__ == "__main__":
    main(__file__)
