"""Three ways for a cycle to end: its period diverges, it meets another, or it doubles."""

import numpy as np
from record import AUTO, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    for ax, name in zip(record.axes(1, 3, height=4), s["systems"], strict=True):
        system = s["systems"][name]
        model = lv.Equations(system["equations"], system["parameters"])
        ((parameter, value),) = system["parameters"].items()
        if name in s["simulated"]:
            period = system["periods"]["stable"]
            ts = 3000 + np.linspace(0, period, 2001)
            xs = lv.simulate(model, system["x0"], ts, t0=0.0, rtol=1e-11).xs
            record.close(f"{name}: back after one period", xs[-1], xs[0], AUTO, rtol=1e-6)
            record.between(f"{name}: not at rest", np.ptp(xs[:, 0]), 0.1, np.inf, AUTO)
            if not s["diagrams"]:
                ax.plot(*xs.T)
        if s["diagrams"]:
            diagram = lv.diagram(model, parameter, system["span"])
            record.bifurcations(name, diagram.points, system["points"], AUTO)
            record.found[f"{name}: notes"] = diagram.notes
            for stability, period in system.get("periods", {}).items():
                cycles = [cycle for branch in diagram.cycles for cycle in branch.at(value)]
                found = [cycle.period for cycle in cycles if cycle.stability == stability]
                record.close(f"{name}: {stability} period", found, [period], AUTO, rtol=1e-7)
            if "divergence" in system:
                ends = [b.values[-1] for b in diagram.cycles if b.ends[1] == "diverging period"]
                record.close(f"{name}: divergence", ends, [system["divergence"]], AUTO, atol=1e-5)
            if "coefficient" in system:
                found = [p.lyapunov_coefficient for p in diagram.points if p.kind == "hopf"]
                record.close(
                    f"{name}: coefficient", found, [system["coefficient"]], AUTO, rtol=1e-6
                )
            lv.plot.diagram(diagram, species=system["shown"], ax=ax).set_ylim(system.get("ylim"))
        ax.set_title(name.capitalize())
    if s["diagrams"]:
        record.one_legend(4)


if __name__ == "__main__":
    main(__file__)
