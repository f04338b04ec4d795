"""Open, Save and Share, driven through the page's controls."""

from urllib.parse import parse_qsl, urlsplit

import pytest
import xarray as xr

from explorer import Study, fit
from explorer.exports import link
from explorer.panels.reports.formats import content
from explorer.samples import data_files
from tests.explorer.panels.driver import served

TABLE = data_files()["nile.csv"].read_bytes().replace(b"1120", b"1500")


def uploaded(name="mine.csv"):
    study = Study.example("nile")
    study.files.uploads[name], study.data[0].file = TABLE, name
    return study


def shared(page, label):
    """The text of "link" or of "script"."""
    return page.value(label, page.menu("Share"))


def follow(visit, address, study="nile"):
    """The page at that address, of a server that opens on `study`."""
    return visit(served(study, dict(parse_qsl(urlsplit(address).query))))


def test_a_saved_result_of_an_upload_reopens_elsewhere_without_a_fit_and_can_be_run_again(page, visit):
    author = visit(uploaded())
    author.run()
    page.drop(*author.download("Save result"))
    assert page.session.runner.latest.snapshot is None and page.study.to_toml() == author.study.to_toml()
    assert page.status.endswith("converged (reopened)") and not page.warnings
    assert len(page.board.bands[0].layers["mean"][0]) and page.open_tab("Projections")
    assert page.words("value", page.part("field", "tau"))
    page.enter("mean", "2*x")
    assert "controls have changed" in page.warnings
    page.enter("mean", "x")
    page.run()
    assert "reopened" not in page.status
    xr.testing.assert_identical(page.result, author.result)


def test_the_script_is_that_of_the_result_and_owns_up_to_a_refit(page):
    page.run()
    scope = {}
    exec(shared(page, "script").rpartition("explorer.save")[0], scope)
    xr.testing.assert_identical(scope["result"], page.result.drop_nodes("projections"))
    page.slide("sigma", 5)
    assert "# This result is a refit" in shared(page, "script")


@pytest.mark.parametrize("name", ["mine.csv", "nile.csv"])
def test_a_link_says_that_it_lacks_an_upload_and_the_page_asks_for_it(visit, name):
    author = visit(served("nile"))
    author.explorer.study = study = uploaded(name)
    author.settle()
    assert f"cannot carry {name}" in author.menu("Share").text
    page = follow(visit, shared(author, "link"))
    assert f"needs {name}" in page.warnings and shared(page, "link") == shared(author, "link")
    page.drop(name, TABLE)
    assert not page.warnings + page.errors
    assert page.study.to_toml() == study.to_toml() and page.study.files.uploads[name] == TABLE


def test_a_link_needs_no_upload_of_the_data_that_the_page_is_served_with(visit):
    author = visit(served(uploaded()))
    assert not author.words("warning", author.menu("Share"))
    page = follow(visit, shared(author, "link"), uploaded())
    page.study.check()
    assert not page.warnings + page.errors


def test_downloads_are_named_after_the_study_and_the_method(page):
    assert page.download("Save study") == ("the_nile_s_level.toml", page.study.to_toml().encode())
    assert page.control("Save result").attributes["disabled"]
    page.run()
    assert page.download("Bands")[0] == "the_nile_s_level_kalman.csv"
    assert page.control("Picture").attributes["picture"] == "the_nile_s_level.png"
    page.study.title = "../Another: one"
    page.settle()
    assert page.download("Save study")[0] == "another_one.toml"
    page.upload("upload a file", "My depths.csv", b"t,depth\n1,2\n2,4\n3,3\n")
    assert page.download("Bands")[0] == "the_nile_s_level_kalman.csv"
    assert page.frames[-1]["download"] is None


@pytest.mark.parametrize("way", ["link", "study", "result"])
def test_what_arrives_cannot_name_a_path(page, visit, way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "private.csv").write_bytes(TABLE)
    result = fit(page.study)
    for name in (str(path), path.name, path.as_uri()):
        result.attrs["study"] = text = uploaded(name).to_toml()
        if way == "link":
            page = visit(served("nile", {link.KEY: link.pack(text)}))
        else:
            page.drop(*(("a.toml", text.encode()) if way == "study" else ("a.nc", content(result, ".nc"))))
        assert "neither a sample nor an upload" in page.errors
        assert "files" not in (page.result or xr.DataTree()).children


def test_a_result_whose_study_cannot_be_read_is_still_drawn(page):
    study, result = page.study, fit(page.study)
    result.attrs["study"] = "[prior]\nkind = 'unheard of'"
    page.drop("saved.nc", content(result, ".nc"))
    assert page.study is study and "cannot be reopened" in page.warnings
    assert len(page.board.bands[0].layers["mean"][0])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.toml", b"[prior", "not valid TOML"),
        ("a.toml", b"\xff", "not UTF-8"),
        ("a.csv", b"t,y", "neither a study nor a result"),
        ("a.nc", b"\x89HDF\r\n\x1a\n", "damaged"),
    ],
)
def test_a_file_that_cannot_be_opened_loses_nothing(page, name, content, cause):
    study = page.study
    page.drop(name, content)
    assert cause in page.words("error", page.part("menu")) and page.study is study
