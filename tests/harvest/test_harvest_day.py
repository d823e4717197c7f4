import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize_scalar

import aquajax as aj
from aquajax.core._batch import broadcast
from aquajax.models import BertalanffyLength, Gompertz, GrowOut

POND = Gompertz(k=0.015, Winf=1200)
TERMS = {
    "price": 2.5,
    "fish": 800,
    "feed_price": 0.9,
    "fcr": 1.4,
    "maintenance": 0.002,
    "mortality": 0.001,
    "fixed_cost": 1.0,
    "stocking_cost": 80,
    "discount": 0.2,
    "fallow": 14,
}
RATE = 0.2 / 365.25


def grams(t):
    return 1200 * (5 / 1200) ** np.exp(-0.015 * t)


def one_crop(day):
    def spending(t):
        feed = grams(t) * (1.4 * 0.015 * np.log(1200 / grams(t)) + 0.002) / 1000
        return np.exp(-RATE * t) * (0.9 * 800 * np.exp(-0.001 * t) * feed + 1)

    sale = 2.5 * 0.8 * grams(day) * np.exp(-(0.001 + RATE) * day)
    return sale - quad(spending, 0, day)[0] - 80


def daily_income(day):
    idle = quad(lambda t: np.exp(-RATE * t), day, day + 14)[0]
    crops = np.exp(-RATE * (day + 14) * np.arange(5000)).sum()
    return RATE * (one_crop(day) - idle) * crops


def timber(t):
    return 10 * t + t**2 - 0.01 * t**3


def test_faustmanns_rotation():
    best = aj.rotation(timber, restocking=150, discount=0.05, horizon=100)
    assert best.age == pytest.approx(25.86405, abs=1e-5)
    assert best.value == pytest.approx(228.6202, abs=1e-4)
    t = best.single_age
    assert (10 + 2 * t - 0.03 * t**2) / timber(t) == pytest.approx(0.05, rel=1e-6)
    assert best.warnings == () and "25.86405" in repr(best)
    assert best.plot().get_xlabel() == "age at harvest"


def test_rotation_without_discounting_maximises_the_mean_income():
    best = aj.rotation(timber, discount=0, horizon=60)
    assert best.age == pytest.approx(50, abs=1e-5) and best.income == pytest.approx(35)
    assert best.single_age == 60 and "still rises" in best.warnings[0]


def test_rotation_says_that_it_needs_a_function_of_arrays():
    with pytest.raises(aj.InputError, match="array of ages"):
        aj.rotation(math.sqrt, discount=0.05, horizon=60)


def test_best_days_match_the_accounts_by_quadrature():
    best = aj.harvest_day(POND, 5, **TERMS)
    for crop, worth in ((best.single, one_crop), (best.repeated, daily_income)):
        top = minimize_scalar(lambda day, worth=worth: -worth(day), bounds=(60, 700))
        assert crop.day == pytest.approx(top.x, abs=0.26)
        assert crop.value == pytest.approx(-top.fun, rel=1e-4)
        assert crop.weight == pytest.approx(grams(crop.day), rel=1e-6)
        assert crop.early == pytest.approx(worth(crop.day) - worth(crop.day - 7), rel=1e-3)
        assert crop.late == pytest.approx(worth(crop.day) - worth(crop.day + 7), rel=1e-3)
    assert best.repeated.day < best.single.day
    assert best.warnings == () and best.single.day_interval is None


def test_grades_hold_the_harvest_until_the_better_price():
    graded = TERMS | {"price": {0: 2.5, 1150: 3.5}}
    best = aj.harvest_day(POND, 5, **graded).single
    assert 1150 <= best.weight < 1151 and best.early > 10 * best.late

    spread = aj.harvest_day(POND, 5, **graded, spread=0.2).single
    sigma = np.sqrt(np.log(1.04))
    fish = spread.weight * np.random.default_rng(0).lognormal(-(sigma**2) / 2, sigma, 10**6)
    price = np.average(np.where(fish >= 1150, 3.5, 2.5), weights=fish)
    flat = aj.harvest_day(POND, 5, **TERMS | {"price": lambda grams: price})
    assert spread.value == pytest.approx(
        np.interp(spread.day, flat.days, flat.single.values), rel=2e-3
    )


