"""Dhakad, Kushwah & Sharma. The paper has no numbers, so its formulas and theorems are checked."""

import jax
import jax.numpy as jnp
import numpy as np
from common import Experiment, panels

import aquajax as aj

run = Experiment("paper_nutrient_mussel", "Nutrient, phytoplankton, fish, mussels (Dhakad et al.)")
m = aj.models.NutrientMussel()
random = np.random.default_rng(0)


def resting(model, *absent):
    """The equilibrium at which exactly these species are absent."""
    return next(e for e in aj.equilibria(model) if e.absent == absent)


# Equilibria
found = aj.equilibria(m)
run.table("equilibria", found.to_dataframe())
run.claim("There are five equilibria.", f"The search finds {len(found)}.", len(found) == 5)
s5 = resting(m)
linear = m.alpha2 * (m.beta * m.mu1 / m.alpha + m.delta1) / m.gamma + m.mu2
constant = m.alpha1 * m.alpha2 * m.beta * m.phi / (m.alpha * m.gamma)
x5 = m.phi / (m.mu1 + m.alpha * m.delta2 / m.eta)
for formula, printed, computed in [
    ("x2 = μ2/α2", m.mu2 / m.alpha2, resting(m, "y", "z")["x"]),
    (
        "x3, with + μ2 in its bracket,",
        (np.sqrt(linear**2 + 4 * constant) - linear) / (2 * m.alpha1),
        resting(m, "z")["x"],
    ),
    ("x4 = φ/(μ1 + α γ2/η), read with δ2 for the undefined γ2,", x5, resting(m, "y")["x"]),
    ("x5 = φ/(μ1 + α δ2/η)", x5, s5["x"]),
]:
    run.claim(f"{formula} is {printed:.6f}.", f"{computed:.6f}.", np.isclose(printed, computed))

# Local stability
branches = aj.continuation(m, "phi", (0.01, 1.0))
run.table("thresholds", branches.to_dataframe())
first = min(float(point.value) for point in branches.points)
poor = resting(m.replace(phi=0.03), "p", "y", "z")
run.claim(
    f"s1 is stable for α < μ1 μ2/α1 = {m.mu1 * m.mu2 / m.alpha1:g}; here α is {m.alpha}.",
    f"It is {poor.stability} at φ = 0.03, and changes at φ = {first:.6g}: the bound is on φ.",
    not poor.stable,
)
s4 = resting(m, "y")
run.claim(
    "s4, without fish, is always stable.",
    f"Its leading eigenvalue is {s4.eigenvalues[0].real:.4g}, which is β δ2/η − δ1.",
    s4.stable,
)


def coexistence(factors):
    model = m.replace(**{n: v * f for (n, v), f in zip(m.parameters.items(), factors, strict=True)})
    return aj.steady_state(model, s5.state, throw=False)


draws = jax.vmap(coexistence)(2 ** random.uniform(-1, 1, (500, len(m.parameters))))
hurwitz = [np.poly(jacobian)[1:] for jacobian in np.asarray(draws.jacobian)[np.asarray(draws.ok)]]
met = [min(a, b, c, d) > 0 and a * b * c > c * c + a * a * d for a, b, c, d in hurwitz]
run.claim(
    "s5 meets the Routh-Hurwitz conditions whenever it exists.",
    f"It does in {sum(met)} of the {len(met)} random parameter sets in which it was found.",
    all(met),
)

# Boundedness and global stability
ts, starts = np.linspace(0, 300, 1201), 10 ** random.uniform(-1.5, 0.7, (40, 4))
paths = jax.vmap(lambda y0: aj.simulate(m, y0, ts))(starts)
late, bound = float(paths.ys[:, -1].sum(axis=-1).max()), m.phi + m.delta2 / m.eta + m.mu2 / m.rho2
run.claim(
    f"Solutions are bounded, with x + p + y + z ≤ φ + δ2/η + μ2/ρ2 = {bound:g}.",
    f"They are bounded, but the sum settles at {late:.4f}. As α1 ≤ α, β ≤ α2 and η ≤ ρ2, a bound "
    "that holds in the long run is "
    f"φ/min(μ1, μ2, δ1, δ2) = {m.phi / min(m.mu1, m.mu2, m.delta1, m.delta2):g}.",
    late <= bound,
)
distance = float(jnp.abs(paths.ys[:, -1] - s5.state).max())
run.claim(
    "s5 is globally stable.",
    f"All {len(starts)} runs from random starts end within {distance:.0e} of it.",
    distance < 1e-6,
)


def lyapunov(state, c1):
    weights = jnp.array([c1, 1, m.alpha2 / m.beta, m.rho2 / m.eta])
    return (state - s5.state - s5.state * jnp.log(state / s5.state)) @ weights


def rising_share(c1):
    """The share of states near s5 at which the function grows along the flow."""
    states = s5.state * 2 ** random.uniform(-1, 1, (100_000, 4))
    slopes = jax.vmap(lambda y: jax.grad(lyapunov)(y, c1) @ jnp.array(m.rates(0, y)))(states)
    return float((slopes > 1e-12).mean())


printed, mended = rising_share(1.0), rising_share(m.alpha1 / m.alpha)
run.claim(
    "The Lyapunov function never rises, with c1 = c2 = 1.",
    f"It rises at {printed:.2%} of the states within a factor of 2 of s5. With c1 = α1/α it rises "
    f"at {mended:.2%}, so the theorem stands.",
    printed == 0,
)

figure, (series, diagram, descent) = panels(1, 3)
aj.simulate(m, None, np.linspace(0, 80, 401)).plot(series)
branches.plot(diagram, state="p")
descent.semilogy(ts[:200], lyapunov(paths.ys[:10, :200], m.alpha1 / m.alpha).T, color="#0072B2")
descent.set(xlabel="time", ylabel="Lyapunov function, c1 = α1/α")
run.save("overview", figure)
