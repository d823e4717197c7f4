"""Two uses of a fit to simulated records: a threshold with its interval, and an unknown term."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import Experiment, panels

import aquajax as aj


class Grazing(aj.Model):
    """Plankton and fish, which cycle once the carrying capacity K passes h (1 + m) / (1 − m)."""

    states = ("plankton", "fish")
    default_start = (1.5, 0.5)
    K: float = aj.param(2.3, bounds=(0, None))
    h: float = aj.param(1.0, bounds=(0, None))
    m: float = aj.param(0.4, bounds=(0, 1))

    def intake(self, plankton):
        return plankton / (self.h + plankton)

    def rates(self, t, state):
        plankton, fish = state
        eaten = self.intake(plankton) * fish
        return plankton * (1 - plankton / self.K) - eaten, eaten - self.m * fish


class UnknownIntake(aj.Model):
    """The same pond, with a network of 4,353 weights in place of the feeding response."""

    states = ("plankton", "fish")
    network: eqx.nn.MLP
    K: float = aj.param(2.0, bounds=(0, None))
    m: float = aj.param(0.3, bounds=(0, 1))

    def intake(self, plankton):
        return plankton * jax.nn.softplus(self.network(jnp.atleast_1d(plankton))[0])

    rates = Grazing.rates


def simulated_records():
    times = np.linspace(0, 45, 31)
    ys = np.asarray(aj.simulate(Grazing(), None, times).ys)
    ys = ys * np.exp(0.08 * np.random.default_rng(0).normal(size=ys.shape))
    return aj.Records.from_arrays(times, dict(zip(Grazing.states, ys.T, strict=True)))


def threshold(run, records):
    fit = aj.fit(Grazing(K=4.0, h=2.0, m=0.2), records)
    print(f"\n{fit}")
    draws = fit.draws(2000, key=jax.random.key(0))
    critical = np.asarray(jax.vmap(lambda model: aj.hopf(model, "K", (1.0, 6.0)).value)(draws))
    median, low, high = np.quantile(critical, [0.5, 0.025, 0.975])
    truth = Grazing()
    print(
        f"\nThe Hopf threshold is K = {median:.3f} (95 % interval {low:.3f} to {high:.3f}). The "
        f"probability that the pond is past it is {np.mean(critical < draws.K):.2f}. In truth "
        f"K = {truth.K:g}, and the threshold is {truth.h * (1 + truth.m) / (1 - truth.m):.3f}."
    )
    figure, (left, right) = panels(1, 2)
    fit.plot(left)
    right.plot(critical, draws.K, ".", alpha=0.3, markersize=3, label="draws")
    right.axline((median, median), slope=1, color="black", label="above this line it cycles")
    right.set(xlabel="Hopf threshold of K", ylabel="the pond's K")
    right.legend(frameon=False)
    run.save("threshold", figure)
    return fit


def intake_band(fit, plankton):
    drawn = eqx.filter_vmap(lambda model: jax.vmap(model.intake)(plankton))(fit.draws(100, key=0))
    return np.quantile(drawn, [0.05, 0.5, 0.95], axis=0)


def unknown_term(run, records, known):
    network = eqx.nn.MLP(1, 1, 64, 2, jnp.tanh, key=jax.random.key(0))
    fit = aj.fit(UnknownIntake(network), records, priors={"network": aj.Normal(0, 0.5)})
    print(f"\n{fit}")
    plankton = np.linspace(records["plankton"].min(), records["plankton"].max(), 40)
    low, median, high = intake_band(fit, plankton)
    truth = Grazing().intake(plankton)
    table = {"plankton": plankton, "true intake": truth, "learnt": median, "5 %": low, "95 %": high}
    # The points share one set of errors, and so miss together. The true form shows by how much.
    table["true form, 5 %"], _, table["true form, 95 %"] = intake_band(known, plankton)
    print(f"\nThe learnt intake is within {np.abs(median / truth - 1).max():.1%} of the truth.")
    run.table("intake", pd.DataFrame(table).iloc[::6])
    figure, ax = panels()
    ax.fill_between(plankton, low, high, alpha=0.2, label="90 % of draws")
    ax.plot(plankton, median, label="network")
    ax.plot(plankton, truth, "k--", label="truth")
    ax.set(xlabel="plankton", ylabel="intake per fish")
    ax.legend(frameon=False)
    run.save("intake", figure)


if __name__ == "__main__":
    run = Experiment("fitting_unknowns", "A fitted threshold, and a network for an unknown term")
    records = simulated_records()
    known = threshold(run, records)
    unknown_term(run, records, known)
