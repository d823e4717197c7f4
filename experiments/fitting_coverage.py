"""How often do the intervals and the forecast bands hold the truth?

Data sets are simulated on the Nsukka ponds' own weighing days, by NumPy alone, from values near
those that the real weighings give. Each is then fitted and forecast exactly as a user would.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from common import Experiment

import aquajax as aj

SETS = 500
TRUTH = {"W0": 3.4, "k": 0.0046, "Winf": 3750.0}
SPREADS = {"W0": 0.1, "k": 0.1, "Winf": 0.18}
SIGMA, ERROR = 0.01, 0.19
DAYS, AHEAD = np.arange(0, 239, 14), (14, 28, 56)
STEPS_A_DAY = 20
# Few paths make each band rough, but that averages out over the data sets.
PATHS, PONDS_FORECAST = 64, 3


def simulate(random, ponds, vary):
    """Weighings (set, pond, day) of ponds that differ by `vary` times the usual spreads. Where
    they differ at all, their growth is noisy too, which the default fit does not model."""
    shape = (SETS, ponds)
    start, k, final = (
        TRUTH[name] * np.exp(vary * SPREADS[name] * random.normal(size=shape)) for name in TRUTH
    )
    sigma, dt, logs = bool(vary) * SIGMA, 1 / STEPS_A_DAY, [np.log(start)]

    def drift(x):
        return 3 * k * (np.cbrt(final) * np.exp(-x / 3) - 1) - sigma**2 / 2

    for gap in np.diff(DAYS):
        x = logs[-1]
        for _ in range(gap * STEPS_A_DAY):
            x = x + dt * drift(x + dt / 2 * drift(x)) + sigma * dt**0.5 * random.normal(size=shape)
        logs.append(x)
    return np.exp(np.stack(logs, axis=-1) + ERROR * random.normal(size=(*shape, DAYS.size)))


def fitted(weights, **options):
    real = aj.nsukka()
    seen = weights[real.pond, np.searchsorted(DAYS, real.time)]
    fit = aj.fit("bertalanffy", aj.Records.from_arrays(real.time, seen, group=real.pond), **options)
    return fit, {name: fit[name].lower <= true <= fit[name].upper for name, true in TRUTH.items()}


def score(index, alike, varied, unlike):
    """For one data set of each kind, the share of each kind of statement that was true."""
    _, pooled = fitted(alike, pooling="shared", starts=2)
    _, stretched = fitted(unlike, starts=2)
    fit, partial = fitted(varied, starts=2)
    ponds = [
        fit.ponds[(PONDS_FORECAST * index + i) % len(fit.ponds)] for i in range(PONDS_FORECAST)
    ]
    table = aj.forecast(fit, DAYS, ponds=ponds, paths=PATHS, key=index).to_dataframe()
    later = varied[table["pond"].astype(int), np.searchsorted(DAYS, table["time"])]
    inside = (table["lower"] <= later) & (later <= table["upper"])
    return {
        **{f"95 % interval of {name}, identical ponds": held for name, held in pooled.items()},
        **{f"95 % interval of {name}, ponds that differ": held for name, held in partial.items()},
        **{f"95 % interval of {name}, thrice the spread": held for name, held in stretched.items()},
        **{
            f"90 % band, {days} days ahead": inside[table["ahead"] == days].mean() for days in AHEAD
        },
    }


def start_worker():
    os.environ["JAX_NUM_CPU_DEVICES"] = "1"
    aj.setup()


def main():
    run = Experiment("fitting_coverage", f"Coverage over {SETS} data sets shaped like Nsukka's")
    random, ponds = np.random.default_rng(0), len(aj.nsukka().ponds)
    sets = range(SETS), *(simulate(random, ponds, vary) for vary in (0, 1, 3))
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(os.cpu_count(), 8), spawn, start_worker) as pool:
        scores = 100 * pd.DataFrame(pool.map(score, *sets, chunksize=10)).astype(float)
    table = pd.DataFrame({"coverage (%)": scores.mean(), "standard error": scores.sem()})
    promised = np.array([float(name[:2]) for name in table.index])
    table["within 3 points"] = np.abs(table["coverage (%)"] - promised) <= 3
    run.table("coverage", table.round(1).reset_index(names="statement"))


if __name__ == "__main__":
    main()
