"""Which numbers a fit estimates, and the coordinates in which it moves them.

A series has one flat row of numbers: every parameter entry, the start, and any that the likelihood
adds. Each is a constant or one of the unknowns, which series may share. An unknown is
scale * exp(theta) where it must be positive, and otherwise scale * sinh(theta): relative far from
zero, yet able to reach it. The scales carry the units, so theta has none.

A spread, such as the intensity of noise, is scale * sqrt(sinh(theta)). The likelihood depends on
its square, so in any coordinate that is linear in the spread, zero would look like an optimum.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from lvjax.errors import InputError, unknown_name
from lvjax.inference.options import Settings
from lvjax.inference.problem.arguments import as_names
from lvjax.models import Model, structural_entries, structure_of
from lvjax.models.arrays import AnyArray
from lvjax.models.layout import Layout
from lvjax.models.parameters import START, check_values

Theta = Float[AnyArray, " unknowns"]
Thetas = Float[AnyArray, "candidates unknowns"]

# An unknown that runs off to zero or infinity is stopped this many e-folds from its scale.
_REACH = 30.0


class RowLayout(Layout):
    """The places in a row: those of the model, then a likelihood's `extra` positive unknowns.

    Attributes:
        spread: The columns of the `spreads`, which may be the model's or extra, and may be zero.
    """

    def __init__(
        self, model: Model, extra: Mapping[str, np.ndarray], spreads: Iterable[str] = ()
    ) -> None:
        super().__init__(model)
        self.parameter_names, self.model_size = list(model.parameters), self.size
        for name, typical in extra.items():
            if name in self.shapes:
                raise InputError(f"{name!r} names an unknown of this fit; rename the parameter.")
            self.shapes[name] = typical.shape
            self.columns[name] = self.size + np.arange(typical.size).reshape(typical.shape)
            self.constraints = np.append(self.constraints, ["positive"] * typical.size)
            self.size += typical.size
        self.spread = np.zeros(self.size, bool)
        for name in spreads:
            self.spread[self.columns[name]] = True
        self.constraints = np.where(self.spread, "nonnegative", self.constraints)

    def labels(self) -> list[str]:
        labels = super().labels()[: self.model_size - len(self.species)]
        for name in list(self.shapes)[len(self.parameter_names) :]:
            labels += [f"{name}[{s}]" for s in self.species] if self.shapes[name] else [name]
        return labels

    def flatten(self, model: Model, x0: Any) -> Float[np.ndarray, " columns"]:
        """The row of a model and a start, with NaN for the extra unknowns."""
        return np.append(super().flatten(model, x0), np.full(self.size - self.model_size, np.nan))

    def parameters(self, row: Any) -> dict[str, Any]:
        """The model's parameters in a row, by name."""
        return {name: row[..., self.columns[name]] for name in self.parameter_names}


