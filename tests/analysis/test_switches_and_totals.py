import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aquajax as aj
from tests.analysis import zoo


class Managed(aj.Model):
    """Fished at the rate `above` over the reference `level`, and at `below` under it."""

    states = ("x",)
    K: float = 1.0
    level: float = 0.4
    above: float = 0.9
    below: float = 0.1

    def rates(self, t, state):
        (x,) = state
        return (x * (1 - x / self.K) - jnp.where(x > self.level, self.above, self.below) * x,)


class TwoManaged(aj.Model):
    """Competitors, each fished only above its own level."""

    states = ("x", "y")
    level: float = 0.3

    def rates(self, t, state):
        fished = jnp.where(state > jnp.array([0.4, self.level]), 0.9, 0.0)
        return state * (1 - state - 0.5 * state[::-1] - fished)


class Guarded(aj.Model):
    states = ("x", "y")
    K: float = 1.0

    def rates(self, t, state):
        x, y = jnp.abs(state[0]), jnp.where(state[1] > 0, state[1], 0.0)
        eaten = x * y / (0.5 + x)
        return x * (1 - x / self.K) - eaten, 0.6 * eaten - 0.3 * jnp.clip(y, 0, None)


class Exchange(aj.Model):
    """Food becomes flesh at a `ratio`, so food + ratio × flesh is conserved unless it leaks."""

    states = ("food", "flesh")
    uptake: float = 1.0
    ratio: float = 3.0
    leak: float = 0.0

    def rates(self, t, state):
        net = state[1] * (self.uptake * state[0] - 2)
        return -self.ratio * net - self.leak * (state[0] - 5), net


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    "above, below, states, stable",
    [
        (0.9, 0.1, [0.4, 0], [True, False]),
        (0.5, 0.1, [0.5, 0], [True, False]),
        (0.9, 0.6001, [0.3999, 0], [True, False]),
        (0.2, 0.8, [0.2, 0.4, 0.8, 0], [True, False, True, False]),
    ],
)
def test_equilibria_on_a_switch_and_on_either_side(unit, above, below, states, stable):
    found = aj.equilibria(Managed(unit, 0.4 * unit, above, below))
    assert_allclose([e["x"] / unit for e in found], states, rtol=1e-11)
    assert [e.stable for e in found] == stable
    assert len(found.warnings) == (0.4 in states)
    for item in found:
        if item["x"] and not np.isclose(item["x"] / unit, 0.4, rtol=1e-6):
            assert_allclose(item.eigenvalues, -item["x"] / unit, rtol=1e-10)


def test_a_sliding_state_moves_with_its_switch():
    slopes = jax.grad(lambda model: aj.steady_state(model, [0.9])["x"])(Managed())
    assert slopes.parameters == pytest.approx({"K": 0, "level": 1, "above": 0, "below": 0})
    assert "lies on a switch" in aj.steady_state(Managed(), [0.1]).warnings[0]


def test_a_branch_runs_onto_a_switch():
    diagram = aj.continuation(Managed(), "above", (0.2, 1.5))
    (branch,) = [b for b in diagram.branches if not b.absent]
    assert_allclose(branch["x"], np.maximum(1 - branch.values, 0.4), rtol=1e-9)
    assert branch.stable.all() and not diagram.warnings


@pytest.mark.parametrize("level, state", [(0.3, (0.4, 0.3)), (0.95, (0.4, 0.8))])
def test_sliding_on_one_of_two_switches_or_on_both(level, state):
    (found,) = aj.equilibria(TwoManaged(level)).stable
    assert_allclose(found.state, state, rtol=1e-10)
    if level > 0.8:
        assert found.eigenvalues[0] == pytest.approx(-0.8, rel=1e-10)


def test_guards_at_zero_change_no_stability_and_no_threshold():
    guarded, plain = aj.equilibria(Guarded()), aj.equilibria(zoo.Rosenzweig())
    assert_allclose([e.eigenvalues for e in guarded], [e.eigenvalues for e in plain], rtol=1e-10)
    points = aj.continuation(Guarded(), "K", (0.1, 3)).points
    assert_allclose([point.value for point in points], [0.5, 1.5], rtol=1e-10)
    assert aj.hopf(Guarded(), "K", (0.1, 3)).value == pytest.approx(1.5, rel=1e-10)


