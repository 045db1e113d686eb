"""The outcomes of two species: proved from the coefficients, then confirmed by simulation."""

import numpy as np
from record import EXACT, Record, main

import lvjax as lv


def run(record: Record) -> None:
    s = record.settings
    ts = np.linspace(0, s["t_end"], 2001)
    for ax, case in zip(record.axes(3, 3, height=2.6).flat, s["cases"], strict=True):
        title, family = case["title"], getattr(lv, case["family"])
        model = family(**case["parameters"]).to_glv().replace(species=("x", "y"))
        outcome = lv.theory.outcome(model)
        record.found[title] = outcome.reason
        record.equal(f"{title}: outcome", outcome.kind, case["outcome"], EXACT)

        runs = [lv.simulate(model, x0, ts, throw=False) for x0 in case["starts"]]
        if "limits" in case:
            ends = [sol.xs[-1] for sol in runs]
            record.close(f"{title}: limits", ends, case["limits"], EXACT, rtol=1e-6, atol=1e-6)
        status = case.get("status", "ok")
        record.equal(f"{title}: runs", [str(sol.status) for sol in runs], [status] * 2, EXACT)

        for expected in case.get("equilibria", []):
            x, name = expected["x"], f"{title}: {expected['kind']} at {expected['x']}"
            (found,) = [eq for eq in lv.equilibria(model) if np.allclose(eq.x, x)]
            record.equal(name, found.kind, expected["kind"], EXACT)
            eigenvalues = np.sort_complex(np.array(expected["eigenvalues"], complex))
            computed = np.sort_complex(found.eigenvalues)
            record.close(f"{name}, eigenvalues", computed, eigenvalues, EXACT, atol=1e-8)

        if s["portraits"]:
            lv.plot.phase_plane(model, ax=ax, starts=case["starts"], flow=False)
        else:
            lv.plot.trajectory(runs[0], ax=ax)
        ax.set_title(title, fontsize=11)
    record.one_legend()


if __name__ == "__main__":
    main(__file__)
