"""The result of a fit."""

import dataclasses
import functools
import math
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from lvjax.analysis.uncertain import UncertainModel
from lvjax.data.series import Series
from lvjax.display import format_table
from lvjax.errors import check_level, unknown_name
from lvjax.inference.design import Design, make_design, series_names
from lvjax.inference.observations import observed
from lvjax.inference.predict import predict_rows
from lvjax.inference.settings import Settings
from lvjax.inference.unknowns import value_limits
from lvjax.integrate.provisions import completed_start
from lvjax.integrate.solution import Solution, raise_if_failed
from lvjax.models import Model, structure_of, with_parameters
from lvjax.models.parameters import START

if TYPE_CHECKING:
    import pandas as pd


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
        return tuple(model_of(self.model, self._design, row) for row in self._rows)

    @property
    def x0(self) -> np.ndarray:
        """The state at the first time; with several series, one row for each."""
        starts = self._by_name(self._rows)[START]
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
        return {name: v for name, v in self._by_name(self._rows).items() if name != START}

    @property
    def stderr(self) -> dict[str, Any]:
        """Standard errors, shaped like `parameters`, and "x0": 0 if fixed, inf if undetermined."""
        return self._by_name(self._design.problem.unknowns.rows(self._errors, 0.0))

    @property
    def correlation(self) -> "pd.DataFrame":
        """The correlations between the estimates; NaN for those that are undetermined."""
        import pandas as pd

        errors = np.where(self.undetermined, np.nan, self._errors)
        return pd.DataFrame(self.covariance / np.outer(errors, errors), self.names, self.names)

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the determined parameters and the noise levels."""
        return 2 * self._size - 2 * self.log_likelihood

    @property
    def aicc(self) -> float:
        """Akaike's criterion with the correction for small samples. Lower is better."""
        spare = self.observations - self._size - 1
        return self.aic + 2 * self._size * (self._size + 1) / spare if spare > 0 else math.inf

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian criterion. Lower is better."""
        return self._size * math.log(self.observations) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals from the standard errors; on the log scale for positive values."""
        return dict(
            zip(
                self.names,
                zip(*(end.tolist() for end in self._interval(level)), strict=True),
                strict=True,
            )
        )

    def predict(self, ts: Any = None, *, series: int | str = 0, throw: bool = True) -> Solution:
        """The fitted trajectory of one series, by default at its own times."""
        position = self._position(series)
        chosen = self.data[position]
        rows = self._rows[position : position + 1]
        solution = predict_rows(
            self._design.problem, self.settings, chosen, rows, chosen.ts if ts is None else ts
        )[0]
        if throw:
            raise_if_failed(solution)
        return solution

    def residuals(self) -> "pd.DataFrame":
        """One row for each value that was fitted. A censored value has no residual.

        Residuals are on the scale of the error model, and divided by their expected size.
        """
        import pandas as pd

        likelihood, parts = self._design.problem.likelihood, []
        for position, (name, series) in enumerate(
            zip(series_names(self.data), self.data, strict=True)
        ):
            run = self.predict(series=position, throw=False)
            eta = run.log_xs if likelihood.logarithmic else run.xs
            standard = np.asarray(
                likelihood.standardise(series.xs, eta, self.noise, series.weights)
            )
            used = observed(series) & ~self._design.absent[position]
            rows, columns = np.nonzero(used)
            table = {
                "series": name,
                "time": series.ts[rows],
                "species": np.array(series.species)[columns],
                "observed": series.xs[used],
                "fitted": np.asarray(run.xs)[used],
                "residual": np.where(np.isfinite(standard), standard, np.nan)[used],
            }
            parts.append(pd.DataFrame(table))
        return pd.concat(parts, ignore_index=True)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each estimate, with its standard error and 95% interval."""
        import pandas as pd

        low, high = self._interval(0.95)
        columns = {"estimate": self.estimates, "stderr": self._errors, "low": low, "high": high}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def to_dict(self) -> dict[str, Any]:
        """A summary in strict JSON: a number that is not finite becomes None."""
        species, names = self.model.species, series_names(self.data)

        def by_species(values: np.ndarray) -> dict[str, Any]:
            if values.ndim == 1:
                return dict(zip(species, _plain(values), strict=True))
            return dict(zip(names, map(by_species, values), strict=True))

        errors = self.stderr
        numbers = ("rss", "log_likelihood", "aicc", "bic", "observations", "starts", "agreeing")
        return {
            "model": structure_of(self.model).family,
            "species": list(species),
            "error": self.settings.error,
            "ok": self.ok,
            "status": self.status,
            "parameters": {name: _plain(value) for name, value in self.parameters.items()},
            "x0": by_species(self.x0),
            "stderr": {n: by_species(e) if n == START else _plain(e) for n, e in errors.items()},
            "noise": by_species(self.noise),
            **{name: _plain(getattr(self, name)) for name in numbers},
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole fit, with its data, to one file that `lvjax.load_fit` reads."""
        from lvjax.inference.storage import save_fit  # It builds on this class.

        save_fit(self, path)

    def __repr__(self) -> str:
        outcome = "converged" if self.ok else f"NOT CONVERGED ({self.status})"
        series = f" in {len(self.data)} series" if len(self.data) > 1 else ""
        columns = self.estimates, self._errors, *self._interval(0.95)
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
        levels = {
            n: f"{v:.3g}"
            for n, v in zip(self.model.species, self.noise, strict=True)
            if np.isfinite(v)
        }
        if levels:
            each = ", ".join(f"{name} {level}" for name, level in levels.items())
            common = next(iter(levels.values()))
            lines.append(f"Noise: {each if self.settings.noise == 'species' else common}")
        if self.starts > 1 and self.ok:
            lines.append(f"{self.agreeing} of {self.starts} starts reached this optimum.")
        return "\n".join([*lines, *self.notes, *(f"Warning: {text}" for text in self.warnings)])

    @functools.cached_property
    def _design(self) -> Design:
        return make_design(self.model, self.data, self.settings, guessed=True)

    @property
    def _theta(self) -> Float[np.ndarray, " unknowns"]:
        return self._design.problem.unknowns.coordinates(self.estimates)

    @property
    def _rows(self) -> Float[np.ndarray, "series columns"]:
        return self._design.problem.unknowns.rows(self.estimates)

    @property
    def _errors(self) -> Float[np.ndarray, " unknowns"]:
        return np.where(self.undetermined, np.inf, np.sqrt(np.diagonal(self.covariance)))

    @property
    def _size(self) -> int:
        levels = int(np.isfinite(self.noise).sum())
        return self.rank + (levels if self.settings.noise == "species" else min(levels, 1))

    def _quantile(self, level: float) -> float:
        """The half-width of an interval, in standard errors."""
        check_level(level)
        if not np.isfinite(self.noise).any():
            return float(scipy.special.ndtri(0.5 + level / 2))
        return float(scipy.special.stdtrit(max(self.observations - self.rank, 1), 0.5 + level / 2))

    def _interval(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        _, columns = self._design.problem.unknowns.places()
        half = self._quantile(level) * self._errors * np.array([[-1], [1]])
        signed = self._design.layout.constraints[columns] == "real"
        with np.errstate(all="ignore"):
            factors = np.exp(half / self.estimates)
        ends = np.where(signed | self.at_bound, self.estimates + half, self.estimates * factors)
        limits = value_limits(self._design.layout, self.settings)
        low, high = np.clip(ends, *(limit[columns] for limit in limits))
        return low, high

    def _by_name(self, rows: np.ndarray) -> dict[str, Any]:
        layout, unknowns = self._design.layout, self._design.problem.unknowns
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

    def _uncertain_model(self, series: int | str, level: float, samples: Any) -> UncertainModel:
        position, unknowns = self._position(series), self._design.problem.unknowns
        drawn = None if samples is None else samples[list(self.names)].to_numpy()
        return UncertainModel(
            model=self.models[position],
            row=self._rows[position],
            places=unknowns.index[position][:, None] == np.arange(len(unknowns)),
            estimates=self.estimates,
            covariance=self.covariance,
            undetermined=self.undetermined,
            half_width=self._quantile(level),
            draws=None if drawn is None else unknowns.rows(drawn)[:, position],
        )

    def _position(self, series: int | str) -> int:
        names = series_names(self.data)
        if isinstance(series, int) and -len(names) <= series < len(names):
            return series % len(names)
        if not isinstance(series, str) or series not in names:
            raise unknown_name("series", series, names)
        return names.index(series)


def model_of(template: Model, design: Design, row: np.ndarray) -> Model:
    """`template` with the parameters of one series' row."""
    values = design.layout.split(row)
    del values[START]
    return with_parameters(template, jax.device_put(values))


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
