"""Stability against complexity in random communities, with the sampling error of each share."""

import numpy as np
from record import BLUE, EXACT, GREEN, GREY, RED, Record, main
from scipy.special import iti0k0
from scipy.stats import binom, binomtest

import lvjax as lv

# Large communities are stable below these values of strength * sqrt(species * connectance).
KINDS = {
    "random signs": (None, 1.0, "May (1972)"),
    "predation": ("predation", np.pi / (np.pi - 2), "Allesina and Tang (2012)"),
    "competition and mutualism": (
        {"competition": 1, "mutualism": 1},
        np.pi / (np.pi + 2),
        "Allesina and Tang (2012)",
    ),
}


def stable(communities: lv.GLV) -> np.ndarray:
    """With every abundance at 1, the Jacobian is A."""
    return np.linalg.eigvals(communities.A).real.max(axis=1) < 0


def run(record: Record) -> None:
    s = record.settings
    members, relative = s["members"], np.array(s["relative_complexities"])
    seeds = iter(range(s["seed"], 2**31))

    def draw(size: int, complexity: float, mix: object = None) -> lv.GLV:
        strength = complexity / np.sqrt(size * s["connectance"])
        options = {"connectance": s["connectance"], "strength": strength, "mix": mix}
        return lv.random_community(
            size, key=next(seeds), equilibrium=1.0, members=members, **options
        )

    left, right = record.axes(1, 2, height=4, sharey=True)
    largest = s["sizes"][-1]
    curves = [(left, size, "random signs") for size in s["sizes"]]
    curves += [(right, largest, kind) for kind in s["kinds"]]
    colours = [*map(str, np.linspace(0.7, 0.3, len(s["sizes"]) - 1)), BLUE, RED, GREEN]
    for (ax, size, kind), colour in zip(curves, colours, strict=False):
        (mix, threshold, source), name = KINDS[kind], f"{kind}, {size} species"
        complexities = threshold * relative
        counts = np.array([stable(draw(size, value, mix)).sum() for value in complexities])
        shares = counts / members
        limits = np.array([binomtest(n, members).proportion_ci(method="wilson") for n in counts])
        record.found[name] = {"complexity": complexities, "stable": shares, "95% limits": limits}
        # The threshold is sharp only in the limit of many species.
        if size == largest:
            record.between(f"{name}: well below the threshold", shares[0], 0.95, 1, source)
            record.between(f"{name}: well above the threshold", shares[-1], 0, 0.05, source)
            ax.axvline(threshold, color=colour, linestyle="--", linewidth=1)
        ax.plot(complexities, shares, ".-", color=colour, label=name)
        ax.fill_between(complexities, *limits.T, color=colour, alpha=0.2, linewidth=0)
        ax.set_xlabel("complexity: strength * √(species * connectance)")
        ax.legend()
    record.found["communities"] = len(curves) * len(relative) * members
    left.set(title="The fall sharpens with size", ylabel="share that is stable, with 95% limits")
    right.set_title("Its place depends on the kind of link")
    right.axvline(1, color=GREY, linestyle=":", linewidth=1)
    record.one_legend(3)

    # A pair is stable if A01 A10 < 1, and a product of two normals has the density K0(|z|) / pi.
    pairs = lv.random_community(2, key=next(seeds), strength=1.0, members=s["pairs"])
    allowed = binom.interval(0.999, s["pairs"], 0.5 + iti0k0(1.0)[1] / np.pi)
    record.between("stable pairs", stable(pairs).sum(), *allowed, EXACT)

    # Nudged communities must return where the eigenvalues say so, and only there.
    communities = draw(s["sizes"][0], 1.1)
    rates = np.linalg.eigvals(communities.A).real.max(axis=1)
    nudge = 1e-5 * np.random.default_rng(s["seed"]).standard_normal(s["sizes"][0])
    sol = lv.ensemble(communities, 1 + nudge, [0, 400], rtol=1e-10)
    returned = np.asarray(sol.ok) & (np.abs(sol.xs[:, -1] - 1).max(axis=1) < 1e-6)
    clear = np.abs(rates) > 0.02  # Slower ones need a longer run.
    wrong = int(np.sum((returned != (rates < 0))[clear]))
    record.equal("simulations that contradict the eigenvalues", wrong, 0, "NumPy's eigenvalues")
    record.found["simulated"] = {"clear cases": clear.sum(), "returned": returned[clear].sum()}


if __name__ == "__main__":
    main(__file__)