def test_an_optimum_at_a_bound_is_flagged():
    endless = aj.harvest_day(POND, 5, price=2, stocking_cost=50)
    assert "horizon" in endless.warnings[0]
    first, second = endless.summary().splitlines()
    assert "repeated crops, harvest on" in first and "one crop there is no best day" in second
    losing = aj.harvest_day(POND, 5, **TERMS | {"price": 0.5})
    assert losing.single.day == 0 and "does not pay" in losing.warnings[0]
    assert any("loses money" in warning for warning in losing.warnings)


def test_free_fingerlings_do_not_make_the_shortest_crop_the_best():
    free = TERMS | {"stocking_cost": 0, "fallow": 0}
    cheap = aj.harvest_day(POND, 5, **free | {"stocking_cost": 11}).repeated
    assert aj.harvest_day(POND, 5, **free).repeated.day == pytest.approx(cheap.day, abs=3)


def test_a_fit_gives_intervals_and_says_how_far_it_extrapolates():
    fit = aj.fit("bertalanffy", aj.nsukka(), pooling="shared")
    terms = TERMS | {"price": 3.5}
    best = aj.harvest_day(fit, **terms)
    crop = best.repeated
    assert crop.weight == pytest.approx(np.ravel(fit.predict([crop.day]))[0], rel=1e-5)
    assert crop.day_interval[0] < crop.day < crop.day_interval[1]
    assert crop.profit_interval[0] < crop.profit < crop.profit_interval[1]
    assert any("far beyond the data" in warning for warning in best.warnings)
    narrow = aj.harvest_day(fit, **terms, level=0.5).repeated.weight_interval
    assert crop.weight_interval[0] < narrow[0] < narrow[1] < crop.weight_interval[1]
    assert "90 % interval" in best.summary() and len(best.by_day()) == 730


class Rippled(aj.Model):
    states = ("W",)
    gain: float = 2.0
    pace: float = 0.01

    def rates(self, t, state):
        return (self.gain * (1 + jnp.cos(self.pace * t)),)


def fit_with(best, drawn, today=0.0):
    """A stand-in for a fit, with every draw the same."""

    def sample(n=None, key=None, pond=None, start_time=0.0):
        model, y0 = (best, np.ones(1)) if n is None else (broadcast(drawn, n), np.ones((n, 1)))
        return SimpleNamespace(model=model, y0=y0, start_time=start_time, events=(), notes=())

    return SimpleNamespace(
        records=SimpleNamespace(unit="g", time_unit="day", value=np.ones(1)),
        at=lambda pond: sample(),
        sample=sample,
        _outlook=lambda n, key, pond: sample(n, start_time=today),
        _today=lambda pond: today,
    )


@pytest.mark.slow
def test_no_draw_stands_in_for_a_best_estimate_that_needs_many_steps():
    best = aj.harvest_day(fit_with(Rippled(pace=100), Rippled(gain=9)), price=2, draws=20)
    assert best.weights[-1] == pytest.approx(1461, abs=0.03)
    assert not any("left out." in warning and "draws" in warning for warning in best.warnings)


@pytest.mark.slow
def test_the_horizon_may_end_before_the_records_of_a_noisy_fit():
    noisy = aj.Stochastic(Rippled(), 0.01)
    fit = fit_with(noisy, noisy, today=100.0)
    assert aj.harvest_day(fit, price=2, draws=20, horizon=50, key=np.int64(1)).single.day == 50


@pytest.mark.slow
def test_the_day_has_the_derivatives_of_its_accounts_under_jit_and_vmap():
    def outputs(price):
        crop = aj.harvest_day(POND, 5, **TERMS | {"price": price}).single
        return jnp.stack([crop.day, crop.weight, crop.value])

    slopes = jax.jit(jax.vmap(jax.jacfwd(outputs)))(jnp.array([2.5]))[0]
    fine = TERMS | {"horizon": 400}
    high, low = (aj.harvest_day(POND, 5, **fine | {"price": p}).single for p in (2.6, 2.4))
    differences = [high.day - low.day, high.weight - low.weight, high.value - low.value]
    np.testing.assert_allclose(slopes, np.divide(differences, 0.2), rtol=0.05)
    with pytest.raises(aj.InputError, match="without jumps"):
        jax.grad(lambda fcr: aj.harvest_day(POND, price={500: 2}, fcr=fcr).single.day)(1.5)


