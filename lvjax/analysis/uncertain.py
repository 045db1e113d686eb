"""A model whose numbers were estimated: what fitting hands to analyses that it knows nothing of."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float

from lvjax.models import Model


class UncertainModel(NamedTuple):
    """One series' model. Columns are those of its `Layout`.

    Attributes:
        row: The value of each column.
        places: Which estimate each column holds; none where it is fixed.
        half_width: That of an interval at the level asked for, in standard errors.
        draws: The row in each draw of a bootstrap or posterior, if there is one.
    """

    model: Model
    row: Float[np.ndarray, " columns"]
    places: Bool[np.ndarray, "columns unknowns"]
    estimates: Float[np.ndarray, " unknowns"]
    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    half_width: float
    draws: Float[np.ndarray, "draws columns"] | None


@runtime_checkable
class Estimate(Protocol):
    """A fit, as far as those analyses see it."""

    @property
    def ok(self) -> bool: ...

    def _uncertain_model(self, series: int | str, level: float, samples: Any) -> UncertainModel:
        """`samples` is None, or a table of draws with a column for each estimate."""
