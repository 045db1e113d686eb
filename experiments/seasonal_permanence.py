"""Under seasons, certificates prove that all species persist on one periodic solution."""

import numpy as np
from record import BLUE, GREEN, INTEGRATED, RED, THESIS, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    panels = record.axes(1, len(s["systems"]))
    for ax, (name, system) in zip(panels, s["systems"].items(), strict=True):
        model = lv.Equations(system["equations"])
        for condition, status in system["conditions"].items():
            verdict = getattr(lv.theory, condition)(model)
            record.equal(f"{name}: {condition}", verdict.status, status, THESIS)
            record.found[f"{name}: {condition}"] = verdict.reason
        if "bounds" in system:
            witness = lv.theory.pinghua_rui(model).witness
            found = [witness["lower"], witness["upper"]]
            record.close(f"{name}: bounds", found, system["bounds"], "closed form", rtol=1e-6)
            attracts = lv.theory.zhao_jiang(model, attracting=True).status
            record.equal(f"{name}: attraction", attracts, "proved", THESIS)
        ax.set(title=f"System ({name})", xlabel="seasons", yscale="log")
        if name not in s["simulated"]:
            continue

        ts = np.linspace(0, 2 * np.pi * s["seasons"], 2001)
        for factor in s["factors"]:
            xs = np.asarray(lv.simulate(model, factor * np.array(system["state"]), ts).xs)
            check = f"{name}: from {factor} times the periodic state"
            record.close(check, xs[-1], system["state"], INTEGRATED, rtol=1e-6)
            ax.set_prop_cycle(color=[BLUE, RED, GREEN])
            shown = ts <= 8 * np.pi
            lines = ax.plot(ts[shown] / (2 * np.pi), xs[shown], linewidth=1.1)
        ax.legend(lines, model.species)
        if s["floquet"]:
            cycle = lv.find_cycle(model, np.ones(len(model.species)), period=2 * np.pi)
            largest, expected = np.abs(cycle.multipliers).max(), system["multiplier"]
            record.close(f"{name}: state", cycle.xs[0], system["state"], INTEGRATED, rtol=1e-7)
            record.close(f"{name}: multiplier", largest, expected, INTEGRATED, rtol=1e-5)
            record.found[f"{name}: cycle"] = {"least": cycle.least, "multiplier": largest}
    panels[0].set_ylabel("abundance")
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
