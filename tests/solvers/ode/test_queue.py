"""Solves that take turns in a few lanes give what they give when each has a lane of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import aquajax as aj
from aquajax.solvers._trajectory import Status
from aquajax.solvers.ode import _queue
from aquajax.solvers.ode._methods import choose_method
from aquajax.solvers.ode._stepper import Stepper

SOLVES = 1000
TS = np.array([0, 0.5, 0.5, 2, 3])


class Fished(aj.Model):
    states = ("x",)
    r: float = 1.0
    opens: float = 1.0

    def rates(self, t, state):
        return state * (self.r - 2 * (t > self.opens))


def test_each_solve_has_its_own_switch_trigger_and_failure():
    random = np.random.default_rng(0)
    r, opens = random.uniform(0.1, 1, SOLVES), random.uniform(0, 3, SOLVES)
    r[[5, 700]] = 1e4
    halving = aj.Event(aj.When("x", above=2), remove={"x": 0.5})
    with pytest.warns(RuntimeWarning, match="2 of 1,000 paths"):
        run = aj.ensemble(
            Fished(r, opens), 1, TS, events=halving, max_steps=2000, keep=True, throw=False
        )
    r, opens = r[:, None], opens[:, None]
    logs = r * np.minimum(TS, opens) % np.log(2) + (r - 2) * np.maximum(TS - opens, 0)
    logs[[5, 700]] = np.nan
    assert_allclose(np.asarray(run.ys)[..., 0], np.exp(logs), rtol=1e-7)


def test_no_lane_waits_for_the_slowest(monkeypatch):
    speeds = jnp.array(np.random.default_rng(0).lognormal(2, 0.6, SOLVES))
    attempt, turns = Stepper.attempt, []

    def counted(*arguments):
        jax.debug.callback(lambda: turns.append(None))
        return attempt(*arguments)

    def begin(numbers):
        def rates(speed, t, y):
            return speed * jnp.stack([y[1], -y[0]])

        y0 = jnp.ones((2, len(numbers)))
        return Stepper.begin(rates, speeds[numbers], 0, 1, y0, choose_method(rtol=1e-8), axes=0)

    monkeypatch.setattr(Stepper, "attempt", counted)
    ys, status, steps = jax.jit(lambda: _queue.solve_in_turn(begin, SOLVES, jnp.ones(1), 1))()
    assert_allclose(ys[0, 0], np.cos(speeds) + np.sin(speeds), atol=1e-6)
    assert_array_equal(status, Status.OK)
    assert steps.mean() < 0.25 * steps.max()
    assert 0.7 < steps.sum() / (len(turns) * _queue.LANES) <= 1
