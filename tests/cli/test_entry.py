import dataclasses
import inspect
import io
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest
import typer

import lvjax as lv
from lvjax.cli.commands import app
from lvjax.cli.listing import family_records
from lvjax.cli.report import to_csv
from lvjax.cli.terminal import progress_display
from lvjax.models.catalogue import FAMILIES


def test_version_and_help(lvjax):
    assert lvjax("--version") == (0, f"lvjax {lv.__version__}\n", "")
    code, out, _ = lvjax("--help")
    assert code == 0
    assert all(f"\n  {command} " in out for command in ("fit", "run", "models", "demo"))


def test_models_lists_every_family(lvjax):
    out = lvjax("models").out
    for name, family in FAMILIES.items():
        assert f"{name}: " in out
        assert all(line in out for line in family.formula)
    assert "k > 0, f >= 0 (default 0)" in out
    assert "reactions: " in out


def record_of(family):
    parameters = {}
    for field in dataclasses.fields(family):
        if spec := field.metadata.get("spec"):
            parameters[field.name] = {"constraint": spec.constraint}
            if spec.axes:
                parameters[field.name]["axes"] = list(spec.axes)
            if field.default is not dataclasses.MISSING:
                parameters[field.name]["default"] = field.default
    names = {"equations": family.formula, "species": family.species, "roles": family.roles}
    lists = {key: list(values) for key, values in names.items() if values}
    return {"purpose": inspect.getdoc(family).partition("\n")[0], **lists, "parameters": parameters}


def test_the_listing_says_what_the_classes_say():
    listed = family_records()
    for name, family in FAMILIES.items():
        record = record_of(family)
        assert listed.get(name) == record, f"{name} must declare itself in literals"
        assert list(listed[name]["parameters"]) == list(record["parameters"])
    assert list(listed) == list(FAMILIES)


def test_models_as_json(lvjax):
    families = {name: record_of(family) for name, family in FAMILIES.items()}
    assert lvjax("models", "--json").json == {"ok": True, "families": families}


def test_help_and_models_do_not_import_jax():
    helps = [[name, "--help"] for name in typer.main.get_command(app).commands]
    calls = [["--help"], ["--version"], ["models"], ["models", "--json"], *helps]
    script = f"""
import runpy, sys
for arguments in {calls}:
    sys.argv[1:] = arguments
    try:
        runpy.run_module("lvjax", run_name="__main__")
    except SystemExit as stop:
        assert stop.code == 0, arguments
    assert not {{"jax", "jaxlib", "numpy"}} & set(sys.modules), arguments
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("Usage: lvjax") == 1 + len(helps)


@pytest.mark.parametrize("arguments", [["run", "absent.toml"], ["fit", "a.csv"], ["run", "--x"]])
def test_json_is_one_object_even_for_bad_input(lvjax, arguments):
    outcome = lvjax(*arguments, "--json")
    assert (outcome.code, outcome.json["ok"]) == (2, False)
    assert "Error:" in outcome.err


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted."),
        (lv.ComputationError("[/bold] no"), 1, "Error: [/bold] no"),
        (MemoryError(), 1, "Error: Out of memory."),
    ],
)
def test_endings(lvjax, monkeypatch, error, code, message):
    def fail(*_):
        # The main thread has to stay free for Ctrl-C.
        assert threading.current_thread() is not threading.main_thread()
        raise error

    monkeypatch.setattr("lvjax.cli.studies.fit.FitStudy.run", fail)
    outcome = lvjax("demo")
    assert (outcome.code, outcome.out, outcome.err.strip()) == (code, "", message)


def test_progress_is_a_few_plain_lines_in_a_log(capsys):
    with progress_display() as progress:
        for done in range(101):
            progress("Fitting", done, 100)
    assert capsys.readouterr() == ("", "".join(f"Fitting: {n}/100\n" for n in range(0, 101, 25)))


def test_progress_on_a_terminal_takes_text_literally(monkeypatch, capsys):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_display() as progress:
        progress("first", 0, 0)
        progress("[/bold]", 1, 2)
    assert "[/bold]" in terminal.getvalue()
    assert "50%" in terminal.getvalue()
    assert capsys.readouterr().out == ""


def test_csv_neutralises_text_and_leaves_numbers():
    table = pd.DataFrame({"+a": [-1.5], "b": [" @c"]}, pd.Index(["-d"], name="=e"))
    assert to_csv(table).splitlines() == ["'=e,'+a,b", "'-d,-1.5,' @c"]


@pytest.mark.skipif(os.name == "nt", reason="Windows reports a closed pipe in another way")
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "lvjax", "models"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")


def test_matplotlib_and_pandas_wait_until_they_are_needed():
    script = (
        "import sys, lvjax, lvjax.cli; print({'matplotlib', 'pandas'} & set(sys.modules));"
        "print(lvjax.plot.trajectory.__name__, hasattr(lvjax, 'plto'))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "set()\ntrajectory False\n", done.stderr
