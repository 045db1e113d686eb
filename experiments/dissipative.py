"""Self-limitation makes Volterra's function fall, until the community rests at its equilibrium."""

import numpy as np
from record import BLUE, EXACT, THESIS, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    pair, web = (lv.GLV(**s[name]["parameters"]) for name in ("pair", "web"))
    runs = {}
    for name, model in ("pair", pair), ("web", web):
        classes, V = lv.classify(model), lv.theory.lyapunov_function(model)
        found = [classes.dissipative.status, classes.stably_dissipative.status]
        record.equal(f"{name}: dissipative, and stably so", found, s[name]["classes"], EXACT)
        proof = lv.theory.global_stability(model)
        record.equal(f"{name}: globally stable", proof.status, "proved", "LaSalle's principle")
        sol = lv.simulate(model, s[name]["x0"], np.linspace(0, s["t_end"], 2001), rtol=1e-11)
        values = np.asarray(V(sol.xs))
        record.between(f"{name}: greatest rise of V", np.diff(values).max(), -np.inf, 1e-12, EXACT)
        record.close(f"{name}: limit", sol.xs[-1], 1, EXACT, atol=1e-7)
        record.found[name] = lv.theory.report(model).to_dict()
        runs[name] = sol, values

    found = sorted((np.round(eq.x, 9).tolist(), eq.kind) for eq in lv.equilibria(pair))
    expected = [([0, 0], "node"), ([0, 0.5], "saddle"), ([1, 1], "spiral"), ([2, 0], "saddle")]
    record.equal("pair: equilibria", found, expected, THESIS)

    # The thesis lets species 4 and 5 cycle. The reduced graph leaves them open, but they settle.
    marks = dict(lv.theory.reduced_graph(web).marks)
    record.equal("web: open", [n for n in marks if marks[n] == "open"], ["x4", "x5"], THESIS)
    slowest = np.linalg.eigvals(lv.jacobian(web, np.ones(6))).real.max()
    record.close("web: largest real part", slowest, s["web"]["slowest"], EXACT, atol=1e-5)

    left, middle, right = record.axes(1, 3)
    if s["portraits"]:
        lv.plot.phase_plane(
            pair, ax=left, starts=[s["pair"]["x0"]], lyapunov=True, flow=False, legend=False
        )
    else:
        left.plot(*runs["pair"][0].xs.T)
    left.set_title("Two species: level sets of V")
    sol, values = runs["web"]
    shown = sol.ts <= 20
    middle.plot(sol.ts[shown], sol.xs[shown], linewidth=1.2, label=web.species)
    middle.set(title="Six species all settle", xlabel="time", ylabel="abundance")
    middle.legend(ncols=2, frameon=False)
    right.semilogy(sol.ts[shown], values[shown], color=BLUE)
    right.set(title="Their V never rises", xlabel="time", ylabel="V")


if __name__ == "__main__":
    main(__file__)
