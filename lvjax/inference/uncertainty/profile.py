"""Profile likelihood: the best fit that remains as one unknown is moved."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.inference.likelihood import Variation
from lvjax.inference.optimise.levenberg import descend
from lvjax.inference.optimise.multistart import SAME_LOSS
from lvjax.inference.problem.unknowns import select
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.progress import Progress, reporting

_MAX_ROUNDS = 40
# The aim for each step, in the square root of the deviance: about a third of a standard error.
_STRIDE = 0.35
# A profile that is still low this many e-folds from the estimate is not followed further.
_FARTHEST = 10.0


class ProfileCurve(NamedTuple):
    """One profile. The deviance is twice the log-likelihood lost.

    Attributes:
        low: Where the deviance crosses the threshold below the estimate. If it stays under it as
            far as it was followed, the unknown's own limit; NaN if the refits failed first.
    """

    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    low: float
    high: float


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """Profiles by name, and the deviance `threshold` that bounds the intervals at `level`."""

    fit: Fit
    curves: dict[str, ProfileCurve]
    level: float
    threshold: float
    warnings: tuple[str, ...]

    def intervals(self) -> dict[str, tuple[float, float]]:
        """The likelihood-ratio interval of each unknown."""
        return {name: (curve.low, curve.high) for name, curve in self.curves.items()}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each point of each profile."""
        rows = [
            (name, *point)
            for name, c in self.curves.items()
            for point in zip(c.values, c.deviance, strict=True)
        ]
        return pd.DataFrame(rows, columns=["parameter", "value", "deviance"])

    def __repr__(self) -> str:
        estimates = dict(zip(self.fit.names, self.fit.estimates, strict=True))
        rows = [(name, estimates[name], *ends) for name, ends in self.intervals().items()]
        table = format_table(
            ["parameter", "estimate", f"{100 * self.level:g}% from", "to"], rows, 4
        )
        return "\n".join(["Profile likelihood", table, *(f"Warning: {w}" for w in self.warnings)])


def profile(
    fit: Fit,
    parameters: str | Sequence[str] | None = None,
    *,
    level: float = 0.95,
    progress: Progress | bool | None = None,
) -> Profile:
    """Follow the likelihood away from the optimum, in both directions for every unknown at once.

    Args:
        parameters: Parameters or entries ("k", "A[hare,lynx]", "x0@left"); by default all.
        level: The confidence level of the intervals.
    """
    optimum = require_optimum(fit, "profile")
    chosen = select(parameters, fit.names, fit.model)
    threshold = optimum.half_width(level) ** 2
    if optimum.has_noise:
        # The F test's threshold, which is exact for a linear model of unknown variance.
        threshold = optimum.observations * math.log1p(threshold / optimum.freedom)
    with reporting(progress) as report:
        paths, failed = _trace(fit, chosen, math.sqrt(threshold) + 0.6, report)

    limits, curves, warnings = optimum.problem.limits, {}, []
    for number, position in enumerate(chosen):
        name, ends = fit.names[position], []
        for side, word in enumerate(["below", "above"]):
            end = _crossing(paths[2 * number + side], threshold)
            if math.isnan(end) and failed[2 * number + side]:
                warnings.append(
                    f"The refits failed {word} the estimate of {name}: that end was not found."
                )
            elif math.isnan(end):
                end = float(limits[side, position])
                reached = paths[2 * number + side][-1][0]
                warnings.append(
                    f"The data do not bound {name} from {word}: it was followed to {reached:.3g}."
                )
            ends.append(end)
        values, deviance = np.array(paths[2 * number][:0:-1] + paths[2 * number + 1]).T
        if deviance.min() < -2 * SAME_LOSS:
            best = values[deviance.argmin()]
            warnings.append(
                f"{name} = {best:.6g} fits better than the estimate: refit with more starts."
            )
        curves[name] = ProfileCurve(values, deviance, *ends)
    return Profile(fit, curves, level, threshold, tuple(warnings))


def _trace(
    fit: Fit, chosen: Sequence[int], goal: float, progress: Progress
) -> tuple[list[list[tuple[float, float]]], np.ndarray]:
    """The (value, deviance) points down and up from each estimate, and which sides failed."""
    objective, optimum = solved(fit).problem.objective, solved(fit).theta
    unknowns = objective.unknowns
    moved, sign = np.repeat(chosen, 2), np.tile([-1, 1], len(chosen))
    sides, held = np.arange(len(moved)), np.eye(len(optimum), dtype=bool)[moved]
    errors = solved(fit).errors / solved(fit).slopes
    step = np.clip(_STRIDE * errors[moved], 1e-9, 0.5)
    theta, trend = np.tile(optimum, (len(moved), 1)), held * sign[:, None].astype(float)
    roots, retries = np.zeros(len(moved)), np.zeros(len(moved), int)
    active = np.ones(len(moved), bool)
    paths = [[(float(fit.estimates[position]), 0.0)] for position in moved]

    for _ in range(_MAX_ROUNDS):
        limit = np.where(sign < 0, unknowns.lower[moved], unknowns.upper[moved])
        room = (limit - theta[sides, moved]) * sign
        active &= (room > 1e-9) & (np.abs(theta[sides, moved] - optimum[moved]) < _FARTHEST)
        progress("profiling", int((~active).sum()), len(active))
        if not active.any():
            break
        step = np.minimum(step, np.maximum(room, 1e-9))
        trial = np.clip(theta + step[:, None] * trend, unknowns.lower, unknowns.upper)
        variation = Variation(window=active.astype(float))
        found = jax.device_get(
            descend(objective, trial, variation, np.array(100), np.array(1e-7), held)
        )
        deviance = 2 * (found.quadratic.loss + fit.log_likelihood)
        reached = np.sqrt(np.maximum(deviance, 0))
        # A long stride may have landed in another valley; try it again shorter.
        good = active & found.converged & (reached - roots < 3 * _STRIDE)
        for side in np.flatnonzero(good):
            value = unknowns.estimates(found.theta[side])[moved[side]]
            paths[side].append((float(value), float(deviance[side])))
        trend = np.where(good[:, None], (found.theta - theta) / step[:, None], trend)
        gained = np.maximum(np.where(good, reached - roots, 0), _STRIDE / 2)
        step = np.where(good, np.minimum(step * _STRIDE / gained, 1.5), step / 3)
        theta, roots = np.where(good[:, None], found.theta, theta), np.where(good, reached, roots)
        retries = np.where(good, 0, retries + active)
        active &= (roots < goal) & (retries < 6)
    return paths, active | (retries >= 6)


def _crossing(path: list[tuple[float, float]], threshold: float) -> float:
    """Where one side's deviance first reaches `threshold`; NaN if it never does."""
    values, deviance = np.array(path).T
    if deviance.max() < threshold:
        return math.nan
    # The root of the deviance is nearly linear in the value, so it interpolates well.
    roots = np.sqrt(np.maximum(deviance, 0))
    rising = np.append(True, roots[1:] > np.maximum.accumulate(roots)[:-1])
    return float(PchipInterpolator(roots[rising], values[rising])(math.sqrt(threshold)))
