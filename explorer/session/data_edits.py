"""The page's edits to a study's tables, each with what must follow from it."""

from collections.abc import Collection
from contextlib import suppress
from copy import copy
from itertools import count
from pathlib import PureWindowsPath
from typing import Any

from engines.analyses.registry import ANALYSES
from engines.errors import InputError, Remedy, reworded
from engines.model.data.table import Table
from explorer.builders.builder import Builder, builder_class
from explorer.builders.study import Study
from explorer.data.doubts import Doubt, doubts
from explorer.data.files import Files
from explorer.data.numerals import suspected_code
from explorer.data.observations import READING, TIME_READING, Source
from explorer.data.roles import guess_roles, measured_column
from explorer.data.split_time import ROW
from explorer.data.tables import RawTable
from explorer.exports.carried import named_files, upload_name
from explorer.samples import data_files
from explorer.session.captions import Captions, Subject, shipped
from explorer.session.side_effects import SideEffects

_MODEL, _FITTING = ("prior", "other_priors", "parameters", "likelihoods"), ("method", "simulate")


def _model(study: Study) -> str:
    """What makes a model the user's own. Moving a slider does not."""
    equations = [each and (each.settings, each.values()) for each in (*study.priors, *study.likelihoods)]
    return repr([equations, {name: (each.range, each.prior) for name, each in study.parameters.items()}])


