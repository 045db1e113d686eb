"""The one builder of a `Fit`, from a problem and the optimum that was found for it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lvjax.errors import InputError
from lvjax.inference.optimise.optimum import Optimum
from lvjax.inference.problem.data import series_names
from lvjax.inference.problem.problem import Problem
from lvjax.inference.result import Fit, keep_problem
from lvjax.inference.uncertainty.covariance import estimate_uncertainty
from lvjax.models import check_coefficient_ranges


def make_fit(problem: Problem, optimum: Optimum, notes: Sequence[str]) -> Fit:
    """The result of any fit. `notes` say how the problem was set up."""
    evaluation, termination = optimum.evaluation, optimum.termination
    observation, used = problem.likelihood.observation, problem.likelihood.data.used
    computed = bool(np.isfinite(evaluation.loss))
    has_noise = used.any(axis=(0, 2)) & observation.errors.has_noise & computed
    uncertainty = estimate_uncertainty(problem, optimum)
    warnings = [*termination.warnings, *uncertainty.warnings]
    model = problem.model_at(problem.unknowns.rows(optimum.estimates)[0])
    try:
        check_coefficient_ranges(model)
    except InputError as error:
        warnings.append(f"The fitted model is outside its family. {error}")

    settings = problem.settings
    if optimum.regression is not None:
        settings = dataclasses.replace(settings, penalty=optimum.regression.strengths)
        notes = [*notes, *optimum.regression.notes]
    fit = Fit(
        model=model,
        data=problem.series,
        settings=settings,
        names=problem.labels,
        estimates=optimum.estimates,
        covariance=uncertainty.covariance,
        undetermined=uncertainty.undetermined,
        at_bound=uncertainty.at_bound,
        noise=np.where(has_noise, np.asarray(evaluation.noise) @ observation.groups, np.nan),
        rss=float(evaluation.rss) if computed else np.nan,
        log_likelihood=-float(evaluation.loss),
        observations=int(used.sum()),
        rank=uncertainty.rank,
        status=termination.status,
        starts=optimum.starts,
        agreeing=optimum.agreeing,
        iterations=optimum.iterations,
        notes=(*notes, *_absences(problem), *termination.notes, *uncertainty.notes),
        warnings=tuple(warnings),
    )
    if settings is problem.settings:
        keep_problem(fit, problem)
    return fit


def _absences(problem: Problem) -> list[str]:
    names, notes = np.array(series_names(problem.series)), []
    for species, gone in zip(problem.model.species, problem.absent.T, strict=True):
        if gone.any():
            where = f" series {', '.join(names[gone])}" * (len(names) > 1)
            notes.append(f"{species} is zero throughout{where}, and is taken as absent.")
    return notes
