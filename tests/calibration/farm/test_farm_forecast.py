"""Forecasts from records, on simulated farms whose truth is known."""

import jax
import numpy as np
import pandas as pd
import pytest

import aquajax as aj
from tests.calibration.farm.simulated import (
    CONVERSION,
    ERROR,
    MORTALITY,
    read,
    scored,
    simulated,
    split,
)
from tests.product import farms


@pytest.fixture(scope="module")
def farm():
    return split(simulated(90, season=0.3))


@pytest.fixture(scope="module")
def seasonal(farm):
    return scored(read(farm[0], "date"), farm[1])


@pytest.fixture(scope="module")
def fed():
    """The known rows, the later ones, and both with the later weights blank."""
    known, later = split(simulated(30, rations=0.3))
    return known, later, pd.concat([known, later.assign(weight_g=np.nan)])


def test_bands_hold_the_weighings_and_the_truth(seasonal):
    result, rows = seasonal
    assert 0.84 < rows["weight_g"].between(rows["lower"], rows["upper"]).mean() < 0.96
    assert 0.8 < rows["true"].between(rows["true_lower"], rows["true_upper"]).mean() < 0.98
    assert abs(np.log(rows["median"] / rows["true"]).mean()) < 0.03
    assert result.fit.converged
    assert result.fit.scales["error"].estimate == pytest.approx(ERROR, rel=0.35)


def test_the_season_is_learned_from_dates(farm, seasonal):
    result, rows = seasonal
    cosine, sine = result.fit.model.by_season[:2]
    assert np.hypot(cosine, sine) == pytest.approx(0.3, abs=0.06)
    assert np.arctan2(sine, cosine) / (2 * np.pi) % 1 * 365 == pytest.approx(199, abs=12)
    assert rows["error"].mean() < 0.6 * scored(read(farm[0]), farm[1])[1]["error"].mean()


def test_temperature_stands_in_for_the_season(farm):
    known, later = farm
    table = pd.concat([known, later.assign(weight_g=np.nan)])
    table["temperature"] = 24 + 5 * np.cos(
        2 * np.pi * (table["date"].dt.day_of_year - 200) / 365.25
    )
    result, rows = scored(read(table, "temperature"), later)
    assert result.fit.model.by_warmth[0] == pytest.approx(0.3, abs=0.06)
    assert rows["error"].mean() < 0.09


@pytest.mark.slow
def test_the_model_simulates_the_forecast_of_a_new_pond(farm):
    result = aj.forecast(read(farm[0], "date"), [40, 100, 160], new_pond=True)
    start, band = result.standings[0].last_value, result.bands[0]
    run = aj.simulate(result.fit.model, [start, 0, 0], [0, 40, 100, 160])
    np.testing.assert_allclose(run.ys[1:, 0], band.median[band.asked, 0], rtol=0.02)
    assert start == pytest.approx(2.3**3, rel=0.1)


@pytest.mark.slow
def test_the_filters_variance_is_that_of_the_models_own_paths(seasonal):
    fit = seasonal[0].fit
    future = fit._future(fit._index("new pond"), 100)
    time, model, random = future.time[future.time < 100], fit.model, np.random.default_rng(0)
    spreads = np.sqrt(future.trace.column[0, 0]), model.vigour_spread, model.spurt_spread
    starts = random.normal(0, spreads, (2000, 3))
    starts[:, 0] = np.exp(starts[:, 0] + future.trace.mean[0, 0])
    noisy = aj.Stochastic(model, diffusion=model.diffusion)
    paths = aj.ensemble(noisy, starts, time[[0, -1]], dt=0.5, key=jax.random.key(0), keep=True)
    expected = np.sqrt(future.trace.column[len(time) - 1, 0])
    assert np.log(paths.ys[:, -1, 0]).std() == pytest.approx(expected, rel=0.08)


def test_paths_agree_with_the_band_and_the_market_day(farm):
    result = aj.forecast(read(farm[0], "date"), [100, 160], market=250, ponds="P3")
    times, band, (day,) = np.arange(56, 400.0), result.bands[0], result.market_days
    paths = result.sample(times, paths=4000, key=1)
    found = np.quantile(paths[:, [44, 104]], [0.05, 0.5, 0.95], axis=0)
    wanted = np.hstack([band.true_lower, band.median, band.true_upper])[band.asked].T
    np.testing.assert_allclose(found, wanted, rtol=0.015)
    reached = np.quantile(times[(paths >= 250).argmax(axis=1)], [0.05, 0.5, 0.95])
    np.testing.assert_allclose(reached, [day.lower, day.day, day.upper], rtol=0.025)
    assert result.median([day.day])[0] == pytest.approx(250, rel=1e-3)
    assert 0.6 < np.corrcoef(paths[:, [44, 104]].T)[0, 1] < 0.99


def test_a_plan_of_feeding_is_followed(fed):
    known, later, planned = fed
    result, rows = scored(read(planned, "fish", "feed_kg"), later)
    unplanned = scored(read(known, "fish", "feed_kg"), later)[1]
    assert rows["error"].mean() < 0.25 * unplanned["error"].mean()
    for found in (rows, unplanned):
        assert found["weight_g"].between(found["lower"], found["upper"]).mean() > 0.78

    table = result.biomass_table().merge(rows, on=["pond", "time"])
    np.testing.assert_allclose(table["biomass"], table["fish"] * table["median"] / 1000)
    np.testing.assert_allclose(table["feed"], table.groupby("pond")["feed_kg"].cumsum())
    assert table["feed_conversion"].median() == pytest.approx(CONVERSION, rel=0.05)
    assert result.pond_table()["feed_conversion"].median() == pytest.approx(CONVERSION, rel=0.05)
    assert result.numbers([268], "P0")[0] == pytest.approx(5000 * np.exp(-268 * MORTALITY), 1e-3)


