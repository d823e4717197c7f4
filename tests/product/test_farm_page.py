"""`aquajax forecast` on a whole farm: the screen, the page and the workbook."""

import contextlib
import datetime
import functools
import io
import json
import re
import sys
import textwrap
import types

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

import aquajax as aj
from aquajax.cli._main import main
from aquajax.report.farm._clock import Clock
from tests.product.farms import TODAY, farm

SCRIPT = "</script><img src=x onerror=alert(1)>"
NAMES = ["Slow", "Slipped", "-Fe", "=1+1", "一号池", "Étang", SCRIPT, "@home"]
ROWS = "#ponds tbody tr:not([hidden])"


def run(*arguments, forecast=aj.forecast):
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        patch.setattr(sys, "argv", ["aquajax", "forecast", *map(str, arguments)])
        patch.setattr(aj, "forecast", forecast)
        with pytest.raises(SystemExit) as ended:
            main()
    assert not ended.value.code
    return out.getvalue()


def command_for(file):
    """The command on one file. It works out each forecast once, however that is then shown."""
    made, work_out = {}, aj.forecast

    def forecast(records, times, *, progress, **options):
        if (key := repr((times, options))) not in made:
            made[key] = work_out(records, times, progress=progress, **options)
        return made[key]

    return functools.partial(run, file, forecast=forecast)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("farm"), farm(60, 20, NAMES)
    table.to_csv(folder / "farm.csv", index=False)
    with open(folder / "farm.csv", "a") as file:
        file.write("Total,,,99999,\n")
    asked, out = (
        functools.partial(command_for(folder / "farm.csv"), "--market", 400),
        folder / "out",
    )
    return types.SimpleNamespace(
        table=table,
        run=asked,
        screen=asked("--out", out),
        json=json.loads(asked("--json")),
        page=out / "forecast.html",
        out=out,
    )


@pytest.fixture(scope="module")
def undated(tmp_path_factory):
    """The command on a farm that has neither dates nor numbers."""
    file = tmp_path_factory.mktemp("undated") / "farm.csv"
    farm(12, 0)[["pond", "day", "weight (g)"]].to_csv(file, index=False)
    return command_for(file)


def test_sixty_ponds_fit_on_a_screen(found):
    lines = found.screen.splitlines()
    assert sum(len(textwrap.wrap(line, 100)) or 1 for line in lines) <= 42
    assert "16 Mar 2026" in lines[0] and "400 g" in lines[1] and "forecast.html" in found.screen
    coming, behind, doubted = re.split("Falling behind|Weighings in doubt", found.screen)
    assert "Next to reach 400 g" in coming and "Slow" in behind and "Slipped" in doubted


def test_json_and_files_keep_their_names(found):
    keys = "model level paths forecast market market_days scales units warnings reading"
    assert set(keys.split()) <= found.json.keys() and len(found.json["market_days"]) == 60
    names = {"forecast.html", "forecast.png", "forecast.csv", "market.csv", "forecast.xlsx"}
    assert names <= {path.name for path in found.out.iterdir()}
    assert found.page.stat().st_size < 500_000


def test_names_read_back_from_the_csv(found):
    records = aj.read(found.out / "forecast.csv", time="time", value="median", group="pond")
    assert set(NAMES) <= set(records.ponds)


def test_the_calendar_holds_each_pond_once_on_its_date(found):
    calendar, days = found.json["calendar"], {d["pond"]: d for d in found.json["market_days"]}
    assert sorted(pond for period in calendar for pond in period["ponds"]) == sorted(days)
    dated = [period for period in calendar if period["first"]]
    for period, following in zip(dated, [*dated[1:], {"first": "9"}], strict=True):
        assert all(period["first"] <= days[p]["date"] < following["first"] for p in period["ponds"])
    crops = found.table.groupby("pond").last()
    for period in (period for period in dated if period["ponds"]):
        own = crops.loc[period["ponds"]]
        waits = np.array([days[pond]["day"] for pond in own.index]) - own["day"]
        survivors = own["fish alive"] * np.exp(-0.001 * waits)
        assert period["biomass"] == approx(0.4 * survivors.sum(), rel=0.02)
        dates = own["date"] + pd.to_timedelta(waits.round(), "D")
        assert list(dates.dt.strftime("%Y-%m-%d")) == [days[pond]["date"] for pond in own.index]


def test_the_workbook_has_real_dates_and_numbers_and_no_formula(found):
    book = openpyxl.load_workbook(found.out / "forecast.xlsx")
    assert {"Ponds", "Calendar", "Forecasts", "Doubted", "Left out"} <= set(book.sheetnames)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= set("sndb")
    headings, *rows = book["Ponds"].values
    ponds = {row[0]: dict(zip(headings, row, strict=True)) for row in rows}
    last = found.table.groupby("pond").last()
    for name in NAMES:
        assert ponds[name]["last weighed"] == last["date"][name]
        assert ponds[name]["last weight (g)"] == last["weight (g)"][name]
        assert ponds[name]["now"] == TODAY
    assert isinstance(ponds["-Fe"]["market day"], datetime.datetime)
    slip = found.table.index[found.table["pond"] == "Slipped"][3]
    assert ("Slipped", found.table["date"][slip], slip + 2) in [
        r[:3] for r in book["Doubted"].values
    ]
    assert len(found.table) + 2 in [row[0] for row in book["Left out"].values]


def column(page, index):
    return page.eval_on_selector_all(
        ROWS, f"rows => rows.map(row => row.cells[{index}].firstChild.textContent.trim())"
    )


