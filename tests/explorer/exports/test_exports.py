"""Every export of one result, whose upload and words are as awkward as can be."""

import ast
import base64
import io
import re
import runpy
import zipfile
from html.parser import HTMLParser
from xml.etree import ElementTree

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from explorer import InputError, Study, fit, save
from explorer.data.files import Files
from explorer.exports import script
from explorer.exports.carried import carried_files
from explorer.exports.reading import load, read_result
from explorer.panels.reports.formats import content, export
from explorer.plots.chart import Chart
from explorer.plots.svg import Plot, sheet
from explorer.plots.ticks import ticks
from explorer.samples import data_files

WORDS = '</pre></svg><script>alert(1)</script> """\nraise SystemExit # \\ \' & \x07 é'
COLUMN = "=1+1<img src=x>"
FILE = '../it\'s "mine".csv'
TABLE = data_files()["nile.csv"].read_bytes().replace(b"volume", COLUMN.encode()).replace(b"1120", b"1500")


@pytest.fixture(scope="module")
def result():
    study = Study.example("nile")
    study.param.update(title=WORDS, description=WORDS, labels={"time": WORDS, "x": WORDS}, seed=11)
    study.files.uploads[FILE], study.data[0].file, study.likelihoods[0].column = TABLE, FILE, COLUMN
    return fit(study)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.words = set(), set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes |= {key for key, _ in attributes}

    def handle_data(self, words):
        self.words.append(words)


def test_a_saved_result_comes_back_whole_with_its_upload(result, tmp_path):
    export(result, tmp_path / "result.nc")
    xr.testing.assert_identical(back := load(tmp_path / "result.nc"), result)
    assert carried_files(back) == {FILE: TABLE}


def test_the_script_reproduces_a_result_of_an_upload_exactly(result, tmp_path, monkeypatch):
    archive = zipfile.ZipFile(io.BytesIO(content(result, ".zip")))
    assert archive.namelist() == ["reproduce.py", "study.toml", "it's _mine_.csv"]
    archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    runpy.run_path("reproduce.py")
    xr.testing.assert_identical(load("reproduced.nc"), result)


def test_the_script_of_a_sample_needs_no_file_unless_an_upload_took_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = Study.example("nile")
    export(result := fit(study), "again.py")
    xr.testing.assert_identical(runpy.run_path("again.py")["result"], result)
    study.files.uploads["nile.csv"] = TABLE.replace(COLUMN.encode(), b"volume")
    export(fit(study), "again.py")
    with pytest.raises(FileNotFoundError, match=r"nile\.csv"):
        runpy.run_path("again.py")


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("\"\\\n\r\0\u2028'a") | st.text())
def test_any_text_is_one_literal(text):
    assert ast.literal_eval(script._literal(text)) == text


def test_the_bands_keep_every_digit(result):
    table = pd.read_csv(io.BytesIO(content(result, ".csv")), dtype=str)
    path = result["path"].dataset.sel(state="x")
    for column, values in {"time": path["time"], "sd": path["sd"], "q5": path["quantiles"].sel(quantile=0.05)}.items():
        np.testing.assert_array_equal(list(map(float, table[column])), values)
    assert set(table["name"]) == {"x"}


def test_names_of_series_are_no_formulas_in_the_bands(result):
    names = ["=1+1", " @SUM(A1)", "+a", "-a", "\tb", "-1", 'a,"b"\nc']
    path = result["path"].to_dataset().isel(time=[0]).expand_dims(series=names)
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=result.attrs), "path": path, "forecast/path": path})
    table = pd.read_csv(io.BytesIO(content(tree, ".csv")))
    assert list(table["series"]) == [*(f"'{name}" for name in names[:5]), *names[5:]] * 2
    assert list(table["part"]) == ["posterior"] * 7 + ["forecast"] * 7


