"""Flags and config keys: each reaches the library, and has its effect."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import scipy_trajectory

import lvjax as lv

LOGISTIC = 'model = { family = "logistic", parameters = { r = 1, k = 10 } }'
STEPS = {"rtol": 1e-5, "atol": 1e-9, "max_steps": 77}
RUN = STEPS | {"t0": -1, "max_dt": 0.5, "history_steps": 64}
START = "x0 = 1\ntimes = [0, 1]\n"
RANGES = "ranges.k = { start = 1, stop = 2 }\n"
SAMPLE = {"samples": 64, "sampling": "random", "seed": 3, "threshold": 0.1, "transient": 0.5}


@pytest.fixture
def call_of(monkeypatch):
    """The arguments that reach a verb, which goes no further."""

    def intercept(verb, command):
        seen = []

        def record(*arguments, **options):
            seen.append((arguments, options))
            raise lv.ComputationError("recorded")

        monkeypatch.setattr(lv, verb, record)
        assert command().err.endswith("recorded\n")
        return seen[0]

    return intercept


def figures():
    return {path.stem for path in Path("out").glob("*.png")}


@pytest.mark.parametrize(
    ("study", "verb", "required", "options"),
    [
        ("simulate", "simulate", START, RUN),
        ("simulate", "ensemble", START + "grid.k = [1, 2]", RUN),
        ("sweep", "sweep", START + RANGES, RUN | SAMPLE),
        (
            "sweep",
            "sobol_indices",
            START + RANGES + "sobol_indices = true",
            SAMPLE | {"level": 0.5},
        ),
        (
            "hysteresis",
            "hysteresis",
            'x0 = 1\nparameter = "k"\nrange = [1, 2]',
            STEPS | {"duration": 9, "settle": 2, "samples": 20},
        ),
        (
            "bifurcate",
            "diagram",
            'parameter = "k"\nrange = [1, 2]',
            {"cycles": False, "samples": 7, "max_stride": 0.1},
        ),
        ("analyze", "fate", "starts = [1]", {"t_end": 5}),
        (
            "fit",
            "fit",
            'record = "hare-lynx"',
            {"free": ["r"], "penalty": 2, "refine": True, "differences": "forward"}
            | {"max_iterations": 9, "rtol": 1e-5},
        ),
    ],
)
def test_keys_reach_their_verb(run, call_of, study, verb, required, options):
    keys = "\n".join(f"{key} = {json.dumps(value)}" for key, value in options.items())
    config = f'study = "{study}"\n{LOGISTIC}\n[{study}]\n{required}\n{keys}'
    _, given = call_of(verb, lambda: run(config))
    assert {key: given.get(key) for key in options} == options


def test_flags_of_the_search_reach_the_fit(lvjax, call_of):
    Path("a.csv").write_text("t,x,dose,trust\n0,1,0,2\n1,2,1,3\n")
    flags = """--model glv --inputs dose --weights trust --refine --differences forward
        --max-iterations 9 --rtol 1e-5"""
    (_, data), given = call_of("fit", lambda: lvjax("fit", "a.csv", *flags.split()))
    assert (data.inputs["dose"].tolist(), data.weights.ravel().tolist()) == ([0, 1], [2, 3])
    options = {"refine": True, "differences": "forward", "max_iterations": 9, "rtol": 1e-5}
    assert options.items() <= given.items()


@pytest.mark.parametrize("route", ["flags", "keys", "coefficient"])
def test_the_options_of_the_reader(lvjax, run, call_of, route):
    rows = "когда|кто|сколько\n01/02/2024|волк|1,500\n08/02/2024|волк|2,500\n"
    Path("a.txt").write_bytes(rows.encode("cp1251"))
    options = {"encoding": "cp1251", "delimiter": "|", "thousands": ",", "layout": "long"}
    options |= {"time": "когда", "names_from": "кто", "values_from": "сколько"}
    options |= {"date_order": "dmy", "time_unit": "weeks"}
    keys = ", ".join(f'{key} = "{value}"' for key, value in options.items())
    if route == "coefficient":
        table = f'{{ kind = "interpolated", file = "a.txt", shift = 2, {keys} }}'
        config = f'study = "simulate"\n{LOGISTIC.replace("10", table)}\n[simulate]\n{START}'
        (model, *_), _ = call_of("simulate", lambda: run(config))
        found = model.get("k.times") - 2, model.get("k.values")
    else:
        flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
        config = f'study = "fit"\n{LOGISTIC}\nfit = {{ data = "a.txt", {keys} }}'
        by_flags = route == "flags"
        (_, data), _ = call_of(
            "fit", lambda: lvjax("fit", "a.txt", "--model=glv", *flags) if by_flags else run(config)
        )
        found = data.ts, data["волк"]
    np.testing.assert_array_equal(found, [[0, 1], [1500, 2500]])


def test_reactions_and_an_almost_periodic_rate(run, call_of):
    config = """study = "simulate"
        [model]
        reactions = ["X -> 2 X, a", "X + Y -> Y, 3"]
        species = ["Y", "X"]
        parameters.a = { kind = "fourier", mean = 4, sin = [1, 2], frequencies = [1, "sqrt(2)"] }
        [simulate]
        """
    (model, *_), _ = call_of("simulate", lambda: run(config + START))
    a = 4 + np.sin(1) + 2 * np.sin(2**0.5)
    np.testing.assert_allclose(model.vector_field(1.0, [5, 7]), [0, 7 * a - 3 * 35])


def test_each_member_of_a_random_community_has_its_own_matrix(run):
    options = {"connectance": 0.7, "strength": 0.3, "self_limitation": 2, "equilibrium": 1.5}
    options |= {"mix": "predation", "members": 2}
    keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in options.items())
    model = f"model.random = {{ size = 3, seed = 4, {keys} }}"
    found = run(f'study = "simulate"\n{model}\n[simulate]\n{START}', "--json").json
    matrices = np.asarray(lv.random_community(3, key=4, **options).A)
    assert (matrices[0] != matrices[1]).any()
    for A, xs in zip(matrices, found["xs"], strict=True):
        expected = scipy_trajectory(lambda *x, A=A: x * (A @ (np.array(x) - 1.5)), [1] * 3, [0, 1])
        np.testing.assert_allclose(xs, expected, rtol=1e-6)


def test_a_sweep_of_a_delayed_model_has_its_history(run):
    model = 'model = { equations.x = "b*x(t - 1)", parameters.b = 1 }'
    keys = 'grid.b = [1, 2]\nhistory = "exp(t)"'
    run(f'study = "sweep"\n{model}\n[sweep]\n{START}{keys}', "--out", "out")
    expected = 1 + np.array([1, 2]) * (1 - 1 / np.e)
    np.testing.assert_allclose(pd.read_csv("out/members.csv")["final[x]"], expected, rtol=1e-6)


def test_the_stage_structured_family_starts_from_its_adults(run, call_of):
    parameters = "{ birth = [3], mortality = [0.3], tau = [2], a = [[0.05]] }"
    model = f'model = {{ family = "stage-structured", parameters = {parameters} }}'
    config = f'study = "simulate"\n{model}\n[simulate]\n{START}history = 2'
    (model, x0, _), given = call_of("simulate", lambda: run(config))
    assert model.species == ("x1", "y1") and [x0[0], *given["history"]] == [1, 2]


def test_starts_are_followed_and_the_plane_takes_its_options(run, monkeypatch):
    planes = []
    monkeypatch.setattr(lv.plot, "phase_plane", lambda model, **options: planes.append(options))
    config = """study = "analyze"
        model = { family = "glv", parameters = { r = [3, 2], A = [[-1, -0.5], [-0.5, -1]] } }
        [analyze]
        starts = [[2, 0.5]]
        xlim = [0.1, 4]
        ylim = [0.2, 3]
        log_plot = true
        lyapunov = true
        basins = true
        """
    (fate,) = run(config, "--json", "--out", "out").json["fates"]
    assert fate["equilibrium"] == pytest.approx([8 / 3, 2 / 3])
    (plane,) = planes
    assert [*plane["xlim"], *plane["ylim"], *plane["starts"][0]] == [0.1, 4, 0.2, 3, 2, 0.5]
    assert plane["log"] and plane["lyapunov"] and plane["basins"]


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ('family = "allee", parameters = { r = 4, k = 4 }', {"phase_line"}),
        (
            'family = "may-leonard", parameters = { alpha = 0.8, beta = 1.3 }',
            {"simplex", "phase_space", "interaction_graph"},
        ),
    ],
)
def test_the_portraits_of_one_species_and_of_three(run, model, expected):
    outcome = run(f'study = "analyze"\nmodel = {{ {model} }}', "--out", "out")
    assert (outcome.code, figures()) == (0, expected)


def test_the_figure_of_a_fit_takes_a_band_and_a_log_axis(lvjax, monkeypatch):
    drawn = []

    def draw(fit, real=lv.plot.fit, **options):
        drawn.append(options)
        return real(fit, **options)

    monkeypatch.setattr(lv.plot, "fit", draw)
    lv.hare_lynx().to_pandas().to_csv("a.csv")
    outcome = lvjax("fit", "a.csv", "--model=classic", "--band=0.9", "--log-plot", "--out=out")
    assert outcome.code == 0 and (drawn[0]["band"], drawn[0]["log"]) == (0.9, True)
    assert figures() == {"fit", "residuals"}


def test_a_community_is_regressed_and_its_matrix_drawn(lvjax):
    ts = np.array([0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95])
    xs = 1 / (1 + ts)
    pd.DataFrame({"time": ts, "x": xs}).to_csv("a.csv", index=False)
    flags = "--model glv --penalty 1e-9 --no-refine --differences forward --json --out out"
    found = lvjax("fit", "a.csv", *flags.split()).json["parameters"]
    line = np.polyfit(xs[:-1], np.diff(np.log(xs)) / np.diff(ts), 1)
    np.testing.assert_allclose([found["A"][0][0], found["r"][0]], line, atol=1e-6)
    assert "interactions" in figures()


def test_a_loop_is_drawn_before_its_diagram(run, monkeypatch):
    drawn = []
    monkeypatch.setattr(lv.plot, "hysteresis", lambda _, ax, **options: drawn.append(options) or ax)
    config = """study = "hysteresis"
        model = { family = "switch", parameters = { a = 0.05, b = 0.5 } }
        hysteresis = { parameter = "b", range = [0.3, 0.7], x0 = 3, duration = 2e3, diagram = true }
        """
    assert run(config, "--out", "out").code == 0
    folds = [point.value for point in drawn[0]["diagram"].points]
    assert folds == pytest.approx([0.4352071344, 0.5528062501])
