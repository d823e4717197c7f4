"""What farm programs, feed trials and surveys export, read with no option."""

import io
from pathlib import Path

import numpy as np
import pytest

import aquajax as aj

CASES = Path(__file__).with_name("cases")
TWO_PONDS = [("A", 0, 30), ("A", 14, 45), ("A", 35, 80), ("B", 0, 40), ("B", 14, 60)]


def times_of(records, pond):
    return records.time[records.pond == records.ponds.index(pond)].tolist()


def test_the_time_is_when_it_was_sampled_and_not_typed():
    records = aj.read(CASES / "created_at.csv")
    assert times_of(records, "501") == [0, 7, 14, 21, 28, 35]
    assert not records.warnings


@pytest.mark.parametrize("file", ["period_days.csv", "period_weight.csv"])
def test_a_periods_start_and_end_are_two_weighings(file):
    records = aj.read(CASES / file)
    assert times_of(records, "K1") == times_of(records, "K2") == [0, 31, 53, 88, 106, 133]
    assert records.value[:6].tolist() == [30, 64.1, 88.3, 126.8, 146.6, 176.3]
    assert not records.warnings


def test_a_periods_feed_belongs_to_its_end():
    records = aj.read(CASES / "period_weight.csv")
    feed = records._course("feed")
    assert (feed.time[:2].tolist(), feed.values[:2].tolist()) == ([31, 53], [1240e3, 880e3])
    assert records.amounts == ("Feed Qty",)


def test_treatment_and_repetition_name_the_tank():
    records = aj.read(CASES / "repetition.csv")
    assert records.treatments == ("Insect",) * 3 + ("Meal",) * 3
    assert np.bincount(records.pond).tolist() == [5] * 6


def test_initial_and_final_weights(triples):
    records = aj.read(CASES / "initial_final.csv")
    assert triples(records)[:3] == [("1", 0, 10.2), ("1", 56, 41), ("2", 0, 10.5)]
    assert records.treatments == ("A", "A", "B", "B")


@pytest.mark.parametrize(
    ("file", "oldest"),
    [("age_year.csv", 4), ("otolith_age.csv", 12), ("length_called_weight.csv", 20)],
)
def test_a_survey_is_length_at_age(file, oldest):
    records = aj.read(CASES / file)
    assert (dict(records.kinds), records.time_name) == ({"tl": "length"}, "age")
    assert (records.time.min(), records.time.max(), records.warnings) == (1, oldest, ())


def test_names_that_differ_by_a_stop_are_one_pond_unless_the_column_is_named():
    records = aj.read(CASES / "trailing_stop.csv")
    assert times_of(records, "East") == [0, 21, 42]
    assert "'East.' (row 2) and 'East' look alike" in records.warnings[0]
    apart = aj.read(CASES / "trailing_stop.csv", group="Pond")
    assert len(apart.ponds) == 3
    assert "look alike" in apart.warnings[0]


