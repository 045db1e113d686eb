"""The stage-structured degree of one species at which a competitor can just invade."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np

from lvjax.deferred import pd
from lvjax.display import format_table
from lvjax.errors import ComputationError, InputError, unknown_name
from lvjax.integrate.options import check_scalar
from lvjax.models import Coefficient, Model, structure_of
from lvjax.models.scenario.fourier import Fourier
from lvjax.models.scenario.piecewise import Interpolated, Pulses, Ramp
from lvjax.models.scenario.time_function import TimeFunction
from lvjax.theory.seasonal.invasion import Invasion, adult_index, residents_start
from lvjax.theory.seasonal.rates import read_stages
from lvjax.theory.seasonal.signals.bounds import average

Through = Literal["tau", "mortality"]

_DEFAULT_REACH = 6.0
_LONGEST_STEP = 0.5
_ITERATIONS = 100
# The parameters to which a coefficient is proportional.
_LEVELS = {
    Fourier: ("mean", "sin", "cos"),
    Pulses: ("base", "height"),
    Interpolated: ("values",),
    Ramp: ("first", "last"),
}


@dataclasses.dataclass(frozen=True, repr=False)
class Rescue:
    """Where a rare species' growth rate is zero. If not found, `ok` is false and numbers are NaN.

    Attributes:
        degree: The competitor's mean degree there: tau times its mean juvenile mortality.
        value: Its tau there, or its mean mortality.
        slope: The derivative of the growth rate in the degree.
        model: The model at that degree.
        tried: Each degree that was tried, with the growth rate; the model's own comes first.
        status: "ok", or why the search ended.
    """

    species: str
    competitor: str
    through: str
    degree: float
    value: float
    slope: float
    model: Model | None
    tried: np.ndarray
    status: str = "ok"

    @property
    def ok(self) -> bool:
        return self.status == "ok"

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each degree that was tried."""
        return pd.DataFrame(np.reshape(self.tried, (-1, 2)), columns=["degree", "growth_rate"])

    def __repr__(self) -> str:
        if not self.ok:
            return (
                f"No degree of {self.competitor} that rescues {self.species} was found: "
                f"{self.status}."
            )
        rows = [("now", *self.tried[0].tolist()), ("threshold", self.degree, 0.0)]
        return (
            f"{self.species} can invade once the degree of {self.competitor} passes "
            f"{self.degree:.7g}, at {self.through} = {self.value:.7g}\n"
            + format_table(["", "degree", f"growth rate of {self.species}"], rows)
        )


def rescue(
    model: Model,
    species: str,
    competitor: str,
    *,
    through: Through = "tau",
    max_degree: float | None = None,
    x0: Any = None,
    throw: bool = True,
) -> Rescue:
    """The degree of `competitor` at which the `stage_invasion_rate` of `species` is zero.

    Newton's method starts at the model's own degree. It goes up if `species` cannot invade there,
    and down if it can, and gives the first crossing that it meets.

    Args:
        through: What changes: the competitor's "tau", or its juvenile "mortality", which is
            scaled as a whole if it varies in time.
        max_degree: Where to give up; by default 6 above the model's own.
        x0: The residents' history, as for `stage_invasion_rate`.
        throw: Whether finding none raises, or gives a result with `ok` false.
    """
    stages = read_stages(model, "rescue")
    rare, rival = adult_index(model, species), adult_index(model, competitor)
    start = residents_start(model, x0, "rescue")
    if through not in get_args(Through):
        raise unknown_name("value of through", through, get_args(Through))
    if rare == rival or (start is not None and not start[rival]):
        raise InputError("The competitor must be another species, and present in x0.")
    tau, mortality = float(stages.tau[rival]), average(stages.mortality[rival]).estimate
    other, factor = ("mortality", mortality) if through == "tau" else ("tau", tau)
    if not 0 < factor < np.inf:
        raise InputError(f"With a {other} of {factor:g}, {through} has no effect on the degree.")
    own = tau * mortality
    limit = own + _DEFAULT_REACH
    if max_degree is not None:
        limit = float(check_scalar(max_degree, "max_degree", "positive"))
    if limit < own:
        raise InputError(f"max_degree must be at least the model's own, {own:g}; got {limit:g}.")
    with_value = _model_with(model, through, rival, mortality)
    tried: list[tuple[float, float]] = []

    def evaluate(degree: float) -> tuple[float, float]:
        # With a tangent for every parameter, one compiled program serves either way of changing.
        at = jnp.asarray(degree, float)
        changed, change = jax.jvp(lambda d: with_value(d / factor), (at,), (jnp.ones_like(at),))

        def measure(run: Invasion) -> Any:
            return jax.jvp(lambda model: run.rates(model, "forward"), (changed,), (change,))

        run = Invasion.of(changed, rare, start, "rescue")
        _, rate, slopes = run.until_settled(measure, loosely=1e-3)
        tried.append((degree, float(rate)))
        return float(rate), float(slopes[1])

    names = species, competitor, through
    try:
        degree, slope = _crossing(evaluate, own, limit)
    except ComputationError as reason:
        missing = Rescue(
            *names, np.nan, np.nan, np.nan, None, np.reshape(tried, (-1, 2)), str(reason)
        )
        if throw:
            raise ComputationError(f"{missing} With throw=False this is a status.") from None
        return missing
    return Rescue(
        *names, degree, degree / factor, slope, with_value(degree / factor), np.array(tried)
    )


