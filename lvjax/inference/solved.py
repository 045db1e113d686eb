"""A fit as the rest of the package sees it: its problem, and what follows from its estimates."""

import dataclasses

import numpy as np
import scipy.special
from jaxtyping import Float

from lvjax.errors import check_level
from lvjax.inference.problem.problem import Problem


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
