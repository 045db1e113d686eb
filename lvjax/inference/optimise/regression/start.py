"""From a community's regression to the penalty and the start of a fit of its trajectories."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lvjax.errors import InputError
from lvjax.inference.optimise.quasi_newton import Blocks
from lvjax.inference.optimise.regression.coefficients import RegressionFit, regress
from lvjax.inference.optimise.regression.differences import Changes, log_differences
from lvjax.inference.optimise.regression.least_squares import keep_signs
from lvjax.inference.problem.objective import Objective, Penalty
from lvjax.inference.problem.penalties import GROUPS, UNPENALISED
from lvjax.inference.problem.problem import Problem
from lvjax.inference.problem.unknowns import Unknowns, value_limits
from lvjax.models.parameters import START


class RegressionStart(NamedTuple):
    """The regression's estimate, as the start of a descent.

    Attributes:
        objective: The problem's likelihood under the regression's penalty.
        curvature: A cheap stand-in for the data's Fisher information in `theta`.
        strengths: The penalty, as `Settings.penalty` records it.
        rank: The effective number of parameters.
        sparse: The unknowns that the lasso may set to zero.
        unseen: Those on which no difference bears.
    """

    objective: Objective
    theta: Float[np.ndarray, " unknowns"]
    curvature: Blocks
    strengths: dict[str, Any]
    rank: float
    sparse: Bool[np.ndarray, " unknowns"]
    unseen: Bool[np.ndarray, " unknowns"]
    notes: list[str]


def regression_start(problem: Problem) -> RegressionStart:
    """Regress a `GLV` or `DrivenGLV`, choosing the penalty's strengths unless they were given."""
    layout, unknowns, settings = problem.layout, problem.unknowns, problem.settings
    # The layout's column for each coefficient of the regression.
    table = np.column_stack([layout.columns[name] for name in GROUPS if name in layout.columns])
    index, constants = unknowns.index[:, table], unknowns.constants[:, table]
    if (index != index[0]).any() or (constants != constants[0]).any():
        raise InputError(f"In a penalised fit, all series share r, A and B. {UNPENALISED}")
    places, free = index[0], index[0] < len(unknowns)

    changes, notes = log_differences(problem, str(settings.differences))
    low, high = (np.where(free, end[table], constants[0]) for end in value_limits(layout, settings))
    found = regress(changes, low, high, settings.penalty)

    def by_unknown(coefficients: np.ndarray, others: np.ndarray | float) -> np.ndarray:
        values = np.full(len(unknowns), others)
        values[places[free]] = np.broadcast_to(coefficients, free.shape)[free]
        return values

    # Growth and interactions trade off along straight valleys, which a sinh would bend.
    linear = unknowns.made_linear(*problem.limits)
    theta = linear.coordinates(by_unknown(found.coefficients, _first_values(problem)))
    # Over twice the regression's variance, its objective is a negative log posterior. The same
    # prior goes with the trajectories' likelihood.
    prior = by_unknown(found.strengths / found.variance, 0.0)
    lasso = settings.penalty["kind"] == "lasso"
    penalty = Penalty(
        precision=(not lasso) * prior * unknowns.scale**2,
        slope=lasso * prior * unknowns.scale * np.sign(theta) / 2,
    )
    sparse = lasso & (prior > 0)
    lower, upper = keep_signs(theta, sparse, linear.lower, linear.upper)
    linear = dataclasses.replace(linear, lower=lower, upper=upper)
    return RegressionStart(
        objective=Objective(linear, problem.likelihood, penalty),
        theta=theta,
        curvature=_rough_curvature(unknowns, places, changes, found),
        strengths=found.penalty,
        rank=found.rank + int(unknowns.positive.sum()),
        sparse=sparse,
        unseen=by_unknown(np.einsum("kii->ki", found.gram) == 0, False),
        notes=notes + found.notes,
    )


def _first_values(problem: Problem) -> np.ndarray:
    """For each unknown start, its species' first observation; other entries mean nothing."""
    data, unknowns = problem.likelihood.data, problem.unknowns
    seen = data.used & (data.values > 0)
    at = np.where(seen, np.asarray(data.elapsed)[:, None], np.inf)
    earliest = seen & (at == at.min(axis=0))
    logs = np.log(np.where(earliest, data.values, 1)).sum(axis=0)
    places, size = unknowns.index[:, problem.layout.columns[START]].T.ravel(), len(unknowns) + 1
    totals, counts = (
        np.bincount(places, table.ravel(), size)[:-1] for table in (logs, earliest.sum(axis=0))
    )
    return np.where(counts > 0, np.exp(totals / np.maximum(counts, 1)), 1e-3 * unknowns.scale)


def _rough_curvature(
    unknowns: Unknowns, places: np.ndarray, changes: Sequence[Changes], found: RegressionFit
) -> Blocks:
    """The regression's curvature, species by species, as a stand-in for the trajectories'."""
    blocks = []
    for row, gram in zip(places, found.gram, strict=True):
        free = row < len(unknowns)
        scale = unknowns.scale[row[free]]
        # A rate acts on several later values, where a difference sees one.
        matrix = 10 * gram[np.ix_(free, free)] * np.outer(scale, scale) / found.variance
        blocks.append((row[free], matrix))
    durations = np.concatenate([each.durations for each in changes])
    weights = np.concatenate([each.weights for each in changes])
    precision = 5 * weights.mean() / (found.variance * np.median(durations) ** 2)
    starts = np.flatnonzero(unknowns.positive)
    groups = np.split(starts, range(64, len(starts), 64))
    return blocks + [(group, precision * np.eye(len(group))) for group in groups]
