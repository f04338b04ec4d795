"""Clicks as changes to the data, checked against files that were changed by hand."""

import numpy as np
import pytest
import xarray as xr

from engines.errors import InputError
from explorer import Study
from explorer.exports import link
from explorer.lessons import Lesson
from explorer.session.point_edits import Band, PointEdits, rounded, snapped
from tests.support import make_study

PRIOR = '[prior]\nkind = "brownian"\nsigma = 1\ninitial = { x = { mean = 0, sd = 1 } }\n'
MEASURED = 'kind = "gaussian"\ncolumn = "y"\nmean = "x"\nsd = "noise"'
COUNTED = 'kind = "poisson"\ncolumn = "y"\nrate = "exp(x)"\n'
EVENTS = 'kind = "cox"\nintensity = { a = "exp(x)", b = "exp(-x)" }'
DAYS = np.array(["2020-01-01", "2020-01-09"], "datetime64[ns]")


def study_of(data, likelihood, **columns):
    return make_study(f'[data]\nfile = "d.csv"\ntime = "at"\n{data}\n{PRIOR}[[likelihood]]\n{likelihood}', d=columns)


def band(name="x", table="", mark="", window=(0.0, 4.0)):
    return Band("state" if name == "x" else "signal", name, table, mark, tuple(np.array(window)), (0, 10))


def rows(study):
    """What the methods are given, from the study's text alone."""
    copy = link.unpack(link.pack(study.to_toml())).study
    copy.files.uploads = study.files.uploads
    problem = copy.prepare()[0]
    terms = [(each.series, each.time, *each.data.values()) for each in problem.points]
    terms += [(each.start, each.end, each.count) for each in problem.bins]
    return [sorted(zip(*columns, strict=True)) for columns in terms]


def test_measurements_in_dated_series_take_the_covariate_in_force():
    def made(at, trial, y, noise):
        at = [f"2020-01-0{day}" for day in at]
        return study_of('unit = "day"\nseries = "trial"', MEASURED, at=at, trial=list(trial), y=y, noise=noise)

    study = made([1, 5, 9, 1, 5, 5], "aaabbb", [1, 2, 3, 4, 5, 9], [1, 1, 1, 2, 3, 3])
    edits, before, content = PointEdits(study), rows(study), study.files.uploads["d.csv"]
    edits.add(band(window=DAYS), "b", np.datetime64("2020-01-03", "ns"), 7.5)
    edits.remove(band(window=DAYS), "b", np.datetime64("2020-01-05T03", "ns"), 8.0)
    assert rows(study) == rows(made([1, 5, 9, 1, 3, 5], "aaabbb", [1, 2, 3, 4, 7.5, 5], [1, 1, 1, 2, 2, 3]))
    assert study.files.uploads["d.csv"] == content

    edits.remove(band(window=DAYS), "b", np.datetime64("2020-01-03", "ns"), None)
    assert edits.counts == (0, 1)
    edits.restore()
    assert rows(study) == before
    edits.undo(), edits.undo()
    assert edits.counts == (1, 1)


def test_a_count_is_the_clicked_rate_times_the_exposure():
    study = study_of("", COUNTED + 'exposure = "hours"', at=[0, 4], y=[1, 2], hours=[3, 1])
    PointEdits(study).add(band("rate of y"), None, np.float64(1), 2.1)
    assert rows(study) == rows(study_of("", COUNTED + 'exposure = "hours"', at=[0, 1, 4], y=[1, 6, 2], hours=[3, 3, 1]))


def test_a_click_sets_the_count_of_its_bin_even_an_emptied_one():
    def made(y):
        return study_of("window = [0, 6]", COUNTED + "bin = 2", at=[0, 2, 4], y=y)

    edits, rate = PointEdits(study := made([1, 2, 3])), band("rate of y", window=(0.0, 6.0))
    edits.add(rate, None, np.float64(3.9), 4.0)
    edits.add(rate, None, np.float64(2.1), 5.0)
    edits.remove(rate, None, np.float64(1), 0.5)
    assert rows(study) == rows(made([None, 10, 3]))
    edits.add(rate, None, np.float64(1.9), -1.0)
    assert rows(study) == rows(made([0, 10, 3]))


