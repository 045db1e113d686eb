"""The long-run growth rate of a rare competitor with a juvenile stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from lvjax.analysis.cycles.period import tracked_period
from lvjax.analysis.settling import until_settled
from lvjax.errors import ComputationError, InputError, unknown_name
from lvjax.integrate.options import check_state
from lvjax.integrate.simulate import simulate
from lvjax.models import Model, structure_of
from lvjax.models.arrays import concrete, is_traced, without_tracers
from lvjax.models.families.stages import with_rare_species
from lvjax.theory.seasonal.rates import read_stages, require_stages
from lvjax.theory.seasonal.signals.bounds import average
from lvjax.theory.seasonal.signals.signal import Timing

_SAVES = 256
_DOUBLINGS = 7
_MAX_STEPS = 2_000_000


class Invasion(NamedTuple):
    """A simulation that measures the growth rate of a rare species.

    Attributes:
        rare: The position of that species.
        settled: When the last coefficient that changes only once has done so.
        length: The time for which the run goes on after that.
        period: That of the coefficients, if they have one.
        scale: The rare species' rate of maturing, beside which its growth rate is small or not.
    """

    rare: int
    x0: Any
    settled: float
    length: float
    period: float | None
    scale: float

    @classmethod
    def of(cls, model: Model, rare: int, x0: Any, verb: str) -> "Invasion":
        """The shortest run that is worth trying, from the model's own time scales."""
        stages = read_stages(model, verb)
        maturing, crowding = (
            np.array([average(signal).estimate for signal in signals])
            for signals in (stages.maturing, np.diagonal(stages.a))
        )
        if not 0 < maturing[rare] < np.inf:
            raise InputError(f"{verb} needs {model.species[rare]} to bear young that mature.")
        if x0 is None:
            x0 = np.where(crowding > 0, maturing / np.where(crowding > 0, crowding, 1), 1)
        x0 = np.where(np.arange(len(maturing)) == rare, 1, x0)
        # The rare species forgets its start within some delays, however few of its young survive.
        slow = (x0 > 0) & (maturing > 0) & (np.arange(len(x0)) != rare)
        unit = max(stages.tau.max(), (stages.tau[slow] + 1 / maturing[slow]).max(initial=0))
        timing = Timing.of(s.timing._replace(size=0) for s in (*stages.maturing, *stages.a.flat))
        period = timing.period if timing.periods else None
        length = 64 * max(unit, max(timing.periods, default=0) / 4) or 1 / maturing[rare]
        if period is not None:
            length = period * 2 ** max(4, np.ceil(np.log2(length / period)))
        settled = max(timing.settled, 0) if timing.settled < np.inf else 0
        return cls(rare, x0, settled, length, period, maturing[rare])

    def rates(self, model: Model, mode: Any) -> Float[Array, "2"]:
        """The growth rate over the second quarter of the run, and over its second half."""
        length = tracked_period(model, np.array(self.length))
        ts = self.settled + length * np.linspace(0, 1, _SAVES + 1)
        rtol = 1e-10 if ts.dtype == np.float64 else 1e-6
        invaded = with_rare_species(model, self.rare)
        run = simulate(
            invaded, self.x0, ts, t0=0.0, rtol=rtol, mode=mode, max_steps=_MAX_STEPS, throw=False
        )
        if not concrete(run.ok):
            raise ComputationError(f"the residents' run ended in {run.status}")
        return _slopes(run.xs[:, self.rare], self._weights(), length / _SAVES)

    def until_settled(
        self, measure: Callable[["Invasion"], tuple[Array, Any]], loosely: float = 0.0
    ) -> tuple["Invasion", Array, Any]:
        """Lengthen the run until the two `rates` that `measure` gives first agree.

        Args:
            loosely: A fraction of the rate by which they may also differ.
        """

        def test(length: float) -> tuple[Invasion, Array, Any] | None:
            # Each run starts afresh, so that its derivative covers the whole transient.
            run = self._replace(length=length)
            rates, extra = measure(run)
            early, late = np.asarray(rates)
            tolerance = max(1e-7, 1e3 * np.finfo(late.dtype).eps) * (self.scale + abs(late))
            agree = abs(early - late) <= tolerance + loosely * abs(late)
            return (run, rates[1], extra) if agree else None

        longest = self.length * 2**_DOUBLINGS
        if found := until_settled(test, self.length, longest):
            return found
        raise ComputationError(
            f"the growth rate had not settled by t = {self.settled + longest:.4g}; the "
            "residents may be chaotic or slow to settle"
        )

    def _weights(self) -> np.ndarray:
        """A smooth window averages out oscillations far faster than a flat one does."""
        stride = max(1, round(_SAVES * self.period / self.length)) if self.period else 1
        weights = np.zeros((2, _SAVES + 1))
        for row, first in enumerate([_SAVES // 4, _SAVES // 2]):
            ends = np.arange(first, 2 * first + 1, stride)
            s = ((ends[1:] + ends[:-1]) / 2 - first) / first
            bump = np.exp(-1 / (s * (1 - s)))
            weights[row, ends] = -np.diff(bump / bump.sum() / stride, prepend=0, append=0)
        return weights


def stage_invasion_rate(model: Model, species: str, *, x0: Any = None) -> Float[Array, ""]:
    """The long-run growth rate of a rare species, along the attractor of the other competitors.

    It is positive if the species can invade. It is found by simulation, and works under `jax.grad`.

    Args:
        model: A `StageStructured` model.
        x0: The adults' constant history, which matters if the residents have several attractors.
            By default each starts at the size that it would have alone. The rare one's is unused.

    Raises:
        ComputationError: The rate did not settle.
    """
    verb = "stage_invasion_rate"
    require_stages(model, verb)
    plain = without_tracers(model, verb)
    run = Invasion.of(plain, adult_index(model, species), residents_start(model, x0, verb), verb)
    try:
        run, rate, _ = run.until_settled(lambda run: (run.rates(plain, "forward"), None))
        return run.rates(model, "reverse")[1] if is_traced(model) else rate
    except ComputationError as error:
        raise ComputationError(f"No invasion rate was found: {error}.") from None


def adult_index(model: Model, name: str) -> int:
    """The position of a species among the adults."""
    adults = model.species[: structure_of(model).free_count]
    if name not in adults:
        raise unknown_name("adult species", name, adults)
    return adults.index(name)


def residents_start(model: Model, x0: Any, verb: str) -> np.ndarray | None:
    """The adults' part of a checked `x0`, if one is given."""
    if x0 is None:
        return None
    return without_tracers(check_state(model, x0, "x0"), verb)[: structure_of(model).free_count]


@jax.jit
def _slopes(logs: Array, weights: Array, step: Array) -> Array:
    return weights @ logs / step