@pytest.mark.slow
def test_noise_gives_intervals_and_an_event_sets_the_crop_back():
    plain = aj.harvest_day(POND, 5, **TERMS).repeated
    noisy = aj.harvest_day(aj.Stochastic(POND, sigma=0.005), 5, **TERMS, draws=1000).repeated
    spread = 1.645 * 0.005 * np.sqrt(-np.expm1(-0.03 * plain.day) / 0.03)
    assert noisy.day == plain.day
    np.testing.assert_allclose(
        np.log(np.divide(noisy.weight_interval, plain.weight)), [-spread, spread], rtol=0.12
    )
    again = aj.Event(30, change=lambda t, state: 5.0)
    late = aj.harvest_day(POND, 5, **TERMS, events=again)
    assert late.single.day == pytest.approx(aj.harvest_day(POND, 5, **TERMS).single.day + 30, abs=2)


@pytest.mark.slow
def test_a_farms_forecast_decides_for_a_pond_with_the_fish_that_it_holds():
    rng, rows = np.random.default_rng(0), []
    for pond, last in enumerate([420] * 12 + [140]):
        for day in range(0, last + 1, 14):
            rows.append((f"P{pond}", day, grams(day) * rng.lognormal(0, 0.01), 800))
    records = aj.read(pd.DataFrame(rows, columns=["pond", "day", "weight (g)", "fish alive"]))
    ahead = aj.forecast(records, ponds=["P12"], key=jax.random.key(0))
    terms = TERMS | {"mortality": 0}
    truth = aj.harvest_day(POND, 5, **terms).repeated
    best = aj.harvest_day(ahead, **{k: v for k, v in terms.items() if k != "fish"})
    assert best.days[0] == best.last_day == 140
    assert best.repeated.day == pytest.approx(truth.day, abs=12)
    assert best.repeated.value == pytest.approx(truth.value, rel=0.08)
    assert best.repeated.day_interval[0] < best.repeated.day < best.repeated.day_interval[1]
    with pytest.raises(aj.InputError, match="Unknown pond"):
        aj.harvest_day(ahead, price=2, pond="P0")


@pytest.mark.parametrize(
    "model, changes, words",
    [
        (POND, {"price": -1}, "price is -1"),
        (POND, {"price": {0: 1, 500: -2}}, "price is -2"),
        (POND, {"price": {}}, "no grades"),
        (POND, {"price": lambda grams: np.nan}, "price is nan"),
        (POND, {"price": lambda grams: 2 if grams > 400 else 1}, "array of weights"),
        (POND, {"feed_price": -1}, "feed_price is -1"),
        (POND, {"mortality": 5}, "mortality is 5"),
        (POND, {"fish": 0}, "above zero"),
        (POND, {"spread": 0.2}, "among grades"),
        (POND, {"horizon": 1e9}, "outside its bounds"),
        (POND, {"draws": 10**9}, "10,000"),
        (POND, {"pond": "A"}, "pond of a fit"),
        (BertalanffyLength(), {}, "sold by weight"),
        (GrowOut(), {}, "weight="),
        ("ponds.csv", {}, "Give a fit"),
    ],
)
def test_bad_requests_are_refused(model, changes, words):
    with pytest.raises(aj.InputError, match=words):
        aj.harvest_day(model, **TERMS | changes)


def test_a_traced_number_out_of_range_gives_no_day():
    def day(price, fcr):
        return aj.harvest_day(POND, 5, price=price, feed_price=1.0, fcr=fcr).single.day

    days = jax.vmap(day)(np.array([3.0, -3.0, 3.0]), np.array([1.5, 1.5, -1.5]))
    assert days[0] == pytest.approx(day(3.0, 1.5)) and np.isnan(days[1:]).all()
