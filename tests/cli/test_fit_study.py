import csv
import dataclasses
import inspect
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv
from lvjax.cli.studies.fit import FitTable, _figures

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


def test_process_noise_is_a_flag_and_a_key(lvjax, counts):
    species = "hare,=$lynx_{$"
    flags = "--model", "classic", "--species", species, "--json"
    assert "--process shared" in lvjax("fit", counts, *flags).json["warnings"][0]
    result = lvjax("fit", counts, *flags, "--process", "shared", "--out", "out").json
    # From an extended Kalman filter.
    expected = {"a": 0.551, "b": 0.0267, "c": 0.752, "d": 0.0236}
    assert result["parameters"] == pytest.approx(expected, rel=0.02) and not result["warnings"]
    assert result["process"]["hare"] == pytest.approx(0.171, rel=0.02)
    assert result["settings"]["fit"]["process"] == "shared"
    saved = lv.load_fit("out/fit.lvfit")
    assert (saved.rss / 40) ** 0.5 == pytest.approx(0.198, rel=0.02)
    assert saved.process == result["process"]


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
        (["--model", "classic", "--fixed", "a"], "NAME=VALUE"),
        (["--model", "classic", "--fixed", "a=1,5"], "needs a number"),
        (["--model", "classic", "--bounds", "a=2:1"], "a low and a higher number"),
        (["--model", "classic", "--header", "0"], "line number from 1"),
        (["--model", "classic", "--equation", "x=-x"], "either --model"),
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


OPTIONS = """
    --species -,Lynx --select=A --series lake --decimal , --header 2 --na lost --error student-t
    --df 5 --noise species --detection-limit Lynx=0.5 --fixed b=1 --fixed x0[0]=2 --per-series a,c
    --shared x0 --bounds a=0.1: --bounds c=positive --starts 3 --solver dopri5 --seed 7
"""
TABLE = """
    species = ["-", "Lynx"]
    select = "A"
    series = "lake"
    decimal = ","
    header = 2
    na = ["lost"]
    error = "student-t"
    df = 5
    noise = "species"
    detection_limit = { Lynx = 0.5 }
    fixed = { b = 1, "x0[0]" = 2 }
    per_series = ["a", "c"]
    shared = "x0"
    bounds = { a = [0.1, inf], c = "positive" }
    starts = 3
    solver = "dopri5"
    seed = 7
"""


@pytest.fixture
def calls(monkeypatch):
    """The arguments that reach `fit`, which goes no further."""
    seen = []

    def record(model, data, *, throw, progress, **options):
        seen.append((model, data, options))
        raise lv.ComputationError("recorded")

    monkeypatch.setattr(lv, "fit", record)
    return seen


def test_options_and_config_reach_the_reader_and_the_fit_alike(lvjax, run, calls):
    Path("a.csv").write_text("day;of;count\nlake;t;lynx\nA;0;1,234\nA;1;lost\nB;0;3\n")
    lvjax("fit", "a.csv", "--model", "classic", *OPTIONS.split())
    run(f'study = "fit"\nmodel.family = "classic"\n[fit]\ndata = "a.csv"{TABLE}')
    assert len(calls) == 2
    for _, data, options in calls:
        np.testing.assert_array_equal(data.xs, [[np.nan, 1.234], [np.nan, np.nan]])
        assert options == {
            "error": "student-t",
            "df": 5,
            "noise": "species",
            "detection_limit": {"Lynx": 0.5},
            "fixed": {"b": 1, "x0[0]": 2},
            "per_series": ["a", "c"],
            "shared": ["x0"],
            "bounds": {"a": (0.1, None), "c": "positive"},
            "starts": 3,
            "solver": "Dopri5",
            "seed": 7,
        }


def test_text_models_and_penalties(lvjax, counts, calls):
    lvjax("fit", counts, "--equation", "x = r*x", "--param", "r=0.5", "--shared", "A[0,1],r")
    lvjax("fit", counts, "--model", "glv", "--penalty", "A=2", "--penalty", "kind=lasso")
    lvjax("fit", counts, "--model", "glv", "--penalty", "ridge", "--no-refine")
    (model, _, text), (_, _, lasso), (_, _, ridge) = calls
    assert (model.species, model.parameters, text["shared"]) == (
        ("x",),
        {"r": 0.5},
        ["A[0,1]", "r"],
    )
    assert lasso["penalty"] == {"A": 2, "kind": "lasso"}
    assert (ridge["penalty"], ridge["refine"]) == ("ridge", False)


def test_every_reader_choice_is_an_option(lvjax):
    text = lvjax("fit", "--help").out
    for name in list(inspect.signature(lv.read_series).parameters)[1:]:
        assert f"--{name.replace('_', '-')} " in text


def test_a_warning_is_printed_once_and_the_fit_is_saved(lvjax, counts, monkeypatch):
    def warned(*arguments, real=lv.fit, **options):
        return dataclasses.replace(real(*arguments, **options), warnings=("Take care.",))

    monkeypatch.setattr(lv, "fit", warned)
    code, out, err = lvjax("fit", counts, "--model", "classic", "--out", "out")
    assert (code, (out + err).count("Take care.")) == (0, 1)
    assert lv.load_fit("out/fit.lvfit").rss == pytest.approx(OPTIMUM, abs=1e-6)
    assert Path("out/residuals.png").exists()


def test_each_series_gets_a_panel():
    ts = np.arange(4.0)
    data = {f"${i}": lv.Series(ts, (i + 1) * np.exp(0.1 * ts**1.1)) for i in range(14)}
    fit = lv.fit(lv.GLV, data, penalty=1e-9, refine=False)
    figures = _figures(fit, FitTable(record="hare-lynx"))
    for stem in "fit", "residuals":
        titles = []
        for page in stem, f"{stem}_2":
            figures[page](figure := Figure())
            titles += [ax.get_title(loc="left") for ax in figure.axes]
        assert titles == [f"series ${i}" for i in range(14)] and len(figure.axes) == 2


def test_a_saved_fit_is_the_model_of_another_study(lvjax):
    Path("study").mkdir()
    saved = Path(__file__).parents[1] / "inference/hare_lynx_v1.lvfit"
    Path("study/pelts.lvfit").write_bytes(saved.read_bytes())
    config = 'study = "analyze"\n[model]\nfit = "pelts.lvfit"\nparameters = { c = 2, d = 0.5 }'
    Path("study/next.toml").write_text(config)
    found = lvjax("run", "study/next.toml", "--json").json
    model = lv.load_fit(saved).model
    ratio = float(model.a / model.b)
    assert found["equilibria"][-1]["x"] == pytest.approx([4, ratio])


def test_fixed_names_hold_the_values_of_the_model(run):
    outcome = run(
        'study = "fit"\nfit = { record = "hare-lynx", fixed = ["b"] }\n'
        'model = { family = "classic", parameters = { a = 0.5, b = 0.025, c = 0.8, d = 0.02 } }',
        "--json",
    )
    assert (outcome.code, outcome.json["parameters"]["b"]) == (0, 0.025)
