"""The data as a linear regression: rates of change of log abundance on abundances, 1 and inputs."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lvjax.errors import InputError
from lvjax.inference.observation.values import Observations
from lvjax.inference.problem.data import series_names
from lvjax.inference.problem.penalties import UNPENALISED
from lvjax.inference.problem.problem import Problem


class Changes(NamedTuple):
    """One species' changes between consecutive observations.

    Attributes:
        features: The mean over each interval of every abundance, of 1 and of every input.
        position: How far through its series each interval lies, by rows, from 0 to 1.
    """

    rates: Float[np.ndarray, " changes"]
    features: Float[np.ndarray, "changes features"]
    weights: Float[np.ndarray, " changes"]
    durations: Float[np.ndarray, " changes"]
    series: Int[np.ndarray, " changes"]
    position: Float[np.ndarray, " changes"]


def log_differences(problem: Problem, scheme: str) -> tuple[list[Changes], list[str]]:
    """Each species' changes, and sentences on what became of replicates, gaps and zeros."""
    data, species = problem.likelihood.data, problem.model.species
    names = series_names(problem.series)
    parts: list[list[Changes]] = [[] for _ in species]
    replicated = gaps = dropped = 0
    for series, rows in enumerate(np.asarray(data.lengths)):
        times, first = np.unique(data.elapsed[:rows, series], return_index=True)
        seen, precision, logs = _by_time(data, series, first)
        if (unseen := ~seen.any(axis=0) & ~problem.absent[series]).any():
            raise InputError(
                f"{species[unseen.argmax()]} has no values in series {names[series]}, and "
                f"regression needs every species. If it was absent, enter zeros. {UNPENALISED}"
            )
        replicated += rows - len(times)
        gaps += (~seen & ~problem.absent[series]).sum()

        states = _interpolate(times, seen, precision > 0, logs)
        held = states[:-1] if scheme == "forward" else (states[:-1] + states[1:]) / 2
        features = np.column_stack([held, np.ones(len(held)), data.inputs[first[1:], :, series]])
        areas = np.diff(times)[:, None] * features
        for column, found in enumerate(parts):
            at = np.flatnonzero(seen[:, column])
            usable = (precision[at[:-1], column] > 0) & (precision[at[1:], column] > 0)
            dropped += (~usable).sum()
            start, end = at[:-1][usable], at[1:][usable]
            durations = times[end] - times[start]
            sums = np.add.reduceat(areas[: at[-1]], at[:-1])[usable] if usable.any() else areas[:0]
            found.append(
                Changes(
                    rates=(logs[end, column] - logs[start, column]) / durations,
                    features=sums / durations[:, None],
                    weights=2 / (1 / precision[start, column] + 1 / precision[end, column]),
                    durations=durations,
                    series=np.full(len(start), series),
                    position=start / (len(times) - 1),
                )
            )
    changes = [Changes(*map(np.concatenate, zip(*found, strict=True))) for found in parts]
    durations = np.concatenate([each.durations for each in changes])
    if not len(durations):
        raise InputError(
            "No species has two positive values in a row: there is nothing to regress."
        )
    if scheme == "trapezoid":
        # Noise swamps the rate over a short interval. Forward differences stay as published.
        typical = np.median(durations)
        changes = [
            each._replace(weights=each.weights * np.minimum(each.durations / typical, 1) ** 2)
            for each in changes
        ]
    handled = {
        "replicate rows averaged in logs": replicated,
        "missing values bridged": gaps,
        "differences left out for touching a zero": dropped,
    }
    told = "".join(f"; {what}: {count}" for what, count in handled.items() if count)
    return changes, [f"Regression on {len(durations)} {scheme} differences of log abundance{told}."]


def _by_time(data: Observations, series: int, first: np.ndarray) -> tuple[np.ndarray, ...]:
    """At each distinct time: what was observed, its positive values' weight, and their mean log."""
    weights, trust, values = (
        np.asarray(table[: data.lengths[series], :, series], float)
        for table in (data.weights, data.trust, data.values)
    )
    precision = np.add.reduceat(weights * trust, first)
    logs = np.add.reduceat(weights * trust * np.log(np.where(trust > 0, values, 1)), first)
    return np.add.reduceat(weights, first) > 0, precision, logs / np.where(precision, precision, 1)


def _interpolate(
    times: np.ndarray, seen: np.ndarray, positive: np.ndarray, logs: np.ndarray
) -> Float[np.ndarray, "time species"]:
    """The abundances, with gaps filled in logs, or in a straight line beside a zero."""
    states = np.where(positive, np.exp(logs), 0)
    for column in np.flatnonzero(seen.any(axis=0)):
        known = seen[:, column]
        zero, in_logs, straight = (
            np.interp(times, times[known], table[known, column])
            for table in (~positive, logs, states)
        )
        states[:, column] = np.where(zero > 0, straight, np.exp(in_logs))
    return states
