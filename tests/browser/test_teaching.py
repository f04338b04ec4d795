"""Themes, presentation, the keyboard, a teacher's link, lessons, and clicks that change the data."""

import io
import re

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

FLOW = "flow (10⁸ m³ a year)"
LAYER = "figure.renderers.find(each => each.name == '{}').data_source.data"


def lightness(tab, x, y):
    return Image.open(io.BytesIO(tab.page.screenshot())).convert("L").getpixel((x, y))


def wait_for_mean(tab, year, condition):
    mean = f"(data => data.y[[...data.x].findIndex(x => x >= {year})])({LAYER.format('mean')})"
    tab.figure(FLOW, f"{mean} {condition}")


@pytest.mark.long
def test_a_lesson_is_taken_by_keyboard_and_its_clicks_travel_in_a_teachers_link(visit, server):
    tab = visit(f"{server}/apps?lesson=priors")
    keys = tab.page.keyboard
    tab.see("Ready")
    tab.see("A hidden level wanders")
    keys.press("Tab")
    keys.press("Enter")
    expect(tab.button("Run")).to_be_focused()
    tab.button("Next").press("Enter")
    tab.button("Do it for me").press("Enter")
    tab.see("converged")
    wait_for_mean(tab, 1930, "< 900")
    tab.settle()

    tab.page.get_by_role("radio", name="adds data").check()
    tab.see("Click in a plot to add")
    tab.page.mouse.click(*tab.place(FLOW, 1930, 1300))
    wait_for_mean(tab, 1930, "> 980")
    tab.page.get_by_role("radio", name="adds data").press("ArrowRight")
    tab.button("▸ type it").press("Enter")
    expect(tab.button("▾ type it")).to_be_focused()
    tab.page.get_by_role("textbox", name="at time").fill("1913")
    tab.button("Remove the nearest").press("Enter")
    tab.see("Removed the observation at 1913.")
    tab.button("Undo").click()
    tab.see(re.compile("^1 added$"))

    tab.page.get_by_role("tab").first.press("End")
    expect(tab.page.get_by_role("tab", selected=True)).to_have_text("About this method")
    expect(tab.page.get_by_role("tab", selected=True)).to_be_focused()

    tab.button("Share").press("Enter")
    tab.page.get_by_role("checkbox", name="method", exact=True).check()
    box = tab.page.get_by_role("textbox", name="link")
    expect(box).to_have_value(re.compile("lesson=priors&hide=method&study="))
    shared = box.input_value()
    keys.press("Escape")
    expect(box).to_be_hidden()
    expect(tab.button("Share")).to_be_focused()
    tab.button("Save").click()
    tab.see("Save study")
    tab.page.get_by_text("Driftscope", exact=True).click()
    expect(tab.button("Picture")).to_be_hidden()

    tab.page.goto(f"{shared}&theme=dark".replace("hide=method", "hide=method,dat"))
    tab.see("Did you mean 'data'")
    tab.figure(FLOW, f"{LAYER.format('data')}.x.length == 81")
    expect(tab.page.get_by_role("textbox", name="sigma value")).to_be_visible()
    expect(tab.page.get_by_role("combobox", name="method", exact=True)).to_have_count(0)

    tab.settle()
    margin = tab.figure(FLOW, "(box => [box.x + 2, box.y + 2].map(Math.round))(view.el.getBoundingClientRect())")
    assert lightness(tab, *margin) < 40 and lightness(tab, 5, 5) < 40
    tab.page.get_by_role("combobox", name="Theme").select_option(label="System theme")
    expect(tab.page.locator(".theme-system")).to_be_attached()
    assert lightness(tab, *margin) > 240
    tab.page.emulate_media(color_scheme="dark")
    assert lightness(tab, *margin) < 40
    tab.page.get_by_role("combobox", name="Theme").select_option(label="Light theme")
    tab.button("Present").click()
    expect(tab.page).to_have_url(re.compile("(?=.*theme=light)(?=.*present=1)(?=.*hide=method)(?=.*lesson=priors)"))
    expect(tab.box("sigma value")).to_have_count(0)
    tab.settle()
    assert tab.figure(FLOW, "view.axis_views[0].visuals.major_label_text.get_text_font_size()") == "18px"
    assert lightness(tab, 5, 5) > 240
    tab.button("close").click()
    tab.figure(FLOW, "view.el.getBoundingClientRect().left < 20 && view.frame.bbox.width > 750")
    assert tab.errors == tab.foreign == []