# Not an equinox module, whose method calls would take a tenth of a local fit's time.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The map from coordinates theta to each series' row.

    Attributes:
        index: The unknown in each place; the number of unknowns where the place is constant.
        varied: The columns that hold an unknown in some series.
        linear: Whether an unknown that need not be positive is scale * theta, with no sinh.
    """

    index: Int[np.ndarray, "series columns"]
    constants: Float[np.ndarray, "series columns"]
    scale: Float[np.ndarray, " unknowns"]
    positive: Bool[np.ndarray, " unknowns"]
    spread: Bool[np.ndarray, " unknowns"]
    lower: Float[np.ndarray, " unknowns"]
    upper: Float[np.ndarray, " unknowns"]
    varied: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    linear: bool = dataclasses.field(default=False, metadata={"static": True})

    def __len__(self) -> int:
        return len(self.scale)

    def values(self, theta: Any) -> Any:
        """The unknowns in their own units. NumPy arrays stay NumPy arrays."""
        xp = _namespace(theta)
        if self.linear:
            # A linear coordinate may be large enough to overflow in the branch that is not taken.
            return self.scale * xp.where(self.positive, xp.exp(theta * self.positive), theta)
        plain = xp.where(self.positive, xp.exp(theta), xp.sinh(theta))
        return self.scale * xp.where(self.spread, self._roots(theta), plain)

    def estimates(self, theta: np.ndarray) -> np.ndarray:
        """`values`, with a plain zero for a spread that is as near to it as theta can go."""
        return np.where(self.spread & (theta < 1e-13), 0, self.values(theta))

    def slopes(self, theta: Any) -> Any:
        """The derivative of `values`."""
        xp = _namespace(theta)
        if self.linear:
            return xp.where(self.positive, self.values(theta), self.scale)
        plain = xp.where(self.positive, xp.exp(theta), xp.cosh(theta))
        return self.scale * plain / xp.where(self.spread, 2 * self._roots(theta), 1)

    def _roots(self, theta: Any) -> Any:
        xp = _namespace(theta)
        return xp.sqrt(xp.sinh(xp.where(self.spread, theta, 1)))

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`, moved inside the bounds."""
        theta = _invert(values, self.scale, self.positive, self.spread)
        if self.linear:
            theta = np.where(self.positive, theta, values / self.scale)
        return np.clip(theta, self.lower, self.upper)

    def made_linear(self, low: np.ndarray, high: np.ndarray) -> "Unknowns":
        """The same unknowns in `linear` coordinates, given the limits of their values."""
        lower = np.where(self.positive, self.lower, low / self.scale)
        upper = np.where(self.positive, self.upper, high / self.scale)
        return dataclasses.replace(self, lower=lower, upper=upper, linear=True)

    def rows(self, values: Any, constants: Any = None) -> Any:
        """Each series' row, (..., series, columns), from one number for each unknown."""
        xp = _namespace(values)
        picked = values[..., xp.minimum(self.index, len(self) - 1)]
        return xp.where(
            self.index < len(self), picked, self.constants if constants is None else constants
        )

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The series and column in which each unknown first appears."""
        _, first = np.unique(self.index, return_index=True)
        series, columns = np.unravel_index(first[: len(self)], self.index.shape)
        return series, columns


def held_values(
    layout: Layout,
    model: Model,
    settings: Settings,
    absent: Bool[np.ndarray, "series species"],
    known_starts: Float[np.ndarray, "series species"],
) -> Float[np.ndarray, "series columns"]:
    """The value of each place that is not estimated; NaN in the others."""
    held = np.full((len(absent), layout.size), np.nan)
    held[:, layout.columns[START]] = known_starts
    for address, given in settings.fixed.items():
        columns = layout.locate(address)
        try:
            values = np.broadcast_to(np.asarray(given, float), (len(held), *columns.shape))
        except (TypeError, ValueError):
            raise InputError(
                f"fixed[{address!r}] must be numbers of shape {columns.shape}, or that for each "
                f"of the {len(held)} series; got {given!r}."
            ) from None
        start = np.isin(columns, layout.columns[START]).all()
        constraint: Any = "nonnegative" if start else layout.constraints[columns.flat[0]]
        check_values(f"fixed[{address!r}]", values, constraint)
        held[:, columns] = values
    for name, entry in structural_entries(model):
        held[:, layout.columns[name][entry]] = np.asarray(model.parameters[name])[entry]
    for address in settings.inputs.values():
        held[:, layout.locate(address)] = np.asarray(model.get(address))
    starts = layout.columns[START]
    held[:, starts] = np.where(absent, 0.0, held[:, starts])
    held[:, starts[structure_of(model).free_count :]] = 0  # They follow from the others.
    return held


def make_unknowns(
    layout: RowLayout, held: np.ndarray, typical: Float[np.ndarray, " columns"], settings: Settings
) -> Unknowns:
    """Number the places that are not `held`, and give them coordinates and bounds."""
    separate = np.zeros(layout.size, bool)
    for address in (START, *settings.per_series):
        separate[layout.locate(address)] = True
    for address in settings.shared:
        separate[layout.locate(address)] = False
    for address in (*settings.per_series, *settings.shared):
        columns = np.ravel(layout.locate(address))
        # A start that is known from the data is each series' own already.
        from_data = layout.spread.any() and np.isin(columns, layout.columns[START]).all()
        if not np.isnan(held[:, columns]).any() and not from_data:
            raise InputError(f"{address} is fixed, so it can be neither shared nor per series.")

    free = np.isnan(held)
    if not free.any():
        raise InputError("Every parameter and start value is fixed: there is nothing to fit.")
    keys = np.arange(layout.size) * len(held) + np.arange(len(held))[:, None] * separate
    distinct, numbers = np.unique(keys[free], return_inverse=True)
    index = np.full(held.shape, len(distinct), np.int32)
    index[free] = numbers
    columns = distinct // len(held)

    constraints = layout.constraints[columns]
    positive, spread = constraints == "positive", layout.spread[columns]
    broad = (constraints == "real") | spread
    scale = typical[columns] * np.select([positive, broad], [1.0, 0.3], 0.03)
    low, high = (
        _invert(limit[columns], scale, positive, spread) for limit in value_limits(layout, settings)
    )
    # Rates stay strictly positive, so that no species is cut loose from the others for good.
    floor = np.where(constraints == "nonnegative", 1e-10, np.minimum(-_REACH, high - 1))
    floor = np.where(spread, 1e-14, floor)
    return Unknowns(
        index=index,
        constants=np.where(free, 0.0, held),
        scale=scale,
        positive=positive,
        spread=spread,
        lower=np.maximum(low, floor),
        upper=np.minimum(high, np.maximum(_REACH, low + 1)),
        varied=tuple(np.unique(columns).tolist()),
    )


def value_limits(layout: Layout, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest value of each column, by its constraint and the user's bounds."""
    low = np.where(layout.constraints == "real", -np.inf, 0.0)
    high = np.full(layout.size, np.inf)
    for name, limits in layout.ranges.items():
        low[layout.columns[name]], high[layout.columns[name]] = limits
    signs = {"positive": (0, None), "negative": (None, 0)}
    for address, bound in settings.bounds.items():
        columns = layout.locate(address)
        try:
            least, most = signs[bound] if isinstance(bound, str) else bound
            low[columns] = np.maximum(low[columns], -np.inf if least is None else least)
            high[columns] = np.minimum(high[columns], np.inf if most is None else most)
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f'bounds[{address!r}] must be (low, high), "positive" or "negative"; got {bound!r}.'
            ) from None
        if not np.all(low[columns] < high[columns]):
            raise InputError(
                f"bounds[{address!r}] = {bound!r} leaves no room for a parameter that is "
                f"{layout.constraints[columns.flat[0]]}. To hold it at one value, use fixed."
            )
    return low, high


