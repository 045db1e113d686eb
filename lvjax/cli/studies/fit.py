"""The fit study, which `lvjax fit` and `lvjax demo` also run."""

import dataclasses
import functools
import math
import os
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, Field, TypeAdapter

import lvjax as lv
from lvjax.cli import schema
from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Drawing, StudyResult
from lvjax.cli.schema import Count, Numbers, NumbersOrNamed, OneOrMore, ReaderTable, Seed, Study
from lvjax.cli.studies.panels import own_panels
from lvjax.cli.studies.simulate import check_functions
from lvjax.cli.terminal import Progress
from lvjax.cli.time_functions import Files
from lvjax.data.options import ReadOptions
from lvjax.data.read import hare_lynx, read_series
from lvjax.declarations import ValueKind
from lvjax.deferred import pd, plt
from lvjax.errors import InputError
from lvjax.inference.options import user_options

_RECORDS = {"hare-lynx": hare_lynx}
_READER_KEYS = tuple(field.name for field in dataclasses.fields(ReadOptions))
_SERIES_A_FIGURE = 12


def _check_bound(value: Any) -> Any:
    pair = isinstance(value, list) and [type(end) in (int, float) for end in value] == [True] * 2
    if not (value[0] < value[1] if pair else value in ("positive", "negative")):
        raise InputError(
            'Expected "positive", "negative", or a low and a higher number, which may be -inf and '
            f"inf; got {value!r:.60}."
        )
    return value


_FIXED_NAMES, _FIXED_VALUES = TypeAdapter(OneOrMore), TypeAdapter(dict[str, Numbers])


def _check_fixed(value: Any) -> Any:
    return (_FIXED_NAMES if isinstance(value, list | str) else _FIXED_VALUES).validate_python(value)


# What a config may hold for each kind of value. `fit` checks the rest.
_TYPES: dict[ValueKind, Any] = {
    ValueKind.TEXT: str | None,
    ValueKind.NUMBER: float | None,
    ValueKind.COUNT: Count | None,
    ValueKind.SEED: Seed | None,
    ValueKind.SWITCH: bool | None,
    ValueKind.NAMES: OneOrMore | None,
    ValueKind.NUMBER_OR_BY_NAME: NumbersOrNamed,
    ValueKind.ARRAYS_BY_NAME: Annotated[Any, AfterValidator(_check_fixed)],
    ValueKind.BOUNDS: dict[str, Annotated[Any, AfterValidator(_check_bound)]] | None,
    ValueKind.PENALTY: Any,
    ValueKind.SOLVER: Annotated[str, schema.one_of("solver", schema.SOLVERS)] | None,
}


class _SourceTable(ReaderTable):
    """Where the data are, and the arguments of `read_series`."""

    data: Annotated[str, Field(min_length=1)] | None = None
    record: Annotated[str, schema.one_of("record", _RECORDS)] | None = None

    species: OneOrMore | None = None
    inputs: OneOrMore | None = None
    weights: str | None = None


_OPTION_FIELDS: dict[str, Any] = {
    name: (_TYPES[option.kind], None) for name, option in user_options().items()
}
_OptionsTable: Any = pydantic.create_model("_OptionsTable", __base__=_SourceTable, **_OPTION_FIELDS)


