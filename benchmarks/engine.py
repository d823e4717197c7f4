"""Our ODE loop against Diffrax's own: one solve, a Jacobian, and the gradient in a network.

Both sides run under `jit` and step by Tsit5; ours, the default, also watches for stiffness. Diffrax
gets the loosest tolerance at which its error is no larger than ours, to within a factor of 2.

The short solve takes less time than XLA may spend in handing it to other threads, so a solve ten
times as long is timed too.
"""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from harness import record, timed
from jax.flatten_util import ravel_pytree

import aquajax as aj

TS, START, RTOL = np.linspace(0, 20, 21), np.array([3.0, 1.0]), 1e-8


class Hunt(aj.Model):
    states = ("prey", "fish")
    a: float = 0.55
    b: float = 0.28
    c: float = 0.8
    d: float = 0.24

    def rates(self, t, state):
        prey, fish = state
        return prey * (self.a - self.b * fish), fish * (self.d * prey - self.c)


class Learned(aj.Model):
    """The same, with a feeding response of 4,417 weights."""

    states = ("prey", "fish")
    feeding: eqx.nn.MLP

    def rates(self, t, state):
        prey, fish = state
        eaten = prey * fish * jnp.exp(self.feeding(state / 3)[0])
        return 0.55 * prey - 0.28 * eaten, 0.24 * eaten - 0.8 * fish


def ours(model, ts, rtol, adjoint):
    return aj.simulate(model, START, ts, rtol=rtol, throw=False).ys


def theirs(model, ts, rtol, adjoint):
    controller = diffrax.PIDController(rtol=rtol, atol=rtol * 1e-2)
    options = {"saveat": diffrax.SaveAt(ts=ts), "stepsize_controller": controller}
    most = 4096 * round(ts[-1] / TS[-1])
    return diffrax.diffeqsolve(
        aj.terms(model),
        diffrax.Tsit5(),
        0,
        ts[-1],
        None,
        START,
        adjoint=adjoint,
        max_steps=most,
        **options,
    ).ys


def race(model, task, adjoint, ts=TS):
    """The two timings of `task(solve, model)` at matched accuracy, and that accuracy in words."""

    def compiled(solve, rtol):
        run = eqx.filter_jit(lambda model: task(lambda m: solve(m, ts, rtol, adjoint), model))
        return timed(lambda: run(model), repeats=30)

    exact = ravel_pytree(compiled(theirs, 1e-13).value)[0]

    def error(timing):
        return float(np.abs(ravel_pytree(timing.value)[0] - exact).max() / np.abs(exact).max())

    mine = compiled(ours, RTOL)
    for rtol in RTOL * 4.0 ** np.arange(1, -4, -1):
        peer = compiled(theirs, float(rtol))
        if error(peer) <= 2 * error(mine):
            break
    accuracy = f"relative error {error(mine):.1e}, Diffrax {error(peer):.1e} at rtol {rtol:.1e}"
    return {"ours": mine, "peer": peer, "accuracy": accuracy}


def main():
    aj.setup(cache=False)
    forward, backward = diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()
    for work, task, ts in (
        ("One adaptive solve of two states", lambda solve, model: solve(model), TS),
        ("Its Jacobian in 4 parameters", lambda solve, model: jax.jacfwd(solve)(model), TS),
        ("One solve ten times as long", lambda solve, model: solve(model), 10 * TS),
    ):
        run = race(Hunt(), task, forward, ts)
        ratio = run["peer"].warm / run["ours"].warm
        record(work, ratio, "times as fast as Diffrax", at_least=1, **run)

    def gradient(solve, model):
        return eqx.filter_grad(lambda model: (solve(model) ** 2).sum())(model)

    run = race(
        Learned(eqx.nn.MLP(2, 1, 64, 2, jnp.tanh, key=jax.random.key(0))), gradient, backward
    )
    work = "The gradient of a trajectory in 4,417 weights"
    record(work, run["ours"].warm / run["peer"].warm, "times Diffrax's adjoint", at_most=1.5, **run)


if __name__ == "__main__":
    main()
