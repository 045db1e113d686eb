"""Volterra's principle: fishing both species raises the prey's mean and lowers the predator's."""

import numpy as np
from record import BLUE, EXACT, RED, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    a, b, c, d = (s["parameters"][name] for name in "abcd")
    efforts = np.array(s["efforts"])
    models = [lv.Classic(a=a - effort, b=b, c=c + effort, d=d).to_glv() for effort in efforts]
    means = np.array([lv.time_average(model, s["x0"], s["t_end"]) for model in models])
    exact = np.column_stack([(c + efforts) / d, (a - efforts) / b])
    # The run ends within a cycle, which moves a mean by a change of log abundance over t_end.
    record.close("time averages", means, exact, EXACT, atol=5 / s["t_end"])
    record.found |= {"means": means, "predators' share": means[:, 1] / means.sum(axis=1)}

    left, right = record.axes(1, 2)
    for i, shade in (0, "0.6"), (len(efforts) // 2, "black"):
        sol = lv.simulate(models[i], s["x0"], np.linspace(0, 10, 2001))
        left.plot(*sol.xs.T, color=shade, label=f"effort {efforts[i]:g}")
        left.plot(*means[i], "+", color=shade, markersize=10)
    left.set(title="Orbits and their means", xlabel="prey", ylabel="predators")
    left.legend(frameon=False)
    for i, (name, colour) in enumerate([("prey", BLUE), ("predators", RED)]):
        right.plot(efforts, exact[:, i], color=colour, linewidth=1)
        right.plot(efforts, means[:, i], "o", color=colour, label=name)
    right.set(title="Simulated means, on Volterra's lines", xlabel="fishing effort", ylim=0)
    right.set_ylabel("mean abundance")
    right.legend(frameon=False)


if __name__ == "__main__":
    main(__file__)
