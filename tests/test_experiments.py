import ast
import json
import re

import numpy as np
import pytest
from experimenting import FITTING, FOLDER, check_quick_run, record

import lvjax as lv

SCRIPTS = [*record.NAMES, "record", "run_all"]
PUBLIC = {"lv": lv.__all__, "lv.plot": lv.plot.__all__, "lv.theory": lv.theory.__all__}


@pytest.mark.parametrize("name", [name for name in record.NAMES if name not in FITTING])
def test_quick_mode_passes_its_checks(name, tmp_path):
    check_quick_run(name, tmp_path)


def private_uses(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            if "lvjax" in (line := ast.unparse(node)) and line != "import lvjax as lv":
                yield line
        elif isinstance(node, ast.Attribute):
            listed = PUBLIC.get(ast.unparse(node.value), [node.attr])
            if node.attr not in listed or re.match("_[^_]", node.attr):
                yield ast.unparse(node)


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripts_use_only_public_names(name):
    assert not list(private_uses((FOLDER / f"{name}.py").read_text(encoding="utf-8")))


@pytest.mark.parametrize(
    "line",
    ["from lvjax import fit", "import lvjax.files", "lv.files", "lv.plot.style", "fit._rows"],
)
def test_a_private_name_would_be_noticed(line):
    assert list(private_uses(line))


@pytest.mark.parametrize("name", record.NAMES)
def test_the_gallery_has_a_command_and_a_small_figure(name):
    docs = FOLDER.parent / "docs"
    page = (docs / "gallery.md").read_text(encoding="utf-8")
    assert f"python experiments/{name}.py" in page and f"(figures/gallery/{name}.png)" in page
    assert (docs / "figures" / "gallery" / f"{name}.png").stat().st_size < 75_000


@pytest.fixture
def trial(tmp_path, monkeypatch):
    """Run an experiment of one statement from the command line, for its status and results."""
    monkeypatch.setattr(record, "FOLDER", tmp_path)
    monkeypatch.setattr(record, "NAMES", ["trial"])
    (tmp_path / "trial.toml").write_text("n = 1\nm = 5\n[quick]\nn = 2\n")

    def run(statement, *options):
        script = f"from record import published\ndef run(record):\n record.axes()\n {statement}"
        (tmp_path / "trial.py").write_text(script)
        with pytest.raises(SystemExit) as stop:
            record.main(arguments=["--out", str(tmp_path / "out"), *options])
        return stop.value.code, json.loads((tmp_path / "out/trial/results.json").read_text())

    return run


def test_results_record_settings_versions_and_checks(trial):
    status, results = trial("record.equal('n', record.settings['n'], 2, 'me')", "--quick")
    assert status == 0 and results["version"] == 1 and results["mode"] == "quick"
    assert results["settings"] == {"n": 2, "m": 5}
    assert results["versions"]["numpy"] == np.__version__
    check = {"name": "n", "passed": True, "found": 2, "expected": 2, "source": "me"}
    assert results["checks"] == [check]


@pytest.mark.parametrize(
    "statement",
    [
        "record.close('x', 1.1, 1, '', rtol=0.01)",
        "record.close('x', float('nan'), 1, '', atol=9)",
        "record.close('x', [], 1, '', atol=9)",
        "record.close('x', [1, 1], [1], '')",
        "record.between('x', [0.5, 2], 0, 1, '')",
        "record.bifurcations('x', [], [['fold', 1]], '')",
        "pass",
        "1 / 0",
    ],
)
def test_a_failure_sets_the_exit_status_and_stays_out_of_the_gallery(trial, tmp_path, statement):
    status, results = trial(statement, "--gallery", str(tmp_path / "gallery"))
    assert (status, results["status"]) == (1, "failed") and not (tmp_path / "gallery").exists()


def test_missing_data_skip_with_the_reason(trial, monkeypatch, capsys):
    monkeypatch.delenv("LVJAX_REFERENCE_DATA", raising=False)
    status, results = trial("published('counts.csv')")
    assert (status, results["status"]) == (0, "skipped")
    assert "LVJAX_REFERENCE_DATA" in capsys.readouterr().out


def test_an_unknown_name_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        record.main(arguments=["chaoss"])
    assert "no experiment is called 'chaoss'" in capsys.readouterr().err
