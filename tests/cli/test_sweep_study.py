from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CONFIGS = Path(__file__).parents[2] / "configs"
# x' = x (k x - 1) is infinite before t = 1 if k x0 > 1.58.
ALLEE = """study = "sweep"
model = { family = "allee", parameters = { r = 1, k = 1 } }
[sweep]
x0 = 1
times = { start = 0, stop = 1, count = 5 }
chunk_size = 4
"""
GRID = 'grid = { k = [0.2, 0.5, 1.0], "x0[x]" = { start = 0.4, stop = 2, count = 5 } }\n'
RANGES = """ranges = { k = { start = 0.2, stop = 1 }, "x0[x]" = { start = 0.4, stop = 2 } }
samples = 64
"""


def test_a_grid_is_saved_resumed_and_guarded(run):
    outcome = run(ALLEE + GRID, "--json", "--out", "out")
    assert (outcome.code, outcome.json["counts"]) == (1, {"ok": 13, "blow-up": 2})
    assert "2 of 15 members failed" in outcome.json["failure"]
    assert "Sweeping: 15/15" in outcome.err
    assert Path("out/heatmap.png").exists()
    table = pd.read_parquet("out/sweep")
    inverse = table["k"] + (1 / table["x0[x]"] - table["k"]) * np.e
    for found in (table, pd.read_csv("out/members.csv")):
        np.testing.assert_allclose(found["final[x]"], 1 / inverse.where(inverse > 0), rtol=1e-6)

    Path("out/sweep/chunk-000002.parquet").unlink()
    resumed = run(ALLEE + GRID + "log_plot = true", "--out", "out")
    assert "Sweeping: 11/15\nSweeping: 15/15" in resumed.err
    assert "13 ok, 2 blow-up" in resumed.out
    changed = run(ALLEE.replace("r = 1", "r = 2") + GRID, "--out", "out")
    assert (changed.code, "differs in the model" in changed.err) == (2, True)
    pd.testing.assert_frame_equal(pd.read_parquet("out/sweep"), table)


def test_sobol_indices_fail_with_their_members_unless_filled(run):
    config = ALLEE + RANGES + "sobol_indices = true\n"
    outcome = run(config, "--json", "--out", "out")
    assert (outcome.code, outcome.json["sobol_indices"]["first"]) == (1, [[None, None]])
    assert not Path("out/sobol_indices.png").exists()
    filled = run(config + "fill = 10", "--out", "out")
    assert (filled.code, "They count as 10" in filled.err) == (0, True)
    assert Path("out/sobol_indices.png").exists()
    assert list(pd.read_csv("out/sobol_indices.csv")["parameter"]) == ["k", "x0[x]"]


def test_measurements_are_read_beside_the_config_and_noise_takes_the_seed(lvjax):
    Path("study").mkdir()
    Path("study/rate.csv").write_text("t,r\n0,0\n1,2\n")
    Path("study/noisy.toml").write_text(
        """study = "sweep"
        [model]
        equations = { x = "r*x" }
        parameters.r = { kind = "interpolated", file = "rate.csv" }
        noise.environmental = 0.3
        [sweep]
        x0 = 1
        times = [0, 2]
        samples = 400
        dt = 0.1
        seed = 3
        """
    )
    outcome = lvjax("run", "study/noisy.toml", "--out", "out")
    assert (outcome.code, "is given from" in outcome.err) == (0, True)
    logs = np.log(pd.read_parquet("out/sweep")["final[x]"])
    assert logs.mean() == pytest.approx(3 - 0.3**2, abs=3 * 0.3 * (2 / 400) ** 0.5)
    assert logs.std() == pytest.approx(0.3 * 2**0.5, rel=0.11)


@pytest.mark.exhaustive
def test_the_shipped_indices_follow_volterras_principle(lvjax):
    found = lvjax("run", CONFIGS / "classic_sobol.toml", "--json").json["sobol_indices"]
    # The means are c/d and a/b: products of a uniform and a log-uniform factor.
    uniform = 1 + 1 / 27
    log_uniform = (1.25 + 0.8) / (1.25 - 0.8) * np.log(1.25 / 0.8) / 2
    shares = np.array([uniform - 1, log_uniform - 1]) / (uniform * log_uniform - 1)
    np.testing.assert_allclose(found["first"], [[0, 0, *shares], [*shares, 0, 0]], atol=0.03)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "exactly one of grid, ranges"),
        (GRID + RANGES, "exactly one of grid, ranges"),
        (RANGES.replace("samples = 64", ""), "ranges needs samples"),
        (GRID + "samples = 4", "samples would be ignored"),
        (GRID + "seed = 1", "seed would be ignored"),
        (GRID + "sobol_indices = true", "not a grid"),
        (RANGES + "fill = 0", "only with sobol_indices"),
        ("grid = { k = [1] }\nlog_plot = true", "heat map"),
        (GRID + 'reduce = "lambda sol: sol.xs[-1]"', "Unknown reduction"),
    ],
)
def test_bad_configs(run, lines, message):
    outcome = run(ALLEE + lines, "--out", "out")
    assert (outcome.code, message in outcome.err, Path("out").exists()) == (2, True, False)
