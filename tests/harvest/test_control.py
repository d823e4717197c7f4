import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import aquajax as aj

SWITCHES, WARMTH = np.array([0.3, 1.7, 2.0]), np.array([1.0, 2.0, 0.5, 1.5])
EDGES = np.arange(5.0)


class Tank(aj.Model):
    """Weight rises linearly between switches, so that a plan's accounts have a closed form."""

    states = ("W", "N")
    ration: float = aj.param(0.5, bounds=(0, 1))
    warmth: float = 1.0

    def rates(self, t, state):
        return self.ration * self.warmth, 0.0

    def biomass(self, t, state):
        return state[0] * state[1]


FORCED = aj.Forced(Tank(), warmth=aj.Steps(SWITCHES, WARMTH))
OPTIONS = {
    "horizon": 4,
    "steps": 4,
    "vary": {"ration": (0, 1)},
    "remove": {"N": (0, [0, 0, 0.9, 0.9])},
    "stock": {"N": (0, 100)},
    "stocking_price": 1.2,
    "profit": lambda tank, t, state: -0.8 * tank.ration**2 * state[1],
    "terminal_value": "biomass",
    "ceiling": {"biomass": 30},
    "checks": 2,
}


def accounts(decisions):
    """The profit, and the biomass as each step ends."""
    rations, removed, fish = decisions[:4], [0, 0, *decisions[4:6]], decisions[6]
    knots = np.concatenate([[0], SWITCHES, [4]])
    heat = np.diff(np.interp(EDGES, knots, np.append(0, np.cumsum(np.diff(knots) * WARMTH))))
    weight, profit, biomass = 1.0, -1.2 * fish, []
    for ration, share, warmth in zip(rations, removed, heat, strict=True):
        profit += share * fish * weight - 0.8 * ration**2 * fish * (1 - share)
        fish, weight = fish * (1 - share), weight + ration * warmth
        biomass.append(fish * weight)
    return profit + biomass[-1], np.array(biomass)


@pytest.fixture(scope="module")
def plan():
    return aj.optimal_control(FORCED, (1, 0), **OPTIONS)


@pytest.mark.slow
def test_ration_stocking_and_partial_harvests_match_slsqp(plan):
    found = minimize(
        lambda d: -accounts(d)[0],
        [0.5, 0.5, 0.5, 0.5, 0.2, 0.2, 5],
        method="SLSQP",
        bounds=[(0, 1)] * 4 + [(0, 0.9)] * 2 + [(0, 100)],
        constraints={"type": "ineq", "fun": lambda d: 30 - accounts(d)[1]},
        options={"ftol": 1e-13},
    )
    assert plan.value == pytest.approx(-found.fun, rel=1e-7)
    ours = np.concatenate([plan["ration"], plan["remove N"][2:], plan["stock N"][:1]])
    np.testing.assert_allclose(ours, found.x, atol=1e-4)
    assert np.all(plan["remove N"][:2] == 0) and np.all(plan["stock N"][1:] == 0)
    assert 0.05 < found.x[4] < 0.85 and plan.violation < 1e-7


def test_a_plan_replays_in_simulate(plan):
    run = aj.simulate(aj.Forced(FORCED, **plan.forcing), (1, 0), plan.ts, events=plan.events)
    np.testing.assert_allclose(run.ys, plan.ys, rtol=1e-7, atol=1e-9)


def test_a_plan_is_worded_tabled_and_drawn(plan):
    assert "Start by adding" in plan.summary() and "Take from N" in plan.summary()
    assert plan.to_dataframe()["present value"].sum() == pytest.approx(float(plan.value))
    for name in (*plan.names, "W"):
        assert plan.plot(show=name).get_ylabel().startswith(name)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"vary": None, "remove": None, "stock": None}, "nothing to decide"),
        ({"profit": None, "terminal_value": None}, "nothing to earn"),
        ({"vary": {"ration": (0, 2)}}, "outside its bounds"),
        ({"vary": {"ration": (1, 0)}}, "above its upper"),
        ({"vary": {"ration": 1}}, r"as \(lower, upper\)"),
        ({"vary": ["ration"]}, "Give vary as"),
        ({"vary": {"warmth": (0, 1)}}, "warmth"),
        ({"remove": {"N": (0, jnp.ones(3))}}, "one for each step"),
        ({"stock": {"N": (0, [0, 0, 100, 0])}}, "only at time 0"),
        ({"stock": {"M": (0, 1)}}, "Unknown state"),
        ({"stocking_price": -1}, "stocking_price is -1"),
        ({"ceiling": {"W": 0.5}}, "starts above it"),
        ({"profit": lambda state: 0.0}, r"function of \(model, t, state\)"),
        ({"profit": lambda tank, t, state: state}, "one number"),
    ],
)
def test_bad_requests_are_refused(changes, words):
    with pytest.raises(aj.InputError, match=words):
        aj.optimal_control(FORCED, (1, 0), **OPTIONS | changes)
