"""The search on awkward problems: many ponds, wide bounds, and estimates that lie on a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats

import aquajax as aj
from aquajax.calibration.problem._predictor import Predictor, block_program
from aquajax.calibration.uncertainty import _estimates
from aquajax.core._model import with_values
from aquajax.models._growth import growth_curves
from tests.calibration.cases import (
    DAYS,
    Line,
    bertalanffy,
    estimates,
    noisy,
    ponds_of,
    warns,
    weighings,
)

T = np.linspace(0, 10, 16)


class Fading(aj.Model):
    states = ("x",)
    k: float = 1.0
    exposure: float = 1.0

    def rates(self, t, state):
        return -self.k * self.exposure * state


def ragged_farm(ponds):
    """Each pond is weighed a few times, over its own part of the season."""
    random = np.random.default_rng(ponds)
    pond = np.repeat(np.arange(ponds), random.integers(2, 9, ponds))
    day = random.uniform(0, 150, ponds)[pond] + random.uniform(0, 120, pond.size)
    day[0], own = 0, np.exp([[0.3], [0.15], [0.2]] * random.normal(size=(3, ponds)))[:, pond]
    weight = bertalanffy(day, *(own * [[3.5], [0.02], [900]]))
    return weighings(day, noisy(weight, 0.05), group=pond)


def test_more_ponds_take_no_more_steps_and_no_compiling(monkeypatch):
    solves, call = [], Predictor.__call__

    def counted(self, unknowns, *rest):
        solves[-1] += unknowns[..., 0].size
        return call(self, unknowns, *rest)

    monkeypatch.setattr(Predictor, "__call__", counted)
    programs = set()
    for ponds in (100, 1000):
        solves.append(0)
        fit = aj.fit("bertalanffy", ragged_farm(ponds))
        programs.add(block_program.cache_info().misses)
        assert fit.converged
    assert solves[1] < 10 * solves[0] and len(programs) == 1
    found = {name: fit[name].estimate for name in ("k", "Winf", "k_sd", "Winf_sd", "error")}
    truth = {"k": 0.02, "Winf": 900, "k_sd": 0.15, "Winf_sd": 0.2, "error": 0.05}
    assert found == approx(truth, rel=0.08)


def test_a_closed_form_gives_what_stepping_does_and_is_not_inherited_with_other_rates():
    class Slower(aj.models.Bertalanffy):
        def rates(self, t, state):
            return super().rates(t, state)[0] / 2

    records = ragged_farm(30)
    closed, stepped = aj.fit("bertalanffy", records), aj.fit(Slower(), records)
    assert closed._problem.system.closed_form
    assert stepped["k"].estimate == approx(2 * closed["k"].estimate, rel=1e-3)
    assert stepped.aicc == approx(closed.aicc, abs=0.02)


@pytest.mark.parametrize(
    "curve",
    [*growth_curves(""), *(aj.models.Richards(nu=nu) for nu in (0.0, 1e-9, 1e-3, -0.9, 6.0))],
)
def test_a_curves_own_derivatives_are_those_of_its_closed_form(curve):
    (state,), days = curve.states, np.array([0, 1e-3, 5, 80, 2000.0])
    start = np.repeat([0.5, 990, 4000.0], days.size)
    free = {name: np.full(start.shape, value) for name, value in curve.parameters.items()}
    free[state] = start
    with np.errstate(all="ignore"):
        values, slopes = curve._solved(free, np.arange(start.size), np.tile(days, 3))

    def solution(free):
        return with_values(curve, {n: free[n] for n in curve.parameters}).fit_solution(
            free[state][None], 0.0, np.tile(days, 3)
        )[0]

    exact, backward = jax.vjp(solution, free)
    assert values == approx(np.asarray(exact), rel=1e-10)
    for name, slope in backward(np.ones(start.size))[0].items():
        assert slopes[name] / values == approx(np.asarray(slope) / values, rel=1e-8, abs=1e-10)


def test_growth_curves_and_a_farms_forecast_compile_nothing(python):
    script = """
