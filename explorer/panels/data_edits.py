"""The page's edits to a study's tables, each with what must follow from it."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from engines.errors import InputError
from engines.model.clock import is_dated
from engines.model.table import Table
from explorer.builders.builder import Builder, attribute, builder_class
from explorer.builders.study import Study
from explorer.data.observations import Source

_READING = ("file", "encoding", "separator", "decimal", "date_order", "header")


class DataEdits:
    def __init__(self, study: Study) -> None:
        self.study: Any = study  # Its builders get their attributes at run time.
        self._headers = lru_cache(8)(self._read_headers)

    def _read_headers(self, reading: tuple[Any, ...], upload: int) -> tuple[str, ...]:
        with suppress(InputError):
            return self.study.files.headers(Source(**dict(zip(_READING, reading, strict=True))))
        return ()

    def headers(self, source: Any) -> tuple[str, ...]:
        reading = tuple(getattr(source, key) for key in _READING)
        return self._headers(reading, hash(self.study.files.uploads.get(source.file)))

    def table(self, source: Any) -> Table | None:
        with suppress(InputError):
            return self.study.files.table(source.build())[0] if source.file else None
        return None

    def table_names(self) -> list[str]:
        return [source.table_name for source in self.study.data]

    def tables(self, likelihood: Builder) -> list[Table]:
        """Those that a likelihood might read."""
        wanted = getattr(likelihood, "data", None)
        found = (self.table(source) for source in self.study.data if wanted in (None, source.table_name))
        return [table for table in found if table is not None]

    def set_source(self, source: Any, key: str, value: Any) -> None:
        before = getattr(source, attribute(key))
        setattr(source, attribute(key), value)
        if key == "file":
            self._adopt_file(source)
        elif key in (*_READING, "time"):
            self._guess_columns(source)
        elif key == "name":
            for likelihood in self.study.likelihoods:
                if getattr(likelihood, "data", None) == before:
                    likelihood.data = value

    def _pick_columns(self, likelihood: Builder) -> None:
        tables, specs = self.tables(likelihood), likelihood.settings.specs()
        taken = [getattr(each, "column", None) for each in self.study.likelihoods if each is not likelihood]
        columns = [(table, column) for table in tables for column in table.columns]
        columns.sort(key=lambda pair: (pair[1] in taken, pair[0].kind == "events"))
        for key in (key for key, spec in specs.items() if spec.form == "column" and columns):
            table, column = next((pair for pair in columns if pair[1] == getattr(likelihood, key)), columns[0])
            setattr(likelihood, key, column)
            if len(self.study.data) > 1 and "data" in specs:
                likelihood.data = table.name

    def _adopt_file(self, source: Any) -> None:
        """What was said of the old file does not hold for the new one."""
        study, specs = self.study, Source.specs()
        source.param.update(
            **{key: specs[key].default for key in specs if key not in ("file", "kind", "name", "window")}
        )
        if source.file:
            source.window = None
        if len(study.data) == 1:
            study.param.update(title="", description="", labels={})
        self._guess_columns(source)

    def _guess_columns(self, source: Any) -> None:
        study = self.study
        if source.time is None and (headers := self.headers(source)):
            timely = [each for each in headers if any(word in each.lower() for word in ("time", "date", "year"))]
            source.time = (timely or headers)[0]
        if (table := self.table(source)) is not None and is_dated(table.time):
            source.unit = next((each.unit for each in study.data if each.unit), "day")
        for likelihood in study.likelihoods:
            self._pick_columns(likelihood)

    def upload(self, source: Any, name: str, content: bytes) -> None:
        self.study.files.uploads[name] = content
        if source.file == name:
            self.study.revision += 1
        else:
            self.set(source, "file", name)

    def add_table(self) -> None:
        taken = self.table_names()
        name = next(name for number in range(2, len(taken) + 3) if (name := f"table{number}") not in taken)
        if len(taken) == 1:
            for likelihood in self.study.likelihoods:
                if "data" in likelihood.param:
                    likelihood.data = taken[0]
        self.study.data = [*self.study.data, builder_class(Source)(table_name=name)]

    def remove_table(self, source: Any) -> None:
        self.study.data = [each for each in self.study.data if each is not source]
