"""The tabs of further views, below the plots."""

import panel as pn
import xarray as xr

from engines.sequel import PROGRESS
from explorer.panels import look
from explorer.panels.comparing import Comparing
from explorer.panels.session import Command, Session
from explorer.panels.stream import Stream
from explorer.panels.views import VIEWS, View, comparison
from explorer.panels.views.view import shown_series
from explorer.plots.chart import Chart

_TABS = f"""
.bk-header {{ border-bottom: 1px solid {look.RULE} !important; flex-wrap: wrap; }}
.bk-tab {{ font: 15px {look.FONT}; color: {look.MUTED}; border: none !important; padding: 6px 14px; }}
.bk-tab.bk-active {{ color: {look.ACCENT}; font-weight: 600; box-shadow: inset 0 -3px {look.ACCENT}; }}
"""
_TONES = {"good": "heading", "fair": "warning", "poor": "error", "unknown": "warning"}


class _Offer:
    """The button that asks for a sequel, with its progress and its headline."""

    def __init__(self, section: str, label: str, command: Command) -> None:
        self._section, self._label = section, label
        self._button = pn.widgets.Button(label=label, stylesheets=look.BUTTON, margin=0, min_width=90)
        self._button.on_click(lambda event: command(lambda session: session.ask(section)))
        self._progress = look.Text(tone="muted")
        bold = {"font-size": "16px", "font-weight": "600"}
        self._headlines = {outcome: look.Text(tone=tone, styles=bold) for outcome, tone in _TONES.items()}
        self.view = look.line(self._button, self._progress, *self._headlines.values(), gap=12)

    def show(self, result: xr.DataTree, session: Session | None) -> None:
        said = result[self._section].attrs if self._section in result.children else {}
        is_busy = session is not None and session.followers[self._section].is_busy and PROGRESS in said
        reason = session.why_no_sequel if session else ""
        self._button.param.update(label="Cancel" if is_busy else self._label, disabled=bool(reason) and not is_busy)
        self._progress.say(said.get(PROGRESS, "" if said else reason))
        for outcome, text in self._headlines.items():
            text.say(said.get("headline", "") if said.get("outcome", "good") == outcome else "")


class _Tab:
    def __init__(self, view: View, command: Command) -> None:
        self._view, self.stream = view, Stream(tall=view.is_tall)
        self._read: tuple[xr.Dataset, str | None] | None = None
        self._text = look.Text(styles={"max-width": "100ch", "line-height": "1.45"})
        self._offer = view.offer and _Offer(*view.offer, command)
        self.body = look.stack(margin=(8, 0, 0, 0), min_height=60)

    def show(self, result: xr.DataTree, session: Session | None) -> None:
        if self._offer:
            self._offer.show(result, session)
        if self._view.reads:
            read, self._read = self._read, (result[self._view.reads].to_dataset(), shown_series(result))
            if read is not None and read[1] == self._read[1] and read[0].identical(self._read[0]):
                return
        drawn = self._view.draw(result)
        if isinstance(drawn, str):
            self._text.say(drawn)
            self.stream.show([])
        elif isinstance(drawn, list) and all(isinstance(each, Chart) for each in drawn):
            self._text.say(self._view.caption(result))
            self.stream.show(drawn)
        else:
            self.body.objects = [pn.panel(drawn)]
            return
        look.fill(self.body, [*([self._offer.view] if self._offer else []), self._text, self.stream.view])


class Tabs:
    def __init__(self, command: Command) -> None:
        self.view = pn.Tabs(stylesheets=[_TABS], dynamic=True, **look.WIDE)
        self.wanted = ""  # The title of a tab to open, once it is there.
        self._command, self._titles = command, list[str]()
        self._tabs: dict[str, _Tab | Comparing] = {}

    def tab(self, title: str) -> _Tab | Comparing:
        if title not in self._tabs:
            view = next(view for view in VIEWS if view.title == title)
            self._tabs[title] = Comparing(self._command) if view is comparison.VIEW else _Tab(view, self._command)
        return self._tabs[title]

    def show(self, result: xr.DataTree | None, session: Session | None) -> None:
        titles = [view.title for view in VIEWS if result is not None and view.applies(result)]
        self.view.visible = bool(titles)
        if titles and titles != self._titles:
            self.wanted = self.wanted or (self._titles[self.view.active] if self.view.active else "")
            self.view.param.active.bounds = (0, None)  # Panel's own follow the tabs too late.
            self._titles, self.view.active = titles, 0
            self.view[:] = [(title, self.tab(title).body) for title in titles]
        if self.wanted in titles:
            self.view.param.active.bounds = (0, None)
            self.view.active, self.wanted = titles.index(self.wanted), ""
        if result is not None and titles:
            self.tab(titles[self.view.active]).show(result, session)
