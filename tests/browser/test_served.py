"""The page under `panel serve apps/`."""

import re
import tomllib
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from bokeh.util.token import generate_jwt_token
from PIL import Image
from playwright.sync_api import expect

INTENSITY = "disasters a year"


@pytest.fixture
def tab(visit, server):
    opened = visit(f"{server}/apps", 1366, 768)
    opened.see("Ready")
    yield opened
    assert opened.errors == []
    assert opened.foreign == []


def mean_intensity(tab, start, end):
    mean = tab.layer(INTENSITY, "mean")
    return mean["y"][(mean["x"] > start) & (mean["x"] < end)].mean()


def test_run_streams_the_band_and_then_a_slider_refits_within_the_zoom(tab, tmp_path):
    expect(tab.page.locator("canvas").first).to_be_in_viewport(ratio=1)
    expect(tab.page.locator("math")).to_be_attached()
    assert tab.run_and_count_bands(INTENSITY) >= 5
    assert mean_intensity(tab, 1851, 1885) > 2.5 > 1.3 > mean_intensity(tab, 1900, 1960)
    tab.figure("sigma", 'figure.renderers.find(each => each.name == "dots").data_source.data.x.length == 21')

    tab.button("Save").click()
    with xr.open_datatree(tab.download("Save result", tmp_path)) as result:
        assert result.attrs["converged"] == 1
    colours = Image.open(tab.download("Picture", tmp_path)).convert("RGB").getcolors(10**6)
    assert (0x00, 0x4F, 0x7C) in [colour for _, colour in colours]  # The line of the mean.
    tab.button("Save").click()
    expect(tab.button("Picture")).to_be_hidden()

    x, y = tab.place(INTENSITY, 1920, 2)
    tab.page.mouse.move(x, y)
    tab.page.mouse.down()
    tab.page.mouse.move(x - 100, y + 40, steps=4)
    tab.page.mouse.up()
    view = "figure.x_range.start > 1851 && [figure.x_range.start, figure.y_range.start, figure.y_range.end]"
    panned = tab.figure(INTENSITY, view)
    assert tab.figure("log intensity", "figure.x_range.start") == panned[0]
    tab.page.get_by_role("slider").press("PageUp")
    tab.see("converged (refit)")
    expect(tab.page.get_by_role("checkbox", name="learn")).not_to_be_checked()
    assert tab.figure(INTENSITY, view) == panned


def test_a_fit_is_seen_whole_and_is_read_off_by_hovering_and_clicking(tab):
    tab.page.get_by_role("checkbox", name="Slow start").uncheck()
    tab.button("Run").click()
    tab.see("converged")
    tab.settle()
    together = [INTENSITY, "iteration", "sigma"]  # The band, the objective and the projection.
    assert [name for name in together if not tab.is_in_view(name)] == []

    tab.page.mouse.move(*tab.place(INTENSITY, 1870, 2))
    readout = tab.page.get_by_role("tooltip")
    expect(readout).to_be_in_viewport(ratio=1)
    words = readout.inner_text()
    year = float(re.search(r"year ([\d.]+)", words)[1])
    mean, band = tab.layer(INTENSITY, "mean"), tab.layer(INTENSITY, "outer")
    read = [*re.search(r"mean: (\S+)", words).groups(), *re.search(r"posterior 90%: (\S+) to (\S+)", words).groups()]
    drawn = [np.interp(year, each["x"], each[key]) for each, key in ((mean, "y"), (band, "y1"), (band, "y2"))]
    assert year == pytest.approx(1870, abs=1)
    assert list(map(float, read)) == pytest.approx(drawn, abs=0.1)
    tab.page.mouse.move(5, 5)
    expect(readout).to_have_count(0)

    tab.page.set_viewport_size({"width": 1280, "height": 720})
    tab.button("Present").click()
    tab.settle()
    assert [name for name in together if not tab.is_in_view(name)] == []
    tab.button("Present").click()
    tab.page.set_viewport_size({"width": 1366, "height": 768})
    tab.settle()

    tab.page.mouse.click(*tab.place(INTENSITY, 1890, 2))
    expect(tab.page.get_by_role("tabpanel", name="Density")).to_contain_text(re.compile("at 18(89|90)"))
    tab.settle()
    assert tab.figure("log intensity", "view.frame.x_range.end < 10")  # The density, and not the band of that name.
    assert tab.is_in_view("log intensity") and tab.is_in_view(INTENSITY)


@pytest.mark.long
def test_a_page_that_has_lost_its_server_says_so(visit, serve):
    with serve(["panel", "serve", "apps/", "--port=0", "--address=localhost"], r"http://localhost:\d+") as address:
        tab = visit(f"{address}/apps")
        tab.see("Ready")
        tab.settle()
    banner = tab.page.get_by_role("alert").filter(has_text="The connection to the server was lost")
    expect(banner).to_be_in_viewport(ratio=1)
    expect(tab.button("Run")).to_be_disabled()
    expect(tab.button("Reload")).to_be_enabled()


