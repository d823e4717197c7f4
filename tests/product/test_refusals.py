"""Every number at every public entry is spoiled in turn, and must be refused."""

import inspect
from functools import cache, partial

import jax
import numpy as np
import pytest

import aquajax as aj

ZONE, KEY = aj.models.TwoZone(), jax.random.key(0)
NOISY = aj.Stochastic(ZONE, 0.1)
CYCLING = aj.models.CATALOGUE["plankton-fish-effort-delayed"]()
COUNTS = {"paths", "fresh_paths", "steps", "stages", "draws", "starts", "iterations", "max_steps"}


@cache
def fit():
    return aj.fit("bertalanffy", aj.nsukka(), pooling="shared")


@cache
def point():
    return aj.hopf(CYCLING, "beta1", (0.02, 0.2))


RUN = {"y0": (100.0, 60.0), "ts": (0.0, 1.0), "dt": 0.1}
LONG = {"y0": (100.0, 60.0), "horizon": 10.0, "dt": 0.1, "paths": 64}
TRADE = {"price": 5.0, "cost": 1.0, "max_effort": 80.0}
PLAN = {**TRADE, "y0": (100.0, 60.0), "discount": 0.05, "horizon": 10.0, "steps": 10}
SWEEP = {"interval": (0.02, 0.2), "state": (0.9, 0.2, 0.01, 0.9)}

# For each entry: a function giving the arguments that stay sound, and the numbers to spoil.
ENTRIES = {
    "Delayed": (
        lambda: {"model": ZONE, "source": "x", "target": "y"},
        {"rate": 1.0, "stages": 2, "past": 1.0},
    ),
    "Event": (dict, {"time": 1.0, "add": {"x": 1.0}, "remove": {"x": 0.5}}),
    "Fractional": (lambda: {"model": ZONE}, {"order": 0.9}),
    "LogNormal": (dict, {"median": 1.0, "log_sd": 1.0}),
    "Normal": (dict, {"mean": 1.0, "sd": 1.0}),
    "Series": (dict, {"times": (0.0, 1.0), "values": (1.0, 2.0)}),
    "Steps": (dict, {"times": (0.0,), "values": (1.0, 2.0)}),
    "Stochastic": (lambda: {"model": ZONE}, {"sigma": 0.1}),
    "When": (lambda: {"state": "x"}, {"above": 1.0}),
    "Until": (lambda: {"state": "x"}, {"level": 1.0}),
    "simulate": (lambda: {"model": ZONE}, {**RUN, "rtol": 1e-6, "max_steps": 100}),
    "ensemble": (
        lambda: {"model": NOISY, "key": KEY},
        {**RUN, "paths": 64, "above": {"x": 1.0}, "stderr": 0.1},
    ),
    "equilibria": (lambda: {"model": ZONE}, {"state": (100.0, 60.0)}),
    "steady_state": (lambda: {"model": ZONE}, {"state": (100.0, 60.0)}),
    "continuation": (lambda: {"model": CYCLING, "parameter": "beta1"}, {**SWEEP, "step": 0.1}),
    "hopf": (lambda: {"model": CYCLING, "parameter": "beta1"}, SWEEP),
    "stability_map": (lambda: {"model": ZONE}, {"grid": {"r": (1.0, 2.0), "s": (1.0, 2.0)}}),
    "threshold_curve": (
        lambda: {"point": point(), "parameter": "rate"},
        {"interval": (0.005, 0.02)},
    ),
    "move_threshold": (
        lambda: {"point": point(), "adjust": ["rate"]},
        {"target": 0.15, "max_steps": 10},
    ),
    "limit_cycle": (lambda: {"point": point()}, {"value": 0.12}),
    "limit_cycles": (lambda: {"point": point()}, {"interval": (0.1, 0.12)}),
    "periodic_orbit": (lambda: {"model": ZONE}, {"y0": (100.0, 60.0), "period": 1.0}),
    "lyapunov_exponents": (lambda: {"model": ZONE}, {"y0": (100.0, 60.0), "horizon": 10.0}),
    "global_sensitivity": (
        lambda: {"function": lambda model: model.r, "model": ZONE},
        {"ranges": {"r": (1.0, 2.0)}, "samples": 64, "level": 0.9},
    ),
    "invasion_rate": (
        lambda: {"model": NOISY, "species": "x", "key": KEY},
        {**LONG, "burn_in": 0.2},
    ),
    "extinction_probability": (
        lambda: {"model": NOISY, "species": "x", "key": KEY},
        {**LONG, "level": 1.0},
    ),
    "time_average": (lambda: {"model": NOISY, "key": KEY}, LONG),
    "stationary_distribution": (lambda: {"model": NOISY, "key": KEY}, LONG),
    "fit": (
        lambda: {"model": "bertalanffy", "records": aj.nsukka(), "error": "student"},
        {
            "fixed": {"k": 0.01},
            "y0": 3.0,
            "start_time": 0.0,
            "df": 4.0,
            "starts": 4,
            "steps": 50,
            "level": 0.9,
        },
    ),
    "forecast": (
        lambda: {"fit": fit()},
        {"times": (200.0,), "market": 900.0, "level": 0.9, "paths": 200},
    ),
    "backtest": (lambda: {"fit": fit()}, {"cutoffs": (70.0,), "level": 0.9, "paths": 200}),
    "harvest_day": (
        lambda: {"growth": fit()},
        {
            "price": 3.0,
            "fish": 10.0,
            "fcr": 1.5,
            "mortality": 0.001,
            "discount": 0.1,
            "horizon": 300.0,
            "draws": 50,
        },
    ),
    "rotation": (
        lambda: {"value": lambda t: t},
        {"discount": 0.05, "horizon": 50.0, "restocking": 1.0},
    ),
    "msy": (
        lambda: {"model": ZONE},
        {"min_effort": 0.0, "max_effort": 80.0, "state": (100.0, 60.0)},
    ),
    "mey": (lambda: {"model": ZONE}, TRADE),
    "open_access": (lambda: {"model": ZONE}, TRADE),
    "golden_rule": (lambda: {"model": ZONE}, {**TRADE, "discount": 0.05}),
    "yield_curve": (lambda: {"model": ZONE}, {"efforts": (1.0, 2.0), "price": 5.0}),
    "optimal_effort": (lambda: {"model": ZONE}, {**PLAN, "floor": {"x": 1.0}, "rtol": 1e-5}),
    "optimal_control": (
        lambda: {"model": ZONE, "profit": lambda model, t, state: state[0]},
        {
            "y0": (100.0, 60.0),
            "horizon": 10.0,
            "steps": 10,
            "vary": {"E": (0.0, 80.0)},
            "discount": 0.05,
        },
    ),
    "robust_effort": (
        lambda: {"model": NOISY, "key": KEY},
        {**PLAN, "cvar": 0.1, "paths": 64, "fresh_paths": 64, "dt": 0.1, "iterations": 10},
    ),
}


