"""A long random walk through one visit, with all that a visitor relies on checked after each step.

`WALK_SEED` (0) and `WALK_STEPS` (100) choose the walk. A failure lists the steps that led to it.
"""

import os
import random
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytest
from playwright.sync_api import TimeoutError

SEED, STEPS = int(os.environ.get("WALK_SEED", 0)), int(os.environ.get("WALK_STEPS", 100))

WINDOWS = {"Coal-mining disasters": (1851, 1963), "The Nile's level": (1871, 1970), "Which side?": (0, 10)}
LIKELIHOODS = ["Gaussian measurements", "Poisson counts", "Cox events", "Hawkes events"]
SCREENS = [(1366, 768), (1280, 800), (820, 1100)]
DISOWNED = re.compile("The controls have changed|do not match the controls|^out of date$")
BROKEN = re.compile(r"Unexpected \w+|could not be drawn")
MODEL = ("Data/", "Prior/", "Parameters/", "Likelihoods/", "Method/")
UNBOUNDED = {"prior", "prior median", "prior paths", "picked", "frame"}  # Layers that no axis is scaled to.


class Upload(NamedTuple):
    name: str
    text: str
    window: tuple[float, float]


def table(name, header, times, values=None):
    rows = map(str, times) if values is None else map("{},{:.3f}".format, times, values)
    return Upload(name, "\n".join([header, *rows]), (times[0], times[-1]))


_NOISE = np.random.default_rng(0).normal(size=60)
UPLOADS = [
    table("levels.csv", "day,level", np.arange(500, 560), 300 + _NOISE.cumsum()),
    table("nile.csv", "year,volume", np.arange(2000, 2060), 5 + _NOISE),  # It has a sample's name.
    table("arrivals.csv", "time", (100 + np.abs(_NOISE).cumsum()).round(3)),
]


def posterior(plots):
    """Numbers that tell one drawn fit from another, or None if none is drawn."""
    means = [layer["y"] for plot in plots for layer in plot["layers"] if layer["name"] in ("mean", "spiky mean")]
    return means[0] if means else None


def is_over_time(plot):
    return any(layer["name"] in ("prior", "outer", "events") for layer in plot["layers"])


def axis_faults(plot, is_zoomed):
    """How a plot's axes fail to hold its own data."""
    (left, right), (bottom, top) = plot["x"], plot["y"]
    if min(plot["size"]) < 20 or not (left < right and bottom < top):
        yield f"has no room: {plot['size']} pixels for {plot['x']} by {plot['y']}"
        return
    own = [each for each in plot["layers"] if each["name"] not in UNBOUNDED]
    own = own or [each for each in plot["layers"] if each["name"] == "prior"]
    if not own:
        yield "is blank"
        return
    xs = np.concatenate([each["x"] for each in plot["layers"]])
    ys = np.concatenate([each["y"] for each in own])
    filled = (min(xs.max(), right) - max(xs.min(), left)) / (right - left)
    # An objective leaves room for the iterations to come, and an estimate with no density yet is one upright.
    is_growing = plot["name"] == "iteration" or np.ptp(xs) == 0
    if filled < (0 if is_growing else 0.9 if is_over_time(plot) else 0.5):
        yield f"has x from {left:g} to {right:g} for data from {xs.min():g} to {xs.max():g}"
    if len(ys) and (ys.max() < bottom or ys.min() > top):
        yield f"has y from {bottom:g} to {top:g} for data from {ys.min():g} to {ys.max():g}"
    for layer in own if not (is_zoomed and is_over_time(plot)) else ():
        if layer["name"] in ("data", "events", "mean", "dots", "estimate") and not all(
            left <= x <= right for x in layer["x"]
        ):
            yield f"cuts off its {layer['name']} at x from {left:g} to {right:g}"
        if layer["name"] == "data" and not all(bottom <= y <= top for y in layer["y"]):
            yield f"cuts off its data at y from {bottom:g} to {top:g}"


def differences(before, after):
    """The settings that both hold, with other values. Controls of one name can be matched only if as many show."""
    shared = (key for key in before if len(after.get(key, ())) == len(before[key]))
    return {key: (before[key], after[key]) for key in shared if before[key] != after[key]}


class Step(NamedTuple):
    """What was done, the starts of the names of the settings that it may change, and whether it may end the fit."""

    words: str
    changes: tuple[str, ...] = ()
    replaces_fit: bool = False


