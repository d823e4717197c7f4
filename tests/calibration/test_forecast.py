"""The filter, and the forecasts and backtests that rest on it."""

import dataclasses

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import aquajax as aj
from tests.calibration.cases import DAYS, noisy, ponds_of, warns, weighings

EXPONENTIAL = aj.models.Exponential()


def wandering(ponds, sigma, error, seed=0):
    """Geometric Brownian motion from 5 g with k = 0.03, weighed with lognormal errors."""
    random = np.random.default_rng(seed)
    moves = (0.03 - sigma**2 / 2) * 14 + sigma * np.sqrt(14) * random.normal(size=(ponds, 10))
    logs = np.log(5) + np.c_[np.zeros(ponds), moves.cumsum(axis=1)]
    return np.exp(logs + error * random.normal(size=logs.shape))


@pytest.fixture(scope="module")
def noisy_fit():
    records = ponds_of(wandering(60, 0.04, 0.1))
    return aj.fit(aj.Stochastic(EXPONENTIAL, 0.5), records, pooling="shared")


def law(fit, times):
    """The mean and covariance of the logarithms of weighings, which are exactly normal."""
    k, sigma, error = (fit[name].estimate for name in ("k", "sigma", "error"))
    covariance = sigma**2 * np.minimum.outer(times, times) + error**2 * np.eye(len(times))
    return np.log(fit.y0[0]) + (k - sigma**2 / 2) * times, covariance


def test_the_filter_is_exact_for_geometric_brownian_motion(noisy_fit):
    logs = np.log(noisy_fit.records.value).reshape(60, -1)
    exact = stats.multivariate_normal(*law(noisy_fit, DAYS)).logpdf(logs).sum()
    cost = noisy_fit._optimum.linearised.expand(noisy_fit._optimum.logs[None]).cost[0]
    assert -cost - logs.size * np.log(2 * np.pi) / 2 == approx(exact, abs=1e-5)


@pytest.mark.parametrize(("sigma", "error"), [(0.04, 0.1), (0.06, 0.03), (0.005, 0.2)])
def test_growth_noise_is_told_from_weighing_error(sigma, error):
    records = ponds_of(wandering(60, sigma, error, seed=1))
    fit = aj.fit(aj.Stochastic(EXPONENTIAL, 0.5), records, pooling="shared")
    assert fit.converged
    # The standard errors of the two scales, from the exact Fisher information of a normal law.
    covariance, walk = law(fit, DAYS)[1], np.minimum.outer(DAYS, DAYS)
    changes = 2 * fit["sigma"].estimate * walk, 2 * fit["error"].estimate * np.eye(DAYS.size)
    slopes = np.linalg.solve(covariance, np.array(changes))
    exact = np.sqrt(np.diag(np.linalg.inv(30 * np.einsum("aij,bji->ab", slopes, slopes))))
    assert [fit["sigma"].stderr, fit["error"].stderr] == approx(exact, rel=0.15)
    for name, truth in {"sigma": sigma, "error": error, "k": 0.03}.items():
        assert abs(fit[name].estimate - truth) < 3 * fit[name].stderr


def test_the_band_is_the_conditional_law_given_the_ponds_weighings(noisy_fit):
    mean, covariance = law(noisy_fit, np.r_[DAYS, 170])
    gain = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    centre = mean[-1] + gain @ (np.log(noisy_fit.records.value[:11]) - mean[:-1])
    sd = np.sqrt(covariance[-1, -1] - gain @ covariance[:-1, -1])
    result = aj.forecast(noisy_fit, [170], ponds="0", market=np.exp(centre), paths=1500)
    row = result.to_dataframe().iloc[0]
    found = np.log(row[["lower", "median", "upper"]].to_numpy(float))
    assert found == approx(centre + sd * stats.norm.ppf([0.05, 0.5, 0.95]), abs=0.15 * sd)
    assert row["lower"] < row["true_lower"] < row["true_upper"] < row["upper"]
    (day,) = result.market_days
    assert day.day == approx(170, abs=1.5) and 155 < day.lower < 163 and 178 < day.upper < 190


def test_a_pond_is_predicted_and_planned_from_its_filtered_state(noisy_fit):
    mean, covariance = law(noisy_fit, DAYS)
    misses = np.log(noisy_fit.records.value[:11]) - mean
    walk = covariance - noisy_fit["error"].estimate ** 2 * np.eye(DAYS.size)

    def filtered(row):
        gain = np.linalg.solve(covariance[: row + 1, : row + 1], walk[: row + 1, row])
        return mean[row] + gain @ misses[: row + 1], walk[row, row] - gain @ walk[: row + 1, row]

    found = np.log(noisy_fit.predict(DAYS, pond="0")[:, 0])
    assert found == approx([filtered(row)[0] for row in range(DAYS.size)], abs=1e-5)
    today, (centre, variance) = noisy_fit._outlook(400, key=0, pond="0"), filtered(10)
    assert today.start_time == 140 and np.log(today.y0).mean() == approx(centre, abs=0.02)
    assert np.log(today.y0).var() == approx(variance, rel=0.25)


