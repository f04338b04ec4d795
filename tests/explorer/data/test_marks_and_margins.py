"""Flags on numbers, remarks after rows, lines of formats, footers, and the sheet that holds the data."""

import io

import numpy as np
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from engines.errors import InputError
from explorer.data.formats import read_file


def read(text, **options):
    return read_file(text.encode(), "f", **options)


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("flag", [" p", "*", " **", "(e)", " [b]", " bep", "#", "†", "r", " E"])
def test_a_flag_is_read_past_and_reported(flag, separator):
    table = read(f"t|y|z\n1|12.5{flag}|1\n2|3|2\n3|4|3\n4|7{flag}|4\n".replace("|", separator))
    assert table.numbers("y").tolist() == [12.5, 3, 4, 7] and table.numbers("z").tolist() == [1, 2, 3, 4]
    (note,) = table.notes
    assert "2 of the cells" in note and "line 2" in note


@pytest.mark.parametrize("cell", ["1e", "1E", "1e-", "5 kg", "5 m", "5 s", "5 d", "5k", "5 ppb", "5 (m)", "5 N", "5%"])
def test_a_unit_or_a_cut_exponent_is_no_flag(cell):
    with pytest.raises(InputError, match=r"line 3.*is not a number"):
        read(f"t,y\n1,2\n2,{cell}\n3,1e3\n").numbers("y")


def test_letters_on_every_number_are_flags_only_if_listed():
    text = "t,y\n1,12.5 E\n2,13 E\n"
    with pytest.raises(InputError, match="If E is a flag") as caught:
        read(text).numbers("y")
    assert read(text, flags=caught.value.remedy.value).numbers("y").tolist() == [12.5, 13]
    with pytest.raises(InputError, match="'2\\*' is not a number"):
        read("t,y\n1,2*\n2,3\n", flags="none").numbers("y")


def test_a_flagged_cell_may_be_censored_or_missing():
    values, sides = read("t,y\n1,<0.05*\n2,-99*\n3,: c\n4,>2\n5,1e-2 p\n", missing=["-99"]).bounds("y")
    assert_array_equal(values, [0.05, np.nan, np.nan, 2, 0.01])
    assert sides.tolist() == [-1, 0, 0, 1, 0]


def test_a_column_of_flags_stays_a_column():
    assert read("t flag\n1 p\n2 e\n").labels("flag").tolist() == ["p", "e"]


STATION = """Hill station
Location 507800E 176700N, Lat 51.479 Lon -0.449, 25m amsl
   yyyy  mm   tmax    rain     sun
              degC      mm   hours
   2019   1    8.9    85.0     ---
   2019   2    7.9*   26.0    60.1#
   2019   3   14.2    14.0*   90.5#  Provisional
   2019   4   15.4    35.0    99.0#  Change to site 2
Site closed
"""


def test_a_station_file_of_the_met_office():
    table = read(STATION)
    assert table.numbers("tmax").tolist() == [8.9, 7.9, 14.2, 15.4]
    assert_array_equal(table.numbers("sun"), [np.nan, 60.1, 90.5, 99])
    assert table.units == {"tmax": "degC", "rain": "mm", "sun": "hours"}
    assert any("'Provisional' on line 7" in note for note in table.notes)
    with pytest.raises(InputError, match="line 7"):
        read(STATION, remarks=False)


@pytest.mark.parametrize(
    "text",
    [
        "t,y\n1,2\n2,3,checked twice\n3,5\n",
        "t,y\n1,2\n2,3 # checked, twice\n3,5\n",
        "t y\n1 2\n2 3 Provisional\n3 5 Provisional\n",
        "t y note\n1 2\n2 3 new gauge\n3 5\n",
        "t y note\n1 2 wet\n2 3\n3 5 dry\n",
    ],
)
def test_a_remark_loses_no_row(text):
    assert read(text).numbers("y").tolist() == [2, 3, 5]


def test_a_label_with_a_space_is_not_taken_for_a_remark():
    with pytest.raises(InputError, match="line 3"):
        read("city t y\nRome 1 2\nNew York 2 3\nOslo 3 4\n")
    assert read("t y city\n1 2 Rome\n2 3 New York\n3 4 Oslo\n").labels("city")[1] == "New York"


@pytest.mark.parametrize("formats", ["5s\t20d\t14n", "%s\t%s\t%.2f", "A5\tA10\tF6.2", "<chr>\t<date>\t<dbl>"])
def test_a_line_of_formats_is_skipped(formats):
    table = read(f"# Flow\nagency\tdatetime\tflow\n{formats}\nXX\t2021-03-01\t10.5\nXX\t2021-03-02\t9\n")
    assert table.numbers("flow").tolist() == [10.5, 9]
    assert any(note.startswith("Skipped line 3") for note in table.notes)


def test_names_that_look_like_formats_are_names():
    assert read("A1,A2\n1.5,2\n2.5,3\n").columns == ("A1", "A2")


@pytest.mark.parametrize("rows", ["t y\n1 2\n2 3\n3 5\n", "site t y\nA 1 2\nA 2 3\nA 3 5\n", "t,y\n1,2\n2,3\n3,5\n"])
@pytest.mark.parametrize(
    "footer",
    [
        "(C) 2021 by the Office, 12 High Street, Sometown, all rights reserved",
        "Copyright 2021 The Office, 2021, 2022",
        "\n1 Values before 1990 are estimates, see page 4\n2 Revised in the spring",
    ],
)
def test_a_footer_longer_than_a_row_is_skipped(rows, footer):
    table = read(rows + footer)
    assert table.numbers("y").tolist() == [2, 3, 5]
    assert "below the table" in table.notes[0]


def test_a_last_row_with_words_for_its_value_is_not_a_footer():
    with pytest.raises(InputError, match="line 4"):
        read("t y\n1 2\n2 3\n3 gauge was out of order\n")


def test_the_first_and_last_lines_can_be_set():
    text = "t,y\n0,0\n1,2\n2,3\n7,8,9\n"
    table = read(text, first_line=3, last_line=4)
    assert table.numbers("y").tolist() == [2, 3] and len(table.notes) == 2
    assert read("name,y\na,1\nb,2\nTotal,3\n", last_line=4).numbers("y").tolist() == [1, 2, 3]
    with pytest.raises(InputError, match="no rows up to line 1"):
        read(text, last_line=1)


def test_the_visible_sheet_with_the_data_is_read():
    sheets = {
        "old": [["t", "y"], [1, 7], [2, 8], [3, 9]],
        "cover": [["Released", 2021], [1, "Levels"], [2, "Notes"], [3, "Contact"]],
        "levels": [["t", "y"], [1, 2], [2, 3], [3, 5]],
    }
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row, cells in enumerate(rows):
                sheet.write_row(row, 0, cells)
        sheet.activate()
        book.get_worksheet_by_name("old").hide()
    table = read_file(stream.getvalue(), "f")
    assert table.numbers("y").tolist() == [2, 3, 5] and "'old' (hidden)" in table.notes[0]
    assert read_file(stream.getvalue(), "f", sheet="old").numbers("y").tolist() == [7, 8, 9]


@pytest.mark.parametrize("other", ["north", "North.", "\uff2eorth"])
def test_labels_that_differ_only_in_spelling_are_pointed_out(other):
    table = read(f"t,site\n1,North\n2,South\n3,{other}\n")
    assert table.labels("site").tolist() == ["North", "South", other]
    assert "line 2" in table.notes[0] and "line 4" in table.notes[0]
