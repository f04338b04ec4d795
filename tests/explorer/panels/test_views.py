"""The tabs that follow a fit, through the page's controls."""

import holoviews as hv
import numpy as np
import pytest

from explorer import plots
from tests.support import REFERENCE


def click(page, time):
    """Zoomed in, so that it does not snap to a gate nearby."""
    page.click("bands 0", time, x_view=[time - 0.01, time + 0.01])
    return page.board.tabs.charts


@pytest.mark.long
def test_a_click_overlays_the_densities_of_the_methods_that_have_run(visit):
    page = visit(REFERENCE / "soft_box" / "study.toml")
    page.run()
    (chart,) = click(page, 0.34)
    assert list(chart.names.values()) == ["Gaussian", "corrected"]
    assert float(chart.note.removeprefix("at ")) == pytest.approx(0.34, abs=0.002)
    assert page.board.bands[0].layers["picked"][0] == pytest.approx([0.34], abs=0.002)
    page.enter("Sample paths", True)
    assert np.isnan(page.board.bands[0].layers["samples"][1]).sum() == 4

    page.enter("method", "grid")
    page.run()
    (chart,) = click(page, 0.5)
    curves = {name: chart.layers[style] for style, name in chart.names.items()}
    assert list(curves) == ["grid", "Gaussian", "corrected"]
    distance = {name: np.trapezoid(np.abs(y - curves["grid"][1]), x) for name, (x, y) in curves.items()}
    assert distance["corrected"] < distance["Gaussian"] < 0.3

    page.open_tab("Heat map")
    (pane,) = page.board.tabs.guest
    time, value = (pane.object.dimension_values(axis, expanded=False) for axis in (0, 1))
    density = pane.object.dimension_values(2, flat=False)
    mean = np.interp(time, page.result["path"]["time"], page.result["path"]["mean"][:, 0])
    assert np.abs(value @ density / density.sum(axis=0) - mean).mean() < 0.03
    assert hv.render(plots.heat_map(page.result), backend="bokeh").children


@pytest.mark.long
def test_series_fitted_alone_have_their_scatter_their_densities_and_their_q_q_plots(visit):
    page = visit("trials")
    page.study.simulate.series, page.study.method.accuracy = 3, 0
    page.settle()
    page.run()
    estimates = page.result["parameters"]["estimate"]
    (scatter,) = page.open_tab("By series")
    np.testing.assert_array_equal(scatter.layers["dots 0"], estimates.T)
    assert [each[0] for each in scatter.layers["true point"]] == [-1.5, 4]
    page.enter("series", "3")
    (chart,) = page.open_tab("Q-Q")
    events = int((page.result["observed_data"]["series"] == "3").sum())
    assert chart.note == f"{events} intervals, within the band"
    assert page.board.learning[1].layers["estimate"][0] == [estimates.sel(series="3", parameter="c")]
    for plot in (plots.by_series, plots.rescaling, plots.densities):
        assert hv.render(plot(page.result), backend="bokeh").children


@pytest.mark.long
def test_a_hawkes_process_shows_its_baseline_its_kernels_and_its_forecast(visit):
    page = visit("order_book")
    page.study.data[0].window, page.study.forecast.held_out = [0, 300], 250
    page.settle()
    page.run()
    estimates, charts = page.result["parameters"]["estimate"], page.board.bands
    assert [chart.y_label for chart in charts] == [f"intensity of {each}" for each in ("up", "down", "buy", "sell")]
    np.testing.assert_allclose(charts[1].layers["baseline"][1], estimates.sel(parameter="mu[down]"))
    assert (charts[1].layers["forecast"][0][0], charts[1].x_limits[1]) == (250, 300)
    assert not page.controls("Density")
    assert [chart.x_label for chart in page.board.learning[1:]] == [
        f"entries of {each}, ± 2 sd" for each in ("mu", "alpha")
    ]
    lags, effect = page.open_tab("Kernels")[0].layers["curve 1"]
    slow, fast = estimates.sel(parameter=["alpha[up,down,1]", "alpha[up,down,2]"]).values
    np.testing.assert_allclose(effect, slow * 0.5 * np.exp(-0.5 * lags) + fast * 8 * np.exp(-8 * lags))
    page.open_tab("Excitation")
    _, fitted = page.board.tabs.guest
    assert fitted.object.get(0).select(row="up", column="down") == pytest.approx(slow + fast)
    page.open_tab("Forecast")
    assert f"wrong for {float(page.result['forecast/events']['error_rate']):.1%}" in page.words("tab-body")
    for plot in (plots.bands, plots.kernels, plots.excitation, plots.predictions, plots.rescaling):
        assert hv.render(plot(page.result), backend="bokeh").children


@pytest.mark.long
def test_many_bands_are_shown_a_few_at_a_time(visit):
    page = visit("regularisation")
    page.enter("plots", "3")
    assert [chart.y_label for chart in page.board.bands] == ["x1", "x2", "x3"]


def test_a_quantity_is_typed_mended_drawn_and_summarised(visit):
    page = visit("nile")
    page.press("+ quantity")
    page.enter("quantities 1 quantity", "ratio")
    page.enter("quantities 1 expression", "sigma/tua")
    assert "Unknown name 'tua'" in page.errors
    page.enter("quantities 1 expression", "sigma/tau")
    assert page.study.quantities == {"ratio": "sigma/tau"} and not page.errors
    page.run()
    assert page.board.learning[-1].x_label == "density of ratio"
    page.open_tab("Summary")
    assert ">ratio</td>" in page.board.tabs.guest.object


def test_residuals_come_unasked_and_the_band_switches_to_filtered(visit):
    page = visit("nile")
    page.run()
    assert "The residuals look like noise" in page.words("standing")
    assert "residuals" not in page.result.children
    assert [chart.y_label for chart in page.open_tab("Residuals")][1] == "autocorrelation"
    smoothed = page.board.bands[0].layers["mean"][1]
    page.enter("Filtered", True)
    filtered = page.board.bands[0].layers["mean"][1]
    assert filtered[-1] == pytest.approx(smoothed[-1]) and filtered[0] == pytest.approx(1120, abs=0.1)
