"""What the optimisers, the measures of uncertainty and the report need of a likelihood.

A likelihood works on rows. A series' row holds every entry of the model's parameters, then its
start, then the likelihood's `extra_unknowns`, all in their own units.
"""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lvjax.analysis.units import Sizes
from lvjax.data.series import Series
from lvjax.inference.likelihood.dynamics import Dynamics
from lvjax.inference.observation.model import Misfit, NoiseLevels, ObservationModel
from lvjax.inference.observation.values import Observations, Table
from lvjax.integrate.solution import Solution
from lvjax.models.arrays import AnyArray

Rows = Float[AnyArray, "series columns"]
RowBatch = Float[AnyArray, "candidates series columns"]
Predictors = Float[AnyArray, "time predictors series"]
PredictorBatch = Float[AnyArray, "candidates time predictors series"]


class Variation(NamedTuple):
    """How each candidate's loss departs from the plain one. None leaves it as it is.

    Attributes:
        pull: How far the state is moved to the data at each row. At 1 this is multiple shooting
            from the data; at 0, one trajectory. In between, errors of phase cannot build up, and
            the loss has few local minima. It only eases a search, so a likelihood may ignore it.
        window: The part of each series that is used, from its start.
        values: Other observations, and `censored` which of them are below the detection limit.
    """

    pull: Float[AnyArray, " candidates"] | None = None
    window: Float[AnyArray, " candidates"] | None = None
    values: Float[AnyArray, "candidates time species series"] | None = None
    censored: Bool[AnyArray, "candidates time species series"] | None = None

    def lengths(self, data: Observations, candidates: int) -> Int[Array, "candidates series"]:
        """The number of times that each candidate uses in each series."""
        lengths = jnp.broadcast_to(data.lengths, (candidates, len(data.lengths)))
        if self.window is None:
            return lengths
        return jnp.ceil(self.window[:, None] * lengths).astype(lengths.dtype)


class SolverEffort(NamedTuple):
    """For each candidate, the worst status code of its series, and the steps taken in them all."""

    code: Int[AnyArray, " candidates"]
    steps: Int[AnyArray, " candidates"]


class FittedValues(NamedTuple):
    """What one set of rows predicts for each value of the data.

    Attributes:
        expected: In the units of the data, and `eta` on the scale of their errors.
        failure: The first run that did not reach the end of its series, if there is one.
    """

    expected: Table
    eta: Table
    predictors: Predictors
    failure: Solution | None


class Likelihood(eqx.Module):
    """The probability of the data, computed in two stages.

    `predict` runs the model. It gives the predictors: the numbers that fix each value's
    distribution, such as its mean, and for a filter also its variance. The loss may depend on the
    rows only through them. `misfit` scores them. The chain rule then gives the gradient and the
    Fisher information in the unknowns, so a likelihood need not differentiate the model itself.

    `predict`, `misfit` and `log_densities` are traced, and the other methods are not. Only values
    with a weight in `self.data` may inform a prediction; those in an argument `data` are scored.
    """

    dynamics: Dynamics
    observation: ObservationModel
    data: Observations

    @property
    @abc.abstractmethod
    def profiles_noise(self) -> bool:
        """Whether `misfit` finds the noise levels. If not, there are none, or they are unknowns."""

    def extra_unknowns(self, sizes: Sizes) -> dict[str, np.ndarray]:
        """The positive numbers that it needs beyond the model's, each with a typical value."""
        return {}

    @abc.abstractmethod
    def predict(self, rows: RowBatch, variation: Variation) -> tuple[PredictorBatch, SolverEffort]:
        """The predictors of many candidates. A series' predictors depend on its own row alone."""

    @abc.abstractmethod
    def misfit(self, rows: Rows, predictors: Predictors, data: Observations) -> Misfit:
        """One candidate's loss, with its derivatives in the predictors and its noise levels."""

    @abc.abstractmethod
    def log_densities(
        self, predictors: Predictors, noise: NoiseLevels, data: Observations
    ) -> Table:
        """Each value's term of the log-likelihood, at given noise levels; 0 where it is unused."""

    @abc.abstractmethod
    def standardise(self, predictors: Predictors, noise: NoiseLevels, data: Observations) -> Table:
        """The residuals over their expected size; NaN where a value is censored."""

    @abc.abstractmethod
    def fitted(self, rows: Rows, series: Sequence[Series]) -> FittedValues:
        """The predictions of one candidate. `series` are those that `self.data` holds."""

    @abc.abstractmethod
    def simulate(
        self, rows: Rows, series: Sequence[Series], count: int, rng: np.random.Generator
    ) -> Float[np.ndarray, "count time species series"]:
        """The true states in `count` repeats of the experiment."""
