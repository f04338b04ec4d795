"""Tables with times across the top, and lists along a line, as publishers lay them out. The numbers are made up."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from explorer import InputError, Study
from explorer.data.formats import read_file
from explorer.exports import link
from explorer.exports.carried import carrying, own_files, study_of

MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
DOZEN = ",".join(f"{month}.5" for month in range(1, 13))
BY_MONTH = f"Title\nYear,{MONTHS},J-D\n2000,{DOZEN},7\n2001,20,21,22{',***' * 10}\n"
BY_DATE = "Region,Lat,2021-03-01,2021-03-02,2021-03-03\nA,40.5,34,41,28\nB,41.5,42,39,53\n"
YEAR_2000 = {f"2000-{month:02}": month + 0.5 for month in range(1, 13)}


def fixed(*rows):
    return "".join("".join(cell.rjust(7) for cell in row.split(",")).rstrip() + "\n" for row in rows)


# The text, and the values by series and time.
WIDE = {
    "NASA": (BY_MONTH, {None: YEAR_2000 | {"2001-01": 20, "2001-02": 21, "2001-03": 22}}),
    "Met Office": (
        "Areal values\nLast updated 01-Mar-2001 09:30\n"
        + fixed(f"year,{MONTHS.lower()},win,ann", f"2000,{DOZEN},---,7.00", f"2001,20.0,21.0{',' * 10},6.10"),
        {None: YEAR_2000 | {"2001-01": 20, "2001-02": 21}},
    ),
    "NOAA index": (
        fixed("2000,2002", *(f"{year},{DOZEN}" for year in (2000, 2001, 2002)), "-99.99") + "Index from\nthe lab\n",
        {None: {f"{year}{key[4:]}": value for year in (2000, 2001, 2002) for key, value in YEAR_2000.items()}},
    ),
    "numbered months": (f"year,1,2,3,4,5,6,7,8,9,10,11,12\n2000,{DOZEN}\n", {None: YEAR_2000}),
    "winters": (
        "Season,Nov,Dec,Jan,Total\n1990-91,1,2,3,6\n1991-92,4,5,,9\n",
        {None: {"1990-11": 1, "1990-12": 2, "1991-01": 3, "1991-11": 4, "1991-12": 5}},
    ),
    "water years": ("Water year,Nov,Dec,Jan\n1991,1,2,3\n", {None: {"1990-11": 1, "1990-12": 2, "1991-01": 3}}),
    "stations": (
        "Station;Jahr;Jan;Feb;Mrz\n44;2000;1,5;2;3\n73;2000;4;5;6\n",
        {"44": {"2000-01": 1.5, "2000-02": 2, "2000-03": 3}, "73": {"2000-01": 4, "2000-02": 5, "2000-03": 6}},
    ),
    "quarters": ("Year,Q1,Q2,Q3,Q4\n2000,1,2,3,5\n", {None: {"2000-01": 1, "2000-04": 2, "2000-07": 3, "2000-10": 5}}),
    "months down": (
        '"Month", "1958", "1959", "1960"\n"JAN",  340,  360,  417\n"FEB",  318,  342,\n',
        {None: {"1958-01": 340, "1959-01": 360, "1960-01": 417, "1958-02": 318, "1959-02": 342}},
    ),
    "days down": (
        "Year,Day,Jan,Feb,Mar\n2001,28,1,2,3\n2001,29,4,-99.9,5\n",
        {None: {"2001-01-28": 1, "2001-02-28": 2, "2001-03-28": 3, "2001-01-29": 4, "2001-03-29": 5}},
    ),
    "hours": (
        "Date,00:00,08:00,16:00\n2020-01-01,1,2,4\n",
        {None: {"2020-01-01T00:00": 1, "2020-01-01T08:00": 2, "2020-01-01T16:00": 4}},
    ),
    "World Bank": (
        '\ufeff"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-01-20",\n\n'
        '"Country Name","Country Code","Indicator Name","Indicator Code","1960","1961","1962",\n'
        '"Aruba","ABW","Births, total","SP.B","","2.5","3",\n"Korea, Rep.","KOR","Births, total","SP.B","4","5","7",\n'
        '"Not classified","INX","Births, total","SP.B","","","",\n',
        {"Aruba": {1961: 2.5, 1962: 3}, "Korea, Rep.": {1960: 4, 1961: 5, 1962: 7}},
    ),
    "DataBank": (
        "Series Name,Country Name,1990 [YR1990],2000 [YR2000],2014 [YR2014]\nGDP,Peru,1.5,..,4\n,,,,\n"
        "Data from database: World Development Indicators,,,,\nLast Updated: 01/20/2024,,,,\n",
        {None: {1990: 1.5, 2014: 4}},
    ),
    "Johns Hopkins": (
        "Province/State,Country/Region,Lat,Long,1/22/20,1/23/20,1/24/20\n,Peru,-9.2,-75.0,0,1,3\n"
        "Hubei,China,31.0,112.3,444,445,549\n,Chile,-35.7,-71.5,0,0,2\n",
        {
            name: dict(zip(("2020-01-22", "2020-01-23", "2020-01-24"), values, strict=True))
            for name, values in {"Peru": (0, 1, 3), "China": (444, 445, 549), "Chile": (0, 0, 2)}.items()
        },
    ),
    "Eurostat": (
        "freq,unit,geo\\TIME_PERIOD\t2019 \t2020 \t2021 \nA,PC,AT\t4.5 \t6.0 b\t6.2 p\nA,PC,BE\t: \t: c\t6.3 d\n",
        {"A,PC,AT": {2019: 4.5, 2020: 6, 2021: 6.2}, "A,PC,BE": {2021: 6.3}},
    ),
    "Eurostat, latest first": (
        "geo\\time\t2020M03 \t2020M02 \t2020M01 \nAT\t3 e\t2 \t1.5 \n",
        {None: {"2020-03": 3, "2020-02": 2, "2020-01": 1.5}},
    ),
    "two quantities": (
        "country,gdp_1952,gdp_1957,gdp_1962,pop_1952,pop_1957,pop_1962\nPeru,1,2,4,7,8,9\n",
        {None: {1952: 1, 1957: 2, 1962: 4}},
    ),
    "serial days": ("site,44256,44257,44258\nA,1,2,4\n", {None: {"2021-03-01": 1, "2021-03-02": 2, "2021-03-03": 4}}),
    "years with a point": ("Year,Jan,Feb,Mar\n2000.0,1,2,4\n", {None: {"2000-01": 1, "2000-02": 2, "2000-03": 4}}),
    "two years": ("Country,2019,2020\nA,12,13\n", {None: {2019: 12, 2020: 13}}),
    "three months at a time": ("Year,DJF,JFM,FMA\n1950,1,2,4\n", {None: {"1950-01": 1, "1950-02": 2, "1950-03": 4}}),
    "weeks": ("year,week1,week2,week3\n2021,1,2,4\n", {None: {"2021-01-04": 1, "2021-01-11": 2, "2021-01-18": 4}}),
    "in pages, and not over": (
        "Year Jan Feb Mar\n2000 1 2 4\n\nYear Jan Feb Mar\n2001 5\n",
        {None: {"2000-01": 1, "2000-02": 2, "2000-03": 4, "2001-01": 5}},
    ),
    "with extremes": (
        "Year,Jan,Feb,Mar\n2000,1,2,4\n2001,5,,\nMax,5,2,4\nMin,1,2,4\n",
        {None: {"2000-01": 1, "2000-02": 2, "2000-03": 4, "2001-01": 5}},
    ),
    "years alone": ("2001,2002,2003,2004\n3.5,2,6,1\n", {None: {2001: 3.5, 2002: 2, 2003: 6, 2004: 1}}),
    "subjects": (
        "subject,dose,day0,day7,day14\n1,0.5,3,4,6\n2,0.5,2,1,5\n",
        {"1": {0: 3, 7: 4, 14: 6}, "2": {0: 2, 7: 1, 14: 5}},
    ),
    "transposed": ("time,0,0.5,2\nhare,3,4,1\nlynx,7,9,8\n", {None: {0: 3, 0.5: 4, 2: 1}}),
}


def table_of(study):
    return study.files.table(study.data[0].build())[0]


def modelled(study):
    """The values that the likelihood reads, by series and time."""
    table = table_of(study)
    series = [None] * len(table) if table.series is None else table.series.tolist()
    found = {}
    for name, time, value in zip(series, table.time, table.column(study.likelihoods[0].column), strict=True):
        found.setdefault(name, {})[time] = value
    return found


@pytest.mark.parametrize(("text", "expected"), WIDE.values(), ids=WIDE)
def test_a_wide_table_is_stacked_and_says_so(text, expected):
    study = Study.from_data(text.encode())
    stamp = {str: lambda time: np.datetime64(time, "ns"), int: float, float: float}
    wanted = {name: {stamp[type(t)](t): value for t, value in own.items()} for name, own in expected.items()}
    assert modelled(study) == wanted
    notes = study.files.table(study.data[0].build())[1]
    assert any(getattr(note, "remedy", None) and note.remedy.value == "long" for note in notes)


@pytest.mark.parametrize("save", [lambda frame: frame, lambda frame: frame.set_index(frame.columns[0])])
@pytest.mark.parametrize("text", [BY_DATE, BY_MONTH.partition("\n")[2], WIDE["years alone"][0].replace("3.5", "A")])
def test_a_frame_reads_as_its_file_does(text, save):
    text = text.replace("2001,2002", "name,2002")
    frame = save(pd.read_csv(io.StringIO(text), na_values="***"))
    assert modelled(Study.from_data(frame)) == modelled(Study.from_data(text.encode()))


def test_a_pivoted_frame_comes_back():
    times = pd.date_range("2020-01-01", periods=5)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(2, 5)), ["a", "b"], times)
    found = modelled(Study.from_data(frame))
    assert found == {name: dict(zip(times.to_numpy("M8[ns]"), row, strict=True)) for name, row in frame.iterrows()}


@pytest.mark.parametrize(
    "text",
    [
        "time,2001,2002,2003\n0.5,3,4,5\n1.5,5,6,8\n",
        "date,x2001,x2002,x2003\n2020-01-01,3,4,5\n2020-01-02,5,6,8\n",
        "id,born,wed,died\n1,1900,1925,1980\n2,1902,1930,1971\n",
        "1900,1925,1980\n1902,1930,1971\n",
        "2020-01-01,2020-01-05,2020-01-09,5\n2020-02-01,2020-02-05,2020-02-09,7\n",
        "year,1,2,3\n2000,3,4,5\n2001,5,6,8\n",
        "t,y1,y2,y3\n1,3,4,5\n2,5,6,8\n",
        "Years 1990 2020\nt a b\n1 3 4\n2 5 6\n",
        "1,2001,2003,7\n2,1500,2500,8\n3,900,1100,9\n",
        "geo,2018,2019,2020,2021\n",
        "1 2 3 4\n2 3 4 5\n",
        "a,b,c,d\n1,2,3,4\n",
    ],
)
def test_a_long_table_is_left_as_it_is(text):
    table, plain = (read_file(text.encode(), "f", layout=layout) for layout in (None, "long"))
    assert (table.columns, len(table), table.notes) == (plain.columns, len(plain), plain.notes)


def test_a_study_that_names_the_files_own_columns_reads_them():
    document = {"data": {"file": "f", "time": "Year"}}
    study = Study.from_dict(document)
    study.files.uploads["f"] = BY_MONTH.encode()
    assert table_of(study).column("Feb").tolist() == [2.5, 21]
    for keys in ({"column": "Feb"}, {"column": "Feb", "time": "Year"}, {"column": "Feb", "layout": "long"}):
        assert modelled(Study.from_data(BY_MONTH.encode(), **keys)) == {None: {2000: 2.5, 2001: 21}}


def test_a_layout_can_be_asked_for():
    text = b"rat,0,5\nA,1.5,2\nB,3,5\n"
    assert modelled(Study.from_data(text, layout="wide")) == {"A": {0: 1.5, 5: 2}, "B": {0: 3, 5: 5}}
    assert read_file(b"3 1\n2\n", "f", layout="list").numbers("value").tolist() == [3, 1, 2]


def test_a_stacked_table_keeps_its_changes_in_a_link_and_a_result():
    added = [{"time": "2021-03-04", "series": "A", "values": {"value": 7}}]
    removed = [{"time": "2021-03-01", "series": "B"}]
    study = Study.from_data(BY_DATE.encode(), added=added, removed=removed, keep="value < 50")
    linked = link.unpack(link.pack(study.to_toml(), list(study.files.uploads))).study
    linked.files.uploads = study.files.uploads
    for again in (linked, study_of(carrying(study.preview(), own_files(study)))):
        assert {name: list(own.values()) for name, own in modelled(again).items()} == {"A": [34, 41, 28, 7], "B": [39]}


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("t,y\n1,2\n2,3\n", {"layout": "wide"}, "no dates, years, months or numbers across the top"),
        ("name,2001,2002,2002,2003\nA,1,2,3,4\n", {}, "'2002' is there twice"),
        ("name,2001,2002,2003\nA,1,2,3\nB,4,5o0,6\n", {}, r"line 3.*'5o0' is not a number"),
        ("Year,Jan,Feb,Mar\n2000,1,2,3\n2oo1,4,5,6\n2002,7,8,9\n", {}, r"line 3.*'2oo1'"),
        ("Year,Day,Jan,Feb,Mar\n2001,30,1,2,3\n", {}, "line 2.*make no date"),
    ],
)
def test_a_fault_in_a_wide_table_is_named(text, keys, cause):
    with pytest.raises(InputError, match=cause):
        Study.from_data(text.encode(), **keys)


TIMES = np.cumsum(np.random.default_rng(1).exponential(size=6000)).round(3)
WORDS = list(map(str, TIMES))
LISTS = {
    "commas": ", ".join(WORDS),
    "spaces, under a title": "Spike times\n" + " ".join(WORDS) + "\nSource: a lab\n",
    "decimal commas": ";".join(WORDS).replace(".", ","),
    "labelled": "spikes: " + " ".join(WORDS),
    "named": "spikes," + ",".join(WORDS),
    "Python": str(TIMES.tolist()),
    "R": "\n".join(f"[{n + 1}] " + " ".join(WORDS[n : n + 7]) for n in range(0, len(WORDS), 7)),
}


@pytest.mark.parametrize("text", LISTS.values(), ids=LISTS)
def test_event_times_along_a_line(text):
    assert_array_equal(read_file(text.encode(), "f").times("time"), TIMES)


def test_a_line_for_each_trial():
    study = Study.from_data("\n".join(" ".join(WORDS[:count]) for count in (10, 14, 9)).encode())
    table = table_of(study)
    assert table.kind == "events"
    assert_array_equal(table.time[table.series == "2"], TIMES[:14])
