"""The tabs that follow a fit, through the page's widgets."""

import holoviews as hv
import numpy as np
import pytest

from explorer import Explorer, plots
from tests.explorer.panels.test_explorer import enter, run, settle, widget
from tests.support import REFERENCE


def open_tab(page, title):
    page._board.tabs.view.active = page._board.tabs._titles.index(title)
    settle(page)
    assert not page._transport.failure.words
    return page._board.tabs._tabs[title]


def click(page, time):
    page._board._click(time)
    settle(page)
    assert page._session.probe.wait(240)
    settle(page)
    return page._board.tabs._tabs[page._board.tabs._titles[page._board.tabs.view.active]].stream.charts


@pytest.mark.long
def test_a_click_overlays_the_densities_of_the_methods_that_have_run():
    page = Explorer(REFERENCE / "soft_box" / "study.toml")
    run(page)
    (chart,) = click(page, 0.34)
    assert list(chart.names.values()) == ["Gaussian", "corrected"]
    assert float(chart.note.removeprefix("at ")) == pytest.approx(0.34, abs=0.002)
    assert page._board.bands.charts[0].layers["picked"][0] == pytest.approx([0.34], abs=0.002)
    enter(page, "Sample paths", ["Sample paths"])
    assert np.isnan(page._board.bands.charts[0].layers["samples"][1]).sum() == 4

    enter(page, "method", "grid")
    run(page)
    (chart,) = click(page, 0.5)
    curves = {name: chart.layers[style] for style, name in chart.names.items()}
    assert list(curves) == ["grid", "Gaussian", "corrected"]
    distance = {name: np.trapezoid(np.abs(y - curves["grid"][1]), x) for name, (x, y) in curves.items()}
    assert distance["corrected"] < distance["Gaussian"] < 0.3

    (pane,) = open_tab(page, "Heat map").body[0]
    time, value = (pane.object.dimension_values(axis, expanded=False) for axis in (0, 1))
    density = pane.object.dimension_values(2, flat=False)
    mean = np.interp(time, page.result["path"]["time"], page.result["path"]["mean"][:, 0])
    assert np.abs(value @ density / density.sum(axis=0) - mean).mean() < 0.03
    assert hv.render(plots.heat_map(page.result), backend="bokeh").children
    page.close()


def test_series_fitted_alone_have_their_scatter_their_densities_and_their_q_q_plots():
    page = Explorer("trials")
    page.study.simulate.series, page.study.method.accuracy = 3, 0
    run(page)
    estimates = page.result["parameters"]["estimate"]
    (scatter,) = open_tab(page, "By series").stream.charts
    np.testing.assert_array_equal(scatter.layers["dots 0"], estimates.T)
    assert [each[0] for each in scatter.layers["true point"]] == [-1.5, 4]
    widget(page, "series").value = "3"
    (chart,) = open_tab(page, "Q-Q").stream.charts
    events = int((page.result["observed_data"]["series"] == "3").sum())
    assert chart.note == f"{events} intervals, within the band"
    assert page._board.learning.charts[1].layers["estimate"][0] == [estimates.sel(series="3", parameter="c")]
    for plot in (plots.by_series, plots.rescaling, plots.densities):
        assert hv.render(plot(page.result), backend="bokeh").children
    page.close()


@pytest.mark.long
def test_a_hawkes_process_shows_its_baseline_its_kernels_and_its_forecast():
    page = Explorer("order_book")
    page.study.data[0].window, page.study.forecast.held_out = [0, 300], 250
    run(page)
    estimates, charts = page.result["parameters"]["estimate"], page._board.bands.charts
    assert [chart.y_label for chart in charts] == [f"intensity of {each}" for each in ("up", "down", "buy", "sell")]
    np.testing.assert_allclose(charts[1].layers["baseline"][1], estimates.sel(parameter="mu[down]"))
    assert (charts[1].layers["forecast"][0][0], charts[1].x_limits[1]) == (
        250,
        300,
    ) and "Density" not in page._board.tabs._titles
    assert [chart.x_label for chart in page._board.learning.charts[1:]] == [
        f"entries of {each}, ± 2 sd" for each in ("mu", "alpha")
    ]
    lags, effect = open_tab(page, "Kernels").stream.charts[0].layers["curve 1"]
    slow, fast = estimates.sel(parameter=["alpha[up,down,1]", "alpha[up,down,2]"]).values
    np.testing.assert_allclose(effect, slow * 0.5 * np.exp(-0.5 * lags) + fast * 8 * np.exp(-8 * lags))
    _, fitted = open_tab(page, "Excitation").body[0]
    assert fitted.object.get(0).select(row="up", column="down") == pytest.approx(slow + fast)
    assert (
        f"wrong for {float(page.result['forecast/events']['error_rate']):.1%}" in open_tab(page, "Forecast")._text.words
    )
    for plot in (plots.bands, plots.kernels, plots.excitation, plots.predictions, plots.rescaling):
        assert hv.render(plot(page.result), backend="bokeh").children
    page.close()


def test_many_bands_are_shown_a_few_at_a_time():
    page = Explorer("regularisation")
    enter(page, "plots", 3)
    assert [chart.y_label for chart in page._board.bands.charts] == ["x1", "x2", "x3"]
    page.close()
