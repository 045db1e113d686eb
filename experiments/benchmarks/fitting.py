"""`fit` and `bootstrap` on the hare and lynx record, against SciPy from the same start.

SciPy runs `odeint` in log abundance inside `least_squares`, on log parameters. Each side gets the
loosest solver tolerance at which its sum of squares is within 1e-7, and its estimates within 1e-4,
of the optimum (relative errors, against SciPy at 1e-13). The refits use the same resampled data.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from harness import describe_machine, print_table, race, seconds
from scipy.integrate import odeint
from scipy.optimize import least_squares

import lvjax as lv

DATA = lv.hare_lynx()
GUESS = {"a": 0.5, "b": 0.025, "c": 0.8, "d": 0.025}
MODEL = lv.Classic(**GUESS)


def scipy_fit(
    start: np.ndarray, xs: np.ndarray, rtol: float, **options: Any
) -> tuple[float, np.ndarray]:
    """The least sum of squares from `start`, and the logs of the parameters and start there."""
    observed = np.log(xs)

    def rates(logs: np.ndarray, t: float, a: float, b: float, c: float, d: float) -> list[float]:
        x, y = np.exp(logs)
        return [a - b * y, d * x - c]

    def residuals(logs: np.ndarray) -> np.ndarray:
        run = odeint(rates, logs[4:], DATA.ts, tuple(np.exp(logs[:4])), rtol=rtol, atol=rtol)
        return (run - observed).ravel()

    found = least_squares(residuals, start, **options)
    return 2 * found.cost, found.x


def lvjax_fit(rtol: float) -> tuple[float, np.ndarray]:
    fit = lv.fit(MODEL, DATA, starts=1, rtol=rtol)
    return fit.rss, np.log(fit.estimates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--refits", type=int, default=1000)
    refits = parser.parse_args().refits

    start = np.log([*GUESS.values(), *DATA.xs[0]])
    least, optimum = scipy_fit(start, DATA.xs, 1e-13, jac="3-point", ftol=1e-14, xtol=1e-14)

    def loosest(method: Callable[[float], tuple[float, np.ndarray]]) -> float:
        for rtol in (10 ** np.arange(-5, -11, -0.5)).tolist():
            rss, logs = method(rtol)
            if abs(rss / least - 1) < 1e-7 and np.abs(logs - optimum).max() < 1e-4:
                return rtol
        raise RuntimeError("The optimum was never reached.")

    first = seconds(partial(lvjax_fit, 1e-5))
    our_rtol, their_rtol = loosest(lvjax_fit), loosest(partial(scipy_fit, start, DATA.xs))
    ours, theirs = partial(lvjax_fit, our_rtol), partial(scipy_fit, start, DATA.xs, their_rtol)
    fit, (rss, _) = lv.fit(MODEL, DATA, starts=1, rtol=our_rtol), theirs()
    local = race({"lvjax": ours, "scipy": theirs}, rounds=30)
    rows = [("One local fit", first, local, fit.rss / rss - 1)]

    resample = partial(lv.bootstrap, fit, refits)
    first = seconds(resample)
    boot, sums = resample(), []

    def refit_all() -> None:
        sums[:] = [scipy_fit(optimum, boot.data(i)[0].xs, their_rtol)[0] for i in range(refits)]

    batch = race({"lvjax": resample}) | {"scipy": seconds(refit_all)}
    rows.append((f"{refits} bootstrap refits", first, batch, np.max(boot.rss / sums - 1)))

    print(f"{describe_machine()}; tolerances: lvjax {our_rtol:.0e}, SciPy {their_rtol:.0e}\n")
    print_table(
        [
            "Task",
            "First call (s)",
            "lvjax (ms)",
            "SciPy (ms)",
            "Ratio",
            "Worst excess of lvjax's sum of squares",
        ],
        [
            [
                task,
                f"{first:.1f}",
                f"{1e3 * t['lvjax']:.1f}",
                f"{1e3 * t['scipy']:.0f}",
                f"{t['scipy'] / t['lvjax']:.1f}",
                f"{excess:.0e}",
            ]
            for task, first, t, excess in rows
        ],
    )


if __name__ == "__main__":
    main()
