"""What cannot be read in one way only is refused or named, by row, column and option."""

import io

import pytest

import aquajax as aj

# Each: the file, what the error must say, options that settle it, and the values or times then.
AMBIGUOUS = {
    "day or month": (
        "date,wt | 01/02/2024,3 | 01/03/2024,9",
        ["'01/02/2024' in row 2, column 'date'", "--dayfirst", "--monthfirst"],
        [({"dayfirst": True}, [(0, 3), (29, 9)]), ({"dayfirst": False}, [(0, 3), (1, 9)])],
    ),
    "day or month, in headings": (
        "pond,01.02.2024,01.03.2024 | A,3,9",
        ["'01.02.2024' in row 1", "--dayfirst"],
        [({"dayfirst": True}, [(0, 3), (29, 9)])],
    ),
    "year first or last": (
        "date,wt | 21/06/19,3 | 21/07/03,9",
        ["row 2", "year first", "2021-06-19"],
        [({"dayfirst": True}, [(0, 9), (5814, 3)])],
    ),
    "year first or last, around a month's name": (
        "date,wt | 24-Mar-15,3 | 24-Mar-29,9",
        ["row 2", "year first", "2024-03-15"],
        [({"dayfirst": True}, [(0, 3), (5114, 9)])],
    ),
    "a date without its year, or a number": (
        "date,wt | 29.03,3 | 12.04,9",
        ["'29.03' in row 2, column 'date'", "with its year", "--time-unit"],
        [({"time_unit": "day"}, [(12.04, 9), (29.03, 3)])],
    ),
    "comma": (
        'day,wt | 0,"1,234" | 9,"1,500"',
        ["'1,234' in row 2, column 'wt'", "1.234 or 1234", "--decimal"],
        [({"decimal": "."}, [(0, 1234), (9, 1500)]), ({"decimal": ","}, [(0, 1.234), (9, 1.5)])],
    ),
    "point": (
        "day;wt | 0;1.234 | 9;1.500",
        ["'1.234' in row 2, column 'wt'", "--decimal"],
        [({"decimal": "comma"}, [(0, 1234), (9, 1500)])],
    ),
    "a point among whole numbers": (
        "day\twt | 0\t850 | 9\t1.500",
        ["'1.500' in row 3", "--decimal"],
        [({"decimal": "comma"}, [(0, 850), (9, 1500)])],
    ),
    "both marks": (
        "day;wt | 0;0,5 | 5;0.9 | 9;1,234",
        ["'1,234' in row 4", "'0.9' in row 3", "--decimal"],
        [({"decimal": ","}, [(0, 0.5), (5, 0.9), (9, 1.234)])],
    ),
    "two weights": (
        "day,weight,ABW (kg) | 0,3,4 | 9,5,6",
        ["'weight' (number 2)", "'ABW (kg)' (number 3)", "--value"],
        [({"value": "abw"}, [(0, 4000), (9, 6000)]), ({"value": 2}, [(0, 3), (9, 5)])],
    ),
    "two ponds": (
        "pond,cage,day,wt | A,1,0,3 | A,2,9,5",
        ["'pond'", "'cage'", "--group"],
        [({"group": "pond"}, [(0, 3), (9, 5)])],
    ),
    "two origins": (
        "DOC,age (days),wt | 0,30,3 | 9,39,5",
        ["'DOC'", "'age (days)'", "row 2", "--time"],
        [({"time": "age"}, [(30, 3), (39, 5)])],
    ),
    "day against date": (
        "date,day,wt | 2024-01-01,0,3 | 2024-01-08,7,5 | 2024-01-15,41,9",
        ["'41' in row 4, column 'day'", "--time"],
        [({"time": "date"}, [(0, 3), (7, 5), (14, 9)])],
    ),
    "weeks or weights": (
        "pond,W0,W2 | A,3,9",
        ["'W0', 'W2' in row 1", "--time-unit"],
        [({"time_unit": "week"}, [(0, 3), (14, 9)])],
    ),
    "a unit in some cells": (
        "day,wt | 0,850 | 9,1.2 kg",
        ["'850' in row 2, column 'wt'", "--unit"],
        [({"unit": "g"}, [(0, 850), (9, 1200)])],
    ),
    "words for a weight": (
        "day,wt | 0,3 | 5,dead | 9,5",
        ["'dead' in row 3, column 'wt'", "--missing"],
        [({"missing": "Dead"}, [(0, 3), (9, 5)])],
    ),
    "no time": (
        "visit,wt | 0,3 | 9,5",
        ["'visit', 'wt'", "--time"],
        [({"time": "visit"}, [(0, 3), (9, 5)])],
    ),
    "no header": (
        "0,3 | 9,5",
        ["no header", "--time 1 --value 2"],
        [({"time": 1, "value": 2}, [(0, 3), (9, 5)])],
    ),
}


