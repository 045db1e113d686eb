"""Where a swept path moved from one stable state to another.

A path alone cannot tell: a steep response, or an invasion that sets in late, is as sudden as a
fall from a fold. So the model is asked. At many places on the path the parameter is held and the
state left to settle. A jump is a change of the settled state that setting the parameter back does
not undo.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter1d

from lvjax.integrate.ensemble import ensemble
from lvjax.models import Model, structure_of

PROBES_PER_LEG = 127
LEAST_JUMP = 0.02
"""As a share of a species' greatest abundance."""

_BATCH = 256
_SAMPLES = 256
_INVADERS = 1e-6
_NUDGE = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Jump:
    """A move from one stable state to another.

    Attributes:
        value: The parameter when the path was halfway between the two; `time` is when that was.
        departure: The last time at which the path was seen in the old state's basin.
        before: The old state, or its time average if it oscillates; `after` is the new one.
        member: The number of the path.
    """

    value: float
    time: float
    departure: float
    before: Float[np.ndarray, " species"]
    after: Float[np.ndarray, " species"]
    member: int = 0


class JumpSearch(NamedTuple):
    """The jumps of one path, and how far the search can be trusted.

    Attributes:
        unsettled: The share of the places tried at which the state did not settle.
        unfinished: How often the path entered another basin without reaching its state.
    """

    jumps: list[Jump]
    unsettled: float
    unfinished: int


class _FrozenRuns(NamedTuple):
    """Runs with the parameter held fixed, summarised over their last two quarters.

    A `level` is each species' mean and standard deviation in the last; `earlier` is the one before.
    """

    level: Float[np.ndarray, "runs 2 species"]
    earlier: Float[np.ndarray, "runs 2 species"]
    last: Float[np.ndarray, "runs species"]

    def take(self, rows: Any) -> "_FrozenRuns":
        return _FrozenRuns(*(field[rows] for field in self))

    def drift(self) -> Float[np.ndarray, "runs species"]:
        return np.abs(self.level - self.earlier).max(axis=1)

    def settled(self, scale: np.ndarray) -> Bool[np.ndarray, " runs"]:
        (mean, spread), (old_mean, old_spread) = (v.swapaxes(0, 1) for v in self[:2])
        still = self.drift() <= LEAST_JUMP / 4 * scale + spread / 4
        # An invader may be far too rare to show in the drift.
        invading = (mean > 1.1 * old_mean + old_spread / 2) & (mean > _INVADERS * scale)
        return (still & ~invading).all(axis=1)

    def differs(self, other: "_FrozenRuns", scale: np.ndarray) -> Bool[np.ndarray, " runs"]:
        """Beyond what the sampling of an oscillation, or further settling, could account for."""
        spread = np.maximum(self.level[:, 1], other.level[:, 1])
        doubt = LEAST_JUMP * scale + 0.4 * spread + 3 * (self.drift() + other.drift())
        return (np.abs(self.level - other.level).max(axis=1) > doubt).any(axis=1)


