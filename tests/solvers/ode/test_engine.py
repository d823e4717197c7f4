"""The stepper against Diffrax and published values, in lanes, and in reverse mode."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import aquajax as aj
from aquajax.solvers.ode._methods import TSIT5, choose_method
from aquajax.solvers.ode._rosenbrock import RODAS5
from aquajax.solvers.ode._runge_kutta import RK4, mixed
from aquajax.solvers.ode._solve import solve_ode

TS = np.linspace(0, 6, 4)


class Hunt(aj.Model):
    states = ("prey", "fish")
    a: float = 1.1

    def rates(self, t, state):
        prey, fish = state
        return prey * (self.a - fish) + 0.1 * jnp.cos(t) ** 2, fish * (prey - 1)


@pytest.mark.parametrize(
    ("scheme", "order", "between"), [(RK4, 4, 3), (TSIT5, 5, 4), (RODAS5, 5, 4)]
)
def test_a_step_and_its_interpolant_have_their_order(scheme, order, between):
    @jax.jit
    def errors(h):
        y0 = jnp.exp(jnp.sin(jnp.ones(1)))
        step = scheme.step(lambda t, y: y * jnp.cos(t) + y**2 - jnp.exp(2 * jnp.sin(t)), 1.0, y0, h)
        rows = enumerate(scheme.interpolant(), 1)
        rise = sum(0.3**power * mixed(weights, step.stages) for power, weights in rows)
        inside = y0 + rise * (1 if scheme is RODAS5 else h)
        return jnp.abs(jnp.append(step.y, inside) - jnp.exp(jnp.sin(1 + h * jnp.array([1, 0.3]))))

    assert (np.log2(errors(0.04) / errors(0.02)) > np.array([order, between]) + 0.7).all()


def test_terms_run_in_diffrax_as_in_simulate():
    controller = diffrax.PIDController(rtol=1e-11, atol=1e-13)
    options = {"saveat": diffrax.SaveAt(ts=TS), "stepsize_controller": controller}
    solved = diffrax.diffeqsolve(
        aj.terms(Hunt()), diffrax.Tsit5(), 0, 6, None, jnp.ones(2), **options
    )
    assert_allclose(aj.simulate(Hunt(), [1, 1], TS).ys, solved.ys, rtol=1e-8)


def test_terms_with_noise_are_ito():
    class Still(aj.Model):
        states = ("x",)

        def rates(self, t, state):
            return 0 * state

    model = aj.Stochastic(Still(), 0.5)
    path = diffrax.VirtualBrownianTree(0, 1, 1e-3, (1,), jax.random.key(0))
    end = diffrax.diffeqsolve(aj.terms(model, path), diffrax.Euler(), 0, 1, 1e-3, jnp.ones(1)).ys[0]
    assert_allclose(end, np.exp(0.5 * path.evaluate(0.0, 1.0) - 0.125), rtol=0.02)
    with pytest.raises(aj.InputError, match=r"shape=\(1,\)"):
        aj.terms(model)


@pytest.mark.slow
@pytest.mark.parametrize("events", [None, aj.Event(2.5, remove={"fish": 0.5})])
def test_any_adjoint_gives_the_same_gradient(events):
    def slope(adjoint):
        def end(model):
            return aj.simulate(model, [1, 1], TS, events=events, adjoint=adjoint).ys[-1, 0]

        return float(jax.grad(end)(Hunt()).a)

    other = diffrax.BacksolveAdjoint() if events is None else diffrax.RecursiveCheckpointAdjoint()
    assert slope(other) == pytest.approx(slope(None), rel=1e-7)


class Learned(aj.Model):
    states = ("prey", "fish")
    feeding: eqx.nn.MLP

    def rates(self, t, state):
        return state * (self.feeding(state) - 0.1 * state)


@pytest.mark.slow
def test_reverse_mode_in_many_weights_agrees_with_forward_mode_and_differences():
    model = Learned(eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=jax.random.key(0)))
    arrays, rest = eqx.partition(model, eqx.is_array)
    weights, unravel = ravel_pytree(arrays)
    direction = np.random.default_rng(0).normal(size=weights.size)

    def loss(weights):
        model, cut = eqx.combine(unravel(weights), rest), aj.Event(3.3, remove={"fish": 0.5})
        return aj.simulate(model, [1, 2], TS, events=cut).ys.sum()

    difference = (loss(weights + 1e-5 * direction) - loss(weights - 1e-5 * direction)) / 2e-5
    assert_allclose(jax.grad(loss)(weights) @ direction, difference, rtol=1e-6)
    assert_allclose(jax.jvp(loss, (weights,), (direction,))[1], difference, rtol=1e-6)


class VanDerPol(aj.Model):
    states = ("x", "v")
    nonnegative = False
    mu: float = 1e6

    def rates(self, t, state):
        x, v = state
        return v, self.mu * ((1 - x**2) * v - x)


def test_a_stiff_model_just_works_and_in_lanes_too():
    # The value at t = 2 is from the test set of Hairer and Wanner.
    published = [1.706167732170483, -0.8928097010247975]
    assert_allclose(aj.simulate(VanDerPol(), [2, 0], [0, 2]).ys[-1], published, rtol=1e-7)
    models, starts = VanDerPol(np.array([1.0, 1e6])), jnp.array([[2.0, 2.0], [0.0, 0.0]])
    both = solve_ode(models, starts, np.array([0, 2.0]), choose_method(), axes=0).ys[-1]
    alone = aj.simulate(VanDerPol(1.0), [2, 0], [0, 2]).ys[-1]
    assert_allclose(both.T, [alone, published], rtol=1e-7)


@pytest.mark.parametrize(
    ("rates", "y0", "end", "right"),
    [
        # A spent density that only the rounding of another feeds.
        (lambda y: (1 - y[0], (1 - y[0]) - 3 * y[1]), [0, 0], 200, [1, 0]),
        # An inflow that reaches a density when it is 1e-217.
        (lambda y: (1, jnp.maximum(y[0] - 500, 0) - y[1]), [0, 1], 510, [510, 9 + np.exp(-10)]),
    ],
)
def test_relative_control_does_not_stall(rates, y0, end, right):
    members = {"states": ("x", "y"), "rates": lambda self, t, y: rates(y)}
    run = aj.simulate(type("Pair", (aj.Model,), members)(), y0, [0, end])
    assert_allclose(run.ys[-1], right, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("stop", [aj.Until("x", [0.5, 1]), lambda t, state: state < 1])
def test_a_stop_with_several_values_is_refused(stop):
    with pytest.raises(aj.InputError, match="stop gives 2 values"):
        aj.simulate(VanDerPol(1.0), [2, 0], [0, 1], stop=stop)
