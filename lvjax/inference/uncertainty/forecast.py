"""What a fitted population may do next, and its chance of falling low."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from lvjax.display import format_table
from lvjax.errors import (
    ComputationError,
    InputError,
    check_level,
    check_seed,
    unknown_name,
    whole_number,
)
from lvjax.inference.prediction.bands import Bands, quantile_bands
from lvjax.inference.prediction.draws import Draws, future_paths, normal_draws
from lvjax.inference.problem.data import series_position
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.result import Fit, doubts, solved
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.inference.uncertainty.bands import fit_and_draws
from lvjax.integrate.diffusion import variance_rates
from lvjax.integrate.options import check_result_size, check_scalar, check_times

# The looks at each path between two of the series' times, and the fewest and most in all.
_LOOKS, _FEWEST_LOOKS, _MOST_LOOKS = 8, 100, 2000
_MOST_ROWS = 40


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast(Bands):
    """Bands after the end of a series, about the median `xs` of many random paths.

    Attributes:
        series: The position of that series in `fit.data`.
        paths: The true abundances in each path; NaN once it has failed.
        warnings: The fit's doubts about itself, which hold for its forecast too.
    """

    fit: Fit
    series: int
    paths: Float[np.ndarray, "paths time species"]
    warnings: tuple[str, ...]
    _looks: Float[np.ndarray, " looks"]
    _lowest: Float[np.ndarray, "paths looks species"]

    def chance_below(
        self, abundance: float | Mapping[str, float], by: float | None = None
    ) -> dict[str, float]:
        """The chance that the true abundance falls below a level at any moment up to a time.

        Args:
            abundance: One level for all species, or levels by name for some.
            by: A time within the forecast; by default its last.

        Returns:
            For each species, the share of the paths that do; NaN where the data leave its
            abundance undetermined. A path that failed counts by its course until then.

        Example:
            >>> import lvjax as lv
            >>> fit = lv.fit(lv.Classic, lv.hare_lynx(), process="shared")
            >>> 0 < lv.forecast(fit, [1930]).chance_below({"lynx": 5}, by=1925)["lynx"] < 1
            True
        """
        levels = (
            abundance if isinstance(abundance, Mapping) else dict.fromkeys(self.species, abundance)
        )
        end = self._looks[-1] if by is None else float(check_scalar(by, "by", "real"))
        if not self._looks[0] <= end <= self._looks[-1]:
            raise InputError(
                f"by must lie within the forecast, from {self._looks[0]:g} to "
                f"{self._looks[-1]:g}; got {end:g}."
            )
        chances = {}
        for name, level in levels.items():
            if name not in self.species:
                raise unknown_name("species", name, self.species)
            column, limit = self.species.index(name), check_scalar(level, "abundance", "positive")
            shares = (self._lowest[..., column] < math.log(limit)).mean(axis=0)
            known = np.isfinite(self.low[:, column]).any()
            chances[name] = float(np.interp(end, self._looks, shares)) if known else math.nan
        return chances

    def __repr__(self) -> str:
        tables = [getattr(self, name).ravel() for name in ("xs", "low", "high")]
        places = [(f"{t:g}", name) for t in self.ts for name in self.species]
        rows = [(*place, *values) for place, *values in zip(places, *tables, strict=True)]
        header = ["time", "species", "median", f"{100 * self.level:g}% from", "to"]
        lines = [
            f"Forecast from {len(self.paths):,} paths",
            format_table(header, rows[:_MOST_ROWS], 4),
        ]
        if len(rows) > _MOST_ROWS:
            lines.append(f"and {len(rows) - _MOST_ROWS} more: see to_pandas()")
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def forecast(
    source: Any,
    ts: Any,
    *,
    level: float = 0.95,
    series: int | str = 0,
    paths: int = 4000,
    seed: int = 0,
) -> Forecast:
    """Continue one series, with the uncertainty of its parameters, its last state and its noise.

    Each path draws parameters, filters the series under them, draws a last state, and runs on
    with the fitted process noise. A fit without process noise continues its trajectory instead.
    Inputs keep their last values.

    Args:
        source: A `Fit`, or the result of `bootstrap` or `sample`, whose draws then serve.
        ts: The times to forecast, from the series' last time on.
        level: The probability within the bands.
        series: The name or position of the series.
        paths: The number of random paths.
        seed: Seeds them.

    Returns:
        A `Forecast`, whose `xs`, `low`, `high`, `new_low` and `new_high` are (time, species).

    Example:
        >>> import lvjax as lv
        >>> fit = lv.fit(lv.Classic, lv.hare_lynx(), process="shared")
        >>> lv.forecast(fit, [1921, 1922, 1923]).low.shape
        (3, 2)
    """
    (fit, draws), rng = fit_and_draws(source, "forecast"), np.random.default_rng(check_seed(seed))
    check_level(level)
    position, optimum = series_position(fit.data, series), solved(fit)
    count, own = whole_number(paths, "paths", 2, 1_000_000), fit.data[position].ts
    times = np.asarray(check_times(np.atleast_1d(ts) if np.isscalar(ts) else ts, None)[0], float)
    if times[0] < own[-1]:
        raise InputError(
            f"A forecast begins at the series' last time, {own[-1]:g}, but ts begins at "
            f"{times[0]:g}. For earlier times use fit.states(ts)."
        )
    wanted = _LOOKS * (times[-1] - own[-1]) / np.median(np.diff(np.unique(own)))
    steps = int(np.clip(wanted, _FEWEST_LOOKS, _MOST_LOOKS))
    looks = np.sort(np.append(np.linspace(own[-1], times[-1], steps + 1)[:-1], times))
    check_result_size(count, len(looks), len(fit.model.species))

    draws = normal_draws(optimum, count, rng) if draws is None else draws
    runs, draws = future_paths(optimum, position, looks, draws, count, rng)
    xs, failed = np.asarray(runs.xs)[:, np.searchsorted(looks, times)], float(1 - np.mean(runs.ok))
    if failed > 0.5:
        causes = ", ".join(name for name in runs.status.counts() if name != "ok")
        raise ComputationError(
            f"{100 * failed:.0f}% of the paths failed ({causes}). Forecast a shorter time."
        )
    warnings = list(doubts(fit))
    if failed:
        warnings.append(f"{100 * failed:.2g}% of the paths failed, and are left out from then on.")
    found = quantile_bands(
        optimum, position, times, np.nanmedian(xs, 0), xs, draws.noise, level, failed, rng
    )
    lowest = _running_minima(optimum, position, looks, np.asarray(runs.log_xs), draws, rng)
    return Forecast(
        **vars(found),
        fit=fit,
        series=position,
        paths=xs,
        warnings=tuple(warnings),
        _looks=looks,
        _lowest=lowest,
    )


def _running_minima(
    optimum: SolvedProblem,
    position: int,
    looks: np.ndarray,
    logs: Float[np.ndarray, "paths looks species"],
    draws: Draws,
    rng: np.random.Generator,
) -> Float[np.ndarray, "paths looks species"]:
    """The least log abundance so far. Between two looks, a noisy path is a Brownian bridge."""
    likelihood, lowest = optimum.problem.likelihood, logs.copy()
    if isinstance(likelihood, StateSpaceLikelihood):
        rows = optimum.problem.unknowns.rows(draws.estimates)[:, position]
        sizes = likelihood.filter.intensities(rows.T)
        before, after = logs[:, :-1], logs[:, 1:]
        squares = {kind: size.T[:, None] ** 2 for kind, size in sizes.items()}
        steady, rare = variance_rates(squares, np.exp((before + after) / 2))
        variances = np.asarray(steady if rare is None else steady + rare) * np.diff(looks)[:, None]
        with np.errstate(invalid="ignore"):
            depth = np.sqrt(
                (after - before) ** 2 + 2 * variances * rng.exponential(size=after.shape)
            )
            lowest[:, 1:] = np.fmin((before + after - depth) / 2, after)
    return np.fmin.accumulate(lowest, axis=1)
