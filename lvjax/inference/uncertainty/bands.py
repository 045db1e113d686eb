"""Bands from a fit, or from the draws of its bootstrap or posterior."""

from typing import Any

import numpy as np

from lvjax.errors import InputError, check_seed
from lvjax.inference.options import NOISE
from lvjax.inference.prediction.bands import Bands, make_bands
from lvjax.inference.prediction.draws import Draws, with_noise_levels
from lvjax.inference.problem.data import series_position
from lvjax.inference.result import Fit, solved

_MOST_SAMPLES = 4000


def bands(
    source: Any, ts: Any = None, *, level: float = 0.95, series: int | str = 0, seed: int = 0
) -> Bands:
    """Confidence and prediction bands of one series, by default at its own times.

    With process noise they are those of the smoothed states, and past the data of a forecast.

    Args:
        source: A `Fit`, whose covariance is carried through to first order; or the result of
            `bootstrap` or `sample`, whose draws are each simulated.
    """
    fit, draws = fit_and_draws(source, "bands")
    position, rng = series_position(fit.data, series), np.random.default_rng(check_seed(seed))
    return make_bands(solved(fit), position, ts, level, draws, rng)


def fit_and_draws(source: Any, verb: str) -> tuple[Fit, Draws | None]:
    """The converged fit behind `source`, and its draws if it is a bootstrap or a posterior."""
    fit = source if isinstance(source, Fit) else getattr(source, "fit", None)
    if not isinstance(fit, Fit) or not (source is fit or hasattr(source, "samples")):
        raise InputError(
            f"{verb} needs the result of fit, bootstrap or sample; got {type(source).__name__}."
        )
    if not fit.ok:
        raise InputError(f"{verb} needs a fit that converged; this one ended in {fit.status}.")
    if source is fit:
        return fit, None
    samples = source.samples.iloc[:: max(1, len(source.samples) // _MOST_SAMPLES)]
    estimates, noise = with_noise_levels(solved(fit), samples[list(fit.names)].to_numpy())
    if solved(fit).problem.likelihood.profiles_noise:
        # A sampler draws these levels beside the estimates.
        for column, name in enumerate(fit.model.species):
            own = samples.get(f"{NOISE}[{name}]", samples.get(NOISE))
            noise[:, column] = noise[:, column] if own is None else own
    return fit, Draws(estimates, noise)
