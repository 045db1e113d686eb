"""The fit study, which `lvjax fit` and `lvjax demo` also run."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
import pydantic

from lvjax.cli.model_table import ModelTable
from lvjax.cli.report import Report
from lvjax.cli.schema import Count, Names, Seed, Study, Table, one_of
from lvjax.cli.terminal import Progress
from lvjax.data.records import hare_lynx
from lvjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from lvjax.data.series import Series
    from lvjax.inference.result import Fit

_RECORDS = {"hare-lynx": hare_lynx}


class FitTable(Table):
    """Where the data are, and the arguments of `fit`."""

    data: Annotated[str, pydantic.Field(min_length=1)] | None = None
    record: Annotated[str, one_of("record", _RECORDS)] | None = None
    species: Names | None = None
    time: str | None = None
    error: str = "lognormal"
    starts: Count | None = None
    max_iterations: Count | None = None
    seed: Seed | None = None
    log_plot: bool = False

    @pydantic.model_validator(mode="after")
    def _check_source(self) -> Self:
        self.require_one_of("data", "record")
        if self.record is not None and self.given("species", "time"):
            raise InputError("species and time choose the columns of data, not of a record.")
        if "\0" in (self.data or ""):
            raise InputError("data is no path: it holds a zero character.")
        return self

    def read(self, base: Path) -> "Series":
        """The observations."""
        from lvjax.data.read import read_series

        if self.data is None:
            return _RECORDS[str(self.record)]()
        return read_series(base / os.path.expanduser(self.data), **self.given("species", "time"))


class FitStudy(Study):
    """A config with study = "fit". Parameters in [model] are the guess; a family needs none."""

    model: ModelTable
    fit: FitTable

    def run(self, base: Path, progress: Progress) -> Report:
        import lvjax as lv
        from lvjax.models.catalogue import find_family

        if self.model.species is not None and self.model.reactions is None:
            raise InputError("model.species: A fit names species after its columns: fit.species.")
        family = self.model.family if self.model.parameters is None else None
        model = self.model.build() if family is None else find_family(family)
        table = self.fit
        options = table.given("error", "starts", "max_iterations", "seed")
        fit = lv.fit(model, table.read(base), throw=False, progress=progress, **options)
        return Report(
            summary=str(fit),
            results=fit.to_dict(),
            tables={"parameters": fit.to_pandas, "fitted": lambda: _fitted_values(fit)},
            figures={"fit": lambda ax: lv.plot.fit(fit, log=table.log_plot, ax=ax)},
            warnings=fit.warnings,
            failure=None if fit.ok else f"The fit failed ({fit.status}); do not use its values.",
        )


def _fitted_values(fit: "Fit") -> "pd.DataFrame":
    """One row for each series, time and species."""
    import pandas as pd

    from lvjax.inference.design import series_names

    parts = []
    for number, data in enumerate(fit.data):
        fitted = np.asarray(fit.predict(series=number, throw=False).xs)
        levels = [[series_names(fit.data)[number]], data.ts, fit.model.species]
        index = pd.MultiIndex.from_product(levels, names=["series", "time", "species"])
        parts.append(pd.DataFrame({"observed": data.xs.ravel(), "fitted": fitted.ravel()}, index))
    return pd.concat(parts)