class Walk:
    """Each action is a generator, which yields a `Step` after each thing that it does."""

    def __init__(self, tab, seed):
        self.tab, self.page, self.random, self.trail = tab, tab.page, random.Random(seed), []
        self.window = WINDOWS["Coal-mining disasters"]  # Of the data that the controls name.
        self.settings = {}  # As each was last seen, whether or not its fold is open now.
        self.fit, self.fitted = None, {}  # The fit that was last drawn, and the settings when it appeared.
        self.zoom = None  # The limits of time, if the walk has zoomed in.

    def take(self, count):
        weights = {self.fold: 5, self.switch_tab: 4, self.run: 4, self.stop: 2, self.example: 2, self.likelihood: 2}
        weights |= {self.typo: 2, self.value: 2, self.zoom_in_or_out: 2, self.upload: 1, self.menu: 1, self.resize: 1}
        self.check(Step("arrive"))
        while len(self.trail) <= count:
            for step in self.random.choices(list(weights), list(weights.values()))[0]():
                self.check(step)

    def check(self, step):
        self.trail.append(step.words)
        try:
            self.tab.settle()
        except TimeoutError:
            self.report(
                [f"Stuck: the page is still busy, and says {self.page.get_by_role('status').all_inner_texts()}"]
            )
        for _ in range(4):  # Bokeh follows a change of size a little later.
            plots, settings = self.page.evaluate("[seen.plots(), seen.settings()]")
            if not (faults := list(self.faults(step, plots, settings))):
                break
            self.page.wait_for_timeout(300)
        else:
            self.report(faults)
        self.settings = {key: value for key, value in self.settings.items() if not key.startswith(step.changes)}
        self.settings |= settings
        fit = posterior(plots)
        if fit is not None and fit != self.fit and not self.says(DISOWNED):
            self.fitted = dict(self.settings)
        self.fit = fit

    def report(self, faults):
        steps = (f"{number}. {words}" for number, words in enumerate(self.trail))
        pytest.fail("\n".join([*faults, "after these steps:", *steps]), pytrace=False)

    def says(self, words):
        return self.page.get_by_text(words).filter(visible=True).all_inner_texts()

    def faults(self, step, plots, settings):
        yield from (f"Covered: {each}" for each in self.page.evaluate("seen.covered()"))
        for plot in plots:
            yield from (f"Axes: {plot['name']!r} {each}" for each in axis_faults(plot, self.zoom is not None))
        if not self.says(DISOWNED):
            yield from (f"Not of the controls: {each}" for each in self.strangers(plots, settings))
        for key, (before, after) in differences(self.settings, settings).items():
            if not key.startswith(step.changes):
                yield f"Lost: {key} was {before}, and is {after}"
        if self.fit is not None and not step.replaces_fit and posterior(plots) is None:
            yield "Lost: the fit"
        times = next((plot["x"] for plot in plots if is_over_time(plot)), self.zoom)
        if self.zoom and not step.changes and times != self.zoom:
            yield f"Lost: the zoom to {self.zoom}"
        yield from (f"Error: {each}" for each in [*self.tab.errors, *self.tab.foreign, *self.says(BROKEN)])

    def strangers(self, plots, settings):
        """What is drawn, with no word of warning, and yet is not of the study in the controls."""
        bands = [plot for plot in plots if is_over_time(plot)]
        if not bands and not self.page.get_by_role("alert").filter(has_text=re.compile(r"\w")).count():
            yield "there is no band, and no error"
        for plot in bands:
            times = np.concatenate([layer["x"] for layer in plot["layers"]])
            if [times.min(), times.max()] != pytest.approx(self.window, abs=0.1 * np.ptp(self.window)):
                yield f"{plot['name']!r} runs from {times.min():g} to {times.max():g}, and the data over {self.window}"
        if self.fit is not None and posterior(plots) == self.fit:
            changed = {key: pair for key, pair in differences(self.fitted, settings).items() if key.startswith(MODEL)}
            if changed and not self.says("(refit)"):
                yield f"the fit is from before {changed}"
        parameters = {found[1] for key in settings if (found := re.search(r"/(\w+) value$", key))}
        known = parameters | {plot["name"] for plot in bands}  # Compare has the densities of the states too.
        for plot in plots if parameters else ():
            if (found := re.fullmatch(r"density of (\w+)", plot["name"])) and found[1] not in known:
                yield f"{plot['name']!r}, though the parameters are {parameters}"

    def pick(self, locator):
        """One of the visible matches, or None."""
        found = locator.filter(visible=True).all()
        return self.random.choice(found) if found else None

    def fold(self):
        folds = self.page.get_by_role("button", name=re.compile("^[▸▾]"))
        headings = self.page.get_by_role("heading").get_by_role("button")
        closed = headings.and_(self.page.locator("[aria-expanded=false]"))
        switch = self.pick(closed) or self.pick(headings if self.random.random() < 0.2 else folds) or self.pick(folds)
        words = switch.inner_text()
        switch.click()
        yield Step(f"press {words!r}")

    def tabs(self):
        return self.page.get_by_role("tab")

    def switch_tab(self):
        if head := self.pick(self.tabs()):
            words = head.inner_text()
            head.click()
            yield Step(f"open the tab {words}")

    def menu(self):
        title = self.random.choice(["Gallery", "Lessons", "Open", "Save", "Share"])
        self.tab.button(title).click()
        yield Step(f"open the menu {title}")
        self.page.keyboard.press("Escape")
        yield Step("press Escape")

    def resize(self):
        width, height = self.random.choice(SCREENS)
        self.page.set_viewport_size({"width": width, "height": height})
        yield Step(f"resize to {width} by {height}")

    def run(self):
        is_refused = bool(self.says("do not match the controls"))
        self.tab.button("Run").click()
        yield Step("Run", replaces_fit=not is_refused)
        if self.says(re.compile(r"iteration \d+, converged")) and not is_refused:
            assert self.fit is not None, f"A fit has converged, and is not drawn, after {self.trail}"
            if not self.says(DISOWNED):
                self.fitted = dict(self.settings)

    def stop(self):
        start = self.random.choice(["Run", "Step"])
        self.tab.button(start).click()
        if start == "Step":
            yield Step("Step", replaces_fit=True)
        with suppress(TimeoutError):  # The fit may have ended, or been refused.
            self.tab.button("Stop").click(timeout=700)
        yield Step("Stop" if start == "Step" else "Run, and Stop at once", replaces_fit=start == "Run")
        if not self.says(DISOWNED):
            self.fitted = dict(self.settings)

    def example(self):
        title, left = self.random.choice(list(WINDOWS)), (self.window, self.settings, self.fit, self.fitted)
        self.tab.open_example(title)
        self.window, self.zoom = WINDOWS[title], None
        yield Step(f"open {title}", ("",), replaces_fit=True)
        if self.says("was put aside") and self.random.random() < 0.4:
            self.tab.button("Undo").first.click()
            self.window, self.settings, self.fit, self.fitted = left
            yield Step("Undo", ("//",))

    def likelihood(self):
        if choice := self.pick(self.page.get_by_role("combobox", name="kind of likelihood")):
            choice.select_option(label=(title := self.random.choice(LIKELIHOODS)))
            yield Step(f"choose {title}", ("Likelihoods/", "Parameters/", "Data//kind", "//"), replaces_fit=True)

    def typo(self):
        """A slip in a formula, perhaps with Run, and then its mending, which must bring everything back."""
        if not (box := self.pick(self.page.get_by_role("textbox", name=re.compile(r"^(drift.*formula|drift|sd)$")))):
            return
        right, before, fit = box.input_value(), dict(self.settings), self.fit
        was_current = not self.says(DISOWNED)
        is_name = "*" in right and self.random.random() < 0.5  # As `ax` for `a*x`, which is a new parameter.
        wrong = right.replace("*", "") if is_name else f"{right} * ("
        box.fill(wrong)
        box.press("Enter")
        yield Step(f"type {wrong!r} for {right!r}", MODEL, replaces_fit=is_name)
        if not is_name and self.random.random() < 0.7:
            self.tab.button("Run").click()
            yield Step("Run with the typo")
        box.fill(right)
        box.press("Enter")
        self.settings, self.fit = before, fit
        yield Step(f"type {right!r} again")
        if was_current and self.says(DISOWNED):
            self.report(["Lost: the plots are still out of date, though the typo has been mended"])

    def value(self):
        if box := self.pick(self.page.get_by_role("textbox", name=re.compile(r"^\w+ value$"))):
            name = re.search(r'"(\w+) value"', box.aria_snapshot())[1]
            text = f"{float(box.input_value() or 1) * self.random.choice([0.7, 1.5]):.3g}"
            box.fill(text)
            box.press("Enter")
            # Simulated data follow the parameters, and a fit of other data is not drawn.
            is_simulated = self.page.get_by_role("checkbox", name="Simulate data", checked=False).count() == 0
            yield Step(f"make {name} {text}", (f"Parameters/{name}/", f"//{name} value"), replaces_fit=is_simulated)

    def can_upload(self):
        return self.page.get_by_label("upload a file").count()

    def upload(self):
        if self.can_upload():
            file = self.random.choice(UPLOADS)
            self.tab.upload(file.name, file.text)
            self.page.wait_for_timeout(200)  # The browser reads the file before it tells the page.
            self.reset_zoom()
            self.window = file.window
            yield Step(f"upload {file.name}", (*MODEL[:4], "Method//method", "//"), replaces_fit=True)

    def reset_zoom(self):
        if self.zoom and self.tab.button("Reset the zoom").count():
            self.tab.button("Reset the zoom").first.click()
        self.zoom = None

    def zoom_in_or_out(self):
        if self.zoom:
            self.reset_zoom()
            words = "reset the zoom"
        elif self.tab.button("Zoom in").count():
            self.tab.button("Zoom in").first.click()
            self.zoom = next(plot["x"] for plot in self.page.evaluate("seen.plots()") if is_over_time(plot))
            words = "zoom in"
        else:
            return
        self.page.wait_for_timeout(200)  # The page waits for a zoom to end before it asks for detail.
        yield Step(words)


@pytest.mark.long
def test_a_random_walk_breaks_nothing(visit, server):
    tab = visit(f"{server}/apps", *SCREENS[0])
    tab.see("Ready")
    tab.page.get_by_role("checkbox", name="Slow start").uncheck()
    Walk(tab, SEED).take(STEPS)
