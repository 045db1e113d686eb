"""Turning the optimiser's last point into a `Fit` that says what happened."""

from collections.abc import Sequence

import numpy as np

from lvjax.data.series import Series
from lvjax.errors import ComputationError
from lvjax.inference.covariance import uncertainty
from lvjax.inference.design import Design, series_names
from lvjax.inference.result import Fit, model_of
from lvjax.inference.search import Outcome
from lvjax.inference.settings import Settings
from lvjax.integrate.status import Code, Status
from lvjax.models.model import Model

NO_CONVERGENCE = "no convergence"


def make_fit(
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
    assert details is not None
    theta = np.asarray(best.theta, float)
    used = problem.observations.weights > 0
    count, computed = int(used.sum()), bool(np.isfinite(best.quadratic.loss))

    information = np.asarray(best.quadratic.curvature) if computed else np.zeros((len(theta),) * 2)
    has_noise = problem.likelihood.has_noise
    spread = uncertainty(unknowns, design.labels, theta, information, count if has_noise else None)
    noise = np.asarray(details.noise) @ problem.observations.groups
    warnings = spread.warnings if computed else []
    if best.converged:
        status = "ok"
        if len(outcome.losses) > 1 and outcome.agreeing == 1:
            warnings.append(
                "Only one start reached this optimum, so a better one may exist: raise starts."
            )
    elif computed or details.code == Code.OK:
        status = NO_CONVERGENCE
        warnings.insert(
            0,
            (
                f"The optimiser did not converge in {best.iterations} iterations: the log-likelihood "
                f"could still rise by about {best.gap:.2g}. Raise max_iterations or starts, fix or "
                "bound the parameters that run away, or try another model."
            )
            if computed
            else "The loss or its derivative is not finite at any start. Check the equations at the observed abundances.",
        )
    else:
        cause = Status(details.code)
        status = cause.name
        warnings.append(
            f"No start gave a trajectory through the whole series ({status}). Give a guess or "
            "bounds, raise starts, or for a stiff model pass solver=diffrax.Kvaerno5()."
        )

    estimates = unknowns.values(theta)
    fit = Fit(
        model=model_of(model, design, unknowns.rows(estimates)[0]),
        data=data,
        settings=settings,
        names=design.labels,
        estimates=estimates,
        covariance=spread.covariance,
        undetermined=spread.undetermined,
        at_bound=spread.at_bound,
        noise=np.where(used.any(axis=(0, 2)) & has_noise & computed, noise, np.nan),
        rss=float(details.rss) if computed else np.nan,
        log_likelihood=-float(best.quadratic.loss),
        observations=count,
        rank=spread.rank,
        status=status,
        starts=len(outcome.losses),
        agreeing=outcome.agreeing,
        iterations=int(best.iterations),
        notes=(*notes, *_absences(data, design)),
        warnings=tuple(warnings),
    )
    vars(fit)["_design"] = design
    return fit


def raise_if_unconverged(fit: Fit) -> None:
    if not fit.ok:
        raise ComputationError(
            f"The fit of {type(fit.model).__name__} failed. {fit.warnings[0]} "
            "With throw=False you get the best point found."
        )


def _absences(data: Sequence[Series], design: Design) -> list[str]:
    names = np.array(series_names(data))
    return [
        f"{species} is zero throughout{' series ' + ', '.join(names[gone]) if len(data) > 1 else ''}, "
        "and is taken as absent."
        for species, gone in zip(data[0].species, design.absent.T, strict=True)
        if gone.any()
    ]