def test_noise_is_estimated_for_a_fit_that_has_none(noisy_fit):
    plain = aj.fit(EXPONENTIAL, noisy_fit.records, pooling="shared")
    result = aj.forecast(plain, [150], ponds=["0"], paths=100)
    assert result.fit["sigma"].estimate == approx(noisy_fit["sigma"].estimate, rel=0.01)
    assert "extrapolates 10 days" in result.summary()


@pytest.mark.slow
def test_a_logger_is_thinned_and_the_forecast_says_so():
    time = np.linspace(0, 100, 3000)
    fit = aj.fit(EXPONENTIAL, weighings(time, noisy(5 * np.exp(0.03 * time), 0.05)))
    result = aj.forecast(fit, [110], paths=100)
    assert warns(result, "512 evenly spaced observations of the 3,000")
    row = result.to_dataframe().iloc[0]
    assert row["ahead"] == 10 and row["median"] == approx(5 * np.exp(3.3), rel=0.02)


def test_a_new_pond_is_less_certain_than_a_known_one(partial):
    known, new = (
        aj.forecast(partial, [200], paths=200, **which).to_dataframe().iloc[0]
        for which in ({"ponds": "7"}, {"new_pond": True})
    )
    assert new["upper"] / new["lower"] > 1.2 * known["upper"] / known["lower"]


def test_market_sizes_that_are_past_or_out_of_reach(partial):
    options = {"ponds": "7", "paths": 200}
    (day,) = aj.forecast(partial, [200], market=300, **options).market_days
    assert day.already and day.day == 182
    assert warns(aj.forecast(partial, [200], market=0.8, **options), "the same unit")
    far = aj.forecast(partial, [400], market=50_000, **options)
    assert np.isinf(far.market_days[0].day) and far.market_days[0].probability < 0.05
    assert warns(far, "may not be reached") and warns(far, "extrapolates 120 %")
    assert far.plot().get_ylabel() == "weight (g)"


def test_the_same_key_gives_the_same_forecast(partial):
    a, b, c = (aj.forecast(partial, [200], ponds="7", paths=200, key=k) for k in (1, 1, 2))
    assert a.to_dataframe().equals(b.to_dataframe()) and not a.to_dataframe().equals(
        c.to_dataframe()
    )


def test_a_backtest_never_sees_the_later_rows(pooled):
    records = pooled.records
    check = aj.backtest(pooled, 70, paths=200)
    assert check.n == 10 and check.errors["curve"] == approx(13.5, abs=0.05)
    row = check.to_dataframe().iloc[0]
    assert row["last_gain"] == approx(125.2 + 2 * (125.2 - 70.2))
    assert row["last_rate"] == approx(125.2 * (125.2 / 70.2) ** 2)
    changed = aj.Records.from_arrays(
        records.time, records.value * np.where(records.time > 70, 3, 1), group=records.pond
    )
    other = aj.backtest(aj.fit("bertalanffy", changed, pooling="shared"), 70, paths=200)
    assert list(other.to_dataframe()["upper"]) == approx(list(check.to_dataframe()["upper"]))
    assert other.inside < check.inside
    assert "forecast" in check.plot().get_ylabel()


def test_a_backtest_does_not_score_a_limit_of_detection(pooled):
    records = pooled.records
    limits = {records.name: 1 * (records.time == records.time.max())}
    fit = aj.fit("bertalanffy", dataclasses.replace(records, censored=limits), pooling="shared")
    assert aj.backtest(fit, 70, paths=200).n == 10 - limits[records.name].sum()


def test_a_backtest_rolls_through_several_cutoffs(pooled):
    table = aj.backtest(pooled, paths=200).to_dataframe()
    assert table["cutoff"].nunique() == 4 and (table["time"] > table["cutoff"]).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [10]}, "No time is after"),
        ({"times": [np.nan]}, "finite"),
        ({"times": []}, "empty"),
        ({"times": [1e12]}, "limit"),
        ({"market": -5}, "market size"),
        ({"ponds": "5"}, "Unknown pond"),
        ({"paths": 10**9}, "paths"),
        ({"level": 90}, "level"),
        ({"key": "seven"}, "key"),
    ],
)
def test_bad_requests(partial, options, words):
    with pytest.raises(aj.InputError, match=words):
        aj.forecast(partial, **options)
