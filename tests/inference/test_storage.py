import dataclasses
import hashlib
import io
import json
import zipfile
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest

import lvjax as lv
from lvjax.inference import storage
from lvjax.inference.options import Settings

# Written by lvjax 0.1.0. Never regenerate it: every later release must load it.
VERSION_1 = Path(__file__).with_name("hare_lynx_v1.lvfit")
# The same holds for this one, which has process noise and units.
VERSION_2 = Path(__file__).with_name("hare_lynx_v2.lvfit")
LABELS = {
    "units": {"lynx": "$x^2$ µg"},
    "time_name": "Datum",
    "time_unit": "weeks",
    "origin": "2024-03-01T06:30:00.25+02:00",
}


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    if isinstance(original, lv.Model):
        assert eqx.tree_equal(loaded, original)
    elif dataclasses.is_dataclass(original):
        for field in dataclasses.fields(original):
            assert_same(getattr(loaded, field.name), getattr(original, field.name))
    elif isinstance(original, dict):
        assert_same(list(loaded.items()), list(original.items()))
    elif isinstance(original, tuple | list):
        for pair in zip(loaded, original, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(loaded, original, strict=True)


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rewritten(path, changes):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members(VERSION_1) | changes).items():
            if content is not None:
                archive.writestr(name, content)
    return path


def header(**changes):
    return json.dumps(json.loads(members(VERSION_1)["fit.json"]) | changes)


def labelled(fit, **labels):
    return dataclasses.replace(fit, data=(fit.data[0].replace(**labels),))


def with_process(fit):
    settings = dataclasses.replace(fit.settings, process="shared")
    return dataclasses.replace(fit, settings=settings, names=(*"abcd", "process", "noise"))


def version_of(fit, path):
    fit.save(path)
    return json.loads(members(path)["fit.json"])["version"]


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def test_a_fit_loads_whole_and_works(tmp_path):
    fit = lv.fit(lv.Classic, lv.hare_lynx())
    fit.save(tmp_path / "fit")
    loaded = lv.load_fit(tmp_path / "fit")
    assert_same(loaded, fit)
    assert loaded.intervals() == fit.intervals() and str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.predict().xs, fit.predict().xs)
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


def test_every_setting_and_value_that_is_not_finite_survives(tmp_path):
    xs = [[1.0, 0.0], [np.nan, 2.0], [3.0, 1.0]]
    data = tuple(
        lv.Series(
            [0, 1, 2.5],
            xs,
            ["Ä/1", "b"],
            name=name,
            inputs={"drug": [0, 1, 0]},
            weights=[1, 0, 2],
            ordered=False,
            notes=["µg"],
        )
        for name in ("left", "../right")
    )
    settings = Settings(
        error="student-t",
        noise="species",
        df=7.0,
        detection_limit={"b": 0.5},
        fixed={"A": [[-1.0, 0.0], [0.5, -1.0]], "B": 0.25},
        per_series=("r[0]",),
        shared=("x0",),
        bounds={"r[0]": (-np.inf, 3.0), "r[1]": "positive", "x0": ([0.1, 0.2], None)},
        inputs={"drug": "u[0]"},
        rtol=1e-6,
        solver="Dopri5",
        penalty={"kind": "ridge", "A": 2.25, "r": 9.0, "B": 0.25, "standardised": False},
        differences="forward",
        refine=False,
    )
    usual = Settings()
    unset = [name for name, value in vars(settings).items() if value == getattr(usual, name)]
    # No fit has both a penalty and process noise, which has a test of its own.
    assert unset == ["process"]
    fit = dataclasses.replace(
        lv.load_fit(VERSION_1),
        model=lv.DrivenGLV(r=[1, 2], A=-np.eye(2), B=[[1], [2]], u=[0], species=("Ä/1", "b")),
        data=data,
        settings=settings,
        names=("r[0]@left", "r[0]@../right", "r[1]", "x0[Ä/1]", "x0[b]"),
        estimates=np.arange(1.0, 6),
        covariance=np.full((5, 5), np.nan),
        undetermined=np.arange(5) > 2,
        at_bound=np.arange(5) < 1,
        noise=np.array([np.nan, 0.1]),
        rss=np.nan,
        log_likelihood=-np.inf,
        status="no convergence",
        warnings=("One.", "Two."),
    )
    fit.save(tmp_path / "fit")
    assert_same(lv.load_fit(tmp_path / "fit"), fit)
    json.loads(members(tmp_path / "fit")["fit.json"], parse_constant=pytest.fail)


def test_every_field_is_stored(tmp_path):
    """A new field needs a place in the format, and a default for files that lack it."""
    labelled(with_process(lv.load_fit(VERSION_1)), **LABELS).save(tmp_path / "fit")
    saved = members(tmp_path / "fit")
    top, series = json.loads(saved["fit.json"]), json.loads(saved["data.json"])[0]

    def arrays(folder):
        return {
            Path(n).stem for n in saved if n.endswith(".npy") and Path(n).parent == Path(folder)
        }

    for kind, stored in [
        (lv.Fit, {"model", "settings", "data", *top["result"], *arrays(".")}),
        (Settings, set(top["settings"])),
        (lv.Series, {*series, *arrays("data/0")}),
    ]:
        assert {field.name for field in dataclasses.fields(kind)} == stored
    assert top["libraries"]["lvjax"] == lv.__version__


def test_version_1_keeps_loading():
    fit = lv.load_fit(VERSION_1)
    # SciPy's least squares on logs.
    optimum = {"a": 0.540159, "b": 0.0271654, "c": 0.796386, "d": 0.0236946}
    assert fit.ok and fit.parameters == pytest.approx(optimum, rel=5e-6)
    assert fit.stderr["a"] == pytest.approx(0.0595, rel=2e-3)
    np.testing.assert_array_equal(fit.data[0].xs, lv.hare_lynx().xs)
    residuals = np.log(fit.data[0].xs) - fit.predict().log_xs
    assert np.sum(residuals**2) == pytest.approx(2.01866116, rel=1e-7)


