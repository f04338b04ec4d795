"""Comparing runs: from Python, from a study file, and on the page."""

import holoviews as hv
import numpy as np
import pytest
import scipy.stats
import xarray as xr

from engines.analyses.compare.evidence import on_models
from explorer import InputError, Study, compare, export, fit, load, plots, save
from explorer.session import shelf
from tests.support import REFERENCE, distances, set_values, with_method


def linear(**tables):
    study = Study.load(REFERENCE / "ou_gaussian" / "study.toml")
    return Study.from_dict(study.to_dict() | tables, REFERENCE / "ou_gaussian")


def nile(**values):
    study = set_values(Study.example("nile"), **values)
    for name in values:
        study.parameters[name].learn = False
    return study


def test_distances_are_from_the_exact_run_of_the_same_model():
    exact = fit(linear())
    moved = exact.copy(deep=True)
    path = moved["path"].to_dataset()
    moved["path"] = xr.DataTree(path.assign(mean=path["mean"] + 0.3 * path["sd"], sd=0.8 * path["sd"]))
    moved.attrs["method"] = "moments"
    found = compare([moved, exact, exact], time=3.3)
    assert list(found["run"].values) == ["moments", "kalman", "kalman (2)"] and set(found["reference"].values) == {
        "kalman"
    }
    assert (found["shift"][0], found["width"][0]) == pytest.approx((0.3, 0.2)) == distances(moved, exact)
    assert (found["seconds"] > 0).all() and found["normal"].all()
    at = exact["path"].to_dataset().sel(state="x").interp(time=3.3)
    density = found.sel(run="kalman", state="x")
    assert density["density"].values == pytest.approx(scipy.stats.norm(at["mean"], at["sd"]).pdf(density["value"]))
    assert hv.render(plots.comparison(found), backend="bokeh").children
    for fits, keys in ([exact], {"time": 13}), ([exact], {"series": "a"}), (exact, {}), ([linear().preview()], {}):
        with pytest.raises(InputError):
            compare(fits, **keys)


def test_models_are_compared_on_the_same_data_alone(tmp_path):
    good, poor, learned = (fit(each) for each in (nile(sigma=38, tau=123), nile(sigma=10, tau=123), nile()))
    save(good, tmp_path / "good.nc")
    found = compare({"poor": poor, "good": load(tmp_path / "good.nc"), "other": fit(linear())})
    gap = good.attrs["log_evidence"] - poor.attrs["log_evidence"]
    assert list(found["model"].values) == ["A", "B", ""] and list(found["changes"].values[:2]) == [
        "sigma = 10",
        "sigma = 38",
    ]
    assert f"B leads model A by {gap:.2f} in log evidence: a Bayes factor" in found.attrs["words"]
    assert "other data" in found.attrs["words"] and found["mean"].sel(run="other").isnull().all()
    assert np.isnan(found["seconds"].sel(run="good")) and hv.render(plots.comparison(found), backend="bokeh")
    words = compare([learned, good]).attrs["words"]
    assert "too little" in words and "A learns 2 to B's 0" in words and "as in AIC, B leads" in words


@pytest.mark.parametrize(
    ("first", "second", "said"),
    [
        (("exact", "fixed"), ("bound", "fixed"), "B is only a lower bound"),
        (("bound", "fixed"), ("exact", "fixed"), "true lead is no smaller"),
        (("approximate", "fixed"), ("exact", "fixed"), "For A it is an approximation"),
        (("exact", "maximised"), ("estimate", "integrated"), "fit both the same way"),
    ],
)
def test_no_bayes_factor_is_claimed_for_other_kinds(first, second, said):
    def result(value, kind, parameters):
        attributes = {"converged": 1, "log_evidence": value, "evidence_kind": kind, "evidence_parameters": parameters}
        return [xr.DataTree(xr.Dataset(attrs=attributes))]

    words = on_models({"A": result(-10.0, *first), "B": result(-15.0, *second)})
    assert said in words and "a Bayes factor of" not in words


def test_a_study_compares_methods_and_stays_reproducible(tmp_path, visit):
    study = linear(comparison={"methods": ["ep", "mle"], "time": 5})
    result = fit(study)
    xr.testing.assert_identical(result, fit(study))
    group = result["comparison"]
    assert list(group["run"].values) == ["kalman", "ep"] and group.attrs["left_out"].startswith("Not mle")
    assert group["shift"].max() < 0.01 and not group["normal"].any()
    assert group["log_evidence"][1] == pytest.approx(fit(with_method(linear(), kind="ep")).attrs["log_evidence"])
    save(result, tmp_path / "result.nc")
    export(load(tmp_path / "result.nc"), tmp_path / "report.html")
    assert "<td>the reference</td>" in (tmp_path / "report.html").read_text()
    page = visit(tmp_path / "result.nc")
    page.open_tab("Compare")
    assert len(rows(page)) == 2
    study.comparison.timed = True
    assert (fit(study)["comparison"]["seconds"] > 0).all()
    for keys in {"methods": ["kalmann"]}, {"time": 99}, {"series": "a"}:
        with pytest.raises(InputError) as error:
            linear(comparison=keys).check()
        assert error.value.where == ("comparison", *keys)


def rows(page):
    """The rows of the table of runs, by the run's name."""
    return {row.key: row for table in page.parts("runs") for row in table.children[1:]}


@pytest.mark.long
def test_the_page_keeps_runs_and_a_slider_does_not_flood_them(visit, monkeypatch):
    monkeypatch.setattr(shelf, "MOST_KEPT", 3)
    page = visit(nile(sigma=38, tau=123))
    page.open_tab("Compare")
    page.run()
    page.run()
    for value in ("20", "10"):
        page.enter("sigma value", value)
    first, second = rows(page)
    assert first.startswith("1. kalman") and second.startswith("2. kalman") and "refit" in second
    assert "A leads model B" in page.words("tab-body") and len(page.board.tabs.charts[0].names) == 2
    (box,) = [node for node in rows(page)[first].walk() if node.tag == "input"]
    page.send(box, "enter", False)
    ((style, legend),) = page.board.tabs.charts[0].names.items()
    assert style == "curve 1" and legend.startswith("2. kalman")
    for value in (50, 60):
        with page.explorer._page.lock:  # So that no refit comes between the edit and the run.
            page.post(page.event(page.control("tau value"), "enter", str(value)))
            page.post(page.event(page.control("Run"), "press"))
        page.settle()
    assert [name[0] for name in rows(page)] == ["2", "3", "4"]
    page.press("forget", within=rows(page)[second])
    assert [name[0] for name in rows(page)] == ["3", "4"]


def test_one_button_runs_the_methods_and_can_be_cancelled(visit, monkeypatch):
    every = shelf.applicable(linear().run())
    assert [each.kind for each in every[:3]] == ["kalman", "ep", "grid"] and len(every) > 6
    monkeypatch.setattr(shelf, "applicable", lambda run: every[:2])
    page = visit(linear())
    page.open_tab("Compare")
    presses = [page.event(page.control("Run every method"), "press") for _ in range(2)]
    with page.explorer._page.lock, page.session.shelf.racer._changed:  # So that it cannot begin.
        for press in presses:
            page.explorer._page.handle(press)
    page.send(None, "greet")
    assert not rows(page)
    page.press("Run every method")
    assert [name.split()[:2] for name in rows(page)] == [["1.", "kalman"], ["2.", "ep"]]
    page.click("tab 0", 4.0)
    assert page.board.tabs.charts[1].note == "at 4"
    assert "pick" not in page.figure("tab 1").handlers  # A density is not over time.
    page.press("Run every method")
    assert "has been run" in page.words("tab-body")
