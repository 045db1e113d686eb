"""Comparing models: by information criteria, and by their errors at held-out times."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, whole_number
from lvjax.inference.observation.values import observed
from lvjax.inference.optimise.multistart import Multistart
from lvjax.inference.problem.data import series_names
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.integrate.options import check_scalar
from lvjax.models import structure_of
from lvjax.models.arrays import as_float_array
from lvjax.models.parameters import START
from lvjax.progress import Progress, reporting, silent


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> "pd.DataFrame":
    """A table of fits from best to worst by AICc, with Akaike weights and BIC.

    Likelihoods can only be compared on the same values, so other data are refused; so are
    probabilities (counts, censored zeros) beside densities.
    """
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise InputError("compare needs at least one fit.")
    for fit in listed:
        require_optimum(fit, "compare")
    families = [structure_of(fit.model).family for fit in listed]
    names = list(fits) if isinstance(fits, Mapping) else families
    for name, fit in zip(names[1:], listed[1:], strict=True):
        if fit.observations != listed[0].observations or not np.array_equal(
            _values(fit), _values(listed[0])
        ):
            raise InputError(f"{name} and {names[0]} were not fitted to the same values.")
        if _scale(fit) != _scale(listed[0]):
            raise InputError(
                f"{name} and {names[0]} treat counts or zeros differently, so their likelihoods "
                "are not on one scale."
            )

    columns = ["error", "parameters", "log_likelihood", "aicc", "bic"]
    rows = [
        (f.settings.error, solved(f).parameter_count, f.log_likelihood, f.aicc, f.bic)
        for f in listed
    ]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), columns).sort_values("aicc")
    table["delta_aicc"] = table["aicc"] - table["aicc"].min()
    table["delta_bic"] = table["bic"] - table["bic"].min()
    support = np.exp(-table["delta_aicc"] / 2)
    return table.assign(weight=support / support.sum())


def _values(fit: Fit) -> np.ndarray:
    """The (time, value) pairs that were fitted, whatever the order of species and series."""
    pairs = np.concatenate(
        [np.column_stack([s.ts[np.nonzero(observed(s))[0]], s.xs[observed(s)]]) for s in fit.data]
    )
    return pairs[np.lexsort(pairs.T)]


def _scale(fit: Fit) -> tuple:
    """What must agree for two likelihoods to be on one scale."""
    counts = solved(fit).problem.likelihood.observation.errors.counts
    return counts, sorted(fit.settings.detection_limit.values())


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
    progress: Progress | bool | None = None,
) -> Holdout:
    """Refit without some times, by a full search, and predict them. Give one way to choose them.

    Args:
        after: Hold out every later time: a forecast.
        times: Hold out these times.
        folds: Cut each series into this many blocks of time, and hold out each in turn.
    """
    require_optimum(fit, "holdout")
    masks = _masks(fit, after, times, folds)
    tables = []
    with reporting(progress) as report:
        for number, mask in enumerate(masks):
            tables.append(_predict(fit, mask).assign(fold=number))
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
    used = observations.used
    masks = [used & row[:, None] for row in rows if (used & row[:, None]).any()]
    if not masks:
        raise InputError("No observation falls in the times to hold out.")
    if (left := min(int((used & ~mask).sum()) for mask in masks)) <= fit.rank:
        raise InputError(f"Only {left} values would be left, too few for {fit.rank} parameters.")
    return masks


def _predict(fit: Fit, mask: np.ndarray) -> "pd.DataFrame":
    """Refit without the values in `mask`, and give a row for the prediction of each."""
    problem, guess = solved(fit).problem, solved(fit).rows[0].copy()
    data, observation = problem.likelihood.data, problem.likelihood.observation
    training = data._replace(weights=data.weights * ~mask, trust=data.trust * ~mask)
    likelihood = dataclasses.replace(problem.likelihood, data=training)
    guess[problem.layout.columns[START]] = np.nan
    best = Multistart().run(dataclasses.replace(problem, likelihood=likelihood), guess, silent)
    if not best.converged:
        raise ComputationError(
            "The refit without the held-out times did not converge: hold out fewer."
        )
    fitted = likelihood.fitted(problem.unknowns.rows(best.estimates), problem.series)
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
        "log_density": np.asarray(likelihood.log_densities(fitted.predictors, noise, held_out)),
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
