"""A model whose numbers were estimated: what fitting hands to analyses that it knows nothing of."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lvjax.models import Model


class UncertainModel(NamedTuple):
    """One series' model. It has no noise, and columns are those of its `Layout`.

    Attributes:
        row: The value of each column.
        places: Which estimate each column holds; none where it is fixed.
        half_width: That of an interval at the level asked for, in standard errors.
        draws: The row in each draw of a bootstrap or posterior, if there is one.
        warnings: The doubts that the fit has about itself.
    """

    model: Model
    row: Float[np.ndarray, " columns"]
    places: Bool[np.ndarray, "columns unknowns"]
    estimates: Float[np.ndarray, " unknowns"]
    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    half_width: float
    draws: Float[np.ndarray, "draws columns"] | None
    warnings: tuple[str, ...]


@functools.singledispatch
def uncertain_model(
    fit: Any, series: int | str, level: float, samples: Any
) -> UncertainModel | None:
    """The model of one series of a fit that converged; None for anything else.

    `lvjax.inference`, which the analyses may not import, registers this for `Fit`.

    Args:
        samples: None, or a table of draws with a column for each estimate.
    """
    return None
