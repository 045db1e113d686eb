"""The result of a fit."""

import dataclasses
import functools
import math
import os
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from lvjax.analysis.uncertain import UncertainModel, uncertain_model
from lvjax.data.series import Series
from lvjax.deferred import pd
from lvjax.display import format_table, json_values
from lvjax.errors import InputError
from lvjax.inference import storage
from lvjax.inference.diagnostics import DISAGREEMENT, Diagnostics, diagnose
from lvjax.inference.options import Settings, check_choices
from lvjax.inference.prediction.bands import Bands, fitted_states, make_bands
from lvjax.inference.problem.arguments import check_model_size, check_process
from lvjax.inference.problem.data import series_names, series_position
from lvjax.inference.problem.problem import Problem, make_problem
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.integrate.arguments import completed_start
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.models import GLV, Model, require_single, structure_of, without_noise
from lvjax.models.driven import DrivenGLV
from lvjax.models.parameters import START

_DIAGNOSTICS = ("values", "explained", "autocorrelation")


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
        log_likelihood: With process noise, that of the later values given each series' first.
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
        if self._state_space is not None and np.isfinite(self.log_likelihood):
            smoothed = [fitted_states(self._solved, i, None).xs[0] for i in range(len(self.data))]
            return np.reshape(smoothed, starts.shape)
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
    def process(self) -> dict[str, float]:
        """Each species' intensity of environmental noise, as `Noise(environmental=)` takes it.

        It is empty where none was fitted. Where series differ, it is that of the first.
        """
        kinds = {} if self._state_space is None else dict(self._state_space.columns.intensities)
        sizes = self._solved.rows[0, list(kinds.get("environmental", ()))]
        return dict(zip(self.model.species, sizes.tolist(), strict=False))

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors, shaped like `parameters`, and "x0": 0 if fixed, inf if undetermined.

        A start that a fit with process noise integrates out has NaN; `states` gives its band.
        """
        constants = np.zeros(self._solved.rows.shape)
        known = np.isfinite(self._problem.likelihood.known_starts())
        constants[:, self._problem.layout.columns[START]] = np.where(known, np.nan, 0)
        return self._by_name(self._problem.unknowns.rows(self._solved.errors, constants))

    @property
    def diagnostics(self) -> "pd.DataFrame":
        """For each species: its values, the variance explained, and the residuals' autocorrelation.

        The variance is that about each series' mean: of the logs where errors are on logs. With
        process noise, the residuals are the errors of one-step predictions.
        """
        checks = self._diagnostics
        columns = {name: getattr(checks, name) for name in _DIAGNOSTICS}
        return pd.DataFrame(columns, pd.Index(checks.species, name="species"))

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
        spare = self._solved.observations - count - 1
        return self.aic + 2 * count * (count + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian criterion. Lower is better."""
        charge = self._solved.parameter_count * math.log(self._solved.observations)
        return charge - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals from the standard errors; on the log scale for positive values."""
        lows, highs = (end.tolist() for end in self._solved.interval(level))
        return {name: (low, high) for name, low, high in zip(self.names, lows, highs, strict=True)}

    def predict(self, ts: Any = None, *, series: int | str = 0, throw: bool = True) -> Solution:
        """The fitted trajectory of one series, by default at its own times.

        With process noise these are the smoothed states, which past the data go on without noise.
        """
        solution = fitted_states(self._solved, series_position(self.data, series), ts)
        if throw:
            raise_if_failed(solution)
        return solution

    def states(self, ts: Any = None, *, level: float = 0.95, series: int | str = 0) -> Bands:
        """The true abundances given all of the data, with bands.

        Args:
            ts: The times; by default the series' own.
            level: The probability within the bands, which allow for the parameters' errors too.
            series: The name or position of the series.

        Returns:
            `Bands`, whose `xs`, `low` and `high` are (time, species). Without process noise they
            are those of the fitted trajectory.

        Example:
            >>> import lvjax as lv
            >>> lv.fit(lv.Classic, lv.hare_lynx(), process="shared").states().xs.shape
            (21, 2)
        """
        if not self.ok:
            raise InputError(f"states needs a fit that converged; this one ended in {self.status}.")
        position, rng = series_position(self.data, series), np.random.default_rng(0)
        return make_bands(self._solved, position, ts, level, None, rng)

    def residuals(self) -> "pd.DataFrame":
        """One row for each value that was fitted. A censored value has no residual.

        Residuals are on the scale of the error model, and divided by their expected size. With
        process noise, each value is predicted from the earlier times, so the first have no row.
        """
        likelihood, parts = self._problem.likelihood, []
        fitted = likelihood.fitted(self._solved.rows, self._problem.series)
        standard = likelihood.standardise(fitted.predictors, self.noise, likelihood.data)
        standard = np.where(np.isfinite(standard), standard, np.nan)
        for position, name in enumerate(series_names(self.data)):
            series = self.data[position]
            rows, columns = np.nonzero(likelihood.scored[..., position])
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
        low, high = self._solved.interval(0.95)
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
            "process": json_values(self.process),
            **{name: json_values(getattr(self, name)) for name in numbers},
            # A loaded fit works these out again, which changes their last digits.
            "diagnostics": {
                name: by_species(getattr(self._diagnostics, name).round(4)) for name in _DIAGNOSTICS
            },
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, with its data, to one file that `lvjax.load_fit` reads."""
        storage.write(vars(self), path)

    def __repr__(self) -> str:
        outcome = "converged" if self.ok else f"NOT CONVERGED ({self.status})"
        series = f" in {len(self.data)} series" if len(self.data) > 1 else ""
        noisy = " and process noise" * (self._state_space is not None)
        columns = self.estimates, self._solved.errors, *self._solved.interval(0.95)
        rows = [
            (name, v, f"{e:.3g}", f"{low:.4g}", f"{high:.4g}")
            for name, v, e, low, high in zip(self.names, *columns, strict=True)
        ]
        lines = [
            f"{structure_of(self.model).family} fitted to {self.observations} values{series}, "
            f"{self.settings.error} errors{noisy}: {outcome}",
            format_table(["parameter", "estimate", "std. error", "95% from", "to"], rows[:60]),
            *([f"and {len(rows) - 60} more: see to_pandas()"] if len(rows) > 60 else []),
            f"Sum of squares {self.rss:.7g}; log-likelihood {self.log_likelihood:.6g}; "
            f"AICc {self.aicc:.6g}; BIC {self.bic:.6g}",
        ]
        noise = zip(self.model.species, self.noise, strict=True)
        levels = {name: f"{level:.3g}" for name, level in noise if np.isfinite(level)}
        if levels and self._state_space is None:
            each = ", ".join(f"{name} {level}" for name, level in levels.items())
            common = next(iter(levels.values()))
            lines.append(f"Noise: {each if self.settings.noise == 'species' else common}")
        lines += self._diagnostics.lines()
        if self.starts > 1 and self.ok:
            lines.append(f"{self.agreeing} of {self.starts} starts reached this optimum.")
        # A fit that was saved before fits checked themselves lacks those warnings.
        warnings = dict.fromkeys([*self.warnings, *self._diagnostics.warnings])
        return "\n".join([*lines, *self.notes, *(f"Warning: {text}" for text in warnings)])

    @functools.cached_property
    def _problem(self) -> Problem:
        return make_problem(self.model, self.data, self.settings, guessed=True)

    @functools.cached_property
    def _solved(self) -> SolvedProblem:
        uncertainty = self.covariance, self.undetermined, self.at_bound
        return SolvedProblem(self._problem, self.estimates, *uncertainty, self.noise, self.rank)

    @functools.cached_property
    def _diagnostics(self) -> Diagnostics:
        predictors = None
        if np.isfinite(self.log_likelihood):
            fitted = self._problem.likelihood.fitted(self._solved.rows, self._problem.series)
            predictors = fitted.predictors
        return diagnose(self._solved, predictors)

    @property
    def _state_space(self) -> StateSpaceLikelihood | None:
        likelihood = self._problem.likelihood
        return likelihood if isinstance(likelihood, StateSpaceLikelihood) else None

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


def keep(fit: Fit, problem: Problem | None, diagnostics: Diagnostics) -> None:
    """Spare a new fit from working out again what it was made from."""
    vars(fit).update({"_diagnostics": diagnostics} | ({"_problem": problem} if problem else {}))


def doubts(fit: Fit) -> tuple[str, ...]:
    """The warnings of a fit's checks of itself, which whatever rests on the fit should repeat."""
    return *fit._diagnostics.warnings, *(w for w in fit.warnings if w.startswith(DISAGREEMENT))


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
    check_process(fit.model, fit.settings)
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
    unknowns, own = found.problem.unknowns, np.arange(found.rows.shape[1])
    if fit._state_space is not None:
        own = np.array(fit._state_space.columns.own)
    drawn = None if samples is None else samples[list(fit.names)].to_numpy()
    return UncertainModel(
        model=without_noise(fit.models[position]),
        row=found.rows[position, own],
        places=unknowns.index[position, own][:, None] == np.arange(len(unknowns)),
        estimates=fit.estimates,
        covariance=fit.covariance,
        undetermined=fit.undetermined,
        half_width=found.half_width(level),
        draws=None if drawn is None else unknowns.rows(drawn)[:, position, own],
        warnings=doubts(fit),
    )