class FitTable(_OptionsTable):
    """The data, a key for each option that `fit` declares, and how the figure is drawn."""

    # With its default, so that the record of a study always names the error model.
    error: str = "lognormal"
    band: Annotated[float, Field(gt=0, lt=1)] | None = None
    log_plot: bool = False

    @pydantic.model_validator(mode="after")
    def _check_source(self) -> Self:
        self.require_one_of("data", "record")
        if self.record is not None and (keys := self.given(*_READER_KEYS)):
            raise InputError(f"{', '.join(keys)}: for the reading of data, not of a record.")
        if "\0" in (self.data or ""):
            raise InputError("data is no path: it holds a zero character.")
        return self

    def read(self, base: Path) -> "lv.Series | lv.SeriesSet":
        """The observations."""
        if self.data is None:
            return _RECORDS[str(self.record)]()
        return read_series(base / os.path.expanduser(self.data), **self.given(*_READER_KEYS))

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `fit`."""
        options = self.given(*_OPTION_FIELDS)
        if self.solver is not None:
            options["solver"] = schema.SOLVERS[self.solver]
        if self.bounds is not None:
            options["bounds"] = {
                name: bound
                if isinstance(bound, str)
                else tuple(None if abs(end) == math.inf else end for end in bound)
                for name, bound in self.bounds.items()
            }
        return options


class FitStudy(Study):
    """A config with study = "fit". Parameters in [model] are the guess; a family needs none."""

    model: ModelTable
    fit: FitTable

    def run(self, base: Path, progress: Progress) -> StudyResult:
        from lvjax.models.catalogue import find_family

        if self.model.species is not None and self.model.reactions is None:
            raise InputError("model.species: A fit names species after its columns: fit.species.")
        table, files = self.fit, Files(base)
        bare = self.model.bare_family
        model = find_family(str(self.model.family)) if bare else self.model.build(files)
        fit = lv.fit(model, table.read(base), throw=False, progress=progress, **table.arguments())
        span = min(data.ts[0] for data in fit.data), max(data.ts[-1] for data in fit.data)
        try:
            cautions = check_functions(fit.model, *span)
        except InputError as error:
            cautions = [f"The fitted model is out of range. {error}"]
        summary = "\n".join([*files.notes, str(fit)])
        for warning in fit.warnings:
            # They go to standard error, once.
            summary = summary.replace(f"\nWarning: {warning}", "")
        return StudyResult(
            summary=summary,
            results=fit.to_dict(),
            tables={"parameters": fit.to_pandas, "fitted": lambda: _fitted_values(fit)},
            figures=_figures(fit, table),
            files={"fit.lvfit": fit.save},
            warnings=[*fit.warnings, *cautions],
            failure=None if fit.ok else f"The fit failed ({fit.status}); do not use its values.",
        )


def _figures(fit: "lv.Fit", table: FitTable) -> dict[str, Drawing]:
    # A fit that failed has no interval worth drawing.
    options: dict[str, Any] = {"log": table.log_plot, "band": table.band if fit.ok else None}
    figures: dict[str, Drawing] = {}
    for page, first in enumerate(range(0, len(fit.data), _SERIES_A_FIGURE), start=1):
        shown = range(first, min(first + _SERIES_A_FIGURE, len(fit.data)))
        suffix = "" if page == 1 else f"_{page}"
        figures[f"fit{suffix}"] = own_panels(lv.plot.fit, fit, series=shown, **options)
        figures[f"residuals{suffix}"] = own_panels(lv.plot.residuals, fit, series=shown)
    if isinstance(fit.model, lv.GLV | lv.DrivenGLV):
        figures["interactions"] = functools.partial(_draw_interactions, fit)
    return figures


def _draw_interactions(fit: "lv.Fit", figure: "plt.Figure") -> None:
    size = min(4 + 0.35 * len(fit.model.species), 14)
    figure.set_size_inches(size + 2, size)
    lv.plot.interactions(fit, ax=figure.subplots())


def _fitted_values(fit: "lv.Fit") -> "pd.DataFrame":
    """One row for each series, time and species."""
    from lvjax.inference.problem.data import series_names

    parts = []
    for number, (name, data) in enumerate(zip(series_names(fit.data), fit.data, strict=True)):
        fitted = np.asarray(fit.predict(series=number, throw=False).xs)
        levels = [[name], data.ts, fit.model.species]
        index = pd.MultiIndex.from_product(levels, names=["series", "time", "species"])
        parts.append(pd.DataFrame({"observed": data.xs.ravel(), "fitted": fitted.ravel()}, index))
    return pd.concat(parts)
