"""Other times, steps and numbers of paths share a compiled program, and padding changes nothing."""

import contextlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aquajax as aj

KEY = jax.random.key(3)
HARVEST = aj.Event([0.33, 2.0], remove={"x": 0.25})


class Stock(aj.Model):
    states = ("x",)
    r: float = 1.0

    def rates(self, t, state):
        return self.r * state * (1 - state)


@contextlib.contextmanager
def no_compiling(caplog):
    with jax.log_compiles():
        yield
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Stock(), {}),
        (aj.Stochastic(Stock(), 0.2), {"dt": 0.1, "key": KEY}),
        (aj.Fractional(Stock(), 0.8), {"dt": 0.1}),
    ],
    ids=["ordinary", "noise", "memory"],
)
def test_one_run(model, options, caplog):
    def run(ts):
        return aj.simulate(model, 0.1, ts, events=HARVEST, **options)

    run([0, 1])
    with no_compiling(caplog):
        runs = [run(ts) for ts in ([0], [0, 2, 2], np.linspace(0, 5, 300))]
    traced = jax.jit(lambda: run(np.linspace(0, 5, 300)))()
    assert [len(r.ys) for r in runs] == [1, 3, 300] and runs[-1].steps == traced.steps
    assert_allclose(runs[-1].ys, traced.ys, rtol=1e-12)
    assert runs[1].ys[1] == runs[1].ys[2]


def test_noisy_paths(caplog):
    def run(ts, paths):
        model, options = aj.Stochastic(Stock(), 0.2), {"dt": 0.1, "key": KEY, "events": HARVEST}
        return aj.ensemble(model, 0.1, ts, paths=paths, above={"x": 0.5}, **options)

    run(np.arange(9), 2000)
    with no_compiling(caplog):
        padded, whole = run(np.arange(6), 5000), run([0, 1, 2, 3, 4, 5, 20, 30, 40], 5000)
    assert_allclose(padded.mean, whole.mean[:6], rtol=1e-13)
    assert_allclose(padded.quantile(0.9), whole.quantile(0.9)[:6], rtol=1e-13)
    assert_allclose(padded.crossings[0].probability, whole.crossings[0].probability[:6], rtol=1e-13)


def test_draws(caplog):
    def run(ts, draws):
        r = np.linspace(0.5, 2, draws)
        ys = aj.ensemble(Stock(r), 0.1, ts, keep=True).ys[..., 0]
        assert_allclose(np.asarray(ys), 1 / (1 + 9 * np.exp(-np.outer(r, ts))), rtol=1e-8)

    most = 8 * 256 * jax.device_count()
    run(np.arange(9), most)
    with jax.log_compiles():
        run(np.linspace(0, 3, 6), most * 2 // 3)
    assert "run_round" not in caplog.text


def test_a_delay_that_closes_over_a_traced_value_keeps_its_gradient():
    def end(tau):
        class Lagged(aj.Model):
            states = ("x",)

            def lags(self):
                return {"past": aj.Lag("x", tau)}

            def rates(self, t, state, past):
                return state * (1 - past)

        return aj.simulate(aj.Stochastic(Lagged(), 0.1), 0.5, [0, 3], dt=0.1, key=KEY).ys[-1, 0]

    assert_allclose(jax.grad(end)(0.73), jax.jacfwd(end)(0.73), rtol=1e-9)
