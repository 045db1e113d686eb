import numpy as np
import pytest

import lvjax as lv


@pytest.fixture(scope="session")
def allee():
    """Sweeps x' = x (k x - r), with 15 members in chunks of 4. Those with k x0 > 1.58 blow up."""

    def call(model=None, x0=1.0, ts=(0, 0.25, 0.5, 0.75, 1), **changes):
        grid = {"k": [0.2, 0.5, 1.0], "x0[x]": np.linspace(0.4, 2.0, 5)}
        model = lv.Allee(r=1, k=1) if model is None else model
        return lv.sweep(model, x0, ts, **{"grid": grid, "chunk_size": 4} | changes)

    return call


@pytest.fixture(scope="session")
def exact():
    """The closed form of those members, and which of them last until t = 1."""
    k, x0 = np.meshgrid([0.2, 0.5, 1.0], np.linspace(0.4, 2.0, 5), indexing="ij")
    inverse = k[..., None] + (1 / x0 - k)[..., None] * np.exp(np.linspace(0, 1, 5))
    ok = inverse[..., -1] > 0
    return np.where(ok[..., None], 1 / inverse, np.nan), ok
