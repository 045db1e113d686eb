"""The manual's table of verbs and kinds of model: each yes is run, and each no is refused."""

import operator
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scenarios import seasonal

import lvjax as lv

# One system, with the equilibrium (1, 1), in each guise. Nothing added moves it from there.
BASE = lv.PredatorPrey(a=2, b=1, c=1, d=1, k=2)
TEXT = {"x": "x*(2 - 2*x/k - y)", "y": "y*(x(t - 0.25) - 1)"}
MODELS = {
    "Quadratic": BASE,
    "Nonlinear": lv.RosenzweigMacArthur(r=2, k=2, a=3, h=2, d=1),
    "Seasons": BASE.replace(a=seasonal(2, sin=0.0)),
    "Jumps": BASE.replace(a=lv.Pulses(base=2, height=0, times=1, width=1, period=3)),
    "Events": lv.Scenario(BASE, interventions=lv.Harvest("y", times=1, fraction=0)),
    "Delays": lv.Equations(TEXT, {"k": 2}),
    "Noise": lv.Scenario(BASE, noise=lv.Noise(environmental=0)),
}
CAUSES = {
    "Nonlinear": "not known to be",
    "Seasons": "depends? on t|constant",
    "Jumps": "depends? on t|jumps|constant",
    "Events": "depends? on t|interventions|constant",
    "Delays": "delays|constant",
    "Noise": "noise|constant",
}
X0, TS = [1.1, 0.9], np.linspace(0, 60, 11)


def noise_options(model):
    return {"key": 0, "dt": 0.05} if "noise.environmental" in model.parameters else {}


def at_rest(x):
    return np.allclose(x, 1, atol=2e-2)


def fit_finds_k(model):
    ts = np.linspace(0, 5, 11)
    xs = lv.simulate(model, [2, 0.5], ts, **noise_options(model)).xs
    data = lv.Series(ts, xs * np.exp(1e-3 * np.sin(np.arange(22.0)).reshape(11, 2)))
    fixed = [name for name in model.parameters if name != "k"]
    return abs(lv.fit(model.replace(k=3), data, fixed=fixed, starts=1).model.k - 2) < 0.05


def finds_the_cycle_if_any(model):
    cycle = lv.find_cycle(model, X0, throw=False)
    return not cycle.ok if model.autonomous else at_rest(cycle.xs)


def finds_only_the_real_hopf_point(model):
    point = lv.find_hopf(model, "k", X0, throw=False)
    return not point.ok if model.quadratic else abs(point.value - 4) < 1e-6


VERBS = {
    "simulate": lambda m: at_rest(lv.simulate(m, X0, TS, **noise_options(m)).xs[-1]),
    "ensemble": lambda m: at_rest(lv.ensemble(m, [X0] * 2, TS, **noise_options(m)).xs[:, -1]),
    "sweep": lambda m: at_rest(
        lv.sweep(m, X0, TS, grid={"k": [2, 2.01]}, **noise_options(m))["final"]
    ),
    # The predators settle at 2 (1 - 1/k).
    "sensitivity": lambda m: (
        abs(lv.sensitivity(m, X0, TS, wrt="k", **noise_options(m))["k"][-1, 1] - 0.5) < 1e-3
    ),
    "hysteresis": lambda m: np.isnan(
        lv.hysteresis(m, "k", (1.5, 2), X0, duration=300, **noise_options(m)).up.jump
    ),
    "fit": fit_finds_k,
    "jacobian": lambda m: np.isclose(lv.jacobian(m, [1, 1])[0, 1], -1),
    "find_cycle": finds_the_cycle_if_any,
    "lyapunov_exponents": lambda m: lv.lyapunov_exponents(m, X0, 50).max() < -0.2,
    "time_average": lambda m: at_rest(lv.time_average(m, X0, 50)),
    "equilibria": lambda m: [at_rest(eq.x) for eq in lv.equilibria(m) if eq.stable] == [True],
    "fate": lambda m: at_rest(lv.fate(m, X0).equilibrium.x),
    "basins": lambda m: at_rest(lv.basins(m, starts=[X0] * 2).attractors[0].x),
    "plot.phase_plane": lambda m: len(lv.plot.phase_plane(m).lines) > 4,
    "diagram": lambda m: np.allclose([p.value for p in lv.diagram(m, "k", (0.5, 3)).points], [1]),
    "find_hopf": finds_only_the_real_hopf_point,
    "find_fold": lambda m: not lv.find_fold(m, "k", X0, throw=False).ok,
    "nearest_tipping_point": lambda m: np.isclose(
        lv.nearest_tipping_point(m, X0, "k", kinds="branch").distance, np.log(2)
    ),
    "classify": lambda m: bool(lv.classify(m).dissipative),
}


def cells(answer):
    page = (Path(__file__).parents[1] / "docs/verbs.md").read_text(encoding="utf-8")
    header, _, *rows = page[page.index("| Verb |") :].split("\n\n")[0].splitlines()
    kinds = re.findall(r"\w+", header)[1:]
    return [
        (verb, kind)
        for verb, *answers in (re.findall(r"[\w.]+", row) for row in rows)
        for kind, given in zip(kinds, answers, strict=True)
        if given == answer
    ]


def test_the_table_is_whole():
    assert sorted(cells("yes") + cells("no")) == sorted((v, kind) for v in VERBS for kind in MODELS)
    assert all(callable(operator.attrgetter(verb)(lv)) for verb in VERBS)


@pytest.mark.parametrize(("verb", "kind"), cells("yes"))
def test_a_supported_cell(verb, kind):
    try:
        assert VERBS[verb](MODELS[kind])
    finally:
        plt.close("all")


@pytest.mark.parametrize(("verb", "kind"), cells("no"))
def test_an_unsupported_cell(verb, kind):
    with pytest.raises(lv.InputError, match=CAUSES[kind]):
        VERBS[verb](MODELS[kind])
