from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import aquajax as aj

NSUKKA = Path(aj.__file__).parent / "data" / "nsukka_catfish.csv"
ZONE = "two-zone --price 5 --cost 1 --discount 0.05 --horizon 60 --steps 120 --max-effort 80"
PRICES = "--price 0:1.5,500:2.5 --feed-price 1.2 --fixed-cost 2 --mortality 0.001"


@pytest.mark.slow
def test_a_model_gets_steady_harvests_and_a_schedule(cli, tmp_path):
    found = cli("harvest", *ZONE.split(), "--json", "--out", tmp_path).json
    assert found["schedule"]["value"] == pytest.approx(1955.5209, rel=1e-7)
    assert found["msy"]["catch"] == pytest.approx(24.0390479)
    assert found["golden_rule"]["effort"] == pytest.approx(27.3179504)
    assert any("upper bound" in warning for warning in found["warnings"])
    schedule = pd.read_csv(tmp_path / "schedule.csv")
    np.testing.assert_allclose(schedule["E (effort)"], found["schedule"]["effort"])
    assert {"harvest.html", "schedule.png", "yield.png"} <= {p.name for p in tmp_path.iterdir()}


def test_a_missing_maximum_is_said(cli):
    run = cli("harvest", "two-zone", "--set", "r=0.1", "--set", "s=2", "--set", "delta2=0.7")
    assert run.code == 0 and "No maximum exists" in " ".join(run.out.split())


def test_a_model_with_no_start_still_gets_its_steady_harvests(cli, tmp_path):
    (tmp_path / "lake.py").write_text(
        "import aquajax as aj\nclass Lake(aj.models.GordonSchaefer):\n    default_start = None\n"
    )
    run = cli("harvest", f"{tmp_path / 'lake.py'}:Lake", "--price", 5, "--cost", 1)
    assert run.code == 0 and "economic yield" in run.out and "--start" in run.out


def test_weighings_and_their_saved_fit_give_the_same_day(cli, tmp_path):
    curve = ("--model", "bertalanffy", "--pool")
    found = cli("harvest", NSUKKA, *curve, *PRICES.split(), "--json", "--out", tmp_path).json
    low, high = found["repeated"]["day_interval"]
    assert low <= found["repeated"]["day"] <= high
    assert (tmp_path / "harvest.png").exists() and len(pd.read_csv(tmp_path / "schedule.csv")) > 700

    aj.fit("bertalanffy", aj.nsukka(), pooling="shared").save(tmp_path / "fit.json")
    words = " ".join(cli("harvest", tmp_path / "fit.json", *PRICES.split()).out.split())
    assert f"harvest on day {found['repeated']['day']:.0f} (90 % interval" in words


@pytest.mark.slow
def test_a_farm_gets_a_day_for_each_current_crop_with_the_soonest_first(cli, tmp_path):
    rng, rows, today = np.random.default_rng(0), [], pd.Timestamp("2025-06-01")
    for pond, age in enumerate([420, 406, 392, 378, 364, 140, 98]):
        for day in range(0, age + 1, 14):
            grams = 1200 * (5 / 1200) ** np.exp(-0.015 * day) * rng.lognormal(0, 0.01)
            rows.append((f"P{pond}", (today + pd.Timedelta(days=day - age)).date(), grams))
    pd.DataFrame(rows, columns=["pond", "date", "weight (g)"]).to_csv(
        tmp_path / "farm.csv", index=False
    )
    terms = "--price 2.5 --feed-price 0.9 --fixed-cost 1 --stocking-cost 80 --out"
    run = cli("harvest", tmp_path / "farm.csv", *terms.split(), tmp_path / "out")
    words, table = " ".join(run.out.split()), pd.read_csv(tmp_path / "out" / "ponds.csv")
    assert "Harvest now" in words and "Then P5 in" in words
    assert table["pond"].tolist()[-2:] == ["P5", "P6"] and table["wait (days)"].iloc[0] == 0
    young = table[-2:]
    np.testing.assert_allclose(young["day"] - young["wait (days)"], [140, 98])
    waits = (pd.to_datetime(young["date"]) - today).dt.days
    np.testing.assert_allclose(waits, young["wait (days)"])
    assert (young["earliest"] < young["day"]).all() and (young["day"] < young["latest"]).all()


@pytest.mark.slow
def test_a_fitted_fishery_gets_an_interval_and_a_rule(cli, tmp_path):
    years = np.arange(16.0)
    stock = aj.simulate(aj.models.GordonSchaefer(E=30), 100, years)["x"]
    seen = stock * np.random.default_rng(0).lognormal(0, 0.02, 16)
    fit = aj.fit(
        aj.models.GordonSchaefer(E=30),
        aj.read(pd.DataFrame({"year": years, "x": seen}), time="year", value="x"),
        free=["r", "K"],
    )
    fit.save(tmp_path / "fit.json")
    terms = (
        "--price 5 --cost 1 --horizon 20 --steps 20 --terminal-value x=3 --paths 100 --json --out"
    )
    found = cli("harvest", tmp_path / "fit.json", *terms.split(), tmp_path / "out").json
    low, high = found["msy"]["interval"]["catch"]
    assert 11.5 < low < found["msy"]["catch"] < high < 13.5
    assert found["plan"]["stocks"][1][0][0] == pytest.approx(float(stock[-1]), rel=0.03)
    assert found["plan"]["scores"]["feedback"]["mean_stderr"] > 0


@pytest.mark.parametrize(
    "arguments, words",
    [
        ("two-zone --price -5", "--price is negative"),
        (f"{NSUKKA} --price 0:1,500:-2", "--price is negative"),
        (f"{ZONE} --floor x=150", "impossible"),
        ("nutrient-mussel --price 1", "has no effort"),
        ("two-zones", "Did you mean 'two-zone'"),
        ("two-zone --floor x=30", "without --price"),
        ("two-zone --price 5 --cvar 0.1", "needs uncertainty"),
        ("two-zone --price 5 --fcr 2", "--fcr is for"),
        ("two-zone --pool", "--pool is for a file"),
        ("gompertz", "needs a price"),
        ("gompertz --price 2 --max-effort 3", "is for a fishery"),
        ("gompertz --price 1:2:3", "Cannot read --price"),
    ],
)
def test_bad_requests_exit_with_a_remedy(cli, arguments, words):
    run = cli("harvest", *arguments.split())
    assert run.code == 2 and words in " ".join(run.err.split()) and "Traceback" not in run.err
