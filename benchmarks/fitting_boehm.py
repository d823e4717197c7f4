"""The dimers of STAT5, the standard stiff test of calibration, beside pyPESTO and SciPy.

The model, its bounds, the 48 measurements and the best likelihood are those of Boehm and others
(Journal of Proteome Research 13, 2014), as the PEtab collection of benchmarks states them. Six
rates and three error scales are fitted. The peers take their sensitivities from CVODES in CasADi;
AMICI, pyPESTO's usual route to CVODES, has no wheel. All start from the same points, spread evenly
in the logarithms. Give another number of them as an argument.
"""

import functools
import logging
import sys

import casadi
import jax.numpy as jnp
import numpy as np
import pypesto
from harness import record, timed
from pypesto.optimize import FidesOptimizer, minimize
from scipy.optimize import least_squares

import aquajax as aj

TIMES = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])
BOUNDS, NUCLEUS, SPECIFICITY = (1e-5, 1e5), 0.45 / 1.4, 0.107
RATES = ("decay", "export_mixed", "export_pure", "import_mixed", "import_pure", "binding")
# In percent: the active share of STAT5A, that of STAT5B, and STAT5A's share of both.
MEASURED = {
    "a": "7.90107 66.3635 81.1713 94.7303 95.1165 91.4417 91.2571 93.6723 "
    "88.7542 85.2697 81.1324 76.1359 65.2481 42.5997 25.1578 15.4302",
    "b": "4.59653 29.6345 46.0438 81.9747 80.5716 79.0357 75.6724 71.6247 "
    "69.0629 67.1474 60.8995 54.8093 43.9813 29.7715 20.0890 10.9618",
    "share": "14.7232 33.7623 36.7999 49.7176 46.9281 47.8366 46.9287 40.5978 "
    "43.7837 44.4574 41.3272 41.0627 39.2358 36.6195 34.8937 32.2111",
}
DATA = np.array([row.split() for row in MEASURED.values()], float)
BEST, CLOSE = 138.222, 0.02
START = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0])


def dimer_rates(hormone, y, decay, export_mixed, export_pure, import_mixed, import_pure, binding):
    A, B, AB, AA, BB, nAA, nAB, nBB = y
    made = [1.25e-7 * hormone * binding * pair for pair in (A * A, A * B, B * B)]
    entering = [import_pure * AA, import_mixed * AB, import_pure * BB]
    leaving = [export_pure * nAA, export_mixed * nAB, export_pure * nBB]
    freed = [NUCLEUS * out - used for out, used in zip(leaving, made, strict=True)]
    nuclear = [into / NUCLEUS - out for into, out in zip(entering, leaving, strict=True)]
    dimers = [made[i] - entering[i] for i in (1, 0, 2)]
    return 2 * freed[0] + freed[1], 2 * freed[2] + freed[1], *dimers, *nuclear


def measured(y):
    active_a, active_b = y[2] + 2 * SPECIFICITY * y[3], y[2] + 2 * (1 - SPECIFICITY) * y[4]
    a, b = active_a + SPECIFICITY * y[0], active_b + (1 - SPECIFICITY) * y[1]
    return 100 * active_a / a, 100 * active_b / b, 100 * a / (a + b)


class Stat5(aj.Model):
    states = ("A", "B", "AB", "AA", "BB", "nAA", "nAB", "nBB")
    decay: float = aj.param(0.1, bounds=BOUNDS)
    export_mixed: float = aj.param(0.1, bounds=BOUNDS)
    export_pure: float = aj.param(0.1, bounds=BOUNDS)
    import_mixed: float = aj.param(0.1, bounds=BOUNDS)
    import_pure: float = aj.param(0.1, bounds=BOUNDS)
    binding: float = aj.param(1000.0, bounds=BOUNDS)

    def rates(self, t, state):
        return dimer_rates(jnp.exp(-self.decay * t), state, **self.parameters)


OBSERVE = {name: lambda model, t, y, i=i: measured(y)[i] for i, name in enumerate(MEASURED)}