def go_on(tab, step, words):
    tab.button("Next").click()
    tab.see(f"step {step} of")
    expect(tab.page.get_by_text(words)).to_be_in_viewport()


def evidence(tab):
    """That of the fit that the last action called for."""
    tab.settle()
    return stated_evidence(tab, "")


def stated_evidence(tab, method):
    expect(tab.page.get_by_role("status")).to_contain_text(re.compile(f"{method}.*, converged"))
    expect(tab.page.get_by_text("The controls have changed")).to_have_count(0)
    return float(re.search(r"-?[\d.]+", tab.page.get_by_text(re.compile(r"^log evidence -?\d")).inner_text())[0])


def retype(tab, label, text):
    tab.box(label).click()
    tab.page.keyboard.press("ControlOrMeta+a")
    tab.page.keyboard.type(text)


def mean_at(tab, name, times):
    mean = tab.layer(name, "mean")
    return np.interp(times, mean["x"], mean["y"])


def width_at(tab, name, times):
    band = tab.layer(name, "outer")
    return np.interp(times, band["x"], band["y2"] - band["y1"])


def open_lesson(visit, server, title):
    tab = visit(f"{server}/apps", 1366, 768)
    tab.button("Lessons").click()
    tab.button(title).click()
    tab.see("the idea")
    tab.settle()
    return tab


@pytest.mark.long
def test_the_lesson_on_priors_shows_what_it_says_and_keeps_its_step_through_a_reload(visit, server):
    tab, gap = open_lesson(visit, server, "1. Priors and smoothing"), np.arange(1920, 1940)
    learn = tab.page.get_by_role("checkbox", name="learn").first

    go_on(tab, 1, "Press Run, and look")
    tab.button("Run").click()
    first, data, inner = evidence(tab), tab.layer(FLOW, "data"), tab.layer(FLOW, "inner")
    mean, width = mean_at(tab, FLOW, gap), width_at(tab, FLOW, gap)
    assert not np.isin(gap, data["x"]).any()
    assert mean == pytest.approx(np.linspace(mean[0], mean[-1], len(gap)), abs=0.5)
    assert gap[width.argmax()] in (1929, 1930)
    low, high = (np.interp(data["x"], inner["x"], inner[edge]) for edge in ("y1", "y2"))
    assert ((data["y"] < low) | (data["y"] > high)).mean() > 0.5
    drop = -np.diff(mean_at(tab, FLOW, [1895, 1902]))

    go_on(tab, 2, "make sigma 4, and press Enter")
    retype(tab, "sigma value", "4")
    tab.page.keyboard.press("Enter")
    assert first - evidence(tab) == pytest.approx(16, abs=1)
    assert (width_at(tab, FLOW, gap) < width / 2).all()
    assert -np.diff(mean_at(tab, FLOW, [1895, 1902])) < drop / 4

    go_on(tab, 3, "Now make sigma 300")
    retype(tab, "sigma value", "300")
    tab.page.keyboard.press("Enter")
    assert evidence(tab) < first - 10
    assert np.corrcoef(mean_at(tab, FLOW, data["x"]), data["y"])[0, 1] > 0.95
    assert width_at(tab, FLOW, 1930) > 4 * width.max()

    go_on(tab, 4, "Tick “learn” beside sigma")
    learn.click()
    tab.button("Run").click()
    assert evidence(tab) > first - 0.01
    density = tab.layer("density of sigma", "curve")
    assert tab.layer("density of sigma", "estimate")["x0"] == pytest.approx([40], abs=8)
    assert np.ptp(density["x"][density["y"] > density["y"].max() / 2]) > 20
    assert tab.is_in_view("density of sigma")

    go_on(tab, 5, "Untick “learn” beside sigma")
    learn.click()
    retype(tab, "sigma value", "40")
    tab.page.get_by_role("radio", name="adds data").click()
    tab.settle()
    tab.page.mouse.click(*tab.place(FLOW, 1930, 1300))
    tab.see(re.compile("^1 added$"))
    evidence(tab)
    rise = mean_at(tab, FLOW, gap) - mean
    assert width_at(tab, FLOW, 1930) < 0.9 * width[10]
    assert (rise > 0).all() and rise[10] < (1300 - mean[10]) / 2

    expect(tab.page).to_have_url(re.compile("step=5"))
    tab.page.wait_for_timeout(300)  # The address follows the study a moment later.
    tab.page.reload()
    tab.see("step 5 of 5")
    assert len(tab.layer(FLOW, "data")["x"]) == 81
    tab.button("Start again").click()
    tab.see("the idea")
    tab.settle()
    assert len(tab.layer(FLOW, "data")["x"]) == 80
    assert tab.errors == tab.foreign == []


