import json
from typing import NamedTuple

import pytest

from lvjax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} in JSON"))


@pytest.fixture
def lvjax(capsys, tmp_path, monkeypatch):
    """Calls the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return call


@pytest.fixture
def run(lvjax, tmp_path):
    """Runs a config given as text or bytes."""

    def call(config, *arguments):
        raw = config.encode() if isinstance(config, str) else config
        (tmp_path / "study.toml").write_bytes(raw)
        return lvjax("run", "study.toml", *arguments)

    return call
