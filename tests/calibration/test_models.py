"""Every kind of model, observation and optimiser."""

import re

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
from pytest import approx
from scipy.special import erfcx, factorial

import aquajax as aj
from aquajax.calibration.problem._options import Options
from aquajax.calibration.problem._predictor import block_program
from aquajax.calibration.problem._setup import build_problem
from tests.calibration.cases import (
    TRUTH,
    YEARS,
    LotkaVolterra,
    bertalanffy,
    cycles,
    estimates,
    noisy,
    warns,
)

STARTS = {"hare0": 30, "lynx0": 4}


class Decay(aj.Model):
    states = ("y",)
    k: float = aj.param(0.5, bounds=(0, None))

    def rates(self, t, state):
        return (-self.k * state[0],)


def pelts(sd=0.0):
    return aj.Records.from_arrays(
        YEARS, dict(zip(("hare", "lynx"), noisy(cycles(), sd), strict=True))
    )


def test_predictions_and_their_jacobian_match_the_closed_form(pooled):
    problem, x, logs = pooled._problem, pooled._optimum.x, pooled._optimum.logs
    found = problem.predict(x[None], logs[None])

    def exact(x):
        return np.log(bertalanffy(problem.data.time, *np.exp(x)))

    slopes = [(exact(x + move) - exact(x - move)) / 2e-6 for move in 1e-6 * np.eye(3)]
    assert found.values[0, 0, :, 0] == approx(exact(x), abs=1e-8)
    assert found.jacobian[0, 0, :, 0] == approx(np.stack(slopes, axis=-1), abs=1e-7)


@pytest.mark.parametrize("factor", [0.2, 4.0])
def test_cycles_fit_from_one_poor_start(factor):
    poor = LotkaVolterra(**{name: factor * value for name, value in TRUTH.items()})
    fit = aj.fit(poor, pelts(), starts=1)
    assert estimates(fit) == approx(TRUTH | STARTS, rel=1e-5)
    assert fit.converged


def test_a_start_that_fails_spoils_no_other():
    fit = aj.fit(LotkaVolterra(), pelts(0.05), starts={"alpha": [0.6, 1e7, 0.4, 0.8]})
    assert (fit.starts.tried, fit.starts.failed) == (4, 1) and fit.starts.agreed >= 2
    assert fit["alpha"].lower < TRUTH["alpha"] < fit["alpha"].upper


def test_missing_values_uneven_times_and_a_scale_for_each_column():
    random = np.random.default_rng(0)
    times = np.r_[0, np.sort(random.uniform(0, 20, 31))]
    hare, lynx = cycles(times)
    columns = {"hare": noisy(hare, 0.02), "lynx": noisy(lynx, 0.2, seed=1)}
    columns["hare"][3::4] = columns["lynx"][1::4] = np.nan
    fit = aj.fit(LotkaVolterra(), aj.Records.from_arrays(times, columns))
    assert fit.n == 48
    for name, truth in {"error_hare": 0.02, "error_lynx": 0.2, **TRUTH}.items():
        assert abs(fit[name].estimate - truth) < 3 * fit[name].stderr


def test_only_a_function_of_the_states_is_observed():
    records = aj.Records.from_arrays(YEARS, {"total": np.array([1, 3]) @ cycles()})
    model = LotkaVolterra(**TRUTH | {"alpha": 1.3, "gamma": 1.7})
    fit = aj.fit(model, records, free=["alpha", "gamma"], y0=[30, 4], observe={"total": "pelts"})
    assert estimates(fit) == approx({"alpha": 0.55, "gamma": 0.8}, rel=1e-5)


def test_the_rate_of_a_delay():
    times = np.linspace(0, 12, 16)
    # y' = −k R and R' = rate (y − R), which is linear; from y = R = 1 with k 0.2 and rate 1.
    values, vectors = map(np.real, np.linalg.eig([[0, -0.2], [1, -1]]))
    y = (vectors[0] * np.linalg.solve(vectors, [1, 1])) @ np.exp(np.outer(values, times))
    fit = aj.fit(aj.Delayed(Decay(), "y", "y", rate=3.0), aj.Records.from_arrays(times, y))
    assert estimates(fit) == approx({"y0": 1, "k": 0.2, "rate": 1}, rel=1e-5)


class Lagging(Decay):
    tau: float = aj.param(0.6, bounds=(0.1, 3))
    stages: int = 0

    def lags(self):
        return {"before": aj.Lag("y", self.tau, stages=self.stages or None)}

    def rates(self, t, state, before):
        return (-self.k * before,)


