"""The controls of the data."""

from collections.abc import Callable, Iterator
from functools import partial

import panel as pn
from panel.viewable import Viewable

from explorer.builders.builder import Builder
from explorer.panels import look
from explorer.panels.edits import Edits
from explorer.panels.form import Message, Place
from explorer.panels.section import Section
from explorer.panels.uploading import upload_fold


class DataSection(Section):
    title = "Data"

    def __init__(self, edits: Edits, touched: Callable[[], None]) -> None:
        super().__init__(edits, touched)
        self.simulate = look.Tick("Simulate data", action=edits.simulate)
        self._footer = look.stack(look.line(self.simulate, pn.layout.HSpacer(), look.link("+ table", edits.add_table)))
        self._titles: dict[Builder, tuple[pn.Row, look.Text]] = {}
        self._message = Message(self._footer)

    def _card(self, builder: Builder) -> Viewable:
        if builder is self._study.simulate:
            return self.form(builder, fold="simulation and true values").view
        name, form = look.Text(tone="heading", styles={"font-size": "14px"}), self.form(builder)
        title = look.line(name, look.link("remove table", lambda: self._edits.remove_table(builder)))
        self._titles[builder] = title, name
        form.view[1:1] = upload_fold("upload a file", partial(self._edits.upload, builder))
        return look.stack(title, form.view)

    def sync(self) -> None:
        study = self._study
        self.simulate.check(study.simulate is not None)
        self._show(*study.data, self._footer, study.simulate)
        self._titles = {source: self._titles[source] for source in study.data}
        for source, (title, name) in self._titles.items():
            title.visible = len(study.data) > 1
            name.say(str(source.values()["name"]))

    def places(self) -> Iterator[Place]:
        yield Place(("data",), self._message)
        for index, source in enumerate(self._study.data):
            yield from self.form(source).places("data", index)
        # An error that concerns all the tables names none.
        windowed = next((source for source in self._study.data if source.values()["window"]), self._study.data[0])
        yield from self.form(windowed).places("data")
        if self._study.simulate:
            yield from self.form(self._study.simulate).places("simulate")
