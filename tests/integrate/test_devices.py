"""One device, four simulated ones and two processes give the same results."""

import contextlib
import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest

import lvjax as lv
from lvjax.integrate import devices

SCRIPT = Path(__file__).with_name("device_run.py")
RUN = runpy.run_path(str(SCRIPT))


def in_processes(folder, task, count, devices_each):
    """What each of `count` processes saved. Two of them join, on loopback only."""
    # gRPC would send even loopback traffic to a proxy.
    settings = {name: v for name, v in os.environ.items() if not name.lower().endswith("_proxy")}
    settings |= {"JAX_NUM_CPU_DEVICES": str(devices_each), "JAX_PLATFORMS": "cpu"}
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outs = [folder / f"{rank}.npz" for rank in range(count)]
    with contextlib.ExitStack() as stack:
        processes = []
        for rank, out in enumerate(outs):
            cluster = [str(port), str(rank)] if count > 1 else []
            log = stack.enter_context(out.with_suffix(".log").open("w"))
            command = [sys.executable, SCRIPT, out, task, *cluster]
            process = subprocess.Popen(command, env=settings, stdout=log, stderr=log)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for process, out in zip(processes, outs, strict=True):
            assert process.wait(timeout=600) == 0, out.with_suffix(".log").read_text()
    return [dict(np.load(out)) for out in outs]


@pytest.fixture(scope="module")
def alone():
    with jax.default_device(jax.devices()[0]):
        return RUN["ensemble"]()


def assert_same(found, alone):
    # Each member has its own step sizes, so its neighbours change nothing but rounding.
    for name in ("xs", "in_r", "in_k"):
        np.testing.assert_allclose(found[name], alone[name], rtol=1e-11, err_msg=name)


def test_one_device_gives_the_logistic_curve_and_its_gradient(alone):
    t, r, k, x0 = RUN["TS"], RUN["RATES"][:, None], 2, 0.1
    decay = np.exp(-r * t)
    x = k / (1 + (k / x0 - 1) * decay)
    assert alone["devices"] == 1
    np.testing.assert_allclose(alone["xs"][..., 0], x, rtol=1e-7)
    np.testing.assert_allclose(alone["in_r"], (t * x * (1 - x / k)).sum(axis=1), rtol=1e-6)
    np.testing.assert_allclose(alone["in_k"], ((x / k) ** 2 * (1 - decay)).sum(), rtol=1e-6)


def test_four_devices_agree_with_one(alone, tmp_path):
    (found,) = in_processes(tmp_path, "ensemble", 1, 4)
    assert found["devices"] == 4
    assert_same(found, alone)


def test_two_processes_agree_with_one_and_notice_different_arguments(alone, tmp_path):
    for found in in_processes(tmp_path, "ensemble", 2, 2):
        assert found["devices"] == 4
        assert_same(found, alone)
        assert set(found["unlike"]) == {"invalid input"}


def test_an_implicit_solver_takes_many_members():
    def run(x0):
        return lv.ensemble(lv.Logistic(r=1, k=2), x0, [0, 1], solver=diffrax.Kvaerno3()).xs

    assert jax.eval_shape(run, np.ones((6, 1))).shape == (6, 2, 1)


@pytest.mark.exhaustive
def test_an_implicit_solver_integrates_and_fits_a_batch():
    t, r = RUN["TS"], RUN["RATES"]
    exact = 2 / (1 + 19 * np.exp(-r[:, None] * t))
    solver = diffrax.Kvaerno5()
    xs = lv.ensemble(lv.Logistic(r=r, k=2), [0.1], t, solver=solver).xs
    np.testing.assert_allclose(xs[..., 0], exact, rtol=1e-6)
    fit = lv.fit(lv.Logistic(r=1, k=1), lv.Series(t, exact[-1, :, None]), solver=solver, starts=4)
    assert fit.model.r == pytest.approx(r[-1], rel=1e-5)


@pytest.mark.exhaustive
def test_two_processes_fit_as_one_does(tmp_path):
    first, second = in_processes(tmp_path, "fit", 2, 1)
    np.testing.assert_equal(first, second)
    alone = RUN["fit"]()
    for name in ("rss", "a", "xs"):
        np.testing.assert_allclose(first[name], alone[name], rtol=1e-5)


@pytest.mark.parametrize("species", [1, 2, 100, 10_000, 10**6])
def test_block_sizes_follow_the_backend(monkeypatch, species):
    lanes = {}
    for name in ("cpu", "gpu"):
        monkeypatch.setattr(devices, "platform", lambda name=name: name)
        lanes[name] = devices.block_lanes(species)
        reversed_lanes = devices.block_lanes(species, differentiated=True)
        assert 1 <= reversed_lanes <= lanes[name]
        assert reversed_lanes == 1 or reversed_lanes * species <= 2**18
    assert lanes["gpu"] > 10 * lanes["cpu"] or species == 10**6
