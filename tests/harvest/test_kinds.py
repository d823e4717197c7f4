"""Every kind of model gets the plan of a plain model that is known to be the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import aquajax as aj
from aquajax.core._checks import generator
from aquajax.models import GordonSchaefer

pytestmark = pytest.mark.slow

MONEY = {"price": 5, "cost": 1, "discount": 0.05}
PLAN = MONEY | {"horizon": 12, "steps": 12, "max_effort": 40}
RISK = {"key": jax.random.key(0), "paths": 50, "fresh_paths": 50, "iterations": 10}


class Stock(aj.Model):
    states = ("x",)
    effort_parameter = "E"
    r: float = 0.5
    E: float = 0.0

    def catch(self, t, state):
        return 0.01 * self.E * state[0]

    def rates(self, t, state):
        return self.r * state * (1 - state / 100) - self.catch(t, state)


class Crowded(Stock):
    """Crowding acts through a state that follows the stock at once."""

    states = ("x", "crowding")

    def rates(self, t, state):
        x, crowding = state
        return self.r * x * (1 - crowding) - self.catch(t, state), 1e7 * (x / 100 - crowding)


class Poisoned(Stock):
    """A third of the stock dies within a day, at a time that is not declared."""

    def rates(self, t, state):
        deaths = jnp.where((t > 4.3) & (t < 4.3 + 1e-3), 1e3 * np.log(1.5), 0)
        return super().rates(t, state) - deaths * state


class Protected(Stock):
    """Nothing may be caught below a reference stock."""

    reference: float = 70.0

    def catch(self, t, state):
        return jnp.where(state[0] > self.reference, super().catch(t, state), 0)


class Lagged(Stock):
    tau: float = 1.0

    def lags(self):
        return {"then": aj.Lag("x", self.tau)}

    def rates(self, t, state, then):
        return self.r * state * (1 - then / 100) - self.catch(t, state)


DIE_OFF = aj.Event(4.3005, remove={"x": 1 / 3})


def test_a_stiff_schedule_is_that_of_its_slow_limit_with_its_derivative():
    plain = aj.optimal_effort(Stock(), 90, **PLAN)
    stiff = aj.optimal_effort(Crowded(), (90, 0.9), **PLAN)
    np.testing.assert_allclose(stiff.effort, plain.effort, atol=0.01)

    def value(r, kind=Crowded, y0=(90, 0.9)):
        return aj.optimal_effort(kind(r=r), y0, **PLAN).value

    slope = (value(0.5001, Stock, 90) - value(0.4999, Stock, 90)) / 2e-4
    found = jax.jit(jax.value_and_grad(value))(0.5)
    np.testing.assert_allclose(found, [plain.value, slope], rtol=1e-4)


def test_a_pulse_that_is_not_declared_acts_as_the_event_that_it_is():
    event = aj.optimal_effort(Stock(), 90, **PLAN, events=DIE_OFF)
    pulse = aj.optimal_effort(Poisoned(), 90, **PLAN)
    assert pulse.value == pytest.approx(float(event.value), rel=1e-5)
    np.testing.assert_allclose(pulse.effort, event.effort, atol=0.02)
    assert event.value < 0.95 * aj.optimal_effort(Stock(), 90, **PLAN).value
    again = aj.simulate(aj.Forced(Stock(), **event.forcing), 90, event.ts, events=DIE_OFF)
    np.testing.assert_allclose(event.ys, again.ys, rtol=1e-6)


def test_a_plan_with_events_has_the_derivatives_of_its_differences():
    def outputs(r):
        plan = aj.optimal_effort(Stock(r=r), 90, **PLAN, events=DIE_OFF)
        return jnp.stack([plan.value, plan.effort[7], plan["x"][-1]])

    differences = (outputs(0.501) - outputs(0.499)) / 2e-3
    np.testing.assert_allclose(jax.jacrev(outputs)(0.5), differences, rtol=1e-3)


def test_a_stock_that_slides_on_its_reference_yields_its_growth():
    fixed = PLAN | {"min_effort": 30, "max_effort": 30, "discount": 0, "cost": 0}
    plan = aj.optimal_effort(Protected(), 90, **fixed)
    np.testing.assert_allclose(plan.catch[3:], 0.5 * 70 * 0.3, rtol=1e-6)
    free = aj.optimal_effort(Protected(), 90, **PLAN)
    np.testing.assert_allclose(free.effort[4:], 15, rtol=1e-3)


def test_a_steady_stock_held_on_its_reference_yields_its_growth():
    curve = aj.yield_curve(Protected(), [10, 20, 500])
    np.testing.assert_allclose(curve.catch, [8, 10.5, 10.5], rtol=1e-9)
    assert curve.stable.all()
    best = aj.mey(Protected(), price=5, cost=1)
    np.testing.assert_allclose([best.effort, best.catch], [15, 10.5], rtol=1e-7)
    assert aj.open_access(Protected(), price=5, cost=1).effort == pytest.approx(52.5)
    assert aj.msy(Protected()).catch == pytest.approx(10.5)
    assert aj.msy(Protected(reference=40.0)).effort == pytest.approx(25)


def test_a_fixed_lag_moves_the_schedule_to_its_own_golden_rule():
    rest = aj.golden_rule(Lagged(), **MONEY)
    x, late = float(rest["x"]), np.exp(-0.05)
    effort = 50 * (1 - x / 100)
    shadow = 5 - 100 / x
    assert 0.05 * shadow == pytest.approx(0.05 * effort - shadow * late * x / 200, rel=1e-9)
    plan = aj.optimal_effort(Lagged(), x, **PLAN | {"horizon": 40, "steps": 20})
    assert plan["x"][2:6].mean() == pytest.approx(x, rel=1e-3)
    assert abs(x - aj.golden_rule(GordonSchaefer(), **MONEY)["x"]) > 0.5


def test_msy_says_whether_its_equilibrium_survives_the_lag():
    """It does while r tau / 2 is below pi / 2."""
    short, long = aj.msy(Lagged(tau=6.2)), aj.msy(Lagged(tau=6.4))
    np.testing.assert_allclose([short.catch, long.catch], 12.5)
    assert short.stable and "survives" in short.summary() and not short.warnings
    assert not long.stable and "does not survive" in long.warnings[0]
    assert aj.yield_curve(Lagged(tau=6.4), [25, 27]).stable.tolist() == [False, True]


def test_no_nearby_plan_with_memory_earns_more():
    plan = aj.optimal_effort(aj.Fractional(Stock(), 0.8), 90, **PLAN)

    def value(efforts):
        ts = np.linspace(0, 12, 2401)
        model = aj.Fractional(aj.Forced(Stock(), E=aj.Steps(np.arange(1, 12), efforts)), 0.8)
        x, middles = aj.simulate(model, 90, ts, dt=0.005)["x"], ts[1:] - 0.0025
        rents = (0.025 * (x[1:] + x[:-1]) - 1) * np.repeat(efforts, 200)
        return np.sum(rents * np.exp(-0.05 * middles)) * 0.005

    best = value(plan.effort)
    assert plan.value == pytest.approx(float(best), rel=3e-5)
    for nudge in 0.3 * np.random.default_rng(0).normal(size=(6, 12)):
        assert value(np.clip(plan.effort + nudge, 0, 40)) < best


@pytest.mark.parametrize(
    "model, y0, events",
    [
        (Poisoned(), 90, None),
        (Stock(), 90, DIE_OFF),
        (Crowded(), (90, 0.9), DIE_OFF),
    ],
)
def test_paths_with_a_trace_of_noise_earn_what_the_plan_does(model, y0, events):
    noisy = aj.Stochastic(model, sigma={"x": 1e-6})
    plan = aj.robust_effort(noisy, y0, **PLAN, **RISK, rule="constant", events=events)
    exact = aj.optimal_effort(Stock(), 90, **PLAN, events=DIE_OFF)
    assert plan.scores["noise-free plan"].mean == pytest.approx(float(exact.value), rel=3e-3)
    assert not any("too long" in warning for warning in plan.warnings)


def test_a_fit_with_a_lag_is_planned_from_its_whole_past():
    years = np.arange(9.0)
    seen = aj.simulate(Lagged(E=30), 100, years)["x"] * (1 + 1e-4 * np.cos(3 * years))
    surveys = aj.read(pd.DataFrame({"year": years, "x": seen}), time="year", value="x")
    fit = aj.fit(Lagged(E=30), surveys, free=["r"])
    plan = aj.robust_effort(fit, **PLAN, **RISK | {"paths": 1001}, rule="constant", dt=0.1)

    model = aj.Forced(Lagged(), E=aj.Steps([8.0], [30.0, float(plan.constant)]))
    ts = np.linspace(8, 20, 1201)
    x = aj.simulate(model, 100, np.append(0, ts))["x"][1:]
    rents = (0.05 * x - 1) * plan.constant * np.exp(-0.05 * (ts - 8))
    assert plan.value == pytest.approx(np.trapezoid(rents, ts), rel=1e-3)


def test_draws_with_memory_earn_what_each_does_alone():
    orders = np.repeat([0.7, 0.9], 50)
    plan = aj.robust_effort(aj.Fractional(Stock(), orders), 90, **PLAN, **RISK, rule="constant")

    def value(order):
        ts = np.linspace(0, 12, 1201)
        x = aj.simulate(aj.Fractional(Stock(E=plan.constant), order), 90, ts, dt=0.01)["x"]
        return np.trapezoid((0.05 * x - 1) * plan.constant * np.exp(-0.05 * ts), ts)

    scored = orders[generator(RISK["key"]).permutation(100)][50:]
    share = np.mean(scored == 0.7)
    assert plan.value == pytest.approx(share * value(0.7) + (1 - share) * value(0.9), rel=3e-3)
