"""The result of a fit."""

import dataclasses
import functools
import math
import os
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from lvjax.analysis.uncertain import UncertainModel, uncertain_model
from lvjax.data.series import Series
from lvjax.deferred import pd
from lvjax.display import format_table, json_values
from lvjax.errors import InputError, check_level
from lvjax.inference import storage
from lvjax.inference.likelihood import trajectories
from lvjax.inference.options import Settings, check_choices
from lvjax.inference.problem.arguments import check_model_size
from lvjax.inference.problem.data import series_names, series_position
from lvjax.inference.problem.problem import Problem, make_problem
from lvjax.integrate.arguments import completed_start
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.models import GLV, Model, require_single, structure_of
from lvjax.models.driven import DrivenGLV
from lvjax.models.parameters import START


@dataclasses.dataclass(frozen=True)
class SolvedProblem:
    """What `solved(fit)` gives. It is apart from `Fit`, whose members must be kept for ever.

    Attributes:
        errors: The standard errors; inf where the data determine nothing.
        noise: With `observations` and `rank`, as in `Fit`.
    """

    problem: Problem
    estimates: Float[np.ndarray, " unknowns"]
    errors: Float[np.ndarray, " unknowns"]
    noise: Float[np.ndarray, " species"]
    observations: int
    rank: int

    @property
    def theta(self) -> Float[np.ndarray, " unknowns"]:
        """The estimates in the coordinates of the problem's objective."""
        return self.problem.unknowns.coordinates(self.estimates)

    @property
    def rows(self) -> Float[np.ndarray, "series columns"]:
        """Each series' parameters and start."""
        return self.problem.unknowns.rows(self.estimates)

    @property
    def has_noise(self) -> bool:
        """Whether a noise level was estimated, so that intervals follow Student's t."""
        return bool(np.isfinite(self.noise).any())

    @property
    def freedom(self) -> int:
        """The residual degrees of freedom."""
        return max(self.observations - self.rank, 1)

    @property
    def parameter_count(self) -> int:
        """The determined parameters and the noise levels, as information criteria count them."""
        levels = int(np.isfinite(self.noise).sum()) * self.problem.likelihood.profiles_noise
        return self.rank + min(levels, len(self.problem.likelihood.observation.groups))

    @property
    def unbiased_noise(self) -> Float[np.ndarray, " species"]:
        """The noise levels, corrected for the degrees of freedom that the fit used up."""
        return self.noise * np.sqrt(self.observations / self.freedom)

    def half_width(self, level: float) -> float:
        """The half-width of an interval, in standard errors."""
        check_level(level)
        if not self.has_noise:
            return float(scipy.special.ndtri(0.5 + level / 2))
        return float(scipy.special.stdtrit(self.freedom, 0.5 + level / 2))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates, their uncertainty, and all that is needed to repeat or extend the fit.

    Attributes:
        model: The fitted model; with several series, that of the first.
        data: The series, with one column for each species of the model.
        names: The estimated numbers. "@name" marks one that belongs to a single series.
        estimates: Their values.
        covariance: Their covariance, leaving out what the data cannot determine.
        undetermined: Which of them the data cannot determine.
        at_bound: Which of them ended at a bound.
        noise: The maximum-likelihood noise level of each species; NaN where there is none.
        rss: The weighted sum of squared residuals, on the scale of the error model.
        observations: The number of values that were fitted.
        rank: The number of parameter combinations that the data determine.
        status: "ok", "no convergence", or why no trajectory could be computed.
        starts: The number of starts tried, and `agreeing`, those that reached this optimum.
    """

    model: Model
    data: tuple[Series, ...]
    settings: Settings
    names: tuple[str, ...]
    estimates: Float[np.ndarray, " unknowns"]
    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    at_bound: Bool[np.ndarray, " unknowns"]
    noise: Float[np.ndarray, " species"]
    rss: float
    log_likelihood: float
    observations: int
    rank: int
    status: str
    starts: int
    agreeing: int
    iterations: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether the optimiser converged."""
        return self.status == "ok"

    @property
    def models(self) -> tuple[Model, ...]:
        """The fitted model of each series."""
        return tuple(self._problem.model_at(row) for row in self._solved.rows)

    @property
    def x0(self) -> np.ndarray:
        """The state at the first time; with several series, one row for each."""
        starts = self._by_name(self._solved.rows)[START]
        if structure_of(self.model).free_count == len(self.model.species):
            return starts
        each = zip(self.models, np.atleast_2d(starts), self.data, strict=True)
        completed = [
            completed_start(model, x0, series.ts[:1].reshape(())) for model, x0, series in each
        ]
        return np.array(completed).reshape(starts.shape)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name. One that differs between series has a leading series axis."""
        named = self._by_name(self._solved.rows)
        return {name: named[name] for name in self.model.parameters}

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors, shaped like `parameters`, and "x0": 0 if fixed, inf if undetermined."""
        return self._by_name(self._problem.unknowns.rows(self._solved.errors, 0.0))

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlations between the estimates; NaN for those that are undetermined."""
        errors = np.where(self.undetermined, np.nan, self._solved.errors)
        return pd.DataFrame(self.covariance / np.outer(errors, errors), self.names, self.names)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the determined parameters and the noise levels."""
        return 2 * self._solved.parameter_count - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """Akaike's criterion with the correction for small samples. Lower is better."""
        count = self._solved.parameter_count
        spare = self.observations - count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian criterion. Lower is better."""
        return self._solved.parameter_count * math.log(self.observations) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals from the standard errors; on the log scale for positive values."""
        lows, highs = (end.tolist() for end in self._interval(level))
        return {name: (low, high) for name, low, high in zip(self.names, lows, highs, strict=True)}

    def predict(self, ts: Any = None, *, series: int | str = 0, throw: bool = True) -> Solution:
        """The fitted trajectory of one series, by default at its own times."""
        position = series_position(self.data, series)
        chosen, rows = self._problem.series[position], self._solved.rows[position : position + 1]
        dynamics = self._problem.likelihood.dynamics
        solution = trajectories(dynamics, chosen, rows, chosen.ts if ts is None else ts)[0]
        if throw:
            raise_if_failed(solution)
        return solution

    def residuals(self) -> "pd.DataFrame":
        """One row for each value that was fitted. A censored value has no residual.

        Residuals are on the scale of the error model, and divided by their expected size.
        """
        likelihood, parts = self._problem.likelihood, []
        fitted = likelihood.fitted(self._solved.rows, self._problem.series)
        standard = likelihood.standardise(fitted.predictors, self.noise, likelihood.data)
        standard = np.where(np.isfinite(standard), standard, np.nan)
        for position, name in enumerate(series_names(self.data)):
            series = self.data[position]
            rows, columns = np.nonzero(likelihood.data.used[..., position])
            table = {
                "series": name,
                "time": series.ts[rows],
                "species": np.array(series.species)[columns],
                "observed": series.xs[rows, columns],
                "fitted": fitted.expected[rows, columns, position],
                "residual": standard[rows, columns, position],
            }
            parts.append(pd.DataFrame(table))
        return pd.concat(parts, ignore_index=True)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each estimate, with its standard error and 95% interval."""
        low, high = self._interval(0.95)
        errors = self._solved.errors
        columns = {"estimate": self.estimates, "stderr": errors, "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def to_dict(self) -> dict[str, Any]:
        """A summary in strict JSON: a number that is not finite becomes None."""
        species, names = self.model.species, series_names(self.data)

        def by_species(values: np.ndarray) -> dict[str, Any]:
            if values.ndim == 1:
                return dict(zip(species, json_values(values), strict=True))
            return dict(zip(names, map(by_species, values), strict=True))

        errors = self.stderr
        numbers = ("rss", "log_likelihood", "aicc", "bic", "observations", "starts", "agreeing")
        return {
            "model": structure_of(self.model).family,
            "species": list(species),
            "error": self.settings.error,
            "ok": self.ok,
            "status": self.status,
            "parameters": {name: json_values(value) for name, value in self.parameters.items()},
            "x0": by_species(self.x0),
            "stderr": {
                n: by_species(e) if n == START else json_values(e) for n, e in errors.items()
            },
            "noise": by_species(self.noise),
            **{name: json_values(getattr(self, name)) for name in numbers},
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, with its data, to one file that `lvjax.load_fit` reads."""
        storage.write(vars(self), path)

    def __repr__(self) -> str:
        outcome = "converged" if self.ok else f"NOT CONVERGED ({self.status})"
        series = f" in {len(self.data)} series" if len(self.data) > 1 else ""
        columns = self.estimates, self._solved.errors, *self._interval(0.95)
        rows = [
            (name, v, f"{e:.3g}", f"{low:.4g}", f"{high:.4g}")
            for name, v, e, low, high in zip(self.names, *columns, strict=True)
        ]
        lines = [
            f"{structure_of(self.model).family} fitted to {self.observations} values{series}, "
            f"{self.settings.error} errors: {outcome}",
            format_table(["parameter", "estimate", "std. error", "95% from", "to"], rows[:60]),
            *([f"and {len(rows) - 60} more: see to_pandas()"] if len(rows) > 60 else []),
            f"Sum of squares {self.rss:.7g}; log-likelihood {self.log_likelihood:.6g}; "
            f"AICc {self.aicc:.6g}; BIC {self.bic:.6g}",
        ]
        noise = zip(self.model.species, self.noise, strict=True)
        levels = {name: f"{level:.3g}" for name, level in noise if np.isfinite(level)}
        if levels:
            each = ", ".join(f"{name} {level}" for name, level in levels.items())
            common = next(iter(levels.values()))
            lines.append(f"Noise: {each if self.settings.noise == 'species' else common}")
        if self.starts > 1 and self.ok:
            lines.append(f"{self.agreeing} of {self.starts} starts reached this optimum.")
        return "\n".join([*lines, *self.notes, *(f"Warning: {text}" for text in self.warnings)])

    @functools.cached_property
    def _problem(self) -> Problem:
        return make_problem(self.model, self.data, self.settings, guessed=True)

    @functools.cached_property
    def _solved(self) -> SolvedProblem:
        errors = np.where(self.undetermined, np.inf, np.sqrt(np.diagonal(self.covariance)))
        return SolvedProblem(
            self._problem, self.estimates, errors, self.noise, self.observations, self.rank
        )

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        half = self._solved.half_width(level) * self._solved.errors * np.array([[-1], [1]])
        with np.errstate(all="ignore"):
            factors = np.exp(half / self.estimates)
        additive = self._problem.signed | self.at_bound
        ends = np.where(additive, self.estimates + half, self.estimates * factors)
        low, high = np.clip(ends, *self._problem.limits)
        return low, high

    def _by_name(self, rows: np.ndarray) -> dict[str, Any]:
        layout, unknowns = self._problem.layout, self._problem.unknowns
        same = (
            (unknowns.index == unknowns.index[0]) & (unknowns.constants == unknowns.constants[0])
        ).all(axis=0)
        named = {}
        for name, values in layout.split(rows).items():
            common = len(rows) == 1 or (name != START and same[layout.columns[name]].all())
            named[name] = (
                values if not common else values[0] if values.ndim > 1 else float(values[0])
            )
        return named


