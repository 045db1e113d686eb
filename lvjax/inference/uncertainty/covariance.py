"""Standard errors from the curvature at the optimum, and what the data leave undetermined."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float

from lvjax.display import listing
from lvjax.inference.optimise.optimum import Optimum
from lvjax.inference.optimise.regression import RegressionStart
from lvjax.inference.options import NOISE
from lvjax.inference.problem.objective import information, information_is_affordable
from lvjax.inference.problem.problem import Problem
from lvjax.inference.problem.unknowns import Unknowns

# A direction is flat where its curvature, beside the steepest, is lost in rounding.
_FLAT = 1e3 * np.finfo(float).eps
# A standard error of this many e-folds says next to nothing about a parameter.
_VAGUE = 2.5


class Uncertainty(NamedTuple):
    """How well the data determine the estimates. The names are those of `Fit`.

    Attributes:
        covariance: In the unknowns' own units, leaving out the flat directions.
        undetermined: The unknowns that change along a flat direction.
        rank: The number of directions that are not flat; under a penalty, the effective number.
    """

    covariance: Float[np.ndarray, "unknowns unknowns"]
    undetermined: Bool[np.ndarray, " unknowns"]
    at_bound: Bool[np.ndarray, " unknowns"]
    rank: int
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()


def estimate_uncertainty(problem: Problem, optimum: Optimum) -> Uncertainty:
    """The uncertainty at an optimum, conditional on its penalty if it has one."""
    if optimum.regression is not None:
        return _under_penalty(problem, optimum, optimum.regression)
    unknowns, theta, likelihood = problem.unknowns, optimum.theta, problem.likelihood
    count = int(likelihood.data.used.sum()) if likelihood.profiles_noise else None
    if optimum.curvature is None or not np.isfinite(optimum.evaluation.loss):
        flat = _invert(unknowns, problem.labels, theta, np.zeros((len(theta),) * 2), count)
        return flat._replace(warnings=())
    return _invert(unknowns, problem.labels, theta, optimum.curvature, count)


def _under_penalty(problem: Problem, optimum: Optimum, regression: RegressionStart) -> Uncertainty:
    """Standard errors where they can be had, and what the user should know of the penalty."""
    theta, unknowns, labels = optimum.theta, optimum.objective.unknowns, np.array(problem.labels)
    sparse, unseen = regression.sparse, regression.unseen
    zeros, count = sparse & (optimum.estimates == 0), int(problem.likelihood.data.used.sum())
    at_bound = ((theta <= unknowns.lower) | (theta >= unknowns.upper)) & ~zeros
    notes, warnings = [], []
    if sparse.any():
        notes.append(f"The lasso set {zeros.sum()} of {sparse.sum()} parameters to zero.")
    if unseen.any():
        listed = listing(labels[unseen])
        warnings.append(f"No difference bears on {listed}: the regression could not estimate them.")

    found = _penalised_covariance(problem, optimum, np.flatnonzero(~zeros), count)
    if isinstance(found, str):
        rank = round(regression.rank)
        notes.append(
            f"No standard errors: {found}. The regression has {rank} effective parameters."
        )
        found = Uncertainty(np.broadcast_to(np.nan, (len(theta),) * 2), unseen, at_bound, rank)
    else:
        given = "the penalty and on its zeros" if zeros.any() else "the penalty"
        notes.append(
            f"Standard errors are conditional on {given}, and leave out its bias. The fit has "
            f"{found.rank} effective parameters."
        )
    if found.rank > count / 2:
        warnings.append(
            f"{found.rank} effective parameters rest on {count} values, so the noise is "
            "underestimated and the fit may predict poorly. Use a stronger penalty, or more data."
        )
    undetermined = np.where(zeros, unseen, found.undetermined)
    return Uncertainty(
        found.covariance, undetermined, at_bound, found.rank, [*warnings, *found.warnings], notes
    )


def _penalised_covariance(
    problem: Problem, optimum: Optimum, kept: np.ndarray, count: int
) -> Uncertainty | str:
    """Invert the penalised curvature in the unknowns `kept`, or give the reason why not."""
    objective, size = optimum.objective, len(optimum.theta)
    if not optimum.converged or not np.isfinite(optimum.evaluation.loss):
        return "they need a refinement that converged"
    if not information_is_affordable(objective):
        return "the curvature of so large a fit is too costly"
    data = information(objective, optimum.theta)[np.ix_(kept, kept)]
    if not len(kept) or not np.isfinite(data).all():
        return "the curvature could not be computed"

    prior = 0 * data if objective.penalty is None else np.diag(objective.penalty.precision[kept])
    sizes = np.sqrt(np.diagonal(data + prior)) + 1e-100
    unit = np.outer(sizes, sizes)
    inverse = np.linalg.pinv((data + prior) / unit, 1e-12, hermitian=True)
    rank = round(float((inverse * data / unit).sum()))
    if problem.likelihood.profiles_noise:
        data = data * max(count - rank, 1) / count

    # What counts as flat or vague is measured in the problem's coordinates, not the linear ones.
    whole, linear = problem.unknowns, optimum.theta[kept]
    fields = ("scale", "positive", "spread", "lower", "upper")
    unknowns = dataclasses.replace(whole, **{name: getattr(whole, name)[kept] for name in fields})
    theta = np.where(unknowns.positive, linear, np.arcsinh(linear))
    stretch = np.where(unknowns.positive, 1, np.cosh(theta))
    labels = [problem.labels[position] for position in kept]
    found = _invert(unknowns, labels, theta, (data + prior) * np.outer(stretch, stretch), None)
    covariance, undetermined = np.full((size, size), np.nan), np.zeros(size, bool)
    covariance[np.ix_(kept, kept)] = found.covariance
    # The penalty alone gives a finite error to what the data say nothing about.
    undetermined[kept] = found.undetermined | (np.diagonal(data) == 0)
    return found._replace(covariance=covariance, undetermined=undetermined, rank=rank)


def _invert(
    unknowns: Unknowns,
    labels: Sequence[str],
    theta: np.ndarray,
    curvature: np.ndarray,
    observations: int | None,
) -> Uncertainty:
    """Invert the objective's curvature in theta.

    Args:
        observations: Their number, where a noise level was estimated from them. The variance is
            then corrected for the degrees of freedom that the fit used up.
    """
    curvatures, directions = np.linalg.eigh(curvature.astype(float))
    threshold = _FLAT if curvature.dtype == np.float64 else 1e-6
    flat = curvatures <= threshold * curvatures[-1]
    rank = int((~flat).sum())
    inflation = 1.0 if observations is None else observations / max(observations - rank, 1)
    variances = inflation / curvatures[~flat]
    covariance = (directions[:, ~flat] * variances) @ directions[:, ~flat].T

    slopes, values = unknowns.slopes(theta), unknowns.values(theta)
    margin = 1e-6
    at_bound = (theta <= unknowns.lower + margin) | (theta >= unknowns.upper - margin)
    # Near zero a spread's own slope has no bound. Its error is the rise that its square's gives.
    square_errors = np.abs(2 * values * slopes) * np.sqrt(np.diagonal(covariance))
    rises = (
        2
        * values
        * slopes
        / np.where(unknowns.spread, np.sqrt(values**2 + square_errors) + values, 1)
    )
    slopes = np.where(unknowns.spread, rises, slopes)
    at_zero = unknowns.spread & (theta < margin)
    relative = slopes / np.where(at_bound | (values == 0), slopes, values)
    warnings = [
        f"The data cannot determine {_combination(labels, direction, relative)}."
        for direction in _sparse_basis(directions[:, flat])
    ]
    # A spread's coordinate does not count e-folds near zero, and its interval says enough.
    others = directions[:, ~flat] * ~unknowns.spread[:, None]
    vague = others[:, variances * (others**2).sum(axis=0) > _VAGUE**2]
    warnings += [
        f"The data barely determine {_combination(labels, direction, relative)}."
        for direction in _sparse_basis(vague)
    ]
    if len(warnings) > 8:
        warnings[8:] = [f"{len(warnings) - 8} more combinations are undetermined, or barely so."]
    notes = [_at_zero(label) for label in np.array(labels)[at_zero]]
    if (at_bound & ~at_zero).any():
        names = listing(np.array(labels)[at_bound & ~at_zero])
        warnings.append(f"At a bound, where a standard error is only a rough guide: {names}.")
    undetermined = np.linalg.norm(directions[:, flat], axis=1) > 1e-3
    return Uncertainty(
        covariance * np.outer(slopes, slopes), undetermined, at_bound, rank, warnings, notes
    )


def _at_zero(label: str) -> str:
    observed = label.partition("[")[0] == NOISE
    meaning = "error of observation" if observed else "noise in the dynamics"
    return (
        f"The estimate of {label} is at zero: the data show no such {meaning}, though they allow "
        "as much as its interval."
    )


def _sparse_basis(
    vectors: Float[np.ndarray, "unknowns count"],
) -> Float[np.ndarray, "count unknowns"]:
    """The same span in reduced echelon form, so that each direction involves few unknowns."""
    if not vectors.size:
        return vectors.T
    pivots = scipy.linalg.qr(vectors.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    return np.linalg.solve(vectors.T[:, np.sort(pivots)], vectors.T)


def _combination(labels: Sequence[str], direction: np.ndarray, relative: np.ndarray) -> str:
    """In words, the unknowns that move along `direction`, and the powers by which they do."""
    moving = np.flatnonzero(np.abs(direction) > 0.1 * np.abs(direction).max())
    names = [labels[i] for i in moving.tolist()]
    if len(names) == 1:
        return names[0]
    listed = f"{', '.join(names[:-1][:8])}{', ...' if len(names) > 9 else ''} and {names[-1]}"
    powers = direction[moving] * relative[moving]
    powers /= powers[0]
    if len(names) == 2 and abs(abs(powers[1]) - 1) < 0.05:
        known = f"{names[0]} {'*' if powers[1] < 0 else '/'} {names[1]}"
        return f"{listed} separately, only {known}"
    if len(names) > 9:
        return f"{listed} separately"
    changes = ", ".join(
        f"{name} by {power:+.2g}%" for name, power in zip(names, powers, strict=True)
    )
    return f"{listed} separately: the fit stays as good on changing {changes}"
