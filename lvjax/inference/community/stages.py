"""A penalised fit from start to end: regression, then refinement."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import optax

from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.community.differences import Changes, log_differences
from lvjax.inference.community.least_squares import keep_signs
from lvjax.inference.community.objective import Objective, Point, to_point
from lvjax.inference.community.options import GROUPS, UNPENALISED
from lvjax.inference.community.refinement import Blocks, Refinement
from lvjax.inference.community.regression import Estimate, regress
from lvjax.inference.community.report import Findings, penalised_fit
from lvjax.inference.design import Design, make_design, series_names
from lvjax.inference.result import Fit
from lvjax.inference.settings import Settings
from lvjax.inference.unknowns import value_limits
from lvjax.models import Model
from lvjax.models.parameters import START
from lvjax.progress import Progress


def fit_community(
    model: Model,
    data: tuple[Series, ...],
    settings: Settings,
    notes: Sequence[str],
    *,
    guessed: bool,
    optimizer: optax.GradientTransformation | None,
    iterations: int,
    progress: Progress,
    throw: bool,
) -> Fit:
    """Fit a `GLV` or `DrivenGLV` to series whose columns are its species, in its order."""
    design = make_design(model, data, settings, guessed=False, mode="reverse")
    layout, unknowns = design.layout, design.problem.unknowns
    # The layout's column for each coefficient of the regression.
    table = np.column_stack([layout.columns[name] for name in GROUPS if name in layout.columns])
    index, constants = unknowns.index[:, table], unknowns.constants[:, table]
    if (index != index[0]).any() or (constants != constants[0]).any():
        raise InputError(f"In a penalised fit, all series share r, A and B. {UNPENALISED}")
    places, free = index[0], index[0] < len(unknowns)

    progress("regression", 0, 5)
    changes, told = log_differences(design, series_names(data), str(settings.differences))
    limits = value_limits(layout, settings)
    lower, upper = (np.where(free, limit[table], constants[0]) for limit in limits)
    estimate = regress(changes, lower, upper, settings.penalty)
    settings = dataclasses.replace(settings, penalty=estimate.penalty)

    def by_unknown(coefficients: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        values = np.full(len(unknowns), others)
        values[places[free]] = np.broadcast_to(coefficients, free.shape)[free]
        return values

    columns = unknowns.places()[1]
    values = by_unknown(estimate.coefficients, _first_values(design))
    values = np.clip(values, *(limit[columns] for limit in limits))
    # Over twice the regression's variance, its objective is a negative log posterior. The same
    # prior goes with the trajectories' likelihood.
    prior = by_unknown(estimate.strengths / estimate.variance, 0.0)
    lasso = settings.penalty["kind"] == "lasso"
    start = to_point(unknowns, values)
    low, high = (to_point(unknowns, limit[columns]) for limit in limits)
    low, high = keep_signs(
        start,
        lasso & (prior > 0),
        np.where(unknowns.positive, unknowns.lower, low),
        np.where(unknowns.positive, unknowns.upper, high),
    )
    objective = Objective(
        problem=design.problem,
        stiffness=(not lasso) * prior * unknowns.scale**2,
        slope=lasso * prior * unknowns.scale * np.sign(start) / 2,
        lower=low,
        upper=high,
    )

    refined, start = None, np.clip(start, low, high)
    if settings.refine:
        guess: Point | None = None
        if guessed:
            own = by_unknown(layout.flatten(model, np.ones(len(model.species)))[table], values)
            guess = np.clip(to_point(unknowns, own), low, high)
        rough = _rough_curvature(design, places, changes, estimate)
        refined = Refinement(objective, rough, optimizer, iterations, progress).run(start, guess)
    else:
        progress("done", 5, 5)
    findings = Findings(
        objective=objective,
        start=start,
        refined=refined,
        limit=iterations,
        regression_rank=estimate.rank + int(unknowns.positive.sum()),
        sparse=lasso & (prior > 0),
        unseen=by_unknown(np.einsum("kii->ki", estimate.gram) == 0, False),
    )
    return penalised_fit(
        model, data, settings, design, findings, [*notes, *told, *estimate.notes], throw
    )


def _first_values(design: Design) -> np.ndarray:
    """For each unknown start, its species' first observation; other entries mean nothing."""
    data, unknowns = design.problem.observations, design.problem.unknowns
    seen = (data.weights > 0) & (data.values > 0)
    at = np.where(seen, np.asarray(data.elapsed)[:, None], np.inf)
    earliest = seen & (at == at.min(axis=0))
    logs = np.log(np.where(earliest, data.values, 1)).sum(axis=0)
    places, size = unknowns.index[:, design.layout.columns[START]].T.ravel(), len(unknowns) + 1
    totals, counts = (
        np.bincount(places, table.ravel(), size)[:-1] for table in (logs, earliest.sum(axis=0))
    )
    return np.where(counts > 0, np.exp(totals / np.maximum(counts, 1)), 1e-3 * unknowns.scale)


def _rough_curvature(
    design: Design, places: np.ndarray, changes: Sequence[Changes], estimate: Estimate
) -> Blocks:
    """The regression's curvature, species by species, as a stand-in for the trajectories'."""
    unknowns, blocks = design.problem.unknowns, []
    for row, gram in zip(places, estimate.gram, strict=True):
        free = row < len(unknowns)
        scale = unknowns.scale[row[free]]
        # A rate acts on several later values, where a difference sees one.
        matrix = 10 * gram[np.ix_(free, free)] * np.outer(scale, scale) / estimate.variance
        blocks.append((row[free], matrix))
    durations = np.concatenate([each.durations for each in changes])
    weights = np.concatenate([each.weights for each in changes])
    precision = 5 * weights.mean() / (estimate.variance * np.median(durations) ** 2)
    starts = np.flatnonzero(unknowns.positive)
    groups = np.split(starts, range(64, len(starts), 64))
    return blocks + [(group, precision * np.eye(len(group))) for group in groups]
