"""Ranking fits of the same data by information criteria."""

from collections.abc import Mapping, Sequence

import numpy as np

from lvjax.deferred import pd
from lvjax.errors import InputError
from lvjax.inference.observation.values import observed
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.models import structure_of


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> "pd.DataFrame":
    """A table of fits from best to worst by AICc, with Akaike weights and BIC.

    Likelihoods can only be compared on the same values, so other data are refused; so are
    probabilities (counts, censored zeros) beside densities.
    """
    listed = list(fits.values() if isinstance(fits, Mapping) else fits)
    if not listed:
        raise InputError("compare needs at least one fit.")
    for fit in listed:
        require_optimum(fit, "compare")
    families = [structure_of(fit.model).family for fit in listed]
    names = list(fits) if isinstance(fits, Mapping) else families
    for name, fit in zip(names[1:], listed[1:], strict=True):
        if fit.observations != listed[0].observations or not np.array_equal(
            _values(fit), _values(listed[0])
        ):
            raise InputError(f"{name} and {names[0]} were not fitted to the same values.")
        if _scale(fit) != _scale(listed[0]):
            raise InputError(
                f"{name} and {names[0]} treat counts or zeros differently, so their likelihoods "
                "are not on one scale."
            )

    columns = ["error", "parameters", "log_likelihood", "aicc", "bic"]
    rows = [
        (f.settings.error, solved(f).parameter_count, f.log_likelihood, f.aicc, f.bic)
        for f in listed
    ]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), columns).sort_values("aicc")
    table["delta_aicc"] = table["aicc"] - table["aicc"].min()
    table["delta_bic"] = table["bic"] - table["bic"].min()
    support = np.exp(-table["delta_aicc"] / 2)
    return table.assign(weight=support / support.sum())


def _values(fit: Fit) -> np.ndarray:
    """The (time, value) pairs that were fitted, whatever the order of species and series."""
    pairs = np.concatenate(
        [np.column_stack([s.ts[np.nonzero(observed(s))[0]], s.xs[observed(s)]]) for s in fit.data]
    )
    return pairs[np.lexsort(pairs.T)]


def _scale(fit: Fit) -> tuple:
    """What must agree for two likelihoods to be on one scale."""
    counts = solved(fit).problem.likelihood.observation.errors.counts
    return counts, sorted(fit.settings.detection_limit.values())