@pytest.mark.long
def test_a_stopped_run_is_followed_by_another_and_a_second_tab_sees_neither(tab, visit, server):
    other = visit(f"{server}/apps")
    other.type("sigma value", "0.5")
    tab.button("Step").click()
    tab.see("iteration 1, paused")
    tab.button("Step").click()
    tab.see("iteration 2, paused")
    tab.button("Stop").click()
    tab.see("iteration 2, stopped")
    assert tab.run_and_count_bands(INTENSITY) >= 5
    expect(tab.page.get_by_role("textbox", name="sigma value")).to_have_value("0.3")
    other.see("Ready")
    other.button("Save").click()
    expect(other.button("Save result")).to_be_disabled()
    assert other.errors == []


@pytest.mark.long
def test_a_page_whose_websocket_reaches_another_process_is_built_again_and_needs_no_other_host(visit, server):
    token = generate_jwt_token("unknown-to-this-process", signed=False, expiration=3600)
    tab = visit(f"{server}/census")
    tab.page.add_init_script(
        f'WebSocket = class extends WebSocket {{ constructor(url) {{ super(url, ["bokeh", "{token}"]) }} }}'
    )
    tab.page.goto(f"{server}/apps")
    expect(tab.page.locator("math")).to_be_attached()
    assert tab.errors == tab.foreign == []


@pytest.mark.long
def test_closing_a_tab_ends_its_paused_run(tab, server):
    def workers():
        with urllib.request.urlopen(f"{server}/census") as page:
            return int(re.search(r"(\d+) workers", page.read().decode())[1])

    tab.button("Step").click()
    tab.see("iteration 1, paused")
    assert workers() >= 1
    tab.page.close()
    assert any(workers() == 0 for _ in range(5000))


@pytest.mark.long
def test_a_zoom_shows_the_events_that_were_thinned_away_and_a_reset_thins_them_again(tab):
    times = np.datetime64("2020-01-01T00:00") + np.cumsum(np.random.default_rng(0).integers(1, 100, 12_000))
    tab.upload("long.csv", "\n".join(["time", *map(str, times)]))
    events = 'seen.views().flatMap(each => each.model.renderers).find(each => each.name == "events")'
    shown = f"({events}?.data_source.data.x0 ?? [])"
    tab.page.wait_for_function(f"{shown}.length > 1000")
    name = tab.page.evaluate("seen.plots()[0].name")
    thinned = tab.figure(name, f"{shown}.length")
    assert thinned <= 5000

    start, end = times[[1000, 1500]].astype("datetime64[ms]").astype(int) + np.array([-1000, 1000])
    tab.figure(name, f"(figure.x_range.setv({{start: {start}, end: {end}}}), true)")
    tab.figure(name, f"{shown}.filter(time => time > {start} && time < {end}).length == 501")
    tab.button("Reset the zoom").first.click()
    tab.figure(name, f"{shown}.length == {thinned}")


def test_an_upload_is_modelled_and_its_words_stay_text(tab, tmp_path):
    column = "<img src=x> $$y$$"
    rows = "".join(f"{time},{time % 7}.5\n" for time in range(50))
    padding = f"# {'-' * 1000}\n" * 2500  # More than one chunk.
    tab.upload("mine.csv", f"{padding}time,{column}\n{rows}")
    expect(tab.page.get_by_role("combobox", name="file")).to_have_value("mine.csv")
    tab.page.get_by_role("combobox", name="kind of likelihood").select_option(label="Gaussian measurements")
    expect(tab.page.get_by_role("combobox", name="column")).to_have_value(column)

    tab.type("new parameter", "<b>a</b>")
    tab.see("'<b>a</b>' cannot name a parameter")
    tab.page.get_by_role("textbox", name="drift").fill("trend")
    tab.page.keyboard.press("Enter")
    expect(tab.page.get_by_role("textbox", name="trend value")).to_have_value("1")
    tab.see("Ready: Kalman")
    expect(tab.page.locator("img[src=x]")).to_have_count(0)

    tab.button("Save").click()
    saved = tomllib.loads(tab.download("Save study", tmp_path).read_text())
    assert (saved["likelihood"][0]["column"], list(saved["parameters"])) == (column, ["sigma", "tau", "trend"])


def test_a_result_is_reopened_and_its_study_lasts_through_a_reload_and_a_link(visit, server):
    tab = visit(f"{server}/apps?other=kept&study=1.cut")
    tab.see("This link is damaged")
    entries = tab.page.evaluate("history.length")
    tab.button("Open").click()
    tab.page.get_by_label("Choose a file").set_input_files(Path(__file__).parents[1] / "formats" / "result_1.nc")
    tab.see("converged (reopened)")
    tab.type("sigma value", "41.5")
    tab.see("The controls have changed")

    tab.button("Share").click()
    tab.page.context.grant_permissions(["clipboard-read"])
    tab.button("Copy link").click()
    copied = tab.page.evaluate("navigator.clipboard.readText()")
    assert copied.startswith(f"{server}/apps?other=kept&study=1.")
    expect(tab.page).to_have_url(copied)
    assert tab.page.evaluate("history.length") == entries
    tab.page.reload()
    expect(tab.page.get_by_role("textbox", name="sigma value")).to_have_value("41.5")
    assert tab.errors == tab.foreign == []
