import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lvjax as lv
from lvjax.sweeps import capacity

TS = np.linspace(0, 1, 5)


def spread(sol):
    return {"spread": jnp.ptp(sol["x"]), "ends": sol.ts[jnp.array([0, -1])]}


@pytest.fixture(scope="module")
def result(allee):
    return allee(reduce=["final", "min", "max", "mean", "survivors", spread], threshold=0.7)


def test_reductions_match_the_closed_form_and_failures_are_nan(result, exact):
    xs, ok = exact
    expected = {
        "final[x]": xs[..., -1],
        "min[x]": xs.min(axis=-1),
        "max[x]": xs.max(axis=-1),
        "mean[x]": np.trapezoid(xs, TS),
        "survivors": np.where(ok, xs[..., -1] > 0.7, np.nan),
        "spread": np.ptp(xs, axis=-1),
        "ends[0]": np.where(ok, 0, np.nan),
        "ends[1]": np.where(ok, 1, np.nan),
    }
    assert result.outputs == tuple(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(result[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    np.testing.assert_array_equal(result.ok, ok)
    np.testing.assert_array_equal(result.status == "blow-up", ~ok)
    assert result["t_stop"][2, 4] == pytest.approx(np.log(2), rel=1e-6)
    assert (result["final"].shape, result["ends"].shape) == ((3, 5, 1), (3, 5, 2))


def test_the_result_prints_tabulates_and_pickles(result, exact):
    assert str(result).startswith("Sweep: 3 x 5 members on a grid of k, x0[x]\n13 ok, 2 blow-up\n")
    final = exact[0][..., -1]
    statistics = [np.nanmin(final), np.nanmean(final), np.nanmax(final), 13]
    assert list(result.summary["final[x]"].values()) == pytest.approx(statistics, rel=1e-6)
    table = pickle.loads(pickle.dumps(result)).to_pandas()
    assert list(table.index) == list(range(15))
    assert table.loc[14, ["k", "x0[x]", "status"]].tolist() == [1.0, 2.0, "blow-up"]
    assert list(result.to_pandas(["spread"])) == ["spread"]
    with pytest.raises(lv.InputError, match="Did you mean 'spread'"):
        result["spraed"]


def test_results_do_not_depend_on_the_chunk_size(allee):
    drawn = {"grid": None, "ranges": {"k": (0.1, 2, "log"), "x0[x]": (0.4, 2)}, "samples": 15}
    small, large = (allee(**drawn, chunk_size=size).to_pandas() for size in (4, None))
    assert set(small["status"]) == {"ok", "blow-up"}
    assert small[["k", "x0[x]", "status"]].equals(large[["k", "x0[x]", "status"]])
    np.testing.assert_allclose(small["final[x]"], large["final[x]"], rtol=1e-10)


def test_new_values_and_a_short_last_chunk_do_not_recompile(allee, compilations):
    allee(grid={"k": [0.1, 0.2], "x0[x]": [1, 2]}, rtol=1e-8, reduce=lambda sol: sol.xs[-1, 0])
    compilations.clear()
    seen = []
    model, report = lv.Allee(r=2, k=3), lambda *call: seen.append(call)
    allee(model, rtol=1e-7, reduce=lambda sol: sol.xs[-1, 0], progress=report)
    assert not compilations
    assert seen == [("Sweeping", done, 15) for done in (0, 4, 8, 12, 15)]


def test_a_transient_is_dropped_and_a_changed_closure_is_seen(allee, exact):
    def scaled(sol):
        return factor * sol.xs.max()

    for factor in (1.0, 2.0):
        found = allee(reduce=scaled, transient=0.5)["scaled"]
        np.testing.assert_allclose(found, factor * exact[0][..., 2:].max(axis=-1), rtol=1e-6)


@pytest.mark.exhaustive
def test_entries_of_a_matrix_vary(capsys):
    model = lv.GLV(r=[1, 1], A=[[-1, 0], [0, -1]], species=["u", "v"])
    ranges = {"A[u,v]": (-0.5, 0), "A[1,0]": (-0.5, 0)}
    found = lv.sweep(model, [1, 1], [0, 100], ranges=ranges, samples=8, progress=True)
    a, b = found["A[u,v]"], found["A[1,0]"]
    np.testing.assert_allclose(found["final"].T, np.array([1 + a, 1 + b]) / (1 - a * b), rtol=1e-6)
    captured = capsys.readouterr()
    assert "100%" in captured.err
    assert not captured.out


SAMPLE = {"grid": None, "ranges": {"k": (1, 2)}, "samples": 4}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": None}, "Give grid="),
        ({"seed": 1}, "seed would be ignored"),
        ({"grid": {"kk": [1]}}, "Did you mean 'k'"),
        ({"grid": {"k": []}}, "list of numbers"),
        ({"grid": {"k": [1, np.nan]}}, "finite"),
        ({"grid": {"k": [1, -1, 2]}}, "k must be zero or positive"),
        ({"grid": {"x0[x]": [1, -1]}}, "x0 must be zero or positive"),
        ({"grid": {"x0": [1]}}, "name an entry"),
        ({"grid": {"x0[x]": [1], "x0[0]": [1]}}, "same number"),
        ({"grid": dict.fromkeys("rkc", np.ones(10_000))}, "10000 x 10000 x 10000"),
        (SAMPLE | {"ranges": {"k": (2, 1)}}, "from low to high"),
        (SAMPLE | {"ranges": {"k": (0, 1, "log")}}, "start above 0"),
        (SAMPLE | {"ranges": {"k": [1, 2, 3]}}, r"must be \(low, high\)"),
        (SAMPLE | {"samples": 2.5}, "whole number"),
        (SAMPLE | {"sampling": "halton"}, "Unknown sampling"),
        (SAMPLE | {"samples": 10**8}, "chunks, past the limit"),
        ({"model": lv.Allee(r=[1, 2], k=1)}, "r has some"),
        ({"reduce": "maen"}, "Did you mean 'mean'"),
        ({"reduce": ["min", "min"]}, "Two reductions"),
        ({"reduce": "survivors"}, "give threshold"),
        ({"threshold": 1}, "would be ignored"),
        ({"reduce": "mean", "transient": 1}, "at least two"),
        ({"transient": 2}, "past the last saved time"),
        ({"reduce": lambda sol: 1 if sol.xs[0, 0] > 1 else 0}, "jnp.where"),
        ({"reduce": lambda sol: np.asarray(sol.xs)}, "jax.numpy"),
        ({"reduce": lambda sol: None}, "real number"),
        ({"reduce": lambda sol: 1j * sol.xs}, "real number"),
        ({"reduce": lambda sol: {"k": 1}}, "Two columns"),
        ({"rtol": -1.0}, "rtol must be positive"),
        ({"rtoll": 1e-6}, "Did you mean 'rtol'"),
        ({"key": 0}, "no noise"),
        ({"members": 3}, "give samples"),
        ({"throw": True}, "keeps its status"),
        ({"chunk_size": 0}, "chunk_size must be"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(allee, tmp_path, changes, message):
    with pytest.raises(lv.InputError, match=message):
        allee(out=tmp_path / "out", **changes)
    assert not list(tmp_path.iterdir())


def test_what_cannot_fit_is_refused_up_front(allee, result, monkeypatch, tmp_path):
    huge = {"grid": None, "ranges": {"k": (0, 1)}, "samples": 10**9}
    with pytest.raises(lv.InputError, match=r"The sweep needs about .* GB in"):
        allee(**huge, chunk_size=1000, reduce=lambda sol: jnp.ones(10_000), out=tmp_path / "out")
    assert not list(tmp_path.iterdir())

    monkeypatch.setattr(capacity, "available_memory", lambda: 1e9)
    with pytest.raises(lv.InputError, match=r"but 1 GB are free\. Write it to a folder"):
        allee(**huge, chunk_size=None)
    with pytest.raises(lv.InputError, match="Lower chunk_size"):
        allee(**huge, chunk_size=10**7)
    monkeypatch.setattr(capacity, "available_memory", lambda: 100)
    with pytest.raises(lv.InputError, match="fewer columns"):
        result.to_pandas()


def test_each_member_has_its_own_noise_whatever_the_chunks():
    model = lv.Scenario(lv.GLV(r=[0.1], A=[[0]]), noise=lv.Noise(environmental=0.3))
    expected = lv.ensemble(model, 1, [0, 1], members=6, key=7, dt=0.25).xs[:, -1]
    assert len(np.unique(expected)) == 6
    found = lv.sweep(model, 1, [0, 1], samples=6, key=jax.random.key(7), dt=0.25, chunk_size=4)
    np.testing.assert_allclose(found["final"], expected, rtol=1e-12)


@pytest.mark.exhaustive
def test_delays_vary_with_a_history_that_changes_and_a_past_that_needs_room():
    def history(t):
        return level

    # Within the first delay, x' = -x(t - tau) is constant. Then x gains level (t - tau)^2 / 2.
    model, taus = lv.Equations({"x": "-x(t - tau)"}, {"tau": 1}), np.array([0.4, 0.5, 0.6])
    for level in (1.0, 0.5):
        found = lv.sweep(
            model, level, [0, 0.8], grid={"tau": taus}, history=history, max_dt=1e-3, chunk_size=2
        )
        exact = level * (0.2 + (0.8 - taus) ** 2 / 2)
        np.testing.assert_allclose(found["final[x]"], exact, rtol=1e-6)


def test_a_constraint_between_two_parameters_holds_for_every_member():
    model = lv.Logistic(r=lv.Ramp(first=1, last=2, start=0, end=1), k=1)
    with pytest.raises(lv.InputError, match="must end after it starts"):
        lv.sweep(model, 1, [0, 1], grid={"r.start": [0, 2], "r.end": [1, 3]})
