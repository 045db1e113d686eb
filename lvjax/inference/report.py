"""Turning the optimiser's last point into a `Fit` that says what happened."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvjax.data.series import Series
from lvjax.errors import ComputationError, InputError
from lvjax.inference.covariance import Uncertainty, uncertainty
from lvjax.inference.design import Design, series_names
from lvjax.inference.problem import Evaluation
from lvjax.inference.result import Fit, model_of
from lvjax.inference.search import Outcome
from lvjax.inference.settings import Settings
from lvjax.integrate.status import Code, Status
from lvjax.models import Model, check_coefficient_ranges, structure_of

NO_CONVERGENCE = "no convergence"


class Ending(NamedTuple):
    """Where a method of fitting ended, and what it has to say. The names are those of `Fit`."""

    estimates: np.ndarray
    evaluation: Evaluation
    spread: Uncertainty
    status: str
    starts: int
    agreeing: int
    iterations: int
    notes: Sequence[str]
    warnings: Sequence[str]


def searched_fit(
    model: Model,
    data: tuple[Series, ...],
    settings: Settings,
    design: Design,
    outcome: Outcome,
    notes: Sequence[str],
) -> Fit:
    """The result for the best start of a search."""
    problem, best = design.problem, outcome.best
    details, unknowns = best.quadratic.details, problem.unknowns
    theta = np.asarray(best.theta, float)
    count = int((problem.observations.weights > 0).sum())
    computed = bool(np.isfinite(best.quadratic.loss))
    information = np.asarray(best.quadratic.curvature) if computed else np.zeros((len(theta),) * 2)
    has_noise = problem.likelihood.has_noise
    spread = uncertainty(unknowns, design.labels, theta, information, count if has_noise else None)
    status, verdict = _verdict(outcome)
    ending = Ending(
        estimates=unknowns.values(theta),
        evaluation=details._replace(loss=best.quadratic.loss),
        spread=spread,
        status=status,
        starts=len(outcome.losses),
        agreeing=outcome.agreeing,
        iterations=int(best.iterations),
        notes=[],
        warnings=verdict + (spread.warnings if computed else []),
    )
    fit = make_fit(model, data, settings, design, ending, notes)
    vars(fit)["_design"] = design
    return fit


def make_fit(
    model: Model,
    data: tuple[Series, ...],
    settings: Settings,
    design: Design,
    ending: Ending,
    notes: Sequence[str],
) -> Fit:
    """The result of any method of fitting. `notes` say how the problem was set up."""
    problem, evaluation, spread = design.problem, ending.evaluation, ending.spread
    used = np.asarray(problem.observations.weights) > 0
    computed, warnings = bool(np.isfinite(evaluation.loss)), list(ending.warnings)
    has_noise = used.any(axis=(0, 2)) & problem.likelihood.has_noise & computed
    noise = np.asarray(evaluation.noise) @ problem.observations.groups
    fitted = model_of(model, design, problem.unknowns.rows(ending.estimates)[0])
    try:
        check_coefficient_ranges(fitted)
    except InputError as error:
        warnings.append(f"The fitted model is outside its family. {error}")
    return Fit(
        model=fitted,
        data=data,
        settings=settings,
        names=design.labels,
        estimates=ending.estimates,
        covariance=spread.covariance,
        undetermined=spread.undetermined,
        at_bound=spread.at_bound,
        noise=np.where(has_noise, noise, np.nan),
        rss=float(evaluation.rss) if computed else np.nan,
        log_likelihood=-float(evaluation.loss),
        observations=int(used.sum()),
        rank=spread.rank,
        status=ending.status,
        starts=ending.starts,
        agreeing=ending.agreeing,
        iterations=ending.iterations,
        notes=(*notes, *_absences(data, design), *ending.notes),
        warnings=tuple(warnings),
    )


def raise_if_unconverged(fit: Fit) -> None:
    if not fit.ok:
        raise ComputationError(
            f"The fit of {structure_of(fit.model).family} failed. {fit.warnings[0]} "
            "With throw=False you get the best point found."
        )


def _verdict(outcome: Outcome) -> tuple[str, list[str]]:
    """The status of a search, and a warning where it calls for one."""
    best = outcome.best
    if best.converged:
        lonely = len(outcome.losses) > 1 and outcome.agreeing == 1
        doubt = "Only one start reached this optimum, so a better one may exist: raise starts."
        return "ok", [doubt] if lonely else []
    if np.isfinite(best.quadratic.loss):
        return NO_CONVERGENCE, [
            f"The optimiser did not converge in {best.iterations} iterations: the log-likelihood "
            f"could still rise by about {best.gap:.2g}. Raise max_iterations or starts, fix or "
            "bound the parameters that run away, or try another model."
        ]
    cause = Status(best.quadratic.details.code)
    if cause.code == Code.OK:
        return NO_CONVERGENCE, [
            "The loss or its derivative is not finite at any start. Check the equations at the "
            "observed abundances."
        ]
    return cause.name, [
        f"No start gave a trajectory through the whole series ({cause}). Give a guess or "
        "bounds, raise starts, or for a stiff model pass solver=diffrax.Kvaerno5()."
    ]


def _absences(data: Sequence[Series], design: Design) -> list[str]:
    notes = []
    for species, gone in zip(data[0].species, design.absent.T, strict=True):
        if gone.any():
            where = f" series {', '.join(np.array(series_names(data))[gone])}" * (len(data) > 1)
            notes.append(f"{species} is zero throughout{where}, and is taken as absent.")
    return notes
