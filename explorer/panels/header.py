"""The bar along the top: the gallery, and saving."""

import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path

import panel as pn
import xarray as xr

from explorer.builders.study import Study
from explorer.fitting import save
from explorer.panels import look
from explorer.samples import examples

_OWN = "Your own study"


class Header:
    def __init__(
        self, study: Callable[[], Study], result: Callable[[], xr.DataTree | None], choose: Callable[[str], None]
    ) -> None:
        self._study, self._result, self._is_syncing = study, result, False
        self._examples = {title: name for name, title in examples().items()}
        self.gallery = pn.widgets.Select(label="Example", stylesheets=look.UNLABELLED, width=320, margin=0)
        look.on_value(self.gallery, lambda name: choose(name) if name and not self._is_syncing else None)
        options = {"height": 30, "width": 112, "margin": 0, "stylesheets": look.BUTTON}
        self.save_study = pn.widgets.FileDownload(
            label="Save study", callback=self._study_file, filename="study.toml", **options
        )
        self.save_result = pn.widgets.FileDownload(
            label="Save result", callback=self._result_file, filename="result.nc", **options
        )
        self.description = look.Text(tone="muted", styles={"font-size": "14px"})
        name = look.Text("Driftscope", "title", sizing_mode=None, width=350)
        styles = {"padding": "8px 14px", "border-bottom": f"1px solid {look.RULE}"}
        self.view = look.line(
            name, self.gallery, pn.layout.HSpacer(), self.save_study, self.save_result, gap=8, styles=styles
        )

    def show(self, is_valid: bool) -> None:
        study = self._study()
        own = {} if study.title in self._examples else {study.title or _OWN: ""}
        self._is_syncing = True
        self.gallery.param.update(options=own | self._examples, value=self._examples.get(study.title, ""))
        self._is_syncing = False
        self.description.say(study.description)
        stem = "_".join(re.findall(r"[a-z0-9]+", study.title.lower()))[:60] or "study"
        self.save_study.param.update(filename=f"{stem}.toml", disabled=not is_valid)
        self.save_result.param.update(filename=f"{stem}.nc", disabled=self._result() is None)

    def _study_file(self) -> io.BytesIO:
        return io.BytesIO(self._study().to_toml().encode())

    def _result_file(self) -> io.BytesIO:
        with tempfile.TemporaryDirectory() as folder:
            save(self._result() or xr.DataTree(), path := Path(folder, "result.nc"))
            return io.BytesIO(path.read_bytes())