import sys, jax, aquajax as aj
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: print(event))
aj.fit("auto", aj.nsukka(), pooling="shared").draws(20, key=0)
aj.forecast(aj.nsukka())
print({"diffrax", "optax", "optimistix"} & {*sys.modules})
"""
    assert python(script).split() == ["set()"]


@pytest.mark.parametrize(
    ("size", "bounds"),
    [(1, (0, 1e15)), (1e-14, (0, 1)), (1, (-1e30, 1e30)), (1, (-1e9, None)), (1, (-900, 2))],
)
def test_wide_bounds_change_nothing_within_them(size, bounds):
    values = noisy(8 * np.exp(-0.4 * T), 0.05)
    model, exact = Fading(size, 1 / size), stats.linregress(T, -np.log(values))
    fit = aj.fit(model, aj.Records.from_arrays(T, values), free=["k"], bounds={"k": bounds})
    found = (fit["k"].estimate / size, fit["k"].stderr / size)
    assert found == approx((exact.slope, exact.stderr), rel=1e-5) and fit.warnings == ()


def test_a_distant_bound_still_holds():
    records = aj.Records.from_arrays(T, noisy(8 * np.exp(-0.4 * T), 0.05))
    fit = aj.fit(Fading(1e-4), records, free=["k"], bounds={"k": (0, 0.3)})
    assert (fit["k"].estimate, fit["k"].upper) == (0.3, 0.3) and warns(fit, "k is at its bound")


def test_draws_leave_several_bounds_at_once():
    class Sources(aj.Model):
        states, nonnegative = ("x",), False
        a: float = aj.param(1.0, bounds=(0, None))
        b: float = aj.param(1.0, bounds=(0, None))
        c: float = aj.param(1.0, bounds=(0, None))
        d: float = aj.param(1.0, bounds=(0, None))

        def rates(self, t, state):
            return (self.a + self.b * t + self.c * t**2 + self.d * t**3,)

    design = T[:, None] ** np.arange(1, 5) / np.arange(1, 5)
    seen = design @ [2, -0.004, 0, 0]
    fit = aj.fit(Sources(), aj.Records.from_arrays(T, seen), y0=[0.0], fixed={"error": 0.5})
    assert [fit[name].lower for name in "bcd"] == [0, 0, 0]
    noise = 0.5 * np.random.default_rng(0).normal(size=(2000, T.size))
    exact = np.quantile([optimize.nnls(design, seen + row)[0] for row in noise], 0.95, axis=0)
    drawn = fit.sample(2000, key=0).values
    found = np.array([np.quantile(drawn[name], 0.95) for name in "abcd"])
    errors = 0.5 / np.linalg.norm(design, axis=0)
    assert found / errors == approx(exact / errors, rel=0.15, abs=0.1)


def test_a_numbered_treatment_is_not_taken_for_the_pond_of_that_number(tmp_path):
    slopes = np.array([1.0, 1.1, 2.0, 2.1, 3.0, 3.1])
    table = np.outer(slopes, DAYS) + np.random.default_rng(0).normal(size=(6, DAYS.size))
    records = ponds_of(table, treatment=np.repeat([0, 1, 2], 2 * DAYS.size))
    fit = aj.fit(Line(), records, y0=[0.0])
    rows = fit.compare(time=100).query("quantity != 'slope'")
    assert list(rows["estimate"]) == approx([100, 200, 100], abs=2)
    assert (fit.at(2).model.slope, fit.at(treatment=2).model.slope) == approx((2, 3.05), abs=0.02)
    fit.save(tmp_path / "fit.json")
    loaded = aj.load_fit(tmp_path / "fit.json", model=Line())
    assert loaded.at(treatment=2).model.slope == approx(3.05, abs=0.02)


def test_printing_leaves_costly_profiles_until_they_are_asked_for(monkeypatch, pooled):
    monkeypatch.setattr(_estimates, "_BUDGET", 1.0)
    fit = aj.fit("bertalanffy", pooled.records, pooling="shared")
    assert fit["Winf"].method == "wald" and warns(fit, "fit.profile()")
    monkeypatch.undo()
    assert fit.profile("Winf").parameters["Winf"].upper == approx(pooled["Winf"].upper)


def test_the_profile_of_a_plateau_allows_for_few_points_and_ends_at_its_threshold():
    days = DAYS[:7]
    weights = noisy(3 * np.exp(0.03 * days + 1e-4 * days**2), 0.05)
    fit = aj.fit("logistic", weighings(days, weights))
    curve = fit.profile("Winf").curves["Winf"]
    assert curve.upper == np.inf and curve.threshold == approx(stats.t.ppf(0.975, 5), rel=0.02)

    def misses(p):
        return np.log(weights * (1 / curve.lower + np.exp(-p[0] - p[1] * days)))

    rise = 2 * optimize.least_squares(misses, [1, 0.03], xtol=1e-12).cost - fit.rss
    assert np.sqrt(rise) / fit["error"].estimate == approx(curve.threshold, rel=2e-4)


def test_a_descent_does_not_crawl_where_gauss_newton_misses_the_curvature():
    """The data would have a square below zero, and the slope is far from its optimum."""

    class Folded(Line):
        spread: float = 0.5

        def fit_solution(self, y0, start, t):
            return (self.spread**2 * 30 * jnp.cos(3 * t) + self.slope * t / 300,)

        rates = Line.rates

    records = aj.Records.from_arrays(T, T / 3 - np.cos(3 * T))
    fit = aj.fit(Folded(), records, y0=[0.0], fixed={"error": 1.0}, starts=8)
    exact = 300 * (T @ records.value) / (T @ T)
    assert fit.starts.agreed >= 7 and fit["slope"].estimate == approx(exact, rel=1e-3)
    assert fit._problem.system.closed_form


def test_draws_go_to_arviz(pooled):
    pytest.importorskip("arviz")
    posterior = pooled.to_arviz(500, key=0).posterior
    assert posterior["k"].shape == (1, 500)
    assert float(posterior["k"].median()) == approx(estimates(pooled)["k"], rel=0.1)