@pytest.mark.parametrize("food, flesh", [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_every_search_keeps_the_total_of_its_guess(food, flesh):
    model, guess = Exchange(1 / food, 3 * food / flesh), np.array([8 * food, flesh])
    found = aj.steady_state(model, guess)
    assert_allclose(np.divide(found.state, (food, flesh)), [2, 3], rtol=1e-11)
    assert found.stable and f"is held at {11 * food:.8g}." in found.warnings[0]
    assert_allclose(found.eigenvalues, [0, -9], atol=1e-9)
    listed = aj.equilibria(model, state=guess)
    assert_allclose([e.state / (food, flesh) for e in listed], [(2, 3), (11, 0)], rtol=1e-11)
    assert [e.stable for e in listed] == [True, False] and "held at" in listed.warnings[0]


@pytest.mark.slow
def test_a_total_is_kept_and_differentiated_when_traced():
    def flesh(ratio, food, leak):
        return aj.steady_state(Exchange(1.0, ratio, leak), [food, 1.0])["flesh"]

    run = jax.jit(jax.value_and_grad(flesh, (0, 1)))
    value, slopes = run(3.0, 8.0, 0.0)
    assert_allclose([value, *slopes], [3, -6 / 9, 1 / 3], rtol=1e-10)
    assert np.isnan(
        jax.jit(lambda m: aj.steady_state(m, [8, 1], throw=False).state)(Exchange(leak=0.1))
    ).all()


@pytest.mark.slow
def test_a_map_gives_the_growth_of_disturbances_that_keep_the_total():
    uptakes = np.array([1.0, 2.0, 40.0])
    found = aj.stability_map(Exchange(), {"uptake": uptakes, "leak": [0.0, 1e-30]}, state=(7, 1))
    # At rest the food is 2 / uptake, and the flesh holds the rest of the total of 10.
    assert_allclose(found.growth[:, 0], 2 - 10 * uptakes, rtol=1e-7)


def test_hopf_holds_a_total():
    (point,) = [
        p for p in aj.continuation(zoo.ClosedPond(), "d", (0.05, 0.6)).points if p.kind == "hopf"
    ]
    found = aj.hopf(zoo.ClosedPond(), "d", (0.05, 0.6))
    assert found.value == pytest.approx(point.value, rel=1e-10) and "held at 2" in found.warnings[0]

    def threshold(nitrogen):
        return aj.hopf(zoo.ClosedPond(), "d", (0.05, 0.6), state=(nitrogen, 0.5, 0.25)).value

    slope = float(threshold(1 + 1e-5) - threshold(1 - 1e-5)) / 2e-5
    assert jax.grad(threshold)(1.0) == pytest.approx(slope, rel=1e-7)


def test_a_total_that_waits_in_a_delay_is_refused():
    with pytest.raises(aj.InputError, match="conserved but for the delay"):
        aj.steady_state(aj.Delayed(Exchange(), "food", "flesh", 2.0), [8, 1])


def test_a_point_moves_with_the_weights_of_its_total():
    """Flesh invades where uptake × (8 + ratio) = 2."""
    (point,) = aj.continuation(Exchange(), "uptake", (0.05, 1), state=[8, 1]).points
    assert point.value == pytest.approx(2 / 11, rel=1e-11)
    assert aj.sensitivity(point).derivatives["ratio"] == pytest.approx(-2 / 11**2, rel=1e-9)
    assert aj.move_threshold(point, 0.16, "ratio").values["ratio"] == pytest.approx(4.5, rel=1e-7)
    with pytest.raises(aj.InputError, match="changes the sum"):
        aj.threshold_curve(point, "ratio", (2, 4))


def test_a_rest_that_is_not_sought_is_warned_of():
    class Stepped(aj.Model):
        states = ("x",)

        def rates(self, t, state):
            return state * (1.5 - jnp.floor(state))

    assert float(aj.simulate(Stepped(), 0.5, [0, 9])["x"][-1]) == pytest.approx(2)
    assert "step of floor" in aj.equilibria(Stepped()).warnings[-1]


def test_the_zero_eigenvalue_of_a_total_does_not_set_the_critical_order():
    for food in (8, 9, 10, 11):
        assert aj.steady_state(Exchange(), [food, 1]).critical_order == pytest.approx(2)


def test_a_total_of_states_of_different_orders_is_refused():
    with pytest.raises(aj.InputError, match="different orders"):
        aj.steady_state(aj.Fractional(Exchange(), [0.5, 1.0]), [8, 1])
