"""The check of a state-space fit's Gaussian approximation against a particle filter."""

import dataclasses
import math

import numpy as np
import scipy.special

from lvjax.deferred import pd
from lvjax.errors import InputError, check_seed, whole_number
from lvjax.inference.diagnostics import DISAGREEMENT
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.result import Fit, require_optimum
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.inference.state_space.particles import particle_log_likelihoods

# Those of the check that every fit makes, which takes more where a few do not confirm it.
_PARTICLES_TO_TRY, _FEW_REPLICATES = (32, 256), 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParticleLikelihood:
    """A fit's log-likelihood by particle filters, beside the fit's own.

    Attributes:
        stderr: The Monte Carlo error of `log_likelihood`.
        approximation: The fit's log-likelihood.
        tolerance: The difference that is too small to matter: 1, and 0.01 for each value.
        agrees: Whether the two are within that. None where the Monte Carlo error leaves it open.
    """

    log_likelihood: float
    stderr: float
    approximation: float
    tolerance: float
    agrees: bool | None

    def to_pandas(self) -> "pd.DataFrame":
        """One row, with a column for each attribute."""
        return pd.DataFrame([dataclasses.asdict(self)])

    def __repr__(self) -> str:
        if not math.isfinite(self.log_likelihood + self.stderr):
            return (
                "The log-likelihood is not checked: a particle filter lost all its particles. "
                "Try particle_filter(fit) with more."
            )
        found = f"{self.log_likelihood:.2f} with a Monte Carlo error of {self.stderr:.2g}"
        if self.agrees:
            return (
                f"A particle filter confirms the log-likelihood to within {self.tolerance:.2g}: "
                f"it gives {found}."
            )
        if self.agrees is None:
            return (
                f"A particle filter could not confirm or refute the log-likelihood: it gives "
                f"{found}. Try particle_filter(fit) with more particles."
            )
        return (
            f"{DISAGREEMENT} it gives {found}, against {self.approximation:.2f}. The noise is too "
            "strong, or the values too far apart, for the Gaussian approximation: treat the "
            "estimates, intervals and AICc as rough."
        )


def particle_filter(
    fit: Fit, *, particles: int = 1000, replicates: int = 10, seed: int = 0
) -> ParticleLikelihood:
    """The log-likelihood of a fit with process noise, without the fit's Gaussian approximation.

    Args:
        fit: A fit with process noise. The likelihood is taken at its estimates.
        particles: The number in each filter.
        replicates: The number of independent filters, whose scatter gives the error.
        seed: Seeds them.

    Returns:
        A `ParticleLikelihood`, with `log_likelihood`, its `stderr`, and whether the fit `agrees`.

    Example:
        >>> import lvjax as lv
        >>> fit = lv.fit(lv.Classic, lv.hare_lynx(), process="shared")
        >>> lv.particle_filter(fit).agrees
        True
    """
    optimum = require_optimum(fit, "particle_filter")
    if not isinstance(optimum.problem.likelihood, StateSpaceLikelihood):
        raise InputError(
            'particle_filter needs a fit with process noise, as from process="shared". The '
            "likelihood of this one is exact."
        )
    particles = whole_number(particles, "particles", 2, 1_000_000)
    replicates = whole_number(replicates, "replicates", 2, 1000)
    return _compare(optimum, fit.log_likelihood, particles, replicates, check_seed(seed))


def check_approximation(
    optimum: SolvedProblem, approximation: float
) -> tuple[list[str], list[str]]:
    """The notes and the warnings from a quick check of a fit's log-likelihood."""
    if not isinstance(optimum.problem.likelihood, StateSpaceLikelihood):
        return [], []
    try:
        for particles in _PARTICLES_TO_TRY:
            if (found := _compare(optimum, approximation, particles, _FEW_REPLICATES, 0)).agrees:
                break
    except InputError as error:
        return [f"The log-likelihood is not checked. {error}"], []
    return ([], [repr(found)]) if found.agrees is False else ([repr(found)], [])


def _compare(
    optimum: SolvedProblem, approximation: float, particles: int, replicates: int, seed: int
) -> ParticleLikelihood:
    problem, rng = optimum.problem, np.random.default_rng(seed)
    assert isinstance(problem.likelihood, StateSpaceLikelihood)
    logs = particle_log_likelihoods(
        problem.likelihood, optimum.rows, problem.series, particles, replicates, rng
    )
    # The likelihoods are unbiased, so they are averaged, and not their logs.
    estimate = float((scipy.special.logsumexp(logs, axis=1) - math.log(replicates)).sum())
    with np.errstate(invalid="ignore"):
        variance = float(logs.var(axis=1, ddof=1).sum())
    stderr, tolerance = math.sqrt(variance / replicates), 1 + 0.01 * optimum.observations
    # Scattered filters mostly fall short, by up to half their variance.
    low, high = estimate - 3 * stderr, estimate + 3 * stderr + variance / 2 * (variance > 1)
    agrees = None
    if approximation < low - tolerance or approximation > high + tolerance:
        agrees = False
    elif abs(estimate - approximation) <= tolerance and 2 * stderr <= tolerance:
        agrees = True
    return ParticleLikelihood(estimate, stderr, approximation, tolerance, agrees)
