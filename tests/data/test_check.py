"""`aquajax check`, and the file options that every command shares."""

import csv
import dataclasses
import inspect
import json
import subprocess
import sys

import pytest

import aquajax as aj
from aquajax.cli._fitting import FitRequest
from aquajax.cli._reading import RecordsFile

DATED = "Tank;Date;ABW (kg)\nA;01/02/2024;0,003\nA;01/03/2024;0,02\n"
DATED += "B;01/03/2024;NA\nB;02/03/2024;0,004\n"


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "records.csv"
    path.write_text(DATED)
    return path


def test_the_command_takes_every_option_of_read():
    fields = [field.name for field in dataclasses.fields(RecordsFile)]
    assert fields[1:] == list(inspect.signature(aj.read).parameters)[1:]


def test_it_says_how_the_file_was_read(cli, file):
    out = cli("check", file, "--dayfirst").out
    for words in ("'ABW (kg)', converted from kg to g", "Ponds: 2", "3 used, 1 left out", "row 4"):
        assert words in out


def test_json(cli, file):
    found = cli("check", file, "--json", "--dayfirst", "--stocked", "B=2024-02-20").json
    assert (found["n"], found["missing"], found["rows_left_out"]) == (3, 1, {"no value": [4]})
    assert found["values"] == [{"name": "ABW", "unit": "g"}]
    spans = [(pond["name"], pond["last_time"], pond["greatest"]) for pond in found["ponds"]]
    assert spans == [("A", 29, 20), ("B", 11, 4)]


def test_an_ambiguous_file_exits_2(cli, file):
    ended = cli("check", file, "--json")
    assert (ended.code, ended.out) == (2, "")
    assert "--dayfirst" in ended.err


def test_standard_input_and_no_jax():
    script = (
        "import sys, atexit; from aquajax.cli._main import main;"
        "atexit.register(lambda: print('jax' in sys.modules, file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", script, "check", "-", "--monthfirst", "--json"]
    ended = subprocess.run(command, input=DATED.encode("utf-16"), capture_output=True, check=True)
    assert json.loads(ended.stdout)["ponds"][0]["last_time"] == 1
    assert ended.stderr.strip() == b"False"


def test_the_input_is_never_overwritten(cli, file):
    ended = cli("check", file, "--dayfirst", "--out", file.parent)
    assert (ended.code, file.read_text()) == (2, DATED)
    assert [path.name for path in file.parent.iterdir()] == [file.name]


def test_a_table_of_crops_is_among_the_inputs_that_a_fit_never_overwrites():
    request = FitRequest(RecordsFile("samples.csv", crops="ponds.csv"))
    assert request.inputs == ["samples.csv", "ponds.csv"]


def test_names_stay_text_in_every_output(cli, tmp_path):
    names = [
        "=1+1",
        "@SUM(A1)",
        "<script>x</script>",
        "[red]r[/red]",
        "$\\bad{$",
        "../up",
        "\x1b[2Jx",
    ]
    with open(tmp_path / "ponds.csv", "w", newline="") as file:
        rows = ([name, day, day + 3] for name in names for day in (0, 14))
        csv.writer(file).writerows([["pond", "day", "weight"], *rows])
    ended = cli("check", tmp_path / "ponds.csv", "--out", tmp_path / "out")
    assert "[red]r[/red]" in ended.out and "\x1b" not in ended.out + ended.err
    written = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert written == {"ponds.csv", "check.html", "records.csv", "records.png"}
    assert "<script>x" not in (tmp_path / "out" / "check.html").read_text(encoding="utf-8")
    with open(tmp_path / "out" / "records.csv", newline="") as file:
        ponds = {row[0] for row in csv.reader(file)}
    assert {"'=1+1", "'@SUM(A1)"} <= ponds


def test_what_it_writes_reads_back_with_the_same_names(cli, tmp_path):
    names = ("-Fe", "+Fe", "=A1", "Étang n°2", "池塘")
    rows = [f"{name},{day},{day + 30}" for name in names for day in (0, 14)]
    (tmp_path / "in.csv").write_text("\n".join(["pond,day,wt", *rows]), encoding="utf-8")
    cli("check", tmp_path / "in.csv", "--out", tmp_path / "out")
    assert set(aj.read(tmp_path / "out" / "records.csv").ponds) == set(names)
