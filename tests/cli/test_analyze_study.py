import csv
from pathlib import Path

import numpy as np
import pytest

LOGISTIC = 'family = "logistic", parameters = { r = 1, k = 1 }'
RIVALS = """study = "analyze"
[model]
family = "glv"
species = ["=a", "b"]
parameters = { r = [3, 2], A = [[-1, -2], [-1, -1]] }
[analyze]
"""


def config(model):
    return f'study = "analyze"\nmodel = {{ {model} }}\n'


def figures():
    return {path.stem for path in Path("out").glob("*.png")}


def test_a_pair_gets_its_equilibria_theory_and_plane(run):
    result = run(RIVALS, "--json", "--out", "out").json
    found = {tuple(np.round(eq["x"], 12)): eq for eq in result["equilibria"]}
    assert found.keys() == {(0, 0), (3, 0), (0, 2), (1, 1)}
    np.testing.assert_allclose(found[1, 1]["eigenvalues"], [[2**0.5 - 1, 0], [-(2**0.5) - 1, 0]])
    assert found[3, 0]["invasion_rates"] == pytest.approx({"b": -1})
    assert (result["complete"], result["fates"]) == (True, [])
    assert "mutual exclusion" in str(result["theory"]["outcome"])
    header, *rows = csv.reader(Path("out/equilibria.csv").read_text().splitlines())
    assert header[:3] == ["'=a", "b", "kind"]
    a, b, kind, *_, real, imaginary = rows[-1]
    assert kind == "saddle"
    np.testing.assert_allclose(np.array([a, b, real, imaginary], float), [1, 1, 2**0.5 - 1, 0])
    assert figures() == {"phase_plane", "trace_determinant"}
    printed = run(RIVALS).out
    assert "4 equilibria" in printed
    assert "mutual exclusion" in printed


@pytest.mark.exhaustive
def test_starts_are_followed_to_their_ends(run):
    study = RIVALS + 'starts = [[2, 0.5], { "=a" = 0.5, b = 2 }]'
    fates = run(study, "--json").json["fates"]
    np.testing.assert_allclose([fate["equilibrium"] for fate in fates], [[3, 0], [0, 2]])
    assert [fate["survivors"] for fate in fates] == [["=a"], ["b"]]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ('family = "switch", parameters = { a = 0.05, b = 0.5 }', {"phase_line"}),
        (
            'family = "may-leonard", parameters = { alpha = 0.8, beta = 1.3 }',
            {"simplex", "phase_space", "interaction_graph"},
        ),
        ("random = { size = 6 }", {"interaction_graph"}),
        ("random = { size = 41 }", {"interactions"}),
    ],
)
def test_the_figures_suit_the_number_of_species(run, model, expected):
    outcome = run(config(model), "--json", "--out", "out")
    assert (outcome.code, figures()) == (0, expected)
    assert (outcome.json["theory"] is None) == ("switch" in model)


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (RIVALS + "starts = [1, 2]", "[[1, 2]]"),
        (RIVALS + "starts = [[1, 2, 3]]", "analyze.starts[0]"),
        (RIVALS + "t_end = 5", "no starts"),
        (RIVALS + "xlim = [2, 1]", "analyze.xlim"),
        (RIVALS + "log_plot = true\nstarts = [[1, 0]]", "absent"),
        (RIVALS + "lyapunov = true", "dissipative"),
        (config(LOGISTIC) + "analyze = { basins = true }", "would be ignored"),
        (config('equations = { x = "sin(t)" }'), "no equilibria"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(run, study, message):
    outcome = run(study, "--out", "out")
    assert outcome.code == 2
    assert message in outcome.err
    assert not Path("out").exists()
