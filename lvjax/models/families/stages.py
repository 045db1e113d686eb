"""Competitors that spend a fixed time as juveniles."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvjax.models.arrays import AnyArray
from lvjax.models.model import DelayTerms, Model, State, Time, refuse_delays
from lvjax.models.parameters import parameter
from lvjax.models.quadrature import Panels, integrate_panels
from lvjax.models.scenario.scenario import Scenario, as_scenario
from lvjax.models.scenario.timetable import Timetable

MAX_BREAKS_IN_A_DELAY = 480
_READ_LATE = ("birth", "mortality")


class StageStructured(Model):
    """Adults x that compete, and juveniles y that only die or, at the age tau, mature.

    `species` may name the adults alone. A start gives the adults: the juveniles are those born to
    the adults' history. Any rate may be a function of time.
    """

    birth: Float[AnyArray, " adults"] = parameter("nonnegative", axes=("adults",))
    mortality: Float[AnyArray, " adults"] = parameter("nonnegative", axes=("adults",))
    tau: Float[AnyArray, " adults"] = parameter("nonnegative", axes=("adults",))
    a: Float[AnyArray, "adults adults"] = parameter("nonnegative", axes=("adults", "adults"))

    formula: ClassVar = (
        "x_i' = M_i - x_i sum_k a_ik x_k",
        "y_i' = birth_i x_i - mortality_i y_i - M_i",
        "M_i = birth_i(t - tau_i) x_i(t - tau_i) exp(-integral of mortality_i over the last tau_i)",
    )

    def vector_field(self, t: Time, x: State) -> State:
        refuse_delays(self)
        return x

    @property
    def autonomous(self) -> bool:
        return True

    def _delay_terms(self) -> DelayTerms:
        count = len(self.species) // 2
        return DelayTerms(tuple(range(count)), frozenset(["tau"]), _READ_LATE, derived_count=count)

    def _delays(self) -> Array:
        return self.tau

    def _rates_given_past(
        self, method: str, t: Any, x: State, past: Array, timetable: Timetable
    ) -> State:
        """`x` may hold a third group: the juveniles born since the solver last emptied it."""
        adults, juveniles, *recent = jnp.split(x, 2 * len(x) // len(self.species))
        survival = jnp.exp(-timetable.integral("mortality", t - self.tau, t))
        maturing = timetable.late("birth", t - self.tau) * past * survival
        born = self.birth * adults
        return jnp.concatenate(
            [
                maturing - adults * (self.a * adults).sum(axis=1),
                born - self.mortality * juveniles - maturing,
                *(born - self.mortality * group for group in recent),
            ]
        )

    def _with_derived_start(
        self,
        x0: State,
        t0: Array,
        history: Callable[[Array], Array],
        panels: Panels,
        timetable: Timetable,
    ) -> State:
        count = len(self.species) // 2
        has_breaks = any(timetable.addresses[k].name in _READ_LATE for k, _ in timetable.clocks)

        def either_break(t: Array) -> Array:
            own = timetable.next_break_in(_READ_LATE, t)
            return own if panels.next_break is None else jnp.minimum(own, panels.next_break(t))

        def juveniles(i: Array) -> Array:
            def surviving(born: Array) -> Array:
                births = jnp.full(count, born)
                survival = jnp.exp(-timetable.integral("mortality", births, t0))
                return (timetable.late("birth", births) * history(born) * survival)[i]

            breaks = either_break if has_breaks or panels.next_break else None
            return integrate_panels(
                surviving, t0 - self.tau[i], t0, panels.number, MAX_BREAKS_IN_A_DELAY, breaks
            )

        return jnp.concatenate([x0[:count], jax.vmap(juveniles)(jnp.arange(count))])

    @classmethod
    def _template(cls, count: int) -> Self:
        return cls(birth=1, mortality=1, tau=1, a=np.ones((count, count)))

    @classmethod
    def _axis_lengths(cls, count: int) -> dict[str, int]:
        return {"adults": count // 2}

    def _count_species(self) -> int:
        return 2 * (self.a.shape[-1] if self.a.ndim else 1)

    def _resolve_species(self) -> tuple[str, ...]:
        count = self._count_species() // 2
        given = (self.species,) if isinstance(self.species, str) else tuple(self.species)
        if not given:
            return tuple(f"{stage}{i + 1}" for stage in "xy" for i in range(count))
        if len(given) == count:
            object.__setattr__(self, "species", (*given, *(f"juvenile {name}" for name in given)))
        return super()._resolve_species()


class _Invaded(StageStructured):
    """The adults, of which one is too rare to affect any, and is held as its logarithm.

    It then never leaves the range of floats, however long the run.
    """

    _rare: int = eqx.field(static=True, default=0)

    def _rates_given_past(
        self, method: str, t: Any, x: State, past: Array, timetable: Timetable
    ) -> State:
        count = len(self.species) // 2
        rare = np.arange(count) == self._rare
        residents = jnp.where(rare, 0, x[:count])
        past = jnp.where(rare, jnp.exp(jnp.where(rare, past - x[:count], 0)), past)
        rates = super()._rates_given_past(
            method, t, jnp.pad(residents, (0, count)), past, timetable
        )
        adults = rates[:count] - rare * (self.a * residents).sum(axis=1)
        return jnp.pad(adults, (0, len(x) - count))

    def _with_derived_start(
        self, x0: State, t0: Array, history: Any, panels: Any, timetable: Timetable
    ) -> State:
        return x0


def with_rare_species(model: Model, rare: int) -> Scenario:
    """A stage-structured model in which row `rare` is the logarithm of an invader's abundance."""
    scenario = as_scenario(model)
    base = object.__new__(_Invaded)
    vars(base).update(vars(scenario._base), _rare=rare)
    return scenario._with(_base=base)


def has_stages(model: Model) -> bool:
    """Whether the equations are those of `StageStructured`, which a subclass may have changed."""
    return type(as_scenario(model)._base)._rates_given_past is StageStructured._rates_given_past
