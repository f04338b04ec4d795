"""The page's edits to a study's tables, each with what must follow from it."""

from contextlib import suppress
from copy import copy
from itertools import count
from typing import Any

from engines.errors import InputError
from engines.model.table import Table
from explorer.builders.builder import Builder, attribute, builder_class
from explorer.builders.study import Study
from explorer.builders.study_file import AFTERWARDS
from explorer.data.numerals import suspected_code
from explorer.data.observations import READING, TIME_PARTS, Source
from explorer.data.roles import guess_roles
from explorer.data.split_time import ROW
from explorer.data.tables import RawTable
from explorer.samples import examples

_MODEL, _FITTING = ("prior", "parameters", "likelihoods"), ("method", "simulate", *AFTERWARDS)


def _model(study: Study) -> str:
    builders = [study.prior, *study.likelihoods, *study.parameters.values()]
    return repr([list(study.parameters), *(each and (each.settings, each.values()) for each in builders)])


class DataEdits:
    """A model that the user has not touched, an example's or a proposed one, gives way to one for uploaded data."""

    def __init__(self, study: Study) -> None:
        self.study: Any = study  # Its builders get their attributes at run time.
        self.replaced: dict[str, Any] = {}  # What a proposal took the place of.
        self._replaced_kind = ""
        self._yielding = ""  # The model, as long as it follows the data.
        self._proposed = ""
        self.refusal = ""  # Why the last proposal failed, though the table could be read.

    def _raw(self, source: Any) -> RawTable | None:
        with suppress(InputError):
            reading = Source(file=source.file, **{key: getattr(source, key) for key in READING})
            return self.study.files.raw(reading) if source.file else None
        return None

    def headers(self, source: Any) -> tuple[str, ...]:
        return () if (raw := self._raw(source)) is None else raw.columns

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
        before, follows = getattr(source, attribute(key)), self._yielding == _model(self.study)
        is_first_reading = key == "file" or (key in READING and (bool(self.refusal) or self.table(source) is None))
        setattr(source, attribute(key), value)
        self.refusal = ""
        if key == "file":
            self._adopt_file(source, keeps_unit=not follows)
        if key in ("file", *READING, "time", *TIME_PARTS):
            self._guess_columns(source, key, is_first_reading, guess_kind=follows and is_first_reading)
        if follows and len(self.study.data) == 1 and key != "name":
            self._follow_data(None if is_first_reading or key == "derived" else self.modelled_column())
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

    def _adopt_file(self, source: Any, keeps_unit: bool) -> None:
        """What was said of the old file does not hold for the new one."""
        study, kept = self.study, ("file", "kind", "name", "window", *["unit"] * keeps_unit)
        source.param.update(**{key: copy(spec.default) for key, spec in Source.specs().items() if key not in kept})
        if source.file:
            source.window = None
        if len(study.data) == 1:
            study.param.update(title="", description="", labels={})

    def _guess_columns(self, source: Any, key: str, is_first_reading: bool, guess_kind: bool) -> None:
        """Fill in what the edit of `key` leaves open, and never undo the edit itself."""
        if (raw := self._raw(source)) is not None:
            if key in READING and source.time not in (None, ROW) and raw.find(source.time) is None:
                source.time = None
            is_new_time = key == "time" or source.time is None
            if is_new_time:
                source.param.update(dict.fromkeys(TIME_PARTS))
            keys = ["time", "unit", *TIME_PARTS * is_new_time, *("series", "kind") * is_first_reading]
            with suppress(InputError):
                guessed = guess_roles(raw, source.build(), guess_kind)
                if "unit" in guessed:
                    guessed["unit"] = next((each.unit for each in self.study.data if each.unit), guessed["unit"])
                source.param.update({each: guessed[each] for each in keys if each in guessed})
        for likelihood in self.study.likelihoods:
            self._pick_columns(likelihood)

    def upload(self, source: Any, name: str, content: bytes) -> None:
        study = self.study
        study.files.uploads[name] = content
        if source.file == name:
            study.revision += 1
            if self._yielding == _model(study):
                self.set_source(source, "file", name)
            return
        same = [example for example, title in examples().items() if title == study.title]
        if len(study.data) == 1 and (not study.likelihoods or _model(study) in map(_model, map(Study.example, same))):
            self._yielding, self._replaced_kind = _model(study), source.kind
        self.set_source(source, "file", name)

    def paste(self, source: Any, content: bytes) -> None:
        """Each paste is a file of its own, since it need not have the columns of the last."""
        names = (f"pasted{number if number > 1 else ''}.txt" for number in count(1))
        self.upload(source, next(name for name in names if name not in self.study.files.uploads), content)

    def modelled_column(self) -> str | None:
        """The column of the first table that the model explains."""
        table, columns = (
            self.table(self.study.data[0]),
            (getattr(each, "column", None) for each in self.study.likelihoods),
        )
        return next((each for each in columns if table is not None and each in table.columns), None)

    @property
    def is_proposed(self) -> bool:
        return self._proposed == _model(self.study)

    def propose(self, column: str | None) -> None:
        study = self.study
        before, was_proposed = {key: getattr(study, key) for key in (*_MODEL, *_FITTING)}, self.is_proposed
        if self._yielding != _model(study):
            self._replaced_kind = study.data[0].kind
        try:
            study.propose(column)
        except InputError as error:
            self.refusal = "" if self.table(study.data[0]) is None else f"No model was proposed. {error.message}"
            return
        self.refusal = ""
        if was_proposed:
            study.param.update({key: before[key] for key in _FITTING})
        else:
            self.replaced = before
        self._yielding = self._proposed = _model(study)

    def _follow_data(self, column: str | None) -> None:
        was_proposed = self._proposed == self._yielding
        self._yielding = _model(self.study)  # Its columns may have been picked again.
        self._proposed = self._yielding if was_proposed else ""
        self.propose(column)

    def restore_model(self) -> None:
        self.study.param.update(**self.replaced, description="", labels={})
        self.study.data[0].kind = self._replaced_kind
        self.replaced, self._yielding, self._proposed = {}, "", ""
        for likelihood in self.study.likelihoods:
            self._pick_columns(likelihood)

    def suspected_marker(self, source: Any) -> str | None:
        """A number in the table, such as -99.99, that probably marks a gap."""
        table = self.table(source)
        columns = [values for name, values in (table.columns if table else {}).items() if name not in source.derived]
        return next((f"{code:g}" for code in map(suspected_code, columns) if code is not None), None)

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
