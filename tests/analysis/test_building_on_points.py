import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import aquajax as aj
from tests.analysis import zoo


@pytest.fixture(scope="module")
def point():
    return aj.continuation(zoo.Brusselator(), "b", (1, 3)).points[0]


def test_sensitivity_of_folds_and_branch_points():
    (fold,) = aj.continuation(zoo.Allee(), "E", (0, 2)).points
    assert aj.sensitivity(fold).elasticities == pytest.approx({"A": -1.5, "K": 1.5}, rel=1e-10)
    invasion = aj.continuation(zoo.Rosenzweig(), "K", (0.1, 1)).points[0]
    result = aj.sensitivity(invasion)
    expected = {"h": 1, "e": -2, "m": 2, "prey": 1, "predator": 0, "clock": 0}
    assert result.elasticities == pytest.approx(expected, abs=1e-10)
    assert "elasticity of the branch point" in result.plot().get_xlabel()


def test_a_branch_point_that_a_parameter_unfolds_has_no_derivative():
    class Stocked(aj.Model):
        states = ("x",)
        r: float = 1.0
        loss: float = 0.5
        inflow: float = 0.0

        def rates(self, t, state):
            return self.inflow + state * (self.r - self.loss - state)

    result = aj.sensitivity(aj.continuation(Stocked(), "r", (0.1, 1)).points[0])
    assert result.derivatives["loss"] == pytest.approx(1) and np.isnan(result.derivatives["inflow"])
    assert "inflow parts the two branches" in result.warnings[0]


def test_hopf_curve_over_an_interval_without_the_present_value(point):
    curve = aj.threshold_curve(point, "a", (2, 5))
    assert_allclose(curve["b"], 1 + curve["a"] ** 2, rtol=1e-10)
    assert_allclose(curve.frequency, curve["a"], rtol=1e-10)
    assert curve["a"][[0, -1]].tolist() == [2, 5]


@pytest.mark.slow
def test_fold_curve_turns_at_the_cusp():
    fold = aj.continuation(zoo.Budworm(), "r", (0.2, 0.8)).points[0]
    curve = aj.threshold_curve(fold, "K", (1, 30))
    x = curve["x"]
    assert_allclose(curve["r"], 2 * x**3 / (1 + x**2) ** 2, rtol=1e-9)
    assert_allclose(curve["K"], 2 * x**3 / (x**2 - 1), rtol=1e-9)
    assert curve["K"].min() == pytest.approx(27**0.5, rel=0.01)
    assert curve["K"][[0, -1]].tolist() == [30, 30]


def test_stability_map_names_each_regime():
    K, h = np.linspace(0.11, 3, 23), np.linspace(0.2, 1, 17)
    result = aj.stability_map(zoo.Rosenzweig(), {"h": h, "K": K})
    ratio = K / h[:, None]
    names = np.array(["without y", "all present", "no stable equilibrium"])
    clear = np.abs(ratio - np.round(ratio)) > 1e-9
    assert (result.regime == names[np.digitize(ratio, [1, 3])])[clear].all()
    assert ((result.growth < 0) == (result.stable == 1))[clear].all()
    assert result.plot().get_xlabel() == "h"


def test_the_smallest_change_meets_lagranges_condition():
    point = aj.continuation(zoo.Rosenzweig(), "K", (0.1, 3)).points[1]
    design = aj.move_threshold(point, 2.5, ["h", "e", "m"])
    h, e, m = design.values.values()
    assert h * (e + m) / (e - m) == pytest.approx(2.5, rel=1e-9)
    before = np.array([0.5, 0.6, 0.3])
    slope = np.array([2.5 / h, -2 * h * m / (e - m) ** 2, 2 * h * e / (e - m) ** 2]) * before
    change = np.array([h, e, m]) / before - 1
    assert_allclose(change, slope * (change @ slope) / (slope @ slope), rtol=1e-7)
    assert design.model.h == h


def test_a_target_out_of_reach_is_said(point):
    with pytest.raises(aj.SolveError, match="did not converge"):
        aj.move_threshold(point, 0.5, "a", max_steps=40)


def test_cycle_closes_under_scipy_and_has_liouvilles_multiplier(point):
    cycle, model = aj.limit_cycle(point, 3.0), zoo.Brusselator(b=3.0)

    def with_trace(t, u):
        return *model.rates(t, u[:2]), 2 * u[0] * u[1] - 4 - u[0] ** 2

    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
    run = solve_ivp(with_trace, (0, cycle.period), [*cycle.ys[0], 0], **options)
    assert_allclose(run.y[:2, -1], cycle.ys[0], rtol=1e-6)
    assert_allclose(cycle.multipliers, [1, np.exp(run.y[2, -1])], rtol=1e-5)
    fine = run.sol(np.linspace(0, cycle.period, 100_000))[:2]
    assert_allclose(cycle.amplitude, np.ptp(fine, axis=1) / 2, rtol=1e-4)
    assert cycle.stable and not cycle.warnings


def test_cycles_exist_on_one_side_only(point):
    assert aj.limit_cycle(point, 2 + 1e-5).period == pytest.approx(2 * np.pi, rel=1e-4)
    with pytest.raises(aj.SolveError, match="do not reach 1.9"):
        aj.limit_cycle(point, 1.9)


@pytest.mark.slow
def test_cycles_between_two_hopf_points_and_unstable_ones():
    points = aj.continuation(zoo.Window(width=0.5, cubic=-1.0), "p", (-1, 2)).points
    branch = aj.limit_cycles(points[0], (-1, 2))
    values = np.array([cycle.value for cycle in branch.cycles])
    radii = [cycle.amplitude[0] for cycle in branch.cycles]
    assert_allclose(np.square(radii), 0.25 - (values - 0.37) ** 2, atol=1e-6)
    assert "another Hopf point" in branch.end and all(cycle.stable for cycle in branch.cycles)
    first = aj.continuation(zoo.Window(width=0.5, cubic=1.0), "p", (-1, 2)).points[0]
    assert first.lyapunov == pytest.approx(2) and not aj.limit_cycle(first, -0.2).stable


def test_command_prints_and_draws(cli, tmp_path):
    command = ("thresholds", f"{zoo.__file__}:Brusselator", "--vary")
    (found,) = cli(*command, "b=1:3", "--json").json["points"]
    assert found["value"] == pytest.approx(2) and found["derivatives"] == pytest.approx({"a": 2})
    ran = cli("thresholds", "nutrient-mussel", "--vary", "phi=0.01:3", "--out", tmp_path)
    assert ran.code == 0 and "0.5168" in ran.out and "no proof" in " ".join(ran.out.split())
    assert {"diagram.png", "points.csv", "thresholds.html"} <= {p.name for p in tmp_path.iterdir()}
    for text in ("b", "b=1", "b=3:1", "c=1:3", "b=1:nan"):
        assert cli(*command, text).code == 2


def test_a_point_of_the_map_on_a_threshold_is_not_called_unstable():
    found = aj.stability_map(zoo.Rosenzweig(), {"K": [0.4, 0.5, 1.0, 2.0], "h": [0.5, 0.6]})
    expected = ["without y", "neutral", "all present", "no stable equilibrium"]
    assert found.regime[:, 0].tolist() == expected
