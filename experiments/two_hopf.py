"""With a sigmoid response, cycles are born at one Hopf point and die at another."""

import numpy as np
from record import AUTO, BLUE, EXACT, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    model = lv.SigmoidPredation(**s["parameters"])
    left, right = record.axes(1, 2, height=3.8)

    sol = lv.simulate(model, s["x0"], 1000 + np.linspace(0, s["period"], 2001), t0=0.0, rtol=1e-11)
    prey = np.asarray(sol["x"])
    record.close("back after one period", sol.xs[-1], sol.xs[0], AUTO, rtol=1e-6)
    record.close("range of the prey", [prey.min(), prey.max()], s["prey"], AUTO, rtol=1e-5)
    right.plot(*sol.xs.T, color=BLUE)
    right.set(title=f"The cycle at d = {model.d:g}", xlabel="prey x", ylabel="predators y")

    if s["diagram"]:
        diagram = lv.diagram(model, "d", s["span"])
        record.bifurcations("d", diagram.points, s["points"], EXACT)
        record.equal("number of bifurcations", len(diagram.points), len(s["points"]), AUTO)
        ends = [list(branch.ends) for branch in diagram.cycles]
        record.equal("one branch joins the Hopf points", ends, [["hopf", "hopf"]], AUTO)
        (cycle,) = diagram.cycles[0].at(float(model.d))
        record.close("period", cycle.period, s["period"], AUTO, rtol=1e-7)
        lv.plot.diagram(diagram, species="x", ax=left).set(title="Prey against predator death rate")
        record.one_legend()
    else:
        left.remove()


if __name__ == "__main__":
    main(__file__)
