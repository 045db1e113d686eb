import csv
import json
from pathlib import Path

import numpy as np
import pytest

# These take long to compile; test_bifurcate_study.py and test_scenarios.py check their values.
COSTLY = dict.fromkeys(
    (
        "de_boer_5",
        "de_boer_6a",
        "de_boer_6c",
        "group_defence",
        "seasonal_competition",
        "stage_structure",
    ),
    pytest.mark.exhaustive,
)
CONFIGS = [
    pytest.param(path, marks=COSTLY.get(path.stem, ()))
    for path in sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
]
LOGISTIC = """study = "simulate"
[model]
family = "logistic"
species = ["=SUM(A1) $_{"]
parameters = { r = 1, k = 10 }
[simulate]
x0 = 1
times = { start = 0, stop = 5, count = 6 }
"""
# x' = x (k x - 1) from 2 becomes infinite at t = ln(2k / (2k - 1)), if k > 1/2.
ALLEE = """study = "simulate"
model = { family = "allee", parameters = { r = 1, k = 1 } }
[simulate]
x0 = 2
times = [0, 0.5, 1]
"""


def rows(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_shipped_config_runs_and_writes_nothing(lvjax, config, tmp_path):
    outcome = lvjax("run", config, "--json")
    assert (outcome.code, outcome.json["ok"]) == (0, True)
    assert not list(tmp_path.iterdir())


def test_printed_and_saved_results_match_the_closed_form(run):
    outcome = run(LOGISTIC, "--json", "--out", "a/b")
    exact = 10 / (1 + 9 * np.exp(-np.arange(6)))
    np.testing.assert_allclose(np.ravel(outcome.json["xs"]), exact, rtol=1e-6)
    assert json.loads(Path("a/b/results.json").read_text()) == outcome.json
    assert outcome.json["format_version"] == 1
    assert outcome.json["settings"]["model"]["parameters"] == {"r": 1, "k": 10}
    assert {"lvjax", "jax", "diffrax"} <= outcome.json["versions"].keys()
    for name, expected in [("trajectory", exact), ("log_trajectory", np.log(exact))]:
        header, *body = rows(f"a/b/{name}.csv")
        assert header == ["time", "'=SUM(A1) $_{"]
        np.testing.assert_allclose(np.array(body, float)[:, 1], expected, rtol=1e-6)
    assert Path("a/b/trajectory.png").read_bytes().startswith(b"\x89PNG")
    assert "Wrote" in outcome.err


def test_blow_up_exits_1_and_keeps_what_was_reached(run):
    outcome = run(ALLEE, "--json")
    assert (outcome.code, outcome.json["ok"], outcome.json["status"]) == (1, False, "blow-up")
    assert outcome.json["t_stop"] == pytest.approx(np.log(2), rel=1e-6)
    assert outcome.json["xs"][1:] == [[pytest.approx(2 / (2 - np.exp(0.5)), rel=1e-6)], [None]]
    assert "blow-up at t = 0.69314" in outcome.err


def test_grid_members_are_listed_with_their_own_values(run):
    outcome = run(ALLEE + 'grid = { k = [0, 1], "x0[x]" = [0, 0.5, 2] }', "--out", "out")
    assert outcome.code == 1
    assert "1 of 6 members failed. The first, member 5, ended in blow-up" in outcome.err
    header, *body = rows("out/members.csv")
    assert header == ["member", "k", "x0[x]", "status", "t_stop", "last x"]
    assert [row[3] for row in body] == ["ok"] * 5 + ["blow-up"]
    k, x0, last = np.array([[row[1], row[2], row[5]] for row in body[:5]], float).T
    np.testing.assert_allclose(last, x0 / (k * x0 + (1 - k * x0) * np.e), rtol=1e-6)


def test_underflow_is_not_passed_off_as_extinction(run):
    outcome = run(ALLEE.replace("r = 1, k = 1", "r = 1000, k = 0"), "--json")
    assert outcome.json["log_xs"][-1] == [pytest.approx(np.log(2) - 1000)]
    assert "Warning: Some abundances are too small" in outcome.err


def test_an_unusable_folder_is_refused_before_the_work(run):
    outcome = run(LOGISTIC, "--out", "study.toml/out")
    assert outcome.code == 2
    assert outcome.err.endswith("study.toml is not a folder.\n")
    assert "Simulating" not in outcome.err


def test_a_late_failure_to_save_still_prints_the_result(run):
    Path("out/results.json").mkdir(parents=True)
    outcome = run(LOGISTIC, "--out", "out", "--json")
    assert (outcome.code, len(outcome.json["xs"])) == (1, 6)
    assert "Cannot write" in outcome.err
    assert [path.name for path in Path("out").iterdir()] == ["results.json"]
