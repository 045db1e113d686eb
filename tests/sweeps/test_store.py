import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lvjax as lv
from lvjax.sweeps.fingerprint import digest

# Stops for good with half of its third chunk on the disk.
STALLING = """
import io, sys
import numpy as np, pyarrow.parquet as pq
import lvjax as lv

write = pq.write_table

def stall(table, file, **options):
    if table["member"][0].as_py() < 8:
        return write(table, file, **options)
    write(table, whole := io.BytesIO(), **options)
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    print("stalled", flush=True)
    sys.stdin.read()

pq.write_table = stall
grid = {"k": [0.2, 0.5, 1.0], "x0[x]": np.linspace(0.4, 2.0, 5)}
lv.sweep(lv.Allee(r=1, k=1), 1, np.linspace(0, 1, 5), grid=grid, chunk_size=4, out=sys.argv[1])
"""


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def whole(allee, tmp_path_factory):
    return allee(out=tmp_path_factory.mktemp("whole")).folder


@pytest.fixture
def folder(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "sweep")


def test_pandas_and_load_sweep_read_what_memory_holds(allee, whole):
    expected = allee()
    pd.testing.assert_frame_equal(pd.read_parquet(whole).set_index("member"), expected.to_pandas())
    loaded = lv.load_sweep(whole)
    pd.testing.assert_frame_equal(loaded.to_pandas(), expected.to_pandas())
    assert str(loaded) == str(expected)


def test_a_sweep_killed_mid_chunk_resumes_to_the_same_files(allee, whole, tmp_path):
    command = [sys.executable, "-c", STALLING, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline().strip() == b"stalled"
            with pytest.raises(lv.InputError, match="Another process is writing"):
                allee(out=tmp_path)
        finally:
            child.kill()
    assert len(list(tmp_path.glob(".*.partial"))) == 1
    assert list(pd.read_parquet(tmp_path)["member"]) == list(range(8))
    with pytest.raises(lv.InputError, match="lacks 2 of its 4 chunks"):
        lv.load_sweep(tmp_path)

    seen = []
    allee(out=tmp_path, chunk_size=None, progress=lambda *call: seen.append(call))
    assert [done for stage, done, _ in seen if stage == "Sweeping"] == [8, 12, 15]
    assert contents(tmp_path) == contents(whole)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"model": lv.Allee(r=1 + 1e-15, k=1)}, "the model"),
        ({"ts": [0, 0.2, 0.5, 0.75, 1]}, "the times"),
        ({"grid": {"k": [0.2, 0.5, 1.1], "x0[x]": np.linspace(0.4, 2.0, 5)}}, "the grid or sample"),
        ({"reduce": "max"}, "the reduction"),
        ({"rtol": 1e-6}, "the solver's options"),
        ({"chunk_size": 5}, r"chunk_size \(it was 4\)"),
    ],
)
def test_a_changed_sweep_does_not_resume(allee, whole, folder, changes, cause):
    with pytest.raises(lv.InputError, match=f"differs in {cause}\\. "):
        allee(out=folder, **changes)
    assert contents(folder) == contents(whole)


def test_edited_equations_of_a_subclass_do_not_resume(allee, tmp_path):
    def model(power):
        class Mine(lv.Model):
            species = ("x",)
            k: float = lv.parameter()

            def per_capita(self, t, x):
                return self.k - x**power

        return Mine(k=1)

    def stop(*_):
        raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            allee(model(2.0), out=tmp_path, progress=stop)
    with pytest.raises(lv.InputError, match="the model's equations"):
        allee(model(2.5), out=tmp_path)


def test_a_function_is_known_by_its_operations_and_hidden_constants():
    def of(function):
        return digest(jax.make_jaxpr(function)(np.ones(5000)))

    def weighted(middle):
        weights = np.ones(5000)
        weights[2500] = middle
        return lambda x: jax.jit(lambda y: jax.nn.relu(y @ weights))(x)

    assert of(weighted(2)) == of(weighted(2))
    functions = [
        *map(weighted, (2, 2 + 1e-15)),
        *(lambda x, c=c: x * c for c in (0.1, 0.1 + 1e-16)),
        *(lambda x: x - jnp.sin(x), lambda x: jnp.sin(x) - x, lambda x: x - jnp.cos(x)),
        *(lambda x, n=n: x**n for n in (2, 3)),
    ]
    assert len(set(map(of, functions))) == len(functions)


def test_a_callback_is_never_taken_for_unchanged(allee, folder):
    def hidden(sol):
        return jax.pure_callback(np.sqrt, sol.t_stop, sol.t_stop, vmap_method="expand_dims")

    with pytest.raises(lv.InputError, match="calls back into Python"):
        allee(out=folder, reduce=hidden)


def flip_a_value(path):
    """Not the least or greatest, which the file repeats as a statistic."""
    raw = bytearray(path.read_bytes())
    raw[raw.index(pd.read_parquet(path)["final[x]"][2].tobytes())] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize(
    "damage",
    [
        flip_a_value,
        lambda path: path.write_bytes(path.read_bytes()[:-9]),
        lambda path: path.write_bytes(b""),
        lambda path: shutil.copy(path.with_name("chunk-000000.parquet"), path),
    ],
)
def test_a_damaged_chunk_is_refused_and_then_computed_again(allee, whole, folder, damage):
    damage(folder / "chunk-000001.parquet")
    with pytest.raises(lv.InputError, match=r"chunk-000001\.parquet is damaged"):
        lv.load_sweep(folder)
    with pytest.warns(UserWarning, match="Chunk 1 .* is damaged"):
        assert allee(out=folder).counts == {"ok": 13, "blow-up": 2}
    assert contents(folder) == contents(whole)


def test_other_files_are_never_overwritten_or_mixed_in(allee, folder, tmp_path):
    other = allee(lv.Allee(r=2, k=1), out=tmp_path / "other").folder
    (other / "figure.png").touch()
    with pytest.warns(UserWarning, match=r"figure\.png is no part of the sweep"):
        allee(lv.Allee(r=2, k=1), out=other)
    shutil.copy(other / "chunk-000002.parquet", folder)
    with pytest.raises(lv.InputError, match="belongs to another sweep"):
        allee(out=folder)
    (folder / "_sweep.json").unlink()
    with pytest.raises(lv.InputError, match="new or empty folder"):
        allee(out=folder)
    with pytest.raises(lv.InputError, match="no sweep in"):
        lv.load_sweep(folder)
    with pytest.raises(lv.InputError, match="Cannot read a sweep"):
        allee(out=other / "figure.png")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: {"format": m["format"], "version": 2}, "version 2, but this lvjax reads only"),
        (lambda m: m | {"layout": m["layout"] | {"shape": [5, 3]}}, "is damaged"),
        (lambda m: [], "is damaged"),
    ],
)
def test_a_newer_or_damaged_manifest_is_refused(allee, folder, edit, message):
    path = folder / "_sweep.json"
    path.write_text(json.dumps(edit(json.loads(path.read_text()))))
    for attempt in (lambda: lv.load_sweep(folder), lambda: allee(out=folder)):
        with pytest.raises(lv.InputError, match=message):
            attempt()


def test_a_stored_sweep_of_version_1_opens(exact):
    """The folder is never written again: it stands for users' files."""
    stored = lv.load_sweep(Path(__file__).with_name("version_1"))
    assert (stored.varied, stored.counts) == (("k", "x0[x]"), {"ok": 13, "blow-up": 2})
    np.testing.assert_array_equal(stored.ok, exact[1])
    np.testing.assert_allclose(stored["final"], exact[0][..., -1:], rtol=1e-6)