def test_the_mean_of_a_gamma_lag():
    times, (values, vectors) = (
        np.linspace(0, 12, 16),
        map(np.real, np.linalg.eig([[0, -0.2], [1, -1]])),
    )
    y = (vectors[0] * np.linalg.solve(vectors, [1, 1])) @ np.exp(np.outer(values, times))
    fit = aj.fit(Lagging(stages=1), aj.Records.from_arrays(times, y), starts=2)
    assert estimates(fit) == approx({"y0": 1, "k": 0.2, "tau": 1}, rel=1e-5)
    assert type(fit.model) is Lagging


@pytest.mark.slow
def test_a_fixed_delay_is_itself_fitted():
    # By the method of steps, with k 0.25 and tau 1.2.
    times, n = np.linspace(0, 6, 13), np.arange(7)[:, None]
    y = ((-0.25 * np.maximum(times - (n - 1) * 1.2, 0)) ** n / factorial(n)).sum(axis=0)
    fit = aj.fit(Lagging(), aj.Records.from_arrays(times, y), y0=[1.0], starts=1)
    assert (fit.model.k, fit.model.tau) == approx((0.25, 1.2), rel=1e-5)


def test_an_event_that_a_state_sets_off(tmp_path):
    times, refill = np.arange(10.0), aj.Event(aj.When("y", below=0.5), add={"y": 0.5})
    records = aj.Records.from_arrays(times, np.exp(-(0.3 * times % np.log(2))))
    fit = aj.fit(Decay(k=0.305), records, y0=[1.0], events=[refill], starts=1)
    assert fit["k"].estimate == approx(0.3, rel=1e-6)
    fit.save(tmp_path / "fit.json")
    assert aj.load_fit(tmp_path / "fit.json", model=Decay()).predict(20) == approx(fit.predict(20))


def refilled(level, times):
    return np.exp(-(0.3 * times % -np.log(level)))


@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Tsit5(), marks=pytest.mark.slow)])
def test_each_pond_has_its_own_level_or_none(solver):
    times, levels = np.arange(10.0), {"A": 0.5, "B": 0.7}
    events = {p: aj.Event(aj.When("y", below=x), add={"y": 1 - x}) for p, x in levels.items()}
    table = [*(refilled(level, times) for level in levels.values()), np.exp(-0.3 * times)]
    records = aj.Records.from_arrays(
        np.tile(times, 3), np.ravel(table), group=np.repeat([*"ABC"], 10)
    )
    how = {"pooling": "shared", "starts": 1, "solver": solver}
    fit = aj.fit(Decay(k=0.301), records, y0=[1.0], events=events, **how)
    assert fit["k"].estimate == approx(0.3, rel=1e-6) and len(fit._problem.system.triggers) == 1
    assert fit.predict(20, pond="B")[0, 0] == approx(refilled(0.7, 20), rel=1e-5)
    assert fit.predict(20)[0, 0] == approx(np.exp(-6), rel=1e-5)


def test_a_planned_crossing_leaves_the_past_alone():
    times = np.arange(10.0)
    records = aj.Records.from_arrays(times, np.exp(0.1 * times))
    fit = aj.fit(aj.models.Exponential(), records)
    past, ahead = (aj.Event(aj.When("W", above=level), remove={"W": 0.5}) for level in (1.2, 3))
    plan = fit.planned(events=[past, ahead])
    assert plan.predict([5, 10, 12])[:, 0] == approx(np.exp([0.5, 1, 1.2]) * [1, 1, 0.5], rel=1e-6)
    today = plan._outlook(None)
    assert today.y0 == approx([np.exp(0.9)], rel=1e-6) and today.events[1] is ahead


def test_the_time_of_a_jump():
    class Stopping(Decay):
        end: float = aj.param(3.0, bounds=(0, 10))

        def rates(self, t, state):
            return (jnp.where(t < self.end, -self.k * state[0], 0),)

        def jump_times(self):
            return (self.end,)

    times = np.arange(11.0)
    fit = aj.fit(Stopping(), aj.Records.from_arrays(times, np.exp(-0.3 * np.minimum(times, 5.4))))
    assert estimates(fit) == approx({"y0": 1, "k": 0.3, "end": 5.4}, rel=1e-6)


@pytest.mark.slow
def test_the_order_of_a_fractional_model():
    times = np.linspace(0, 4, 11)
    records = aj.Records.from_arrays(times, erfcx(1.5 * np.sqrt(times)))
    fit = aj.fit(aj.Fractional(Decay(), 0.9), records, y0=[1.0], starts=2, dt=0.01)
    assert estimates(fit) == approx({"k": 1.5, "order": 0.5}, rel=3e-3)
    ahead = aj.forecast(fit, [5], paths=20)
    assert ahead.to_dataframe()["median"][0] == approx(erfcx(1.5 * np.sqrt(5)), rel=3e-3)
    assert "no process noise" in ahead.warnings[0]


