"""Split times, filters, derived columns, and the guesses at the columns' roles."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from explorer import InputError, Study
from explorer.data.files import Files
from explorer.data.observations import Source

PRICES = """date,site,price,flag
2020-01-03,A,8,0
2020-01-01,A,2,0
2020-01-01,B and C,5,1
2020-01-02,A,4,NA
2020-01-02,B and C,0,0
"""


def read(text=PRICES, **keys):
    return Files(uploads={"f": text.encode()}).table(Source(**{"file": "f", "time": "date", **keys}))


@pytest.mark.parametrize(
    ("text", "times", "column"),
    [
        ("1801;11;1801.874; 9.5\n1801;12;1801.958; 1.5\n1802;01;1802.042; 4.5", ["1801-11", "1802-01"], "column_4"),
        ("Year #day Ice\n2000 60 1.5\n2000 366 2.5", ["2000-02-29", "2000-12-31"], "Ice"),
        ("year,month,y\n2001,Feb,1.5\n2001,March,2", ["2001-02", "2001-03"], "y"),
        ("year,month,day,hour,minute,y\n2001,2,3,4,5,1\n2001,2,3,24,0,2", ["2001-02-03T04:05", "2001-02-04"], "y"),
        (
            "Date,Time,y\n2001-02-03,12:30 AM,1\n2001-02-03,2:15:09 PM,2",
            ["2001-02-03T00:30", "2001-02-03T14:15:09"],
            "y",
        ),
    ],
)
def test_a_split_time_is_recognised_and_joined(text, times, column):
    study = Study.from_data(text.encode())
    assert_array_equal(study.prepare()[0].tables[0].time[[0, -1]], np.array(times, "datetime64[ns]"))
    assert study.likelihoods[0].column == column


def test_a_lone_column_is_event_times_if_in_order_and_else_values_by_row():
    assert Study.from_data(b"0.5\n0.7\n2.5").data[0].kind == "events"
    assert Study.from_data(b"0.5\n-0.7\n2.5").prepare()[0].tables[0].time.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("condition", "prices"),
    [
        ("site == 'B and C'", [5, 0]),
        ("2 < price <= 2^3 and flag != 1", [8]),
        ('date >= "2020-01-03" or site != "A" and Price > 0', [8, 5]),
        ('"2020-01-02" > date', [2, 5]),
    ],
)
def test_a_filter_keeps_the_rows_that_meet_it(condition, prices):
    assert read(keep=condition)[0].column("price").tolist() == prices


def test_rows_lost_to_a_missing_value_are_counted_and_rows_left_out_are_not_read():
    assert "Left out 1 of the rows" in read(keep="flag == 0")[1][0]
    table, notes = read("date,y,ok\n1,2,1\n2,broken,0\n,4,0\n5,6,1", keep="ok == 1")
    assert (table.column("y").tolist(), notes) == ([2, 6], [])


def test_differences_follow_time_within_each_series():
    table = read(series="site", keep="price > 0", derived={"price": "log(price)", "r": "diff(price)", "s": "lag(r)"})[0]
    assert_allclose(table.column("r"), [np.log(2), np.nan, np.nan, np.log(2)])
    assert_allclose(table.column("s"), [np.log(2), np.nan, np.nan, np.nan])


@pytest.mark.parametrize(
    ("keys", "where", "words"),
    [
        ({"derived": {"y": "log(price)"}}, ("derived", "y"), r"line 6: log\(0\) is not a finite"),
        ({"derived": {"y": "diff(price)"}}, ("derived", "y"), "Two rows are at time 2020-01-01"),
        ({"derived": {"y": "__import__('os')"}}, ("derived", "y"), "not allowed"),
        ({"keep": "prize > 1"}, ("keep",), "Did you mean 'price'"),
        ({"keep": "price > 99"}, ("keep",), "None of the 5 rows"),
        ({"keep": "date > 2020-01-01"}, ("keep",), "dates in quotes"),
        ({"keep": "site == A"}, ("keep",), "text in quotes"),
        ({"hour": "flag"}, ("hour",), "line 5.*hours from 0 to 24"),
        ({"text": "date,m,d\n2001,2,29", "month": "m", "day": "d"}, ("day",), "past the end of its month"),
        ({"text": "date,m\n2001,13", "month": "m"}, ("month",), "not a month"),
    ],
)
def test_a_fault_names_its_key_and_its_cause(keys, where, words):
    with pytest.raises(InputError, match=words) as caught:
        read(**keys)
    assert caught.value.where == where


seeded = settings(derandomize=True, database=None, deadline=None, max_examples=200)
WORDS = [*"()<>=-*/^,'`01 ", " and ", " or ", "price", "site", "date", "flag", "log(", "diff(", '"A"', '"2020-01-02"']
CELLS = ["2001", "1", "12", "-99", "2.5", "1e308", "NA", "a", "2020-01-02", "12:30", "year", "day", "hour", "site"]


@seeded
@given(st.sampled_from(["keep", "derived"]), st.lists(st.sampled_from(WORDS), max_size=7).map("".join))
def test_any_expression_gives_a_table_or_our_own_error(key, text):
    with suppress(InputError):
        table = read(series="site", **{key: text if key == "keep" else {"y": text}})[0]
        assert all(values.shape == (len(table),) and not np.isinf(values).any() for values in table.columns.values())


@seeded
@given(st.integers(1, 3).flatmap(lambda n: st.lists(st.tuples(*[st.sampled_from(CELLS)] * n), max_size=5)))
def test_any_table_gives_a_proposal_or_our_own_error(rows):
    with suppress(InputError):
        study = Study.from_data("\n".join(map(";".join, rows)).encode())
        assert 0 < study.parameters["sigma"].start < np.inf


def test_the_proposal_does_not_pass_over_a_column_with_a_faulty_cell():
    content = b"t,a,b\n1,1.5,7\n2,#DIV/0!,9\n3,2.5,4"
    with pytest.raises(InputError, match="line 3, column 'a'"):
        Study.from_data(content)
    assert Study.from_data(content, column="b").likelihoods[0].column == "b"
    assert Study.from_data(content, derived={"c": "log(b)"}).likelihoods[0].column == "c"


def test_full_width_numbers_are_read_and_serial_days_are_pointed_out():
    table, notes = read("date,y\n40544,\uff0d\uff11\uff0e\uff15\n40545,2")
    assert table.column("y").tolist() == [-1.5, 2] and "spreadsheet's days" in notes[0]
