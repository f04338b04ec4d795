"""What the columns mean, in tables laid out as their publishers do. Dates are checked against `datetime`."""

import datetime as dt
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from explorer import FitWarning, InputError, Study, fit
from explorer.session.edits import Edits

N = 60
_random = np.random.default_rng(0)
LEVEL = (20 + _random.normal(size=N).cumsum()).round(2)
NOISE = _random.normal(50, 9, (4, N)).round(2)
COUNTS = _random.poisson(30, N)
IDS = _random.permutation(N) * 7 + 1000
ROWS = np.arange(N)
DAYS = pd.date_range("2021-01-01", periods=N)
MONTHS = pd.date_range("2001-01-01", periods=N, freq="MS")
QUARTERS = pd.date_range("2001-01-01", periods=N, freq="QS")
MONDAYS = pd.date_range("2020-06-01", periods=N, freq="7D")  # 2020 has an ISO week 53.
ISO = MONDAYS.isocalendar().reset_index(drop=True)
SUNDAYS = pd.date_range("2014-06-01", periods=N, freq="7D")  # 2014 has a CDC week 53, and no ISO one.
WEDNESDAYS = SUNDAYS + pd.Timedelta(days=3)  # A CDC week belongs to the year of its Wednesday.
INSTANTS = DAYS[0] + pd.to_timedelta(_random.exponential(9000, N).cumsum().round(), "s")
NIGHT = pd.date_range("2021-01-01 21:00", periods=N, freq="10min")
VISITS, PATIENTS = np.tile([0, 0.5, 1, 2, 4, 8], 10), np.repeat(np.arange(101, 111), 6)


def csv(columns, **options):
    return pd.DataFrame(columns).to_csv(**{"index": False, **options}).encode()


def reading(study):
    """The kind, the modelled column and the series, and the times in the file's order."""
    source = study.data[0]
    column = getattr(study.likelihoods[0], "column", None)
    return (source.kind, column, source.series), study.prepare()[0].tables[0].time


def notes(study):
    return " ".join(study.prepare()[1].notes)


