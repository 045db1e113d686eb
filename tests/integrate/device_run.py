"""One process of `test_devices.py`: `device_run.py OUT TASK [PORT RANK]`."""

import functools
import sys

import diffrax
import jax
import numpy as np

import lvjax as lv

TS = np.linspace(0, 4, 5)
# Seven members fill no number of devices evenly.
RATES = np.linspace(0.5, 2, 7)


def ensemble():
    def total(r, k):
        # Few stages, because three processes compile this.
        return lv.ensemble(lv.Logistic(r=r, k=k), [0.1], TS, solver=diffrax.Bosh3()).xs.sum()

    solution = lv.ensemble(lv.Logistic(r=RATES, k=2), [0.1], TS, throw=True)
    in_r, in_k = jax.grad(total, (0, 1))(RATES, 2.0)
    unlike = lv.ensemble(lv.Logistic(r=RATES + jax.process_index(), k=2), [0.1], TS)
    return {
        "xs": solution.xs,
        "in_r": in_r,
        "in_k": in_k,
        "devices": len(solution.xs.sharding.device_set),
        "unlike": unlike.status.name,
    }


def fit():
    found = lv.fit(lv.Classic, lv.hare_lynx())
    return {"rss": found.rss, "a": found.model.a, "xs": found.predict(1900 + TS).xs}


def join_on_loopback(port, rank):
    from jaxlib import _jax

    # JAX has no setting for this: gloo would listen on the address of the machine's name.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


if __name__ == "__main__":
    out, task, *cluster = sys.argv[1:]
    if cluster:
        join_on_loopback(*cluster)
    results = {"ensemble": ensemble, "fit": fit}[task]()
    np.savez(out, **{name: np.asarray(value) for name, value in results.items()})