def test_a_fit_that_version_1_holds_is_written_as_it_was(tmp_path):
    assert version_of(lv.load_fit(VERSION_1), tmp_path / "fit") == 1
    assert members(tmp_path / "fit")["data.json"] == members(VERSION_1)["data.json"]


@pytest.mark.parametrize("names", [*([name] for name in LABELS), list(LABELS)], ids=" ".join)
def test_units_and_dates_need_version_2_and_survive(tmp_path, names):
    fit = labelled(lv.load_fit(VERSION_1), **{name: LABELS[name] for name in names})
    assert version_of(fit, tmp_path / "fit") == 2
    assert_same(lv.load_fit(tmp_path / "fit"), fit)


def test_process_noise_needs_version_2_and_survives(tmp_path):
    fit = with_process(lv.load_fit(VERSION_1))
    assert version_of(fit, tmp_path / "fit") == 2
    assert_same(lv.load_fit(tmp_path / "fit"), fit)


def test_a_model_with_noise_needs_version_2(tmp_path):
    fit = lv.load_fit(VERSION_1)
    noisy = lv.Scenario(fit.model, noise=lv.Noise(environmental=0.1))
    assert version_of(dataclasses.replace(fit, model=noisy), tmp_path / "fit") == 2


def test_the_digest_is_as_documented():
    saved = members(VERSION_1)
    tables = [
        np.load(io.BytesIO(saved[f"data/0/{n}.npy"])) for n in ("ts", "xs", "weights", "inputs")
    ]
    content = saved["data.json"] + b"".join(table.tobytes() for table in tables)
    assert hashlib.sha256(content).hexdigest() == json.loads(saved["fit.json"])["data_sha256"]


def test_a_subclass_is_given_not_imported(tmp_path):
    class Mine(lv.Classic):
        pass

    fit = lv.load_fit(VERSION_1)
    fit = dataclasses.replace(fit, model=Mine(**fit.parameters, species=fit.model.species))
    fit.save(tmp_path / "fit")
    assert_same(lv.load_fit(tmp_path / "fit", model=Mine), fit)
    with pytest.raises(lv.InputError, match="model=Mine"):
        lv.load_fit(tmp_path / "fit")
    with pytest.raises(lv.InputError, match="leave out model="):
        lv.load_fit(VERSION_1, model=Mine)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"fit.json": header(version=3)}, "version 3.*Upgrade"),
        (lambda: {"fit.json": header(format="other")}, "not a saved lvjax fit"),
        (lambda: {"fit.json": None}, "not a saved lvjax fit"),
        (lambda: {"fit.json": "[" * 100_000}, "damaged"),
        (lambda: {"fit.json": header(settings=None)}, "damaged"),
        (lambda: {"fit.json": header(model={"family": "a.b", "parameters": {}})}, "Unknown model"),
        (lambda: {"noise.npy": None}, "damaged"),
        (lambda: {"data/0/xs.npy": npy(lv.hare_lynx().xs + 1)}, "SHA-256"),
        (lambda: {"estimates.npy": npy(np.ones(5))}, "do not belong"),
        (lambda: {"estimates.npy": npy(np.array([{}]))}, "not a whole array"),
        (lambda: {"estimates.npy": npy(np.ones(6))[:-8]}, "not a whole array"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, changes, message):
    with pytest.raises(lv.InputError, match=message):
        lv.load_fit(rewritten(tmp_path / "fit", changes()))


def test_a_damaged_file_is_refused_or_still_right(tmp_path):
    whole, original, path = VERSION_1.read_bytes(), lv.load_fit(VERSION_1), tmp_path / "fit"
    for position in np.random.default_rng(0).integers(len(whole), size=150):
        path.write_bytes(whole[:position])
        with pytest.raises(lv.InputError, match=r"truncated|not a saved"):
            lv.load_fit(path)
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 21]) + whole[position + 1 :])
        try:
            assert_same(lv.load_fit(path), original)
        except lv.InputError as error:
            assert str(path) in str(error)


def test_other_paths_are_refused(tmp_path):
    (tmp_path / "table.csv").write_text("t,x\n0,1\n")
    for path, message in [
        (tmp_path / "table.csv", "not a saved lvjax fit"),
        (tmp_path / "missing", "No such file"),
        (tmp_path, "not a file"),
        (None, "must name a file"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.load_fit(path)


def test_the_size_limit_holds_both_ways(tmp_path, monkeypatch):
    fit = lv.load_fit(VERSION_1)
    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(lv.InputError, match="limit is 1,000"):
        lv.load_fit(VERSION_1)
    with pytest.raises(lv.InputError, match="limit is 1,000"):
        fit.save(tmp_path / "fit")
    assert (tmp_path / "fit").read_text() == "old"


def test_a_stored_fit_of_version_2_opens_whole():
    fit = lv.load_fit(VERSION_2)
    assert json.loads(members(VERSION_2)["fit.json"])["version"] == 2
    assert fit.data[0].units["lynx"] == "1000 pelts" and fit.data[0].time_name == "year"
    # From an extended Kalman filter.
    np.testing.assert_allclose(fit.estimates[:4], [0.551, 0.0267, 0.752, 0.0236], rtol=0.02)
    assert fit.process == pytest.approx({"hare": 0.171, "lynx": 0.171}, rel=0.02)
    table = fit.residuals()
    assert np.sum(np.log(table["observed"] / table["fitted"]) ** 2) == pytest.approx(fit.rss)
