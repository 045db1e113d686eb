"""A problem together with its estimates: what all that builds on a fit works from."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from lvjax.errors import check_level
from lvjax.inference.problem.problem import Problem

_MOST_GROWTH = 0.35


@dataclasses.dataclass(frozen=True)
class SolvedProblem:
    """What `solved(fit)` gives. It is apart from `Fit`, whose members must be kept for ever.

    Its attributes are those of `Fit`.
    """

    problem: Problem
    estimates: Float[np.ndarray, " unknowns"]
    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    at_bound: Bool[np.ndarray, " unknowns"]
    noise: Float[np.ndarray, " species"]
    rank: int

    @property
    def errors(self) -> Float[np.ndarray, " unknowns"]:
        """The standard errors; inf where the data determine nothing."""
        return np.where(self.undetermined, np.inf, np.sqrt(np.diagonal(self.covariance)))

    @property
    def observations(self) -> int:
        """The number of values that the likelihood scores."""
        return int(self.problem.likelihood.scored.sum())

    @property
    def theta(self) -> Float[np.ndarray, " unknowns"]:
        """The estimates in the coordinates of the problem's objective."""
        return self.problem.unknowns.coordinates(self.estimates)

    @property
    def slopes(self) -> Float[np.ndarray, " unknowns"]:
        """What turns errors in theta into the standard errors."""
        unknowns, theta = self.problem.unknowns, self.theta
        values, errors = unknowns.values(theta), np.sqrt(np.diagonal(self.covariance))
        # A spread's error is a rise over a whole error of its square, not a tangent.
        secants = 2 * values / np.where(unknowns.spread, 2 * values + errors, 1)
        return unknowns.slopes(theta) * np.where(unknowns.spread, secants, 1)

    @property
    def rows(self) -> Float[np.ndarray, "series columns"]:
        """Each series' parameters and start."""
        return self.problem.unknowns.rows(self.estimates)

    @property
    def has_noise(self) -> bool:
        """Whether a noise level was estimated, so that intervals follow Student's t."""
        return bool(np.isfinite(self.noise).any() or self.problem.unknowns.spread.any())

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
        if not self.problem.likelihood.profiles_noise:
            return self.noise
        return self.noise * np.sqrt(self.observations / self.freedom)

    def half_width(self, level: float) -> float:
        """The half-width of an interval, in standard errors."""
        check_level(level)
        if not self.has_noise:
            return float(scipy.special.ndtri(0.5 + level / 2))
        return float(scipy.special.stdtrit(self.freedom, 0.5 + level / 2))

    def interval(self, level: float) -> Float[np.ndarray, "2 unknowns"]:
        """The lower and upper end of each estimate's interval."""
        spread, half = self.problem.unknowns.spread, self.half_width(level)
        # Each parameter absorbs noise, about half of it from either kind, so a variance comes out
        # low by about this many of its errors.
        parameters = max(self.rank - int(spread.sum()), 0)
        bias = np.minimum(parameters * self._relative_square_errors(self.errors) / 4, 1)
        return self.moved(
            np.stack([np.full(len(spread), -half), half + spread * bias]), self.errors
        )

    def _relative_square_errors(self, errors: np.ndarray) -> np.ndarray:
        """Each spread's error of its square, over that square; limited, as it may be zero."""
        with np.errstate(all="ignore"):
            return np.fmin(errors * (errors + 2 * self.estimates) / self.estimates**2, _MOST_GROWTH)

    def moved(self, scores: Float[np.ndarray, "*draws unknowns"], errors: np.ndarray) -> np.ndarray:
        """The estimates moved by `scores` times `errors`, on the scale where each is near normal.

        That is the logarithm for a positive value, and for a spread about its square.
        """
        estimates = self.estimates
        with np.errstate(all="ignore"):
            additive = self.problem.signed | self.at_bound
            factors = np.exp(scores * errors / estimates)
            values = np.where(additive, estimates + scores * errors, estimates * factors)
            # A variance's error grows with it: upwards as on a log scale, if that is not wild.
            square_error, least = errors * (errors + 2 * estimates), np.sqrt(2 / self.freedom)
            upwards = np.fmax(self._relative_square_errors(errors), least)
            growth = np.where(scores > 0, upwards, least)
            squares = estimates**2 + square_error * np.expm1(scores * growth) / growth
            values = np.where(self.problem.unknowns.spread, np.sqrt(np.fmax(squares, 0)), values)
        return np.clip(values, *self.problem.limits)
