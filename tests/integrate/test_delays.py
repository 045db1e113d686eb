import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scenarios import hutchinson, rivals_with_juveniles, seasonal
from scipy.integrate import quad
from scipy.special import i0e, lambertw

import lvjax as lv

LINEAR = lv.Equations({"x": "b*x(t - tau)"}, {"b": -1, "tau": 1})
TWO_DELAYS = lv.Equations(
    {"x": "x*(r - x(t - p)/2 - y)", "y": "c*x(t - q)*y(t - q) - y/2"},
    {"r": 1, "c": 0.4, "p": 2**-0.5, "q": 1.3},
)
TS = np.linspace(0, 8, 5)


def by_steps(b, tau, t):
    """The solution of x' = b x(t - tau) from the history 1, a polynomial on each interval."""
    laps = range(int(t / tau) + 2)
    return sum(b**k * (t - (k - 1) * tau) ** k / math.factorial(k) for k in laps)


def test_sensitivity_reads_a_history():
    # Within the first delay, x = 1 + b h t from the history h.
    found = lv.sensitivity(LINEAR, 1, [0, 0.5, 1], wrt="b", history=3)
    np.testing.assert_allclose(found["b"][:, 0], [0, 1.5, 3], rtol=1e-7)


@pytest.mark.parametrize(
    ("tau", "mortality", "early", "late"),
    [
        (np.pi / 4, 1, [9.0022023, 8.9380527e-8, 19.393560, 2.2201529e-7], {}),
        (np.pi / 2, 1, [3.9155780, 4.1458703e-3, 11.671901, 7.4325182e-3], {1: 5.8608e-64}),
        (np.pi, 1, [0.59631109, 0.36165651, 1.9574879, 0.55446636], {0: 0.36964299, 1: 0.43085494}),
        (np.pi / 4, 4, [0.50320308, 0.37903082, 0.45983876, 0.57981574], {}),
    ],
)
def test_stage_structured_reference_values(tau, mortality, early, late):
    sol = lv.simulate(rivals_with_juveniles(tau, mortality), [1, 1], np.pi * np.array([0, 4, 80]))
    np.testing.assert_allclose(sol.xs[1], early, rtol=1e-6)
    for species, value in late.items():
        assert sol.xs[2, species] == pytest.approx(value, rel=1e-6 if value > 1e-9 else 1e-5, abs=0)
    assert (sol.xs[2, 1] > 0.1) == (tau * mortality > 3)
    # However scarce, the juveniles stay in proportion to the adults that bore them.
    assert 0.1 < sol.xs[2, 3] / sol.xs[2, 1] < 10


def test_juveniles_are_the_survivors_of_pulsed_births():
    model = lv.StageStructured(
        birth=lv.Pulses(base=0, height=100, times=-0.5, width=0.02, period=1),
        mortality=seasonal(0.5, sin=0.4),
        tau=1.7,
        a=[[0.0]],
        species="fox",
    )

    def surviving(born, until, adults):
        return 100 * adults * np.exp(-0.5 * (until - born) + 0.4 * (np.cos(until) - np.cos(born)))

    def cohort(start, until):
        return quad(lambda t: surviving(t, until(t), np.exp(t)), start, start + 0.02)[0]

    sol = lv.simulate(model, 1, [0, 0.4], history=jnp.exp)
    assert sol.species == ("fox", "juvenile fox")
    waiting = [cohort(-1.5, lambda t: 0) + cohort(-0.5, lambda t: 0), cohort(-0.5, lambda t: 0.4)]
    np.testing.assert_allclose(sol.xs[:, 1], waiting, rtol=1e-7)
    assert sol.xs[1, 0] == pytest.approx(1 + cohort(-1.5, lambda t: t + 1.7), rel=1e-7)


def test_closed_forms_for_any_delay_down_to_zero():
    taus = [0, 0.05, 0.7, 1, 30]
    sol = lv.ensemble(LINEAR.replace(b=-0.3), 1, TS, grid={"tau": taus}, rtol=1e-10)
    exact = [[by_steps(-0.3, tau, t) if tau else np.exp(-0.3 * t) for t in TS] for tau in taus]
    np.testing.assert_allclose(sol.xs[..., 0], exact, rtol=1e-8)


