"""Turning a penalised estimate into a `Fit` that says how far it can be trusted."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from lvjax.data.series import Series
from lvjax.display import listing
from lvjax.inference.community.objective import (
    Objective,
    Point,
    curvature_is_affordable,
    information,
    measure,
    to_values,
)
from lvjax.inference.community.refinement import Refined
from lvjax.inference.covariance import Uncertainty, uncertainty
from lvjax.inference.design import Design
from lvjax.inference.problem import Evaluation
from lvjax.inference.report import NO_CONVERGENCE, Ending, make_fit, raise_if_unconverged
from lvjax.inference.result import Fit
from lvjax.inference.settings import Settings
from lvjax.inference.unknowns import value_limits
from lvjax.integrate.status import Code, Status
from lvjax.models import Model


class Findings(NamedTuple):
    """What regression and refinement found.

    Attributes:
        start: The regression's estimate.
        limit: The most iterations that refinement was allowed.
        sparse: The unknowns that the lasso may set to zero.
        unseen: Those on which no difference bears.
    """

    objective: Objective
    start: Point
    refined: Refined | None
    limit: int
    regression_rank: float
    sparse: Bool[np.ndarray, " unknowns"]
    unseen: Bool[np.ndarray, " unknowns"]


def penalised_fit(
    model: Model,
    data: tuple[Series, ...],
    settings: Settings,
    design: Design,
    findings: Findings,
    notes: Sequence[str],
    throw: bool,
) -> Fit:
    """The result. It raises only where refinement neither converged nor improved anything."""
    problem, refined = design.problem, findings.refined
    if refined is None:
        point, details = (
            findings.start,
            jax.device_get(_details(findings.objective, findings.start)),
        )
    else:
        point, details = refined.point, measure(findings.objective, refined.point)[2]
    used = np.asarray(problem.observations.weights) > 0
    count, computed = int(used.sum()), bool(np.isfinite(details.loss))

    columns = problem.unknowns.places()[1]
    low, high = (limit[columns] for limit in value_limits(design.layout, settings))
    estimates = np.clip(to_values(problem.unknowns, point), low, high)
    zeros = findings.sparse & (estimates == 0)
    status, told, warnings = _verdict(findings, details)
    if findings.sparse.any():
        told.append(f"The lasso set {zeros.sum()} of {findings.sparse.sum()} parameters to zero.")
    spread, basis = _spread(design, findings, point, zeros, count, computed)
    if findings.unseen.any():
        listed = listing(np.array(design.labels)[findings.unseen])
        warnings.append(f"No difference bears on {listed}: the regression could not estimate them.")
    if spread.rank > count / 2:
        warnings.append(
            f"{spread.rank} effective parameters rest on {count} values, so the noise is "
            "underestimated and the fit may predict poorly. Use a stronger penalty, or more data."
        )

    ending = Ending(
        estimates=estimates,
        evaluation=details,
        spread=spread,
        status=status,
        starts=1,
        agreeing=int(computed),
        iterations=0 if refined is None else refined.iterations,
        notes=(*told, basis),
        warnings=(*warnings, *spread.warnings),
    )
    fit = make_fit(model, data, settings, design, ending, notes)
    if throw and refined is not None and not refined.loss < refined.initial:
        raise_if_unconverged(fit)
    return fit


@eqx.filter_jit
def _details(objective: Objective, point: Point) -> Evaluation:
    return objective.loss(point, np.zeros(()))[1]


def _verdict(findings: Findings, details: Evaluation) -> tuple[str, list[str], list[str]]:
    """The status, notes and warnings."""
    refined = findings.refined
    notes = ["Not refined: these are the regression's estimates."] if refined is None else []
    if not np.isfinite(details.loss):
        cause = Status(details.code)
        status, why = (
            (NO_CONVERGENCE, "the likelihood is not finite")
            if cause.code == Code.OK
            else (cause.name, str(cause))
        )
        remedy = "Refine it" if refined is None else "Refinement could not mend it. Loosen fixed"
        warning = (
            f"The estimated model has no trajectory through the whole series ({why}), so it has "
            f"no likelihood and cannot predict. {remedy}, or bound the diagonal of A below zero."
        )
        return status, notes, [warning]
    if refined is None:
        return "ok", notes, []
    gain = (
        f"raised the penalised log-likelihood by {refined.initial - refined.loss:.4g}"
        if np.isfinite(refined.initial)
        else "mended the regression's model, whose trajectories failed"
    )
    if refined.converged:
        return "ok", [f"Refinement converged in {refined.iterations} iterations, and {gain}."], []
    ending = (
        f"stopped at its limit of {findings.limit} iterations (max_iterations)"
        if refined.iterations >= findings.limit
        else f"stalled after {refined.iterations} iterations"
    )
    return NO_CONVERGENCE, [], [f"Refinement {ending}, without converging. It {gain}."]


def _spread(
    design: Design, findings: Findings, point: Point, zeros: np.ndarray, count: int, computed: bool
) -> tuple[Uncertainty, str]:
    """The uncertainty, with the effective number of parameters as its rank, and its basis."""
    objective, refined, problem = findings.objective, findings.refined, design.problem
    at_bound = ((point <= objective.lower) | (point >= objective.upper)) & ~zeros

    def unknown(reason: str) -> tuple[Uncertainty, str]:
        covariance = np.broadcast_to(np.nan, (len(point),) * 2)
        rank = round(findings.regression_rank)
        return (
            Uncertainty(covariance, findings.unseen, at_bound, rank, []),
            f"No standard errors: {reason}. The regression has {rank} effective parameters.",
        )

    if refined is None or not computed or not refined.converged:
        return unknown("they need a refinement that converged")
    if not curvature_is_affordable(problem):
        return unknown("the curvature of so large a fit is too costly")
    kept = np.flatnonzero(~zeros)
    data = information(problem, point)[np.ix_(kept, kept)]
    if not len(kept) or not np.isfinite(data).all():
        return unknown("the curvature could not be computed")

    prior = np.diag(objective.stiffness[kept])
    sizes = np.sqrt(np.diagonal(data + prior)) + 1e-100
    unit = np.outer(sizes, sizes)
    inverse = np.linalg.pinv((data + prior) / unit, 1e-12, hermitian=True)
    rank = round(float((inverse * data / unit).sum()))
    if problem.likelihood.has_noise:
        data = data * max(count - rank, 1) / count

    whole = problem.unknowns
    fields = ("scale", "positive", "lower", "upper")
    unknowns = dataclasses.replace(whole, **{name: getattr(whole, name)[kept] for name in fields})
    theta = np.where(whole.positive, point, np.arcsinh(point))[kept]
    stretch = np.where(unknowns.positive, 1, np.cosh(theta))
    labels = [design.labels[position] for position in kept]
    found = uncertainty(unknowns, labels, theta, (data + prior) * np.outer(stretch, stretch), None)
    covariance = np.full((len(point),) * 2, np.nan)
    covariance[np.ix_(kept, kept)] = found.covariance
    # The penalty alone gives a finite error to what the data say nothing about.
    undetermined = findings.unseen.copy()
    undetermined[kept] = found.undetermined | (np.diagonal(data) == 0)
    basis = (
        f"Standard errors are conditional on the penalty{' and on its zeros' * bool(zeros.any())}, "
        f"and leave out its bias. The fit has {rank} effective parameters."
    )
    return Uncertainty(covariance, undetermined, at_bound, rank, found.warnings), basis