def solved(fit: Fit) -> SolvedProblem:
    """The problem behind a fit, with its solution. Other modules reach a fit's inside only so."""
    return fit._solved


def keep_problem(fit: Fit, problem: Problem) -> None:
    """Spare a new fit from setting up again the problem that it was made from."""
    vars(fit)["_problem"] = problem


def require_optimum(fit: Any, verb: str) -> SolvedProblem:
    """`solved(fit)`, if `fit` is a converged, unpenalised maximum of the likelihood."""
    if not isinstance(fit, Fit):
        raise InputError(f"{verb} needs the result of lvjax.fit; got {type(fit).__name__}.")
    if not fit.ok:
        raise InputError(f"{verb} needs a fit that converged; this one ended in {fit.status}.")
    if fit.settings.penalty:
        raise InputError(f"{verb} needs a maximum-likelihood fit; this one is penalised.")
    return solved(fit)


def load_fit(path: str | os.PathLike[str], *, model: Model | type[Model] | None = None) -> Fit:
    """Read what `Fit.save` wrote. No code in the file is run.

    Args:
        model: Your own subclass of `Model`, or an instance of it, where the fit was of one.
    """
    return storage.read(path, model, _checked_fit)


def _checked_fit(fields: dict[str, Any]) -> Fit:
    """Refuse what no call of `fit` could have given, before anything is computed from it."""
    fit = Fit(**fields)
    count = len(fit.names)
    check_choices(fit.settings)
    require_single(fit.model, "A fit")
    if type(fit.model) not in (GLV, DrivenGLV):
        check_model_size(fit.model)
    if not (
        0 < fit.observations < 2**63
        and 0 <= fit.rank <= fit.observations
        and 0 <= fit.agreeing <= fit.starts < 2**63
        and all(series.species == fit.model.species for series in fit.data)
        and fit.estimates.shape == fit.undetermined.shape == fit.at_bound.shape == (count,)
        and fit.covariance.shape == (count, count)
        and fit.noise.shape == (len(fit.model.species),)
        and fit._problem.labels == fit.names
    ):
        raise InputError("Its estimates do not belong to its model, data and settings.")
    return fit


@uncertain_model.register
def _uncertain_model(
    fit: Fit, series: int | str, level: float, samples: Any
) -> UncertainModel | None:
    if not fit.ok:
        return None
    position, found = series_position(fit.data, series), solved(fit)
    unknowns = found.problem.unknowns
    drawn = None if samples is None else samples[list(fit.names)].to_numpy()
    return UncertainModel(
        model=fit.models[position],
        row=found.rows[position],
        places=unknowns.index[position][:, None] == np.arange(len(unknowns)),
        estimates=fit.estimates,
        covariance=fit.covariance,
        undetermined=fit.undetermined,
        half_width=found.half_width(level),
        draws=None if drawn is None else unknowns.rows(drawn)[:, position],
    )
