"""Columns beside the weighings, such as feed, numbers and the state of the water."""

import io
import pickle

import numpy as np
import pytest

import aquajax as aj

FED = (
    "pond,day,wt,Feed (kg),Temp (°F),Number of fish,feed rate (%) | A,0,30,,68,900,3 | "
    "A,7,,20,77,,3 | A,14,45,25,,880,3 | A,21,,30,86,,3 | B,0,40,,68,700,3 | C,5,,9,68,,3"
)


def test_inputs_are_recognised_and_go_on_between_weighings(read):
    records = pickle.loads(pickle.dumps(read(FED)))
    assert records.roles == {"feed": "Feed", "temperature": "Temp", "fish": "Number of fish"}
    assert (records.ponds, records.unweighed.time.tolist()) == (("A", "B"), [7, 21])
    assert records._course("feed").values.tolist() == [20e3, 25e3, 30e3]
    np.testing.assert_allclose(records._course("temperature").values, [20, 25, 30, 20])


def test_feeds_of_one_day_add_up_but_count_once_for_all_the_fish_of_a_sample(read):
    records = read("day,wt,feed_kg | 0,30,1 | 3,,2 | 3,,2 | 7,40,5 | 7,44,5 | 9,50,3")
    for kept in (records, records.subset([0, 1, 3]), records.subset([0, 3])):
        assert kept._course("feed").values.tolist() == [1e3, 4e3, 5e3, 3e3]


def test_cumulative_feed_gives_the_feed_of_each_period(read):
    records = read("pond,day,wt,Cumulative feed (kg) | A,7,20,15 | A,14,30,40 | B,7,25,9")
    assert records._course("feed").values.tolist() == [15e3, 25e3, 9e3]


@pytest.mark.parametrize("header", ["wt,Number", "biomass,Count"])
def test_a_large_count_is_of_the_fish_alive(read, header):
    records = read(f"day,{header} | 0,50000,9000 | 30,90000,8800")
    assert records._course("fish").values.tolist() == [9000, 8800]


def test_a_subset_keeps_each_amount_to_its_period(read):
    records = read(FED)
    assert records.subset([0])._course("feed").time.tolist() == [7, 14, 21]
    assert records.subset([2]).unweighed is None


@pytest.mark.parametrize(
    ("heading", "days", "is_amount"),
    [("Daily feed (kg)", 1, True), ("Daily feed (kg)", 7, False), ("Feed (g/fish)", 1, False)],
)
def test_feed_for_a_day_or_a_fish_is_not_feed_for_the_period(read, heading, days, is_amount):
    records = read(f"day,wt,{heading} | 0,30,2 | {days},35,3 | {2 * days},41,4")
    assert bool(records.amounts) == is_amount


def test_an_input_is_not_said_to_be_kept_aside():
    records = aj.read(io.StringIO("day,weight,temp,secchi\n0,5,28,40\n7,8,29,35\n14,12,29,30\n"))
    assert "Other numbers, kept aside: 'secchi'." in records.notes


@pytest.mark.parametrize("heading", ["pH", "Water pH", "water_pH"])
def test_acidity_is_known_by_its_usual_spelling(read, heading):
    assert "ph" in read(f"day,weight (g),{heading} | 0,3,7.1 | 7,5,7.4 | 14,8,7.2").roles


def test_the_account_is_a_few_lines(read):
    starts = [line.split(":")[0] for line in read(FED)._account]
    assert starts == ["Time", "Ponds", "Value", "Inputs", "Rows"]


def test_a_running_total_with_two_rows_a_day_adds_up_to_itself(read):
    text = "day,weight,cumulative feed (kg) | 0,3,0 | 7,,3 | 7,,5 | 14,6,9 | 14,7,9"
    assert read(text)._course("feed").values.tolist() == [0, 5000, 4000]


def test_a_weight_that_is_kept_aside_has_the_unit_of_the_title(read):
    text = "All weights in kg | day,length (cm),weight | 0,30,0.3 | 14,33,0.4"
    records = read(text, value="length")
    assert (records["weight"].tolist(), records.units["weight"]) == ([300, 400], "g")
