"""A fit's errors at times that it was not shown."""

import dataclasses
from typing import Any

import numpy as np

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, whole_number
from lvjax.inference.optimise.multistart import FILTER_STARTS, Multistart
from lvjax.inference.problem.data import series_names
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.integrate.options import check_scalar
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import START
from lvjax.progress import Progress, reporting, silent


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Holdout:
    """Predictions of held-out values. Errors are on the scale of the fit's error model."""

    _table: "pd.DataFrame"

    @property
    def rmse(self) -> float:
        """The root mean square of the errors; censored values have none."""
        return _root_mean_square(self._table["error"])

    @property
    def baseline_rmse(self) -> float:
        """The same for predicting each species' mean over the values that were kept."""
        return _root_mean_square(self._table["baseline_error"])

    @property
    def log_density(self) -> float:
        """The mean log-likelihood of a held-out value. Higher is better."""
        return float(self._table["log_density"].mean())

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each held-out value."""
        return self._table.copy()

    def __repr__(self) -> str:
        rows = [
            (name, len(part), Holdout(part).rmse, Holdout(part).baseline_rmse)
            for name, part in [*self._table.groupby("species", sort=False), ("all", self._table)]
        ]
        table = format_table(["species", "values", "RMS error", "of the mean alone"], rows, 4)
        return f"Held-out error\n{table}\nMean log density {self.log_density:.4g}"


def holdout(
    fit: Fit,
    *,
    after: float | None = None,
    times: Any = None,
    folds: int | None = None,
    one_step: bool = False,
    progress: Progress | bool | None = None,
) -> Holdout:
    """Refit without some times, by a full search, and predict them. Give one way to choose them.

    Args:
        after: Hold out every later time: a forecast.
        times: Hold out these times.
        folds: Cut each series into this many blocks of time, and hold out each in turn.
        one_step: With process noise, whether each time is predicted from all the values before
            it, held out or not. Otherwise only the earlier values that were kept inform it. The
            parameters never see a held-out value. A trajectory is the same either way.
    """
    require_optimum(fit, "holdout")
    if not isinstance(one_step, bool | np.bool_):
        raise InputError(f"one_step must be True or False; got {one_step!r}.")
    masks = _masks(fit, after, times, folds)
    tables = []
    with reporting(progress) as report:
        for number, mask in enumerate(masks):
            tables.append(_predict(fit, mask, one_step).assign(fold=number))
            report("refitting", number + 1, len(masks))
    return Holdout(pd.concat(tables, ignore_index=True))


def _masks(fit: Fit, after: float | None, times: Any, folds: int | None) -> list[np.ndarray]:
    """For each refit, the values that it must not see."""
    if sum(choice is not None for choice in (after, times, folds)) != 1:
        raise InputError("holdout needs exactly one of after, times and folds.")
    observations = solved(fit).problem.likelihood.data
    ts = np.full(observations.elapsed.shape, np.nan)
    for position, series in enumerate(fit.data):
        ts[: len(series), position] = series.ts
    if after is not None:
        rows = [ts > float(check_scalar(after, "after", "real"))]
    elif times is not None:
        if as_float_array(times, "times").ndim > 1:
            raise InputError("times must be a list of times.")
        if (missing := np.setdiff1d(times, ts)).size:
            raise InputError(f"The data have no time {missing[0]:g} to hold out.")
        rows = [np.isin(ts, times)]
    else:
        count = whole_number(folds, "folds", 2, int(observations.lengths.max()))
        # Replicates share a rank, and so a fold.
        ranks = (ts[None] < ts[:, None]).sum(axis=1)
        rows = [ranks * count // observations.lengths == fold for fold in range(count)]
    # First values that only say where a series starts cannot be predicted.
    used = solved(fit).problem.likelihood.scored
    masks = [used & row[:, None] for row in rows if (used & row[:, None]).any()]
    if not masks:
        raise InputError("No observation falls in the times to hold out.")
    if (left := min(int((used & ~mask).sum()) for mask in masks)) <= fit.rank:
        raise InputError(f"Only {left} values would be left, too few for {fit.rank} parameters.")
    return masks


def _predict(fit: Fit, mask: np.ndarray, one_step: bool) -> "pd.DataFrame":
    """Refit without the values in `mask`, and give a row for the prediction of each."""
    problem, guess = solved(fit).problem, solved(fit).rows[0].copy()
    data, observation = problem.likelihood.data, problem.likelihood.observation
    training = data._replace(weights=data.weights * ~mask, trust=data.trust * ~mask)
    likelihood = dataclasses.replace(problem.likelihood, data=training)
    guess[problem.layout.columns[START]] = np.nan
    search = Multistart(FILTER_STARTS) if likelihood.follows_data else Multistart()
    best = search.run(dataclasses.replace(problem, likelihood=likelihood), guess, silent)
    if not best.converged:
        raise ComputationError(
            "The refit without the held-out times did not converge: hold out fewer."
        )
    informed = problem.likelihood if one_step else likelihood
    fitted = informed.fitted(problem.unknowns.rows(best.estimates), problem.series)
    if (run := fitted.failure) is not None:
        raise ComputationError(
            f"The refitted model ends in {run.status} at t = {run.t_stop:g}, in the held-out times."
        )

    held_out = data._replace(weights=data.weights * mask)
    noise = best.evaluation.noise @ observation.groups
    columns = {
        "observed": data.values if data.censored is None else data.values * ~data.censored,
        "predicted": fitted.expected,
        "error": observation.residuals(fitted.eta, held_out),
        "baseline_error": observation.residuals(observation.mean_predictor(training), held_out),
        "log_density": np.asarray(informed.log_densities(fitted.predictors, noise, held_out)),
    }
    row, species, series_index = np.nonzero(mask)
    labels = {
        "series": np.array(series_names(fit.data))[series_index],
        "time": [fit.data[s].ts[r] for s, r in zip(series_index.tolist(), row, strict=True)],
        "species": np.array(fit.model.species)[species],
    }
    return pd.DataFrame(labels | {name: table[mask] for name, table in columns.items()})


def _root_mean_square(errors: "pd.Series") -> float:
    return float(np.sqrt((errors**2).mean()))