@pytest.mark.parametrize(("text", "says", "remedies"), AMBIGUOUS.values(), ids=AMBIGUOUS)
def test_ambiguity_is_refused_and_the_named_option_settles_it(read, triples, text, says, remedies):
    with pytest.raises(aj.InputError) as refusal:
        read(text)
    for words in says:
        assert words in str(refusal.value)
    for options, expected in remedies:
        assert [row[1:] for row in triples(read(text, **options))] == expected


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("", "empty"),
        ("pond,day,weight", "no rows"),
        ("day,weight | 0, | 9,NA", "No row has both"),
        ("day,wt | 0,3 | 9,12,5 | 12,20", "Row 3 has 3 fields"),
        ("day,wt,note | 0,3, | 5,9, | 9,12,5, | 12,20,", "Row 4 has 4 fields"),
        ("pond day wt | A 0 3 | A 12.5 | A 9 20", "Row 3 has 2 fields"),
        ('pond,day,wt | A,0,3 | "A,5,9 | A,9,20', "Row 3 opens a quotation"),
        ("day,wt | 0,3 | 9,inf", "'inf' in row 3"),
        ("day,wt | 0,3 | 9,1e400", "'1e400' in row 3"),
        ("day,wt | 0,3 | 9,1_2", "'1_2' in row 3"),
        ("day,wt | 0,3 | 9,12²", "'12²' in row 3"),
        ("day,wt | 0,3 | 9,12-14", "'12-14' in row 3"),
        ("day,wt | 0,3 | 9,<LOD", "'<LOD' in row 3"),
        ("day,wt | <1,3 | 9,5", "'<1' in row 2"),
        ("day,wt | 0,3 | 9,12 cm", "row"),
        ("day,wt (g) | 0,3 | 9,12 cm", "'12 cm' in row 3"),
        ("day,wt | 0,3 | 5,4 | 9,12-May", "'12-May' in row 4"),
        ("pond,day,wt | A,0,3 | A,9,5 | A,harvest,950", "'harvest' in row 4"),
        ("date,wt | 2021-06-19,3 | 2021-06-20,3 | 2021-06-31,5", "'2021-06-31' in row 4"),
        (
            "date,wt | 19-Jun,3 | 3-Jul,5",
            "'19-Jun' in row 2, column 'date' as a date with its year",
        ),
        ("date,wt | 19/06/2021,3 | 06/25/2021,5", "two orders"),
        ("date,wt | 290324,3 | 120424,5", "'290324' in row 2, column 'date' as a date"),
        ("week,wt | 202352,3 | 202402,5", "'202352' in row 2, column 'week' as a date"),
        ("pond,Day 0,Day 14 | A,3,4 | B,13,dead", "'dead' in row 3"),
        ("day,weight,weight2 | 0,3,4 | 9,5,6", "More than one column could be the weight"),
        ("day,variable,value | 0,weight,3 | 0,length,7", "different quantities"),
        ("day,Pond 1,Pond 1 | 0,3,4 | 9,5,6", "More than one column in row 1"),
        ("pond,stocked,date,wt | A,2021-01-20,2021-02-01,3 | A,2021-01-01,2021-07-01,3", "row 3"),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, says):
    with pytest.raises(aj.InputError, match=says):
        read(text)


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"value": "mass"}, "no column 'mass'"),
        ({"time": "wt", "value": "wt"}, "both --time and --value"),
        ({"layout": "wide"}, "Unknown layout"),
        ({"layout": "totals"}, "no count"),
        ({"unit": "kg"}, "is in 'g', not 'kg'"),
        ({"time_unit": "week"}, "is in 'day', not 'week'"),
        ({"time_unit": "fortnight"}, "Unknown unit of time"),
        ({"stocked": "2021-06-19"}, "not dates"),
        ({"sheet": "A"}, "no sheets"),
        ({"header": 40}, "No rows follow"),
        ({"decimal": ";"}, "--decimal"),
        ({"separator": ",,"}, "--separator"),
        ({"dayfirst": "yes"}, "dayfirst"),
    ],
)
def test_options_that_do_not_fit_are_refused(read, options, says):
    with pytest.raises(aj.InputError, match=says):
        read("day,wt (g) | 0,3 | 9,5", **options)


