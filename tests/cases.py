"""One member of every family with a start, and a SciPy reference that shares no code with lvjax."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import lvjax as lv

ALPHA = np.array([[1, 0.6], [0.4, 1]])
A = np.array([[-1, -0.5], [0.8, -0.3]])

# name: (model, start, right-hand side written out by hand)
CASES = {
    "logistic": (lv.Logistic(r=1.2, k=3), [0.4], lambda x: [1.2 * x * (1 - x / 3)]),
    "allee": (lv.Allee(r=0.5, k=2, c=1), [0.6], lambda x: [x * (-0.5 + 2 * x - x**2)]),
    "grazing": (
        lv.Grazing(r=1, k=1, g=0.2, h=0.1),
        [0.5],
        lambda x: [x * (1 - x) - 0.2 * x**2 / (0.01 + x**2)],
    ),
    "switch": (lv.Switch(a=0.05, b=0.5), [0.7], lambda x: [0.05 - 0.5 * x + x**2 / (1 + x**2)]),
    "classic": (
        lv.Classic(a=1.5, b=1, c=3, d=0.9),
        [1.0, 1.2],
        lambda x, y: [x * (1.5 - y), y * (0.9 * x - 3)],
    ),
    "predator-prey": (
        lv.PredatorPrey(a=2, b=1, c=1, d=0.8, k=5, f=0.1),
        [1.0, 0.5],
        lambda x, y: [2 * x * (1 - x / 5) - x * y, y * (-1 + 0.8 * x - 0.1 * y)],
    ),
    "competition": (
        lv.Competition(r=[1, 0.7], k=[2, 3], alpha=ALPHA),
        [0.2, 0.3],
        lambda x, y: [x * (1 - (x + 0.6 * y) / 2), 0.7 * y * (1 - (0.4 * x + y) / 3)],
    ),
    "glv": (
        lv.GLV(r=[1, -0.2], A=A),
        [0.3, 0.4],
        lambda x, y: [x * (1 - x - 0.5 * y), y * (-0.2 + 0.8 * x - 0.3 * y)],
    ),
    "may-leonard": (
        lv.MayLeonard(alpha=0.8, beta=1.3),
        [0.6, 0.5, 0.3],
        lambda x, y, z: [
            x * (1 - x - 0.8 * y - 1.3 * z),
            y * (1 - 1.3 * x - y - 0.8 * z),
            z * (1 - 0.8 * x - 1.3 * y - z),
        ],
    ),
    "food-chain": (
        lv.FoodChain(r=1, k=4, a=[1, 0.5], d=[0.3, 0.2], e=[0.8, 0.9]),
        [1.0, 0.5, 0.4],
        lambda x, y, z: [x * (1 - x / 4 - y), y * (0.8 * x - 0.3 - 0.5 * z), z * (0.45 * y - 0.2)],
    ),
    "rosenzweig-macarthur": (
        lv.RosenzweigMacArthur(r=1, k=1.2, a=1, h=0.3, d=0.4, e=0.9),
        [0.5, 0.3],
        lambda x, y: [x * (1 - x / 1.2) - x * y / (0.3 + x), y * (0.9 * x / (0.3 + x) - 0.4)],
    ),
    "sigmoid-predation": (
        lv.SigmoidPredation(r=1, k=1, a=1, h=0.1, d=0.8),
        [0.5, 0.2],
        lambda x, y: [x * (1 - x) - x**2 * y / (0.01 + x**2), y * (x**2 / (0.01 + x**2) - 0.8)],
    ),
    "equations": (
        lv.Equations(
            {"x": "r*x*(1 - x) - x*y", "y": "m*(1 + sin(t)) + x*y - d*y"},
            params={"r": 1.5, "m": 0.1, "d": 0.6},
        ),
        [0.5, 0.2],
        lambda x, y, t: [1.5 * x * (1 - x) - x * y, 0.1 * (1 + np.sin(t)) + x * y - 0.6 * y],
    ),
    "reactions": (
        lv.Reactions(
            {"X -> 2 X": "a", "X + Y -> 1.5 Y": "b", "Y ->": "c"}, {"a": 1, "b": 2, "c": 1}
        ),
        [0.5, 0.2],
        lambda x, y: [x - 2 * x * y, x * y - y],
    ),
}


def families(*usual, without=()):
    """Parametrise by family. Each costs a compilation, so only `usual` run by default."""
    marks = {True: (), False: pytest.mark.exhaustive}
    names = [
        pytest.param(name, marks=marks[name in usual]) for name in CASES if name not in without
    ]
    return pytest.mark.parametrize("name", names)


def scipy_trajectory(rates, x0, ts):
    """DOP853 at 1e-12. `rates` takes each abundance, and then the time if it has a `t`."""
    timed = "t" in rates.__code__.co_varnames
    run = solve_ivp(
        lambda t, x: rates(*x, t) if timed else rates(*x),
        (ts[0], ts[-1]),
        x0,
        method="DOP853",
        t_eval=ts,
        rtol=1e-12,
        atol=1e-30,
    )
    return run.y.T
