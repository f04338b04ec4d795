"""Times: numbers, the spellings of dates, zones, and the order of day and month."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from engines.errors import InputError
from explorer.data.tables import read_table


def times(*cells, **options):
    return read_table("\n".join(["when", *cells]).encode(), "f.csv", **options).times("when")


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2020-04-23", "2020-04-23"),
        ("2020-04", "2020-04-01"),
        ("04/2020", "2020-04-01"),
        ("April 2020", "2020-04-01"),
        ("2020/4/3", "2020-04-03"),
        ("23.04.2020", "2020-04-23"),
        ("4/23/2020", "2020-04-23"),
        ("3 Apr 2020", "2020-04-03"),
        ("03-APR-2020", "2020-04-03"),
        ('"Apr 3, 2020"', "2020-04-03"),
        ("2020-04-03 14:30", "2020-04-03T14:30"),
        ("2020-04-03T14:30:01.123456789", "2020-04-03T14:30:01.123456789"),
        ("4/23/2020 12:05 AM", "2020-04-23T00:05"),
        ("4/23/2020 2:05:10 pm", "2020-04-23T14:05:10"),
        ("2020-04-03T14:30:00Z", "2020-04-03T14:30"),
        ("2020-04-03 14:30:00 UTC", "2020-04-03T14:30"),
        ("2020-04-03 00:30:00 +0530", "2020-04-02T19:00"),
    ],
)
def test_spellings(cell, expected):
    result = times(cell)
    assert result.dtype == "datetime64[ns]"
    assert_array_equal(result, [np.datetime64(expected)])


def test_numbers_stay_numbers():
    assert times("1600000000.1", "1600000000.2").tolist() == [1600000000.1, 1600000000.2]
    assert times("2020.04", "20200403").tolist() == [2020.04, 20200403]


def test_a_change_of_offset_keeps_the_true_interval():
    assert np.diff(times("2020-03-29T01:30+01:00", "2020-03-29T03:30+02:00")) == np.timedelta64(1, "h")


def test_day_or_month_first():
    with pytest.raises(InputError, match=r'line 3.*date order to "dmy"') as caught:
        times("01/01/2020", "03/04/2020")
    assert caught.value.where == ("date_order",)
    assert times("03/04/2020", date_order="dmy")[0] == np.datetime64("2020-04-03")
    assert times("03/04/2020", date_order="mdy")[0] == np.datetime64("2020-03-04")
    assert times("03/04/2020", "13/04/2020")[0] == np.datetime64("2020-04-03")
    with pytest.raises(InputError, match=r"line 3.*month first"):
        times("03/04/2020", "13/04/2020", date_order="mdy")


def test_two_digit_years_are_reported():
    table = read_table(b"when\n99/12/31\n01/02/03\n", "f", date_order="ymd")
    assert_array_equal(table.times("when"), np.array(["1999-12-31", "2001-02-03"], "datetime64[ns]"))
    assert "1999 to 2001" in table.notes[0]
    with pytest.raises(InputError, match="either century"):
        times("31/12/68", "01/01/69", date_order="dmy")


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("NA", "a time is needed"),
        ("2020-02-30", "not a valid date"),
        ("2020-04-03 25:00", "not a valid date"),
        ("2020-04-03 14:30 CST", "not a date"),
        ("43924", "not a date"),
        ("1500-01-01", "outside the years"),
    ],
)
def test_a_bad_time_is_refused_with_its_line(cell, cause):
    with pytest.raises(InputError, match=f"line 3.*{cause}"):
        times("2020-01-01", cell, "2020-12-31")


def test_zoned_and_unzoned_dates_do_not_mix():
    with pytest.raises(InputError, match=r"line 3.*no time zone"):
        times("2020-01-01T00:00Z", "2020-01-02T00:00")