@pytest.mark.parametrize(
    ("source", "says"),
    [
        ("no such file.csv", "No such file"),
        (".", "Cannot read the file"),
        ([1, 2], "Cannot read a list"),
        (io.BytesIO(b"\xd0\xcf\x11\xe0" + bytes(99)), "old .xls"),
        (io.BytesIO(b"PK\x03\x04" + bytes(99)), "damaged"),
        (io.BytesIO(bytes(range(256))), "not text"),
    ],
)
def test_what_is_not_a_table_is_refused(source, says):
    with pytest.raises(aj.InputError, match=says):
        aj.read(source)


GROWTH = "pond,day,wt | A,0,{} | A,14,{} | A,28,{} | A,42,{} | B,0,4 | B,14,15"


@pytest.mark.parametrize(
    ("text", "says", "records"),
    [
        (GROWTH.format(3, 0, 40, 70), "zero or negative in row 3", 6),
        (GROWTH.format(3, 12, -40, 70), "zero or negative in row 4", 6),
        (GROWTH.format(3000, 12, 40, 70), "neighbours in row 2 ", 6),
        (GROWTH.format(3, 12000, 40, 70), "neighbours in row 3 ", 6),
        (GROWTH.format(3, 12, 0.04, 70), "neighbours in row 4 ", 6),
        (GROWTH.format(3, 12, 40, 70000), "neighbours in row 5 ", 6),
        (GROWTH.format(3, 12, 40, 0.07), "neighbours in row 5 ", 6),
        (GROWTH.format(3, 12, 0.04, 0.07), "neighbours in row 4 ", 6),
        (GROWTH.format(0.003, 0.012, 0.04, 0.07), "pond 'A' (rows 2-5)", 6),
        (GROWTH.format(3, 12, 40, 70) + " | A,14,12", "row 8, the same as row 3", 7),
        (GROWTH.format(3, 12, 40, 70) + " | A,14,13", "same pond and time in rows 3, 8", 7),
        (GROWTH.format(3, 12, 40, 70) + " | b,14,41", "'B', 'b' were taken as different", 7),
        (GROWTH.format(3, 12, 40, 70) + " | b,28,41", "'b' (row 8) and 'B' look alike", 7),
        (GROWTH.format(3, 12, 40, 70) + " | B,,41 | B,42,70", "no time in row 8", 7),
        (GROWTH.format(3, 12, 40, 70) + " | ,0,4 | C,14,12", "no pond in row 8", 7),
        (
            GROWTH.format(3, 12, 40, 70) + " | pond,day,feed | A,0,9",
            "Row 8 starts another table",
            6,
        ),
        ("day,total weight,n | 0,30,10 | 9,90, | 14,120,10", "no count in row 3", 2),
        ("day,total weight | 0,30 | 9,90", "no count of fish was found", 2),
        ("week,wt | 50,5 | 52,10 | 2,20 | 4,40", "a quarter of the weighing before in row 2", 4),
        ("day,No. of fish,Sample wt | 0,1000,300 | 9,990,600", "count the whole pond", 2),
        ("pond,diet,day,wt | A,BSF 20%,0,3 | B,bsf 20 %,0,4", "as different treatments", 2),
        ("day,North,South | 0,3,4 | 9,9,11 | 14,13,15", "taken to be ponds", 6),
        ("name,day,wt | X,0,3 | X,9,5 | Y,0,3 | Y,9,6", "give --group 'name'", 4),
        ("pond,Day 0,Day 9,Final | A,3,5,9", "'Final' were not read", 2),
        ("day,catch,index | 0,3,-999 | 9,5,2", "-999 in row 2", 2),
        ("pond,diet,day,wt | A,fry,0,3 | A,fry,5,4 | A,grower,9,5", "changes over time", 3),
        ("date,wt | 2021-06-19,3 | 2012-07-03,9 | 2021-07-17,20 | 2021-07-31,40", "row 3 is", 4),
        ("date,wt | 19/06/2021,3 | 2021-03-07,9 | 17/07/2021,20", "(row 3) are not written", 3),
    ],
)
def test_doubtful_rows_are_named(read, text, says, records):
    found = read(text)
    assert len(found) == records
    assert len(found.warnings) == 1
    assert says in found.warnings[0]


