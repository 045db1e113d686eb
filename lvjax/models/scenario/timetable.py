"""A model's parameters as they stand at any time."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvjax.models.model import Model, with_parameters
from lvjax.models.parameters import Address
from lvjax.models.scenario.coefficient import Coefficient, Scalar, earliest_break

Windows = Float[Array, "2 clocks"]


class Clock(NamedTuple):
    """A coefficient with breaks, read at the present time or one of the model's lags earlier."""

    coefficient: int
    lag: int | None


class Timetable:
    """Reads the coefficients of a model.

    A step that ends on a jump must see the values before it, and the next step those after it,
    whatever the rounding of time. So the solver gives each clock a window to stay inside.
    """

    def __init__(
        self,
        model: Model,
        addresses: Sequence[Address],
        coefficients: Sequence[Coefficient],
        shapes: Sequence[tuple[int, ...]],
        windows: Windows | None = None,
    ) -> None:
        self.model, self.addresses, self.coefficients = model, addresses, coefficients
        self.shapes, self.windows = shapes, windows
        self.clocks: list[Clock] = []
        terms = model._delay_terms()
        for k, (name, entry) in enumerate(addresses):
            if not coefficients[k].is_smooth:
                lags = entry or range(len(terms.species)) if name in terms.read_late else ()
                self.clocks += [Clock(k, lag) for lag in (None, *lags)]

    def model_at(self, t: Any) -> Model:
        """The model with every coefficient at its value at `t`."""
        return self.model_with([self._read(Clock(k, None), t) for k in range(len(self.addresses))])

    def model_with(self, values: Sequence[Array]) -> Model:
        """The model with `values[k]` in the place of coefficient k."""
        names = dict.fromkeys(address.name for address in self.addresses)
        whole = {name: self._assemble(name, lambda k, _: values[k], False) for name in names}
        return with_parameters(self.model, whole)

    def late(self, name: str, ts: Float[Array, " entries"]) -> Float[Array, " entries"]:
        """Entry i of a vector parameter at the time `ts[i]`, which is lag i before the present."""
        return self._assemble(name, lambda k, i: self._read(Clock(k, i), ts[i]), True)

    def integral(
        self, name: str, starts: Float[Array, " entries"], end: Scalar
    ) -> Float[Array, " entries"]:
        """The integral of entry i of a vector parameter from `starts[i]` to `end`."""
        constant = self.model.parameters[name]
        return self._assemble(
            name,
            lambda k, i: self.coefficients[k]._integral(starts[i], end),
            True,
            None if constant is None else constant * (end - starts),
        )

    def shifts(self) -> Float[Array, " clocks"]:
        """How far each clock runs behind the present."""
        lags = self.model._delays()
        return jnp.array([0.0 if lag is None else lags[lag] for _, lag in self.clocks], float)

    def next_breaks(self, after: Float[Array, " clocks"]) -> Float[Array, " clocks"]:
        """The first break that each clock meets after its own time `after`."""
        readers = [self.coefficients[clock.coefficient] for clock in self.clocks]
        return jnp.array([f.next_break(t) for f, t in zip(readers, after, strict=True)], float)

    def next_break_in(self, names: Sequence[str], t: Scalar) -> Scalar:
        """The first break after `t` in any of the parameters `names`."""
        pairs = zip(self.addresses, self.coefficients, strict=True)
        return earliest_break((each for address, each in pairs if address.name in names), t)

    def _read(self, clock: Clock, t: Scalar) -> Array:
        if self.windows is not None and clock in self.clocks:
            inside = lax.stop_gradient(jnp.clip(t, *self.windows[:, self.clocks.index(clock)]))
            t = inside + (t - lax.stop_gradient(t))
        return self.coefficients[clock.coefficient].value_at(t)

    def _assemble(
        self,
        name: str,
        value_of: Callable[[int, Any], Array],
        by_entry: bool,
        constant: Array | None = None,
    ) -> Array:
        """A parameter, from `value_of(coefficient, entry)` and its constant entries."""
        own = {a.entry: k for k, a in enumerate(self.addresses) if a.name == name}
        constant = self.model.parameters[name] if constant is None else constant
        if not own:
            return constant
        shape = self.shapes[next(iter(own.values()))]
        if () in own and not by_entry:
            return jnp.broadcast_to(value_of(own[()], None), shape)
        if () in own:
            return jnp.stack(
                [jnp.broadcast_to(value_of(own[()], i), shape)[i] for i in range(shape[0])]
            )
        whole = jnp.zeros(shape) if constant is None else constant
        for entry, k in own.items():
            # Selecting by a mask fuses with other arithmetic, unlike a scatter.
            mask = np.zeros(shape, bool)
            mask[entry] = True
            whole = jnp.where(mask, value_of(k, entry[0]), whole)
        return whole
