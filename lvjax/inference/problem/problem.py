"""A fitting problem, put together from a model, its data and the settings."""

import dataclasses
import functools
from collections.abc import Sequence

import diffrax
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lvjax.analysis.units import Sizes, natural_sizes
from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.likelihood import Dynamics, Likelihood, TrajectoryLikelihood
from lvjax.inference.observation.errors import make_error_model
from lvjax.inference.observation.model import make_observation_model
from lvjax.inference.observation.values import absent_species, pack, typical_sizes
from lvjax.inference.options import NOISE, Settings
from lvjax.inference.problem.arguments import has_process_noise
from lvjax.inference.problem.data import series_names, with_inputs
from lvjax.inference.problem.objective import Objective
from lvjax.inference.problem.unknowns import (
    RowLayout,
    Unknowns,
    held_values,
    make_unknowns,
    value_limits,
)
from lvjax.inference.state_space.setup import make_state_space
from lvjax.integrate.arguments import usual_room
from lvjax.integrate.options import Mode, Options, make_options
from lvjax.models import Model, structure_of, with_parameters
from lvjax.models.driven import DrivenGLV
from lvjax.models.layout import Layout

# A filter corrects its state at every row, so the solver's errors do not build up.
_FILTER_RTOL = 1e-7


@dataclasses.dataclass(frozen=True)
class Problem:
    """The unknowns and their likelihood, with the names and sizes that compiled code does not need.

    Attributes:
        series: The data, with the model's species and the settings' inputs in their order.
        natural: A plausible magnitude for each column of a row, from the data alone.
        absent: The species that are taken to be zero throughout a series.
    """

    model: Model
    series: tuple[Series, ...]
    settings: Settings
    unknowns: Unknowns
    likelihood: Likelihood
    layout: RowLayout
    natural: Float[np.ndarray, " columns"]
    absent: Bool[np.ndarray, "series species"]

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each unknown: its address, and "@series" where series do not share it."""
        addresses, names = self.layout.labels(), series_names(self.series)
        uses = np.bincount(self.unknowns.index.ravel())
        return tuple(
            addresses[column] + (f"@{names[series]}" if count == 1 < len(names) else "")
            for series, column, count in zip(*self.unknowns.places(), uses, strict=False)
        )

    @property
    def objective(self) -> Objective:
        """The negative log-likelihood of the unknowns."""
        return Objective(self.unknowns, self.likelihood)

    @property
    def columns(self) -> Int[np.ndarray, " unknowns"]:
        """The column of a row that each unknown stands in."""
        return self.unknowns.places()[1]

    @property
    def limits(self) -> Float[np.ndarray, "2 unknowns"]:
        """The lowest and highest value of each unknown, by its constraint and the user's bounds."""
        return np.array(value_limits(self.layout, self.settings))[:, self.columns]

    @property
    def signed(self) -> Bool[np.ndarray, " unknowns"]:
        """The unknowns whose constraint allows either sign."""
        return self.layout.constraints[self.columns] == "real"

    def model_at(self, row: np.ndarray) -> Model:
        """The model with the parameters of one series' row."""
        return with_parameters(self.model, jax.device_put(self.layout.parameters(row)))


