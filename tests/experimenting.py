"""Runs a script of experiments/ in this process, where it shares compilations with the others."""

import json
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
sys.path.append(str(FOLDER))

import record  # noqa: E402

# These have a test file of their own, so that two workers can share the experiments.
FITTING = ["hare_lynx", "one_step", "gause", "stein", "decision", "recovery", "noisy_recovery"]


def check_quick_run(name, out):
    results = record.perform(name, out, quick=True)
    if results["status"] == "skipped":
        pytest.skip(results["skipped"][0])
    assert results["status"] == "passed", record.summary(results)
    assert json.loads((out / name / "results.json").read_text()) == results
    assert (out / name / "figure.png").read_bytes().startswith(b"\x89PNG")
