"""Checking a theorem's hypotheses where extremes and averages are known only within bounds.

A condition is proved if it holds with every bound at its least favourable, and refuted if it
fails with every one at its most favourable.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from lvjax.errors import InputError
from lvjax.integrate.options import check_scalar
from lvjax.models import Model
from lvjax.theory.community import TOLERANCE, phrase
from lvjax.theory.seasonal.rates import read_rates
from lvjax.theory.seasonal.signals.bounds import average, extremes
from lvjax.theory.seasonal.signals.signal import Signal, Timing
from lvjax.theory.verdict import Verdict, certified

View = Literal["worst", "best", "estimate"]
Witness = dict[str, Any]

ONLY_SUFFICIENT = "The condition is only sufficient, so its conclusion may still be true."


class SeasonalGLV(NamedTuple):
    """Growth rates r(t) and interactions A(t), as arrays of `Signal`, from the time `t0` on.

    Attributes:
        view: Which end of an uncertain bound is used: the "worst" for a hypothesis, the "best", or
            an "estimate" from samples.
    """

    r: np.ndarray
    A: np.ndarray
    species: tuple[str, ...]
    t0: float
    view: View = "worst"

    @classmethod
    def of(cls, model: Model, verb: str, t0: Any) -> "SeasonalGLV":
        return cls.checked(*read_rates(model, verb), model.species, t0)

    @classmethod
    def checked(
        cls, r: np.ndarray, A: np.ndarray, species: tuple[str, ...], t0: Any
    ) -> "SeasonalGLV":
        system = cls(r, A, species, float(check_scalar(t0, "t0", "real")))
        for name, signals in zip(species, np.column_stack([r, A]), strict=True):
            # With no finite value, the least seen lies above the greatest.
            low, high = system._replace(view="estimate").range(signals)
            if not ((low < np.inf) & (high > -np.inf)).all():
                raise InputError(f"A coefficient in the equation of {name} has no finite value.")
        return system

    def range(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The infimum and the supremum of each signal."""
        ends = np.array([extremes(s, self.t0)[self.view != "worst"] for s in signals.flat], float)
        return ends[:, 0].reshape(signals.shape), ends[:, 1].reshape(signals.shape)

    def averages(self, signals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper average of each signal."""
        low, high, estimate = np.array([average(signal) for signal in signals], float).T
        views = {"worst": (low, high), "best": (high, low), "estimate": (estimate, estimate)}
        return views[self.view]

    @property
    def timing(self) -> Timing:
        varying = [signal for signal in (*self.r, *self.A.flat) if not signal.is_constant]
        return Timing.of(signal.timing._replace(size=0, breaks=()) for signal in varying)

    @property
    def periodic(self) -> bool:
        """Whether it repeats at all times, as a constant does."""
        return bool(self.timing.settled == -np.inf) and self.timing.period is not None


@dataclasses.dataclass
class Hypothesis:
    """One inequality of a theorem: each species' `margin` must be positive. NaN is unknown.

    Attributes:
        failure: What is wrong with a species whose margin is not positive, after its name.
    """

    name: str
    margin: np.ndarray
    failure: str

    @classmethod
    def that(cls, name: str, holds: Any, failure: str) -> "Hypothesis":
        return cls(name, np.where(holds, 1.0, -1.0), failure)


Hypotheses = Callable[[SeasonalGLV, Witness], Iterator[Hypothesis]]
"""Yields a theorem's hypotheses, each once the earlier ones hold, and fills in the witness."""


def excess(first: Any, second: Any) -> np.ndarray:
    """first - second, or zero where both are finite and agree within the tolerance."""
    size = np.abs(first) + np.abs(second)
    return np.where(
        (np.abs(first - second) <= TOLERANCE * size) & (size < np.inf), 0, first - second
    )


def off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.eye(len(matrix), dtype=bool), 0, matrix)


def weighted(signals: np.ndarray, weights: np.ndarray) -> Signal:
    """The weighted sum of some signals."""
    return sum((s * w for s, w in zip(signals, weights, strict=True) if w), Signal())