AS_TWO_PONDS = {
    "typed and weighed": "pond,Date entered,Weighed on,wt | A,2024-03-01,2024-01-01,30 | "
    "A,2024-03-02,2024-01-15,45 | A,2024-03-03,2024-02-05,80 | B,2024-03-01,2024-01-01,40 | "
    "B,2024-03-02,2024-01-15,60",
    "a form's timestamp": "Timestamp,pond,Date,wt | 2024-03-01 09:00,A,2024-01-01,30 | "
    "2024-03-01 09:01,A,2024-01-15,45 | 2024-03-01 09:02,A,2024-02-05,80 | "
    "2024-03-01 09:03,B,2024-01-01,40 | 2024-03-01 09:04,B,2024-01-15,60",
    "a date that stands still": "pond,Date,Visit,wt | A,2024-09-09,2024-01-01,30 | "
    "A,2024-09-09,2024-01-15,45 | A,2024-09-09,2024-02-05,80 | B,2024-09-09,2024-01-01,40 | "
    "B,2024-09-09,2024-01-15,60",
    "days that stand still": "pond,Days,date,wt | A,35,2024-01-01,30 | A,35,2024-01-15,45 | "
    "A,35,2024-02-05,80 | B,14,2024-01-01,40 | B,14,2024-01-15,60",
    "days beside a date of typing": "pond,DOC,created_at,wt | A,0,2024-05-01,30 | "
    "A,14,2024-05-01,45 | A,35,2024-05-03,80 | B,0,2024-05-01,40 | B,14,2024-05-09,60",
    "periods by day": "pond,Start day,End day,Start wt,End wt | A,14,35,45,80 | A,0,14,30,45 | "
    "B,0,14,40,60",
    "periods by their end": "pond,Week,Opening weight,Closing weight | A,2,30,45 | A,5,45,80 | "
    "B,2,40,60",
    "periods by start and length": "pond,Start date,Days,IBW,FBW | A,2024-01-01,14,30,45 | "
    "A,2024-01-15,21,45,80 | B,2024-01-01,14,40,60",
    "periods by date and length": "pond,Date,Days,Initial wt,Final wt | A,2024-01-15,14,30,45 | "
    "A,2024-02-05,21,45,80 | B,2024-01-15,14,40,60",
    "periods that start a day later": "pond,From,To,Start wt,End wt | A,2024-01-01,2024-01-15,30,45"
    " | A,2024-01-16,2024-02-05,45,80 | B,2024-01-01,2024-01-15,40,60",
    "the initial weight on every row": "pond,day,Initial weight,Final weight | A,14,30,45 | "
    "A,35,30,80 | B,14,40,60",
    "periods of biomass": "pond,From,To,Start biomass (kg),End biomass (kg),Start number,End number"
    " | A,0,14,30,40.5,1000,900 | A,14,35,40.5,64,900,800 | B,0,14,4,6,100,100",
    "days in the headings": "pond,Initial weight (day 0),Weight (day 14),Final weight (day 35) | "
    "A,30,45,80 | B,40,60,",
    "days since the row before": "pond,date,Days,wt | A,2024-01-01,0,30 | A,2024-01-15,14,45 | "
    "A,2024-02-05,21,80 | B,2024-01-01,0,40 | B,2024-01-15,14,60",
    "serial dates": "pond,sampled_at,created_at,wt | A,45292,2024-05-01,30 | A,45306,2024-05-02,45"
    " | A,45327,2024-05-03,80 | B,45292,2024-05-01,40 | B,45306,2024-05-02,60",
    "spellings": "pond,day,wt | A,0,30 | a ,14,45 | A,35,80 | B,0,40 | B.,14,60",
    "a batch for each sample": "pond,batch,day,wt | A,1,0,30 | A,2,14,45 | A,3,35,80 | B,1,0,40 | "
    "B,2,14,60",
    "a numbered diet": "Diet,Tank,day,wt | 1,A,0,30 | 1,A,14,45 | 1,A,35,80 | 2,B,0,40 | 2,B,14,60",
}


@pytest.mark.parametrize("text", AS_TWO_PONDS.values(), ids=AS_TWO_PONDS)
def test_export_reads_as_the_clean_table(read, triples, text):
    assert triples(read(text)) == TWO_PONDS


def test_periods_with_only_their_lengths_follow_one_another(read):
    text = "pond,Days,Start wt,End wt | A,21,30,45 | A,14,45,60 | A,14,60,80"
    assert read(text).time.tolist() == [0, 21, 35, 49]


def test_a_month_is_a_period(read):
    text = "Cage,Month,Start wt,End wt | 1,Jan 2024,100,130 | 1,Feb 2024,130,170"
    assert read(text).time.tolist() == [0, 31, 60]


@pytest.mark.parametrize(("value", "days"), [("Start wt", 14), ("End wt", 21)])
@pytest.mark.parametrize("dates", ["From,To", "Start date,End date"])
def test_one_end_of_the_periods_takes_its_own_dates(read, dates, value, days):
    rows = "A,2024-01-01,2024-01-15,30,45 | A,2024-01-15,2024-02-05,45,80"
    records = read(f"pond,{dates},Start wt,End wt | {rows}", value=value)
    assert (records.time.tolist(), records.unit, records.warnings) == ([0, days], "g", ())


