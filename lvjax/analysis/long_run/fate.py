"""Where a start ends up: the trajectory is followed for ever longer, until one test is passed."""

import dataclasses
import itertools
import math
import textwrap
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from lvjax.analysis import settling
from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.cycles.find import MAX_CYCLE_SPECIES, find_cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.long_run.arrival import (
    SHORT_OF_FAILURE,
    Itinerary,
    Tails,
    Visit,
    equilibrium_near,
    floored_logs,
    goes_negative,
    growth_within,
    location,
)
from lvjax.analysis.long_run.lyapunov import MARKS, tangent_growth, tangent_options
from lvjax.analysis.settling import TimeWindow, Trajectory
from lvjax.analysis.units import natural_units
from lvjax.deferred import pd
from lvjax.display import format_table, listing
from lvjax.integrate.options import check_scalar, check_state, make_options
from lvjax.integrate.solution import Code
from lvjax.models import Model, require_autonomous
from lvjax.models.arrays import without_tracers

Kind = Literal["equilibrium", "cycle", "heteroclinic cycle", "chaos", "blow-up", "undecided"]

# In the model's time scales: the first window, the least time for chaos, and the default end.
_FIRST, _CHAOS, _LAST = 50, 20_000, 102_400
_MAX_STEPS = 3_000_000
_BATCHES = 16
_LAST_QUARTER = slice(-settling.WINDOW_SAMPLES // 4, None)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fate:
    """A verdict from simulation. Evidence that does not apply is None or empty.

    Attributes:
        reason: What was seen, in words.
        time: How long the trajectory was followed; for a blow-up in finite time, its time.
        survivors: The species that do not tend to zero; on a heteroclinic cycle, those that keep
            coming back. None after a blow-up, and where undecided.
        saddles: One lap of a heteroclinic cycle; `visits` are the stays of up to two laps.
        exponent: The largest Lyapunov exponent among the species that the start has, where it was
            measured, and `exponent_stderr` its standard error.
        finite_time: For a blow-up, whether infinity is reached in finite time.
    """

    kind: Kind
    reason: str
    time: float
    survivors: tuple[str, ...] | None = None
    equilibrium: Equilibrium | None = None
    cycle: Cycle | None = None
    saddles: tuple[Equilibrium, ...] = ()
    visits: tuple[Visit, ...] = ()
    exponent: float | None = None
    exponent_stderr: float | None = None
    finite_time: bool | None = None

    @property
    def sentence(self) -> str:
        """The verdict for a reader."""
        return (
            f"The trajectory {self.reason}. This is numerical evidence up to t = {self.time:.6g}, "
            "not a proof."
        )

    def to_pandas(self) -> "pd.DataFrame":
        """One row, so that the fates of many starts can be joined."""
        names = "kind", "time", "survivors", "exponent", "exponent_stderr", "reason"
        period = None if self.cycle is None else float(self.cycle.period)
        return pd.DataFrame([{name: getattr(self, name) for name in names} | {"period": period}])

    def __repr__(self) -> str:
        lines = [f"Fate: {self.kind}", textwrap.fill(self.sentence, 100)]
        if self.survivors is not None:
            lines.append(f"Survivors: {listing(self.survivors, 20) or 'none'}")
        if self.visits:
            rows = [(location(v.saddle), v.arrival, v.residence) for v in self.visits[-20:]]
            lines.append(format_table(["saddle", "arrival", "residence"], rows))
        return "\n".join(lines)


def fate(model: Model, x0: Any, *, t_end: float | None = None) -> Fate:
    """Where the trajectory from `x0` ends up, as far as simulation can tell.

    `.kind` is "equilibrium", "cycle", "heteroclinic cycle", "chaos", "blow-up" or "undecided".

    Args:
        t_end: The time at which to give up; by default about 100,000 of the model's time scales.
    """
    require_autonomous(model, "fate")
    plain, start = without_tracers((model, check_state(model, x0, "x0")), "fate")
    limit = None if t_end is None else float(check_scalar(t_end, "t_end", "positive"))
    return _FateTests(plain, start, limit).decide()


class _FateTests:
    """The tests for each kind of fate, applied to one trajectory each time its length doubles.

    Each gives the `Fate` that it finds, or None. They read the latest window of the trajectory as
    `whole`, and its last quarter as `tail`.
    """

    def __init__(self, model: Model, x0: np.ndarray, t_end: float | None) -> None:
        self.model, self.x0, self.units = model, x0, natural_units(model)
        self.limit = _LAST / self.units.rate if t_end is None else t_end
        self.eps = float(jnp.finfo(x0.dtype).eps)
        self.rtol = max(1e-10, 8 * self.eps)
        options = make_options(rtol=self.rtol, max_steps=_MAX_STEPS, mode="forward")
        self.trajectory = Trajectory(model, x0, options)
        self.itinerary = Itinerary(model, self.units.rate)
        self.windows: list[TimeWindow] = []
        self.peak = np.full(len(x0), -np.inf)
        self.time = self.next_cycle_search = 0.0
        self.neutral: tuple[Cycle, float] | None = None
        self.exponent: dict[str, float] = {}

    def decide(self) -> Fate:
        doublings = max(0, round(math.log2(self.limit * self.units.rate / _FIRST)))
        return (
            self._at_rest_from_the_start()
            or settling.until_settled(self._test, self.limit / 2**doublings, self.limit)
            or self._creeping(self._tails())
            or self._undecided(self._tails(), self._tails(_LAST_QUARTER))
        )

    def _test(self, end: float) -> Fate | None:
        """Follow the trajectory up to `end`, and apply the tests that may pass at any time."""
        window = self.trajectory.advance(settling.even_times(end - self.trajectory.time))
        window = window._replace(logs=floored_logs(self.model, window.xs, window.logs))
        self.time = window.stop
        if failure := self._failed(window):
            return failure
        self.windows.append(window)
        self.peak = np.maximum(self.peak, window.logs.max(axis=0))
        whole, last = self._tails(), end >= self.limit
        return (
            self._on_a_separatrix(whole)
            or self._settled(self._tails(_LAST_QUARTER))
            or self._heteroclinic(window)
            or self._periodic(whole, last)
            or self._chaotic(window, whole, last)
        )

    def _tails(self, samples: slice = slice(None)) -> Tails:
        return Tails.of(self.model, self.windows[-1].logs[samples], self.peak, self.units.abundance)

    def _verdict(self, kind: Kind, reason: str, alive: Any = None, **evidence: Any) -> Fate:
        survivors = None if alive is None else tuple(itertools.compress(self.model.species, alive))
        return Fate(kind, reason, self.time, survivors, **evidence)

    def _at(self, eq: Equilibrium, started: np.ndarray, verb: str) -> Fate:
        description = eq.description.removesuffix(", undecided")
        reason = f"{verb} the equilibrium {location(eq)} ({description})"
        if (growth_within(eq, started) > 0).any():
            reason += ", which the least disturbance can make it leave"
        elif eq.stability == "unstable":
            reason += ", which a species that the start lacks could invade"
        return self._verdict("equilibrium", reason, eq.x > 0, equilibrium=eq)

    def _at_rest_from_the_start(self) -> Fate | None:
        """Rounding would push the solver off an unstable equilibrium, so this comes first."""
        eq = equilibrium_near(self.model, np.log(np.where(self.x0 > 0, self.x0, 1)), self.x0 > 0)
        logs = np.abs(np.log(self.x0[self.x0 > 0])).max(initial=0)
        if eq is not None and np.allclose(eq.x, self.x0, 32 * self.eps * (1 + logs), 0):
            return self._at(eq, self.x0 > 0, "starts on")
        return None

    def _failed(self, window: TimeWindow) -> Fate | None:
        xs, run = window.xs, self.trajectory
        if window.code in (Code.BLOW_UP, Code.OVERFLOW) and not all(self.model.factored):
            # A fall to minus infinity may lie wholly between two samples.
            xs = run.sample(settling.even_times(SHORT_OF_FAILURE * (window.stop - run.time))).xs
        if goes_negative(xs):
            reason = "takes an abundance below zero, where the model no longer describes one"
        elif window.code == Code.OK:
            return None
        elif window.code == Code.BLOW_UP:
            return self._verdict("blow-up", "reaches infinity in finite time", finite_time=True)
        elif window.code == Code.OVERFLOW:
            reason = "grows without bound, past the largest float, with no finite-time singularity"
            return self._verdict("blow-up", reason, finite_time=False)
        elif window.code == Code.STEP_LIMIT:
            reason = "takes the solver too many steps: the model is stiff, or t_end very long"
            reached = window.logs[window.ts < window.stop]
            if (reached[-1] > np.maximum(reached[0], np.log(self.units.abundance)) + 7).any():
                reason = "grows, perhaps without bound, until the model is too stiff to follow"
        else:
            reason = "reaches a state where the equations are singular or undefined"
        return self._verdict("undecided", reason)

    def _on_a_separatrix(self, whole: Tails) -> Fate | None:
        """After an approach to within the solver's error, that error picks the way out."""
        moves = np.abs(np.diff(whole.logs, axis=0)).max(axis=1)
        closest = int(moves.argmin())
        if moves[closest] > self.rtol or moves[: closest + 1].max() < 1e3 * self.rtol:
            return None
        eq = equilibrium_near(self.model, whole.logs[closest], whole.started)
        if eq is None or eq.dimension or not (growth_within(eq, whole.started) > 0).any():
            return None
        if np.abs(np.log(eq.x[whole.started]) - whole.logs[closest, whole.started]).max() > 1e-6:
            return None
        return self._beside(eq)

    def _beside(self, eq: Equilibrium) -> Fate:
        reason = (
            f"comes so close to the unstable equilibrium {location(eq)} that it may end there, or "
            "leave later"
        )
        return self._verdict("undecided", reason, equilibrium=eq)

    def _resting_at(self, tail: Tails) -> Equilibrium | None:
        eq = equilibrium_near(self.model, tail.logs[-1], ~tail.gone) if tail.still else None
        return eq if eq is not None and tail.at_equilibrium(eq) else None

    def _settled(self, tail: Tails) -> Fate | None:
        if (eq := self._resting_at(tail)) is None:
            return None
        growth = growth_within(eq, tail.started)
        # Along a continuum nothing pulls back, so the motion itself must have stopped.
        stopped = not eq.dimension or tail.ranges.max() < 100 * self.rtol
        if stopped and (growth < 0).sum() == len(growth) - eq.dimension and not (growth > 0).any():
            return self._at(eq, tail.started, "settles at")
        return None

    def _heteroclinic(self, window: TimeWindow) -> Fate | None:
        self.itinerary.extend(window)
        if (found := self.itinerary.attracting_cycle()) is None:
            return None
        saddles, visits = found
        reason = (
            f"goes round {len(saddles)} saddles and stays longer on every lap, while species fall "
            "ever lower between their returns"
        )
        alive = np.any([eq.x > 0 for eq in saddles], axis=0)
        return self._verdict("heteroclinic cycle", reason, alive, saddles=saddles, visits=visits)

    def _periodic(self, whole: Tails, last: bool) -> Fate | None:
        if self.neutral is not None and not self._stays_on(self.neutral[0]):
            self.neutral = None
        due = last or self.time >= self.next_cycle_search
        possible = whole.sustained and _swings(whole) >= 4 and len(self.x0) <= MAX_CYCLE_SPECIES
        if self.neutral is None and due and possible:
            self.next_cycle_search = 3.9 * self.time
            cycle = find_cycle(self.model, whole.restart(), t_end=self.time, throw=False)
            if not cycle.ok:
                return None
            if cycle.isolated:
                reason = f"approaches a cycle of period {cycle.period:.8g}"
                if cycle.stability == "unstable":
                    reason += ", which a species that the start lacks could invade"
                return self._verdict("cycle", reason, cycle.greatest > 0, cycle=cycle)
            if not self._is_a_slow_spiral(cycle):
                self.neutral = cycle, self.time
        if self.neutral is None:
            return None
        # Nothing attracts to a neutral orbit, so only staying on it tells it from a slow drift.
        cycle, since = self.neutral
        if (last or self.time > since + 200 * cycle.period) and self._stays_on(cycle):
            reason = (
                f"stays on a neutral closed orbit of period {cycle.period:.8g}, one of a family"
            )
            return self._verdict("cycle", reason, cycle.greatest > 0, cycle=cycle)
        return None

    def _stays_on(self, cycle: Cycle) -> bool:
        return bool(self._tails(slice(None, None, settling.WINDOW_SAMPLES // 16)).on_cycle(cycle))

    def _is_a_slow_spiral(self, cycle: Cycle) -> bool:
        """Close to a weak focus, an orbit misses itself by less than the solver's error."""
        present = cycle.greatest > 0
        if np.ptp(cycle.log_xs[:, present], axis=0).max() > 0.1:
            return False
        eq = equilibrium_near(self.model, np.log(np.where(present, cycle.mean, 1)), present)
        if eq is None:
            return False
        neutral = (eq.eigenvalues.real == 0) & (eq.eigenvalues.imag != 0)
        return not neutral.any() or (len(present) == 2 and eq.kind != "centre")

    def _chaotic(self, window: TimeWindow, whole: Tails, last: bool) -> Fate | None:
        due = last or self.time * self.units.rate >= _CHAOS
        if not due or self.neutral or (~whole.gone).sum() < 3 or _swings(whole) < 30:
            return None
        length = np.asarray(window.ts[-1] - window.ts[0], self.x0.dtype)
        options = tangent_options(max_steps=4 * _MAX_STEPS)
        arguments: Any = self.x0, window.first, whole.started, length / 10, length, options, 1
        growth = jax.device_get(tangent_growth(self.model, *arguments))
        if growth.code != Code.OK:
            return None
        rates = np.diff(growth.logs[:: MARKS // _BATCHES, 0]) * _BATCHES / (0.9 * length)
        exponent, stderr = float(rates.mean()), float(rates.std(ddof=1) / _BATCHES**0.5)
        self.exponent = {"exponent": exponent, "exponent_stderr": stderr}
        # Shear alone stretches by the logarithm of the time, and a chaotic transient may end.
        stretching = exponent > 4 * stderr and exponent * length > 40
        lasting = rates[-_BATCHES // 4 :].mean() > exponent / 3
        # Two runs at different tolerances must part, unlike on an unstable cycle held by symmetry.
        parted = (
            np.abs(growth.log_x - whole.logs[-1])[~whole.gone].max() > 1e-2 * whole.ranges.max()
        )
        if not (stretching and lasting and parted):
            return None
        reason = (
            "keeps moving irregularly, and its neighbours leave it at the rate "
            f"{exponent:.3g} ± {stderr:.2g}; a very long chaotic transient would look the same"
        )
        return self._verdict("chaos", reason, ~whole.gone, **self.exponent)

    def _creeping(self, whole: Tails) -> Fate | None:
        """An approach to a non-hyperbolic point, whose distance falls as a power of the time."""
        if len(self.windows) < 6:
            return None
        recent = [np.where(whole.started, part.logs, 0) for part in self.windows[-4:]]
        falls = -np.diff([logs.max(axis=0) for logs in recent], axis=0)
        present = ~whole.gone & ~(falls > 0.1).all(axis=0)
        eq = equilibrium_near(self.model, whole.logs.mean(axis=0), present)
        if eq is None or eq.dimension:
            return None
        growth = growth_within(eq, whole.started)
        if (growth > 0).any() or (growth < 0).all():
            return None
        scale = np.where(present, np.log(np.where(present, eq.x, 1)), self.peak)[whole.started]
        offsets = [logs[:, whole.started] - scale for logs in recent]
        distances = np.array(
            [np.abs(np.where(present[whole.started], o, np.exp(o))).max() for o in offsets]
        )
        shrinking = -np.diff(np.log(np.maximum(distances, self.eps)))
        if distances[-1] < 0.05 and shrinking.min() > 0.1 and shrinking[-1] > 0.95 * shrinking[0]:
            return self._at(eq, whole.started, "creeps, as a power of the time, towards")
        return None

    def _undecided(self, whole: Tails, tail: Tails) -> Fate:
        eq = self._resting_at(tail)
        if eq is not None and (growth_within(eq, tail.started) > 0).any():
            return self._beside(eq)
        reason = "has not settled; a larger t_end may decide"
        if (np.diff(whole.logs, axis=0) > 0).all(axis=0).any():
            reason = "has not settled, and a species is still growing; a larger t_end may decide"
        elif self.exponent and self.exponent["exponent"] * self.time < 40:
            reason = (
                "keeps oscillating, with no period found and no sign of chaos; it may be "
                "quasi-periodic, or a cycle that could not be closed"
            )
        return self._verdict("undecided", reason, **self.exponent)


def _swings(whole: Tails) -> int:
    """The fewest times that a moving species crosses its mean. A rare invader does so once."""
    logs = whole.logs[:, whole.ranges > 1e-6]
    above = logs > logs.mean(axis=0)
    return int(min((above[1:] != above[:-1]).sum(axis=0), default=0))
