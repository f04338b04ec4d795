"""Every format, and every object from Python, gives the table that a clean CSV file gives."""

import datetime
import io
import zipfile
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from explorer import InputError, Study
from explorer.data import limits
from explorer.data.formats import read_file

DATES = np.array(["2020-03-04T00:00", "2020-03-05T12:30", "2020-04-03T00:00"], "datetime64[ns]")
DEPTHS = np.array([1.234, np.nan, 1e-7 / 8])
FRAME = pd.DataFrame({"when": DATES, "depth": DEPTHS})
DATASET = xr.Dataset({"depth": ("when", DEPTHS, {"units": "m"})}, {"when": DATES})


def workbook(**sheets):
    with xlsxwriter.Workbook(stream := io.BytesIO(), {"default_date_format": "dd/mm/yy"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for (row, column), cells in rows.items():
                sheet.write_row(row, column, cells)
    return stream.getvalue()


SHEET = {(0, 1): ['Depth at the "old" pier'], (2, 1): ["when", "depth"], (3, 1): ["UTC", "(m)"]}
SHEET |= {(4 + n, 1): [when.to_pydatetime(), None if n == 1 else DEPTHS[n]] for n, when in enumerate(FRAME["when"])}
FILES = {
    "xlsx": workbook(empty={}, pier=SHEET, other={(0, 0): ["t", "y"], (1, 0): [1, datetime.time(2, 30)]}),
    "parquet": FRAME.set_index("when").to_parquet(),
    "netcdf4": bytes(DATASET.to_netcdf(engine="h5netcdf")),
    "netcdf3": bytes(DATASET.to_netcdf(engine="scipy")),
}
OBJECTS = {
    "frame": FRAME,
    "series": FRAME.set_index("when")["depth"],
    "zoned": FRAME.assign(when=FRAME["when"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "mixed": FRAME.assign(depth=[DEPTHS[0], "NA", DEPTHS[2]]),
    "dataset": DATASET,
    "array": DATASET["depth"],
    "dict": {"when": DATES, "depth": DEPTHS},
}


def table_of(study):
    return study.files.table(study.data[0].build())[0]


@pytest.mark.parametrize("name", FILES | OBJECTS)
def test_each_kind_of_data_gives_the_same_table(name):
    study = Study.from_data((FILES | OBJECTS)[name])
    again = Study.from_toml(study.to_toml())
    again.files.uploads = study.files.uploads
    assert_array_equal(table_of(again).time, DATES)
    assert_array_equal(table_of(again).column("depth"), DEPTHS)
    assert again.labels["x"] == ("depth (m)" if name.startswith(("xlsx", "netcdf", "dataset", "array")) else "depth")


@pytest.mark.parametrize("name", FILES)
def test_a_decimal_comma_does_not_change_stored_numbers(name):
    assert_array_equal(read_file(FILES[name], "f", decimal=",").numbers("depth"), DEPTHS)


def test_sheets_are_named_and_rows_keep_their_numbers():
    table = read_file(FILES["xlsx"], "f")
    assert table.lines.tolist() == [5, 6, 7] and "'other'" in table.notes[0]
    assert read_file(FILES["xlsx"], "f", sheet="other").labels("y").tolist() == ["02:30:00"]
    with pytest.raises(InputError, match="Did you mean 'pier'"):
        read_file(FILES["xlsx"], "f", sheet="peer")


def test_event_times_are_kept_to_the_last_bit():
    times = 1.7e9 + np.random.default_rng(0).random(50)
    study = Study.from_data(times)
    assert (study.data[0].kind, study.likelihoods[0].settings.kind) == ("events", "cox")
    assert_array_equal(table_of(study).time, times)


def test_a_second_dimension_becomes_the_series():
    levels = xr.DataArray([[1.5, 2], [3, 4], [5, 7]], {"time": [0, 1, 2], "gauge": ["a", "b"]}, name="level")
    table = table_of(Study.from_data(levels))
    assert_array_equal(table.column("level")[table.series == "b"], [2, 4, 7])


@pytest.mark.parametrize(
    ("data", "keys", "words"),
    [(np.ones((3, 2)), {}, "flat array"), (FRAME, {"time": "wen"}, "'when'"), (FRAME, {"kep": ""}, "'keep'")],
)
def test_refused_data_leave_the_study_as_it_was(data, keys, words):
    study = Study.example("nile")
    with pytest.raises(InputError, match=words):
        study.set_data(data, **keys)
    assert study.to_dict() == Study.example("nile").to_dict() and not study.files.uploads


@settings(derandomize=True, database=None, deadline=None, max_examples=120)
@given(st.sampled_from(["xlsx", "parquet", "netcdf3"]), st.floats(0, 1), st.binary(max_size=4), st.booleans())
def test_a_damaged_file_gives_a_table_or_our_own_error(name, share, patch, is_cut):
    content, place = FILES[name], int(share * len(FILES[name]))
    with suppress(InputError):
        table = read_file(content[:place] + patch + (b"" if is_cut else content[place + len(patch) :]), "f")
        assert all(len(table.column(header).cells) == len(table) for header in table.columns)


def hdf(fill):
    with h5py.File(stream := io.BytesIO(), "w") as file:
        fill(file)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: b"1\n" * 5_000_001, "5,000,000 rows"),
        (lambda: b"1 " * 20_000_002, "20,000,000 cells"),
        (lambda: b"1," * 600_000, "characters in a line"),
        (lambda: workbook(far={(0, 0): [1], (1_000_000, 4000): [2]}), "20,000,000 cells"),
        (lambda: workbook(long={(row, 0): ["a" * 32_000] * 200 for row in range(160)}), "bytes unpacked"),
        (lambda: pd.DataFrame({"y": np.zeros(5_000_001, bool)}).to_parquet(), "5,000,000 rows"),
        (lambda: hdf(lambda file: file.create_dataset("y", (10**10,), "f8", chunks=(1000,))), "bytes unpacked"),
        (lambda: hdf(lambda file: file.update(y=h5py.ExternalLink("other.nc", "y"))), "refers to other files"),
        (lambda: hdf(lambda file: file.create_dataset("y", (9,), "u1", external=[("other", 0, 9)])), "other files"),
    ],
)
def test_a_file_past_a_limit_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        read_file(make(), "f")


def test_sizes_are_checked_before_reading_or_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(limits.LIMITS["bytes"] + 1)
    with pytest.raises(InputError, match="200,000,000 bytes"):
        Study.from_dict({"data": {"file": "huge.csv", "time": "t"}}, tmp_path).check()
    monkeypatch.setitem(limits.LIMITS, "bytes unpacked", 10**5)
    with zipfile.ZipFile(stream := io.BytesIO(FILES["xlsx"]), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(10**5))
    with pytest.raises(InputError, match="bytes unpacked"):
        read_file(stream.getvalue(), "f")


def test_a_study_with_no_folder_opens_no_path_or_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "own.csv").write_text("t,y\n1,2\n")
    Study.from_data(b"t,y\n1,2\n2,4\n", file="theirs.csv")
    for name in ("own.csv", str(path), path.as_uri(), "./nile.csv", "theirs.csv"):
        with pytest.raises(InputError, match="neither a sample nor an upload"):
            Study.from_dict({"data": {"file": name, "time": "t"}}).check()
