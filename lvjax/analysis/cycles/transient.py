"""The transient on the way to a cycle, in the coordinates of the shooting nodes."""

import numpy as np
from jaxtyping import Float

from lvjax.analysis.cycles.shooting import Shooting, shooting_options
from lvjax.analysis.settling import Trajectory

LogPath = Float[np.ndarray, "time species"]
"""Log abundances of the species that are present, and plain abundances of the others."""


class NoCycle(Exception):
    """The trajectory does something else, which the message describes."""


class Transient(Trajectory):
    """The trajectory of a problem's species from `logs`, which is a row of a `LogPath`.

    Args:
        max_steps: For one window, which spans many cycles and so far more steps than a segment.

    Attributes:
        logs: The state now, of which the species `present` are above zero.
        peak: The greatest log abundance of each so far.
    """

    def __init__(
        self, problem: Shooting, logs: np.ndarray, max_steps: int, time_unit: float = 1.0
    ) -> None:
        options = shooting_options(float(problem.options.rtol), max_steps)
        super().__init__(problem.model, np.zeros_like(logs), options, time_unit)
        self.logs, self.present, self.peak = logs, np.asarray(problem.present), logs
        self.restart(logs, self.present)

    def path(self, elapsed: Float[np.ndarray, " time"]) -> LogPath:
        """The states at the times `elapsed` from now, without moving on."""
        window = self.sample(elapsed)
        return np.where(self.present, window.logs, window.xs)

    def move_along(self, path: LogPath, duration: float) -> None:
        """Go on from the end of a path, which lies `duration` ahead."""
        self.logs, self.peak = path[-1], np.maximum(self.peak, path.max(axis=0))
        self.time += duration
        self.restart(self.logs, self.present)

    def admit_inflows(self, later: np.ndarray) -> None:
        """Start afresh from the state `later`, counting species that have left zero as present."""
        arrived = ~self.present & (later > 0)
        self.present = self.present | arrived
        self.logs = self.peak = np.where(arrived, np.log(np.where(arrived, later, 1)), later)
        self.restart(self.logs, self.present)

    def drop(self, gone: np.ndarray) -> None:
        """Go on without the species `gone`, and with all other absent ones at zero."""
        self.present = self.present & ~gone
        self.logs = np.where(self.present, self.logs, 0)
        self.restart(self.logs, self.present)
