"""Open, Save and Share, driven through the page's widgets."""

import asyncio
from types import SimpleNamespace

import pytest
import xarray as xr

from explorer import Explorer, Study, fit
from explorer.exports import link
from explorer.exports.formats import content
from explorer.panels.opening import Opening, from_link
from explorer.panels.sharing import Sharing
from explorer.samples import data_files
from tests.explorer.panels.test_explorer import enter, run, settle

TABLE = data_files()["nile.csv"].read_bytes().replace(b"1120", b"1500")


@pytest.fixture
def page():
    made = Explorer("nile")
    yield made
    made.close()


def uploaded(name="mine.csv"):
    study = Study.example("nile")
    study.files.uploads[name], study.data[0].file = TABLE, name
    return study


def drop(page, name, content):
    page._header.open(name, content)
    settle(page)


def shared(page, provided=None):
    sharing = Sharing(SimpleNamespace(href="http://localhost/apps"))
    sharing.follow(page._session, provided or {})
    sharing.show(page._session)
    return sharing


def test_a_saved_result_of_an_upload_reopens_elsewhere_without_a_fit_and_can_be_run_again(page):
    author = Explorer(uploaded())
    run(author)
    drop(page, "saved.nc", asyncio.run(author._header.saving._file(".nc")).getvalue())
    assert page._session.runner.latest.snapshot is None and page.study.to_toml() == author.study.to_toml()
    assert page._transport.status.words.endswith("converged (reopened)") and not page._transport.warning.words
    assert len(page._board.bands.charts[0].layers["mean"][0]) and page._board.tabs.tab("Projections").stream.charts
    assert page._controls.prior.parameters.rows["tau"].estimate.words
    enter(page, "mean", "2*x")
    assert "controls have changed" in page._transport.warning.words
    enter(page, "mean", "x")
    run(page)
    assert "reopened" not in page._transport.status.words
    xr.testing.assert_identical(page.result, author.result)


def test_the_script_is_that_of_the_result_and_owns_up_to_a_refit(page):
    run(page)
    scope = {}
    exec(shared(page).script.value.rpartition("explorer.save")[0], scope)
    xr.testing.assert_identical(scope["result"], page.result.drop_nodes("projections"))
    page._controls.prior.parameters.rows["sigma"].slider.value += 5
    settle(page)
    assert "# This result is a refit" in shared(page).script.value


@pytest.mark.parametrize("name", ["mine.csv", "nile.csv"])
def test_a_link_says_that_it_lacks_an_upload_and_the_page_asks_for_it(page, name):
    sharing = shared(Explorer(study := uploaded(name)))
    assert f"cannot carry {name}" in sharing.caution.words
    page._open(from_link(sharing.address.value, Opening(page.study), {}))
    settle(page)
    assert f"needs {name}" in page._transport.warning.words and shared(page).link.value == sharing.link.value
    drop(page, name, TABLE)
    assert not page._transport.warning.words + page._transport.failure.words
    assert page.study.to_toml() == study.to_toml() and page.study.files.uploads[name] == TABLE


def test_a_link_needs_no_upload_of_the_data_that_the_page_is_served_with():
    provided = {"mine.csv": TABLE}
    sharing = shared(Explorer(uploaded()), provided)
    assert not sharing.caution.words
    from_link(sharing.address.value, Opening(Study()), provided).study.check()


@pytest.mark.parametrize("way", ["link", "study", "result"])
def test_what_arrives_cannot_name_a_path(page, way, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "private.csv").write_bytes(TABLE)
    result = fit(page.study)
    for name in (str(path), path.name, path.as_uri()):
        result.attrs["study"] = text = uploaded(name).to_toml()
        if way == "link":
            page._open(from_link(link.pack(text), Opening(page.study), {}))
            settle(page)
        else:
            drop(page, *(("a.toml", text.encode()) if way == "study" else ("a.nc", content(result, ".nc"))))
        assert "neither a sample nor an upload" in page._transport.failure.words
        assert "files" not in (page.result or xr.DataTree()).children


def test_a_result_whose_study_cannot_be_read_is_still_drawn(page):
    study, result = page.study, fit(page.study)
    result.attrs["study"] = "[prior]\nkind = 'unheard of'"
    drop(page, "saved.nc", content(result, ".nc"))
    assert page.study is study and "cannot be reopened" in page._transport.warning.words
    assert len(page._board.bands.charts[0].layers["mean"][0])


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
    drop(page, name, content)
    assert cause in page._header.refusal.words and page.study is study
