"""Grazed vegetation collapses at one fold and recovers at another. Does its noise warn of it?"""

import numpy as np
from record import BLUE, EXACT, GREY, RED, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    model, (recovery, collapse) = lv.Grazing(**s["parameters"]), s["folds"]
    noisy = lv.Scenario(model, noise=lv.Noise(additive=s["noise"]))
    sweep = lv.hysteresis(noisy, "g", s["span"], s["x0"], key=s["seed"], **s["sweep"])
    # Jumps lag their folds, and noise brings them forward.
    record.close("collapses", sweep.up.jump, collapse, EXACT, atol=0.005)
    record.close("recoveries", sweep.down.jump, recovery, EXACT, atol=0.005)
    diagram = lv.diagram(model, "g", s["span"]) if s["diagram"] else None
    if diagram:
        record.bifurcations("g", diagram.points, [["fold", g] for g in s["folds"]], EXACT)

    legs = [sweep.up[member] for member in range(s["sweep"]["members"])]
    signals = [lv.early_warnings(leg, **s["warnings"]) for leg in legs]
    record.found |= {"collapses": sweep.up.jump, "recoveries": sweep.down.jump}

    # Near an equilibrium that recovers at some rate, the noise is an Ornstein-Uhlenbeck process.
    r, k, h = (s["parameters"][name] for name in "rkh")
    xs = np.linspace(k, k / 2, 5000)
    grazing = r * (1 - xs / k) * (h**2 + xs**2) / xs
    rates = 2 * grazing * xs * h**2 / (h**2 + xs**2) ** 2 - r * (1 - 2 * xs / k)
    count = min(len(signal.ts) for signal in signals)
    values, step = legs[0].values[:count], legs[0].ts[1] - legs[0].ts[0]
    rate, window = np.interp(values, grazing, rates), signals[0].window
    variance = s["noise"] ** 2 / (2 * rate)
    sums = [np.convolve(v * variance, np.ones(window), "valid") for v in (1, np.exp(-rate * step))]
    theory = {"variance": sums[0] / window, "autocorrelation": sums[1] / sums[0]}

    left, *panels = record.axes(1, 3, height=3.8, width_ratios=[1.3, 1, 1])
    lv.plot.hysteresis(sweep, diagram=diagram, ax=left)
    for ax, (name, expected) in zip(panels, theory.items(), strict=True):
        paths = np.array([getattr(signal, name)[window - 1 : count, 0] for signal in signals])
        middle = len(expected) // 2
        found = paths[:, middle].mean()
        record.close(f"{name} halfway", found, expected[middle], "linear theory", rtol=0.15)
        chances = np.array([getattr(signal, f"{name}_p")[0] for signal in signals])
        record.found[f"{name}: share of runs with p <= 0.05"] = np.mean(chances <= 0.05)
        ends = values[window - 1 :]
        ax.plot(ends, paths.T, color=BLUE, linewidth=0.5, alpha=0.4)
        ax.plot([], [], color=BLUE, linewidth=0.5, label="indicator in one run")
        ax.plot(ends, expected, color=RED, label="linear theory")
        ax.axvline(collapse, color=GREY, linestyle=":", label="fold of the collapse")
        ax.set(title=name.capitalize(), xlabel="g at the window's end")
        ax.locator_params(axis="x", nbins=4)
        ax.legend()
    record.one_legend(4)


if __name__ == "__main__":
    main(__file__)
