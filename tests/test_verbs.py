"""The manual's table of verbs and kinds of model: each yes is run, and each no is refused.

A yes must agree with SciPy on the equations written out by hand. It must also be far from SciPy's
answer for the plain quadratic system, which a verb that ignored the kind's feature would give.
"""

import bisect
import functools
import itertools
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from bifurcating import SWITCH
from scenarios import seasonal
from scipy import integrate, optimize, stats

import lvjax as lv

# One predator and its prey, with one feature added in each guise.
BASE = lv.PredatorPrey(a=2, b=1, c=1, d=1, k=2)
TEXT = {"x": "x*(2 - 2*x/k - y)", "y": "y*(x(t - 0.25) - 1)"}
MODELS = {
    "Quadratic": BASE,
    "Nonlinear": lv.RosenzweigMacArthur(r=2, k=2, a=3, h=3, d=1),
    "Seasons": BASE.replace(a=seasonal(2, sin=1.5)),
    "Jumps": BASE.replace(a=lv.Pulses(base=2, height=1.5, times=1, width=1, period=3)),
    "Events": lv.Scenario(BASE, interventions=lv.Harvest("y", times=1, fraction=0.4)),
    "Delays": lv.Equations(TEXT, {"k": 2}),
    "Noise": lv.Scenario(BASE, noise=lv.Noise(environmental=0.1)),
}
CAUSES = {
    "Nonlinear": "not known to be",
    "Seasons": "depends? on t|constant",
    "Jumps": "depends? on t|jumps|constant",
    "Events": "depends? on t|interventions|constant",
    "Delays": "delays|constant",
    "Noise": "noise|constant",
}
PERIODS = {"Seasons": 2 * np.pi, "Jumps": 3}
# Every step of a noisy run is saved, so that its random increments can be read.
DT, END = 1 / 32, 16
X0, TS = (2.0, 0.5), np.arange(0, END + DT, DT)
ENRICHED = (0, END / 2, END), (2, 3, 2)
COUNTED = np.linspace(0, 5, 11)


def per_capita(kind, t, x, y, k=2, x_before=None):
    a = 2
    if kind == "Seasons":
        a += 1.5 * np.sin(t)
    if kind == "Jumps":
        a += 1.5 * (1 <= t % 3 < 2)
    attack = 3 / (3 + x) if kind == "Nonlinear" else 1
    eaten = x_before if kind == "Delays" else x
    return np.array([a * (1 - x / k) - attack * y, attack * eaten - 1])


@functools.cache
def random_increments(member):
    """What noise adds to log abundance in each step, read from a run in which nothing else acts."""
    key = 0 if member is None else jax.random.fold_in(jax.random.key(0), member)
    still = MODELS["Noise"].replace(a=0, b=0, c=0, d=0)
    increments = np.diff(lv.simulate(still, X0, TS, key=key, dt=DT).log_xs, axis=0)
    assert increments.std() == pytest.approx(0.1 * DT**0.5, rel=0.1)
    return increments


def reference(kind, x0=X0, ts=TS, k=2, member=None):
    """DOP853 in log abundance, restarted at each break. `k` is a number or a function of time."""
    stride = {"Noise": DT, "Delays": 0.25}.get(kind, 1)
    edges, pieces = [*np.arange(0, ts[-1], stride), ts[-1]], []

    def logs_at(t):
        # At a break, the value is that before it.
        return pieces[min(bisect.bisect_left(edges, t), len(pieces)) - 1](t) if t > 0 else start

    def rates(t, logs, middle, push):
        before = np.exp(logs_at(t - 0.25)[0]) if kind == "Delays" else None
        capacity = k(t) if callable(k) else k
        return (
            per_capita(kind, middle if kind == "Jumps" else t, *np.exp(logs), capacity, before)
            + push
        )

    logs = start = np.log(x0)
    for i, span in enumerate(itertools.pairwise(edges)):
        if kind == "Events" and span[0] == 1:
            logs = logs + np.log([1, 0.6])
        arguments = np.mean(span), random_increments(member)[i] / DT if kind == "Noise" else 0
        run = integrate.solve_ivp(
            rates, span, logs, "DOP853", dense_output=True, args=arguments, rtol=1e-10, atol=1e-10
        )
        pieces.append(run.sol)
        logs = run.y[:, -1]
    return np.exp([logs_at(t) for t in ts])


def slopes(function, at, h=1e-4):
    """Central differences, with the entries of `at` on the last axis."""
    steps = h * np.eye(len(at))
    return np.stack([(function(at + step) - function(at - step)) / (2 * h) for step in steps], -1)


