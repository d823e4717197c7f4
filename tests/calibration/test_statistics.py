"""Estimates and intervals against closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import aquajax as aj
from tests.calibration.cases import DAYS, Line, bertalanffy, estimates, ponds_of, warns

T = np.arange(12.0)
Y = 3 + 2 * T + np.random.default_rng(1).normal(size=T.size)
DESIGN = np.c_[np.ones_like(T), T]


@pytest.fixture(scope="module")
def line():
    return aj.fit(Line(), aj.Records.from_arrays(T, Y))


def lines(table, **options):
    pond = np.repeat(np.arange(len(table)), T.size)
    return aj.Records.from_arrays(np.tile(T, len(table)), np.ravel(table), group=pond, **options)


def test_wald_and_profile_are_students_interval_for_a_line(line):
    exact = stats.linregress(T, Y)
    half = stats.t.ppf(0.975, 10) * exact.stderr
    for found in (line["slope"], line.profile("slope").parameters["slope"]):
        assert (found.estimate, found.stderr) == approx((exact.slope, exact.stderr), rel=1e-5)
        assert (found.lower, found.upper) == approx((exact.slope - half, exact.slope + half), 1e-5)
    assert line["x0"].stderr == approx(exact.intercept_stderr, rel=1e-5)
    assert line.warnings == ()


def test_draws_follow_students_law(line):
    drawn = line.sample(20_000, key=jax.random.key(0))
    z = (drawn.model.slope - line["slope"].estimate) / line["slope"].stderr
    assert stats.kstest(z, stats.t(10).cdf).statistic < 0.015
    assert np.quantile(np.abs(z), 0.95) == approx(stats.t.ppf(0.975, 10), rel=0.03)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN)
    exact = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert np.corrcoef(drawn.y0[:, 0], drawn.model.slope)[0, 1] == approx(exact, abs=0.01)


def test_residual_bootstrap(line):
    found = line.bootstrap(4000, key=0)
    assert found.parameters["slope"].stderr == approx(line["slope"].stderr, rel=0.04)
    assert found.values["slope"].mean() == approx(line["slope"].estimate, abs=0.005)


def test_a_normal_prior_gives_the_conjugate_posterior():
    records, prior = aj.Records.from_arrays(T, Y), {"slope": aj.Normal(1, 0.1)}
    fit = aj.fit(Line(), records, priors=prior, fixed={"error": 2.0})
    covariance = np.linalg.inv(DESIGN.T @ DESIGN / 4 + np.diag([0, 100]))
    mean = covariance @ (DESIGN.T @ Y / 4 + [0, 100])
    assert list(estimates(fit).values()) == approx(mean, rel=1e-6)
    assert fit["slope"].stderr == approx(np.sqrt(covariance[1, 1]), rel=1e-5)


def test_weighting_by_count_is_weighted_least_squares():
    count = np.array([5, 50, 200] * 4)
    records = aj.Records.from_arrays(T, Y, count=count)
    slope, start = np.polyfit(T, Y, 1, w=np.sqrt(count))
    assert estimates(aj.fit(Line(), records, weighted=True)) == approx(
        {"x0": start, "slope": slope}
    )
    assert warns(aj.fit(Line(), records), "--weighted")


def test_student_errors_resist_an_outlier():
    spoilt = aj.Records.from_arrays(T, Y + 40 * (T == 10))
    assert warns(aj.fit(Line(), spoilt), "outlier in row 11")
    fit = aj.fit(Line(), spoilt, error="student", fixed={"error": 0.8})

    def cost(p):
        return -stats.t.logpdf(spoilt.value, 4, DESIGN @ p, 0.8).sum()

    best = optimize.minimize(cost, [3, 2], tol=1e-10)
    assert list(estimates(fit).values()) == approx(best.x, rel=1e-5)
    assert fit.log_likelihood == approx(-best.fun)
    fisher = 5 / 7 * DESIGN.T @ DESIGN / 0.8**2
    assert fit["slope"].stderr == approx(np.sqrt(np.linalg.inv(fisher)[1, 1]), rel=0.25)


def test_random_effects_match_generalised_least_squares():
    random = np.random.default_rng(2)
    table = 3 + np.outer(2 + 0.3 * random.normal(size=6), T) + random.normal(size=(6, T.size))
    fixed = {"error": 1.0, "slope_sd": 0.3}
    fit = aj.fit(Line(), lines(table), pooling={"slope": "partial"}, fixed=fixed)
    variance = np.eye(T.size) + 0.09 * np.outer(T, T)
    weighted = DESIGN.T @ np.linalg.inv(variance)
    covariance = np.linalg.inv(6 * weighted @ DESIGN)
    mean = covariance @ weighted @ table.sum(axis=0)
    assert list(estimates(fit).values()) == approx(mean, rel=1e-4)
    assert fit["slope"].stderr == approx(np.sqrt(covariance[1, 1]), rel=1e-4)
    own = mean[1] + 0.09 * (table - DESIGN @ mean) @ np.linalg.solve(variance, T)
    assert list(fit.by_pond().query("parameter == 'slope'")["estimate"]) == approx(own, rel=1e-4)
    exact = stats.multivariate_normal(DESIGN @ mean, variance).logpdf(table).sum()
    assert fit.log_likelihood == approx(exact, abs=1e-4)


def test_treatments_are_compared_with_ponds_as_the_replicates():
    random = np.random.default_rng(3)
    slopes = np.repeat([2.0, 2.6], 8) + 0.4 * random.normal(size=16)
    table = np.outer(slopes, T) + 0.05 * random.normal(size=(16, T.size))
    records = lines(table, treatment=np.repeat(["plain", "rich"], 8 * T.size))
    fit = aj.fit(Line(), records, y0=[0.0])
    row = fit.compare().set_index("quantity").loc["slope"]
    test = stats.ttest_ind(slopes[8:], slopes[:8])
    assert (row["treatment"], row["against"]) == ("rich", "plain")
    assert (row["lower"], row["upper"]) == approx(test.confidence_interval(), abs=0.02)
    assert row["p_value"] == approx(test.pvalue, rel=0.3)
    assert fit.compare(time=10)["estimate"][0] == approx(10 * row["estimate"])
    assert fit.at("rich").model.slope == approx(slopes[8:].mean(), abs=0.01)
    assert fit.bootstrap(500, key=0).parameters["slope[rich]"].stderr == approx(
        slopes[8:].std() / np.sqrt(8), rel=0.12
    )


def test_separate_ponds_equal_fits_of_each():
    table = np.array([Y, 2 * Y[::-1]])
    fit = aj.fit(Line(), lines(table), pooling="separate")
    for pond, row in enumerate(table):
        assert fit[f"slope[{pond}]"].estimate == approx(np.polyfit(T, row, 1)[0], rel=1e-6)


def test_a_pond_with_two_weighings_borrows_from_the_rest():
    random = np.random.default_rng(4)
    finals = 900 * np.exp(np.r_[0.25 * random.normal(size=9), 0.4])
    table = bertalanffy(DAYS, Winf=finals[:, None]) * np.exp(0.04 * random.normal(size=(10, 11)))
    records = ponds_of(table)
    records = records.subset((records.pond < 9) | np.isin(records.time, [0, 56]))
    fit = aj.fit("bertalanffy", records)
    assert fit["Winf"].estimate < fit.at("9").model.Winf < finals[9] * 1.1
    assert fit["Winf_sd"].lower < 0.25 < fit["Winf_sd"].upper
    band = aj.forecast(fit, [140], ponds="9", paths=200).to_dataframe().iloc[0]
    assert band["lower"] < table[9, -1] < band["upper"]
    with pytest.raises(aj.InputError, match="Too few points in pond '9'"):
        aj.fit("bertalanffy", records, pooling="separate")


def test_profile_ends_are_where_a_refit_reaches_the_threshold(pooled):
    found, limit = pooled["Winf"], stats.t.ppf(0.975, 50) ** 2
    assert found.method == "profile"
    for end in (found.lower, found.upper):
        held = aj.fit("bertalanffy", pooled.records, pooling="shared", fixed={"Winf": end})
        assert (held.rss / pooled.rss - 1) * 50 == approx(limit, rel=1e-3)


def test_a_profile_lets_a_parameter_leave_the_bound_that_it_lies_on():
    class Turnover(aj.Model):
        states, nonnegative = ("x",), False
        births: float = aj.param(10.0, bounds=(0, 20))
        deaths: float = 9.0

        def rates(self, t, state):
            return (self.births - self.deaths + 0.002 * self.births * t,)

    design, seen = np.c_[T + 0.001 * T**2, -T], 2 * T + 0.03 * T**2
    fit = aj.fit(Turnover(), aj.Records.from_arrays(T, seen), y0=[0.0], fixed={"error": 0.5})
    assert warns(fit, "births is at its bound")

    def cost(deaths):
        rest = seen - design[:, 1] * deaths
        return optimize.lsq_linear(design[:, :1] / 0.5, rest / 0.5, (0, 20)).cost

    best = fit["deaths"].estimate
    lower = optimize.brentq(lambda deaths: cost(deaths) - cost(best) - 1.96**2 / 2, 0, best)
    assert best - lower > 3
    assert fit["deaths"].lower == approx(lower, abs=0.05)
    # Without the bound, births would be 30 with this standard error.
    sd = 0.5 * np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    drawn = np.quantile(fit.draws(4000, key=0).births, 0.05)
    assert drawn == approx(30 - 1.645 * sd, abs=1.5)


def test_a_profile_that_finds_a_better_fit_says_so(line):
    wrong = dataclasses.replace(line._optimum, x=line._optimum.x * [1, 1.05])
    assert "not the best fit" in dataclasses.replace(line, _optimum=wrong).profile().warnings[0]
    assert line.profile().warnings == ()


def test_draws_are_a_model_for_vmap_and_ensemble(partial):
    drawn = partial.sample(64, key=jax.random.key(1), pond="7")
    assert {leaf.shape for leaf in jax.tree.leaves(drawn.model)} == {(64,)}
    rates = jax.vmap(lambda model, y: model.rates(0, y)[0])(drawn.model, drawn.y0)
    assert rates.shape == (64,)
    run = aj.ensemble(drawn.model, drawn.y0, [0.0, 100.0], dt=1.0)
    exact = bertalanffy(100, drawn.y0[:, 0], drawn.model.k, drawn.model.Winf)
    assert run.mean[-1, 0] == approx(exact.mean(), rel=1e-4)
    assert np.array_equal(partial.draws(64, key=jax.random.key(1), pond="7").k, drawn.model.k)
