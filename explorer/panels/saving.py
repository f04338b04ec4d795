"""Save: the study, the result, and what can be made of it."""

import asyncio
import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn

from explorer.exports.formats import content
from explorer.panels import look
from explorer.panels.session import Session
from explorer.worker import as_input_error

_FILES = {
    ".toml": ("Save study", "The settings. It names the data but does not hold them."),
    ".nc": ("Save result", "The fit, its study and your uploads, to reopen later."),
    ".html": ("Report", "Every plot and table, in one file that works offline."),
    ".csv": ("Bands", "Mean, sd and quantiles at every time."),
    ".svg": ("Figure", "The bands and the parameters, to scale or edit."),
    ".zip": ("Script and data", "A Python script that reproduces the result."),
}
_BUTTON: dict[str, Any] = {"height": 30, "width": 136, "margin": 0, "stylesheets": look.BUTTON}
_PICTURE = """
const views = [...Bokeh.index.all_views()].filter(
    view => view.model.type == "Figure" && view.model.document == cb_obj.origin.document
        && view.el.isConnected && view.el.checkVisibility({visibilityProperty: true})
)
const boxes = views.map(view => view.el.getBoundingClientRect())
const [left, top] = ["left", "top"].map(side => Math.min(...boxes.map(box => box[side])))
const [right, bottom] = ["right", "bottom"].map(side => Math.max(...boxes.map(box => box[side])))
const canvas = document.createElement("canvas"), scale = devicePixelRatio
Object.assign(canvas, {width: scale * (right - left), height: scale * (bottom - top)})
const context = canvas.getContext("2d")
context.scale(scale, scale)
context.fillStyle = "white"
context.fillRect(0, 0, right - left, bottom - top)
views.forEach((view, index) => {
    const box = boxes[index]
    context.drawImage(view.export("png").canvas, box.left - left, box.top - top, box.width, box.height)
})
const anchor = document.createElement("a")
Object.assign(anchor, {href: canvas.toDataURL(), download: cb_obj.origin.tags[0]})
anchor.click()
"""


class Saving:
    def __init__(self, session: Callable[[], Session], series: Callable[[], str | None]) -> None:
        self._session, self._series = session, series
        self.note, self.failure = look.Text(tone="warning"), look.Text(tone="error")
        self.buttons = {
            suffix: pn.widgets.FileDownload(
                label=label,
                callback=partial(self._file, suffix),
                filename=f"study{suffix}",
                **_BUTTON,
            )
            for suffix, (label, _) in _FILES.items()
        }
        self.picture = pn.widgets.Button(label="Picture", **_BUTTON)
        self.picture.js_on_click(code=_PICTURE)
        rows: list[Any] = [(self.buttons[suffix], suffix, words) for suffix, (_, words) in _FILES.items()]
        rows.insert(-1, (self.picture, ".png", "The plots as they are on the page, with your zoom."))
        lines = (
            look.line(button, look.Text(suffix, "value", sizing_mode=None, width=48), look.Text(words, "muted"), gap=10)
            for button, suffix, words in rows
        )
        self.view = look.stack(*lines, self.note, self.failure, gap=7)

    def show(self, is_valid: bool) -> None:
        session = self._session()
        stem = "_".join(re.findall(r"[a-z0-9]+", session.study.title.lower()))[:60] or "study"
        for suffix, button in self.buttons.items():
            is_ready = is_valid if suffix == ".toml" else session.has_result
            button.param.update(filename=stem + suffix, disabled=not is_ready)
        self.picture.param.update(tags=[f"{stem}.png"], disabled=all(each is None for each in session.shown()))
        if not session.has_result:
            self.note.say("Press Run to have a result to save.")
        else:
            self.note.say("The result is of the study as it was before your last changes." * session.is_stale)

    async def _file(self, suffix: str) -> io.BytesIO:
        self.failure.say("")
        try:
            # A large table takes seconds, and other visitors share this thread.
            return io.BytesIO(await asyncio.to_thread(self._maker(suffix)))
        except Exception as error:
            self.failure.say(f"That could not be saved. {as_input_error(error)}")
            raise

    def _maker(self, suffix: str) -> Callable[[], bytes]:
        session = self._session()
        if suffix == ".toml" or (result := session.result) is None:
            return session.study.to_toml().encode
        prior, shown = session.shown()
        if shown is not None and "marginals" in shown.children:  # Perhaps at a time that was clicked.
            result = result.copy()
            result["marginals"] = shown["marginals"].copy()
        series = None if shown is None else self._series()
        return partial(content, result, suffix, series, None if session.is_stale else prior)