def _crossing(
    evaluate: Callable[[float], tuple[float, float]], degree: float, limit: float
) -> tuple[float, float]:
    """A zero at which the rate rises, and its slope. Bisection guards Newton's method."""
    below = above = None
    tolerance = max(1e-7, 1e3 * float(jnp.finfo(jnp.result_type(float)).eps))
    for _ in range(_ITERATIONS):
        rate, slope = evaluate(degree)
        below, above = (below, degree) if rate > 0 else (degree, above)
        step = -rate / slope if slope > 0 else np.inf if rate <= 0 else -np.inf
        if abs(step) < tolerance:
            return max(degree + step, 0.0), slope
        if below is not None and above is not None:
            if above - below < tolerance:
                raise ComputationError(
                    f"the rate jumps across zero at a degree of {degree:.7g}, where the residents "
                    "change attractor"
                )
            degree = degree + step if below < degree + step < above else (below + above) / 2
        elif above is None and degree >= limit:
            raise ComputationError(f"it declines at each degree that was tried, up to {limit:.6g}")
        elif below is None and degree <= 0:
            raise ComputationError("it needs none, and invades at each degree tried, down to 0")
        else:
            degree = float(np.clip(degree + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), 0, limit))
    raise ComputationError(f"the search had not converged after {_ITERATIONS} steps")


def _model_with(model: Model, through: str, rival: int, mortality: float) -> Callable[[Any], Model]:
    """The function that gives the model in which `rival` has some tau, or some mean mortality."""
    address, varying = f"{through}[{rival}]", structure_of(model).coefficients
    if through in varying:
        shared = varying[through]
        adults = range(structure_of(model).free_count)
        entries = [_scaled_entry(shared, i) if shared.value_shape else shared for i in adults]
        return _model_with(model.replace({through: entries}), through, rival, mortality)
    if address not in varying:
        return lambda value: model.replace({address: value})
    if not mortality > 0:
        raise InputError("A varying mortality is changed by a factor, so its mean cannot be zero.")
    if type(varying[address]) not in _LEVELS:
        model = model.replace({address: _scaled_entry(varying[address], ())})
    coefficient = structure_of(model).coefficients[address]
    levels = {
        f"{address}.{name}": level
        for name, level in coefficient.parameters.items()
        if name in _LEVELS.get(type(coefficient), ("factor",))
    }
    return lambda value: model.replace(
        {n: level * (value / mortality) for n, level in levels.items()}
    )


def _scaled_entry(coefficient: Coefficient, index: Any) -> TimeFunction:
    """One entry of a user's function, times a parameter named factor."""
    return TimeFunction(
        lambda t, factor: factor * coefficient.value_at(t)[index],
        jumps=None if coefficient.is_smooth else coefficient.break_times(),
        period=coefficient.repeat_period,
        factor=1.0,
    )
