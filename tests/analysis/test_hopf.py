import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aquajax as aj
from tests.analysis import zoo


def threshold(a):
    return aj.hopf(zoo.Brusselator(a=a), "b", (1.0, 30.0)).value


def test_brusselator_with_two_derivatives():
    found = aj.hopf(zoo.Brusselator(), "b", (1.0, 3.0))
    assert_allclose([found.value, found.frequency, found.lyapunov], [2, 1, -0.5], rtol=1e-12)
    assert_allclose(found.state, (1, 2), rtol=1e-12)
    assert found.stable_below and found.changes_stability and "supercritical" in repr(found)
    assert jax.grad(threshold)(1.7) == pytest.approx(3.4, rel=1e-11)
    assert jax.hessian(threshold)(1.7) == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize("interval", [(2, 3), (1, 2), (0, 1e6), (1.999, 2.001)])
@pytest.mark.parametrize("state", [None, (50, 0.1)])
def test_no_guess_near_the_answer_is_needed(interval, state):
    found = aj.hopf(zoo.Brusselator(b=20), "b", interval, state=state)
    assert found.value == pytest.approx(2, rel=1e-12)


def test_no_crossing_is_said():
    with pytest.raises(aj.SolveError, match="No Hopf point"):
        aj.hopf(zoo.Brusselator(), "b", (1, 1.999))
    found = aj.hopf(zoo.Brusselator(), "b", (2.001, 3), throw=False)
    assert found.status == aj.HopfStatus.NO_CROSSING and np.isnan(found.value)


def test_delayed_plankton_fish_effort():
    model = aj.models.CATALOGUE["plankton-fish-effort-delayed"]()
    found = aj.hopf(model, "beta1", (0.001, 1))
    assert found.value == pytest.approx(91 / 828, rel=1e-11)
    assert found.frequency == pytest.approx(0.0948683298, abs=1e-10)
    assert found.lyapunov == pytest.approx(-1.693608e-4, rel=1e-6)
    slopes = jax.grad(lambda m: aj.hopf(m, "beta1", (0.001, 1)).value)(model).parameters
    expected = [9.7731569, 1.0990338, -0.9782317, 2.0945646e-4, -2.0945646e-4]
    for source in (slopes, aj.sensitivity(found).derivatives):
        assert_allclose([source[n] for n in ("rate", "c0", "d", "theta", "b")], expected, rtol=1e-7)
    # The Hopf point at 0.1105 lies on the branch with no effort, which effort invades.
    assert not aj.hopf(model, "beta1", (0.11, 0.2), throw=False).ok
    chosen = aj.hopf(model, "beta1", (0.11, 0.2), state=(0.5, 1, 0))
    assert chosen.state[2] == 0 and "unstable on both sides" in chosen.warnings[0]


@pytest.mark.parametrize(
    "order, name, interval, value, stable_below",
    [
        (1.0, "d1", (0.1, 0.5), 0.2354714351, False),
        (1.0, "beta", (1, 2), 1.1763633990, True),
        (1.0, "a2", (0.1, 1.5), 0.4810452998, True),
        (0.9, "order", (0.5, 1), 0.9545843727, True),
        (0.9545843727, "d1", (0.1, 0.5), 0.2, False),
    ],
)
def test_npzf_at_whole_and_fractional_order(order, name, interval, value, stable_below):
    found = aj.hopf(aj.Fractional(aj.models.NPZF(), order), name, interval)
    assert found.value == pytest.approx(value, abs=2e-10) and found.stable_below == stable_below


@pytest.mark.parametrize(
    "case, present, state, interval, value",
    [
        (0, 0.5, None, (0, 100), 470 / 19),
        (0, 0.5, (0, 0, 0), (2, 30), 470 / 19),
        (1, 2.204678, zoo.CATALYTIC_START, (0.5, 1.5), 1.0409915695),
        (1, 2.204678, zoo.CATALYTIC_START, (1.045, 2), 1.0515574625),
        (2, 0.0, None, (-1, 2), 0.369),
        (3, 0.3, None, (-0.5, 0.5), np.nan),
        (4, 0.0, None, (0, 2), 0.51 - 5e-5**0.5),
    ],
)
@pytest.mark.slow
def test_hard_cases(case, present, state, interval, value):
    found = aj.hopf(zoo.Puzzle(case, present), "p", interval, state=state, throw=False)
    assert_allclose(found.value, value, rtol=1e-9)


