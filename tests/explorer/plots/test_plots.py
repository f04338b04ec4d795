from functools import cache

import holoviews as hv
import numpy as np
import pytest

from explorer import InputError, Study, examples, plots
from explorer.plots.chart import SHAPES, plain
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts
from explorer.plots.styles import STYLES
from tests.support import VARIED

GALLERY = pytest.mark.gallery


@cache
def preview(name):
    return Study.example(name).preview()


@pytest.fixture(scope="module")
def nile():
    run = Study.example("nile").run()
    run.finish()
    return list(run.project())[-1]


@pytest.mark.parametrize("name", [each if each in VARIED else pytest.param(each, marks=GALLERY) for each in examples()])
def test_streamed_columns_are_those_that_holoviews_draws(name):
    for chart in band_charts(preview(name)):
        renderers = hv.render(chart.plot(), backend="bokeh").renderers
        for (style, columns), renderer in zip(chart.framed_layers.items(), renderers, strict=True):
            streamed = SHAPES[STYLES[style].shape].source(*columns)
            assert streamed.keys() == renderer.data_source.data.keys()
            for key, values in streamed.items():
                np.testing.assert_array_equal(np.sort(values), np.sort(renderer.data_source.data[key]))


def test_each_public_plot_takes_a_snapshot_or_a_result(nile):
    assert len(plots.bands(nile, prior=preview("nile"))) == 1
    assert len(plots.densities(nile.result)) == len(plots.projections(nile)) == 2
    assert hv.render(plots.objective(nile), backend="bokeh").yaxis.axis_label == "log evidence"
    with pytest.raises(InputError, match="no projections"):
        plots.projections(preview("nile"))


def test_small_plots_keep_their_own_axes(nile):
    figures = [figure for figure, *_ in hv.render(plots.densities(nile), backend="bokeh").children]
    for figure, chart in zip(figures, density_charts(nile.result), strict=True):
        assert (figure.x_range.start, figure.x_range.end) == pytest.approx(chart.x_limits)


def test_a_vague_prior_does_not_set_the_scale(nile):
    for chart in (*band_charts(preview("nile")), *band_charts(nile.result, preview("nile"))):
        assert 300 < chart.y_limits[0] < 456 and 1370 < chart.y_limits[1] < 1500


@pytest.mark.parametrize(("name", "count", "unit"), [("coal", 191, 1), ("ridgecrest", 829, np.timedelta64(1, "D"))])
def test_events_come_first_with_a_binned_rate_in_model_time(name, count, unit):
    intensity, state = band_charts(preview(name))
    time, rate = intensity.layers["binned"]
    assert len(intensity.layers["events"][0]) == count
    assert np.trapezoid(rate, (time - time[0]) / unit) == pytest.approx(count)
    assert state.y_label == "log intensity"


def test_counts_are_divided_by_exposure_in_the_chosen_series():
    result = preview("counts")
    label, table = result["path"]["series"].values[1], result["observed_data"]
    drawn = band_charts(result, series=label)[0].layers["data"][1]
    np.testing.assert_array_equal(drawn, table["count"].values[table["series"].values == label] / 2)
    with pytest.raises(InputError, match="no series"):
        band_charts(result, series="none")


def test_gates_leave_their_opening_clear():
    (chart,) = band_charts(preview("soft_box"))
    _, low, _, high = chart.layers["gates"]
    assert sorted({*high[:2], *low[2:]}) == [-0.25, 0.25]
    assert (chart.layers["loss"][0], chart.layers["loss"][2]) == pytest.approx((0.3333, 0.6667))


def test_a_dreadful_first_objective_is_cut_off(nile):
    result = nile.result.copy(deep=True)
    result["trace"]["objective"].values[:2] = -np.inf, -1e12
    (chart,) = objective_charts(result)
    assert chart.y_limits[0] > -2000 and chart.note


def test_a_missing_density_is_explained(nile):
    result = nile.result.copy(deep=True)
    result["parameters"]["density"].values[0] = np.nan
    assert [bool(chart.note) for chart in density_charts(result)] == [True, False]


def test_labels_hold_no_tex_delimiters():
    assert not any(mark in plain(r"$$$a$$ \[b\] \(c\)") for mark in ("$$", r"\[", r"\("))
