"""Random futures of a noisy population, by the scheme that `simulate` uses."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.likelihood import trajectories
from lvjax.inference.state_space.filter import Filter
from lvjax.integrate.options import make_options
from lvjax.integrate.solution import Solution
from lvjax.models import with_noise
from lvjax.models.layout import Layout
from lvjax.models.parameters import START

MAX_NOISY_STEPS = 2 * 10**9
"""The most steps in all of the paths together."""

# The scheme's error is then far below the scatter between paths.
_STEPS_IN_AN_E_FOLD = 20
_STEPS_IN_AN_INTERVAL = 4


def noisy_paths(
    filter: Filter,
    series: Series,
    rows: Float[np.ndarray, "paths columns"],
    start: tuple[float, Float[np.ndarray, "paths species"]],
    ts: Float[np.ndarray, " time"],
    rate: float,
    rng: np.random.Generator,
) -> Solution:
    """One path under each of `rows`, and under the inputs of `series`.

    Args:
        start: The time at which the paths begin, and their log abundances then.
        rate: That of the quickest change, which sets the step.
    """
    quiet, (t0, logs) = filter.dynamics.model, start
    intensities = filter.intensities(rows.T)
    model = with_noise(quiet, dict.fromkeys(intensities, np.ones(len(quiet.species))))
    values = Layout(quiet).split(rows[:, filter.columns.own]) | {START: np.exp(logs)}
    values |= {f"noise.{kind}": sizes.T for kind, sizes in intensities.items()}
    each = np.hstack([values[name].reshape(len(rows), -1) for name in Layout(model).shapes])

    dt = 1 / max(_STEPS_IN_AN_E_FOLD * rate, _STEPS_IN_AN_INTERVAL / float(filter.interval))
    steps = math.ceil((ts[-1] - t0) / dt)
    if steps * len(rows) > MAX_NOISY_STEPS:
        raise InputError(
            f"{len(rows):,} paths of {steps:,} steps are past the limit of {MAX_NOISY_STEPS:,} "
            "steps in all. Ask for fewer paths, or for a shorter time."
        )
    keys = jnp.asarray(rng.integers(2**32, size=(len(rows), 2), dtype=np.uint32))
    options = dataclasses.replace(make_options(dt=dt, max_steps=2**31 - 1), key=keys)
    dynamics = filter.dynamics._replace(model=model, options=options)
    return trajectories(dynamics, series, each, ts, t0)
