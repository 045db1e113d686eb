from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CONFIGS = Path(__file__).parents[2] / "configs"
SWITCH = """study = "bifurcate"
model = { family = "switch", parameters = { a = 0.05, b = 0.5 } }
[bifurcate]
parameter = "b"
"""


def assert_points(outcome, expected, rtol=1e-8):
    assert (outcome.code, outcome.json["warnings"]) == (0, [])
    found = [(p["kind"], p["params"][outcome.json["parameter"]]) for p in outcome.json["points"]]
    assert found == [(kind, pytest.approx(value, rel=rtol)) for kind, value in expected]


def test_enrichment_is_reported_and_saved(lvjax):
    outcome = lvjax("run", CONFIGS / "de_boer_3.toml", "--json", "--out", "out")
    assert_points(outcome, [("branch", 0.3), ("hopf", 0.9)])
    branch_point, hopf = outcome.json["points"]
    assert branch_point["period"] is None
    assert hopf["lyapunov_coefficient"] == pytest.approx(-2.72165527, rel=1e-7)
    assert [branch["present"] for branch in outcome.json["branches"]] == [[], ["x"], ["x", "y"]]
    (cycles,) = outcome.json["cycles"]
    assert (cycles["ends"], cycles["stability"]) == (["hopf", "range"], ["stable"])
    last = pd.read_csv("out/cycles.csv").iloc[-1][["k", "period", "least x"]].astype(float)
    np.testing.assert_allclose(last, [2, 26.973088400, 0.00106231542], rtol=1e-6)
    assert {path.name for path in Path("out").iterdir()} == {
        *("results.json", "points.csv", "equilibria.csv", "cycles.csv"),
        *("diagram.png", "periods.png"),
    }


def test_two_folds_on_one_curve_are_followed_once(lvjax):
    outcome = lvjax("run", CONFIGS / "de_boer_6b.toml", "--json", "--out", "out")
    assert_points(outcome, [("fold", 0.4352071344), ("fold", 0.5528062501)])
    (curve,) = outcome.json["curves"]
    (cusp,) = curve["points"]
    assert cusp["params"] == pytest.approx({"a": 1 / 8, "b": 3 * 3**0.5 / 8}, rel=1e-7)
    table = pd.read_csv("out/curves.csv")
    np.testing.assert_allclose(table.b, 2 * table.x / (1 + table.x**2) ** 2, atol=1e-7)
    assert Path("out/curves.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("a", "top", "count"), [(0.05, 0.1, 2), (0.12, 0.124, 2), (0.124, 0.2, 1)])
def test_folds_share_a_curve_only_if_the_cusp_is_in_range(run, a, top, count):
    second = f'range = [0.3, 0.7]\nsecond_parameter = "a"\nsecond_range = [0.01, {top}]'
    outcome = run(SWITCH.replace("0.05", str(a)) + second, "--json")
    assert (len(outcome.json["points"]), len(outcome.json["curves"])) == (2, count)


def test_the_summary_and_a_second_parameter_with_nothing_to_follow(run):
    assert "0.4352071344" in run(SWITCH + "range = [0.3, 0.7]").out
    outcome = run(SWITCH + 'range = [0.6, 0.7]\nsecond_parameter = "a"\nsecond_range = [0, 1]')
    assert outcome.code == 0 and "No fold or Hopf point was found to follow" in outcome.err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("range = [1, 0]", "bifurcate.range: Expected a low and a higher number"),
        ("range = [0, 1]\nsecond_range = [0, 1]", "go together"),
        ('range = [0, 1]\nsecond_parameter = "b"\nsecond_range = [0, 1]', "must differ"),
        ('range = [0, 1]\nsecond_parameter = "q"\nsecond_range = [0, 1]', "q"),
        ('range = [0, 1]\nsecond_parameter = "a"\nsecond_range = [1, 2]', "own a, 0.05"),
    ],
)
def test_bad_input(run, keys, message):
    outcome = run(SWITCH + keys)
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("de_boer_5", [("hopf", 0.5641943236), ("hopf", 0.9580900368), ("branch", 100 / 101)]),
        ("de_boer_6a", [("fold", 0.1787230200), ("fold", 0.2604365171)]),
        (
            "group_defence",
            [("cycle_fold", 0.2283753593), ("hopf", 0.3), ("branch", 0.4), ("fold", 0.5)],
        ),
    ],
)
def test_other_shipped_configs(lvjax, name, expected):
    assert_points(lvjax("run", CONFIGS / f"{name}.toml", "--json"), expected, rtol=1e-6)
