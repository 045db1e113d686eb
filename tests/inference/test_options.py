"""An option is declared once, and the command line, configs and saved fits follow."""

import ast
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import lvjax as lv
from lvjax.inference.options import user_options

DECLARATION = """
colour: str | None = declare(
    None, ValueKind.TEXT, "HUE", "A new option.", choices=("red", "blue"), since=99
)
"""
SCRIPT = """
import dataclasses, json, sys, zipfile
from typer.testing import CliRunner
import lvjax as lv
import lvjax.inference.fit
from lvjax.cli.commands import app

def command(*arguments):
    return CliRunner().invoke(app, arguments)

assert "--colour HUE A new option." in " ".join(command("fit", "--help").output.split())

def show(model, data, settings, **_):
    raise LookupError(settings.colour)

lvjax.inference.fit.make_problem = show
lv.hare_lynx().to_pandas().to_csv("a.csv")
flag = "fit", "a.csv", "--model", "classic", "--colour"
assert command(*flag, "red").exception.args == ("red",)
assert "Did you mean 'blue'?" in str(command(*flag, "bleu").exception)
with open("a.toml", "w") as file:
    file.write('study = "fit"\\nmodel.family = "classic"\\n')
    file.write('fit = { data = "a.csv", colour = "blue" }')
assert command("run", "a.toml").exception.args == ("blue",)

old = lv.load_fit(sys.argv[1])
for colour, version in (None, 1), ("red", 99):
    dataclasses.replace(old, settings=dataclasses.replace(old.settings, colour=colour)).save("fit")
    header = json.loads(zipfile.ZipFile("fit").read("fit.json"))
    assert (header["version"], "colour" in header["settings"]) == (version, colour is not None)
    assert lv.load_fit("fit").settings.colour == colour
"""


def test_every_declared_option_is_a_keyword_and_the_others_are_for_python_alone():
    keywords = list(inspect.signature(lv.fit).parameters)[2:]
    assert user_options().keys() <= set(keywords)
    others = [name for name in keywords if name not in user_options()]
    assert others == ["species", "weights", "optimizer", "progress", "throw"]


def edit(path, name, change):
    """Apply `change` to the definition called `name` in a file."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    change(next(node for node in tree.body if getattr(node, "name", None) == name))
    path.write_text(ast.unparse(tree), encoding="utf-8")


def add_keyword(function):
    function.args.kwonlyargs.append(ast.arg("colour"))
    function.args.kw_defaults.append(ast.Constant(None))


def test_a_declaration_and_a_keyword_give_a_flag_a_key_a_check_and_a_place_in_the_file(tmp_path):
    copy = shutil.copytree(Path(lv.__file__).parent, tmp_path / "lvjax") / "inference"
    edit(copy / "options.py", "Settings", lambda c: c.body.extend(ast.parse(DECLARATION).body))
    edit(copy / "fit.py", "fit", add_keyword)
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, Path(__file__).with_name("hare_lynx_v1.lvfit").resolve()],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
