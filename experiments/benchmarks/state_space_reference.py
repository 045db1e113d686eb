"""Print the data and pypomp's log-likelihoods that tests/inference/outside_filter.json holds.

They are recorded because so small a Monte Carlo error takes too long for a test. lvjax has no part.
"""

import json

import jax
import numpy as np
import pypomp
from state_space_pypomp import filter_runs, make_pomp
from state_space_task import CASES, Case, classic, survey

ROWS = 60
SETTINGS = {"particles": 10_000, "runs": 24, "steps": 4}
COUNTS = {"a": 0.55, "b": 0.027, "c": 0.8, "d": 0.024, "process": 0.08}
RECORDED = {
    "saturating, lognormal": CASES["Near a Hopf point"],
    "classic, lognormal": CASES["Neutral cycles"],
    "classic, counts": Case("Classic", classic, COUNTS, {}, (35.0, 10.0), 0.8),
    "classic, small counts": Case(
        "Classic", classic, COUNTS | {"b": 0.135, "d": 0.12}, {}, (9.0, 3.0), 0.8
    ),
}


def reference(case: Case) -> dict:
    ts, xs = (values.round(4) for values in survey(case, ROWS, seed=1))
    pomp = make_pomp(case, ts, xs, SETTINGS["steps"])
    (runs,) = filter_runs(pomp, [case.truth], SETTINGS["particles"], SETTINGS["runs"])
    return {
        "family": case.family,
        "values": case.truth | case.fixed,
        "log_likelihood": round(float(pypomp.maths.logmeanexp(runs)), 3),
        "stderr": round(float(pypomp.maths.logmeanexp_se(runs)), 3),
        "scatter_of_one_run": round(float(np.std(runs, ddof=1)), 3),
        "ts": ts.tolist(),
        "xs": xs.tolist(),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    source = {"program": f"pypomp {pypomp.__version__}", "jax": jax.__version__} | SETTINGS
    lines = [f"  {json.dumps(name)}: {json.dumps(reference(c))}" for name, c in RECORDED.items()]
    print(f'{{"source": {json.dumps(source)}, "cases": {{', ",\n".join(lines), "}}", sep="\n")