@pytest.mark.parametrize(
    ("solver", "order", "steps"),
    [
        (diffrax.Tsit5(), 5, (8, 32)),
        (diffrax.Bosh3(), 3, (16, 64)),
        pytest.param(diffrax.Dopri8(), 8, (2, 4), marks=pytest.mark.exhaustive),
        pytest.param(diffrax.Euler(), 1, (100, 400), marks=pytest.mark.exhaustive),
    ],
)
def test_order_of_convergence(solver, order, steps):
    # On [0, 2 tau], Hutchinson's equation has the closed form below; its start is a corner.
    r, k, tau, x0, t = 1.8, 2, 1.37, 0.4, 2.74
    growth = r * (1 - x0 / k)
    exact = (
        np.log(x0)
        + growth * tau
        + r * (t - tau)
        - r * x0 * np.expm1(growth * (t - tau)) / (k * growth)
    )
    errors = [
        abs(
            lv.simulate(hutchinson(tau=tau), x0, [0, t], solver=solver, dt=tau / count).log_xs[
                -1, 0
            ]
            - exact
        )
        for count in steps
    ]
    assert np.log(errors[0] / errors[1]) / np.log(steps[1] / steps[0]) > order - 0.5


def test_an_implicit_solver_takes_delays():
    sol = lv.simulate(LINEAR.replace(b=-0.3), 1, TS, solver=diffrax.Kvaerno3(), rtol=1e-7)
    np.testing.assert_allclose(sol.xs[:, 0], [by_steps(-0.3, 1, t) for t in TS], rtol=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_two_unrelated_delays_agree_with_jitcdde():
    jitcdde = pytest.importorskip("jitcdde")
    y, t = jitcdde.y, jitcdde.t
    peer = jitcdde.jitcdde(
        [y(0) * (1 - y(0, t - 2**-0.5) / 2 - y(1)), 0.4 * y(0, t - 1.3) * y(1, t - 1.3) - y(1) / 2],
        delays=[2**-0.5, 1.3],
        verbose=False,
    )
    peer.constant_past([1.0, 0.5])
    peer.generate_lambdas(simplify=False)  # It then needs no C compiler.
    peer.set_integration_parameters(rtol=1e-9, atol=1e-11, first_step=1e-6, min_step=1e-14)
    peer.adjust_diff(1e-9)
    expected = [peer.integrate(time) for time in TS[1:]]
    np.testing.assert_allclose(lv.simulate(TWO_DELAYS, [1, 0.5], TS).xs[1:], expected, rtol=1e-6)


def test_forward_reverse_and_finite_differences_agree():
    """In rates, both delays, the start, a history that jumps there, and the time of a harvest."""

    def outcome(p, mode="reverse"):
        model = lv.Scenario(
            TWO_DELAYS.replace(r=p[0], p=p[1], q=p[2]),
            interventions=lv.Harvest("x", times=p[3], fraction=0.5),
        )
        sol = lv.simulate(
            model,
            [p[4], 0.5],
            TS,
            history=lambda t: [1 + p[5] * jnp.sin(3 * t), 0.2],
            rtol=1e-11,
            mode=mode,
            history_steps=512,
        )
        return sol.xs[-1] @ jnp.array([1.0, 2.0])

    # Equal delays make breaks coincide, the hardest case.
    point = jnp.array([1.0, 0.9, 0.9, 2.5, 1.4, 0.3])
    shifts = 1e-6 * jnp.eye(6)
    values = jax.jit(jax.vmap(outcome))(jnp.concatenate([point + shifts, point - shifts]))
    differences = (values[:6] - values[6:]) / 2e-6
    forward = jax.jit(jax.jacfwd(lambda p: outcome(p, "forward")))(point)
    np.testing.assert_allclose(forward, differences, rtol=2e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(outcome))(point), forward, rtol=1e-7)


def test_derivatives_at_an_equilibrium_and_at_no_delay():
    found = lv.sensitivity(hutchinson(r=1.2), 2, TS, wrt=["x0", "tau"])
    np.testing.assert_allclose(found["x0"][:, 0, 0], [by_steps(-1.2, 1, t) for t in TS], atol=1e-6)
    # While x is tiny, a short delay tau changes log x by tau r^2 (x(t) - x0) / (k r).
    found = lv.sensitivity(hutchinson(r=1, tau=0), 1e-7, TS, wrt=["x0", "tau"])
    x = found.solution.xs[1:, 0]
    np.testing.assert_allclose(found["tau"][1:, 0], x * (x - 1e-7) / 2, rtol=2e-3)


