"""Noise as a Gaussian cloud of log abundances, whose covariance is stepped with its centre.

By Itô's rule the logs u obey du = g(u) dt + sqrt(q(u)) dW, where g is the per-capita rate less q/2.
A Gaussian of mean m and covariance P then follows

    m' = g(m) + trace(g''(m) P) / 2,        P' = J P + P J^T + diag(q(m)),    with J = g'(m).

That is exact where g is linear, and otherwise holds to first order in P.
"""

from collections.abc import Callable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvjax.fusion import row_max

Logs = Float[Array, "species *members"]
Matrix = Float[Array, "species species *members"]
MomentRows = Float[Array, "moments *members"]


class Diffusion(eqx.Module):
    """The noise of a `System`, and the rows that it adds after the state.

    Attributes:
        squares: The squared intensity of each kind of noise, named as in `Noise`.
        interval: The usual time between observations.
        start_variance: That of each log abundance at the start.
        with_transition: Whether the covariance is followed by the transition matrix, which is the
            derivative of the state in an earlier one.
    """

    squares: Mapping[str, Logs]
    interval: Float[Array, "*members"]
    start_variance: Logs
    with_transition: bool = eqx.field(static=True)

    @property
    def row_count(self) -> int:
        return len(self.start_variance) ** 2 * (1 + self.with_transition)

    @property
    def first_rows(self) -> MomentRows:
        return self.rows_from(_diagonal(self.start_variance))

    def rows_from(self, covariance: Matrix) -> MomentRows:
        """The rows of a covariance, and of a transition that begins now."""
        identity = _diagonal(jnp.ones_like(covariance[0]))
        return _rows([covariance, *[identity] * self.with_transition])

    def matrices(self, rows: MomentRows) -> list[Matrix]:
        """The covariance, and the transition if there is one."""
        count = len(self.start_variance)
        return list(rows.reshape(-1, count, count, *rows.shape[1:]))

    def variance_rate(self, x: Logs) -> Logs:
        """q at the abundances `x`."""
        steady, rare = variance_rates(self.squares, x)
        if rare is None:
            return steady
        # The log of a species that is dying out reaches minus infinity, which no Gaussian can
        # follow. So one interval adds a variance of 2 at most.
        return steady + rare * jax.lax.rsqrt(1 + (rare * self.interval / 2) ** 2)

    def rates(
        self, growth: Callable[[Logs], Logs], x: Logs, rows: MomentRows
    ) -> tuple[Logs, MomentRows]:
        """What the noise adds to the rates of the logs, and the derivative of `rows`.

        Args:
            growth: The per-capita rates, as a function of a shift of the logs from `x`.
        """
        zero, (covariance, *transition) = jnp.zeros_like(x), self.matrices(rows)

        def slope(shift: Logs, direction: Logs) -> Logs:
            def drift(shift: Logs) -> Logs:
                return growth(shift) - self.variance_rate(x * jnp.exp(shift)) / 2

            return jax.jvp(drift, (shift,), (direction,))[1]

        def along(column: Logs, axis: Logs) -> tuple[Logs, Logs]:
            return jax.jvp(lambda shift: slope(shift, column), (zero,), (axis,))

        # One product for each column gives J P and the trace, and never forms g''.
        spread, bends = jax.vmap(along)(covariance, _diagonal(jnp.ones_like(x)))
        variance = self.variance_rate(x)
        changes = [spread + spread.swapaxes(0, 1) + _diagonal(variance)]
        changes += [jax.vmap(slope, (None, 1), 1)(zero, matrix) for matrix in transition]
        return (sum(bends) - variance) / 2, _rows(changes)

    def tolerance(self, sizes: MomentRows, rtol: Array) -> MomentRows:
        """The error allowed in rows of the given sizes, relative to each matrix as a whole."""
        parts = jnp.split(sizes, 1 + self.with_transition)
        allowed = [jnp.broadcast_to(10 * rtol * (row_max(p) + 1e-7), p.shape) for p in parts]
        return jnp.concatenate(allowed)

    def after_jump(self, rows: MomentRows, slopes: Logs) -> MomentRows:
        """The rows after each log jumped, with the given derivatives in its earlier value."""
        covariance, *transition = self.matrices(rows)
        return _rows([slopes[:, None] * matrix for matrix in [covariance * slopes, *transition]])


def variance_rates(squares: Mapping[str, Logs], x: Logs) -> tuple[Logs, Logs | None]:
    """The variance that logs gain in unit time: at any abundance, and from being as few as `x`."""
    # The floor keeps the powers of 1/x, and their derivatives, within range.
    inverse = 1 / jnp.maximum(x, jnp.finfo(x.dtype).tiny ** 0.125)
    powers = {"demographic": 1, "additive": 2}
    rare = [squares[kind] * inverse**power for kind, power in powers.items() if kind in squares]
    steady = squares.get("environmental", 0) * jnp.ones_like(x)
    return steady, sum(rare[1:], rare[0]) if rare else None


def _diagonal(entries: Logs) -> Matrix:
    identity = jnp.eye(len(entries), dtype=bool)
    return jnp.where(identity.reshape(identity.shape + (1,) * (entries.ndim - 1)), entries, 0)


def _rows(matrices: list[Matrix]) -> MomentRows:
    return jnp.concatenate([matrix.reshape(-1, *matrix.shape[2:]) for matrix in matrices])