@functools.cache
def casadi_curves():
    """The observed quantities, and their Jacobian, in log parameters."""
    t, y, u = casadi.SX.sym("t"), casadi.SX.sym("y", 8), casadi.SX.sym("u", 6)
    values = casadi.vertsplit(casadi.exp(u))
    rates = casadi.vertcat(*dimer_rates(casadi.exp(-values[0] * t), casadi.vertsplit(y), *values))
    options = {"reltol": 1e-6, "abstol": 1e-8, "linear_solver": "lapacklu"}
    options |= {"disable_internal_warnings": True}
    solver = casadi.integrator(
        "run", "cvodes", {"t": t, "x": y, "p": u, "ode": rates}, 0, TIMES, options
    )
    logs = casadi.MX.sym("logs", 6)
    seen = measured(casadi.vertsplit(solver(x0=START, p=logs)["xf"]))
    curves = casadi.horzcat(*seen).T
    jacobian = casadi.jtimes(curves, logs, casadi.DM.eye(6))
    return casadi.Function("f", [logs], [curves]), casadi.Function("J", [logs], [jacobian])


@functools.lru_cache(maxsize=1)
def misses(*logs):
    return casadi_curves()[0](logs).full().reshape(DATA.shape) - DATA


def slopes(logs):
    return casadi_curves()[1](logs).full().reshape(*DATA.shape, -1)


def cost(logs):
    """Minus the log likelihood, at the best error scales."""
    return TIMES.size / 2 * np.sum(np.log(2 * np.pi * np.mean(misses(*logs) ** 2, axis=1)) + 1)


def by_scipy(starts):
    """The cost from each start. The weights make the sum of squares rise and fall with it."""

    def weights(logs):
        variances = np.mean(misses(*logs) ** 2, axis=1, keepdims=True)
        return np.sqrt(np.exp(np.log(variances).mean()) / variances)

    def descent(start):
        try:
            found = least_squares(
                lambda u: (misses(*u) * weights(u)).ravel(),
                np.log(start),
                lambda u: (slopes(u) * weights(u)[..., None]).reshape(DATA.size, -1),
                bounds=np.log(BOUNDS),
                ftol=1e-6,
                max_nfev=100,
            )
        except RuntimeError:
            return np.inf
        return cost(found.x)

    return np.array([descent(start) for start in starts])


def by_pypesto(starts):
    """The same by Fides, with the Gauss-Newton Hessian and the error scales solved for."""

    def expansion(logs):
        failed = np.inf, np.zeros(len(logs)), np.eye(len(logs))
        if not np.isfinite(logs).all():
            return failed
        try:
            scales = np.sqrt(np.mean(misses(*logs) ** 2, axis=1, keepdims=True))
            jacobian = (slopes(logs) / scales[..., None]).reshape(DATA.size, -1)
        except RuntimeError:
            return failed
        return cost(logs), (misses(*logs) / scales).ravel() @ jacobian, jacobian.T @ jacobian

    low, high = np.outer(np.log(BOUNDS), np.ones(len(RATES)))
    objective = pypesto.Objective(expansion, grad=True, hess=True)
    problem = pypesto.Problem(objective, low, high, x_guesses=np.log(starts))
    settings = {"maxiter": 100, "frtol": 1e-6}
    optimiser = FidesOptimizer(hessian_update=None, options=settings, verbose=logging.ERROR)
    found = minimize(problem, optimiser, len(starts), progress_bar=False)
    return np.array(found.optimize_result.fval)


def main(size):
    starts = np.exp(np.random.default_rng(0).uniform(*np.log(BOUNDS), (size, len(RATES))))
    records = aj.Records.from_arrays(TIMES, dict(zip(MEASURED, DATA, strict=True)))
    given = dict(zip(RATES, starts.T, strict=True))
    options = {"y0": START, "observe": OBSERVE, "error": "normal", "starts": given}
    ours = timed(lambda: aj.fit(Stat5(), records, **options), repeats=1)
    reached = cost(np.log([ours.value[name].estimate for name in RATES]))
    assert reached < BEST + CLOSE, f"The fit ends at {reached:.3f}, and the best is {BEST}."
    for name, run in {"SciPy": by_scipy, "pyPESTO": by_pypesto}.items():
        peer = timed(lambda run=run: run(starts), repeats=0)
        record(
            f"{size} starts of the Boehm problem: 8 stiff states, 6 rates over 10 orders",
            peer.warm / ours.warm,
            f"times as fast as {name} over CVODES",
            at_least=1,
            ours=ours,
            peer=peer,
            accuracy=f"{reached:.3f} from {ours.value.starts.agreed} starts; the peer's "
            f"{peer.value.min():.3f}, and {BEST} from {(peer.value < BEST + CLOSE).sum()}.",
        )


if __name__ == "__main__":
    aj.setup(cache=False)
    main(int(sys.argv[1]) if sys.argv[1:] else 64)
