"""Any bytes give a table or an `InputError`, and any table of floats comes back as it was written."""

from contextlib import suppress

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from engines.errors import InputError
from explorer.data.tables import read_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

PIECES = [*',;\t |"#.-:e', *"\n" * 5, "\r", "1", "25", "1.234", "1,5", "NA", "t", "é", "sep=", "Total", "(m)", "inf"]
PIECES += ["2020-01-02", "3/4/20", "1 Jan 2020", " 12:30", "+01:00", "9999"]
contents = st.binary(max_size=100) | st.lists(st.sampled_from(PIECES), max_size=40).map(lambda p: "".join(p).encode())
options = st.fixed_dictionaries(
    {},
    optional={
        "encoding": st.sampled_from(["utf-16", "latin-1", "hex"]),
        "separator": st.sampled_from([",", "tab", " ", "none"]),
        "decimal": st.sampled_from(".,"),
        "date_order": st.sampled_from(["dmy", "mdy", "ymd"]),
        "header": st.integers(0, 3),
        "missing": st.lists(st.sampled_from(PIECES), max_size=2),
    },
)


@seeded
@given(contents, st.just({}) | options)
def test_any_bytes_give_a_table_or_our_own_error(content, options):
    with suppress(InputError):
        table = read_table(content, "f", **options)
        assert (np.diff(table.lines) >= (0 if table.roles else 1)).all()
        for column in table.columns:
            for read in (table.numbers, table.times, table.labels):
                with suppress(InputError):
                    assert read(column).shape == (len(table),)


@seeded
@given(
    st.lists(st.floats(allow_infinity=False) | st.integers(0, 2000), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["", "A title\n", "# a comment\n\n"]),
    st.sampled_from(["", "\nSource: a book, 1978\n"]),
)
def test_a_written_table_comes_back(values, marks, above, below):
    separator, decimal = marks
    rows = "".join(f"{row + 0.5}|{value!r}\n" for row, value in enumerate(values))
    text = above + ("t|y\n" + rows).replace(".", decimal).replace("|", separator) + below
    assert_array_equal(read_table(text.encode(), "f").numbers("y"), np.array(values, dtype=float))


WIDE_PIECES = [
    "Year",
    "Day",
    "time",
    "Jan",
    "Feb",
    "Mar",
    "Dec",
    "2001",
    "2002",
    "2003",
    "Q1",
    "1",
    "2",
    "3",
    "31",
    "A",
]
WIDE_PIECES += ["", "NA", "2020-01-02", "2020-01-03", "1990-91", "4 p", "5*", "day1", "day2", "08:00", "09:00", "²"]
lines = st.lists(st.sampled_from(WIDE_PIECES), min_size=4, max_size=5)
headers = st.sampled_from([["Year", "Jan", "Feb", "Mar"], ["Day", "2001", "2002", "2003"], ["time", "1", "2", "3"]])


@seeded
@given(headers | lines, st.lists(lines, max_size=4), st.sampled_from(", "), st.sampled_from([None, "wide", "list"]))
def test_any_reshaping_gives_a_table_or_our_own_error(header, rows, separator, layout):
    text = "\n".join(separator.join(cells[: len(header)]) for cells in (header, *rows))
    with suppress(InputError):
        table = read_table(text.encode(), "f", layout=layout)
        assert set(table.roles.values()) <= set(table.columns)
        assert all(len(table.column(column).cells) == len(table) for column in table.columns)