TIMES = {
    "ISO weeks": ({"week": MONDAYS.strftime("%G-W%V")}, MONDAYS),
    "ECDC weeks": ({"year_week": MONDAYS.strftime("%G-%V")}, MONDAYS),
    "packed weeks": ({"week": MONDAYS.strftime("%G%V")}, MONDAYS),
    "year and week": ({"Year": ISO["year"], "Week": ISO["week"]}, MONDAYS),
    "CDC weeks": ({"YEAR": WEDNESDAYS.year, "WEEK": (WEDNESDAYS.day_of_year + 6) // 7}, SUNDAYS),
    "Eurostat quarters": ({"TIME_PERIOD": [f"{each.year}-Q{each.quarter}" for each in QUARTERS]}, QUARTERS),
    "quarter first": ({"when": [f"Q{each.quarter} {each.year}" for each in QUARTERS]}, QUARTERS),
    "year and quarter": ({"Quarter": [f"Q{each}" for each in QUARTERS.quarter], "Year": QUARTERS.year}, QUARTERS),
    "IMF months": ({"period": MONTHS.strftime("%YM%m")}, MONTHS),
    "BLS months": ({"year": MONTHS.year, "period": MONTHS.strftime("M%m")}, MONTHS),
    "packed months": ({"month": MONTHS.strftime("%Y%m")}, MONTHS),
    "spreadsheet months": ({"Month": MONTHS.strftime("%b-%y")}, MONTHS),
    "packed days": ({"DATE": DAYS.strftime("%Y%m%d")}, DAYS),
    "serial days": ({"Date": 44197 + ROWS}, DAYS),
    "serial times": ({"Date": 44197.875 + ROWS / 144}, NIGHT),
    "Unix seconds": ({"timestamp": 1609459200 + 86400 * ROWS}, DAYS),
    "Unix milliseconds": ({"epoch": 1000 * (1609459200 + 86400 * ROWS)}, DAYS),
    "FRED vintages": ({"realtime_start": "2024-05-06", "realtime_end": "2024-05-06", "date": DAYS}, DAYS),
    "buoy": (
        dict(zip(["YY", "MM", "DD", "hh", "mm"], np.transpose([each.timetuple()[:5] for each in NIGHT]), strict=True)),
        NIGHT,
    ),
    "logger over midnight": ({"Time": NIGHT.strftime("%H:%M:%S")}, 21 + ROWS / 6),
    "logger, newest first": ({"Time": NIGHT[::-1].strftime("%I:%M %p")}, 21 + ROWS[::-1] / 6),
    "day and clock": ({"day": NIGHT.day, "time": NIGHT.strftime("%H:%M")}, 1.875 + ROWS / 144),
    "clock without a colon": ({"Date": NIGHT.date, "Time": NIGHT.strftime("%H%M")}, NIGHT),
    "day and hour": ({"day": ROWS // 24, "hour": ROWS % 24}, ROWS / 24),
    "early months": ({"year": 1659 + ROWS // 12, "month": ROWS % 12 + 1}, 1659 + ROWS / 12),
    "durations": ({"elapsed": [f"{hour}:30:00" for hour in ROWS]}, ROWS + 0.5),
    "pandas durations": ({"lag": pd.to_timedelta(ROWS, "h")}, ROWS),
    "month and day": ({"Month": DAYS.month, "Day": DAYS.day}, ROWS + 1),
    "over new year": ({"date": (DAYS - pd.Timedelta(days=10)).strftime("%d %b")}, ROWS + 356),
    "seasons": ({"winter": [f"{year}-{(year + 1) % 100:02}" for year in 1970 + ROWS]}, ROWS + 1970),
    "seconds, not a date": ({"time": 202201 + 100 * ROWS + 70}, 202271 + 100 * ROWS),
}


@pytest.mark.parametrize("case", TIMES)
def test_each_way_of_writing_time_is_read_and_saved(case):
    columns, expected = TIMES[case]
    study = Study.from_data(csv({**columns, "height": LEVEL}))
    saved = Study.from_toml(study.to_toml())
    saved.files.adopt(study.files)
    for roles, times in map(reading, (study, saved)):
        assert roles == ("measurements", "height", None)
        if isinstance(expected, pd.DatetimeIndex):
            assert_array_equal(times, expected.to_numpy())
        else:
            assert_allclose(times, expected)


def test_every_iso_week_starts_where_the_standard_library_says():
    mondays = [dt.date(1990, 1, 1) + dt.timedelta(weeks=week) for week in range(2000)]
    content = csv({"week": ["{}W{:02}".format(*each.isocalendar()) for each in mondays], "y": np.sin(np.arange(2000))})
    assert_array_equal(reading(Study.from_data(content))[1], np.array(mondays, "datetime64[ns]"))


QUAKES = {"time": INSTANTS, "latitude": NOISE[0], "longitude": NOISE[1], "depth": NOISE[2], "mag": NOISE[3] / 10}
ROLES = {
    "R": (
        csv({"Time": VISITS, "Subject": PATIENTS, "Wt": PATIENTS / 2, "conc": LEVEL}, index=True, quoting=2),
        "measurements",
        "conc",
        "Subject",
    ),
    "R without a time": (csv({"x": LEVEL}, index=True), "measurements", "x", None),
    "pandas twice": (
        csv({"Unnamed: 0": ROWS * 2, "date": DAYS, "flow": LEVEL}, index=True),
        "measurements",
        "flow",
        None,
    ),
    "NONMEM": (
        csv(
            {
                "ID": PATIENTS,
                "TIME": VISITS + PATIENTS / 1000,
                "AMT": (VISITS == 0) * 320,
                "CRCL": PATIENTS * 0.7,
                "DV": LEVEL,
            }
        ),
        "measurements",
        "DV",
        "ID",
    ),
    "CDISC": (
        csv(
            {
                "USUBJID": [f"01-701-{each}" for each in PATIENTS],
                "AGE": PATIENTS - 50,
                "week": VISITS * 2,
                "AVAL": LEVEL,
            }
        ),
        "measurements",
        "AVAL",
        "USUBJID",
    ),
    "chicks": (
        csv({"weight": LEVEL, "Time": VISITS, "Chick": PATIENTS, "Diet": PATIENTS % 2}),
        "measurements",
        "weight",
        "Chick",
    ),
    "laboratory": (csv({"SampleID": IDS, "Date": DAYS, "Nitrate": LEVEL}), "measurements", "Nitrate", None),
    "ship": (csv({"time": INSTANTS, "lat": NOISE[0], "lon": NOISE[1], "sst": LEVEL}), "measurements", "sst", None),
    "track": (csv({"time": NIGHT, "lat": LEVEL, "lon": NOISE[0]}), "measurements", "lat", None),
    "USGS": (
        csv({**QUAKES, "nst": COUNTS, "id": [f"us{each}" for each in IDS], "updated": DAYS}),
        "events",
        None,
        None,
    ),
    "crimes": (
        csv({"ID": IDS, "Date": INSTANTS, "Ward": COUNTS, "Latitude": NOISE[0], "Longitude": NOISE[1]}),
        "events",
        None,
        None,
    ),
    "spikes": (csv({"neuron": ROWS % 3, "time": NOISE[0].cumsum()}), "events", None, None),
    "line list": (
        csv({"onset": DAYS[np.sort(COUNTS)], "age": IDS % 90, "sex": np.tile(["F", "M"], 30)}),
        "events",
        None,
        None,
    ),
    "log of events": (csv({"event_id": IDS, "time": INSTANTS}), "events", None, None),
    "light curve": (
        csv({"mjd": 58000 + NOISE[0].cumsum() ** 2 / 1e4, "mag": LEVEL, "magerr": NOISE[1] / 1e3}),
        "measurements",
        "mag",
        None,
    ),
    "calendar columns": (
        csv({"date": DAYS, "week": DAYS.strftime("%V"), "weekday": DAYS.day_of_week, "admissions": COUNTS}),
        "counts",
        "admissions",
        None,
    ),
    "running total": (
        csv({"date": DAYS, "total_cases": COUNTS.cumsum(), "new_cases": COUNTS}),
        "counts",
        "new_cases",
        None,
    ),
    "plural": (csv({"year": 1900 + ROWS, "hurricanes": COUNTS}), "counts", "hurricanes", None),
    "whole measurements": (csv({"date": DAYS, "temperature": COUNTS}), "measurements", "temperature", None),
    "age groups": (
        csv({"ages": np.tile(["15-24", "25-34"], 30), "year": 1990 + ROWS // 2, "rate": LEVEL}),
        "measurements",
        "rate",
        "ages",
    ),
    "response times": (csv({"day": ROWS, "response_time": LEVEL}), "measurements", "response_time", None),
    "heart rate": (csv({"date": DAYS, "HR": COUNTS + 40}), "measurements", "HR", None),
    "winning times": (csv({"year": 1950 + ROWS, "time": 7000 + COUNTS}), "measurements", "time", None),
    "sample sizes": (csv({"year": 1950 + ROWS, "n": COUNTS, "mean": LEVEL}), "measurements", "mean", None),
    "errors first": (csv({"t": ROWS, "sd": NOISE[0], "flux": LEVEL}), "measurements", "flux", None),
}


@pytest.mark.parametrize("case", ROLES)
def test_the_roles_of_columns(case):
    content, *expected = ROLES[case]
    assert reading(Study.from_data(content))[0] == tuple(expected)


def test_a_chosen_column_decides_the_kind():
    assert reading(Study.from_data(csv(QUAKES), "mag"))[0] == ("measurements", "mag", None)
    assert Study.from_data(csv({"date": DAYS, "cases": COUNTS, "level": LEVEL}), "level").data[0].kind == "measurements"


def test_a_study_file_without_a_format_keeps_its_numbers():
    study = Study.example("nile")
    study.files.uploads["f"] = csv({"year": MONTHS.strftime("%Y%m"), "volume": LEVEL})
    study.data[0].param.update(file="f", window=None)
    assert reading(study)[1][11:13].tolist() == [200112, 200201]


def reports(stamp):
    """A steady 20 a day, reported daily and then weekly, and stamped with the first or the last day."""
    widths = np.repeat([1, 7], [40, 20])
    days = widths.cumsum() - (widths if stamp == "first" else 0)
    return csv({"date": DAYS[0] + pd.to_timedelta(days, "D"), "cases": np.random.default_rng(1).poisson(20 * widths)})


@pytest.mark.parametrize(("stamp", "counted"), [("last", "since_previous"), ("first", "until_next")])
def test_a_steady_rate_stays_steady_when_the_spacing_changes(stamp, counted):
    study = Study.from_data(reports(stamp))
    assert study.data[0].counted == counted
    with pytest.warns(FitWarning, match="unevenly spaced"):
        rate = np.exp(fit(study)["path/mean"])
    assert_allclose(rate, 20, rtol=0.1)


def test_absent_rows_are_not_taken_for_longer_counts():
    study = Study.from_data(csv({"date": pd.bdate_range("2021-01-01", periods=N), "cases": COUNTS}))
    assert study.data[0].counted is None and not notes(study)


def test_a_close_guess_is_noted_until_it_is_settled():
    content = csv({"year": 1900 + ROWS, "north": LEVEL, "south": NOISE[0]})
    study = Study.from_data(content)
    assert "Column 'north' is modelled. It could be 'south'." in notes(study)
    study.propose("south")
    assert not notes(study) and not notes(Study.from_data(content, "north"))


@pytest.mark.parametrize(
    ("content", "label", "expected"),
    [
        (csv({"date": DAYS, "cases": COUNTS, "value": LEVEL}), "Model 'cases'", ("counts", "cases", None)),
        (csv(QUAKES), "Read as measurements", ("measurements", "depth", None)),
        (
            csv({"t": NOISE[0].cumsum(), "type": np.tile(["a", "b"], 30)}),
            "Take types from 'type'",
            ("events", None, None),
        ),
        (reports("last"), "Count over an equal time", ("counts", "cases", None)),
        (csv({"date": DAYS, "cases": COUNTS.cumsum()}), "Model its increases", ("measurements", "increase", None)),
        (csv({"a": NOISE[0], "b": LEVEL}), "Take the time from the order of the rows", ("measurements", "a", None)),
        (
            csv(
                {
                    "sex": np.tile(["F", "M"], 30),
                    "geo": np.repeat(["AT", "BE", "CZ"], 20),
                    "year": ROWS // 2 % 10,
                    "y": LEVEL,
                }
            ),
            "Keep only 'F'",
            ("measurements", "y", "geo"),
        ),
    ],
    ids=["column", "kind", "mark", "counted", "total", "time", "keep"],
)
def test_one_click_switches_to_the_other_reading(content, label, expected):
    edits = Edits(study := Study.example("nile"))
    edits.upload(study.data[0], "mine.csv", content)
    edits.switch({remedy.label: remedy for doubt in edits.doubts for remedy in doubt.remedies}[label])
    assert reading(study)[0] == expected and edits.is_proposed and "interval" not in study.to_toml()


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({"date": DAYS, "level": np.tile(["high", "low"], 30)}, {}, "'level' holds text such as 'high'"),
        ({"date": DAYS, "id": IDS}, {}, "'id' is an index, an identifier"),
        ({"week": ["2021-W52", "2021-W53"], "y": [1.5, 2]}, {"weeks": "iso"}, "2021 has 52 ISO weeks"),
        ({"year": [2021, 2021], "q": [4, 5], "y": [1.5, 2]}, {"quarter": "q"}, "line 3.*not a quarter from 1 to 4"),
        ({"t": [1, 1e300], "y": [1.5, 2]}, {"time_format": "unix_seconds"}, "outside the years"),
        ({"t": ["08:00", "8 h", "09:00"], "y": [1.5, 2, 3]}, {}, "line 3.*not a time of day"),
    ],
)
def test_where_nothing_fits_the_cause_is_named(columns, keys, words):
    with pytest.raises(InputError, match=words):
        Study.from_data(csv(columns), **keys)


def test_no_mixture_of_names_and_cells_ends_in_anything_but_a_study_or_an_input_error():
    random = np.random.default_rng(2)
    columns = [*(each for table, _ in TIMES.values() for each in table.items()), *QUAKES.items()]
    columns += [("cases", COUNTS), ("id", PATIENTS), ("", ROWS), ("site", np.tile(["a", "b"], 30)), ("y", np.nan)]
    table = pd.DataFrame({place: cells for place, (_, cells) in enumerate(columns)}).astype(str)
    read = 0
    for _ in range(200):
        places = random.choice(len(columns), random.integers(1, 5), replace=False)
        part = table.iloc[: random.choice([1, 2, 9, N]), places].copy()
        part.columns = [columns[each if random.random() < 0.7 else random.integers(len(columns))][0] for each in places]
        if random.random() < 0.3:
            part.iloc[random.integers(len(part)), 0] = random.choice(["", "?!", "-1", "1e300"])
        with suppress(InputError):
            read += bool(Study.from_data(part.to_csv(index=False).encode()).likelihoods)
    assert read > 50