def make_problem(
    model: Model,
    data: Sequence[Series],
    settings: Settings,
    *,
    guessed: bool,
    mode: Mode = "forward",
) -> Problem:
    """Set up the fit of series whose columns are the model's species, in its order.

    Args:
        guessed: Whether the model's values mean something, and so may inform the scales.
        mode: How the solver is to be differentiated.
    """
    series = with_inputs(data, tuple(settings.inputs))
    own, sizes = Layout(model), typical_sizes(series)
    absent = absent_species(series, model.factored)
    likelihood = make_likelihood(model, own, series, settings, absent, sizes, mode)
    extra, anonymous = likelihood.extra_unknowns(sizes), likelihood.dynamics.model
    layout = RowLayout(model, extra, likelihood.spreads)

    held = held_values(layout, model, settings, absent, likelihood.known_starts())
    unseen = ~likelihood.data.used.any(axis=(0, 2))
    if unseen.any():
        sizes = _sizes_of_unseen(anonymous, own, sizes, unseen, held[0, : own.size])
        if layout.shapes.get(NOISE) and NOISE in extra:
            held[:, layout.columns[NOISE][unseen]] = 0  # No value depends on these.
    natural = np.concatenate([natural_sizes(anonymous, own, sizes), *map(np.ravel, extra.values())])
    for name, typical in likelihood.spreads.items():
        natural[layout.columns[name]] = typical
    if type(model) is DrivenGLV and likelihood.dynamics.driven == tuple(layout.columns["u"]):
        largest = np.abs(likelihood.data.inputs).max(axis=(0, 2))
        natural[layout.columns["B"]] /= np.where(largest > 0, largest, 1)
    typical = natural
    if guessed:
        guess = np.abs(layout.flatten(model, sizes.abundance))
        typical = np.where(
            (guess > 0) & ~layout.spread, np.clip(guess, 1e-3 * natural, natural), natural
        )
    unknowns = make_unknowns(layout, held, typical, settings)
    return Problem(model, series, settings, unknowns, likelihood, layout, natural, absent)


def make_likelihood(
    model: Model,
    layout: Layout,
    series: Sequence[Series],
    settings: Settings,
    absent: np.ndarray,
    sizes: Sizes,
    mode: Mode,
) -> Likelihood:
    """The likelihood that the settings ask for. It and its observation model are chosen here."""
    errors = make_error_model(settings.error, settings.df)
    data = pack(series, absent, sizes, errors, settings.detection_limit)
    observation = make_observation_model(errors, settings.noise, data, sizes)

    # Names are static, and other names are no reason to compile again.
    anonymous = with_parameters(model, {})
    object.__setattr__(anonymous, "species", tuple(map(str, range(len(model.species)))))
    options, noisy = (
        _options(settings.rtol, settings.solver, mode),
        has_process_noise(model, settings),
    )
    if noisy and settings.rtol is None:
        options = _options(max(float(options.rtol), _FILTER_RTOL), settings.solver, mode)
    if structure_of(model).delayed:
        # The delays are unknown, so every row may fall within one.
        options = dataclasses.replace(options, history_steps=usual_room(len(data.elapsed)))
    max_steps = np.array(100_000 + 100 * len(data.elapsed), np.int32)
    driven = tuple(int(layout.locate(address)) for address in settings.inputs.values())
    dynamics = Dynamics(anonymous, options, max_steps, driven)
    if noisy:
        return make_state_space(model, dynamics, observation, data, settings, sizes)
    return TrajectoryLikelihood(dynamics, observation, data)


def _sizes_of_unseen(
    model: Model, layout: Layout, sizes: Sizes, unseen: np.ndarray, held: np.ndarray
) -> Sizes:
    """The data give no unit for a species that was not observed, but a fixed value may."""
    known = np.nan_to_num(held) != 0

    def log_natural(shifts: np.ndarray) -> np.ndarray:
        shifted = Sizes(sizes.abundance * np.exp(shifts), sizes.rate)
        return np.log(natural_sizes(model, layout, shifted))[known]

    base = log_natural(np.zeros(len(unseen)))
    powers = np.column_stack([log_natural(row) - base for row in np.diag(unseen * 1.0)])
    shifts = np.linalg.lstsq(np.round(powers, 6), np.log(np.abs(held[known])) - base, rcond=None)[0]
    return Sizes(sizes.abundance * np.exp(shifts), sizes.rate)


@functools.lru_cache(maxsize=32)
def _options(rtol: float | None, solver: str | None, mode: Mode) -> Options:
    if solver is None:
        return make_options(rtol=rtol, mode=mode)
    kind = getattr(diffrax, solver, None)
    if not (isinstance(kind, type) and issubclass(kind, diffrax.AbstractAdaptiveSolver)):
        raise InputError(
            f"fit needs one of diffrax's adaptive solvers, such as Kvaerno5; got {solver}."
        )
    return make_options(rtol=rtol, solver=kind(), mode=mode)
