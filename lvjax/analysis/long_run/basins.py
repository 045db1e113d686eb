"""Basins of attraction, by running all starts as an ensemble for longer and longer."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lvjax.analysis.cycles.cycle import Cycle
from lvjax.analysis.cycles.find import MAX_CYCLE_SPECIES, find_cycle
from lvjax.analysis.equilibria.equilibrium import Equilibrium
from lvjax.analysis.linalg import epsilon
from lvjax.analysis.long_run.arrival import (
    SHORT_OF_FAILURE,
    Tails,
    equilibrium_near,
    floored_logs,
    goes_negative,
    growth_within,
    location,
)
from lvjax.analysis.settling import sample_block, until_settled
from lvjax.analysis.units import natural_units
from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import InputError, unknown_name, whole_number
from lvjax.integrate.ensemble import ensemble
from lvjax.integrate.options import check_scalar, check_state, make_options
from lvjax.integrate.solution import Code, Solution
from lvjax.models import Model, require_autonomous
from lvjax.models.arrays import AnyArray, as_float_array, without_tracers

UNDECIDED = -1

MAX_STARTS = 2**22

# Every run has this many members, so that one compilation serves any number of starts.
_BATCH = 2048
_MAX_STEPS = 200_000
# Shares of a run at which it is saved. The last are uneven, so that no period hides between them.
_EARLY = np.array([0, 0.002, 0.01, 0.05, 0.25, 0.5])
_LATE = 0.75 + 0.25 * np.linspace(0, 1, 32) ** 1.2
# In time scales: all starts get the first length, and a few stragglers up to the second.
_USUAL, _LONGEST = 3200, 51200
_GROWTH = 4


@dataclasses.dataclass(frozen=True)
class BlowUp:
    """Infinity as an attractor: reached in finite time, or by growth without bound."""

    finite_time: bool


Attractor = Equilibrium | Cycle | BlowUp


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Basins:
    """Starts, labelled by where they end up.

    Attributes:
        attractors: Each an `Equilibrium`, a `Cycle` or a `BlowUp`, in that order. For starts that
            lack a species, one may attract only while that species is absent.
        labels: Each start's index into `attractors`, or -1 for undecided. On a grid, the first
            range lies along the first axis.
        axes: The grid's values for each species that varies; empty for given starts.
        t_end: The longest time for which a start was followed.
    """

    species: tuple[str, ...]
    attractors: tuple[Attractor, ...]
    labels: Int[np.ndarray, "*starts"]
    starts: Float[np.ndarray, "*starts species"]
    axes: dict[str, np.ndarray]
    t_end: float

    @property
    def fractions(self) -> Float[np.ndarray, " attractors"]:
        """The share of all starts that leads to each attractor."""
        counts = np.bincount(self.labels.ravel() + 1, minlength=len(self.attractors) + 1)
        return counts[1:] / self.labels.size

    @property
    def undecided(self) -> float:
        """The share of starts that reached none of the attractors."""
        return float(np.mean(self.labels == UNDECIDED))

    @property
    def names(self) -> tuple[str, ...]:
        """A few words for each attractor, such as "stable node at (3, 0)"."""
        return tuple(map(_describe, self.attractors))

    def to_pandas(self) -> "pd.DataFrame":
        """One row a start: its abundances, its label, and its attractor in words."""
        frame = pd.DataFrame(self.starts.reshape(-1, len(self.species)), columns=list(self.species))
        labels = self.labels.ravel()
        words = np.array([*self.names, "undecided"])[labels]
        return pd.concat([frame, pd.DataFrame({"label": labels, "attractor": words})], axis=1)

    def __repr__(self) -> str:
        rows = [(name, i, f"{self.fractions[i]:.1%}") for i, name in enumerate(self.names[:30])]
        if self.undecided:
            rows.append(("undecided", UNDECIDED, f"{self.undecided:.1%}"))
        more = f"\nand {len(self.attractors) - 30} more" * (len(self.attractors) > 30)
        return (
            f"Basins of {' x '.join(map(str, self.labels.shape))} starts, from simulation up to "
            f"t = {self.t_end:.4g}\n{format_table(['attractor', 'label', 'share'], rows)}{more}"
        )


def _describe(attractor: Attractor) -> str:
    """An attractor in a few words."""
    if isinstance(attractor, BlowUp):
        return "blow-up in finite time" if attractor.finite_time else "unbounded growth"
    if isinstance(attractor, Cycle):
        return f"{attractor.stability} cycle of period {attractor.period:.6g}"
    return f"{attractor.description} {location(attractor)}"


def basins(
    model: Model,
    starts: Any = None,
    *,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    resolution: int | tuple[int, ...] | None = None,
    fixed: Mapping[str, float] | None = None,
    log: bool = False,
    t_end: float | None = None,
) -> Basins:
    """Label each start by the equilibrium, cycle or blow-up that it leads to.

    Chaos, heteroclinic cycles, neutral orbits and continua are left undecided: see `fate`.

    Args:
        starts: The starts, (members, species); or give `ranges`.
        ranges: The least and greatest abundance of one or two species. The starts are the centres
            of a grid's cells, so none lies on an axis.
        resolution: The cells along each range, one number or one for each; by default 100.
        fixed: The start of every species that has no range.
        log: Whether the cells are even in log abundance.
        t_end: The longest time to follow a start; by default 3,200 of the model's time scales,
            and up to 51,200 while few starts are left.
    """
    require_autonomous(model, "basins")
    if (starts is None) == (ranges is None):
        raise InputError('basins takes either starts or ranges, such as ranges={"x": (0, 3)}.')
    axes: dict[str, np.ndarray] = {}
    if ranges is not None:
        axes = _axes(model, ranges, 100 if resolution is None else resolution, log)
        starts = _grid(model, axes, {} if fixed is None else fixed)
    elif resolution is not None or fixed is not None or log:
        raise InputError("resolution, fixed and log shape a grid; with starts they are ignored.")
    given = model, check_state(model, starts, "starts", members=True)
    plain, points = without_tracers(given, "basins")
    points = np.atleast_2d(points)
    if not 0 < len(points) <= MAX_STARTS:
        raise InputError(f"basins takes from 1 to {MAX_STARTS:,} starts; got {len(points):,}.")
    limit = None if t_end is None else float(check_scalar(t_end, "t_end", "positive"))

    labeller = _BasinLabeller(plain, points, limit)
    longest = labeller.label_all()
    used = sorted(
        set(labeller.labels.tolist()) - {UNDECIDED}, key=lambda i: _order(labeller.found[i])
    )
    renamed = np.full(len(labeller.found) + 1, UNDECIDED)
    renamed[used] = range(len(used))
    shape = tuple(map(len, axes.values())) or (len(points),)
    return Basins(
        model.species,
        tuple(labeller.found[i] for i in used),
        renamed[labeller.labels].reshape(shape),
        points.reshape(*shape, -1),
        axes,
        longest,
    )


class _BasinLabeller:
    """The attractors found so far, and the starts that are known to reach them."""

    def __init__(self, model: Model, starts: np.ndarray, t_end: float | None) -> None:
        self.model, self.starts, self.units = model, starts, natural_units(model)
        self.t_end, self.time_scale = t_end, 1 / self.units.rate
        self.limit = _LONGEST * self.time_scale if t_end is None else t_end
        rounds = max(0, round(math.log(self.limit / (50 * self.time_scale), _GROWTH)))
        self.first = self.limit / _GROWTH**rounds
        self.found: list[Attractor] = [BlowUp(True), BlowUp(False)]
        self.labels = np.full(len(starts), UNDECIDED)
        self.open = np.ones(len(starts), bool)
        # For each cycle, the species that it is known to attract.
        self.attracted: dict[Cycle, list[np.ndarray]] = {}
        self.searches, self.neutral = 0, False

    def label_all(self) -> float:
        """Label as many starts as can be, and return the length of the longest run."""
        return until_settled(self._round, self.first, self.limit, growth=_GROWTH) or self.limit

    def _round(self, length: float) -> float | None:
        """Run the open starts for `length`. Returns that length if no longer run is worth it.

        Each round begins at the starts again, because `ensemble` takes only abundances.
        """
        members = np.flatnonzero(self.open)
        # Most spirals have died down by the second round, which spares the search for cycles.
        self.searches = 0 if length == self.first < self.limit else 4
        for part in np.array_split(members, math.ceil(len(members) / _BATCH)):
            self._label(part, length)
        left = self.open.sum()
        # Starts on neutral closed orbits would stay open for ever.
        futile = self.neutral and left == len(members)
        costly = length > 0.9 * _USUAL * self.time_scale and left > _BATCH / 4
        return length if not left or (self.t_end is None and (futile or costly)) else None

    def _label(self, members: np.ndarray, length: float) -> None:
        """Run one batch of starts. Those that failed or were labelled are no longer open."""
        # Idle places are invalid, and so free. The others are spread out over the devices.
        places = np.arange(len(members)) * _BATCH // len(members)
        batch = np.full((_BATCH, self.starts.shape[1]), np.nan, self.starts.dtype)
        batch[places] = self.starts[members]
        run = jax.device_get(_run(self.model, batch, length * np.append(_EARLY, _LATE)))
        code, xs = run.status.code[places], run.xs[places]
        negative = goes_negative(xs)
        diverged = np.isin(code, [Code.BLOW_UP, Code.OVERFLOW])
        if diverged.any() and not all(self.model.factored):
            negative |= _falls_to_minus_infinity(self.model, batch, run.t_stop)[places]
        diverged &= ~negative
        self.labels[members[diverged]] = code[diverged] == Code.OVERFLOW

        going = (code == Code.OK) & ~negative
        logs = floored_logs(self.model, xs[going], run.log_xs[places][going])
        tails = Tails.of(self.model, logs[:, len(_EARLY) :], logs.max(axis=1), self.units.abundance)
        labels = self._match(tails, length)
        self.labels[members[going]] = labels
        self.open[members] = False
        self.open[members[going]] = labels == UNDECIDED

    def _match(self, tails: Tails, length: float) -> np.ndarray:
        """The label of each tail: a known attractor, one that is found from it, or undecided."""
        labels = np.full(len(tails.logs), UNDECIDED)
        resting, moving = tails.still, ~tails.still

        def claim(attractor: Attractor) -> None:
            pool = resting if isinstance(attractor, Equilibrium) else moving
            there = np.flatnonzero(pool)
            if isinstance(attractor, BlowUp) or not there.size:
                return
            if isinstance(attractor, Equilibrium):
                there = there[tails.pick(there).at_equilibrium(attractor)]
                pool[there] = False
            else:
                there = there[tails.pick(there).on_cycle(attractor)]
            for face in np.unique(tails.started[there], axis=0):
                if self._attracts(attractor, face):
                    claimed = there[(tails.started[there] == face).all(axis=1)]
                    labels[claimed], pool[claimed] = self.found.index(attractor), False

        for attractor in self.found:
            claim(attractor)
        # On a continuum every start rests somewhere else, so fruitless searches are counted.
        misses = 0
        while resting.any() and misses < 32:
            member = int(resting.argmax())
            tail = tails.pick(member)
            eq = equilibrium_near(self.model, tail.logs[-1], ~tail.gone)
            if eq is not None and not any(_same(eq, other) for other in self.found):
                self.found.append(eq)
                claim(eq)
            resting[member] = False
            misses += labels[member] == UNDECIDED

        hopeful = tails.sustained & ((~tails.gone).sum(axis=1) >= 2)
        if tails.logs.shape[-1] > MAX_CYCLE_SPECIES:
            return labels
        for member in np.random.default_rng(0).permutation(np.flatnonzero(hopeful)):
            if not self.searches:
                break
            if moving[member]:
                if (cycle := self._cycle_from(tails.pick(member), length)) is not None:
                    claim(cycle)
                self.searches -= labels[member] == UNDECIDED
        return labels

    def _cycle_from(self, tail: Tails, length: float) -> Cycle | None:
        cycle = find_cycle(self.model, tail.restart(), t_end=length, throw=False)
        if not cycle.ok or not cycle.isolated:
            self.neutral |= cycle.ok
            return None
        cycle = next((known for known in self.attracted if _same(cycle, known)), cycle)
        if cycle not in self.attracted:
            self.found.append(cycle)
        self.attracted.setdefault(cycle, []).append(tail.started)
        return cycle

    def _attracts(self, attractor: Equilibrium | Cycle, face: np.ndarray) -> bool:
        if isinstance(attractor, Equilibrium):
            return bool((growth_within(attractor, face) < 0).all())
        return attractor.stable or any((face <= known).all() for known in self.attracted[attractor])


@eqx.filter_jit
def _run(model: Model, starts: AnyArray, ts: AnyArray) -> Solution:
    return ensemble(model, starts, ts, max_steps=_MAX_STEPS)


def _same(one: Attractor, other: Attractor) -> bool:
    rtol = epsilon() ** 0.38
    return type(one) is type(other) and np.allclose(_order(one), _order(other), rtol, atol=0)


def _order(attractor: Attractor) -> tuple[float, ...]:
    if isinstance(attractor, Equilibrium):
        return 0, *attractor.x
    if isinstance(attractor, Cycle):
        return 1, attractor.period, *attractor.greatest
    return 2, not attractor.finite_time


def _axes(model: Model, ranges: Any, resolution: Any, log: bool) -> dict[str, np.ndarray]:
    if not isinstance(ranges, Mapping) or len(ranges) not in (1, 2):
        raise InputError('ranges must name one or two species, as in {"x": (0, 3), "y": (0, 2)}.')
    counts = (
        list(resolution) if isinstance(resolution, tuple | list) else [resolution] * len(ranges)
    )
    counts = [whole_number(count, "resolution", 1, MAX_STARTS) for count in counts]
    if len(counts) != len(ranges) or math.prod(counts) > MAX_STARTS:
        raise InputError(
            "resolution must be one number, or one for each range, that gives up to "
            f"{MAX_STARTS:,} starts; got {resolution!r}."
        )
    axes = {}
    for (name, given), count in zip(ranges.items(), counts, strict=True):
        if name not in model.species:
            raise unknown_name("species in ranges:", name, model.species)
        ends = without_tracers(as_float_array(given, f"The range of {name}"), "basins")
        if ends.shape != (2,) or not 0 <= ends[0] < ends[1] < np.inf or (log and ends[0] == 0):
            raise InputError(
                f"The range of {name} must be (least, greatest), finite and with "
                f"0 {'<' if log else '<='} least < greatest; got {given!r}."
            )
        axes[name] = (np.geomspace if log else np.linspace)(ends[0], ends[1], 2 * count + 1)[1::2]
    return axes


def _grid(model: Model, axes: dict[str, np.ndarray], fixed: Any) -> dict[str, Any]:
    if not isinstance(fixed, Mapping):
        raise InputError('fixed must map species to abundances, as in fixed={"z": 0.5}.')
    for name in fixed:
        if name not in model.species:
            raise unknown_name("species in fixed:", name, model.species)
        if name in axes:
            raise InputError(f"{name} has a range, so its value in fixed would be ignored.")
    if missing := [name for name in model.species if name not in axes and name not in fixed]:
        raise InputError(f"Give a range, or a value in fixed, for {', '.join(missing[:20])}.")
    held = {name: check_scalar(x, f"fixed[{name!r}]", "nonnegative") for name, x in fixed.items()}
    meshes = np.meshgrid(*axes.values(), indexing="ij")
    return held | {name: mesh.ravel() for name, mesh in zip(axes, meshes, strict=True)}


def _falls_to_minus_infinity(
    model: Model, starts: Float[np.ndarray, "members species"], stops: np.ndarray
) -> Bool[np.ndarray, " members"]:
    """Whether runs that diverge at `stops` do so below zero, as under constant harvesting."""
    times = np.linspace(0, SHORT_OF_FAILURE, 9)[:, None] * stops
    options = make_options(max_steps=_MAX_STEPS)
    xs = sample_block(model, starts.T, np.full_like(starts.T, np.nan), times, options)[0]
    return goes_negative(np.moveaxis(np.asarray(xs), -1, 0))
