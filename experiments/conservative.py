"""Predator and prey keep Volterra's integral, over hundreds of cycles and through deep troughs."""

import numpy as np
from record import BLUE, EXACT, INTEGRATED, THESIS, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    left, middle, right = record.axes(1, 3)
    models = {name: lv.Classic(**s[name]["parameters"]) for name in ("thesis", "trough", "long")}

    def simulate(name: str, first: float, last: float, x0: list | None = None) -> lv.Solution:
        ts = np.linspace(first, last, 2001)
        return lv.simulate(models[name].to_glv(), x0 or s[name]["x0"], ts, t0=0.0, rtol=s["rtol"])

    for name in "thesis", "trough":
        x0, period = s[name]["x0"], s[name]["period"]
        record.equal(f"{name}: class", lv.classify(models[name]).conservative.proved, True, EXACT)
        end = simulate(name, 0, period).xs[-1]
        record.close(f"{name}: back at the start", end, x0, INTEGRATED, rtol=1e-5)
        if s["find_cycles"]:
            cycle = lv.find_cycle(models[name], x0)
            record.close(f"{name}: period", cycle.period, period, INTEGRATED, rtol=1e-7)
            record.close(f"{name}: mean", cycle.mean, s[name]["mean"], EXACT, rtol=1e-6)
            record.found[f"{name}: period"] = cycle.period
    for prey in 1.4, 2, 3, 4.5:
        left.plot(*simulate("thesis", 0, 6, [prey, 2.0]).xs.T, color=BLUE, linewidth=1.2)
    left.plot(*s["thesis"]["mean"], "k+")
    left.set(title="Every orbit is closed", xlabel="prey", ylabel="predators")

    # The Hamiltonian (4.9) gives the thesis's system, with the predators counted twice over.
    reduced = lv.theory.Hamiltonian(r=[4, -1], B=[[0, -1], [1, 0]]).to_glv()
    rescaled = reduced.A * np.array([1, 2])
    record.close("reduced Hamiltonian", rescaled, models["thesis"].to_glv().A, THESIS, atol=1e-12)

    sol = simulate("trough", 0, 200)
    expected = s["trough"]["log_state"]
    record.close("log state at 200", sol.log_xs[-1], expected, INTEGRATED, atol=2e-6)
    lowest = float(sol.ts[np.argmin(sol.log_xs[:, 0])])
    least = simulate("trough", lowest - 0.1, lowest + 0.1).log_xs[:, 0].min()
    record.close("least log prey", least, s["trough"]["least_log"], INTEGRATED, atol=2e-6)
    lv.plot.trajectory(sol, log=True, ax=middle)
    middle.legend(["prey", "predators"], loc="lower center", ncols=2, frameon=False)
    middle.set(title=f"Outbreaks from {np.exp(least):.0e}", ylim=(-30, None))

    sol, model = simulate("long", 0, s["long"]["t_end"]), models["long"]
    weights = np.array([model.d, model.b]), np.array([model.c, model.a])
    drift = np.asarray(sol.xs @ weights[0] - sol.log_xs @ weights[1]) - s["long"]["integral"]
    record.close("drift of the integral", np.abs(drift).max(), 0, EXACT, atol=1e-7)
    right.plot(sol.ts, drift, color=BLUE)
    right.set(title="Integral's error", xlabel="time")
    record.found |= {"least log prey": least, "greatest drift": np.abs(drift).max()}


if __name__ == "__main__":
    main(__file__)
