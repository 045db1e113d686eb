"""The choices that define a fitting problem, in a form that can be saved."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

Noise = Literal["shared", "species"]
Bound = tuple[float | None, float | None] | Literal["positive", "negative"]


@dataclasses.dataclass(frozen=True)
class Settings:
    """`fit`'s arguments of the same names, with every default made explicit.

    Attributes:
        detection_limit: The limit of each species that has censored zeros.
        inputs: For each input column, the parameter that it drives.
        penalty: Empty for maximum likelihood. Otherwise its "kind", the strengths on "A", "r"
            and "B", and whether they apply to "standardised" parameters.
        differences: How a penalised fit's regression took differences, and `refine`, whether
            trajectories were fitted after it. Both are None without a penalty.
    """

    error: str = "lognormal"
    noise: Noise = "shared"
    df: float = 4.0
    detection_limit: Mapping[str, float] = dataclasses.field(default_factory=dict)
    fixed: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    per_series: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()
    bounds: Mapping[str, Bound] = dataclasses.field(default_factory=dict)
    inputs: Mapping[str, str] = dataclasses.field(default_factory=dict)
    rtol: float | None = None
    solver: str | None = None
    penalty: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    differences: str | None = None
    refine: bool | None = None
