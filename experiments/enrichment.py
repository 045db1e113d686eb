"""The paradox of enrichment: more food for the prey brings cycles with ever deeper troughs."""

import numpy as np
from record import AUTO, EXACT, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    model = lv.RosenzweigMacArthur(**s["parameters"])
    diagram = lv.diagram(model, "k", s["span"], cycles=bool(s["cycles"]))
    record.bifurcations("k", diagram.points, s["points"], EXACT)
    (hopf,) = [point for point in diagram.points if point.kind == "hopf"]
    record.close("period at birth", 2 * np.pi / hopf.frequency, s["period"], EXACT, rtol=1e-8)
    coefficient = hopf.lyapunov_coefficient
    record.close("Lyapunov coefficient", coefficient, s["coefficient"], EXACT, rtol=1e-7)

    for expected in s["cycles"]:
        (cycle,), name = diagram.cycles[0].at(expected["k"]), f"k = {expected['k']}"
        multiplier = np.abs(cycle.multipliers).min()
        record.close(f"{name}: period", cycle.period, expected["period"], AUTO, rtol=1e-7)
        record.close(f"{name}: least prey", cycle.least[0], expected["least"], AUTO, rtol=1e-5)
        record.close(f"{name}: multiplier", multiplier, expected["multiplier"], AUTO, rtol=2e-4)
        record.found[name] = {"period": cycle.period, "least": cycle.least}

    left, right = record.axes(1, 2, height=3.8)
    lv.plot.diagram(diagram, species="x", ax=left).set(title="Prey")
    lv.plot.diagram(diagram, species="x", log=True, ax=right).set(title="The same, in logs")
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
