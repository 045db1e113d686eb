import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lvjax import InputError
from lvjax.cli.config import MAX_CONFIG_BYTES, parse_config, read_config

ROOT = Path(__file__).parents[2]
GOOD = """study = "simulate"
[model]
family = "logistic"
species = ["lièvre"]
parameters = { r = 1, k = 10 }
[simulate]
x0 = [1]
times = { start = 0, stop = 5, count = 6 }
"""
TIMES = "{ start = 0, stop = 5, count = 6 }"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("times", "tims", "simulate.tims: Unknown key 'tims'. Did you mean 'times'?"),
        ("count", "cuont", "simulate.times.cuont: Unknown key 'cuont'. Did you mean 'count'?"),
        ("[model]", "[modle]", "Did you mean 'model'?"),
        ('"simulate"', '"simulat"', "Did you mean 'simulate'?"),
        ('"simulate"', '"fit"', "[simulate] would be ignored"),
        ('study = "simulate"', "", "study is missing"),
        ("study", "version = 2\nnew = 1\nstudy", "version 2, but this lvjax reads only up to"),
        ("study", "version = true\nstudy", "version must be a whole number"),
        ('"logistic"', '"logistc"', "Did you mean 'logistic'?"),
        ('"logistic"', "\u201clogistic\u201d", "straight quotes"),
        ("family", 'equations = {x = "x"}\nfamily', "got family and equations"),
        ("family", 'constraints = {r = "real"}\nfamily', "only with equations or reactions"),
        ("k = 10", "K = 10", "model.parameters.K: Unknown parameter 'K'. Did you mean 'k'?"),
        (", k = 10", "", "logistic needs k"),
        (
            "k = 10",
            'k = "10"',
            'parameters.k: Expected a finite number, or a list of them; got "10"',
        ),
        ("k = 10", "k = true", "got true"),
        ("k = 10", "k = [1, 2]", "model.parameters.k must be a number"),
        ("k = 10", "k = -1", "k must be positive"),
        ("x0 = [1]", "", "simulate.x0: This is required"),
        ("[1]", "[-1]", "zero or positive"),
        ("[1]", "[nan]", "got nan"),
        ("[1]", "[1, 2]", "must have shape (1,)"),
        ("[1]", "{ hare = 1 }", "Unknown species"),
        pytest.param("[1]", "[" * 5000 + "]" * 5000, "nested too deeply", id="deep"),
        pytest.param("[1]", "9" * 400, "Expected a finite number", id="huge"),
        (TIMES, "[0, 2, 1]", "sorted"),
        (TIMES, '[0, "a"]', "simulate.times[1]: Expected a number"),
        (TIMES, "10", "a range such as"),
        ("stop = 5", "stop = 0", "stop must be after start"),
        ("count = 6", "count = 6.5", "Expected a whole number"),
        ("count = 6", "count = 6, log = true", "start must be positive"),
        ("count = 6", "count = 10_000_000_000", "at most 1000000"),
        ("x0", "grid.r = { start = 1, stop = 2, count = 1_000_000 }\nx0", "limit of 5,000,000"),
        ("x0", "grid.q = [1]\nx0", "Unknown parameter 'q'"),
        ("x0", 'solver = "tsit"\nx0', "Did you mean 'tsit5'?"),
    ],
)
def test_a_fault_gets_one_message(run, old, new, message):
    code, out, err = run(GOOD.replace(old, new, 1))
    assert (code, out, err.count("Error:")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_as_other_systems_save_it(tmp_path, encoding, newline):
    (path := tmp_path / "a.toml").write_bytes(GOOD.replace("\n", newline).encode(encoding))
    assert read_config(path) == parse_config(tomllib.loads(GOOD))


def test_unreadable_files(run, lvjax):
    assert "Line 4 is not Unicode text" in run(GOOD.encode("cp1252")).err
    assert "at most 4,000,000 bytes" in run(b"#" * (MAX_CONFIG_BYTES + 1)).err
    assert "Cannot read absent.toml" in lvjax("run", "absent.toml").err
    assert lvjax("run", ".").code == 2


def test_the_manuals_configs_are_valid():
    page = (ROOT / "docs/configs.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    assert [parse_config(tomllib.loads(block)).study for block in blocks] == ["simulate"]


ANY_VALUE = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=3), st.dates()),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["start", "stop", "count", "size", "r"]), inner)
    ),
    max_leaves=5,
)
PLACES = [("model", key) for key in ("family", "parameters", "random", "species")] + [
    ("simulate", key) for key in ("x0", "times", "grid", "solver", "rtol", "max_steps")
]


@settings(max_examples=150)
@given(st.sampled_from(PLACES), ANY_VALUE)
def test_any_value_is_taken_or_refused_by_its_path(place, value):
    config = tomllib.loads(GOOD)
    table, key = place
    config[table][key] = value
    try:
        study = parse_config(config)
    except InputError as error:
        assert str(error).startswith(table)
        assert "Input should" not in str(error)
    else:
        assert parse_config(study.model_dump(exclude_none=True)) == study
