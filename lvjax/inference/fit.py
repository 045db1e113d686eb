"""Fitting a model to time series.

Every fit takes the same steps. Its arguments become a `Problem`: unknowns, and a likelihood over an
observation model. An optimiser minimises it, with a penalty or without, and gives an `Optimum`.
`make_fit` adds the uncertainty and the checks, and builds the result.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import diffrax
import numpy as np
import optax

from lvjax.data.series import Series
from lvjax.errors import ComputationError, InputError, check_seed, whole_number
from lvjax.inference.diagnostics import diagnose
from lvjax.inference.optimise.multistart import FILTER_STARTS, SAME_LOSS, Multistart, best_of
from lvjax.inference.optimise.optimum import Optimum
from lvjax.inference.optimise.refinement import Refinement
from lvjax.inference.options import Bound, SearchOptions, Settings
from lvjax.inference.problem.arguments import (
    UNPENALISED,
    assign_columns,
    check_model_size,
    has_process_noise,
    read_options,
    template_of,
    with_penalty,
    with_process,
)
from lvjax.inference.problem.data import (
    Assignment,
    as_series_list,
    assignments,
    column_names,
    describe,
    series_names,
    species_names,
    with_weights,
)
from lvjax.inference.problem.objective import FEW_UNKNOWNS
from lvjax.inference.problem.problem import Problem, make_problem
from lvjax.inference.problem.solved import SolvedProblem
from lvjax.inference.result import Fit, keep
from lvjax.inference.uncertainty.covariance import estimate_uncertainty
from lvjax.inference.uncertainty.particle_filter import check_approximation
from lvjax.models import Model, check_coefficient_ranges, structure_of
from lvjax.progress import Progress, reporting


def fit(
    model: Model | type[Model],
    data: Series | Sequence[Series] | Mapping[str, Series],
    *,
    species: Sequence[str | None] | Mapping[str, str] | None = None,
    error: str = "lognormal",
    noise: Literal["shared", "species"] = "shared",
    process: Literal["shared", "species"] | None = None,
    df: float | None = None,
    detection_limit: float | Mapping[str, float] | None = None,
    weights: Any = None,
    fixed: Mapping[str, Any] | Sequence[str] | None = None,
    free: str | Sequence[str] | None = None,
    per_series: str | Sequence[str] | None = None,
    shared: str | Sequence[str] | None = None,
    bounds: Mapping[str, Bound] | None = None,
    penalty: str | float | Mapping[str, Any] | None = None,
    refine: bool | None = None,
    differences: str | None = None,
    starts: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int | None = None,
    rtol: float | None = None,
    solver: diffrax.AbstractSolver | str | None = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
    throw: bool = True,
) -> Fit:
    """Estimate a model's parameters and start state by maximum likelihood.

    Args:
        model: A family, which needs no guess, or a model, whose values are the guess.
        data: One series or several.
        species: The column of each of the model's species, in order or by name; None for one
            that was not observed. By default names decide, such as "prey" and "predator", then
            the order you gave the columns in, then whichever order fits best.
        error: "lognormal", "normal", "student-t" (on logs), "poisson" or "negative-binomial".
        noise: One noise level, "shared", or one for each "species".
        process: Whether the population is itself noisy, with one intensity of environmental
            noise, "shared", or one for each "species". The true states are then integrated out.
            A `Scenario` with `Noise` is fitted in that way too.
        df: The degrees of freedom of Student's t; by default 4.
        detection_limit: Where errors are on logs, a zero means "below this"; by default the
            species' least positive value.
        weights: Relative precisions, by species or series name, or an array like the data's.
        fixed: Parameters, entries or "x0" to hold: at the values given, or at the model's own.
        free: Parameters or entries to estimate that are otherwise taken as known: periods,
            frequencies, times, widths, interpolated measurements and extinction thresholds.
        per_series: Parameters that each series has for itself; by default only "x0".
        shared: "x0" or entries of it, where all series start alike.
        bounds: (low, high), "positive" or "negative", by parameter or entry.
        penalty: For a `GLV`: "ridge" or "lasso", with cross-validated strengths; or strengths in
            the data's units, as in {"A": 2.25, "r": 9, "B": 0.25}, with "kind": "lasso" if
            wanted. By default "ridge" for more than 6 species and no guess; 0 is no penalty.
        refine: Whether a penalised fit goes on from regression to trajectories; by default True.
        differences: That regression's scheme: "trapezoid", the default, or "forward".
        starts: The number of starts. With a guess, 1 makes a purely local fit.
        optimizer: An optax optimiser, in place of Levenberg-Marquardt or a refinement's L-BFGS.
        max_iterations: The limit of the last descent; by default 500, or 10,000 with `optimizer`.
            A refinement has 300 in all, or 2,000.
        rtol: The solver's tolerance, and `solver` a diffrax solver, as in `simulate`.
        seed: Seeds the random starts.
        progress: True for a bar, or a function of a stage's name, the work done and its amount.
        throw: Whether a fit that did not converge raises, or is returned with `ok` false. A
            penalised fit only warns, unless its refinement gained nothing.
    """
    keywords = dict(locals())
    given = with_weights(as_series_list(data), weights)
    template = with_process(template_of(model, given, species), process)
    guessed = isinstance(model, Model)
    settings, search = read_options(keywords, template, guessed, given)
    settings, defaults = with_penalty(settings, template, guessed)

    problems, optima, set_up = [], [], []
    with reporting(progress) as report:
        optimiser = _choose_optimiser(template, settings, search, optimizer)
        orders = assignments(template, given, species)
        for number, order in enumerate(orders, start=1):
            named, series, resolved, told = assign_columns(template, given, order, settings)
            # A penalised fit starts from a regression, so its scales come from the data alone.
            scaled = guessed and not settings.penalty
            problem = make_problem(named, series, resolved, guessed=scaled, mode=optimiser.mode)
            _require_enough_values(problem)
            unknown = np.full(len(named.species), np.nan)
            guess = problem.layout.flatten(named, unknown) if guessed else None
            problems.append(problem)
            optima.append(optimiser.run(problem, guess, _numbered(report, number, len(orders))))
            set_up.append(told)
    losses = np.array([optimum.evaluation.loss for optimum in optima])
    steps = np.array([optimum.evaluation.steps for optimum in optima])
    best = best_of(losses, steps, np.array([optimum.converged for optimum in optima]))

    notes = list(dict.fromkeys(note for series in given for note in series.notes))
    notes += _assignment_notes(template, given, orders, losses, best) + set_up[best] + defaults
    result = make_fit(problems[best], optima[best], notes)
    if throw and optima[best].termination.failed:
        raise ComputationError(
            f"The fit of {structure_of(result.model).family} failed. {result.warnings[0]} "
            "With throw=False you get the best point found."
        )
    return result


def _numbered(progress: Progress, number: int, count: int) -> Progress:
    """The progress of the search for one order of the columns, which says why it is repeated."""
    prefix = f"column order {number} of {count} (species would settle it), " * (count > 2)
    return lambda stage, done, total: progress(prefix + stage, done, total)


def _require_enough_values(problem: Problem) -> None:
    """Without a penalty to make up for them, each unknown needs a value."""
    values, unknowns = int(problem.likelihood.scored.sum()), len(problem.labels)
    if values < unknowns + problem.likelihood.profiles_noise and not problem.settings.penalty:
        raise InputError(
            f"The data hold {values} values, too few for {unknowns} unknowns and their noise. "
            "Fix some parameters, or add data."
        )


def _assignment_notes(
    model: Model,
    data: Sequence[Series],
    orders: Sequence[Assignment],
    losses: np.ndarray,
    winner: int,
) -> list[str]:
    order = orders[winner]
    notes = []
    if len(orders) > 1:
        lead = np.delete(losses, winner).min() - losses[winner]
        reason = (
            f"which fits best: its log-likelihood is {lead:.3g} above the next order's"
            if lead > SAME_LOSS
            else "but another order fits as well"
        )
        advice = (
            "" if lead > 2 else " The data hardly settle this: choose with species (--species)."
        )
        notes.append(f"Worked out that {describe(model, order)}, {reason}.{advice}")
    elif None in order or (
        not model.interchangeable_species and species_names(model, order, data) != model.species
    ):
        notes.append(f"Taken as given: {describe(model, order)}.")
    if unused := [name for name in column_names(data) if name not in order]:
        notes.append(f"Not fitted: {', '.join(unused)}.")
    return notes


def _choose_optimiser(
    model: Model, settings: Settings, search: SearchOptions, optimizer: Any
) -> Multistart | Refinement:
    """A refinement where there is a penalty, and otherwise a search from many starts."""
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}."
        )
    if search.max_iterations is None:
        usual, with_optimizer = (300, 2000) if settings.penalty else (500, 10_000)
        iterations = usual if optimizer is None else with_optimizer
    else:
        iterations = whole_number(search.max_iterations, "max_iterations", 0, 10**9)

    if settings.penalty:
        _refuse_ignored(settings, search, optimizer)
        return Refinement(iterations, optimizer)
    many = check_model_size(model) > FEW_UNKNOWNS
    usual = FILTER_STARTS if has_process_noise(model, settings) else Multistart.starts
    starts = 8 if optimizer is not None or many else usual
    return Multistart(
        starts=whole_number(
            starts if search.starts is None else search.starts, "starts", 1, 100_000
        ),
        rounds=3 if search.starts is None else 1,
        iterations=iterations,
        seed=check_seed(search.seed),
        optimizer=optimizer,
        mode="reverse" if many and optimizer is not None else "forward",
    )


def _refuse_ignored(settings: Settings, search: SearchOptions, optimizer: Any) -> None:
    """Raise for an option that a penalised fit would not use."""
    if search.starts is not None or search.seed != 0:
        name = "seed" if search.starts is None else "starts"
        raise InputError(
            f"A penalised fit has no random starts, so {name} would be ignored. {UNPENALISED}"
        )
    for name, value in {"optimizer": optimizer, "max_iterations": search.max_iterations}.items():
        if value is not None and not settings.refine:
            raise InputError(f"With refine=False, {name} would be ignored.")


def make_fit(
    problem: Problem, optimum: Optimum, notes: Sequence[str], *, checked: bool = True
) -> Fit:
    """The result, from the optimum of either optimiser.

    Args:
        notes: How the problem was set up.
        checked: Whether a particle filter is to check an approximate likelihood.
    """
    evaluation, termination = optimum.evaluation, optimum.termination
    observation, used = problem.likelihood.observation, problem.likelihood.data.used
    computed = bool(np.isfinite(evaluation.loss))
    has_noise = used.any(axis=(0, 2)) & observation.errors.has_noise & computed
    uncertainty = estimate_uncertainty(problem, optimum)
    noise = np.where(has_noise, np.asarray(evaluation.noise) @ observation.groups, np.nan)
    covariance, undetermined, at_bound, rank, *_ = uncertainty
    solved = SolvedProblem(
        problem, optimum.estimates, covariance, undetermined, at_bound, noise, rank
    )
    diagnostics = diagnose(solved, evaluation.predictors if computed else None)
    checks: Sequence[str] = ()
    doubts: Sequence[str] = ()
    if checked and optimum.converged:
        checks, doubts = check_approximation(solved, -float(evaluation.loss))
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
        covariance=covariance,
        undetermined=undetermined,
        at_bound=at_bound,
        noise=noise,
        rss=float(evaluation.rss) if computed else np.nan,
        log_likelihood=-float(evaluation.loss),
        observations=int(used.sum()),
        rank=rank,
        status=termination.status,
        starts=optimum.starts,
        agreeing=optimum.agreeing,
        iterations=optimum.iterations,
        notes=(*notes, *_absences(problem), *termination.notes, *uncertainty.notes, *checks),
        warnings=(*warnings, *diagnostics.warnings, *doubts),
    )
    keep(fit, problem if settings is problem.settings else None, diagnostics)
    return fit


def _absences(problem: Problem) -> list[str]:
    names, notes = np.array(series_names(problem.series)), []
    for species, gone in zip(problem.model.species, problem.absent.T, strict=True):
        if gone.any():
            where = f" series {', '.join(names[gone])}" * (len(names) > 1)
            notes.append(f"{species} is zero throughout{where}, and is taken as absent.")
    return notes