def test_less_feed_gives_less_growth_and_none_gives_none(fed):
    known, _, planned = fed

    def gain(share):
        feed = planned["feed_kg"].where(planned["weight_g"].notna(), share * planned["feed_kg"])
        result = aj.forecast(read(planned.assign(feed_kg=feed), "fish", "feed_kg"), 112, ponds="P0")
        return result.median([112])[0] - result.standings[0].value

    whole, half, none = map(gain, (1, 0.5, 0))
    assert half / whole == pytest.approx(0.5, abs=0.08)
    assert abs(none / whole) < 0.03


def test_ponds_weighed_since_tell_of_one_that_was_not():
    known, later = split(simulated(48, shared=0.35, batch=6))
    result, rows = scored(read(known, "date"), later)
    apart = known["date"] + pd.to_timedelta(1000 * (known["pond"].str[1:].astype(int) % 6), "D")
    alone = scored(read(known.assign(date=apart), "date"), later)[1]
    assert rows["error"].mean() < 0.7 * alone["error"].mean()
    assert (rows["upper"] / rows["lower"]).mean() < (alone["upper"] / alone["lower"]).mean()
    assert rows["weight_g"].between(rows["lower"], rows["upper"]).mean() > 0.8


def test_slips_and_jumps_are_listed_and_do_not_bend_it():
    known, later = split(simulated(24), known=84)
    spoiled = known.copy()
    for pond, days, factor in [
        ("P0", [42], 10),
        ("P3", [0], 0.1),
        ("P6", [84], 1000),
        ("P9", [56, 70, 84], 1.5),
    ]:
        spoiled.loc[(known["pond"] == pond) & known["day"].isin(days), "weight_g"] *= factor
    result, rows = scored(read(spoiled), later)
    # At best a slip is as good as no weighing.
    sound = (spoiled["weight_g"] == known["weight_g"]) | (known["pond"] == "P9")
    clean = scored(read(known[sound]), later)[1]
    assert {(doubt.pond, doubt.time, doubt.kind) for doubt in result.doubts} == {
        ("P0", 42, "slip"),
        ("P3", 0, "slip"),
        ("P6", 84, "unconfirmed"),
        ("P9", 56, "jump"),
    }
    assert result.doubts[0].value / result.doubts[0].expected == pytest.approx(10, rel=0.2)
    graded = rows["pond"] == "P9"
    np.testing.assert_allclose(rows["median"][~graded], clean["median"][~graded], rtol=0.07)
    assert 1.15 < (rows["median"] / clean["median"])[graded].iloc[-1] < 1.5
    assert any("'P6'" in warning for warning in result.warnings)


def test_the_backtest_sees_nothing_after_its_cutoff():
    table = simulated(12)
    changed = table.assign(weight_g=table["weight_g"] * np.where(table["day"] > 84, 1.1, 1))
    first, second = (aj.backtest(read(rows), 84).to_dataframe() for rows in (table, changed))
    np.testing.assert_allclose(second["forecast"], first["forecast"], rtol=0.01)
    np.testing.assert_allclose(second["observed"], 1.1 * first["observed"])
    before = table[table["pond"] == "P0"].set_index("day")["weight_g"]
    assert first["last_gain"][0] == pytest.approx(2 * before[84] - before[70])


@pytest.mark.slow
def test_a_large_farm_whose_feed_is_known_only_after_the_cutoff_is_backtested():
    table = simulated(330).query("day <= 112")
    table = table.assign(feed_kg=table["feed_kg"].where(table["day"] == 112))
    check = aj.backtest(read(table[table["day"] != 98], "fish", "feed_kg"), 84)
    assert check.n == 330 and check.errors["forecast"] < 6


def test_each_forecast_comes_with_a_backtest(seasonal):
    check = seasonal[0].backtest
    table = check.by_horizon()
    assert table["n"].sum() == check.n and table["forecast"].is_monotonic_increasing
    assert (table["forecast"] < 0.7 * table["last_gain"]).all()
    assert 0.83 < check.inside / check.n < 0.96


def test_by_default_only_growing_crops_are_forecast_each_from_today(farm):
    known = farm[0][farm[0]["date"] <= "2024-09-01"]
    result, latest = aj.forecast(read(known, "date")), known.groupby("pond")["date"].max()
    idle = (latest.max() - latest).dt.days
    assert {one.pond for one in result.standings} == set(idle.index[idle <= 42])
    for standing, band in zip(result.standings, result.bands, strict=True):
        assert standing.now - standing.last_time == idle[standing.pond]
        assert 0 < band.time[band.asked][0] - standing.now <= 10
    assert "At its end" in result.summary()


def test_a_slow_crop_is_seen_to_be_slow():
    table = simulated(20)
    slow = (table["pond"] == "P0").to_numpy()
    table.loc[slow, "weight_g"] = (2.3 + 0.6 * 0.032 * table["day"][slow]) ** 3
    growth = aj.forecast(read(table), 200).pond_table().set_index("pond")["growth"]
    assert growth["P0"] < 0.85 and growth.idxmin() == "P0"
    assert growth.median() == pytest.approx(1, abs=0.05)


def test_a_slow_crop_is_still_slow_where_its_age_explains_it():
    """With one size at stocking, a large farm learns that crops old for their size are slow."""
    table = farms.farm(300, 0)
    growth = aj.forecast(aj.read(table)).pond_table().set_index("pond")["growth"]
    assert growth["A1"] == pytest.approx(0.65, abs=0.1)
    assert growth.median() == pytest.approx(1, abs=0.05)