def noise_options(model):
    return {"key": 0, "dt": DT} if "noise.environmental" in model.parameters else {}


def sweep(model):
    reductions = ["min", "max", "final"]
    found = lv.sweep(model, X0, TS, grid={"k": [2, 3]}, reduce=reductions, **noise_options(model))
    return [found[name] for name in reductions]


def sweep_by_hand(kind):
    runs = np.array([reference(kind, k=k, member=i) for i, k in enumerate([2, 3])])
    return [runs.min(axis=1), runs.max(axis=1), runs[:, -1]]


def hysteresis(model):
    options = {"duration": END / 2, "settle": 0, "samples": len(TS) // 2} | noise_options(model)
    found = lv.hysteresis(model, "k", (2, 3), X0, **options)
    assert np.isnan([found.up.jump, found.down.jump]).all()
    return np.concatenate([found.up.xs, found.down.xs[1:]])


def counts():
    """The same for every kind, so that each feature moves the estimates."""
    return reference("Quadratic", ts=COUNTED) * np.exp(0.05 * np.sin(np.arange(22)).reshape(11, 2))


def fit(model):
    fixed = [name for name in model.parameters if name != "k"]
    found = lv.fit(model.replace(k=3), lv.Series(COUNTED, counts()), fixed=fixed, starts=1)
    return [found.model.k, *found.x0, found.rss]


def fit_by_hand(kind):
    data = counts()
    best = optimize.least_squares(
        lambda p: np.log(reference(kind, p[1:], COUNTED, p[0]) / data).ravel(), [2, *X0], ftol=1e-12
    )
    return [*best.x, 2 * best.cost]


def jacobian_by_hand(kind):
    return slopes(lambda x: x * per_capita(kind, 1.5, *x), np.array(X0))


@functools.cache
def fixed_point(kind):
    """The state that comes back after a period, and its multipliers; any period if at rest."""

    def after_a_period(x):
        return reference(kind, x, [0, PERIODS.get(kind, 1)])[-1]

    x = optimize.fsolve(lambda x: after_a_period(x) - x, reference(kind, ts=[12])[-1], xtol=1e-9)
    return x, np.linalg.eigvals(slopes(after_a_period, x))


def at_rest(kind):
    return fixed_point(kind)[0]


def forced_cycle(model):
    cycle = lv.find_cycle(model, X0)
    return [*cycle.xs[0], *np.sort(np.abs(cycle.multipliers))]


def exponents_by_hand(kind):
    return np.sort(np.log(np.abs(fixed_point(kind)[1])))[::-1] / PERIODS.get(kind, 1)


def stable_points_drawn(model):
    lines = lv.plot.phase_plane(model).lines
    assert len(lines) > 4
    return [line.get_xydata()[0] for line in lines if line.get_gid() == "stable"]


def classes(model):
    found = lv.classify(model)
    return [found.dissipative.proved, found.conservative.refuted, found.competitive.refuted]


class Verb(NamedTuple):
    """What lvjax gives for a model, and what it should give for that kind."""

    found: Callable
    expected: Callable
    tolerance: float = 1e-5


VERBS = {
    "simulate": Verb(lambda m: lv.simulate(m, X0, TS, **noise_options(m)).xs, reference),
    "ensemble": Verb(
        lambda m: lv.ensemble(m, [X0, X0[::-1]], TS, **noise_options(m)).xs,
        lambda kind: [reference(kind, x0, member=i) for i, x0 in enumerate([X0, X0[::-1]])],
    ),
    "sweep": Verb(sweep, sweep_by_hand),
    "sensitivity": Verb(
        lambda m: lv.sensitivity(m, X0, TS, wrt="k", **noise_options(m))["k"],
        lambda kind: slopes(lambda k: reference(kind, k=k[0]), np.array([2]), 1e-3)[..., 0],
    ),
    "hysteresis": Verb(
        hysteresis, lambda kind: reference(kind, k=lambda t: np.interp(t, *ENRICHED), member=0)
    ),
    "fit": Verb(fit, fit_by_hand, 1e-4),
    "jacobian": Verb(lambda m: lv.jacobian(m, X0, t=1.5), jacobian_by_hand),
    "find_cycle": Verb(forced_cycle, lambda k: [*at_rest(k), *np.sort(np.abs(fixed_point(k)[1]))]),
    "lyapunov_exponents": Verb(
        lambda m: lv.lyapunov_exponents(m, X0, 10_000), exponents_by_hand, 2e-4
    ),
    "time_average": Verb(
        lambda m: lv.time_average(m, X0, END),
        lambda kind: integrate.simpson(reference(kind), dx=DT, axis=0) / END,
    ),
    "equilibria": Verb(
        lambda m: [eq.x for eq in lv.equilibria(m) if eq.stable], lambda kind: [at_rest(kind)]
    ),
    "fate": Verb(lambda m: lv.fate(m, X0).equilibrium.x, at_rest),
    "basins": Verb(lambda m: lv.basins(m, starts=[X0] * 2).attractors[0].x, at_rest),
    "plot.phase_plane": Verb(stable_points_drawn, lambda kind: [at_rest(kind)]),
    # The predator invades where k passes the prey's level at rest.
    "diagram": Verb(
        lambda m: [point.value for point in lv.diagram(m, "k", (0.5, 3)).points],
        lambda kind: at_rest(kind)[:1],
    ),
    "nearest_tipping_point": Verb(
        lambda m: lv.nearest_tipping_point(m, [1.1, 0.9], "k", kinds="branch").distance,
        lambda kind: np.log(2 / at_rest(kind)[0]),
    ),
    # Its A is [[-1, -1], [1, 0]].
    "classify": Verb(classes, lambda kind: [True] * 3),
    # Only refusals: what these find is in `SEARCHES`.
    "find_hopf": Verb(lambda m: lv.find_hopf(m, "k", X0), None),
    "find_fold": Verb(lambda m: lv.find_fold(m, "k", X0), None),
}
# The manual says that these leave the feature out.
UNAFFECTED = [("jacobian", "Events"), ("jacobian", "Noise")]


def check_a_cycle(model, rates):
    """SciPy comes back to the cycle's first point in one period, and at no time before."""
    cycle = lv.find_cycle(model, X0)
    run = integrate.solve_ivp(
        lambda t, x: x * rates(*x),
        cycle.ts[[0, -1]],
        cycle.xs[0],
        "DOP853",
        cycle.ts,
        rtol=1e-11,
        atol=0,
    )
    np.testing.assert_allclose(cycle.xs, run.y.T, rtol=1e-6)
    assert cycle.ts[-1] - cycle.ts[0] == pytest.approx(cycle.period)
    gaps = np.abs(run.y.T - cycle.xs[0]).max(axis=1)
    assert gaps[-1] < 1e-6 < 1e-4 < gaps[1:-1].min() and gaps.max() > 1


def check_the_hopf_point_of_three_species():
    # Two quadratic species have none.
    A = np.array([[-0.5, -0.5, -0.1], [0.5, 0.1, -0.1], [-0.9, -0.1, -0.1]])
    r = -A.sum(axis=1)

    def growth(entry):
        changed = np.where(A == -0.9, entry, A)
        return np.linalg.eigvals(np.linalg.solve(changed, -r)[:, None] * changed).real.max()

    point = lv.find_hopf(lv.GLV(r=r, A=A), "A[2,0]", [1, 1, 1])
    assert point.value == pytest.approx(optimize.brentq(growth, -0.9, -0.7), abs=1e-9)


def check_the_hopf_point_of_enrichment():
    # It lies at k = h (a + d) / (a - d).
    assert lv.find_hopf(MODELS["Nonlinear"], "k", X0).value == pytest.approx(6, abs=1e-9)


def check_that_a_branch_is_searched_in_vain():
    # Each face of a quadratic model has one equilibrium, so there is no fold to find.
    point = lv.find_fold(BASE, "k", [1.1, 0.9], throw=False)
    assert not point.ok and "none lies on the stretch" in point.status


def check_a_fold_of_the_switch():
    # A fold has a (1 + x^2)^2 = x^2 (1 - x^2), and b = 2 x / (1 + x^2)^2.
    x = np.sqrt(np.roots([1.05, -0.9, 0.05]).max())
    point = lv.find_fold(SWITCH, "b", 1.4)
    np.testing.assert_allclose([point.value, *point.x], [2 * x / (1 + x**2) ** 2, x], rtol=1e-8)


def check_a_fit_with_noise():
    """An extended Kalman filter leaves out a term of second order, so it is only close."""
    logs, fixed = np.log(counts()), ["a", "b", "c", "d", "f", "noise.environmental"]

    def moments(t, state, k):
        x, covariance = np.exp(state[:2]), state[2:].reshape(2, 2)
        spread = np.array([[-2 / k, -1], [1, 0]]) * x @ covariance
        change = spread + spread.T + 0.01 * np.eye(2)
        return [*(per_capita("Noise", t, *x, k) - 0.005), *change.ravel()]

    def loss(k, noise):
        mean, covariance, total = logs[0], noise**2 * np.eye(2), 0
        for span, seen in zip(itertools.pairwise(COUNTED), logs[1:], strict=True):
            state = integrate.solve_ivp(
                moments, span, [*mean, *covariance.ravel()], args=[k], rtol=1e-8, atol=1e-10
            ).y[:, -1]
            mean, covariance = state[:2], state[2:].reshape(2, 2)
            spread = covariance + noise**2 * np.eye(2)
            total += seen.sum() - stats.multivariate_normal(mean, spread).logpdf(seen)
            gain = covariance @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (seen - mean), covariance - gain @ covariance
        return total

    found = lv.fit(MODELS["Noise"], lv.Series(COUNTED, counts()), fixed=fixed, starts=1)
    assert -found.log_likelihood == pytest.approx(loss(*found.estimates), abs=0.05)
    best = optimize.minimize_scalar(loss, (1.9, 2.1), args=(found.estimates[1],))
    assert found.model.k == pytest.approx(best.x, rel=0.005)


# The system at rest has no cycle, Hopf point or fold, so these cells take a model that has. A fit
# with noise has another likelihood.
SEARCHES = {
    ("fit", "Noise"): check_a_fit_with_noise,
    ("find_cycle", "Quadratic"): lambda: check_a_cycle(
        lv.Classic(a=2, b=1, c=1, d=1), lambda x, y: per_capita("Quadratic", 0, x, y, k=np.inf)
    ),
    ("find_cycle", "Nonlinear"): lambda: check_a_cycle(
        MODELS["Nonlinear"].replace(k=8), lambda x, y: per_capita("Nonlinear", 0, x, y, k=8)
    ),
    ("find_hopf", "Quadratic"): check_the_hopf_point_of_three_species,
    ("find_hopf", "Nonlinear"): check_the_hopf_point_of_enrichment,
    ("find_fold", "Quadratic"): check_that_a_branch_is_searched_in_vain,
    ("find_fold", "Nonlinear"): check_a_fold_of_the_switch,
}


def cells(answer):
    page = (Path(__file__).parents[1] / "docs/verbs.md").read_text(encoding="utf-8")
    header, _, *rows = page[page.index("| Verb |") :].split("\n\n")[0].splitlines()
    kinds = re.findall(r"\w+", header)[1:]
    return [
        (verb, kind)
        for verb, *answers in (re.findall(r"[\w.]+", row) for row in rows)
        for kind, given in zip(kinds, answers, strict=True)
        if given == answer
    ]


def test_the_table_is_whole():
    assert sorted(cells("yes") + cells("no")) == sorted((v, kind) for v in VERBS for kind in MODELS)
    assert all(callable(operator.attrgetter(verb)(lv)) for verb in VERBS)


@functools.cache
def expected(verb, kind):
    return np.array(VERBS[verb].expected(kind), float)


@pytest.mark.parametrize(("verb", "kind"), cells("yes"))
def test_a_supported_cell(verb, kind):
    if (verb, kind) in SEARCHES:
        return SEARCHES[verb, kind]()
    try:
        found = np.array(VERBS[verb].found(MODELS[kind]), float)
    finally:
        plt.close("all")
    # Noisy runs take fixed steps.
    tolerance = 2e-3 if kind == "Noise" and verb != "jacobian" else VERBS[verb].tolerance
    np.testing.assert_allclose(found, expected(verb, kind), rtol=0, atol=tolerance, strict=True)
    if kind != "Quadratic" and (verb, kind) not in UNAFFECTED:
        assert np.abs(found - expected(verb, "Quadratic")).max() > 20 * tolerance


@pytest.mark.parametrize(
    ("search", "kind"),
    [
        ("find_cycle", "Nonlinear"),
        pytest.param("find_cycle", "Quadratic", marks=pytest.mark.exhaustive),
        pytest.param("find_hopf", "Quadratic", marks=pytest.mark.exhaustive),
        pytest.param("find_fold", "Nonlinear", marks=pytest.mark.exhaustive),
    ],
)
def test_a_search_finds_nothing_where_there_is_nothing(search, kind):
    parameter = [] if search == "find_cycle" else ["k"]
    assert not getattr(lv, search)(MODELS[kind], *parameter, [1.1, 0.9], throw=False).ok


@pytest.mark.parametrize(("verb", "kind"), cells("no"))
def test_an_unsupported_cell(verb, kind):
    with pytest.raises(lv.InputError, match=CAUSES[kind]):
        VERBS[verb].found(MODELS[kind])
