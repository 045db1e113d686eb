"""1,000 stage-structured runs: `ensemble` against a loop over jitcdde, at the same achieved error.

The system is (7.4) of Idema (2005) from an adult history of 1, saved at 21 times on [0, 4 pi].
The first species' delay is drawn from [pi/4, pi] and its juvenile mortality from [0.5, 2]. jitcdde
compiles one module with those two as control parameters, and integrates the adults only, which is
half of what lvjax does. Errors are those of the adults, against jitcdde at a tolerance of 1e-12 on
every tenth member.
"""

import argparse
import contextlib
import tempfile
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from harness import describe_machine, print_table, race, seconds, tune

import lvjax as lv

TS = np.linspace(0, 4 * np.pi, 21)
TARGET = 1e-5


def with_lvjax(parameters: np.ndarray, rtol: float) -> np.ndarray:
    def seasonal(mean: float, **amplitudes: float) -> lv.Fourier:
        return lv.Fourier(mean=mean, period=2 * np.pi, **amplitudes)

    model = lv.StageStructured(
        birth=[seasonal(4, sin=1), seasonal(2, cos=1)],
        mortality=1,
        tau=np.pi / 4,
        a=[[seasonal(2 / 9, sin=1 / 9), 0.2], [0.5, seasonal(1.5, cos=0.5)]],
    ).replace({"tau[0]": parameters[:, 0], "mortality[0]": parameters[:, 1]})
    return np.asarray(lv.ensemble(model, [1, 1], TS, rtol=rtol).xs)[..., :2]


def compile_jitcdde() -> Callable[[np.ndarray, float], np.ndarray]:
    from jitcdde import jitcdde, t, y
    from symengine import cos, exp, sin, symbols

    tau, mortality = symbols("tau mortality")
    other = np.pi / 4
    equations = [
        (4 + sin(t - tau)) * exp(-mortality * tau) * y(0, t - tau)
        - y(0) * ((2 + sin(t)) / 9 * y(0) + y(1) / 5),
        (2 + cos(t - other)) * exp(-other) * y(1, t - other)
        - y(1) * (y(0) / 2 + (3 + cos(t)) / 2 * y(1)),
    ]
    solver = jitcdde(equations, control_pars=[tau, mortality], max_delay=np.pi, verbose=False)
    # Its build would read this project's pyproject.toml.
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        solver.compile_C(simplify=False)

    def one(member: np.ndarray, rtol: float) -> list[np.ndarray]:
        solver.purge_past()
        solver.constant_past([1.0, 1.0])
        solver.set_parameters(*member)
        solver.set_integration_parameters(rtol=rtol, atol=0, first_step=1e-3, min_step=1e-14)
        solver.adjust_diff(1e-9)
        return [np.ones(2), *(solver.integrate(time) for time in TS[1:])]

    return lambda parameters, rtol: np.array([one(member, rtol) for member in parameters])


def main(members: int = 1000) -> None:
    warnings.filterwarnings("ignore", "The target time is smaller")
    parameters = np.random.default_rng(0).uniform([np.pi / 4, 0.5], [np.pi, 2], (members, 2))
    compiled = []
    first = {
        "`lvjax.ensemble`": seconds(partial(with_lvjax, parameters, 1e-5)),
        "jitcdde in a loop": seconds(lambda: compiled.append(compile_jitcdde())),
    }
    exact = compiled[0](parameters[::10], 1e-12)
    checked = [
        lambda rtol: with_lvjax(parameters, rtol)[::10],
        partial(compiled[0], parameters[::10]),
    ]
    tuned = {name: tune(method, exact, TARGET) for name, method in zip(first, checked, strict=True)}
    runs = zip(first, [with_lvjax, compiled[0]], strict=True)
    warm = race({name: partial(run, parameters, tuned[name][0]) for name, run in runs}, rounds=3)
    ours = warm["`lvjax.ensemble`"]
    print(f"{describe_machine()}; {members} members\n")
    print_table(
        ["Method", "Worst error", "First call (s)", "ms a member", "Time / lvjax's"],
        [
            [
                name,
                f"{tuned[name][1]:.1e}",
                f"{first[name]:.1f}",
                f"{1e3 * time / members:.2f}",
                f"{time / ours:.1f}",
            ]
            for name, time in warm.items()
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=1000)
    main(parser.parse_args().members)