def test_tagged_fish_all_start_together(read):
    text = "tank,Days,Initial wt,Final wt | A,56,30,70 | A,56,30,75 | A,56,34,81"
    assert read(text).time.tolist() == [0, 0, 0, 56, 56, 56]


def test_the_fish_alive_are_known_at_both_ends_of_a_period(read):
    records = read(
        "Cage,From,To,Start wt,End wt,Opening Fish No,Closing Fish No,Mortality No | "
        "A,0,14,30,45,1000,990,10 | A,20,35,52,80,985,960,25"
    )
    assert records._course("fish").values.tolist() == [1000, 990, 985, 960]
    assert records._course("deaths").time.tolist() == [14, 35]


def test_an_age_shows_that_the_stocking_date_is_in_the_other_order(read):
    records = read(
        "Cage,From,To,Start wt,End wt,Lot start,Age | A,13/03/2024,13/04/2024,30,45,3/1/2024,43 | "
        "A,13/04/2024,13/05/2024,45,80,3/1/2024,73"
    )
    assert (records.stocked, records.time.tolist()) == (("2024-03-01",), [12, 43, 73])


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("pond,Initial wt,Final wt | A,3,9", "no column says how far apart"),
        ("date,Start wt,End wt | 2024-02-01,14, | ,20,30", "No weighing has a time"),
        ("pond,From,To,Start wt,End wt | A,9,2,3,9", "ends before it starts in row 2"),
        (
            "pond,date,created_at,wt | A,2024-01-01,2024-02-01,3 | A,2024-01-01,2024-02-09,9",
            "'date' does not advance.*'created_at'.*--time",
        ),
        ("otolith age,scale age,tl | 1,1,90 | 3,2,200", "'otolith age' and 'scale age'.*--time"),
    ],
)
def test_two_readings_are_both_named(read, text, says):
    with pytest.raises(aj.InputError, match=says):
        read(text)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("pond,day,wt | A,56,30 | A,56,70 | B,56,30 | B,56,80", "does not advance"),
        ("pond,day,ABW | A,0,30 | A,0,40 | A,9,50 | A,9,60", "is a mean, yet"),
        (
            "pond,side,day,wt | A,L,0,30 | A,R,0,40 | A,L,9,50 | A,R,9,60",
            "--group 'pond' --group 'side'",
        ),
        ("pond,Days,wt | A,0,100 | A,14,130 | A,14,170 | A,14,210", "length of each period"),
        (
            "year,tl | " + " | ".join(f"{2019 + i % 2},{100 + i // 2 * 9}" for i in range(24)),
            "date of capture",
        ),
        ("pond,From,To,wt | A,2024-01-01,2024-01-31,90 | A,2024-01-31,2024-02-29,130", "'To' was"),
        ("pond,day,wt | A,0,0.9 | A,30,1.3 | A,60,1.8", "--unit kg"),
        ("day,wt,length (cm) | 0,2,55 | 9,14,105", "too light for the lengths"),
        ("pond,day,wt | A,0,3 | A,9,9 | A,20,30 | A,0,4 | A,9,8 | A,20,31", "--restocked"),
    ],
)
def test_values_put_a_guess_in_doubt(read, text, says):
    (warning,) = read(text).warnings
    assert says in warning


