"""A family is one class and its export: a copy of the package gets one, and nothing else."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import lvjax as lv

FAMILY = '''
from typing import ClassVar

import jax.numpy as jnp

from lvjax.models.model import Model
from lvjax.models.parameters import parameter


class GompertzGrowth(Model):
    """Growth that slows with the logarithm of abundance."""

    species = ("x",)
    r: float = parameter("nonnegative")
    k: float = parameter("positive", default=10.0)
    formula: ClassVar = ("x' = r x log(k/x)",)

    def per_capita(self, t, x):
        return self.r * jnp.log(self.k / x)
'''
EXPORT = "from .models.families.gompertz import GompertzGrowth as GompertzGrowth\n"
CONFIG = """
study = "simulate"
model = { family = "gompertz-growth", parameters = { r = 1 } }
simulate = { x0 = 1, times = [0, 2] }
"""


def exact(t, r, k):
    """From x(0) = 1."""
    return k ** (1 - math.exp(-r * t))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("extended")
    package = shutil.copytree(Path(lv.__file__).parent, folder / "lvjax")
    (package / "models/families/gompertz.py").write_text(FAMILY)
    with (package / "__init__.pyi").open("a") as stub:
        stub.write(EXPORT)
    return folder


def python(folder, *arguments):
    """What Python prints in `folder`, whose copy of the package it finds first."""
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_is_listed(folder):
    assert (
        "gompertz-growth: Growth that slows with the logarithm of abundance.\n"
        "    x' = r x log(k/x)\n"
        "    parameters: r >= 0, k > 0 (default 10)\n"
    ) in python(folder, "-m", "lvjax", "models")


def test_it_is_simulated_from_a_config_fitted_saved_and_loaded(folder):
    (folder / "run.toml").write_text(CONFIG)
    rows = [f"{t},{exact(t, 0.4, 25) * (1 + 1e-6 * (-1) ** t)}" for t in range(12)]
    (folder / "cells.csv").write_text("\n".join(["day,cells", *rows]))
    script = """
import json, lvjax as lv
from lvjax.cli import main
assert main(["run", "run.toml", "--out", "run"]) == 0
assert main(["fit", "cells.csv", "--model", "gompertz-growth", "--out", "fit"]) == 0
model = lv.load_fit("fit/fit.lvfit").model
assert type(model) is lv.GompertzGrowth
print(json.dumps([float(model.r), float(model.k)]))
"""
    fitted = json.loads(python(folder, "-c", script).splitlines()[-1])
    assert fitted == pytest.approx([0.4, 25], rel=1e-4)
    run = pd.read_csv(folder / "run/trajectory.csv")
    assert run["x"].iloc[-1] == pytest.approx(exact(2, 1, 10), rel=1e-6)
