"""Whether trajectories have reached an equilibrium, a cycle, or a cycle of saddles.

Nearness to an equilibrium or a cycle is no evidence alone: a trajectory may rest beside a saddle
for any length of time. It counts only at an object that attracts the species that it has.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jaxtyping import Bool, Float

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium, equilibrium_at
from lvjax.analysis.equilibria.find import find_roots
from lvjax.analysis.linalg import epsilon
from lvjax.analysis.settling import TimeWindow
from lvjax.models import Model

RARE = 1e-6
"""A declining species is gone below this share of both its peak and its natural abundance."""

Mask = Bool[np.ndarray, "*members species"]

SHORT_OF_FAILURE = 1 - 1e-4
"""The share of the time to a blow-up at which its sign can be read."""

# Only the latest rests matter, and each new one may cost a root search.
_MOST_RESTS = 200


class Tails(NamedTuple):
    """The last log abundances of some trajectories, and which species remain in each.

    Attributes:
        started: The species that have been above zero at all.
        gone: Those that never were, or are now very rare and declining.
    """

    logs: Float[np.ndarray, "*members time species"]
    started: Mask
    gone: Mask

    @classmethod
    def of(cls, model: Model, logs: np.ndarray, peak: np.ndarray, unit: np.ndarray) -> "Tails":
        """From the last `logs`, and each species' greatest log abundance so far."""
        started = ~is_nil(model, peak)
        logs = np.where(started[..., None, :], logs, 0)
        early, late = (half.max(axis=-2) for half in np.array_split(logs, 2, axis=-2))
        rare = early < np.minimum(peak, np.log(unit)) + np.log(RARE)
        return cls(logs, started, ~started | (rare & (late < early)) | is_nil(model, late))

    def pick(self, members: np.ndarray | int) -> "Tails":
        """The tails of some of the trajectories."""
        return Tails(*(part[members] for part in self))

    @property
    def ranges(self) -> Float[np.ndarray, "*members species"]:
        """How far each remaining species moves."""
        return np.where(self.gone, 0, np.ptp(self.logs, axis=-2))

    @property
    def still(self) -> Bool[np.ndarray, "*members"]:
        """Whether the remaining species have stopped moving."""
        return self.ranges.max(axis=-1) < _near()

    @property
    def sustained(self) -> Bool[np.ndarray, "*members"]:
        """Whether the remaining species move as far in the second half as in the first."""
        early, late = (
            np.where(self.gone, 0, np.ptp(half, axis=-2)).max(axis=-1)
            for half in np.array_split(self.logs, 2, axis=-2)
        )
        return ~self.still & (np.abs(late - early) < 0.1 * early)

    def restart(self) -> Float[np.ndarray, " species"]:
        """Abundances on one trajectory, where its rarest remaining species is least rare."""
        best = self.logs[self.logs.min(axis=1, where=~self.gone, initial=np.inf).argmax()]
        lowest = 0.9 * np.log(jnp.finfo(jnp.result_type(float)).tiny)
        return np.where(self.started, np.exp(np.maximum(best, lowest)), 0)

    def at_equilibrium(self, eq: Equilibrium) -> Bool[np.ndarray, "*members"]:
        """Whether the remaining species are those of `eq`, and stay beside it."""
        present = eq.x > 0
        distance = np.abs(self.logs[..., present] - np.log(eq.x[present]))
        return (self.gone != present).all(axis=-1) & (distance < _near()).all(axis=(-2, -1))

    def on_cycle(self, cycle: Cycle) -> Bool[np.ndarray, "*members"]:
        """Whether the remaining species are those of `cycle`, and the last samples lie on it."""
        present = np.isfinite(cycle.log_xs[0])
        corners, points = cycle.log_xs[:, present], self.logs[..., -8:, present]
        edges = np.diff(corners, axis=0)
        nearest = scipy.spatial.KDTree(corners[:-1] + edges / 2).query(points, k=6)[1]
        offsets, along = points[..., None, :] - corners[nearest], edges[nearest]
        shares = (offsets * along).sum(axis=-1) / np.maximum((along**2).sum(axis=-1), 1e-30)
        gaps = np.linalg.norm(offsets - np.clip(shares, 0, 1)[..., None] * along, axis=-1)
        # The polygon itself leaves the orbit by an eighth of its second difference.
        bend = np.linalg.norm(np.diff(edges, axis=0), axis=1).max()
        allowed = 1e-3 * min(np.ptp(corners, axis=0).max(), 1) + bend / 4
        return (self.gone != present).all(axis=-1) & (gaps.min(axis=-1) < allowed).all(axis=-1)


def equilibrium_near(model: Model, logs: np.ndarray, present: np.ndarray) -> Equilibrium | None:
    """The equilibrium of the `present` species that Newton's method reaches from `logs`."""

    def root(logs: np.ndarray) -> tuple[np.ndarray, bool, int]:
        start = np.where(present, logs, 0).astype(jnp.result_type(float))
        x, ok, nullity = map(np.asarray, find_roots(model, start[None], present[None], start))
        return x[0], bool(ok[0]), int(nullity[0])

    x, ok, nullity = root(logs)
    if not ok:
        return None
    eq = equilibrium_at(model, x)
    if nullity:
        # A step along the null direction stays on a continuum, but falls back to a multiple root.
        size, moved = x[present], np.log(np.where(present, x, 1))
        relative = eq.jacobian[np.ix_(present, present)] * size / size[:, None]
        moved[present] += 0.02 * np.linalg.svd(np.nan_to_num(relative))[2][-1]
        other, ok, singular = root(moved)
        if ok and singular and np.linalg.norm(np.log(other[present] / size)) > 0.01:
            eq = equilibrium_at(model, x, nullity)
    return eq


def growth_within(eq: Equilibrium, species: np.ndarray) -> np.ndarray:
    """The real parts of the eigenvalues, on the face where only `species` may be above zero."""
    values = np.asarray(eq.eigenvalues)
    for outside in np.linalg.eigvals(np.nan_to_num(eq.jacobian[np.ix_(~species, ~species)])):
        values = np.delete(values, np.abs(values - outside).argmin())
    return values.real


def location(eq: Equilibrium) -> str:
    """Where an equilibrium is: its abundances, or for a large community their number."""
    if len(eq.x) > 8:
        return f"with {len(eq.present)} of {len(eq.x)} species"
    return f"at ({', '.join(f'{x:.4g}' for x in eq.x)})"


def goes_negative(xs: Float[np.ndarray, "*members time species"]) -> Bool[np.ndarray, "*members"]:
    """Whether any abundance is below zero by more than the noise of one that has died out."""
    return (xs < -np.exp(_floor())).any(axis=(-2, -1))


def floored_logs(model: Model, xs: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """`logs`, constant where a species in plain abundance has decayed to the float range's end."""
    with np.errstate(divide="ignore"):
        return np.where(model.factored, logs, np.maximum(np.log(np.abs(xs)), _floor()))


def is_nil(model: Model, logs: np.ndarray) -> np.ndarray:
    """Which of `floored_logs` stand for zero."""
    return logs <= np.where(model.factored, -np.inf, _floor())


def _floor() -> int:
    """The log abundance below which a species in plain abundance is only noise."""
    return int(0.75 * np.log(jnp.finfo(jnp.result_type(float)).tiny))


def _near() -> float:
    """The distance from an equilibrium, in log abundance, that counts as being there."""
    return max(1e-4, 3 * epsilon() ** 0.5)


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
