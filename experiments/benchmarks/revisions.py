"""This checkout against another, on lvjax's side of the other benchmarks.

Make the other with `git worktree add ../before REVISION`. Each runs in a process of its own, and
the two take turns at every task, so that a slow spell hits both. Ratios are this one's over the
other's. The warm ratio is the median over the rounds, and its quartiles show what is noise.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import print_table, seconds


@cache
def tasks() -> dict[str, Callable[[], Any]]:
    """Imported late, once the process knows its checkout. Each task returns its main numbers."""
    import communities
    import continuation_task as branches
    import delays
    import ensemble_peers as peers
    import fitting
    import noise
    from workload import CLASSIC, SATURATING

    import lvjax as lv

    rng, members = np.random.default_rng(0), CLASSIC.draw(16384)
    A = np.asarray(lv.random_community(100, key=0, strength=0.05).A)
    stages = rng.uniform([np.pi / 4, 0.5], [np.pi, 2], (1000, 2))
    enriched = lv.RosenzweigMacArthur(k=branches.SPAN[0], **branches.PARAMETERS)
    fit = partial(lv.fit, fitting.MODEL, fitting.DATA, starts=1, rtol=1e-7)
    branch = partial(lv.equilibrium_branch, enriched, "k", branches.SPAN, branches.START)
    fitted, hopf = cache(fit), cache(lambda: branch().points[0])
    return {
        "Ensemble": partial(peers.with_lvjax(CLASSIC), members, 1e-7),
        "Its gradient": partial(peers.gradient_of(peers.with_lvjax, CLASSIC), members, 1e-7),
        "Nonlinear ensemble": partial(peers.with_lvjax(SATURATING), SATURATING.draw(16384), 1e-7),
        "100 species": partial(communities.with_lvjax, A, rng.uniform(0.1, 1, (256, 100)), 1e-6),
        "Delays": partial(delays.with_lvjax, stages, 1e-6),
        "Noise": partial(noise.with_lvjax, 8192),
        "Local fit": lambda: fit().estimates,
        "Fit with no guess": lambda: lv.fit(lv.Classic, fitting.DATA).estimates,
        "Bootstrap": lambda: lv.bootstrap(fitted(), 1000).rss,
        "Equilibrium branch": lambda: branch().points[0].value,
        "Cycle branch": lambda: lv.cycle_branch(hopf(), branches.SPAN).periods[-1],
    }


def use(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import jax

    import lvjax

    if not Path(lvjax.__file__).is_relative_to(checkout):
        raise RuntimeError(f"{checkout} holds no lvjax.")
    # A first call that was read from disk would say nothing about compilation.
    jax.config.update("jax_enable_compilation_cache", False)


def task_names() -> list[str]:
    return list(tasks())


def time_of(name: str) -> float:
    return seconds(tasks()[name])


def answer_of(name: str) -> np.ndarray:
    return np.asarray(tasks()[name]())


def compare(name: str, pools: list[ProcessPoolExecutor], rounds: int) -> list[str]:
    def in_turn(function: Callable[[str], Any]) -> np.ndarray:
        return np.array([pool.submit(function, name).result() for pool in pools])

    first, (ours, theirs) = in_turn(time_of), in_turn(answer_of)
    warm = np.array([in_turn(time_of) for _ in range(rounds)])
    low, median, high = np.quantile(warm[:, 0] / warm[:, 1], [0.25, 0.5, 0.75])
    return [
        name,
        f"{np.abs(ours - theirs).max() / np.abs(theirs).max():.0e}",
        f"{first[0] / first[1]:.2f}",
        f"{1e3 * warm[:, 0].min():.1f}",
        f"{median:.2f}",
        f"{low:.2f} to {high:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("tasks", nargs="*", help="by default, all")
    parser.add_argument("--rounds", type=int, default=15)
    options = parser.parse_args()
    pools = [
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), use, (checkout.resolve(),))
        for checkout in (Path(__file__).resolve().parents[2], options.other)
    ]
    with pools[0], pools[1]:
        names = options.tasks or pools[0].submit(task_names).result()
        print_table(
            ["Task", "Answers differ", "First call ratio", "Warm (ms)", "Warm ratio", "Quartiles"],
            [compare(name, pools, options.rounds) for name in names],
        )


if __name__ == "__main__":
    main()
