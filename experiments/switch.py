"""A bistable switch: two folds, which meet in a cusp as the inflow grows."""

import numpy as np
from record import EXACT, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    model = lv.Switch(**s["parameters"])
    branch = lv.equilibrium_branch(model, "b", s["span"], s["x0"])
    record.bifurcations("b", branch.points, s["points"], EXACT)
    left, right = record.axes(1, 2, height=3.8)
    lv.plot.diagram(branch, ax=left).set(title=f"Equilibria at a = {model.a:g}")

    if s["inflows"]:
        curve = lv.follow(model, branch.points[0], "a", s["inflows"])
        cusps = [(p.params["a"], p.params["b"]) for p in curve.points if p.kind == "cusp"]
        record.close("cusp", cusps, [(1 / 8, 3 * np.sqrt(3) / 8)], EXACT, rtol=1e-7)
        x, b = curve.xs[:, 0], curve.values[:, curve.parameters.index("b")]
        error = np.abs(b - 2 * x / (1 + x**2) ** 2).max()
        record.close("error of the fold curve", error, 0, EXACT, atol=1e-7)
        record.found["cusp (a, b)"] = cusps
        lv.plot.diagram(curve, ax=right).set(title="Two stable states lie between the folds")
    else:
        right.remove()
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
