import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest

import lvjax as lv

# The least sum of squared log residuals of the hare and lynx record, found with SciPy.
OPTIMUM = 2.018661


@pytest.fixture
def counts(tmp_path):
    """The record with the predator first, under a name that is a formula and broken math."""
    record = lv.hare_lynx().to_pandas()[["lynx", "hare"]].rename(columns={"lynx": "=$lynx_{$"})
    (tmp_path / "study").mkdir()
    record.to_csv(path := tmp_path / "study/counts.csv")
    return path


def test_demo_prints_the_optimum_and_says_where_its_figure_is(lvjax):
    code, out, err = lvjax("demo")
    figure = Path("results/demo/fit.png")
    assert code == 0
    assert "2.01866" in out
    assert f"Wrote {figure}" in err
    assert figure.read_bytes().startswith(b"\x89PNG")


def test_fit_finds_the_prey_and_saves_its_tables(lvjax, counts):
    outcome = lvjax("fit", counts, "--model", "Classic", "--json", "--out", "out")
    result = outcome.json
    assert (outcome.code, result["rss"]) == (0, pytest.approx(OPTIMUM, abs=1e-6))
    assert (result["error"], result["failure"]) == ("lognormal", None)
    assert list(result["x0"]) == ["hare", "=$lynx_{$"]
    assert result["parameters"].keys() == set("abcd") <= result["stderr"].keys()
    assert any("prey" in note for note in result["notes"])
    rows = list(csv.DictReader(Path("out/fitted.csv").read_text().splitlines()))
    assert [row["species"] for row in rows] == ["hare", "'=$lynx_{$"] * 21
    residuals = [np.log(float(row["observed"]) / float(row["fitted"])) for row in rows]
    assert np.sum(np.square(residuals)) == pytest.approx(OPTIMUM, abs=1e-5)


def test_data_are_found_beside_the_config_and_failure_exits_1(lvjax, counts, monkeypatch):
    def unconverged(*arguments, real=lv.fit, **options):
        assert (options["seed"], options["throw"]) == (3, False)
        return dataclasses.replace(real(*arguments, **options), status="no convergence")

    monkeypatch.setattr(lv, "fit", unconverged)
    (config := counts.with_name("fit.toml")).write_text(
        'study = "fit"\nmodel.family = "classic"\n'
        'fit = { data = "counts.csv", species = ["hare", "=$lynx_{$"], seed = 3 }'
    )
    outcome = lvjax("run", config, "--json", "--out", "out")
    assert (outcome.code, outcome.json["ok"]) == (1, False)
    assert "The fit failed" in outcome.err
    assert Path("out/fit.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "clasic"], "Did you mean 'classic'?"),
        (["--model", "classic", "--species", "hair"], "Did you mean 'hare'?"),
        (["--model", "classic", "--species", "hare,"], "names between commas"),
        (["--model", "classic", "--error", "lognormel"], "lognormal"),
    ],
)
def test_bad_options_make_no_folder(lvjax, counts, arguments, message):
    code, out, err = lvjax("fit", counts, *arguments, "--out", "out")
    assert (code, out, Path("out").exists()) == (2, "", False)
    assert message in err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("{}", "exactly one of data, record; got none"),
        ('{ data = "absent.csv" }', "Cannot read absent.csv"),
        ('{ record = "hare_lynx" }', "Did you mean 'hare-lynx'?"),
        ('{ record = "hare-lynx", time = "year" }', "not of a record"),
    ],
)
def test_bad_sources(run, table, message):
    outcome = run(f'study = "fit"\nmodel.family = "classic"\nfit = {table}')
    assert outcome.code == 2
    assert message in outcome.err
