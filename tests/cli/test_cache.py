import json
import os
import subprocess
import sys
import types

import pytest

from lvjax.cli import cache

# The command as a process of its own, with its cache in a given folder. It counts the programs that
# it needed, and those that it found. "tiny" stands in for a study that is quick to compile.
SCRIPT = """
import json, os, pathlib, sys, platformdirs
for name in [name for name in os.environ if name.startswith("JAX_") and "CACHE" in name]:
    del os.environ[name]
home = pathlib.Path(sys.argv.pop(1))
platformdirs.user_cache_path = lambda *_, **__: home

import lvjax.cli.commands, jax
from lvjax.cli import main

@lvjax.cli.commands.app.command()
def tiny():
    print(jax.jit(lambda x: 6 * x)(7))

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
jax.monitoring.register_event_duration_secs_listener(lambda event, _, **__: events.append(event))
code = main()
needed = events.count("/jax/core/compile/backend_compile_duration")
print(json.dumps([code, needed, events.count("/jax/compilation_cache/cache_hits")]))
"""


def command(home, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, home, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    *out, counts = done.stdout.splitlines()
    code, needed, found = json.loads(counts)
    assert code == 0, done.stderr
    assert needed
    return types.SimpleNamespace(out=out, err=done.stderr, compiled=needed - found)


def test_a_damaged_entry_is_replaced_and_then_nothing_is_compiled(tmp_path):
    first = command(tmp_path, "tiny")
    (entry,) = (tmp_path / "compiled").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    second, third = command(tmp_path, "tiny"), command(tmp_path, "tiny")
    assert [run.compiled for run in (first, second, third)] == [1, 1, 0]
    assert (second.out, second.err) == (third.out, third.err) == (["42"], "")


@pytest.mark.exhaustive
@pytest.mark.parametrize("study", ["demo", "simulation"])
def test_a_second_run_compiles_nothing(tmp_path, request, study):
    config = request.config.rootpath / "configs" / "predator_prey.toml"
    arguments = [*(["demo"] if study == "demo" else ["run", config]), "--out", tmp_path / "out"]
    first, second = command(tmp_path, *arguments), command(tmp_path, *arguments)
    assert (first.compiled > 0, second.compiled) == (True, 0)
    assert (first.out, first.err) == (second.out, second.err)


class Config(types.SimpleNamespace):
    jax_compilation_cache_dir = None
    jax_enable_compilation_cache = True
    jax_compilation_cache_max_size = -1

    def update(self, name, value):
        setattr(self, name, value)


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(cache.platformdirs, "user_cache_path", lambda *_, **__: tmp_path / "home")
    return tmp_path / "home"


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's convention")
def test_the_folder_is_in_the_users_cache_and_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    cache._configure(config := Config())
    folder = tmp_path / "lvjax" / "compiled"
    assert config.jax_compilation_cache_dir == str(folder)
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "choice",
    [
        {"jax_compilation_cache_dir": "mine"},
        {"jax_enable_compilation_cache": False},
        {"jax_compilation_cache_max_size": 0},
    ],
)
def test_the_users_own_settings_are_left_alone(home, choice):
    cache._configure(config := Config(**choice))
    assert vars(config) == choice
    assert not home.exists()


def test_a_folder_that_cannot_be_made_means_no_cache(home):
    home.write_text("a file in its place")
    cache._configure(config := Config())
    assert not vars(config)


def test_the_least_recently_used_entries_make_room(home):
    (folder := home / "compiled").mkdir(parents=True)
    for name, read, written in [
        ("a-cache", 9, 1),
        ("b-cache", 2, 2),
        ("c-cache", 3, 3),
        ("d", 0, 0),
    ]:
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (read, written))
    cache._configure(config := Config(jax_compilation_cache_max_size=250))
    assert {entry.name for entry in folder.iterdir()} == {"a-cache", "c-cache", "d"}
    assert config.jax_compilation_cache_max_size == -1
