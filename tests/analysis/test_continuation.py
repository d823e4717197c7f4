import numpy as np
import pytest
from numpy.testing import assert_allclose

import aquajax as aj
from aquajax._wording import with_unit
from tests.analysis import zoo


def listed(diagram):
    return [p.kind for p in diagram.points], np.array([p.value for p in diagram.points])


@pytest.mark.parametrize("state", [None, (3, 1, 1, 2)])
def test_three_invasions_in_an_interval_that_does_not_hold_the_present_value(state):
    diagram = aj.continuation(aj.models.NutrientMussel(), "phi", (0.01, 1), state=state)
    kinds, values = listed(diagram)
    assert kinds == ["branch"] * 4 and len(diagram.branches) == 5
    assert_allclose(values, [0.04, 0.08, 0.136, 0.5168], rtol=1e-11)
    assert [p.changes_stability for p in diagram.points] == [True, True, False, True]
    inside = next(branch for branch in diagram.branches if not branch.absent)
    assert inside.ends == ("z fell to zero", "it reached the end of the interval")
    assert inside.values[0] == pytest.approx(0.5168, rel=1e-11) and inside.stable[1:].all()


@pytest.mark.parametrize(
    "name, interval, value",
    [
        ("d1", (0.1, 0.3), 0.2354714351),
        ("beta", (1, 1.5), 1.1763633990),
        ("a2", (0.4, 0.6), 0.4810452998),
    ],
)
def test_npzf_thresholds(name, interval, value):
    points = aj.continuation(aj.models.NPZF(), name, interval).points
    (found,) = [p for p in points if p.kind == "hopf" and p.changes_stability]
    assert found.value == pytest.approx(value, abs=1e-10)


def test_catalytic_oscillator_matches_matcont():
    diagram = aj.continuation(zoo.Catalytic(), "q", (0.5, 2.0), state=zoo.CATALYTIC_START)
    kinds, values = listed(diagram)
    assert kinds == ["hopf", "fold", "hopf", "fold"]
    assert_allclose(values, [1.040991, 1.042049, 1.051558, 1.052200], atol=1e-6)
    assert_allclose([p.lyapunov for p in diagram.points[::2]], [4.33, 10.70], atol=5e-3)


def test_third_order_equation_matches_matcont():
    (point,) = aj.continuation(zoo.Jerk(), "a", (0, 2)).points
    assert_allclose([point.value, point.frequency, point.lyapunov], [1, 1, -0.3], rtol=1e-10)


def test_a_neutral_saddle_is_no_hopf_point():
    diagram = aj.continuation(zoo.Saddle(), "p", (-0.5, 0.5))
    assert diagram.points == [] and len(diagram.branches) == 1


@pytest.mark.parametrize("state", [None, (0, 0, 0)])
def test_lorenz_pitchfork_and_both_hopf_points(state):
    kinds, values = listed(aj.continuation(zoo.Lorenz(), "r", (0, 100), state=state))
    assert kinds == ["branch", "hopf", "hopf"]
    assert_allclose(values, [1, 470 / 19, 470 / 19], rtol=1e-11)


@pytest.mark.slow
def test_units_change_no_point():
    for prey, predator, clock in 10 ** np.random.default_rng(2).uniform(-9, 9, (3, 3)):
        model = zoo.Rosenzweig(K=0.2 * prey, prey=prey, predator=predator, clock=clock)
        for state in (None, (0.3 * prey, 0)):
            diagram = aj.continuation(model, "K", (0.01 * prey, 100 * prey), state=state)
            kinds, values = listed(diagram)
            assert kinds == ["branch", "hopf"] and not diagram.warnings
            assert_allclose(values / prey, [0.5, 1.5], rtol=1e-10)


def test_folds_of_a_stock_and_of_a_chemostat():
    kinds, values = listed(aj.continuation(zoo.Allee(), "E", (0, 2)))
    assert kinds == ["fold"] and values == pytest.approx([0.8], rel=1e-11)
    kinds, values = listed(aj.continuation(zoo.Chemostat(), "D", (0, 1)))
    assert kinds == ["branch", "fold"] and values == pytest.approx([5 / 31, 1 / 3], rel=1e-11)