class DataEdits:
    """A model that has not been edited since it was opened or proposed gives way to one for other data.

    `expected` names the files that the study's author had uploaded, whatever the samples are called.
    """

    def __init__(self, study: Study, expected: Collection[str] = ()) -> None:
        self.study: Any = study  # Its builders get their attributes at run time.
        self.replaced: dict[str, Any] = {}  # What a proposal took the place of.
        self._replaced_kind = ""
        self._yielding = ""  # The model, as long as it follows the data.
        self._proposed = ""
        self.refusal = ""  # Why the last proposal failed, though the table could be read.
        self._expected, self._opened = expected, _model(study)
        self._captions, self._reading_effects = Captions(study), SideEffects()
        self._made_for = self._replaced_for = self._contents()  # The data of the model, and of the replaced one.
        self._carried_over: Any = None  # The prior and the likelihoods, as they were when other data came.
        self._doubts: tuple[Any, list[Doubt]] = None, []  # With what they were found for: the page asks at each edit.

    @property
    def caution(self) -> str:
        """Says that the model was made for other data, until its prior or its likelihoods are edited."""
        if not self._has_other_data() or self._carried_over != self._equations():
            return ""
        words = "This model was made for other data, so its scale, priors and starting values may not suit these."
        if self.study.simulate:
            words += " Simulate data is ticked, so the file's values are not used."
        return words

    def _contents(self) -> dict[Any, tuple[str | None, bytes | None]]:
        return {source: (source.file, self.study.files.uploads.get(source.file)) for source in self.study.data}

    def _has_other_data(self) -> bool:
        changed = (new for source, new in self._contents().items() if self._made_for.get(source, new) != new)
        return bool(self.study.likelihoods) and any(file for file, _ in changed)

    def _equations(self) -> tuple[Any, ...]:
        subject = Subject.of(self.study)
        return subject.priors, [each | {"column": None} for each in subject.likelihoods]

    def _raw(self, source: Any) -> RawTable | None:
        with suppress(InputError):
            reading = Source(file=source.file, time=source.time, **{key: getattr(source, key) for key in READING})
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
        if key == "name":
            return self._rename_table(source, value)
        study = self.study
        if key == "file" and value and self._is_unedited() and self._yielding != _model(study):
            self._yielding, self._replaced_kind = _model(study), source.kind
        follows = self._yielding == _model(study)
        is_unread = key in READING and (bool(self.refusal) or self.table(source) is None)
        is_first_reading = key in ("file", "sheet", "layout") or is_unread
        self.refusal = ""
        if key == "file":
            self._adopt_file(source, value)
        elif key in (*READING, "time", *TIME_READING):
            was_read_so = self._set_reading(source, key, value, is_first_reading, follows)
            is_first_reading = is_first_reading and not was_read_so
        else:
            setattr(source, key, value)
            if key == "kind" and value == "events" and source.time == ROW:
                source.time = None  # A bare list was taken for measurements, and is of times after all.
                self._guess_columns(source, "time", is_first_reading=False, guess_kind=False)
            elif key == "kind" and follows:
                self._guess_kind(source, self.modelled_column(), is_kind_open=False)
        if follows and len(study.data) == 1:
            self._follow_data(None if is_first_reading or key == "derived" else self.modelled_column())
        self._captions.follow()

    def _is_unedited(self) -> bool:
        """Whether a study of one table has the model that it was opened with, or that of a lesson's step."""
        study, model = self.study, _model(self.study)
        if len(study.data) > 1:
            return False
        return not study.likelihoods or model == self._opened or model in map(_model, shipped(study.title))

    def _rename_table(self, source: Any, name: str) -> None:
        """The likelihoods follow, unless two tables share the name, when they could mean either."""
        before = source.table_name
        others = [each.table_name for each in self.study.data if each is not source]
        source.table_name = name
        if name not in others and before not in others:
            for likelihood in self.study.likelihoods:
                if getattr(likelihood, "data", None) == before:
                    likelihood.data = name

    def _set_reading(self, source: Any, key: str, value: Any, is_first_reading: bool, follows: bool) -> bool:
        """Set a key on which the columns' roles depend. Returns whether it has gone back to an earlier value."""
        places = [
            (source, each) for each in ("time", "unit", "series", "kind", "counted", *TIME_READING) if each != key
        ]
        places += [(each, name) for each in self.study.likelihoods for name in ("column", "data") if name in each.param]
        self._reading_effects.leave((source, key, repr(getattr(source, key))), places)
        setattr(source, key, value)
        is_kind_open = follows or source.kind == Source.specs()["kind"].default
        self._guess_columns(source, key, is_first_reading, guess_kind=is_first_reading and is_kind_open)
        return self._reading_effects.arrive((source, key, repr(value)), places)

    def _pick_columns(self, likelihood: Builder) -> None:
        tables = self.tables(likelihood)
        specs = likelihood.settings.specs()
        taken = [getattr(each, "column", None) for each in self.study.likelihoods if each is not likelihood]
        columns = [(table, column) for table in tables for column in table.columns]
        measured = self._measured_columns()
        columns.sort(key=lambda pair: (pair[1] in taken, pair[0].kind == "events", pair[1] not in measured))
        for key in (key for key, spec in specs.items() if spec.form == "column" and columns):
            table, column = next((pair for pair in columns if pair[1] == getattr(likelihood, key)), columns[0])
            setattr(likelihood, key, column)
            if len(self.study.data) > 1 and "data" in specs:
                likelihood.data = table.name

    def _measured_columns(self) -> list[str | None]:
        """The column of each table that a proposed model would explain."""
        found = ((self._raw(source), self.table(source), source) for source in self.study.data)
        return [measured_column(raw, table, source.build()) for raw, table, source in found if raw and table]

    def _adopt_file(self, source: Any, file: str | None) -> None:
        """What was said of the old file does not hold for the new one, which is read as if it were the first."""
        kept = ("file", "name") if file else ("file", "name", "kind", "window", "unit")
        defaults = {key: copy(spec.default) for key, spec in Source.specs().items() if key not in kept}
        source.param.update(file=file, **defaults)
        self._guess_columns(source, "file", is_first_reading=True, guess_kind=True)
        self._made_for.setdefault(source, self._contents()[source])
        self._carried_over, self._reading_effects = self._equations(), SideEffects()

    def _guess_columns(self, source: Any, key: str, is_first_reading: bool, guess_kind: bool) -> None:
        """Fill in what the edit of `key` leaves open, and never undo the edit itself."""
        if (raw := self._raw(source)) is not None:
            if key in READING and source.time not in (None, ROW) and raw.find(source.time) is None:
                source.time = None
            is_new_time = key == "time" or source.time is None
            if is_new_time:
                source.param.update(dict.fromkeys(TIME_READING))
            if key in ("sheet", "layout") and source.series and raw.find(source.series) is None:
                source.series = None
            keys = ["time", "unit"]
            if is_new_time:
                keys += TIME_READING
            if is_first_reading:
                keys += ["series", "kind", "counted"]
            with suppress(InputError):
                guessed = guess_roles(raw, source.build(), guess_kind)
                if "unit" in guessed:
                    guessed["unit"] = next((each.unit for each in self.study.data if each.unit), guessed["unit"])
                source.param.update({each: guessed[each] for each in keys if each in guessed})
        for likelihood in self.study.likelihoods:
            self._pick_columns(likelihood)

    def _guess_kind(self, source: Any, column: str | None, is_kind_open: bool) -> None:
        """Read the rows as suits `column`."""
        source.counted = None
        if (raw := self._raw(source)) is not None:
            with suppress(InputError):
                guessed = guess_roles(raw, source.build(), is_kind_open, column)
                source.param.update({key: guessed[key] for key in ("kind", "counted") if key in guessed})

    @property
    def doubts(self) -> list[Doubt]:
        """The close guesses behind a proposed model."""
        source = self.study.data[0]
        if not self.is_proposed or (raw := self._raw(source)) is None or (table := self.table(source)) is None:
            return []
        reading = source.build(), self.modelled_column()
        if self._doubts[0] != (subject := (repr(reading), self.study.revision)):
            self._doubts = subject, doubts(raw, table, *reading)
        return self._doubts[1]

    def switch(self, remedy: Remedy) -> None:
        """Take another reading that one of the `doubts` offers, and propose a model for it."""
        source, key = self.study.data[0], str(remedy.where[-1])
        if key == "column":
            self._guess_kind(source, remedy.value, is_kind_open=True)
            self.propose(remedy.value)
            return
        self.set_source(source, key, remedy.value)
        if key == "time":  # The column that was the time may now be the best to model.
            self.propose(None)

    def upload(self, source: Any, name: str, content: bytes) -> None:
        """Supply the file that the table is waiting for, if it has this name; or else give the table other data."""
        if self._is_waiting(source) and PureWindowsPath(source.file).name == name:
            return self._supply(source, content)
        taken = [each.file for each in self.study.data if each is not source]
        name = upload_name(name, taken)
        uploads = self.study.files.uploads
        if source.file != name or uploads.get(name) != content:
            uploads[name] = content
            self.study.revision += 1
            self.set_source(source, "file", name)

    def paste(self, source: Any, content: bytes) -> None:
        """Supply the table that is awaited, if this can be it. Any other paste is a file of its own."""
        study = self.study
        if self._is_waiting(source) and self._suits(source, content):
            return self._supply(source, content)
        taken = {*study.files.uploads, *named_files(study)}
        name = next(name for number in count(1) if (name := f"pasted{number if number > 1 else ''}.txt") not in taken)
        study.files.uploads[name] = content
        self.set_source(source, "file", name)

    def _is_waiting(self, source: Any) -> bool:
        """Whether the study names a file that did not come with it."""
        files = self.study.files
        if not source.file or source.file in files.uploads or files.folder is not None:
            return False
        return source.file in self._expected or source.file not in data_files()

    def _suits(self, source: Any, content: bytes) -> bool:
        """Whether the table's settings can read this content, and find in it the columns that are modelled."""
        try:
            table = Files(uploads={source.file: content}).table(source.build())[0]
        except InputError:
            return False
        readers = [each for each in self.study.likelihoods if getattr(each, "data", None) in (None, source.table_name)]
        return all(table.find(each.column) for each in readers if getattr(each, "column", None))

    def _supply(self, source: Any, content: bytes) -> None:
        self.study.files.uploads[source.file] = content
        self._made_for[source] = source.file, content
        self.study.revision += 1

    def modelled_column(self) -> str | None:
        """The column of the first table that the model explains."""
        table = self.table(self.study.data[0])
        columns = (getattr(each, "column", None) for each in self.study.likelihoods)
        return next((each for each in columns if table is not None and each in table.columns), None)

    @property
    def is_proposed(self) -> bool:
        return self._proposed == _model(self.study)

    def propose(self, column: str | None) -> None:
        study = self.study
        before = {key: getattr(study, key) for key in (*_MODEL, *_FITTING, *ANALYSES)}
        was_proposed = self.is_proposed
        before["labels"], description = self._captions.own_labels(), study.description
        if self._yielding != _model(study):
            self._replaced_kind = study.data[0].kind
        try:
            study.propose(column)
        except InputError as error:
            self.refusal = (
                "" if self.table(study.data[0]) is None else reworded(error, f"No model was proposed. {error.message}")
            )
            return
        self.refusal = ""
        if was_proposed:
            study.param.update({key: before[key] for key in (*_FITTING, *ANALYSES)})
        else:
            self.replaced, self._replaced_for = before, self._made_for
        self._yielding = self._proposed = _model(study)
        self._made_for, study.description = self._contents(), description
        self._captions.adopt_proposal()
        self._captions.follow()

    def _follow_data(self, column: str | None) -> None:
        was_proposed = self._proposed == self._yielding
        self._yielding = _model(self.study)  # Its columns may have been picked again.
        self._proposed = self._yielding if was_proposed else ""
        self.propose(column)

    def restore_model(self) -> None:
        self.study.param.update(**self.replaced)
        self.study.data[0].kind = self._replaced_kind
        self.replaced, self._yielding, self._proposed = {}, "", ""
        for likelihood in self.study.likelihoods:
            self._pick_columns(likelihood)
        self._opened = ""  # The user has asked for this model, so it stays.
        self._made_for, self._carried_over = self._replaced_for, self._equations()
        self._captions.drop_proposal()
        self._captions.follow()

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
        self._captions.follow()

    def remove_table(self, source: Any) -> None:
        self.study.data = [each for each in self.study.data if each is not source]
        self._captions.follow()
