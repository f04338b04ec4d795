"""The controls of the data."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import panel as pn
from panel.viewable import Viewable

from engines.errors import InputError
from explorer.builders.builder import Builder
from explorer.panels import formulas, look
from explorer.panels.data_preview import Preview
from explorer.panels.edits import Edits
from explorer.panels.form import Message, Place
from explorer.panels.section import Section
from explorer.panels.uploading import paste_fold, upload_fold


class DataSection(Section):
    title = "Data"

    def __init__(self, edits: Edits, touched: Callable[[], None]) -> None:
        super().__init__(edits, touched)
        self.simulate = look.Tick("Simulate data", action=edits.simulate)
        self._footer = look.stack(look.line(self.simulate, pn.layout.HSpacer(), look.link("+ table", edits.add_table)))
        self._titles: dict[Builder, tuple[pn.Row, look.Text]] = {}
        self._message = Message(self._footer)
        self.previews: dict[Builder, Preview] = {}
        self._markers: dict[Builder, pn.widgets.Button] = {}
        self._offer = look.link("Propose a model", self._propose)
        self._undo = look.link("Go back to the model I had", edits.restore_model)
        self._proposed = look.Text("A random walk on the scale of these data is proposed below. Press Run.", "value")
        self._refusal = look.Text(tone="error")
        self._footer[0:0] = [self._proposed, self._offer, self._undo, self._refusal]

    def _card(self, builder: Builder) -> Viewable:
        if builder is self._study.simulate:
            return self.form(builder, fold="simulation and true values").view
        name, form = look.Text(tone="heading", styles={"font-size": "14px"}), self.form(builder)
        title = look.line(name, look.link("remove table", lambda: self._edits.remove_table(builder)))
        self._titles[builder] = title, name
        preview = self.previews[builder] = Preview(self._study.files)
        marker = self._markers[builder] = look.link("", partial(self._mark_missing, builder), visible=False)
        upload, dropper = upload_fold("upload a file", partial(self._receive, self._edits.upload, builder))
        paste, box = paste_fold(partial(self._receive, self._edits.paste, builder))
        form.view[1:1] = [look.line(upload, paste), look.inverted(dropper), box]
        return look.stack(title, form.view, preview.fold.switch, preview.fold.body, marker)

    def _receive(self, edit: Callable[..., None], builder: Builder, *file: str | bytes) -> None:
        edit(builder, *file)
        self.previews[builder].fold.show()

    def _mark_missing(self, source: Builder) -> None:
        if marker := self._edits.suspected_marker(source):
            self._edits.set(source, "missing", [*source.values()["missing"], marker])

    def _propose(self) -> None:
        self._edits.propose(self._edits.modelled_column())
        self._touched()

    def _modelled(self) -> list[str]:
        names = []
        for builder in (self._study.prior, *self._study.likelihoods):
            values = builder.values()
            names += [values.get("column"), *(values.get("columns") or ())]
            with suppress(InputError):
                names += formulas.names_used(builder)
        own = {"t", *formulas.states(self._study.prior), *self._study.parameters} - {
            each.values().get("column") for each in self._study.likelihoods
        }
        return [name for name in names if isinstance(name, str) and name not in own]

    def _sync_source(self, source: Builder) -> None:
        built = None
        with suppress(InputError):
            built = source.build()
        self.previews[source].show(built, self._modelled())
        marker = self._edits.suspected_marker(source) if self.previews[source].fold.is_open else None
        self._markers[source].param.update(label=f"Read {marker} as missing", visible=marker is not None)

    def sync(self) -> None:
        study = self._study
        self.simulate.check(study.simulate is not None)
        self._show(*study.data, self._footer, study.simulate)
        self._titles = {source: self._titles[source] for source in study.data}
        for source, (title, name) in self._titles.items():
            title.visible = len(study.data) > 1
            name.say(str(source.values()["name"]))
            self._sync_source(source)
        self.previews = {source: self.previews[source] for source in study.data}
        self._markers = {source: self._markers[source] for source in study.data}
        edits, has_file = self._edits, bool(study.data[0].values()["file"])
        self._proposed.visible = edits.is_proposed and not edits.refusal and edits.table(study.data[0]) is not None
        self._offer.visible, self._undo.visible = has_file and not edits.is_proposed, bool(edits.replaced)
        self._refusal.say(edits.refusal)

    def places(self) -> Iterator[Place]:
        yield Place(("data",), self._message)
        for index, source in enumerate(self._study.data):
            yield from self.form(source).places("data", index)
        # An error that concerns all the tables names none.
        windowed = next((source for source in self._study.data if source.values()["window"]), self._study.data[0])
        yield from self.form(windowed).places("data")
        if self._study.simulate:
            yield from self.form(self._study.simulate).places("simulate")
