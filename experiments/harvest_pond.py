"""The day to harvest the Nsukka catfish, a season's plan in two climates, and fertilisation."""

import numpy as np
import pandas as pd
from common import Experiment, panels

import aquajax as aj

run = Experiment("harvest_pond", "Decisions for a pond (prices and climates are illustrative)")

# The best day, from real weighings.
best = aj.harvest_day(
    aj.fit("bertalanffy", aj.nsukka(), pooling="shared"),
    price={0: 1.2, 400: 2.4, 800: 2.7},
    spread=0.2,
    feed_price=1.0,
    maintenance=0.005,
    mortality=0.001,
    fixed_cost=1.0,
    stocking_cost=80,
    discount=0.12,
    fallow=14,
)
print(best.summary(), *best.warnings, sep="\n")
run.table("harvest_day", best.to_dataframe())
figure, axes = panels(1, 2)
best.plot(axes[0])
best.plot(axes[1], repeated=True)
run.save("harvest_day", figure)


# Ration, aeration, stocking and partial harvests over 26 weeks, with oxygen above 4 mg/L.
def running_profit(pond, t, state):
    return -1.3 * pond.feed_rate(t, state) - 0.2 * pond.energy_rate(t, state) - 2


def sale(pond, t, state):
    """The price rises smoothly with size, to 2.6 per kg."""
    return pond.biomass(t, state) * 2.6 * state[0] ** 2 / (state[0] ** 2 + 250**2)


days, weeks = np.arange(0, 183, 7), np.arange(26)
season = np.sin(np.pi * days / 182)
climates = {"tropical, 27 to 29 °C": 27 + 2 * season, "temperate, 17 to 27 °C": 17 + 10 * season}
figure, axes = panels(2, 3, sharex=True)
rows = []
for i, (climate, temperatures) in enumerate(climates.items()):
    plan = aj.optimal_control(
        aj.Forced(aj.models.GrowOut(), temperature=aj.Series(days, temperatures)),
        {"W": 10, "N": 0, "O": 6.5},
        horizon=182,
        steps=26,
        vary={"ration": (0, 1), "aeration": (0, 4)},
        remove={"N": (0, 0.6 * np.isin(weeks, (16, 20, 24)))},
        stock={"N": (100, 20_000)},
        stocking_price=0.08,
        profit=running_profit,
        terminal_value=sale,
        discount=0.12 / 365,
        floor={"O": 4},
    )
    print(f"\n{climate}: {plan.summary()}", *plan.warnings, sep="\n")
    for ax, name in zip(axes.flat, ("ration", "aeration", "remove N", "W", "N", "O"), strict=True):
        plan.plot(ax, show=name, color=f"C{i}", label=climate * (name == "W"))
    rows.append(
        {
            "climate": climate,
            "present value": float(plan.value),
            "fish per m^3": float(plan["stock N"][0]) / 1000,
            "final weight (g)": float(plan["W"][-1]),
            "mean aeration (kW)": float(plan["aeration"].mean()),
            "oxygen floor missed by": float(plan.violation),
        }
    )
run.table("climates", pd.DataFrame(rows))
run.save("climates", figure)


# Fertilisation of the fish and mussel farm, taking each one's death rate as its harvest.
def produce(farm, t, state):
    return farm.delta1 * state[2], farm.delta2 * state[3]


farm = aj.models.NutrientMussel()
terms = {"effort": "phi", "catch": produce, "price": (10, 1), "cost": 0.4}
steady = aj.mey(farm, **terms)
plan = aj.optimal_effort(farm, discount=0.01, horizon=120, steps=60, max_effort=3, **terms)
print("\nFertilisation:", steady.summary(), *steady.warnings, plan.summary(), sep="\n")
figure, axes = panels(1, 3)
aj.yield_curve(farm, np.linspace(0, 2, 201), **terms).plot(axes[0], show="rent")
plan.plot(axes[1])
plan.plot(axes[2], show="y")
run.save("fertilisation", figure)
