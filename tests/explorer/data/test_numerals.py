"""Numbers: exactness, decimal and thousands marks, and missing values."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from engines.errors import InputError
from explorer.data.tables import read_table


def table_of(cells, separator=";", **options):
    text = f"t{separator}y\n" + "".join(f'{row}{separator}"{cell}"\n' for row, cell in enumerate(cells))
    return read_table(text.encode(), "f.csv", **options)


@pytest.mark.parametrize("mark", ".,")
def test_floats_round_trip(mark):
    random = np.random.default_rng(0)
    values = random.normal(size=2000) * 10.0 ** random.integers(-300, 300, size=2000)
    assert_array_equal(table_of(repr(value).replace(".", mark) for value in values.tolist()).numbers("y"), values)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["-.18", "+2.", "1E3", "1.5D-2", "\N{MINUS SIGN}4"], [-0.18, 2, 1000, 0.015, -4]),
        (["1,234.5", "2,000"], [1234.5, 2000]),
        (["2.000", "1.234,5"], [2000, 1234.5]),
        (["1,234,567", "2,000"], [1234567, 2000]),
        (["1\N{NO-BREAK SPACE}234,5", "2 000", "3'000"], [1234.5, 2000, 3000]),
        (["1,234", "0,125"], [1.234, 0.125]),
    ],
)
def test_spellings(cells, expected):
    assert table_of(cells).numbers("y").tolist() == expected


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(["1.234"], ";"), (["1,234"], ";"), (["1,234"], ","), (["1.120", "963"], "\t"), (["1,125", "0.5"], ";")],
)
def test_a_mark_that_may_group_thousands_stops_the_reading(cells, separator):
    with pytest.raises(InputError, match=r"line 2.*ambiguous") as caught:
        table_of(cells, separator).numbers("y")
    assert caught.value.where == ("decimal",)


def test_what_settles_a_mark():
    assert table_of(["1.234"], decimal=".").numbers("y").tolist() == [1.234]
    assert table_of(["1.234"], decimal=",").numbers("y").tolist() == [1234]
    assert table_of(["1.234"], ",").numbers("y").tolist() == [1.234]
    assert read_table(b"t;y\n0,5;1,234\n", "f").numbers("y").tolist() == [1.234]


@pytest.mark.parametrize("marker", ["", "NA", "n/a", "NaN", ".", "***", "-", "#N/A", "null", "?"])
def test_usual_markers_of_a_missing_value(marker):
    assert_array_equal(table_of([marker, "1.5", marker]).numbers("y"), [np.nan, 1.5, np.nan])


def test_further_markers():
    table = table_of(["-99,90", "1,5", "BDL"], missing=["-99.9", "bdl"])
    assert_array_equal(table.numbers("y"), [np.nan, 1.5, np.nan])
    assert table.notes == []


def test_a_likely_code_for_a_gap_is_reported():
    table = table_of(["315.7", "-99.99", "317.5"])
    assert table.numbers("y").tolist() == [315.7, -99.99, 317.5]
    assert 'add -99.99 to "missing"' in table.notes[0]
    assert "line 3" in table.notes[0]


@pytest.mark.parametrize("cell", ["inf", "-Infinity", "1e999", "#DIV/0!", "5 kg", "(5)", "5-", "1_000", "10²", "2,5"])
def test_other_cells_are_refused_with_their_place(cell):
    with pytest.raises(InputError) as caught:
        table_of(["1.5", cell, "3.5"]).numbers("y")
    assert caught.value.message.startswith(f"f.csv, line 3, column 'y': {cell!r}")