@dataclasses.dataclass(frozen=True)
class JumpFinder:
    """Finds jumps by running `model`, undisturbed, for the time `hold` with `parameter` fixed."""

    model: Model
    parameter: str
    hold: float
    options: Mapping[str, Any]

    def search(
        self,
        ts: Float[np.ndarray, " time"],
        values: Float[np.ndarray, " time"],
        xs: Float[np.ndarray, "time species"],
        present: Bool[np.ndarray, "time species"],
        member: int,
    ) -> JumpSearch:
        """The jumps of a path that goes there and back."""
        probes = np.unique(np.linspace(0, len(ts) - 1, 2 * PROBES_PER_LEG + 1).round().astype(int))
        scale = np.maximum(xs.max(axis=0), np.finfo(xs.dtype).tiny ** 0.5)
        held = self._settle(values[probes], xs[probes], present[probes] * scale)
        settled = held.settled(scale)
        probes, held = probes[settled], held.take(settled)
        scale = np.maximum(scale, held.level[:, 0].max(axis=0, initial=0))

        changes = np.flatnonzero(held.take(np.s_[:-1]).differs(held.take(np.s_[1:]), scale))
        if changes.size:
            at = probes[changes]
            back = self._settle(values[at], held.last[changes + 1], present[at] * scale)
            changes = changes[back.settled(scale) & back.differs(held.take(changes), scale)]

        jumps = []
        bounds = [0, *probes[changes + 1], len(ts) - 1]
        for order, change in enumerate(changes):
            # The new state moves on with the parameter while the path approaches it.
            own = np.arange(change + 1, (*changes, len(probes) - 1)[order + 1] + 1)
            since = probes[changes[order - 1]] if order else 0
            rows = np.arange(since, bounds[order + 2] + 1)
            new = held.level[own[np.searchsorted(probes[own], rows).clip(max=len(own) - 1)]]
            old = held.level[change]
            progress = _progress(xs / scale, rows, old / scale, new / scale)
            if (place := _halfway(progress, probes[change] - since)) is not None:
                value, time = (float(np.interp(since + place, rows, v[rows])) for v in (values, ts))
                departure = min(float(ts[probes[change]]), time)
                jumps.append(Jump(value, time, departure, old[0], held.level[own[0], 0], member))
        return JumpSearch(jumps, float(1 - settled.mean()), len(changes) - len(jumps))

    def _settle(self, values: np.ndarray, states: np.ndarray, scale: np.ndarray) -> _FrozenRuns:
        # A state must not pass for stable because the path lay exactly on it, or near a face.
        nudge = 1 + _NUDGE * np.cos(2.4 * np.arange(states.shape[1]))
        count = structure_of(self.model).free_count
        starts = np.maximum(states * nudge, _INVADERS * scale)[:, :count]
        # Uneven samples cannot keep step with a cycle.
        turns = np.arange(_SAMPLES)
        times = self.hold / 2 * (1 + (turns + (turns**2 * 0.6180339887) % 1) / _SAMPLES)
        rows = np.arange(_BATCH) % len(values)  # One shape, so one compilation.
        model = self.model.replace({self.parameter: values[rows]})
        runs = ensemble(model, starts[rows], times, t0=0.0, rtol=1e-5, **self.options)
        xs = np.asarray(runs.xs, float)[: len(values)]
        earlier, level = (
            np.stack([half.mean(axis=1), half.std(axis=1)], axis=1) for half in np.split(xs, 2, 1)
        )
        return _FrozenRuns(level, earlier, xs[:, -1])


def _progress(xs: np.ndarray, rows: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """For some rows of a path: 0 at the level `old`, and 1 at that row's level `new`."""
    levels = np.stack([xs, np.zeros_like(xs)], axis=1)
    if max(old[1].max(), new[0, 1].max()) > 0.1 * np.abs(new[0] - old).max():
        width = max(len(xs) // PROBES_PER_LEG, 5)
        mean, square = (uniform_filter1d(v, width, axis=0) for v in (xs, xs**2))
        levels = np.stack([mean, np.sqrt(np.maximum(square - mean**2, 0))], axis=1)
    way = new - old
    return ((levels[rows] - old) * way).sum(axis=(1, 2)) / ((way**2).sum(axis=(1, 2)) + 1e-300)


def _halfway(progress: np.ndarray, departure: int) -> float | None:
    """Where the path last passed 1/2 on its way from below 1/3 to above 2/3, if it made it."""
    arrivals = departure + np.flatnonzero(progress[departure:] > 2 / 3)
    if not arrivals.size or not (progress[: arrivals[0]] < 1 / 3).any():
        return None
    last = np.flatnonzero(progress[: arrivals[0]] < 0.5)[-1]
    return float(last + (0.5 - progress[last]) / (progress[last + 1] - progress[last]))
