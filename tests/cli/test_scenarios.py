"""Configs with functions of time, interventions, noise and delays."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax.cli.config import parse_config
from lvjax.cli.formulas import period_of, read_formula
from lvjax.cli.time_functions import Files

ROOT = Path(__file__).parents[2]
GROWTH = """study = "simulate"
[model]
equations = {{ x = "r*x" }}
parameters.r = {}
{}
[simulate]
x0 = 1
times = [0, 1, 2]
"""
MEASURED = '{ kind = "interpolated", file = "rates.csv", column = "rate" }'


def build(text, base=Path()):
    study = parse_config(tomllib.loads(text))
    assert parse_config(study.model_dump(exclude_none=True)) == study
    return study.model.build(Files(base))


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ('"1 + 0.5*sin(t)"', 1 + 0.5 * np.sin([1, 3])),
        ('{ kind = "Fourier", mean = 1, cos = [0, 2], period = "2*pi" }', 1 + 2 * np.cos([2, 6])),
        ('{ kind = "ramp", first = 0, last = "1/2", start = 0, end = 2 }', [0.25, 0.5]),
        (
            '{ kind = "pulses", base = 1, height = 2, width = 1, '
            "times = { start = 2.5, stop = 6.5, count = 3 } }",
            [1, 3],
        ),
        ('{ kind = "interpolated", times = [0, 2], values = [5, 7], method = "step" }', [5, 7]),
        ('{ kind = "formula", text = "c*t^2", parameters = { c = 2 } }', [2, 18]),
    ],
)
def test_each_function_has_its_values(value, expected):
    np.testing.assert_allclose(build(GROWTH.format(value, "")).r(np.array([1, 3])), expected)


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("exp(cos(2*pi*(t - 100)/365))", 365),
        ("sin(2*t) + cos(-3*t + 1)^2", 2 * np.pi),
        ("sin(sin(t/2))", 4 * np.pi),
        ("sin(t) + sin(sqrt(2)*t)", None),
        ("sin(t*t)", None),
        ("sin(1/t)", None),
        ("t + sin(t)", None),
    ],
)
def test_the_period_of_a_formula(text, period):
    assert period_of(read_formula(text, "r")) == (period and pytest.approx(period, rel=1e-14))


def test_entries_species_and_parts_reach_the_model():
    model = build("""study = "analyze"
[model]
family = "glv"
species = ["a", "b"]
parameters = { r = [1, "t"], A = [[-1, "-1/4"], [0, -1]], "A[b,a]" = "-2*t" }
noise = { environmental = { b = 0.1 } }
extinction_threshold = 1e-3
interventions = [
    { kind = "stocking", species = "b", times = 1, amount = 2 },
    { kind = "dilution", times = [1, 2], factor = 10 },
]""")
    np.testing.assert_allclose(model.at(3.0).A, [[-1, -0.25], [-6, -1]])
    np.testing.assert_allclose(model.at(3.0).r, [1, 3])
    np.testing.assert_allclose(model.get("noise.environmental"), [0, 0.1])
    assert (model.get("stocking.amount"), model.get("dilution.factor")) == (2, 10)


def test_measurements_harvest_and_threshold_match_the_closed_form(lvjax):
    Path("field").mkdir()
    Path("field/rates.csv").write_text("day;rate;rain\n0;-1,0;3\n0,5;NA;4\n1,5;-1,0;5\n")
    parts = """extinction_threshold = 0.1