@pytest.mark.slow
def test_a_stiff_model():
    class Fast(aj.Model):
        states = ("y", "z")
        k: float = aj.param(0.5, bounds=(0, None))

        def rates(self, t, state):
            return -self.k * state[0], 1e7 * (state[0] - state[1])

    times = np.arange(8.0)
    records = aj.Records.from_arrays(times, {"z": np.exp(-0.3 * times)})
    fit = aj.fit(Fast(), records, y0=[1, 1], starts=1)
    assert fit["k"].estimate == approx(0.3, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("width", "depth"), [(3, 1), (48, 2)])
def test_a_network_learns_an_unknown_term(width, depth, tmp_path):
    class Unknown(aj.Model):
        states = ("y",)
        network: eqx.nn.MLP

        def rates(self, t, state):
            return state * self.network(state)

    times = np.linspace(0, 9, 16)
    records = aj.Records.from_arrays(times, noisy(1 / (1 + 19 * np.exp(-times)), 0.005))
    model = Unknown(eqx.nn.MLP(1, 1, width, depth, jnp.tanh, key=jax.random.key(0)))
    fit = aj.fit(model, records, starts=2, steps=150)
    assert ("2,497 weights of 'network' were trained" in fit.summary()) == (depth == 2)
    assert warns(fit, "only the last 49 of the 2,497 weights") == (depth == 2)
    sizes = np.array([0.2, 0.5, 0.8])
    assert jax.vmap(fit.model.network)(sizes[:, None])[:, 0] == approx(1 - sizes, abs=0.03)
    assert fit.draws(5, key=0).network.layers[0].weight.shape == (5, width, 1)
    fit.save(tmp_path / "fit.json")
    assert aj.load_fit(tmp_path / "fit.json", model=model).predict(4) == approx(fit.predict(4))


def test_a_guess_that_rests_at_its_equilibrium_is_left():
    class Settling(aj.Model):
        states = ("y",)
        level: float = aj.param(5.0, bounds=(0, None))

        def rates(self, t, state):
            return 3 * (self.level - state)

    times, values = np.arange(0.0, 200, 20), noisy(np.full(10, 5.0), 0.1)
    fit = aj.fit(Settling(), aj.Records.from_arrays(times, values), y0=[5.0], starts=1)
    assert fit["level"].estimate == approx(np.exp(np.log(values[1:]).mean()), rel=1e-6)


def test_switches_that_nobody_declared():
    class Fished(aj.Model):
        """It grows by 1 a day, but for a brief pulse of loss, and by half of that above a level."""

        states = ("y",)
        loss: float = 100.0
        level: float = 4.0

        def rates(self, t, state):
            pulse = jnp.where((t > 2.3) & (t < 2.31), self.loss, 0)
            return (jnp.where(state[0] > self.level, 0.5, 1) - pulse,)

    times = np.arange(11.0)
    free = 1 + times - 1.5 * (times > 2.3)
    values = np.minimum(free, (free + 5.2) / 2)
    fit = aj.fit(Fished(), aj.Records.from_arrays(times, values), y0=[1.0], starts=1)
    assert estimates(fit) == approx({"loss": 150, "level": 5.2}, rel=1e-6)


@pytest.mark.parametrize("optimiser", [optx.LevenbergMarquardt(1e-8, 1e-8), optax.adam(0.1)])
@pytest.mark.slow
def test_other_optimisers_reach_the_optimum_themselves(optimiser):
    times = np.arange(8.0)
    records = aj.Records.from_arrays(times, noisy(5 * np.exp(-0.1 * times), 0.05))
    fit = aj.fit(aj.models.Exponential(), records, optimiser=optimiser, starts=4, steps=300)
    assert fit["k"].estimate == approx(np.polyfit(times, np.log(records.value), 1)[0], rel=1e-5)
    # Agreement is counted where the optimiser stopped, before the best start is refined.
    assert fit.starts.agreed == 4


def test_it_works_in_float64_without_setup(pooled):
    with jax.enable_x64(False):
        assert aj.fit("bertalanffy", aj.nsukka(), pooling="shared").rss == approx(pooled.rss, 1e-9)


@pytest.mark.parametrize("noise", [False, True])
def test_the_step_exports_for_cuda_without_callbacks(noise):
    model = aj.Stochastic(Decay(), 0.1) if noise else Decay()
    predictor = build_problem(Options(model=model, name=""), aj.nsukka()).predictor
    timeline, noises = predictor.timeline, 1 + noise
    step = block_program(predictor.program(noises, False)._replace(devices=predictor.devices[:1]))
    block = jnp.zeros((1, 2, 2 + noises + 3 + timeline.packed.shape[1], 256))
    text = jax.export.export(step, platforms=["cuda"])(
        predictor.arrays, block, jnp.array([2])
    ).mlir_module()
    assert "stablehlo.while" in text and not re.search(r"custom_call @\w*callback", text)