def test_events_keep_to_the_type_and_the_series_of_their_plot():
    def made(at, kind, trial):
        data = 'kind = "events"\nwindow = [0, 4]\nmark = "type"\nseries = "trial"'
        return study_of(data, EVENTS, at=at, type=list(kind), trial=trial)

    edits = PointEdits(study := made([1, 1, 2, 3], "abaa", [1, 1, 1, 2]))
    edits.add(band("b", "data", "b"), "2", np.float64(0.5), 3.0)
    edits.remove(band("a", "data", "a"), "1", np.float64(1.1), 3.0)
    assert rows(study) == rows(made([1, 2, 3, 0.5], "baab", [1, 1, 2, 2]))

    edits.remove(band("a", "data", "a"), "2", np.float64(3), None)
    edits.remove(band("b", "data", "b"), "1", np.float64(3), None)
    text = study.to_toml()
    with pytest.raises(InputError, match="leaves series 1 with no rows"):
        edits.remove(band("a", "data", "a"), "1", np.float64(3), None)
    with pytest.raises(InputError, match="No data belong"):
        edits.add(band(), "1", np.float64(1), 1.0)
    with pytest.raises(InputError, match="outside the window"):
        edits.add(band("a", "data", "a"), "1", np.float64(5), 1.0)
    assert study.to_toml() == text


@pytest.mark.parametrize(
    ("key", "entry", "cause"),
    [
        ("added", {"values": {"volume": 1}}, "needs its .?time"),
        ("added", {"time": 1900.5}, "Give the values"),
        ("added", {"time": 1900, "values": {"volum": 1}}, "Did you mean 'volume'"),
        ("added", {"time": 1900, "values": {"volume": float("nan")}}, "Expected a number"),
        ("added", {"time": "1900-01-01", "values": {"volume": 1}}, "is a date"),
        ("added", {"time": 1900, "series": "a", "values": {"volume": 1}}, "no series column"),
        ("removed", {"time": 1900.5}, "no such observation"),
        ("removed", {"time": 1900, "values": {"volume": 1}}, "no such observation"),
    ],
)
def test_a_faulty_entry_is_refused_at_its_key(key, entry, cause):
    study = Study.example("nile")
    setattr(study.data[0], key, [entry])
    with pytest.raises(InputError, match=cause) as refusal:
        study.prepare()
    assert refusal.value.where[:2] == ("data", key)


def test_a_click_is_rounded_to_a_thousandth_of_its_axis():
    assert rounded(1912.3456, (1871, 1970)) == 1912.35
    assert rounded(np.datetime64("2020-01-03T04:05:06", "ns"), DAYS) == np.datetime64("2020-01-03T04:05")


@pytest.mark.parametrize("name", ["double_well", "trials"])
def test_simulated_data_are_changed_after_they_are_drawn(name):
    study = Study.example(name)
    before, edits = study.prepare()[0], PointEdits(study)
    plot, series = (band(), None) if name == "double_well" else (band("intensity", "data"), "3")
    edits.add(plot, series, np.float64(1.01), 2.5)
    edits.remove(plot, series, np.float64(3), None)
    after = Study.from_toml(study.to_toml()).prepare()[0]
    (old,), (new,) = before.tables, after.tables
    times = old.time[old.series == series] if series else old.time
    is_kept = np.isfinite(new.columns["y"]) if new.columns else slice(None)
    assert set(old.time) ^ set(new.time[is_kept]) == {1.01, times[np.argmin(abs(times - 3))]}
    assert np.array_equal(before.truth.path, after.truth.path)


def test_removal_measures_on_the_screen_and_keeps_to_what_is_in_view_and_near():
    study = study_of("", MEASURED, at=[0, 50, 52, 100], y=[1, 5.3, 5, 1], noise=[1, 1, 1, 1])
    edits, whole = PointEdits(study), band(window=(0.0, 100.0))
    zoomed = whole._replace(view=(49, 53))
    with pytest.raises(InputError, match="in view"):
        edits.remove(whole._replace(view=(20, 49.99)), None, np.float64(49.9), 5.3)
    with pytest.raises(InputError, match="in view"):
        edits.remove(zoomed._replace(heights=(6, 10)), None, np.float64(50), 6.0)
    with pytest.raises(InputError, match="near"):
        edits.remove(zoomed, None, np.float64(51), 5.0)
    assert edits.remove(zoomed._replace(heights=(0, 3e3)), None, np.float64(51.9), 5.3).endswith("at 52.")
    assert edits.add(zoomed, None, np.float64(50.123456), 5.123456) == "Added y = 5.12 at 50.123."


def test_a_click_on_a_gate_moves_to_the_node_after_it():
    gates = xr.Dataset({"start": ("row", [0.3, 0.5]), "end": ("row", [0.3, 0.7])})
    result = xr.DataTree.from_dict({"path": xr.Dataset(coords={"time": np.arange(1001) / 1000}), "annotations": gates})
    assert [snapped(time, result, (0, 1)) for time in (0.292, 0.308, 0.32, 0.5)] == [0.301, 0.301, 0.32, 0.5]
    assert snapped(0.3, result, (0.29, 0.31)) == 0.3


def test_a_lessons_step_names_the_controls_that_it_needs():
    assert [step.needs for step in Lesson.named("ep").steps] == [set(), set(), {"method"}, {"method", "parameters"}]
    assert Lesson.named("priors").steps[-1].needs == {"parameters", "edits"}