interventions = [{ kind = "harvest", times = 0.5, fraction = 0.5 }]"""
    Path("field/study.toml").write_text(GROWTH.format(MEASURED, parts))
    outcome = lvjax("run", "field/study.toml", "--json", "--out", "out")
    np.testing.assert_allclose(np.ravel(outcome.json["xs"]), [1, 0.5 / np.e, 0], rtol=1e-7)
    assert outcome.json["extinction_times"] == [pytest.approx(np.log(5))]
    assert "solver" not in outcome.json["settings"]["simulate"]
    assert "passed over: 1" in outcome.json["notes"][-1]
    assert "r is given from t = 0 to 1.5, but is used from 0 to 2" in outcome.err
    assert Path("out/coefficients.png").exists()
    assert "x died out at t = 1.60944" in lvjax("run", "field/study.toml").out


def test_noisy_members_on_a_grid(run):
    config = (
        GROWTH.format(0, "noise.demographic = 1") + "dt = 0.01\nmembers = 300\ngrid.r = [0, 1]\n"
    )
    outcome = run(config, "--out", "out")
    table = pd.read_csv("out/members.csv")
    dead = np.isfinite(table["extinction time x"])
    assert (dead == (table["last x"] == 0)).all()
    # Feller's diffusion is extinct by t with the chance exp(-2 r / (1 - exp(-r t))).
    expected = np.exp([-1, -2 / (1 - np.exp(-2))])
    np.testing.assert_allclose(dead.groupby(table["r"]).mean(), expected, atol=0.08)
    assert f"{dead.sum()} of 600" in outcome.out
    first, same, other = (
        run(config + s, "--json").json["xs"] for s in ("", "seed = 0", "seed = 1")
    )
    assert first == same != other


def test_a_delay_with_a_history_in_text(run):
    config = GROWTH.format('"1/2"', "").replace("r*x", "r*x(t - 1)")
    outcome = run(config + 'history = { x = "exp(t)" }', "--json")
    assert outcome.json["xs"][1] == [pytest.approx(1 + (1 - 1 / np.e) / 2)]


@pytest.mark.exhaustive
def test_stage_structure_matches_the_reference(lvjax):
    record = lvjax("run", ROOT / "configs/stage_structure.toml", "--json").json
    assert record["ts"][100] == pytest.approx(4 * np.pi)
    np.testing.assert_allclose(
        record["xs"][100], [0.59631109, 0.36165651, 1.9574879, 0.55446636], 1e-6
    )


def test_the_forced_cycle_matches_the_reference(lvjax):
    (cycle,) = lvjax(
        "run", ROOT / "configs/seasonal_competition.toml", "--json", "--out", "out"
    ).json["cycles"]
    np.testing.assert_allclose(cycle["x"], [2.0937661911, 0.2078135593, 0.4398338146], rtol=1e-6)
    assert np.hypot(*cycle["multipliers"][0]) == pytest.approx(0.00076564, rel=1e-4)
    assert {"cycle_0.png", "cycles.csv"} < {path.name for path in Path("out").iterdir()}


def test_the_sweep_of_figure_6c(run):
    config = (ROOT / "configs/de_boer_6c.toml").read_text().replace("diagram = true", "")
    record = run(config.replace("199", "19"), "--json", "--out", "out").json
    jumps = [record[leg]["jump"] for leg in ("up", "down")]
    np.testing.assert_allclose(jumps, [0.5528, 0.4352], atol=0.008)
    np.testing.assert_allclose(pd.read_csv("out/jumps.csv")["b"], jumps)
    assert record["up"]["early_warnings"]["variance_trend"] > [0.4]


@pytest.mark.exhaustive
def test_a_freed_period_is_fitted_and_drawn(run):
    ts = np.linspace(0, 25, 76)
    logs = 0.05 * ts + 0.4 * (1 - np.cos(np.pi * ts / 3)) * 3 / np.pi
    xs = 3 * np.exp(logs + 0.02 * np.random.default_rng(0).normal(size=76))
    pd.DataFrame({"time": ts, "x": xs}).to_csv("data.csv", index=False)
    model = GROWTH.format('{ kind = "fourier", mean = 0.1, sin = 0.2, period = 6.3 }', "")
    config = model.partition("[simulate]")[0].replace("simulate", "fit")
    config += '[fit]\ndata = "data.csv"\nfree = "r.period"\nstarts = 1\nband = 0.9'
    record = run(config, "--json", "--out", "out").json
    assert record["parameters"]["r.period"] == pytest.approx(6, rel=0.01)
    assert lv.load_fit("out/fit.lvfit").ok


@pytest.mark.exhaustive
def test_stage_structure_is_fitted_from_the_command_line(lvjax):
    truth, ts = (
        lv.StageStructured(birth=3, mortality=0.3, tau=2.2, a=[[0.05]]),
        np.linspace(0, 15, 46),
    )
    xs = lv.simulate(truth, 1, ts).xs * np.exp(0.02 * np.random.default_rng(0).normal(size=(46, 2)))
    pd.DataFrame({"time": ts, "deer": xs[:, 0], "fawns": xs[:, 1]}).to_csv("data.csv", index=False)
    options = "--model stage-structured --species deer --starts 8 --json --out out"
    record = lvjax("fit", "data.csv", *options.split()).json
    assert record["parameters"]["tau"] == [pytest.approx(2.2, rel=0.05)]
    assert {"fit.png", "residuals.png"} < {path.name for path in Path("out").iterdir()}


@pytest.mark.parametrize(
    ("value", "more", "message"),
    [
        ('"1 + son(t)"', "", "In model.parameters.r: Unknown function 'son'"),
        ('"t.real"', "", "Unexpected character '.'"),
        ('"x + t"', "", "Unknown name 'x'"),
        ("{ mean = 1 }", "", "model.parameters.r: Expected a table with a kind"),
        ('{ kind = "forier" }', "", "Did you mean 'fourier'?"),
        ('[{ kind = "ramp", frist = 1 }]', "", "model.parameters.r[0].frist: Unknown key"),
        ('{ kind = "fourier", mean = 1, sin = 1 }', "", "model.parameters.r: Fourier needs"),
        ('{ kind = "fourier", mean = "t", sin = 1, period = 1 }', "", "r.mean must be constant"),
        ('{ kind = "fourier", mean = 1, sin = 1, period = [1, 2] }', "", "r.period: Expected"),
        ('{ kind = "formula", text = "sin(t)", period = 6.28 }', "", "does not repeat"),
        ('{ kind = "formula", text = "t", parameters.c = 1 }', "", "c is not in the text"),
        ('{ kind = "interpolated", times = [0, 1] }', "", "either times and values, or a file"),
        (MEASURED, "", "Cannot read"),
        ('"1 - t"', 'constraints.r = "positive"', "From t = 0 to 2, r must be positive"),
        ('"sin(t)"', 'constraints.r = "positive"', "r must be positive"),
        (1, "noise.additive = 1", "simulate.dt is missing"),
        (1, "noise = {}", "Noise needs an intensity"),
        (1, "interventions = [{ kind = 'harvest', times = 1 }]", "interventions[0]: Harvest needs"),
        (1, "interventions = [{ kind = 'dilution', times = 1 }]", "[0].factor: This is required"),
    ],
)
def test_a_fault_gets_one_message(run, value, more, message):
    code, out, err = run(GROWTH.format(value, more))
    assert (code, out, err.count("Error:")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("line", ["seed = 1", "members = 2", "history = 1"])
def test_a_key_that_would_be_ignored_is_refused(run, line):
    outcome = run(GROWTH.format(1, "") + line)
    assert outcome.code == 2
    assert re.search("has no (noise|delays)", outcome.err)


def test_the_manuals_configs_are_valid(tmp_path):
    (tmp_path / "weather.csv").write_text("day,growth\n0,0.5\n365,-0.1\n")
    page = (ROOT / "docs/config_scenarios.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert blocks
    assert all(build(block, tmp_path).species for block in blocks)
