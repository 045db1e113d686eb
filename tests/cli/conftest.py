import json
import os
from typing import NamedTuple

import jax
import pytest

from lvjax.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda token: pytest.fail(f"{token} in JSON"))


@pytest.fixture(scope="session", autouse=True)
def cache_outside_the_home(tmp_path_factory):
    """A command run as a process of its own would fill the user's cache folder."""
    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            folder = jax.config.jax_compilation_cache_dir or tmp_path_factory.mktemp("compiled")
            patch.setenv("JAX_COMPILATION_CACHE_DIR", str(folder))
        yield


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