@pytest.mark.exhaustive
def test_the_gradient_of_an_ensemble_in_its_delays():
    taus = np.linspace(0.55, 1.15, 40)
    slopes = jax.grad(lambda tau: lv.ensemble(LINEAR.replace(tau=tau), 1, [0, 3]).xs[:, -1].sum())(
        taus
    )
    exact = [(by_steps(-1, tau + 1e-6, 3) - by_steps(-1, tau - 1e-6, 3)) / 2e-6 for tau in taus]
    np.testing.assert_allclose(slopes, exact, atol=1e-6)


def test_memory_is_set_by_the_delay():
    rate = lambertw(0.01).real
    sol = lv.simulate(
        LINEAR.replace(b=0.01), 1, [0, 5000], history=lambda t: jnp.exp(rate * t), history_steps=64
    )
    assert sol.steps > 5000
    assert sol.log_xs[-1, 0] == pytest.approx(5000 * rate, abs=1e-6)


def test_a_full_history_is_enlarged_or_reported():
    model = lv.Equations({"x": "cos(40*t) - 0.1*x(t - 20)"})
    assert lv.simulate(model, 3, [0, 19], throw=False, history_steps=256).status == "history full"
    assert lv.simulate(model, 9, [0, 19], rtol=1e-7).xs[-1, 0] == pytest.approx(
        np.sin(760) / 40 - 8.1, rel=1e-4
    )


def test_the_jumps_of_a_history_are_landed_on_and_differentiated():
    model = lv.Equations({"x": "x*(1 - x(t - 1))", "y": "-y*y(t - 0.5)"})

    def logs(start, width):
        pulse = lv.Pulses(base=1, height=1 / width, times=start, width=width)
        return lv.simulate(model, [1, 1], [0, 0.5], history={"x": pulse, "y": 2}).log_xs[-1]

    # By t = 0.5 the delayed term has read the whole of an early pulse, and half of a late one.
    for start, width, area, slope in [(-0.8, 1e-6, 1, 0), (-0.6, 0.2, 0.5, 5)]:
        found, tangent = jax.value_and_grad(lambda s, w: logs(s, w).sum())(start, width)
        np.testing.assert_allclose([found, tangent], [-area - 1, slope], atol=1e-7)


def test_a_smooth_bump_in_a_history_is_seen_from_rest():
    model = lv.Equations({"x": "x*(1 - x(t - 1))"})
    sol = lv.simulate(model, 1, [0, 1], history=lambda t: 1 + jnp.exp(-(((t + 0.37) / 0.01) ** 2)))
    assert sol.log_xs[-1, 0] == pytest.approx(-0.01 * np.pi**0.5, abs=1e-7)


def test_the_first_juveniles_include_those_of_a_pulse_in_the_history():
    model = lv.StageStructured(birth=2, mortality=0, tau=2, a=[[1]])
    pulse = lv.Pulses(base=1, height=1000, times=-0.77, width=1e-3)
    assert lv.simulate(model, [1], [0, 0.1], history=pulse).xs[0, 1] == pytest.approx(6, rel=1e-9)


def test_a_delay_of_many_seasons_is_integrated_in_full():
    daily = lv.TimeFunction(lambda t: 0.02 * (1 + jnp.sin(2 * np.pi * t)), period=1)
    model = lv.StageStructured(birth=2, mortality=daily, tau=64, a=[[1]])
    np.testing.assert_allclose(lv.theory.stage_degree(model, np.array([0.25, 0.75])), 1.28)

    peak = lv.TimeFunction(lambda t: jnp.exp(200 * (jnp.cos(2 * np.pi * t + 2) - 1)), period=1)
    model = lv.StageStructured(birth=peak, mortality=0, tau=12, a=[[1]])
    assert lv.simulate(model, [1], [0, 0.1]).xs[0, 1] == pytest.approx(12 * i0e(200), rel=1e-6)


def test_the_seasons_of_a_history_limit_the_step():
    peak = lv.TimeFunction(lambda t: jnp.exp(200 * (jnp.cos(8 * np.pi * t + 2) - 1)), period=0.25)
    sol = lv.simulate(lv.Equations({"x": "x*x(t - 10)"}), 1, [0, 10], history=peak)
    assert sol.log_xs[-1, 0] == pytest.approx(10 * i0e(200), rel=1e-6)
