"""The state-space likelihood that a fit's settings ask for, with its unknowns and its starts."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from lvjax.analysis.units import Sizes
from lvjax.errors import InputError
from lvjax.inference.likelihood import Dynamics
from lvjax.inference.observation.errors import StudentTErrors
from lvjax.inference.observation.model import ObservationModel
from lvjax.inference.observation.values import Observations
from lvjax.inference.options import NOISE, PROCESS, Settings
from lvjax.inference.state_space.filter import Columns
from lvjax.inference.state_space.likelihood import StateSpaceLikelihood
from lvjax.models import Model, structure_of
from lvjax.models.layout import Layout
from lvjax.models.parameters import START

MAX_FILTER_WORK = 2_000_000
"""The most parameters times species cubed: each parameter's derivative carries a covariance."""

# The power of abundance in the unit of each kind of noise's intensity.
_POWERS = {"environmental": 0.0, "demographic": 0.5, "additive": 1.0}


def make_state_space(
    model: Model,
    dynamics: Dynamics,
    observation: ObservationModel,
    data: Observations,
    settings: Settings,
    sizes: Sizes,
) -> StateSpaceLikelihood:
    """The likelihood of a model with `Noise`, or of one that `settings.process` gives noise."""
    layout, count, noise = Layout(model), len(model.species), structure_of(model).noise
    if layout.size * count**3 > MAX_FILTER_WORK:
        raise InputError(
            f"With process noise, {layout.size - count:,} parameters of {count} species are too "
            f"many: (parameters + species) x species^3 may be at most {MAX_FILTER_WORK:,}."
        )
    errors, (interval, jump) = observation.errors, _usual_change(data)
    # Process and observation each begin with an equal share of the change between two rows.
    intensity = 0.5 * jump / np.sqrt(interval)
    spreads, intensities = {}, {}
    for kind in () if noise is None else noise.parameters:
        columns = layout.columns[f"noise.{kind}"]
        spreads[f"noise.{kind}"] = _shaped(
            intensity * sizes.abundance ** _POWERS[kind], columns.ndim
        )
        intensities[kind] = np.broadcast_to(columns, count)
    own = np.setdiff1d(np.arange(layout.size), [*intensities.values()])

    extra, levels = {}, np.zeros(0, int)
    if settings.process and "environmental" not in intensities:
        extra[PROCESS] = _shaped(intensity, settings.process == "species")
        intensities["environmental"] = layout.size + np.arange(count) % extra[PROCESS].size
    if errors.has_noise:
        first = layout.size + sum(typical.size for typical in extra.values())
        typical = 0.5 * jump * (1 if errors.logarithmic else sizes.abundance)
        extra[NOISE] = _shaped(typical, settings.noise == "species")
        levels = first + np.arange(count) % extra[NOISE].size

    given, integrated = _first_values(layout, observation, data, settings, jump)
    return StateSpaceLikelihood(
        dynamics=dynamics,
        observation=observation,
        data=data,
        interval=np.array(interval),
        given=given,
        integrated=integrated,
        typical_spreads=tuple((spreads | extra).values()),
        spread_names=tuple(spreads | extra),
        columns=Columns(
            own=tuple(own.tolist()),
            intensities=tuple((kind, tuple(at.tolist())) for kind, at in intensities.items()),
            noise=tuple(levels.tolist()),
        ),
    )


def _shaped(typical: np.ndarray, by_species: int) -> np.ndarray:
    return typical if by_species else np.array(np.exp(np.log(typical).mean()))


def _usual_change(data: Observations) -> tuple[float, np.ndarray]:
    """The usual time between rows, and the usual change in each species' log between its values."""
    steps, seen = np.diff(data.elapsed, axis=0), data.trust > 0
    jumps = np.full(seen.shape[1], np.nan)
    for species in range(len(jumps)):
        series, rows = np.nonzero(seen[:, species].T)
        changes = np.diff(np.log(data.values[rows, species, series]))[np.diff(series) == 0]
        if changes.any():
            jumps[species] = 1.5 * np.median(np.abs(changes[changes != 0]))
    usual = float(np.nanmean(jumps)) if np.isfinite(jumps).any() else 0.2
    return float(np.median(steps[steps > 0])), np.clip(np.nan_to_num(jumps, nan=usual), 0.01, 1)


def _first_values(
    layout: Layout,
    observation: ObservationModel,
    data: Observations,
    settings: Settings,
    jump: np.ndarray,
) -> tuple[Bool[np.ndarray, "species series"], Bool[np.ndarray, "species series"]]:
    """The first values that are not scored, and those of them from which the start is known.

    Every other start is fixed, or an unknown like any parameter.
    """

    def named(addresses: Sequence[str]) -> np.ndarray:
        # Other addresses may be of unknowns that the model does not have.
        own = [np.ravel(layout.locate(a)) for a in addresses if str(a).partition("[")[0] == START]
        return np.isin(layout.columns[START], np.concatenate([[], *own]))[:, None]

    values, errors = np.asarray(data.values[0]), observation.errors
    given, shared = np.asarray(data.trust[0] > 0), named(settings.shared)
    # One start cannot sit on several different values, so those can be scored.
    highest = np.where(given, values, 0).max(axis=1, keepdims=True)
    given = given & ~(shared & (given & (values != highest)).any(axis=1, keepdims=True))

    integrated = given & ~shared & ~named([*settings.fixed, *settings.bounds])
    if not errors.logarithmic:
        integrated &= data.trust[0] > 0.5  # A small value may be all noise.
    if isinstance(errors, StudentTErrors):
        # An outlier must not pin the start.
        following = np.argmax(data.trust[1:] > 0, axis=0)[None] + 1
        change = np.log(np.take_along_axis(np.asarray(data.values), following, 0)[0] / values)
        integrated &= np.abs(change) < 3 * jump[:, None]
    return given, integrated
