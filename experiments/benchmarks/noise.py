"""Noisy ensembles against a bare `lax.scan` of the same scheme, with the same step.

`Classic(0.5, 0.0025, 0.3, 0.0025)` from (100, 100) under environmental noise of 0.1, by Heun's
method in log abundance: 1,000 steps of 0.02, of which every 50th is saved. The scan has all members
in one array and one key a step, and checks nothing.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from harness import describe_machine, print_table, race, seconds
from jax import lax

import lvjax as lv

DT, INTENSITY, TS, STEPS_PER_SAVE = 0.02, 0.1, np.linspace(0, 20, 21), 50


def with_lvjax(members: int) -> jax.Array:
    model = lv.Classic(a=0.5, b=0.0025, c=0.3, d=0.0025)
    noisy = lv.Scenario(model, noise=lv.Noise(environmental=INTENSITY))
    return lv.ensemble(noisy, [100, 100], TS, key=0, dt=DT, members=members).xs[:, 1:]


@partial(jax.jit, static_argnums=0)
def with_scan(members: int, key: jax.Array) -> jax.Array:
    def rates(logs: jax.Array) -> jax.Array:
        x, y = jnp.exp(logs)
        return jnp.stack([0.5 - 0.0025 * y, 0.0025 * x - 0.3])

    def step(logs: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        kick = INTENSITY * DT**0.5 * jax.random.normal(key, logs.shape) - INTENSITY**2 * DT / 2
        first = rates(logs)
        return logs + DT / 2 * (first + rates(logs + DT * first + kick)) + kick, None

    def stretch(logs: jax.Array, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
        logs = lax.scan(step, logs, keys)[0]
        return logs, jnp.exp(logs)

    keys = jax.random.split(key, (len(TS) - 1, STEPS_PER_SAVE))
    return jnp.moveaxis(lax.scan(stretch, jnp.full((2, members), np.log(100)), keys)[1], -1, 0)


def main(members: int = 8192) -> None:
    methods = {
        "`lvjax.ensemble`": partial(with_lvjax, members),
        "A bare `lax.scan`": partial(with_scan, members, jax.random.key(0)),
    }
    first = {name: seconds(method) for name, method in methods.items()}
    warm = race(methods)
    rows = []
    for name, method in methods.items():
        prey = np.asarray(method())[:, -1, 0]
        mean = f"{prey.mean():.1f} ± {prey.std() / members**0.5:.1f}"
        each = 1e9 * warm[name] / (members * STEPS_PER_SAVE * (len(TS) - 1))
        ratio = warm["`lvjax.ensemble`"] / warm[name]
        rows.append([name, mean, f"{first[name]:.1f}", f"{each:.0f}", f"{ratio:.2f}"])
    print(f"{describe_machine()}; {members} members\n")
    print_table(
        ["Method", "Mean last prey", "First call (s)", "ns a step", "lvjax's time / this"], rows
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=8192)
    main(parser.parse_args().members)