@pytest.mark.parametrize(
    "heading",
    [
        "Otolith age",
        "otoage",
        "Est.Age",
        "AgeClass",
        "final_age",
        "Annuli",
        "Edad",
        "reader1_age",
        "agedet",
        "otolith",
    ],
)
@pytest.mark.parametrize("caught", ["date | 2019-05-03", "year | 2019"])
def test_an_age_under_any_usual_heading_is_the_time(read, heading, caught):
    name, when = caught.split(" | ")
    rows = [f"{when},3,410", f"{when},1,180", f"{when.replace('19', '20')},2,300"]
    assert read(" | ".join([f"{name},{heading},FL", *rows])).time.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "ages", [("0+", "1+", "4+"), ("0", "I", "IV"), ("Age-0", "Age-1", "Age-4")]
)
def test_age_classes(read, ages):
    rows = [f"{age},{size}" for age, size in zip(ages, (60, 150, 330), strict=True)]
    assert read(" | ".join(["age,tl", *rows])).time.tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Total length (cm) | pond,Day 0,Day 14 | A,7,9", {}),
        ("pond,Day 0,Day 14 | A,7 cm,9 cm", {}),
        ("pond,Day 0,Day 14 | A,7,9", {"unit": "cm"}),
        ("day,size (cm) | 0,7 | 14,9", {}),
        ("day,shell height (cm) | 0,7 | 14,9", {}),
        ("pond,Days,Initial length (cm),Final length (cm) | A,14,7,9", {}),
    ],
)
def test_lengths_are_never_weights(read, text, options):
    records = read(text, **options)
    assert (records.kinds[records.name], records.unit) == ("length", "cm")
    assert records.value.tolist() == [7, 9]


@pytest.mark.parametrize(
    ("header", "labels", "ponds"),
    [
        ("farm,pond", ("X,1", "Y,1"), ("X / 1", "Y / 1")),
        ("pond,year", ("A,2023", "A,2024"), ("A / 2023", "A / 2024")),
        ("pond,cycle", ("A,1", "A,2"), ("A / 1", "A / 2")),
        ("pond,cage", ("A,1", "A,2", "B,1"), ("A / 1", "A / 2", "B / 1")),
        ("pond,species", ("A,carp", "A,rohu"), ("A / carp", "A / rohu")),
        ("Diet,Ulangan", ("1,1", "1,2", "2,1"), ("1 / 1", "1 / 2", "2 / 1")),
        ("Diet,Vessel", ("1,1", "1,2", "2,3", "2,4"), ("1", "2", "3", "4")),
        ("Diet", ("1", "2"), ("Diet 1", "Diet 2")),
        ("pond", ("-Fe", "+Fe", "Fe", "1.1", "11"), ("+Fe", "-Fe", "1.1", "11", "Fe")),
    ],
)
def test_ponds_named_by_two_columns(read, header, labels, ponds):
    rows = [f"{label},{day},{20 + day + i}" for i, label in enumerate(labels) for day in (0, 14)]
    records = read(" | ".join([f"{header},day,wt", *rows]))
    assert (set(records.ponds), records.warnings) == (set(ponds), ())


DATES = ("01-01", "01-21", "02-10", "03-01", "03-21", "04-10")
WEIGHTS = (5, 20, 60, 4, 18, 55)


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("Stocking date", ["2024-01-01"] * 3 + ["2024-03-01"] * 3),
        ("Stocking date", ["2024-01-01", "", "", "2024-03-01", "", ""]),
        ("DOC", [0, 20, 40] * 2),
        ("remark", [""] * 6),
    ],
)
def test_a_pond_that_is_stocked_again_is_a_new_crop(read, heading, cells):
    rows = [f"A,2024-{d},{w},{cell}" for d, w, cell in zip(DATES, WEIGHTS, cells, strict=True)]
    records = read(" | ".join([f"pond,date,wt,{heading}", *rows]))
    assert records.ponds == ("A / crop 1", "A / crop 2")
    assert records.time.tolist() == [0, 20, 40] * 2
    assert records.stocked == ("2024-01-01", "2024-03-01")


def test_one_light_weighing_starts_no_crop_and_a_guess_can_be_overruled(read):
    def ponds(weights, **options):
        rows = [f"A,2024-{date},{weight}" for date, weight in zip(DATES, weights, strict=True)]
        return len(read(" | ".join(["pond,date,wt", *rows]), **options).ponds)

    assert ponds((5, 20, 60, 9, 130, 170)) == ponds((5, 200, 60, 90, 130, 170)) == 1
    assert ponds(WEIGHTS, restocked=False) == 1
    assert ponds((5, 20, 60, 90, 130, 4), restocked=True) == 2