@pytest.mark.slow
def test_draws_count_those_with_no_crossing():
    """The draws are in units far from 1, and their coexistence begins inside the interval."""
    h = np.random.default_rng(0).uniform(0.3, 0.8, 300)
    model = zoo.Rosenzweig(K=2.1e9, h=h, prey=1e9, predator=1e-7, clock=1e-5)
    draws, exact = aj.hopf(model, "K", (1e8, 2e9)), 3e9 * h
    inside = exact <= 2e9
    assert_allclose(draws.value, np.where(inside, exact, np.nan), rtol=1e-10)
    assert draws.no_crossing == (~inside).sum() and draws.undecided == 0
    assert draws.probability_past == pytest.approx(np.mean(exact < 2.1e9))
    low, high = draws.interval(0.9)
    assert low == pytest.approx(np.quantile(exact, 0.05), rel=0.01) and high == np.inf
    assert "have no crossing" in repr(draws)
    assert draws.plot().get_xlabel() == "K"
    guided = aj.hopf(model, "K", (1e8, 2e9), state=(1e9, 1e-7))
    assert_allclose(guided.value, draws.value, rtol=1e-10)


@pytest.mark.slow
def test_a_large_batch_finds_a_lower_crossing_that_few_members_have():
    random, chain = np.random.default_rng(1), zoo.FoodChain()
    draws = {n: v * random.lognormal(0, 0.15, 300) for n, v in chain.parameters.items()}
    found = aj.hopf(chain.replace(**draws), "K", (0.05, 2.5))
    without_top = np.asarray(found.state[:, 2] == 0)
    assert 0 < without_top.mean() < 0.2
    # Without the top predator it is Rosenzweig's model, whose threshold is known.
    a1, b1, a2, b2, d1, d2 = (draws[n] for n in ("a1", "b1", "a2", "b2", "d1", "d2"))
    x = d1 / (a1 - d1 * b1)
    K = 1 / b1 + 2 * x
    y = (1 - x / K) * (1 + b1 * x) / a1
    counts = a2 * y / (1 + b2 * y) < d2
    assert counts.any() and (found.value[counts] <= K[counts] * (1 + 1e-9)).all()
    assert_allclose(found.value[without_top], K[without_top], rtol=1e-9)


@pytest.mark.slow
def test_a_large_batch_follows_every_branch_of_every_member():
    """The members with a crossing on the second branch are in the thick of the others."""
    u, v = np.linspace(0.9, 1.1, 300), np.linspace(-2, 2, 300) ** 2 + 1.05
    v[[149, 151]] = 0.95
    found = aj.hopf(zoo.Twins(u=u, v=v), "p", (0, 1.3))
    assert_allclose(found.value, np.minimum(u, v), rtol=1e-10)
    assert 0 < found.searched.sum() < 20 and "thorough=True" in found.warnings[-1]


def test_rounding_does_not_decide_how_a_cycle_is_born():
    (point,) = aj.continuation(zoo.Centre(), "p", (-0.1, 0.2), state=(3, 2)).points
    assert point.lyapunov == 0 and "degenerate" in point.summary()


@pytest.mark.slow
def test_nested_vmap_under_jit_raises_for_a_member_with_no_crossing():
    run = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(threshold))))
    a = np.array([[0.5, 1.0], [2.0, 4.0]])
    assert_allclose(run(a), (1 + a**2, 2 * a), rtol=1e-11)
    with pytest.raises(Exception, match="No Hopf point"):
        jax.block_until_ready(run(10 * a))


@pytest.mark.parametrize("size", [2, 1000])
def test_it_exports_for_cuda_with_no_call_to_the_host(size):
    def value(a):
        return aj.hopf(zoo.Brusselator(a=a), "b", (1.0, 3.0), throw=False).value

    exported = jax.export.export(jax.jit(jax.vmap(jax.value_and_grad(value))), platforms=["cuda"])
    text = exported(jnp.ones(size)).mlir_module()
    assert "stablehlo.while" in text
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert not [call for call in calls if re.search("callback|lapack|hybrid", call)]


class Staged(aj.Model):
    """Rosenzweig's pair, whose cycles begin at K = 1.5, and a fish that breeds on the predator."""

    states = ("x", "y", "young", "adult")
    K: float = 1.0
    births: float = 4.0

    def rates(self, t, state):
        x, y, young, adult = state
        eaten, hunted = x * y / (0.5 + x), y * adult
        pair = x * (1 - x / self.K) - eaten, 0.6 * eaten - 0.3 * y - hunted
        return *pair, self.births * hunted - 2 * young, young - adult


@pytest.mark.parametrize("births, counts", [(2.9, True), (3.1, False)])
def test_a_crossing_is_left_out_where_a_species_with_stages_invades(births, counts):
    # At the crossing y = 2/3, so the fish invades if its births exceed 3.
    found = aj.hopf(Staged(births=births), "K", (1.4, 1.51), throw=False)
    assert (found.ok and found.state[3] == 0) == counts
