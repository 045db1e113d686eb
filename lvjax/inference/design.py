"""From a model, its data and the settings to a `Problem`."""

import dataclasses
import functools
from collections.abc import Sequence

import diffrax
import numpy as np
from jaxtyping import Bool, Float

from lvjax.analysis.units import Sizes, natural_sizes
from lvjax.data.series import Series
from lvjax.errors import InputError
from lvjax.inference.likelihoods import make_likelihood
from lvjax.inference.observations import absent_species, pack, typical_sizes
from lvjax.inference.problem import Problem
from lvjax.inference.settings import Settings
from lvjax.inference.unknowns import held_values, make_unknowns, unknown_labels
from lvjax.integrate.options import Mode, Options, make_options
from lvjax.integrate.provisions import usual_room
from lvjax.models import Model, structure_of, with_parameters
from lvjax.models.driven import DrivenGLV
from lvjax.models.layout import Layout


@dataclasses.dataclass(frozen=True)
class Design:
    """A `Problem`, with the names and sizes that compiled code does not need.

    Attributes:
        natural: A plausible magnitude for each column, from the data alone.
        labels: The name of each unknown.
    """

    problem: Problem
    layout: Layout
    natural: Float[np.ndarray, " columns"]
    absent: Bool[np.ndarray, "series species"]
    labels: tuple[str, ...]


def make_design(
    model: Model,
    data: Sequence[Series],
    settings: Settings,
    *,
    guessed: bool,
    mode: Mode = "forward",
) -> Design:
    """Set up the fit of series whose columns are the model's species, in its order.

    Args:
        guessed: Whether the model's values mean something, and so may inform the scales.
    """
    layout, sizes = Layout(model), typical_sizes(data)
    likelihood = make_likelihood(settings.error, settings.df)
    absent = absent_species(data, model.factored)
    observations = pack(data, absent, sizes, likelihood, settings)
    # Names are static, and other names are no reason to compile again.
    neutral = with_parameters(model, {})
    object.__setattr__(neutral, "species", tuple(map(str, range(len(model.species)))))

    held = held_values(layout, model, settings, absent)
    unseen = ~(observations.weights > 0).any(axis=(0, 2))
    if unseen.any():
        sizes = _sizes_of_unseen(neutral, layout, sizes, unseen, held[0])
    natural = natural_sizes(neutral, layout, sizes)
    driven = tuple(int(layout.locate(address)) for address in settings.inputs.values())
    if type(model) is DrivenGLV and driven == tuple(layout.columns["u"]):
        largest = np.abs(observations.inputs).max(axis=(0, 2))
        natural[layout.columns["B"]] /= np.where(largest > 0, largest, 1)
    typical = natural
    if guessed:
        guess = np.abs(layout.flatten(model, sizes.abundance))
        typical = np.where(guess > 0, np.clip(guess, 1e-3 * natural, natural), natural)
    unknowns = make_unknowns(layout, held, typical, settings)

    options = _options(settings.rtol, settings.solver, mode)
    if structure_of(model).delayed:
        # The delays are unknown, so every row may fall within one.
        options = dataclasses.replace(options, history_steps=usual_room(len(observations.elapsed)))
    problem = Problem(
        model=neutral,
        unknowns=unknowns,
        observations=observations,
        likelihood=likelihood,
        options=options,
        max_steps=np.array(100_000 + 100 * len(observations.elapsed), np.int32),
        driven=driven,
    )
    labels = unknown_labels(layout, unknowns, series_names(data))
    return Design(problem, layout, natural, absent, tuple(labels))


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


def series_names(data: Sequence[Series]) -> list[str]:
    """Each series' own name, or its position where it has none."""
    return [series.name or str(position) for position, series in enumerate(data)]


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