def flatness(tab, kind):
    """A density's width at 90% of its peak over that at 10%, which for a bell is 0.21."""
    expect(tab.page.get_by_role("tabpanel", name="Density").get_by_role("button", name=kind)).to_be_visible()
    curve = tab.layer("position", {"Gaussian": "curve 0", "corrected": "curve 1", "grid": "curve 2"}[kind])
    value = np.linspace(curve["x"][0], curve["x"][-1], 5000)
    density = np.interp(value, curve["x"], curve["y"] / curve["y"].max())
    return (density > 0.9).sum() / (density > 0.1).sum()


@pytest.mark.long
def test_the_lesson_on_expectation_propagation_shows_what_it_says(visit, server):
    tab, gates = open_lesson(visit, server, "2. Expectation propagation"), [0.3333, 0.6667]

    go_on(tab, 1, "Press Run, or press Step")
    tab.button("Run").click()
    first, band = evidence(tab), tab.layer("position", "outer")
    start, before, between = width_at(tab, "position", [0, 0.25, 0.5])
    at_gates = width_at(tab, "position", gates)
    assert before < 0.75 * start
    assert at_gates == pytest.approx([(band["y2"] - band["y1"]).min()] * 2, rel=0.1)
    assert between > 1.5 * at_gates.max()

    go_on(tab, 2, "click the band at the first gate")
    tab.page.get_by_role("radio", name="shows the density").click()
    x, y = tab.place("position", gates[0], 0)
    tab.page.mouse.click(x - 2, y)  # No hand is exact.
    tab.settle()
    assert flatness(tab, "Gaussian") == pytest.approx(0.21, abs=0.02)
    assert flatness(tab, "corrected") > 0.3
    assert tab.is_in_view("position")

    go_on(tab, 3, "choose “Exact grid”")
    tab.choose("method", "Exact grid")
    tab.button("Run").click()
    exact = stated_evidence(tab, "Exact grid")  # Its projections are slow, and need not be waited for.
    assert abs(exact - first) == pytest.approx(0.3, abs=0.1)
    assert flatness(tab, "grid") == pytest.approx(flatness(tab, "corrected"), abs=0.08)

    go_on(tab, 4, "make gate 0.05")
    tab.choose("method", "Expectation propagation")
    retype(tab, "gate value", "0.05")
    tab.button("Run").click()
    assert first - evidence(tab) == pytest.approx(3.1, abs=0.1)
    tab.open_tab("About this method")  # The density has the same name as the band.
    assert (width_at(tab, "position", gates) < at_gates / 4).all()
    assert tab.errors == tab.foreign == []
