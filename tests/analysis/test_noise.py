import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import lambertw

import aquajax as aj

RUN = {"key": jax.random.key(0), "horizon": 600.0, "dt": 0.05}
LOGISTIC = aj.Stochastic(aj.models.GordonSchaefer(r=1.0, K=1.0, E=0.0), 0.5)


@pytest.mark.parametrize("sigma, exact", [(0.01, 0.011249), (0.1, 0.004842), (0.3, -0.046476)])
def test_invasion_rate_of_the_fish(sigma, exact):
    model = aj.Stochastic(aj.models.PlanktonFishMussel.scenario("extinction"), sigma)
    found = aj.invasion_rate(model, "F", (2, 1, 0), **RUN, paths=1024)
    assert abs(found.rate - exact) < 4 * found.stderr < 0.1 * abs(exact)
    assert not found.warnings


def test_a_species_in_two_zones_invades_as_one():
    # One noise for both zones takes half its variance from the leading eigenvalue.
    model = aj.Stochastic(aj.models.TwoZone(E=0.0), 0.4, correlation=1.0)
    found = aj.invasion_rate(model, ["x", "y"], **RUN, paths=4)
    leading = np.linalg.eigvals([[0.7, 0.2], [0.3, 0.6]]).max()
    assert found.rate == pytest.approx(leading - 0.08, rel=1e-6)
    with pytest.raises(aj.InputError, match="inflow"):
        aj.invasion_rate(model, "x", **RUN)


def test_noisy_logistic_growth_has_a_gamma_distribution():
    exact = stats.gamma(2 / 0.25 - 1, scale=0.25 / 2)
    found = aj.stationary_distribution(LOGISTIC, 1.0, **RUN)
    assert abs(found.mean[0] - exact.mean()) < 4 * found.stderr[0] < 0.01
    assert stats.kstest(found.samples[:, 0], exact.cdf).statistic < 0.01
    squares = aj.time_average(LOGISTIC, 1.0, of=lambda t, state: state**2, **RUN)
    assert abs(squares.mean[0] - exact.moment(2)) < 4 * squares.stderr[0]
    assert found.plot().get_ylabel() == "probability density"


def test_standard_errors_match_the_scatter_between_keys():
    runs = [aj.time_average(LOGISTIC, 1.0, **RUN | {"key": jax.random.key(i)}) for i in range(12)]
    ratio = np.std([r.mean[0] for r in runs], ddof=1) / np.mean([r.stderr[0] for r in runs])
    assert 0.5 < ratio < 1.6


def test_a_run_that_has_not_settled_warns():
    slow = LOGISTIC.replace(r=0.01, sigma=0.01)
    assert "not settled" in aj.time_average(slow, 0.01, **RUN).warnings[0]


def test_extinction_matches_the_first_passage_of_geometric_brownian_motion():
    model, depth, drift = LOGISTIC.replace(r=0.1, K=1e12), np.log(0.2), 0.1 - 0.125
    found = aj.extinction_probability(model, "x", 1.0, level=0.2, **RUN | {"horizon": 16.0})
    direct, mirrored = stats.norm.cdf([(depth - 16 * drift) / 2, (depth + 16 * drift) / 2])
    exact = direct + np.exp(2 * drift * depth / 0.25) * mirrored
    assert abs(found.probability - exact) < 4 * found.stderr
    assert found.band[1, 0] > 0 and "chance that x" in found.plot().get_ylabel()


def test_bad_requests_are_refused():
    with pytest.raises(aj.InputError, match="Stochastic"):
        aj.time_average(LOGISTIC.model, 1.0, **RUN)
    with pytest.raises(aj.InputError, match="Unknown species"):
        aj.invasion_rate(LOGISTIC, "y", 1.0, **RUN)
    with pytest.raises(aj.InputError, match="above zero"):
        aj.extinction_probability(LOGISTIC, "x", 1.0, level=0, **RUN)
    with pytest.raises(aj.InputError, match="horizon"):
        aj.stationary_distribution(LOGISTIC, 1.0, **RUN | {"horizon": np.inf})


class Breeders(aj.Model):
    """Young mature after `tau`, in numbers set by the food of that time and by the season."""

    states = ("food", "fish")
    tau: float = 2.0
    season: float = 0.0
    stocking: float = 0.0
    stages: int = 0

    def lags(self):
        stages = self.stages or None
        return {"parents": aj.Lag("fish", self.tau, stages), "fed": aj.Lag("food", self.tau)}

    def rates(self, t, state, parents, fed):
        food, fish = state
        births = fed * parents * (1 - self.season * jnp.cos(2 * jnp.pi * t))
        stocked = self.stocking * jnp.sin(t) ** 2
        return food * (1 - food / 2 - fish), births - 0.5 * fish + stocked


def invasion(model, sigma=0.0):
    noisy = aj.Stochastic(model, [0, sigma])
    return aj.invasion_rate(noisy, "fish", (1.9, 0.0), **RUN | {"horizon": 75.0})


@pytest.mark.parametrize("tau", [2.0, 1.7])
def test_a_species_invades_through_a_fixed_delay(tau):
    found = invasion(Breeders(tau))
    assert found.rate == pytest.approx(lambertw(2 * tau * np.exp(tau / 2)).real / tau - 0.5, 1e-3)


def test_noise_on_a_delayed_invader_gives_the_growth_of_a_free_run():
    found = invasion(Breeders(), 0.8)
    random, ring = np.random.default_rng(0), np.ones((200, 2000))
    for step in range(20_000):
        shock = np.exp(0.08 * random.normal(size=2000) - 0.0032 - 0.005)
        now, then = ring[(step - 1) % 200], ring[step % 200]
        ring[step % 200] = now * shock + 0.01 * (then * shock + ring[(step + 1) % 200])
        if step == 3999:
            early = np.log(ring[step % 200])
    free = (np.log(ring[-1]) - early).mean() / 160
    assert abs(found.rate - free) < 4 * found.stderr < 0.03


def test_births_that_are_out_of_season_at_the_start_still_count():
    # Without the season, the rate solves this equation. So quick a season changes it little.
    found = invasion(Breeders(season=1.0, stages=2))
    exact = brentq(lambda rate: (rate + 0.5) * (1 + rate) ** 2 - 2, 0, 1)
    assert found.rate == pytest.approx(exact, rel=0.01)
    with pytest.raises(aj.InputError, match="inflow"):
        invasion(Breeders(stocking=1.0))