def test_fast_growth_and_equal_fish_are_not_doubted(read):
    assert not read(GROWTH.format(0.05, 11, 40, 900)).warnings
    assert not read("day,wt | 0,3 | 0,3 | 0,4 | 9,8 | 9,9 | 9,9").warnings


@pytest.mark.parametrize(
    "text",
    ["day,weight (kg/100 fish) | 0,0.3 | 9,0.5", "day,weight of 10 fish,n | 0,30,900 | 9,50,880"],
)
def test_the_weight_of_a_batch_becomes_grams_of_one_fish(read, text):
    records = read(text)
    assert (records.value.tolist(), records.unit) == ([3, 5], "g")


def test_every_row_is_used_or_accounted_for(read):
    records = read(
        "pond,day,wt | A,0,3 | A,7,NA | A,9,- | rain all week | A,,5 | A,14,12 | Total,,15 | Jo,x,1"
    )
    assert records.rows.tolist() == [2, 7]
    assert {reason: rows.tolist() for reason, rows in records.left_out.items()} == {
        "no value": [3, 4],
        "text with no numbers": [5],
        "no time": [6],
        "totals": [8],
        "notes": [9],
    }
    assert "2 used, 6 left out" in records.summary()
    assert "2 values missing" in records.summary()


def test_lognormal_errors_refuse_a_zero_by_row(read):
    with pytest.raises(aj.InputError, match=r"row 3.*--error normal"):
        read(GROWTH.format(3, 0, 40, 70))._require_positive(["wt"])


@pytest.mark.parametrize(
    ("header", "options"), [("pond,day,wt", {}), ("x,when,wt", {"group": 1, "time": "when"})]
)
def test_zero_as_the_mark_of_no_value_spares_day_0_and_pond_0(read, triples, header, options):
    records = read(f"{header} | 0,0,3 | 0,14,0 | 0,28,9 | 1,0,4 | 1,14,6", missing=0, **options)
    assert triples(records) == [("0", 0, 3), ("0", 28, 9), ("1", 0, 4), ("1", 14, 6)]


@pytest.mark.parametrize("unit", ["%", "°C", "kg/ha"])
def test_a_column_for_each_day_is_no_weight_if_its_unit_is_not(read, unit):
    records = read(f"pond,day 0 ({unit}),day 14 ({unit}) | A,25,26 | B,24,27")
    assert (records.unit, records.kinds[records.name]) == (unit, "")
