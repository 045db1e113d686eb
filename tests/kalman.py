"""Exact answers for populations whose logs obey linear equations, from one joint normal."""

import itertools

import numpy as np
from scipy import stats
from scipy.integrate import quad_vec
from scipy.linalg import expm


class LinearLogs:
    """du = (M u + drive(t)) dt + diag(intensities) dW, with `jumps[t]` added just after t."""

    def __init__(self, matrix, drive, intensities, ts, start, start_variance, jumps=()):
        matrix, count, jumps = np.atleast_2d(matrix), np.size(start), dict(jumps)
        noise = np.diag(np.broadcast_to(np.square(intensities), count))
        means = [np.atleast_1d(start)]
        covariance = np.diag(np.broadcast_to(start_variance, count)).astype(float)
        for begin, end in itertools.pairwise(ts):

            def flow(t, end=end):
                return expm(matrix * (end - t))

            pushed = quad_vec(lambda t: flow(t) @ np.atleast_1d(drive(t)), begin, end, epsabs=1e-12)
            spread = quad_vec(lambda t: flow(t) @ noise @ flow(t).T, begin, end, epsabs=1e-12)
            jumped = sum(flow(t) @ size for t, size in jumps.items() if begin <= t < end)
            means.append(flow(begin) @ means[-1] + pushed[0] + jumped)
            cross = flow(begin) @ covariance[-count:]
            own = cross[:, -count:] @ flow(begin).T + spread[0]
            covariance = np.block([[covariance, cross.T], [cross, own]])
        self.mean, self.covariance = np.concatenate(means), covariance

    def log_likelihood(self, values, noise):
        """The density of the values that are not NaN, under lognormal errors."""
        logs, seen, total = self._seen(values, noise)
        return stats.multivariate_normal(self.mean[seen], total).logpdf(logs) - logs.sum()

    def given(self, values, noise):
        """The mean and standard deviation of every log, given the values that are not NaN."""
        logs, seen, total = self._seen(values, noise)
        gain = np.linalg.solve(total, self.covariance[seen]).T
        variance = np.diagonal(self.covariance - gain @ self.covariance[seen])
        mean = self.mean + gain @ (logs - self.mean[seen])
        return mean.reshape(np.shape(values)), np.sqrt(variance).reshape(np.shape(values))

    def draw(self, rng):
        return rng.multivariate_normal(self.mean, self.covariance, method="eigh")

    def _seen(self, values, noise):
        seen = np.isfinite(np.ravel(values))
        scatter = np.broadcast_to(np.square(noise), np.shape(values)).ravel()[seen]
        total = self.covariance[np.ix_(seen, seen)] + np.diag(scatter)
        return np.log(np.ravel(values)[seen]), seen, total


def later(values):
    """The values without their first row."""
    return np.concatenate([np.full_like(values[:1], np.nan), values[1:]])


def gompertz(values, ts, r, k, process, noise):
    """The log-likelihood of x' = r x log(k/x) given its first value, by Kalman's recursion."""
    logs, level = np.log(values), np.log(k) - process**2 / (2 * r)
    mean, variance, total = logs[0], noise**2, 0.0
    for span, log in zip(np.diff(ts), logs[1:], strict=True):
        kept = np.exp(-r * span)
        mean = level + kept * (mean - level)
        variance = kept**2 * variance + process**2 * (1 - kept**2) / (2 * r)
        if np.isfinite(log):
            spread = variance + noise**2
            total -= (np.log(2 * np.pi * spread) + (log - mean) ** 2 / spread) / 2 + log
            gain = variance / spread
            mean, variance = mean + gain * (log - mean), (1 - gain) * variance
    return total
