"""Fitting a model to time series."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import diffrax
import numpy as np
import optax

from lvjax.data.series import Series
from lvjax.errors import InputError, check_seed, unknown_name, whole_number
from lvjax.inference import arguments, assignment
from lvjax.inference.community.options import refuse_ignored, with_penalty
from lvjax.inference.community.stages import fit_community
from lvjax.inference.design import Design, make_design, series_names
from lvjax.inference.likelihoods import make_likelihood
from lvjax.inference.observations import absent_species, check_values, detection_limits
from lvjax.inference.report import raise_if_unconverged, searched_fit
from lvjax.inference.result import Fit
from lvjax.inference.search import SAME_LOSS, Outcome, Search, best_of
from lvjax.inference.settings import Bound, Noise, Settings
from lvjax.models import Model
from lvjax.progress import Progress, reporting

# Forward sensitivities carry one tangent for each; past this many, optax gets reverse mode.
_FEW_UNKNOWNS = 24


def fit(
    model: Model | type[Model],
    data: Series | Sequence[Series] | Mapping[str, Series],
    *,
    species: Sequence[str | None] | Mapping[str, str] | None = None,
    error: str = "lognormal",
    noise: Noise = "shared",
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
            that was not observed. By default names decide, then the order you gave the columns
            in, then whichever order fits best.
        error: "lognormal", "normal", "student-t" (on logs), "poisson" or "negative-binomial".
        noise: One noise level, "shared", or one for each "species".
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
    given = arguments.with_weights(assignment.as_series_list(data), weights)
    template, guessed = arguments.template_of(model, given, species), isinstance(model, Model)
    if noise not in get_args(Noise):
        raise unknown_name("noise", noise, get_args(Noise))
    if df is not None and not (
        error == "student-t" and isinstance(df, int | float) and 0 < df < 1e6
    ):
        raise InputError(f"df must be a positive number, and needs student-t errors; got {df!r}.")
    if noise == "species" and error == "poisson":
        raise InputError("Poisson errors have no noise level; negative-binomial errors do.")
    if not isinstance(bounds, Mapping | None):
        raise InputError('bounds must map names to limits, as in bounds={"k": (10, 100)}.')
    if not isinstance(optimizer, optax.GradientTransformation | None):
        raise InputError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05); got {optimizer!r}."
        )
    settings = Settings(
        error=error,
        noise=noise,
        df=4.0 if df is None else float(df),
        fixed=arguments.known_values(template, free, per_series, bounds)
        | arguments.fixed_values(fixed, template, guessed),
        per_series=arguments.as_names(per_series),
        shared=arguments.as_names(shared),
        bounds=dict(bounds or {}),
        inputs=arguments.driven_parameters(template, given),
        rtol=None if rtol is None else float(rtol),
        solver=arguments.solver_name(solver),
    )
    settings, defaults = with_penalty(settings, template, guessed, penalty, refine, differences)
    if max_iterations is None:
        usual, with_optimizer = (300, 2000) if settings.penalty else (500, 10_000)
        iterations = usual if optimizer is None else with_optimizer
    else:
        iterations = whole_number(max_iterations, "max_iterations", 0, 10**9)
    notes = list(dict.fromkeys(note for series in given for note in series.notes))

    if settings.penalty:
        refuse_ignored(settings, starts, seed, optimizer=optimizer, max_iterations=max_iterations)
        orders = assignment.assignments(template, given, species)
        named, aligned, settings, told = _prepare(
            template, given, orders[0], settings, detection_limit
        )
        notes += _assignment_notes(template, given, orders, np.zeros(1), 0) + told + defaults
        with reporting(progress) as report:
            return fit_community(
                named,
                aligned,
                settings,
                notes,
                guessed=guessed,
                optimizer=optimizer,
                iterations=iterations,
                progress=report,
                throw=throw,
            )

    with reporting(progress) as report:
        search = _plan(template, starts, iterations, seed, optimizer, report)
        orders = assignment.assignments(template, given, species)
        attempts = [
            _attempt(template, guessed, given, order, settings, detection_limit, plan)
            for order, plan in zip(orders, _numbered(search, len(orders)), strict=True)
        ]
    bests = [attempt.outcome.best for attempt in attempts]
    losses = np.array([best.quadratic.loss for best in bests])
    steps = np.array([best.quadratic.details.steps for best in bests])
    winner = best_of(losses, steps, np.array([best.converged for best in bests]))

    chosen = attempts[winner]
    notes += _assignment_notes(template, given, orders, losses, winner) + chosen.notes
    result = searched_fit(
        chosen.model, chosen.data, chosen.settings, chosen.design, chosen.outcome, notes
    )
    if throw:
        raise_if_unconverged(result)
    return result


def _numbered(search: Search, count: int) -> list[Search]:
    """The search for each order of the columns. Its progress says why it is repeated."""

    def report(number: int, stage: str, done: int, total: int) -> None:
        prefix = f"column order {number} of {count} (species would settle it), "
        search.progress(prefix * (count > 2) + stage, done, total)

    numbers = range(1, count + 1)
    return [dataclasses.replace(search, progress=functools.partial(report, n)) for n in numbers]


@dataclasses.dataclass(frozen=True)
class _Attempt:
    model: Model
    data: tuple[Series, ...]
    settings: Settings
    design: Design
    outcome: Outcome
    notes: list[str]


def _plan(
    model: Model, starts: Any, iterations: int, seed: Any, optimizer: Any, progress: Progress
) -> Search:
    entries = arguments.check_model_size(model)
    usual = 8 if optimizer is not None or entries > _FEW_UNKNOWNS else 32
    return Search(
        starts=whole_number(usual if starts is None else starts, "starts", 1, 100_000),
        rounds=3 if starts is None else 1,
        iterations=iterations,
        seed=check_seed(seed),
        optimizer=optimizer,
        progress=progress,
    )


def _prepare(
    template: Model,
    given: Sequence[Series],
    order: assignment.Assignment,
    settings: Settings,
    detection_limit: Any,
) -> tuple[Model, tuple[Series, ...], Settings, list[str]]:
    """The model, data, settings and notes under one assignment of columns to species."""
    names = assignment.species_names(template, order, given)
    model = template if names == template.species else template.replace(species=names)
    data = assignment.align(given, order, names)
    for name, series in zip(series_names(data), data, strict=True):
        if series.ts[0] == series.ts[-1]:
            raise InputError(f"Series {name} has one time only; a fit needs at least two.")
    likelihood = make_likelihood(settings.error, settings.df)
    check_values(data, likelihood, settings.error)
    limits, notes = detection_limits(
        data, absent_species(data, model.factored), likelihood, detection_limit
    )

    def resolve(address: str) -> str:
        return arguments.canonical(address, template, names)

    settings = dataclasses.replace(
        settings,
        detection_limit=limits,
        fixed={resolve(address): value for address, value in settings.fixed.items()},
        bounds={resolve(address): value for address, value in settings.bounds.items()},
        per_series=tuple(map(resolve, settings.per_series)),
        shared=tuple(map(resolve, settings.shared)),
    )
    return model, data, settings, notes


def _attempt(
    template: Model,
    guessed: bool,
    given: Sequence[Series],
    order: assignment.Assignment,
    settings: Settings,
    detection_limit: Any,
    search: Search,
) -> _Attempt:
    """The fit under one assignment of columns to species."""
    model, data, settings, notes = _prepare(template, given, order, settings, detection_limit)
    many = sum(np.size(value) for value in model.parameters.values()) > _FEW_UNKNOWNS
    mode = "reverse" if many and search.optimizer is not None else "forward"
    design = make_design(model, data, settings, guessed=guessed, mode=mode)  # type: ignore[arg-type]
    values, unknowns = int((design.problem.observations.weights > 0).sum()), len(design.labels)
    if values < unknowns + design.problem.likelihood.has_noise:
        raise InputError(
            f"The data hold {values} values, too few for {unknowns} unknowns and their noise. "
            "Fix some parameters, or add data."
        )
    guess = design.layout.flatten(model, np.full(len(model.species), np.nan)) if guessed else None
    return _Attempt(model, data, settings, design, search.run(design, guess), notes)


def _assignment_notes(
    model: Model,
    data: Sequence[Series],
    orders: Sequence[assignment.Assignment],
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
        notes.append(f"Worked out that {assignment.describe(model, order)}, {reason}.{advice}")
    elif None in order or (
        not model.interchangeable_species
        and assignment.species_names(model, order, data) != model.species
    ):
        notes.append(f"Taken as given: {assignment.describe(model, order)}.")
    if unused := [name for name in assignment.column_names(data) if name not in order]:
        notes.append(f"Not fitted: {', '.join(unused)}.")
    return notes
