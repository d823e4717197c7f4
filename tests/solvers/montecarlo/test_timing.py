"""Undeclared switches, triggers and delays, in noisy paths and in ensembles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import aquajax as aj
from tests.solvers.montecarlo.systems import KEY, UNIT, Linear, assert_within, gbm, kept, run


class Dosed(aj.Model):
    """A brief dose at `first`, and again every 0.4."""

    states = ("x",)
    first: float = 0.07

    def rates(self, t, state):
        return jnp.where((t - self.first) % 0.4 < 1e-4, 1e4, 0.0)


def test_brief_doses_are_not_stepped_over():
    model = aj.Stochastic(Dosed(), 0.0)
    path = aj.simulate(model, 0.0, UNIT, key=KEY, dt=0.125)
    np.testing.assert_allclose(path.ys[:, 0], [0, 2, 3], rtol=1e-8)
    firsts = np.array([0.07, 0.15, 0.3])
    e = kept(model.replace(first=firsts), 0.0, paths=None)
    np.testing.assert_allclose(e.ys[:, :, 0], [[0, 2, 3], [0, 1, 3], [0, 1, 2]], rtol=1e-8)


def test_a_fractional_solve_finds_them_too():
    ages = 1 - np.array([0.07, 0.47, 0.87])
    right = 1e4 * (ages**0.6 - (ages - 1e-4) ** 0.6).sum() / special.gamma(1.6)
    path = aj.simulate(aj.Fractional(Dosed(), 0.6), 0.0, UNIT, dt=0.125)
    assert path.ys[-1, 0] == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
def test_the_gradient_reaches_the_time_of_an_undeclared_switch():
    def mean(opens):
        season = aj.Forced(Linear(), r=lambda t: jnp.where(t > opens, -0.8, 0.0))
        return run(aj.Stochastic(season, 0.2), paths=500, quantiles=False).mean[-1, 0]

    value, slope = jax.jit(jax.value_and_grad(mean))(0.33)
    assert float(slope) == pytest.approx(0.8 * float(value), rel=0.05)


def test_a_noisy_stock_that_is_halved_at_a_level_has_its_known_distribution():
    """Below the level, the logarithm is a drifting Brownian motion that is put back by log 2. In
    the long run it lies (log 2) / 2 + sigma² / (2 drift) below the level."""
    rule = aj.Event(aj.When("x", above=2.0), remove={"x": 0.5})
    e = kept(gbm(0.5, r=1.125), ts=[0, 5, 6], paths=20_000, dt=0.05, events=rule, above={"x": 2.2})
    depth = np.log(2 / np.asarray(e.ys[:, -1, 0]))
    assert_within(depth.mean(), np.log(2) / 2 + 0.125, depth.std() / np.sqrt(len(depth)))
    assert e.crossing().probability[-1] < 1e-3


def test_triggers_under_noise_refuse_a_derivative_and_endless_action():
    def path(r):
        rule = aj.Event(aj.When("x", above=1.01), change=lambda t, y: y)
        return aj.simulate(gbm(r=r), 1.0, UNIT, key=KEY, dt=0.125, events=rule).ys[-1, 0]

    with pytest.raises(aj.InputError, match="no derivative"):
        jax.eval_shape(jax.grad(path), 2.0)
    counted = aj.Event(aj.When("P", below=1.5), add={"F": 0.01})
    pond = aj.Stochastic(aj.models.PlanktonFishMussel(), 0.1)
    options = {"key": KEY, "dt": 0.125, "solver": "euler", "throw": False}
    assert aj.simulate(pond, None, UNIT, events=counted, **options).status == aj.Status.ENDLESS


class Echo(aj.Model):
    states = ("x",)
    nonnegative = False
    tau: float = 1.0

    def lags(self):
        return {"earlier": aj.Lag("x", self.tau)}

    def rates(self, t, state, earlier):
        return -earlier


def echo(t, tau):
    """From a past of 1, by the method of steps."""
    k = np.arange(int(t / tau) + 2)
    return np.sum((-(t - (k - 1) * tau)) ** k / special.factorial(k))


def test_a_linear_delay_under_noise_has_the_mean_of_the_delay_equation():
    ts, model = [0, 2, 3], aj.Stochastic(Echo(0.93), 0.3)
    e = run(model, ts=ts, paths=50_000, dt=0.05, quantiles=False)
    assert_within(e.mean[1:, 0], [echo(2, 0.93), echo(3, 0.93)], e.stderr[1:, 0])

    def end(tau):
        return aj.simulate(aj.Stochastic(Echo(tau), 0.0), 1.0, ts, key=KEY, dt=0.001).ys[-1, 0]

    # So many steps are taken in stretches.
    value, slope = jax.jit(jax.value_and_grad(end))(0.93)
    assert value == pytest.approx(echo(3, 0.93), abs=5e-5)
    assert slope == pytest.approx((echo(3, 0.931) - echo(3, 0.929)) / 0.002, rel=0.01)


@pytest.mark.parametrize("noisy", [False, True])
def test_each_path_may_have_a_delay_of_its_own(noisy):
    taus = np.array([0.3, 0.71, 1.4])
    model, key = (aj.Stochastic(Echo(taus), 0.0), KEY) if noisy else (Echo(taus), None)
    e = aj.ensemble(model, 1.0, [0, 3], key=key, dt=0.01, keep=True)
    np.testing.assert_allclose(e.ys[:, -1, 0], [echo(3, tau) for tau in taus], atol=5e-5)


def test_draws_without_noise_are_triggered_exactly():
    r, rule = np.linspace(0.5, 3, 9), aj.Event(aj.When("x", above=2.0), remove={"x": 0.5})
    e = aj.ensemble(Linear(r=r), 1.0, UNIT, events=rule, keep=True)
    np.testing.assert_allclose(e.ys[:, -1, 0], np.exp(r % np.log(2)), rtol=1e-7)
