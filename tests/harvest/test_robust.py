import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import aquajax as aj
from aquajax.core._checks import generator
from aquajax.harvest.robust._risk import Score, tail_mean
from aquajax.harvest.robust._robust import _Today
from aquajax.models import GordonSchaefer

NOISY = aj.Stochastic(GordonSchaefer(), sigma=0.2)
TERMS = {
    "price": 5,
    "cost": 1,
    "discount": 0.05,
    "horizon": 20,
    "steps": 20,
    "max_effort": 60,
    "collapse": 25,
    "max_collapse": 0.5,
    "terminal_value": 0,
    "key": jax.random.key(0),
    "paths": 400,
    "fresh_paths": 2000,
    "iterations": 90,
    "dt": 0.5,
}


def plan_for(model=NOISY, **changes):
    return aj.robust_effort(model, 90, **TERMS | changes)


def by_euler(effort_at, paths=4000, substeps=200):
    """Present values, and the least stock at each half year, from an independent scheme."""
    rng, dt = np.random.default_rng(0), 1 / substeps
    x, values, least = np.full(paths, 90.0), np.zeros(paths), np.full(paths, 90.0)
    for i in range(20 * substeps):
        if i % substeps == 0:
            effort = effort_at(i // substeps, x)
        values += np.exp(-0.05 * i * dt) * (0.05 * x - 1) * effort * dt
        x = x * (1 + (0.5 - 0.005 * x - 0.01 * effort) * dt + 0.2 * rng.normal(0, dt**0.5, paths))
        if (i + 1) % (substeps // 2) == 0:
            least = np.minimum(least, x)
    return values, least


def test_a_feedback_rule_beats_the_constant_and_earns_what_it_says():
    plan = plan_for(max_collapse=0.1)
    values, least = by_euler(lambda step, x: plan.effort_at(x))
    score, constant = plan.score, plan.scores["best constant"]
    assert plan.value == pytest.approx(values.mean(), abs=5 * score.mean_stderr)
    assert score.mean_stderr == pytest.approx(values.std() / 2000**0.5, rel=0.1)
    assert score.collapse == pytest.approx(np.mean(least < 25), abs=5 * score.collapse_stderr)
    assert plan.slope > 0 and constant.shortfall > 10 * constant.shortfall_stderr
    assert constant.shortfall_stderr < constant.mean_stderr / 2
    assert list(plan.to_dataframe()["plan"]) == ["feedback", "best constant", "noise-free plan"]
    assert "set E by the stock" in plan.summary() and len(plan.by_step()) == 20
    for show in ("rule", "E", "x"):
        assert plan.plot(show=show).get_ylabel()


@pytest.mark.slow
def test_without_noise_the_schedule_is_the_deterministic_optimum():
    plan = plan_for(NOISY.replace(sigma=0), rule="schedule", collapse=1)
    exact = aj.optimal_effort(
        GordonSchaefer(),
        90,
        floor=1,
        **{k: TERMS[k] for k in ("price", "cost", "discount", "horizon", "steps", "max_effort")},
        terminal_value=0,
    )
    assert plan.scores["noise-free plan"].mean == pytest.approx(float(exact.value), rel=1e-5)
    assert exact.value * (1 - 1e-3) < plan.value < exact.value * (1 + 1e-5)


@pytest.mark.parametrize("rule", ["schedule", "constant"])
@pytest.mark.slow
def test_a_cap_on_collapse_holds_on_fresh_paths_and_costs_something(rule):
    free, capped = plan_for(rule=rule), plan_for(rule=rule, max_collapse=0.1)
    assert plan_for(rule=rule, fresh_paths=40_000).score.collapse > 0.15
    assert 0.04 < capped.score.collapse < 0.1 + 2 * capped.score.collapse_stderr
    assert capped.value < free.value


@pytest.mark.slow
def test_cvar_gives_up_mean_for_the_worst_paths():
    wild = {"model": NOISY.replace(sigma=0.4), "rule": "constant", "collapse": 1e-9}
    neutral, careful = plan_for(**wild), plan_for(**wild, cvar=0.1)
    assert careful.constant < 0.9 * neutral.constant
    assert careful.score.cvar > neutral.score.cvar and careful.value < neutral.value


@pytest.mark.slow
def test_draws_are_split_and_the_best_constant_is_that_of_the_closed_form():
    r = np.linspace(0.3, 0.9, 600)
    terms = TERMS | {"collapse": None, "max_collapse": None, "paths": 100, "fresh_paths": 100}
    plan = aj.robust_effort(GordonSchaefer(r=r), 90, **terms, rule="constant")

    def values(effort, r):
        t, net = (np.arange(2000) + 0.5) / 100, r[:, None] - 0.01 * effort
        x = 90 * np.exp(net * t) / (1 + 0.9 * r[:, None] * np.expm1(net * t) / net)
        return (np.exp(-0.05 * t) * (0.05 * x - 1) * effort).sum(axis=1) / 100

    assert np.argmax([values(plan.constant + d, r).mean() for d in (-2, 0, 2)]) == 1
    order = generator(TERMS["key"]).permutation(600)
    broken, r = np.where(np.arange(600) == order[0], 1e30, r), r[order]
    with pytest.raises(aj.SolveError, match="1 of 300 paths became NaN"):
        aj.robust_effort(GordonSchaefer(r=broken), 90, **terms, rule="constant")
    best, means = plan.constant, [values(plan.constant + d, r[:300]).mean() for d in (-0.5, 0, 0.5)]
    assert np.argmax(means) == 1
    assert plan.paths == 300 and plan.value == pytest.approx(values(best, r[300:]).mean(), rel=1e-5)


@pytest.mark.slow
def test_the_efforts_are_those_set_after_an_event_and_idle_measures_of_risk_are_flagged():
    halved = aj.Event(4, remove={"x": 0.5})
    plan = plan_for(events=halved, collapse=0, max_collapse=None, cvar=0.02, fresh_paths=101)
    seen = plan.stocks[:, :-1, 0] * np.where(np.arange(20) == 4, 0.5, 1)
    np.testing.assert_allclose(plan.efforts[..., 0], plan.effort_at(seen), atol=1e-9)
    assert plan.slope > 0 and "too few" in plan.warnings[0] and "above zero" in plan.warnings[1]


@pytest.mark.slow
def test_a_search_without_a_slope_says_so():
    def worth(model, t, state):
        return jnp.where(state[0] < 60, jnp.sqrt(60 - state[0]), 0) / 1000

    changes = {"collapse": None, "max_collapse": None, "fresh_paths": 400}
    plan = plan_for(NOISY.replace(sigma=0.4), terminal_value=worth, **changes)
    assert plan.slope == 0 and any("NaN or infinite" in warning for warning in plan.warnings)


def test_an_event_before_the_plan_of_a_fit_is_flagged():
    today = _Today(NOISY, np.ones(1), clock={"begin": 2020.0})
    early, late = (aj.Event(t, remove={"x": 0.5}) for t in (5, 2025))
    assert "add 2020" in today.missed((late, early))[0] and not today.missed((late,))


def test_cvar_and_its_standard_error_on_normal_samples():
    samples = np.random.default_rng(0).normal(size=(400, 1000))
    scores = [Score._of(v, v, v, 0.1, 1.0) for v in samples]
    cvars = [score.cvar for score in scores]
    assert np.mean(cvars) == pytest.approx(-norm.pdf(norm.ppf(0.1)) / 0.1, abs=0.015)
    assert np.mean([s.cvar_stderr for s in scores]) == pytest.approx(np.std(cvars), rel=0.1)
    assert tail_mean(samples[0], 0.1) == pytest.approx(cvars[0])


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"model": GordonSchaefer()}, "Nothing is uncertain"),
        ({"model": GordonSchaefer(r=np.ones(20))}, "at least 50"),
        ({"rule": "clever"}, "Unknown rule"),
        ({"price": -1}, "price is -1"),
        ({"cvar": 2}, "cvar is 2"),
        ({"collapse": None}, "needs a level"),
        ({"collapse": 95}, "starts below it"),
        ({"collapse": 80, "max_collapse": 0.05}, "No constant effort"),
        ({"max_collapse": 0.001}, "cannot be measured"),
        ({"paths": 10**9}, "100,000"),
        ({"dt": 1e-9}, "random numbers"),
        ({"key": None}, "random key"),
        ({"stock": "y"}, "Unknown stock"),
    ],
)
def test_bad_requests_are_refused(changes, words):
    with pytest.raises(aj.InputError, match=words):
        plan_for(**changes)