def _invert(
    values: np.ndarray, scale: np.ndarray, positive: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    with np.errstate(divide="ignore", over="ignore"):
        ratios = values / scale
        plain = np.arcsinh(np.where(spread, ratios**2, ratios))
        return np.where(positive, np.log(np.maximum(ratios, 0)), plain)


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def select(parameters: Any, names: Sequence[str], model: Model | None) -> list[int]:
    """The positions in `names` of some addresses; of all for None.

    An address is a parameter or an entry of `model`, by numbers or species, and may end in
    "@series". Names outside the model, such as "noise", stand for themselves and their entries.
    """
    if parameters is None:
        return list(range(len(names)))
    positions: list[int] = []
    for address in as_names(parameters):
        if not (found := _positions(address, names, model) if isinstance(address, str) else []):
            raise unknown_name("estimate", address, names)
        positions += found
    if not positions:
        raise InputError("parameters is empty.")
    return list(dict.fromkeys(positions))


def _positions(address: str, names: Sequence[str], model: Model | None) -> list[int]:
    if address in names:
        return [names.index(address)]
    entry, at, series = address.partition("@")
    layout = None if model is None else Layout(model)
    if layout is None or not {entry, entry.rpartition("[")[0].strip()} & layout.shapes.keys():
        return [i for i, name in enumerate(names) if name.startswith(f"{address}[")]
    labels = np.array(layout.labels(), object)[np.ravel(layout.locate(entry))]
    exact = {label + at + series for label in labels}
    of_any_series = () if at else tuple(f"{label}@" for label in labels)
    return [i for i, name in enumerate(names) if name in exact or name.startswith(of_any_series)]