def test_the_report_has_the_findings_as_text_and_refers_to_nothing(result, tmp_path):
    export(result, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "svg" in page.tags and not page.tags & {"script", "img", "link"} and not page.attributes & {"src", "href"}
    assert page.words.count(WORDS.replace("\x07", "\ufffd")) == 5  # Two titles, the description, and two axes.
    assert {f"{result['parameters']['estimate'][0]:.6g}", "prior 90%", "About this method"} <= set(page.words)


def test_the_report_has_heat_maps_and_matrices(result):
    time, value = result["path"]["time"], np.linspace(0, 1, 5)
    density = {
        "value": (("state", "point"), [value]),
        "density": (("time", "state", "point"), np.tile(value, (len(time), 1, 1))),
    }
    result = result.copy()
    result["density"] = xr.DataTree(xr.Dataset(density, {"time": time.variable, "state": ["x"]}))
    result["noise"] = xr.DataTree(xr.Dataset({"correlation": (("a", "b"), [[1, 2], [3, 4.0]])}, {"state": ["u", "v"]}))
    text = content(result, ".html").decode()
    assert "<tr><td>u</td><td>1</td><td>2</td></tr>" in text
    heat = Image.open(io.BytesIO(base64.b64decode(re.search('data:image/png;base64,(.*?)"', text)[1]))).convert("L")
    assert heat.getpixel((0, 0)) < heat.getpixel((0, 4))  # Darker at the top, where the density is.


def test_the_figure_is_well_formed_and_puts_marks_where_they_belong(result):
    texts = ElementTree.fromstring(content(result, ".svg")).findall(".//{*}text")
    assert {WORDS.replace("\x07", "\ufffd"), "1900", "posterior 90%"} <= {each.text for each in texts}
    line = np.array([0, 5, 6, 10.0]), np.array([0, 1, np.nan, 2])
    frame = ElementTree.fromstring(sheet([Plot(Chart("x", "y", (0, 10), (0, 2), {"curve": line}))])).find(".//{*}svg")
    across, down = float(frame.get("width")), float(frame.get("height"))
    assert frame[0].get("d") == f"M0.0 {down}L{across / 2} {down / 2}M{across} 0.0"


@pytest.mark.parametrize(
    ("ends", "words"),
    [
        (np.array([-0.3, 0.3]), ["-0.2", "0", "0.2"]),
        (1.7e9 + np.array([0.05, 0.35]), ["1700000000.1", "1700000000.2", "1700000000.3"]),
        (np.array(["1851-03", "1963"], "datetime64[ns]"), ["1900", "1950"]),
        (
            np.array(["2019-07-06T03", "2019-07-06T20"], "datetime64[ns]"),
            [f"2019-07-06 {h:02}:00" for h in (6, 12, 18)],
        ),
    ],
)
def test_ticks_are_round_and_distinct(ends, words):
    assert ticks(ends, 4)[1] == words


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda file, other: file.__setitem__("more", h5py.ExternalLink(other, "/")), "refers to other files"),
        (lambda file, other: file.create_dataset("more", (4,), "u1", external=other), "refers to other files"),
        (lambda file, other: file.create_dataset("more", (10**10,), "f8", chunks=(1000,)), "unpacks to 80.0 GB"),
        (lambda file, other: file["path"].__setitem__("loop", file["path"]), "damaged"),
        (lambda file, other: file["path"].__delitem__("label"), "no path/label"),
        (lambda file, other: file.attrs.__setitem__("format_version", 2), "from a newer Driftscope"),
    ],
)
def test_an_uploaded_result_is_checked_before_it_is_read(result, tmp_path, damage, cause):
    save(result, path := tmp_path / "result.nc")
    with h5py.File(path, "a") as file:
        damage(file, str(tmp_path / "other"))
    with pytest.raises(InputError, match=cause):
        read_result(path.read_bytes(), "result.nc")


def test_a_trained_network_is_checked_before_it_is_read(tmp_path):
    with h5py.File(path := tmp_path / "network.nc", "w") as file:
        file["network"] = h5py.ExternalLink(str(tmp_path / "other"), "/")
    with pytest.raises(InputError, match="refers to other files"):
        Files(uploads={"network.nc": path.read_bytes()}).network("network.nc")