def test_a_brief_instability_is_not_stepped_over():
    kinds, values = listed(aj.continuation(zoo.Window(), "p", (-1, 2)))
    assert kinds == ["hopf", "hopf"]
    assert_allclose(values, [0.369, 0.371], rtol=1e-10)


def test_a_closed_branch_and_one_that_runs_off():
    class Ring(aj.Model):
        states = ("x",)
        nonnegative = False
        p: float = 0.0

        def rates(self, t, state):
            (x,) = state
            return ((x**2 + self.p**2 - 1) * ((self.p - 3) * x - 1),)

    diagram = aj.continuation(Ring(), "p", (-2, 4))
    assert len(aj.equilibria(Ring())) == len(diagram.branches) == 3
    ends = [end for branch in diagram.branches for end in branch.ends]
    assert ends.count("it closed on itself") == 2 and ends.count("it ran off to infinity") == 2
    assert_allclose([p.value for p in diagram.points if p.kind == "fold"], [-1, 1], rtol=1e-11)


def test_a_conserved_sum_is_held():
    diagram = aj.continuation(zoo.ClosedPond(), "d", (0.05, 0.6))
    assert listed(diagram)[0] == ["hopf", "branch"] and "held at 2" in diagram.warnings[0]
    plankton = 2 - 1 / 9
    assert diagram.points[1].value == pytest.approx(plankton / (1 + 2 * plankton), rel=1e-10)


@pytest.mark.slow
def test_states_of_different_orders():
    # With orders 1/2 and 1, the characteristic equation is a cubic in the root of s.
    model = aj.Fractional(zoo.Brusselator(), [0.5, 1.0])
    found = aj.hopf(model, "b", (1, 6))
    roots = np.roots([1, 1 - float(found.value), 1, 1])
    assert np.abs(np.angle(roots)).min() == pytest.approx(np.pi / 4, rel=1e-10)
    for shift in (-0.01, 0.01):
        assert aj.equilibria(model.replace(b=found.value + shift))[0].stable == (shift < 0)


@pytest.mark.parametrize("function", [aj.continuation, aj.hopf])
@pytest.mark.parametrize(
    "model, name, interval, words",
    [
        (zoo.Brusselator(), "c", (1, 3), "Unknown parameter"),
        (zoo.Brusselator(), "b", (3, 1), "low below high"),
        (zoo.Brusselator(), "b", (1, np.nan), "finite"),
        (zoo.Brusselator(), "b", (1, 1e200), "out of range"),
        (zoo.Brusselator(), "b", (1, 2, 3), "pair"),
        (zoo.Brusselator, "b", (1, 3), "not its class"),
        (aj.Forced(zoo.Brusselator(), a=lambda t: 1 + t), "b", (1, 3), r"Forced \(a\)"),
        (zoo.Seasonal(), "r", (1, 3), "Seasonal.rates uses t"),
        (aj.Stochastic(zoo.Brusselator(), 0.1), "sigma", (0, 1), "noise"),
        (aj.Fractional(zoo.Brusselator(), 0.9), "order", (0.5, 2), "bounds"),
    ],
)
def test_bad_requests_are_refused(function, model, name, interval, words):
    with pytest.raises(aj.InputError, match=words):
        function(model, name, interval)


def test_the_legend_is_clear_of_the_diagram():
    ax = aj.continuation(zoo.Brusselator(), "b", (1.0, 3.0)).plot()
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.get_window_extent()) and legend.y1 <= ax.figure.bbox.y1


@pytest.mark.parametrize(
    "unit, words",
    [
        ("1/day", "2 per day"),
        ("1/(tonne day)", "2 per tonne per day"),
        ("money/tonne", "2 money/tonne"),
        ("1/(density^2 time)", "2"),
        ("%", "2 %"),
    ],
)
def test_units_read_as_words(unit, words):
    assert with_unit("2", unit) == words