def test_the_table_sorts_and_filters(found, opened):
    page = opened(found.page, 1280)
    assert set(NAMES) <= set(column(page, 0)) and page.locator("img").count() == 0
    for descending in (False, True):
        page.click("#ponds th:has-text('Last weight')")
        weights = [float(text.replace(",", "")) for text in column(page, 1)]
        assert len(weights) == 60 and weights == sorted(weights, reverse=descending)
    page.fill("#search", "etang")
    assert column(page, 0) == ["Étang"]
    page.fill("#search", "")
    page.click(".tile.behind")
    assert "Slow" in column(page, 0) and all(text[0] == "-" for text in column(page, 5))
    page.click("#calendar button:enabled >> nth=1")
    period = [period for period in found.json["calendar"] if period["ponds"]][1]
    assert sorted(column(page, 0)) == sorted(period["ponds"])


def test_a_click_draws_the_pond_with_values_under_the_pointer(found, opened):
    page = opened(found.page, 1280)
    page.click("#ponds th:has-text('Pond')")
    page.click(f"{ROWS}:has-text('onerror')")
    assert page.inner_text("#name") == SCRIPT and page.locator("img").count() == 0
    width = page.locator(".u-over").bounding_box()["width"]
    page.hover(".u-over", position={"x": 1, "y": 100})
    first = found.table[found.table["pond"] == SCRIPT].iloc[0]
    assert f"{first['date'].day} {first['date']:%b %Y}" in page.inner_text("#readout")
    assert f"Weighed {first['weight (g)']:.3g} g" in page.inner_text("#readout")
    page.hover(".u-over", position={"x": width - 3, "y": 100})
    day, median = re.search(r"day (\S+)\nForecast (\S+)", page.inner_text("#readout")).groups()
    rows = pd.DataFrame(found.json["forecast"]).query("pond == @SCRIPT")
    expected = np.interp(float(day), rows["time"], np.cbrt(rows["median"])) ** 3
    assert float(median.replace(",", "")) == approx(expected, rel=0.01)
    assert "90 % band" in page.inner_text("#readout")


def test_on_a_phone_and_in_print(found, opened):
    page = opened(found.page)
    assert page.eval_on_selector("#ponds .scroll", "s => s.scrollWidth <= s.clientWidth")
    assert not page.is_visible("#chart")
    page.click(f"{ROWS}:has-text('Slipped')")
    box = page.locator("#chart canvas").bounding_box()
    assert 0 <= box["y"] <= 800 - box["height"] and box["x"] + box["width"] <= 360
    page.click("#close")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
    assert page.eval_on_selector("#ponds .scroll", "s => s.scrollHeight <= s.clientHeight")
    assert page.is_visible("#calendar") and "%" in page.inner_text("#backtest td >> nth=2")
    assert page.pdf().startswith(b"%PDF")


@pytest.mark.parametrize("options", [(), ("--market", 400), ("--new-pond", "--market", 400)])
def test_a_farm_without_dates_or_numbers(undated, tmp_path, opened, options):
    screen = undated(*options, "--out", tmp_path)
    assert not re.search(r"\b(nan|NaT|inf)\b", screen)
    page = opened(tmp_path / "forecast.html", 1280)
    assert not re.search(r"\b(nan|NaT|inf|1970)\b", page.inner_text("body"))
    assert page.is_visible("#calendar") == bool(options)


def test_undated_ponds_show_the_wait_by_which_they_are_sorted(undated):
    screen = undated("--market", 400)
    waits = [int(days) for days in re.findall(r"(\d+) days? +day \d+", screen)]
    assert len(waits) > 3 and waits == sorted(waits)
    assert f"{waits[0]} days after its last weighing" in screen


def test_rows_held_back_come_on_scrolling_filtering_and_printing(
    found, tmp_path, opened, monkeypatch
):
    monkeypatch.setattr("aquajax.report.farm._page._ROWS_AT_FIRST", 12)
    found.run("--out", tmp_path)
    page = opened(tmp_path / "forecast.html", 1280)
    visible, last = page.locator(f"{ROWS}:visible"), column(page, 0)[-1]
    assert visible.count() == 12
    page.emulate_media(media="print")
    assert visible.count() == 60
    page.emulate_media(media="screen")
    page.eval_on_selector("#ponds .scroll", "s => s.scrollTop = s.scrollHeight")
    page.wait_for_selector(f"{ROWS} >> nth=20")
    page.fill("#search", last)
    assert visible.count() == 1


def test_a_named_curve_is_still_fitted(tmp_path):
    aj.nsukka().to_dataframe().to_csv(tmp_path / "catfish.csv", index=False)
    options = "--model", "bertalanffy", "--pool", "--paths", 200, "--json"
    assert json.loads(run(tmp_path / "catfish.csv", *options))["model"] == "bertalanffy"


@pytest.mark.parametrize("stocked", ["2024-03-01", "2024-03-01 18:00"])
def test_a_weighing_keeps_its_date_whatever_the_time_of_day(stocked):
    moments = ["2024-03-05 06:00", "2024-03-15 15:30", "2024-03-29 23:59", "2024-04-09 00:00"]
    table = pd.DataFrame({"pond": "A", "date": moments, "weight": [3, 5, 9, 14]})
    records = aj.read(table, stocked=stocked)
    dates = Clock(records).dates("AAAA", records.time)
    assert [str(date)[:10] for date in dates] == [moment[:10] for moment in moments]
