"""Save: the study, the result, and what can be made of it."""

import base64
import re
from contextlib import suppress
from functools import partial
from typing import Any

from engines.errors import InputError
from explorer.background.worker import as_input_error
from explorer.exports.carried import study_of
from explorer.panels.chrome.gallery import study_name
from explorer.panels.nodes import Child, button, group, text
from explorer.panels.reports.formats import content
from explorer.session.visit import Visit

_FILES = {
    ".toml": ("Save study", "The settings. It names the data but does not hold them."),
    ".nc": ("Save result", "The fit, its study and your uploads, to reopen later."),
    ".html": ("Report", "Every plot and table, in one file that works offline."),
    ".csv": ("Bands", "Mean, sd and quantiles at every time."),
    ".svg": ("Figure", "The bands and the parameters, to scale or edit."),
    ".png": ("Picture", "The plots as they are on the page, with your zoom."),
    ".zip": ("Script and data", "A Python script that reproduces the result."),
}


class Saving:
    """The menu Save. A file that has been made waits here for the next frame."""

    def __init__(self, visit: Visit) -> None:
        self._visit, self._failure = visit, ""
        self._download: dict[str, Any] | None = None

    def lines(self, is_valid: bool) -> list[Child]:
        session, lines = self._visit.session, list[Child]()
        for suffix, (label, words) in _FILES.items():
            if suffix == ".png":  # The browser makes it.
                is_blank = all(tree is None for tree in session.shown())
                control = button(label, None, picture=_stem(study_name(session.study)) + suffix, disabled=is_blank)
            else:
                is_ready = is_valid if suffix == ".toml" else session.has_result
                control = button(label, partial(self._make, suffix), disabled=not is_ready)
            lines.append(group("saving", control, text(suffix, "value"), text(words, "muted")))
        if not session.has_result:
            lines.append(text("Press Run to have a result to save.", "warning"))
        elif session.is_stale:
            lines.append(text("The result is of the study as it was before your last changes.", "warning"))
        return [*lines, text(self._failure, "error", role="alert")]

    def take_download(self) -> dict[str, Any] | None:
        """The name and the content of the file that was last asked for, once."""
        download, self._download = self._download, None
        return download

    def _make(self, suffix: str) -> None:
        try:
            name, made = self._file(suffix)
        except Exception as error:
            self._failure = f"That could not be saved. {as_input_error(error)}"
        else:
            self._failure, self._download = "", {"name": name, "data": base64.b64encode(made).decode()}

    def _file(self, suffix: str) -> tuple[str, bytes]:
        """A study is named after its title or its data, and a result after its own study and its method."""
        session = self._visit.session
        name, result = study_name(session.study), session.result
        if suffix == ".toml" or result is None:
            return _stem(name) + suffix, session.study.to_toml().encode()
        if session.is_stale and session.opened is None:
            with suppress(InputError):
                name = study_name(study_of(result))
        prior, shown = session.shown()
        if shown is not None and "marginals" in shown.children:  # Perhaps at a time that was clicked.
            result = result.copy()
            result["marginals"] = shown["marginals"].copy()
        series = None if shown is None else session.series
        made = content(result, suffix, series, None if session.is_stale else prior)
        return f"{_stem(name)}_{result.attrs['method']}{suffix}", made


def _stem(name: str) -> str:
    return "_".join(re.findall(r"[^\W_]+", name.lower()))[:60] or "untitled"
