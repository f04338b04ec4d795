"""The layout of a file: encodings, separators, headers, and what surrounds the rows."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from engines.errors import InputError
from explorer.data.tables import read_table

SAMPLES = sorted((Path(__file__).parents[3] / "sample_data").glob("*.csv"))
CLEAN = "year,hare\n1900,30.5\n1901,-47.25\n1902,1070\n"
ROWS = CLEAN.partition("\n")[2]


def read(text, **options):
    return read_table(text.encode(), "f.csv", **options)


def assert_clean(table, columns=("year", "hare")):
    assert_array_equal(table.times(columns[0]), [1900, 1901, 1902])
    assert_array_equal(table.numbers(columns[1]), [30.5, -47.25, 1070])


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: path.stem)
def test_samples_agree_with_pandas(path):
    table, expected = read_table(path.read_bytes(), path.name, layout="long"), pd.read_csv(path)
    assert (table.columns, len(table), table.notes) == (tuple(expected), len(expected), [])
    for column in expected:
        numeric = pd.api.types.is_numeric_dtype(expected[column])
        if numeric:
            assert_array_equal(table.numbers(column), expected[column])
        else:
            assert_array_equal(table.times(column), pd.to_datetime(expected[column], format="ISO8601"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(encoding):
    assert_clean(read_table(CLEAN.replace("hare", "lièvre °C").encode(encoding), "f"), ("year", "lièvre °C"))


def test_a_code_page_is_guessed_and_reported_or_given():
    content = ("Численность зайцев по данным наблюдений\n" + CLEAN.replace("hare", "зайцы")).encode("cp1251")
    guessed = read_table(content, "f")
    assert_clean(guessed, ("year", "зайцы"))
    assert "cp1251" in guessed.notes[0]
    assert_clean(read_table(CLEAN.replace("hare", "zając").encode("cp1250"), "f", encoding="cp1250"), ("year", "zając"))


SAME_TABLE = {
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "padding": CLEAN.replace(",", " ,\t"),
    "quotes": '"year", "hare"\n"1900", "30,5"\n"1901", "-47,25"\n"1902", "1070"\n',
    "letter case": CLEAN.upper(),
    "trailing separators": CLEAN.replace("\n", ",\n") + ",,\n,,\n",
    "trailing separators in the rows alone": "year,hare\n" + ROWS.replace("\n", ",\n"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n \n"),
    "rows of other white space": CLEAN.replace(",", " ") + "\N{EM SPACE}\n\f\n",
    "commented header": "# year hare\n" + ROWS.replace(",", " "),
    "row names": ",year,hare\n0,1900,30.5\n1,1901,-47.25\n2,1902,1070\n",
    "remarks": 'year,hare,note\n1900,30.5,"wet, then\ndry; cold"\n1901,-47.25,a 5" gap\n1902,1070,\n',
    "ditto marks": 'year,hare,note\n1900,30.5,wet\n1901,-47.25,"\n1902,1070,"\n',
}


@pytest.mark.parametrize("text", SAME_TABLE.values(), ids=SAME_TABLE)
def test_the_same_table_saved_another_way(text):
    table = read(text)
    assert_clean(table)
    assert table.notes == []


SURROUNDED = {
    "separator line": ("sep=;\n" + CLEAN.replace(",", ";"), 1),
    "title": ("Pelts, 1900 to 1902\n\n" + CLEAN, 1),
    "padded title": ("Pelts,\n,\n" + CLEAN, 1),
    "title with a stray quote": ('"Pelts\n' + CLEAN, 1),
    "metadata": ("Latitude,54.3\n" + CLEAN, 1),
    "group names": ("When,What\n" + CLEAN, 1),
    "comment among the rows": (CLEAN.replace("1901", "# recounted\n1901"), 3),
    "units": ("year,hare\nyr,10^3 pelts\n" + ROWS, 2),
    "units in brackets": ("year,hare\n,(thousands)\n" + ROWS, 2),
    "ruler": ("year hare\n---- ----\n" + ROWS.replace(",", " "), 2),
    "total": (CLEAN + "Total,1053.25\n", 5),
    "source": (CLEAN + "\nSource: Howard, 2009\n", 6),
    "row count": (CLEAN + "(3 rows)\n", 5),
}


@pytest.mark.parametrize(("text", "line"), SURROUNDED.values(), ids=SURROUNDED)
def test_what_surrounds_the_rows_is_skipped_and_reported(text, line):
    table = read(text)
    assert_clean(table)
    (note,) = table.notes
    assert note.startswith(f"Skipped line {line},")


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize("row", ["1903,about 5", "19o3,5", "1903", "1903,5,6", ",5", "NA,NA", "#REF!,5", "ca. 1903,<5"])
def test_a_damaged_row_is_never_dropped(row, line):
    lines = CLEAN.splitlines()
    lines.insert(line - 1, row)
    with pytest.raises(InputError, match=rf"f.csv, line {line}\b"):
        table = read("\n".join(lines))
        table.times("year")
        table.numbers("hare")


@pytest.mark.parametrize("line", [2, 3, 5])
@pytest.mark.parametrize("cell", ["about 5", "5s", "NA", '""', "#DIV/0!", "inf", "-", "5%"])
def test_a_damaged_event_is_never_dropped(cell, line):
    lines = ["time", "0.5", "1.5", "2.5"]
    lines.insert(line - 1, cell)
    with pytest.raises(InputError, match=rf"f.csv, line {line}\b"):
        read("\n".join(lines)).times("time")


def test_lines_are_those_of_the_file():
    assert read('Title\n\nt,note\n1,"a\nb"\n\n# c\n2,d\n').lines.tolist() == [4, 8]


@pytest.mark.parametrize("options", [{}, {"header": 0}])
def test_no_header(options):
    assert_clean(read(ROWS, **options), ("column_1", "column_2"))


def test_names_that_are_numbers():
    assert read("time,1,2\n0.5,3,4\n1.5,5,6\n").numbers("2").tolist() == [4, 6]
    assert read("0,1\n0.5,3\n1.5,5\n", header=1).numbers("1").tolist() == [3, 5]


def test_a_wrong_guess_of_the_header_names_the_right_line():
    text = "year,hare\nannum,pelts\n" + ROWS
    with pytest.raises(InputError, match="set the header to 1") as caught:
        read(text).numbers("hare")
    assert caught.value.where == ("header",)
    assert_clean(read(text, header=1))


@pytest.mark.parametrize(
    "text",
    [
        "time\n0.5\n12\n13.25\n",
        "time\n0,5\n12\n13,25\n",
        "event time\n0,5\n12,0\n13,25\n",
        "time;\n0,5;\n12;\n13,25;\n",
    ],
)
def test_a_single_column(text):
    table = read(text)
    (column,) = table.columns
    assert table.times(column).tolist() == [0.5, 12, 13.25]


def test_two_whole_numbers_or_one_decimal():
    text = "1,5\n2,25\n"
    with pytest.raises(InputError, match="two columns or one number"):
        read(text)
    assert read(text, decimal=",").numbers("column_1").tolist() == [1.5, 2.25]
    assert read(text, separator=",").numbers("column_2").tolist() == [5, 25]
    assert read("t,n\n" + text).numbers("n").tolist() == [5, 25]


@pytest.mark.parametrize("text", ["time", "time,type\n", "Events\ntime;type\n", "# none found\ntime\n"])
def test_a_header_with_no_rows(text):
    table = read(text)
    assert len(table) == table.lines.size == table.labels("time").size == table.numbers("time").size == 0
    assert table.times("time").dtype == np.float64


def test_columns_that_are_missing_at_first_or_throughout():
    table = read("t,a,b\n1,,\n2,5,\n3,6,\n")
    assert_array_equal(table.numbers("a"), [np.nan, 5, 6])
    assert_array_equal(table.numbers("b"), [np.nan] * 3)
    assert_array_equal(read("y\nNA\nNA\n").numbers("y"), [np.nan] * 2)


def test_labels_stay_text():
    assert read("type,t\n01,1\n-,2\n New York ,3\n").labels("type").tolist() == ["01", "-", "New York"]
    assert read("type,t\nmean,1\nmax,2\nmean,3\n").labels("type").tolist() == ["mean", "max", "mean"]
    with pytest.raises(InputError, match=r"line 3.*a label is needed"):
        read("t,type\n1,a\n2,NA\n").labels("type")


def test_rows_that_start_with_a_label():
    table = read("site,y\nsouth,\nnorth,2\nSite A: east,3\nSource: Cobb, 1978\n")
    assert_array_equal(table.numbers("y"), [np.nan, 2, 3])
    assert "line 5" in table.notes[0]


def test_finding_a_column():
    table = read("Time ,x,X,volume,y,y\n1,2,3,4,5,6\n")
    assert [table.find(name) for name in (" time", "x", "X", "z")] == ["Time", "x", "X", None]
    with pytest.raises(InputError, match="Did you mean 'volume'"):
        table.numbers("volum")
    with pytest.raises(InputError, match="several columns named 'y'"):
        table.numbers("y")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"# only this\n", "no header and no rows"),
        (b"trial,t\n#1,0.5\n#2,0.25\n", "every row starts with #"),
        (b"PK\x03\x04\x14\x00", "spreadsheet"),
        (b"\x89HDF\r\n", "netCDF"),
        (gzip.compress(CLEAN.encode(), mtime=0), "gzip"),
        (bytes(range(256)), "binary"),
    ],
)
def test_files_that_hold_no_table(content, cause):
    with pytest.raises(InputError, match=cause):
        read_table(content, "f")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("encoding", "klingon"),
        ("separator", "ab"),
        ("decimal", ";"),
        ("date_order", "ydm"),
        ("header", 9),
        ("header", -1),
    ],
)
def test_a_bad_option_is_named(key, value):
    with pytest.raises(InputError) as caught:
        read(CLEAN, **{key: value})
    assert caught.value.where == (key,)
