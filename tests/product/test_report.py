import codecs
import csv
import dataclasses
import io
import os

import matplotlib
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

import aquajax as aj
from aquajax._csv import escaped, unescaped
from aquajax.plots._style import plain
from aquajax.report._cells import as_csv
from aquajax.report._deliver import deliver
from aquajax.report._report import Picture, Report, Table
from aquajax.report._workbook import as_workbook
from tests.conftest import missing

NAMES = ["<script>document.title='ran'</script>", "=1+1;@A1", "[red]x[/red] \x1b[2J", r"$\bad$"]
TABLE = pd.DataFrame({"pond": NAMES, **{f"weight {i}": np.pi * 10.0**i for i in range(9)}})
REPORT = Report(
    name="fit",
    title=NAMES[0],
    answer=[f"Pond {name} is fine." for name in NAMES],
    warnings=["A" * 300],
    json={"values": np.array([1, np.nan, np.inf])},
    pictures=[Picture("Ponds", "ponds.png", lambda ax: ax.bar([*map(plain, NAMES)], 1))],
    tables=[Table("Weights", TABLE, "weights.csv")],
    method=["By least squares."],
    reading=["Read as CSV."],
    seed=7,
)


def test_names_stay_text(tmp_path, capsys):
    settings = dict(matplotlib.rcParams)
    deliver(REPORT, tmp_path)
    printed = capsys.readouterr().out
    assert "[red]x[/red]" in printed and "\x1b" not in printed and "3.14159e+08" in printed
    with open(tmp_path / "weights.csv") as file:
        rows = list(csv.DictReader(file))
    assert (rows[1]["pond"], float(rows[1]["weight 0"])) == ("'=1+1;'@A1", np.pi)
    assert dict(matplotlib.rcParams) == settings


def test_fewer_digits_never_cut_a_whole_number(capsys):
    table = Table("Weights", pd.DataFrame({"g": [12.3456, 999.96, 12345.0]}), digits=3)
    deliver(Report(name="fit", title="", answer=[], json={}, tables=[table]))
    assert capsys.readouterr().out.split()[-3:] == ["12.3", "999.96", "12345"]


def test_json_is_strict(capsys):
    deliver(REPORT, None, True)
    assert '"values":[1.0,null,null]' in "".join(capsys.readouterr().out.split())