def test_days_that_start_again_on_other_days_are_a_new_crop(read):
    records = read("pond,day,wt | A,0,3 | A,9,9 | A,20,30 | A,0,4 | A,12,11 | A,25,41")
    assert times_of(records, "A / crop 2") == [0, 12, 25]


@pytest.mark.parametrize("stocked", ["2024-01-01", "2023-12-31T17:00Z", "2024-01-01 00:00+07:00"])
def test_the_time_zone_applies_to_the_stocking(read, stocked):
    rows = ["2024-01-08T06:00+07:00,3", "2024-01-15T00:00+07:00,9"]
    column = read(" | ".join(["stocked,date,wt", *(f"{stocked},{row}" for row in rows)]))
    given = read(" | ".join(["date,wt", *rows]), stocked=stocked)
    for records in (column, given):
        assert (records.time.tolist(), records.stocked) == ([7.25, 14], ("2024-01-01",))


def test_values_below_detection_are_censored(read):
    assert read("day,nitrite | 0,<0.1 | 5,BDL | 9,2").value.tolist() == [0.1, 0.1, 2]
    records = read("day,ammonia (mg/L),nitrite | 9,1.5,<0.1 | 0,< 0.5,2 | 14,>8,3", value="ammonia")
    assert records.value.tolist() == [0.5, 1.5, 8]
    assert {k: v.tolist() for k, v in records.censored.items()} == {"ammonia": [-1, 0, 1]}
    assert records.select("nitrite").subset([1, 2]).censored["nitrite"].tolist() == [-1, 0]
    again = aj.read(io.StringIO(records.to_dataframe().to_csv(index=False)), value="ammonia")
    assert again.censored["ammonia"].tolist() == [-1, 0, 1]


@pytest.mark.parametrize(
    ("heading", "grams"),
    [("Size (pcs/kg)", 1000), ("Fish/lb", 453.59237), ("count_per_kg", 1000), ("No. / kg", 1000)],
)
def test_a_count_for_a_mass_is_the_weight_of_one_animal(heading, grams):
    rows = f"pond,day,{heading},temp\nA,40,>200,28\nA,60,100,29\nA,80,50,29\n"
    records = aj.read(io.StringIO(rows))
    assert records["weight"] == pytest.approx(grams / np.array([200, 100, 50]))
    assert records.censored["weight"].tolist() == [-1, 0, 0] and records.unit == "g"
    weighed = aj.read(io.StringIO(rows.replace("temp", "ABW")))
    assert weighed.value.tolist() == [28, 29, 29]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Body weight (pcs/kg) | day,Pond A,Pond B | 30,400,500 | 40,200,250", {}),
        ("Size in fish per kg | pond,day 30,day 40 | A,400,200 | B,500,250", {}),
        ("Counted as no./kg | pond,day,size | A,30,400 | A,40,200 | B,30,500 | B,40,250", {}),
        ("day,Pond A,Pond B | 30,400,500 | 40,200,250", {"unit": "pcs/kg"}),
        ("Stocked at 900 fish/kg | day,Pond A,Pond B | 30,2.5,2 | 40,5,4", {}),
        ("Weights in g; fry are sold by pcs/kg | day,Pond A,Pond B | 30,2.5,2 | 40,5,4", {}),
    ],
)
def test_a_title_may_say_that_sizes_are_counts_for_a_mass(read, text, options):
    records = read(text, **options)
    assert records["weight"].tolist() == [2.5, 5, 2, 4] and records.unit == "g"


def test_other_things_counted_for_a_mass_are_no_weights():
    records = aj.read(io.StringIO("day,Lice (count/kg)\n0,2\n7,4\n14,5\n"))
    assert records.value.tolist() == [2, 4, 5]


@pytest.mark.parametrize("options", [{}, {"layout": "totals"}])
def test_a_count_in_the_heading_leaves_no_doubt(read, options):
    records = read("day,Weight of 10 fish (g) | 0,30 | 7,50 | 14,80", **options)
    assert records.value.tolist() == [3, 5, 8] and not records.warnings
