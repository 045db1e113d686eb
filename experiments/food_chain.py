"""Enrichment reaches the top of a food chain and every second level below it."""

import numpy as np
from record import EXACT, Record, main

import lvjax as lv


def by_substitution(levels: int, r: float, k: float, a: float, d: float) -> np.ndarray:
    """Each consumer's balance ties the level below it to the level above: x[i-1] = d/a + x[i+1]."""
    x = np.zeros(levels + 1)
    for i in range(levels - 1, 0, -2):
        x[i - 1] = d / a + x[i + 1]
    if levels % 2:
        x[0] = k * (1 - a * x[1] / r)
    else:
        x[1] = r * (1 - x[0] / k) / a
    for i in range(2 - levels % 2, levels - 1, 2):
        x[i + 1] = x[i - 1] - d / a
    return x[:levels]


def run(record: Record) -> None:
    s = record.settings
    r, a, d = s["r"], s["a"], s["d"]
    capacities = np.linspace(*s["capacities"], s["points"])
    panels = record.axes(1, len(s["lengths"]), sharey=True)
    for ax, levels in zip(panels, s["lengths"], strict=True):
        links = np.ones(levels - 1)
        models = [lv.FoodChain(r=r, k=k, a=a * links, d=d * links) for k in capacities]
        proofs = [lv.theory.global_stability(model) for model in models]
        name = f"{levels} levels"
        record.equal(f"{name}: globally stable", all(proofs), True, "Volterra's Lyapunov function")
        xs = np.array([proof.witness["equilibrium"] for proof in proofs])
        exact = [by_substitution(levels, r, k, a, d) for k in capacities]
        record.close(f"{name}: equilibria", xs, exact, EXACT, rtol=1e-9)
        gains = (xs[-1] > xs[0] * (1 + 1e-9)).tolist()
        record.equal(f"{name}: the base gains", gains[0], levels % 2 == 1, "de Boer (2017)")
        record.found[name] = {"gains": gains, "poorest": xs[0], "richest": xs[-1]}
        ax.plot(capacities, xs, label=[f"level {i + 1}" for i in range(levels)])
        ax.set(title=name, xlabel="carrying capacity k")
        ax.legend()
    panels[0].set_ylabel("abundance at equilibrium")
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