def test_a_failed_run_leaves_earlier_files_whole(tmp_path):
    deliver(REPORT, tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    changed = dataclasses.replace(REPORT, title="Second run")
    with pytest.raises(aj.InputError, match="overwrite an input"):
        deliver(dataclasses.replace(changed, inputs=[tmp_path / "weights.csv"]), tmp_path)
    with pytest.raises(aj.InputError, match="Cannot write"):
        deliver(dataclasses.replace(changed, files={"ponds.png/notes.txt": ""}), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("locked", ["fit.html", "weights.csv", "ponds.png"])
def test_a_file_that_is_open_elsewhere_keeps_the_old_set(tmp_path, monkeypatch, locked):
    deliver(REPORT, tmp_path)
    before, replace = {path: path.read_bytes() for path in tmp_path.iterdir()}, os.replace

    def as_on_windows(source, target):
        if tmp_path / locked in (source, target):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    tables = [Table("Weights", TABLE[:1], "weights.csv")]
    changed = dataclasses.replace(REPORT, title="Again", tables=tables, files={"new.txt": "x"})
    with pytest.raises(aj.InputError, match=f"{locked}.*Excel"):
        deliver(changed, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    deliver(REPORT, tmp_path)
    (tmp_path / "weights.csv").chmod(0o640)
    deliver(REPORT, tmp_path)
    assert (tmp_path / "weights.csv").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("name", ["-Fe", "'-Fe", "''=1", "a;+b", "a;'@b", " =1", "'t Zand", "A-1"])
def test_escaping_is_undone_exactly(name):
    assert unescaped(escaped(name)) == name
    assert not any(part.lstrip()[0] in "=+-@" for part in escaped(name).split(";"))


def test_excel_is_told_of_accents():
    assert as_csv(pd.DataFrame({"pond": ["Étang"]})).encode().startswith(codecs.BOM_UTF8)
    assert as_csv(pd.DataFrame({"pond": ["East"]})) == "pond\nEast\n"


def test_a_workbook_keeps_each_kind_of_cell_and_says_what_it_leaves_off(monkeypatch):
    monkeypatch.setattr("aquajax.report._workbook._MOST_ROWS", 3)
    date = pd.Timestamp("2024-03-01")
    columns = {
        "pond": ["=1+1", " </t>&\x1b池 ", "", "last"],
        "date": [date, pd.NaT, date, date],
        "ready": [True, False, True, True],
        "fish": [7, 0, 10**9, 1],
        "weight": [1e-7, np.inf, np.nan, 2.5],
    }
    tables = {"Empty": pd.DataFrame(columns=["row"]), "Ponds": pd.DataFrame(columns)}
    book = openpyxl.load_workbook(io.BytesIO(as_workbook(tables)))
    assert list(book["Empty"].values) == [("row",)]
    assert list(book["Ponds"].values)[1:] == [
        ("=1+1", date, True, 7, 1e-7),
        (" </t>& 池 ", None, False, 0, None),
        (None, date, True, 10**9, None),
        ("A sheet holds no more; 1 rows are left off.", None, None, None, None),
    ]
    first = book["Ponds"][2]
    assert [cell.data_type for cell in first] == list("sdbnn") and first[0].quotePrefix


def test_the_same_warning_for_many_ponds_is_given_once(capsys):
    alike = [f"Pond P{i} lost {3 * i % 7} % on day {i}." for i in range(60)]
    others = [f"d{i} is at its bound." for i in range(3)]
    deliver(Report(name="fit", title="", answer=["Fine."], json={}, warnings=[*alike, *others]))
    lines = [line for line in capsys.readouterr().out.splitlines() if "Warning" in line]
    assert len(lines) == 4 and "Likewise for 59 more (P1, P2, " in lines[0]


@pytest.mark.filterwarnings("error:Glyph")
def test_names_in_any_script_are_drawn():
    names = ["一号池", "\U00010b00\U00030000", "Étang"]
    records = aj.Records.from_arrays([0, 0, 0], [1, 2, 3], group=names)
    ax = records.plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO())
    drawn = [text.get_text() for text in ax.get_legend().get_texts()]
    assert any("[30000]" in text for text in drawn)
    if not any("CJK" in path for path in font_manager.findSystemFonts()):
        missing("no Chinese font is installed")
    assert "一号池" in drawn


def test_the_page_escapes_text_and_prints(opened, tmp_path):
    deliver(REPORT, tmp_path)
    page = opened(tmp_path / "fit.html")
    assert page.title() == NAMES[0] and page.locator("script").count() == 0
    order = ["#answer", "#warnings", "img", "table", "#method", "#reading", "#reproduce"]
    tops = [page.locator(part).bounding_box()["y"] for part in order]
    assert tops == sorted(tops)
    assert "Seed 7" in page.inner_text("#reproduce") and "jax" in page.inner_text("#reproduce")
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 673, "height": 1000})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 673
    assert page.pdf().startswith(b"%PDF")


def test_the_demo_and_its_page(opened, cli, tmp_path):
    demo = cli("demo", "--out", tmp_path, "--json").json
    assert demo["model"] == "bertalanffy" and demo["rss"] == pytest.approx(2.962352, rel=1e-6)
    check = demo["forecast"]["backtest"]
    assert check["n"] == 10 and check["errors"]["forecast"] < 13.2  # The classical curve's.
    assert 0 < demo["harvest"]["repeated"]["day"] <= demo["harvest"]["single"]["day"]
    assert len(pd.read_csv(tmp_path / "forecast.csv")) == len(demo["forecast"]["forecast"])
    page = opened(tmp_path / "demo.html")
    answer = page.inner_text("#answer")
    assert all(words in answer for words in ("90 %", "800 g", "illustrative"))
    assert page.locator("#ponds tbody tr").count() == 8
    assert "specific growth rate" in page.inner_text("#method")
    assert "Udanor" in page.inner_text("#reading")
