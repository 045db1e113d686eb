"""Draws from a posterior, and whether they can be trusted."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from lvjax.deferred import pd
from lvjax.display import format_table, listing
from lvjax.errors import InputError, check_level
from lvjax.inference.bayes.density import LogDensity, target_of
from lvjax.inference.bayes.priors import Flat
from lvjax.inference.result import Fit
from lvjax.models import structure_of

MAX_DOUBLINGS = 10
# As Vehtari et al. (2021) advise, the second for four chains.
_MOST_RHAT = 1.01
_LEAST_ESS = 400


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of a fit's unknowns and noise levels, in their own units.

    Attributes:
        draws: For each name, an array (chain, draw).
        rhat: Rank-normalised split R-hat, near 1 where the chains agree.
        ess_bulk: The effective sample size for the centre, and `ess_tail` for the 5% tails.
        divergences: The number of draws whose path left the density or lost its energy.
    """

    fit: Fit
    draws: dict[str, Float[np.ndarray, "chains draws"]]
    rhat: dict[str, float]
    ess_bulk: dict[str, float]
    ess_tail: dict[str, float]
    divergences: int
    warnings: tuple[str, ...]
    _statistics: dict[str, np.ndarray]

    @property
    def ok(self) -> bool:
        """Whether every diagnostic passed. None can reveal a mode that no chain came near."""
        return not self.warnings

    @property
    def names(self) -> tuple[str, ...]:
        """The fit's unknowns, then the noise levels."""
        return tuple(self.draws)

    @property
    def mean(self) -> dict[str, float]:
        """The posterior means."""
        return {name: float(values.mean()) for name, values in self.draws.items()}

    @property
    def sd(self) -> dict[str, float]:
        """The posterior standard deviations."""
        return {name: float(values.std(ddof=1)) for name, values in self.draws.items()}

    @property
    def samples(self) -> "pd.DataFrame":
        """The draws, chain after chain, one column a name."""
        return pd.DataFrame({name: values.ravel() for name, values in self.draws.items()})

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Credible intervals with equal tails."""
        check_level(level)
        ends = [0.5 - level / 2, 0.5 + level / 2]
        return {name: tuple(np.quantile(v, ends).tolist()) for name, v in self.draws.items()}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each name: mean, standard deviation, 95% interval and diagnostics."""
        low, high = zip(*self.intervals().values(), strict=True)
        columns = {"mean": self.mean, "sd": self.sd, "low": low, "high": high}
        columns |= {"rhat": self.rhat, "ess_bulk": self.ess_bulk, "ess_tail": self.ess_tail}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def to_arviz(self) -> Any:
        """The groups `posterior` and `sample_stats`, in the installed ArviZ's own container."""
        arviz = import_extra("arviz")
        # A slash separates groups in xarray and netCDF, and the two axes have names of their own.
        names = [n.replace("/", "|") + "_" * (n in ("chain", "draw")) for n in self.names]
        posterior = dict(zip(names, self.draws.values(), strict=True))
        groups = {"posterior": posterior, "sample_stats": self._statistics}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups)

    def __repr__(self) -> str:
        chains, draws = self._statistics["lp"].shape
        rows = [
            (name, mean, f"{sd:.3g}", low, high, f"{rhat:.3f}", f"{bulk:.0f}", f"{tail:.0f}")
            for name, mean, sd, low, high, rhat, bulk, tail in self.to_pandas().itertuples()
        ]
        header = ["parameter", "mean", "sd", "95% from", "to", "R-hat", "bulk ESS", "tail ESS"]
        lines = [
            f"Posterior of {structure_of(self.fit.model).family}, {chains} x {draws} draws: "
            + ("diagnostics passed" if self.ok else "NOT RELIABLE"),
            format_table(header, rows[:60], digits=4),
            *([f"and {len(rows) - 60} more: see to_pandas()"] if len(rows) > 60 else []),
            f"{self.divergences} divergences; "
            f"{self._statistics['n_steps'].mean():.1f} leapfrog steps a draw",
        ]
        return "\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)])


def import_extra(name: str) -> Any:
    """A library of the `bayes` extra."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(f'This needs {name}: pip install "lvjax[bayes]".') from error


def make_posterior(
    fit: Fit,
    density: LogDensity,
    positions: Float[np.ndarray, "chains draws sampled"],
    statistics: dict[str, np.ndarray],
) -> Posterior:
    """Summarise chains of unconstrained positions. `statistics` has ArviZ's names."""
    values = np.asarray(eqx.filter_jit(target_of(density).prior.constrain)(positions)[0])
    rhat, bulk, tail = (
        dict(zip(density.names, np.ravel(numbers).tolist(), strict=True))
        for numbers in _diagnose(values)
    )
    draws = dict(zip(density.names, np.moveaxis(values, -1, 0), strict=True))
    warnings = (*_chain_warnings(rhat, bulk, tail, statistics), *_prior_warnings(fit, density))
    divergences = int(statistics["diverging"].sum())
    return Posterior(fit, draws, rhat, bulk, tail, divergences, warnings, statistics)


@jax.jit
def _diagnose(values: Float[Array, "chains draws sampled"]) -> tuple[Array, Array, Array]:
    library = import_extra("blackjax.diagnostics")
    return library.rhat(values), library.ess_bulk(values), library.ess_tail(values)


def _chain_warnings(
    rhat: Mapping[str, float],
    bulk: Mapping[str, float],
    tail: Mapping[str, float],
    statistics: Mapping[str, np.ndarray],
) -> list[str]:
    found = []
    # Negated, so that the NaN of a chain that never moved fails too.
    if apart := [name for name in rhat if not rhat[name] <= _MOST_RHAT]:
        found.append(
            f"The chains disagree about {listing(apart)} (R-hat above {_MOST_RHAT}). Raise warmup "
            "and draws; if it stays, the posterior has a ridge or several modes."
        )
    if few := [name for name in bulk if not (bulk[name] >= _LEAST_ESS <= tail[name])]:
        found.append(f"Fewer than {_LEAST_ESS} effective draws of {listing(few)}. Raise draws.")
    if diverged := int(statistics["diverging"].sum()):
        found.append(
            f"{diverged} of {statistics['lp'].size} draws diverged, so part of the posterior may "
            "be missed. Raise acceptance towards 1, or narrow the priors."
        )
    if (cut := (statistics["n_steps"] >= 2**MAX_DOUBLINGS - 1).mean()) > 0.01:
        found.append(
            f"{cut:.0%} of draws were cut off at {2**MAX_DOUBLINGS - 1} leapfrog steps. Raise "
            "warmup, or narrow the priors of what the data barely determine."
        )
    return found


def _prior_warnings(fit: Fit, density: LogDensity) -> list[str]:
    prior = target_of(density).prior
    improper = [
        density.names[i]
        for distribution, members in zip(prior.distributions, prior.members, strict=True)
        for i in members[members < len(fit.names)]
        if isinstance(distribution, Flat)
        and fit.undetermined[i]
        and np.isinf(prior.high[i] - prior.low[i])
    ]
    text = (
        f"The data cannot determine {listing(improper)}, and the prior is flat: the posterior "
        "may not exist. Give a proper prior, or bounds."
    )
    return [text] if improper else []