def spoiled(name, value):
    """The ways to spoil one argument."""
    if isinstance(value, dict):
        first = next(iter(value))
        return [value | {first: bad} for bad in spoiled(first, value[first])]
    if isinstance(value, tuple):
        return [(np.nan, *value[1:]), (*value[:-1], np.inf), ()]
    return [np.nan, np.inf, [], *([0, 10**15] if name in COUNTS else [])]


@pytest.mark.parametrize("entry", ENTRIES)
def test_spoiled_numbers_are_refused(entry):
    make, numbers = ENTRIES[entry]
    sound = make() | numbers
    inspect.signature(getattr(aj, entry)).bind(**sound)
    slipped = []
    for name, value in numbers.items():
        for bad in spoiled(name, value):
            try:
                getattr(aj, entry)(**sound | {name: bad})
                slipped.append(f"{name}={bad} was taken")
            except aj.InputError:
                pass
            except Exception as error:
                slipped.append(f"{name}={bad} gave {error!r:.120}")
    assert not slipped, "\n".join(slipped)


@pytest.mark.slow
@pytest.mark.parametrize("entry", ENTRIES)
def test_a_number_traced_alone_is_taken_or_refused_with_a_reason(entry):
    make, numbers = ENTRIES[entry]
    sound, crashed = make() | numbers, []

    def call(name, value):
        getattr(aj, entry)(**sound | {name: value})

    for name, value in numbers.items():
        try:
            jax.eval_shape(partial(call, name), value)
        except aj.InputError:
            pass
        except Exception as error:
            crashed.append(f"{name} gave {error!r:.120}")
    assert not crashed, "\n".join(crashed)


def test_every_function_that_takes_numbers_is_covered():
    functions = {name for name in aj.__all__ if inspect.isfunction(getattr(aj, name))}
    assert functions - ENTRIES.keys() == {
        "load_fit",
        "nsukka",
        "param",
        "read",
        "sensitivity",
        "setup",
        "terms",
    }
