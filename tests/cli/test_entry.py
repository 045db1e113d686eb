import io
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest

import lvjax as lv
from lvjax.cli.formats import to_csv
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
