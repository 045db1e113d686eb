"""What bootstraps, profiles and hold-outs share: a sound fit to start from."""

from typing import Any

import numpy as np

from lvjax.errors import InputError
from lvjax.inference.result import Fit


def require_optimum(fit: Any, verb: str) -> None:
    """Raise unless `fit` is a converged, unpenalised maximum of the likelihood."""
    if not isinstance(fit, Fit):
        raise InputError(f"{verb} needs the result of lvjax.fit; got {type(fit).__name__}.")
    if not fit.ok:
        raise InputError(f"{verb} needs a fit that converged; this one ended in {fit.status}.")
    if fit.settings.penalty:
        raise InputError(f"{verb} needs a maximum-likelihood fit; this one is penalised.")


def unbiased_noise(fit: Fit) -> np.ndarray:
    """Each species' noise level, corrected for the degrees of freedom that the fit used up."""
    return fit.noise * np.sqrt(fit.observations / max(fit.observations - fit.rank, 1))