def common_hypotheses(system: SeasonalGLV) -> Iterator[Hypothesis]:
    """What every theorem here assumes: bounded coefficients, and self-limitation."""
    low, high = system.range(np.column_stack([system.A, system.r]))
    yield Hypothesis("self-limitation", -np.diagonal(high), "does not limit itself at all times")
    bounded = np.where((np.isfinite(low) & np.isfinite(high)).all(axis=1), 1, np.nan)
    yield Hypothesis("bounded", bounded, "has a coefficient with no known bound")


def decide(
    claim: str,
    system: SeasonalGLV,
    hypotheses: Hypotheses,
    conclude: Callable[[Witness], str],
    check: Callable[[Witness], bool] | None = None,
    refutable: bool = True,
) -> Verdict:
    """The verdict on a condition. Without a `check`, a witness is compared with the one derived."""

    @np.errstate(all="ignore")
    def first_unmet(view: View) -> tuple[Hypothesis | None, Witness]:
        witness: Witness = {}
        each = hypotheses(system._replace(view=view), witness)
        return next((h for h in each if not (h.margin > 0).all()), None), witness

    def is_derived(given: Witness) -> bool:
        unmet, own = first_unmet("worst")
        return unmet is None and all(
            key in given
            and np.shape(given[key]) == np.shape(value)
            and not excess(given[key], value).any()
            for key, value in own.items()
        )

    def fails(given: Witness) -> bool:
        unmet = first_unmet("best")[0]
        named = unmet is not None and unmet.name == given.get("condition")
        return bool(named and unmet and unmet.margin[given["species"]] <= 0)

    unmet, witness = first_unmet("worst")
    if unmet is None:
        return certified(claim, "proved", conclude(witness), witness, check or is_derived)
    unmet, witness = first_unmet("best")
    if refutable and unmet is not None and (failing := np.flatnonzero(unmet.margin <= 0)).size:
        witness |= {"condition": unmet.name, "species": int(failing[0])}
        reason = f"{system.species[failing[0]]} {unmet.failure}. {ONLY_SUFFICIENT}"
        return certified(claim, "refuted", reason, witness, fails)
    unmet, witness = first_unmet("estimate")
    return undecided(claim, system, unmet is None, witness)


def undecided(claim: str, system: SeasonalGLV, seems_to_hold: bool, witness: Witness) -> Verdict:
    sampled = system.timing.sampled
    cause = (
        "A coefficient has no formula that can be bounded, so it was only sampled"
        if sampled
        else "The safe bounds on the coefficients are too wide to decide, so they were sampled"
    )
    seeming = "holds" if seems_to_hold else "fails"
    reason = f"{cause}. On the samples the condition {seeming}, which proves nothing."
    return Verdict(claim, "undecided", reason, witness | {"holds_on_samples": seems_to_hold})


def describe_persistence(system: SeasonalGLV, witness: Witness) -> str:
    return f"All species persist, and in the long run {describe_bounds(system, witness)}."


def describe_bounds(system: SeasonalGLV, witness: Witness) -> str:
    """The lower and upper bounds of a witness, in words."""
    rows = zip(witness["lower"], system.species, witness["upper"], strict=True)
    return phrase([f"{low:.6g} <= {name} <= {high:.6g}" for low, name, high in rows])


def describe_convergence(system: SeasonalGLV) -> str:
    if not system.periodic:
        return "All solutions with every species present approach one another."
    limit = "periodic solution" if system.timing.periods else "equilibrium"
    return f"One {limit} attracts every start with all species present."


@np.errstate(all="ignore")
def is_trapping_region(system: SeasonalGLV, witness: Witness, count_gains: bool = True) -> bool:
    """Whether on each face of the witness's box, the flow points inwards at all times."""
    lower, upper = (np.asarray(witness[key], float) for key in ("lower", "upper"))
    if lower.shape != system.r.shape or upper.shape != lower.shape or not (lower > 0).all():
        return False
    (r_low, r_high), (low, high) = system.range(system.r), system.range(system.A)
    gains = np.maximum(off_diagonal(low), 0) @ lower * count_gains
    losses = np.maximum(-off_diagonal(low), 0) @ upper - np.diagonal(low) * lower
    most = np.maximum(off_diagonal(high), 0) @ upper
    below = excess(np.maximum(r_low, 0) + gains, np.maximum(-r_low, 0) + losses)
    above = excess(np.maximum(-r_high, 0) - np.diagonal(high) * upper, np.maximum(r_high, 0) + most)
    return bool((below >= 0).all() and (above >= 0).all())
