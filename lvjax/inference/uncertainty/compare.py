"""Comparing models by information criteria."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from lvjax.deferred import pd
from lvjax.errors import ComputationError, InputError
from lvjax.inference.fit import make_fit
from lvjax.inference.observation.values import observed
from lvjax.inference.optimise.multistart import Multistart
from lvjax.inference.options import NOISE, PROCESS
from lvjax.inference.problem.arguments import has_process_noise
from lvjax.inference.problem.problem import make_problem
from lvjax.inference.result import Fit, require_optimum, solved
from lvjax.models import structure_of


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> "pd.DataFrame":
    """A table of fits from best to worst by AICc, with Akaike weights and BIC.

    Likelihoods can only be compared on the same values, so other data are refused; so are
    probabilities (counts, censored zeros) beside densities.

    A fit with process noise scores the later values given the first, and has no parameter for a
    start. Where there is one, each fit without is refitted in that way with no process noise, and
    the table shows that likelihood in place of its own.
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

    noisy = [has_process_noise(fit.model, fit.settings) for fit in listed]
    if any(noisy):
        each = list(zip(names, listed, noisy, strict=True))
        listed = [fit if own else _given_first_values(fit, name) for name, fit, own in each]
        for name, fit in zip(names[1:], listed[1:], strict=True):
            if solved(fit).observations != solved(listed[0]).observations:
                raise InputError(
                    f"Only one of {name} and {names[0]} shares a start between series, so they do "
                    "not score the same first values."
                )
        if not isinstance(fits, Mapping):
            names = [name + " with process noise" * own for name, _, own in each]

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


def _given_first_values(fit: Fit, name: str) -> Fit:
    """The nearest optimum of the state-space likelihood that has no process noise."""
    if structure_of(fit.model).delayed:
        raise InputError(
            f"{name} has delays, so its likelihood cannot be put on the scale of one with process "
            "noise. Compare their errors with holdout."
        )
    fixed = {**fit.settings.fixed, PROCESS: 0.0}
    settings = dataclasses.replace(fit.settings, process="shared", fixed=fixed)
    problem = make_problem(fit.model, fit.data, settings, guessed=True)
    labels = [f"{NOISE}[{species}]" for species in fit.model.species]
    own = {NOISE: np.fmax.reduce(fit.noise)} | dict(zip(labels, fit.noise, strict=True))
    own |= dict(zip(fit.names, fit.estimates, strict=True))
    theta = problem.unknowns.coordinates(np.array([own[label] for label in problem.labels]))
    optimum = Multistart().descend_from(problem.objective, theta[None])
    if not optimum.converged:
        raise ComputationError(
            f"{name} did not converge with its start integrated out, so it cannot be compared with "
            "a fit with process noise. Compare their errors with holdout."
        )
    return make_fit(problem, optimum, (), checked=False)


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
