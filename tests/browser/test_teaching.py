"""Themes, presentation, the keyboard, a teacher's link, lessons, and clicks that change the data."""

import io
import re

import pytest
from PIL import Image
from playwright.sync_api import expect

FLOW = "flow (10⁸ m³ a year)"
LAYER = "figure.renderers.find(each => each.name == '{}').data_source.data"
VIEW = "Bokeh.index.find_one(figure)"


@pytest.fixture(scope="module")
def server(serve):
    with serve(["panel", "serve", "apps/", "--port=0", "--address=localhost"], r"http://localhost:\d+") as address:
        yield f"{address}/apps"


def place(tab, x, y):
    script = f"""(frame => {{
        const box = {VIEW}.canvas_view.el.getBoundingClientRect()
        return [box.left + frame.x_scale.compute({x}), box.top + frame.y_scale.compute({y})]
    }})({VIEW}.frame)"""
    return tab.figure(FLOW, script)


def lightness(tab, x, y):
    return Image.open(io.BytesIO(tab.page.screenshot())).convert("L").getpixel((x, y))


def wait_for_mean(tab, year, condition):
    mean = f"(data => data.y[[...data.x].findIndex(x => x >= {year})])({LAYER.format('mean')})"
    tab.figure(FLOW, f"{mean} {condition}")


@pytest.mark.long
def test_a_lesson_is_taken_by_keyboard_and_its_clicks_travel_in_a_teachers_link(visit, server):
    tab = visit(f"{server}?lesson=priors")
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

    tab.page.get_by_role("radio", name="adds data").check()
    tab.see("Click in a plot to add")
    tab.page.mouse.click(*place(tab, 1930, 1300))
    wait_for_mean(tab, 1930, "> 980")
    tab.page.get_by_role("radio", name="adds data").press("ArrowRight")
    tab.button("▸ type it").press("Enter")
    expect(tab.button("▾ type it")).to_be_focused()
    tab.page.get_by_role("textbox", name="at time").fill("1913")
    tab.button("Remove the nearest").press("Enter")
    tab.see("Removed the observation at 1913.")
    tab.button("Undo").click()
    tab.see(re.compile("^1 added$"))

    tab.page.locator(".bk-tab").first.press("End")
    expect(tab.page.locator(".bk-tab.bk-active")).to_have_text("About this method")
    expect(tab.page.locator(".bk-tab.bk-active")).to_be_focused()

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

    margin, axis = (int(place(tab, 1871, 1000)[0]) - 78, int(place(tab, 1871, 1000)[1]) + 60), f"{VIEW}.frame.bbox"
    assert lightness(tab, *margin) < 40 and lightness(tab, 5, 5) < 40
    tab.page.get_by_role("combobox", name="Theme").select_option(label="System theme")
    expect(tab.page.locator(".theme-system")).to_be_attached()
    assert lightness(tab, *margin) > 240
    tab.page.emulate_media(color_scheme="dark")
    assert lightness(tab, *margin) < 40
    tab.page.get_by_role("combobox", name="Theme").select_option(label="Light theme")
    tab.button("Present").click()
    expect(tab.page).to_have_url(re.compile("(?=.*theme=light)(?=.*present=1)(?=.*hide=method)(?=.*lesson=priors)"))
    tab.figure(FLOW, f"{axis}.width > 1050")
    assert tab.figure(FLOW, f"{VIEW}.axis_views[0].visuals.major_label_text.get_text_font_size()") == "18px"
    assert lightness(tab, 5, 5) > 240
    assert tab.errors == tab.foreign == []
