"""Recognising a trajectory that goes round a cycle of saddles, and stays longer on every lap."""

import itertools
from typing import NamedTuple

import numpy as np

from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.long_run.arrival import equilibrium_near, is_nil
from lvjax.analysis.settling import TimeWindow
from lvjax.models import Model

# Only the latest rests matter, and each new one may cost a root search.
_MOST_RESTS = 200


class Visit(NamedTuple):
    """A stay beside a saddle."""

    saddle: Equilibrium
    arrival: float
    residence: float


class _Rest(NamedTuple):
    """The middle of a stay beside a saddle: its time, and the log abundances then."""

    saddle: Equilibrium
    t: float
    logs: np.ndarray


class Itinerary:
    """The equilibria beside which a trajectory has rested, in order."""

    def __init__(self, model: Model, rate: float) -> None:
        self.model, self.rate = model, rate
        self.rests: list[_Rest] = []
        self.known: list[Equilibrium] = []

    def extend(self, window: TimeWindow) -> None:
        """Add the rests of a window: where all per-capita rates are constant, and some zero."""
        nil = is_nil(self.model, window.logs)
        rates = np.diff(np.where(nil, 0, window.logs), axis=0) / (window.ts[1] - window.ts[0])
        steady = np.abs(np.diff(rates, axis=0)).max(axis=1) < 1e-4 * self.rate
        edges = np.flatnonzero(np.diff(steady, prepend=False, append=False)).reshape(-1, 2)
        for middle in (edges.sum(axis=1) // 2)[-_MOST_RESTS:]:
            present = ~nil[middle] & (np.abs(rates[middle]) < 1e-4 * self.rate)
            saddle = self._equilibrium(window.logs[middle], present)
            if saddle is None:
                continue
            if self.rests and self.rests[-1].saddle is saddle:
                self.rests.pop()
            self.rests.append(_Rest(saddle, window.ts[middle], window.logs[middle]))

    def attracting_cycle(self) -> tuple[tuple[Equilibrium, ...], tuple[Visit, ...]] | None:
        """The saddles of an attracting cycle that is being gone round again, and the visits."""
        order = [rest.saddle for rest in self.rests]
        for length in range(2, min(len(order) - 1, _MOST_RESTS)):
            seen = length
            while seen < min(len(order), 2 * length + 2):
                if order[-seen - 1] is not order[length - seen - 1]:
                    break
                seen += 1
            if seen < length + 2 or not self._keeps_slowing(order[-length:]):
                continue
            # The stay that is under way has a predicted end. It is compared, but not reported.
            exits = list(map(self._exit, self.rests[-seen:], [*order[1 - seen :], order[-length]]))
            stays = np.diff(exits)
            if (stays[length:] > stays[:-length]).all():
                visits = map(Visit, order[1 - seen : -1], exits, stays.tolist())
                return tuple(order[-length:]), tuple(visits)
        return None

    def _equilibrium(self, logs: np.ndarray, present: np.ndarray) -> Equilibrium | None:
        def is_here(eq: Equilibrium) -> bool:
            same_face = ((eq.x > 0) == present).all()
            return same_face and np.allclose(np.log(eq.x[present]), logs[present], 0, 1e-2)

        eq = next(filter(is_here, self.known), None)
        if eq is None:
            eq = equilibrium_near(self.model, logs, present)
            if eq is None or not is_here(eq):
                return None
            self.known.append(eq)
        return eq

    def _rates(self, saddle: Equilibrium) -> np.ndarray:
        return np.array([saddle.invasion_rates.get(name, 0.0) for name in self.model.species])

    def _exit(self, rest: _Rest, following: Equilibrium) -> float:
        """When the first invader, growing at its invasion rate, would reach its next abundance."""
        rates = self._rates(rest.saddle)
        invaders = (rates > 0) & (following.x > 0)
        waits = (np.log(following.x[invaders]) - rest.logs[invaders]) / rates[invaders]
        return float(rest.t + waits.min())

    def _keeps_slowing(self, lap: list[Equilibrium]) -> bool:
        """Whether laps lengthen geometrically for good, with no other species breaking in.

        Once the rare species are very rare, their logarithms move in straight lines at the
        invasion rates, and the passages between saddles take no time in comparison. That map tells
        a heteroclinic cycle from a limit cycle close to one, whose laps also lengthen at first.
        """
        last = self.rests[-1]
        seeded = ~is_nil(self.model, last.logs)
        peaks = np.max([eq.x for eq in lap], axis=0)
        depths = np.log(np.where(peaks > 0, peaks, 1)) - last.logs
        depths = np.where(seeded & (last.saddle.x == 0), np.maximum(depths, 0), 0)
        legs = [
            (self._rates(eq) * seeded, to.x > 0) for eq, to in itertools.pairwise(lap[-1:] + lap)
        ]
        factor = 0.0
        for _ in range(200):
            duration = 0.0
            for rates, following in legs:
                waits = np.where(rates > 0, depths / np.where(rates > 0, rates, 1), np.inf)
                if not (np.isfinite(waits.min()) and following[waits.argmin()]):
                    return False
                depths = np.where(following, 0, np.maximum(depths - rates * waits.min(), 0))
                duration += waits.min()
            if not duration:
                return False
            # In units of the lap just ended, the next one's duration is the ratio of the two.
            depths, factor = depths / duration, duration
        return factor > 1 + 1e-6
