"""The study: the builders of a whole analysis, joined."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import param
import xarray as xr

from engines.analyses.registry import ANALYSES
from engines.devices import kept_on
from engines.errors import InputError, Where, suggest, within
from engines.inference.capabilities import LoadsNetwork
from engines.inference.simulation import Simulation, simulate
from engines.model.completion import completed, covering
from engines.model.data.table import Table
from engines.model.priors.absent import Absent
from engines.model.priors.components import Components
from engines.model.problem import Problem
from engines.results.preview import preview
from engines.results.tree import Heading
from engines.run import Run, prepared
from explorer.builders import study_file
from explorer.builders.builder import Builder, from_table
from explorer.data.doubts import doubts
from explorer.data.files import Files, as_file
from explorer.data.intervals import INTERVAL
from explorer.data.observations import Source, common_clock
from explorer.data.roles import guess_roles, measured_column, nothing_to_model, time_label
from explorer.proposal import propose
from explorer.samples import study_files


class Study(param.Parameterized):
    """Data, prior, parameters, likelihoods and method: what one study file states.

    Each part is a builder whose attributes are the keys of its table, as in `study.prior.sigma = 2` or
    `study.parameters["tau"].learn = False`. `revision` rises at every change to any of them.

    A prior may have several components, which `study.priors` lists. `study.prior` is the first of them.

    Each analysis in the registry is a part too, as in `study.forecast`. It is None unless the study asks for it.

    Example:
        study = Study.example("nile")  # Or Study.load("study.toml"), or Study.from_data(table).
        study.parameters["tau"].learn = False
        result = explorer.fit(study)
    """

    title = param.String("", doc=study_file.Preamble.specs()["title"].doc)
    description = param.String("", doc=study_file.Preamble.specs()["description"].doc)
    seed = param.Integer(0, doc=study_file.Preamble.specs()["seed"].doc)
    labels = param.Dict({}, doc=study_file.Preamble.specs()["labels"].doc)
    data = param.List(item_type=Builder)
    simulate = param.ClassSelector(class_=Builder, default=None)
    prior = param.ClassSelector(class_=Builder, default=None)
    other_priors = param.List(item_type=Builder, doc="The components after the first.")
    parameters = param.Dict({})
    likelihoods = param.List(item_type=Builder)
    quantities = param.Dict({}, doc=study_file.QUANTITIES.doc)
    method: Any = param.ClassSelector(class_=Builder, default=None)
    revision = param.Integer(0)

    _close_guesses: tuple[str, Sequence[str]] | None = None  # What `from_data` read, and its notes on that.

    def __init__(self, files: Files | None = None, **values: Any) -> None:
        _declare_analyses()
        super().__init__(**values)
        self.files = files or Files()
        self._watchers: list[Any] = []
        self._simulated: tuple[Any, Problem] | None = None
        self._watched_parts = [key for key in self.param if key not in ("name", "revision")]
        self.param.watch(self._rewatch, self._watched_parts)
        self._watch_builders()

    def __getattr__(self, key: str) -> Any:
        """An analysis that was registered after this study was made reads as None, like any that it lacks."""
        if key in ANALYSES:
            return None
        raise AttributeError(f"A study has no attribute {key!r}.", name=key, obj=self)

    def __setattr__(self, key: str, value: Any) -> None:
        """An analysis that was registered after this study was made becomes one of its parts when it is first set."""
        if key in ANALYSES and "_watched_parts" in vars(self) and key not in self._watched_parts:
            _declare_analyses()
            self._watched_parts = [*self._watched_parts, key]
            self.param.watch(self._rewatch, key)
        super().__setattr__(key, value)

    @property
    def priors(self) -> list[Any]:
        """The builders of the prior's components. To add or remove one, assign a new list."""
        return [] if self.prior is None else [self.prior, *self.other_priors]

    @priors.setter
    def priors(self, builders: Sequence[Builder]) -> None:
        first, *others = builders or [from_table(Absent, {})]
        self.param.update(prior=first, other_priors=others)

    @property
    def analyses(self) -> dict[str, Builder]:
        """The builders of the analyses that the study asks for, by their tables."""
        return {section: builder for section in ANALYSES if (builder := getattr(self, section)) is not None}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], folder: str | os.PathLike[str] | None = None) -> "Study":
        """From the tables of a study file, as Python dicts. Without a `folder`, it can name only sample data."""
        return cls(Files(None if folder is None else Path(folder)), **study_file.read_document(document))

    @classmethod
    def from_toml(cls, text: str, folder: str | os.PathLike[str] | None = None) -> "Study":
        """From the text of a study file, whose data files are in `folder`."""
        return cls.from_dict(study_file.parse_toml(text), folder)

    @classmethod
    def load(cls, path: str | os.PathLike[str], method: str | None = None) -> "Study":
        """From a study file. `method` replaces the file's own, whose settings then apply only if it is the same."""
        try:
            document = study_file.parse_toml(Path(path).read_text("utf-8"))
        except (OSError, UnicodeDecodeError) as error:
            raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', 'it is not UTF-8 text')}.") from None
        own = document.get("method")
        if method is not None and not (isinstance(own, dict) and own.get("kind") == method):
            document["method"] = {"kind": method}
        return cls.from_dict(document, Path(path).resolve().parent)

    @classmethod
    def example(cls, name: str) -> "Study":
        """One of the gallery, by a name that `explorer.examples()` lists."""
        if name not in (files := study_files()):
            raise InputError(f"There is no example {name!r}.{suggest(name, files)}")
        return cls.from_toml(files[name].read_text("utf-8"))

    @classmethod
    def from_data(cls, data: Any, column: str | None = None, **keys: Any) -> "Study":
        """A study of `data` with a proposed model, ready to fit. See `set_data` and `propose`.

        Where a guess at the columns was close, a fit warns of it until the data's keys or the column are changed.
        """
        study = cls.from_dict({})
        study._set_data(data, keys, column)
        study.propose(column)
        given = {*keys, *(["column"] if column else [])}
        source = study.data[0].build()
        found = doubts(study.files.raw(source), study.files.table(source)[0], source, study._first_column())
        study._close_guesses = study._reading(), [each.notice() for each in found if each.key not in given]
        return study

    def set_data(self, data: Any, **keys: Any) -> None:
        """Replace the first table, or set the one called `name`, and keep the model.

        `data` is a DataFrame, a Series, an xarray object, a dict of columns, an array of event times, a path, or a
        file's bytes. A copy is kept in `files.uploads`. `keys` are those of `[data]`; the time, its unit, the series
        and the kind are guessed unless given.
        """
        self._set_data(data, keys, None)

    def _first_column(self) -> str | None:
        return getattr(self.likelihoods[0], "column", None) if self.likelihoods else None

    def _reading(self) -> str:
        """All that the guesses decide."""
        return repr([self.data[0].values(), self._first_column()])

    def _set_data(self, data: Any, keys: dict[str, Any], column: str | None) -> None:
        names = [each.values()["name"] for each in self.data]
        keys = {"name": names[0], **keys}
        index = names.index(keys["name"]) if keys["name"] in names else len(names)
        taken = [each.values()["file"] for each in self.data[:index] + self.data[index + 1 :]]
        with within("data"):
            file, content, implied = as_file(data, str(keys["name"]))
            source = Source.from_table({"file": f"{keys['name']}_{file}" if file in taken else file, **implied, **keys})
            files = Files(uploads={str(source.file): content})
            if files.is_stacked_away(source, column or self._first_column()):
                keys, source = keys | {"layout": "long"}, replace(source, layout="long")
            guessed = guess_roles(files.raw(source), source, guess_kind="kind" not in implied | keys, column=column)
            shared = [unit for each in self.data if (unit := each.values()["unit"])]  # The model is stated in it.
            guessed |= {"unit": shared[0]} if shared and "unit" in guessed else {}
            builder = from_table(Source, guessed | {"file": source.file} | implied | keys)
            files.table(builder.build())
        self.files.adopt(files)
        self.data = [*self.data[:index], builder, *self.data[index + 1 :]]

    def propose(self, column: str | None = None) -> None:
        """Replace the model by a random walk that suits the first table, or its `column`, and the data's scale."""
        with within(*self._data_place(0)):
            sources = [each.build() for each in self.data]
            if not sources[0].file:
                raise InputError("A model is proposed from data, so choose a file.", ("file",))
        tables = self._tables(sources)[0]
        with within(*self._data_place(0)):
            raw = self.files.raw(sources[0])
            column, units = column or measured_column(raw, tables[0], sources[0]), raw.units | sources[0].units
            if column is None and sources[0].kind != "events":
                raise nothing_to_model(raw, tables[0], sources[0])
            exposure = INTERVAL if sources[0].counted else None
            document = propose(tables[0], common_clock(sources, tables), column, units, exposure)
        if len(sources) > 1:
            document["likelihood"][0]["data"] = sources[0].name
        if label := time_label(sources[0]):
            document["labels"]["time"] = label
        values = study_file.read_document(document)
        self.param.update({key: value for key, value in values.items() if key not in ("title", "seed", "data")})

    def to_dict(self) -> dict[str, Any]:
        """The tables of its study file, as `from_dict` takes them."""
        preamble = self._preamble()
        head = {key: getattr(preamble, key) for key in ("format_version", "title", "description", "seed", "labels")}
        document = {key: value for key, value in head.items() if value not in ("", {})}
        for where, builder in self._builders():
            with within(*where):
                if where[0] == "parameters":
                    document.setdefault("parameters", {})[where[1]] = study_file.parameter_entry(builder)
                elif len(where) == 2:
                    document.setdefault(str(where[0]), []).append(builder.table())
                elif builder.settings is not Absent:
                    document[str(where[0])] = builder.table()
        if quantities := self._quantities():
            document["quantities"] = quantities
        return document

    def to_toml(self) -> str:
        """The text of its study file."""
        return study_file.write_document(self.to_dict())

    def check(self) -> None:
        """Raise an `InputError` if the study cannot be run."""
        self.run()

    def preview(self) -> xr.DataTree:
        """The data, and the bands of the prior, laid out as a result."""
        with kept_on(self.method.device):
            return preview(*self.prepare())

    def run(self, previous: Run | None = None) -> Run:
        """A run of the study as it now stands, which does its work as it is iterated over.

        Args:
            previous: A finished run to start from, if only the values of the parameters have changed since.
        """
        problem, heading = self.prepare()
        analyses = [builder.build() for builder in self.analyses.values()]
        method = self.method.build()
        if isinstance(method, LoadsNetwork) and method.loads:
            with within("method", "network"):
                method = replace(method, trained=self.files.network(method.loads))
        return Run(problem, method, self.seed, heading=heading, analyses=analyses, previous=previous)

    def prepare(self) -> tuple[Problem, Heading]:
        """The checked problem, which later edits do not reach, and what its results say of the study."""
        with kept_on(self.method.device):
            return self._prepare()

    def _prepare(self) -> tuple[Problem, Heading]:
        built = {}
        for where, builder in self._builders():
            with within(*where):
                built[where] = builder.build()
        sources = [each for where, each in built.items() if where[0] == "data"]
        likelihoods = [each for where, each in built.items() if where[0] == "likelihood"]
        parameters = {str(where[1]): each for where, each in built.items() if where[0] == "parameters"}
        tables, notes = self._tables(sources)
        with within("data"):
            clock = common_clock(sources, tables)
        if not any(source.window for source in sources):
            clock = covering(clock, likelihoods, tables)
        priors = [each for where, each in built.items() if where[0] == "prior"]
        prior = Components(parts=priors) if len(priors) > 1 else priors[0]
        likelihoods, parameters = completed(prior, likelihoods, parameters, tables)
        recorded = {label: span for source in sources for label, span in source.recorded.items()}
        parts: dict[str, Any] = {"prior": prior, "likelihoods": likelihoods, "clock": clock}
        parts |= {"tables": tables, "parameters": parameters, "recorded": recorded, "quantities": self._quantities()}
        problem = self._simulate(built["simulate",], sources, parts) if self.simulate else Problem(**parts)
        problem = prepared(problem, [built[section,] for section in self.analyses])
        if self._close_guesses and self._close_guesses[0] == self._reading():
            notes += self._close_guesses[1]
        labels = {"time": sources[0].time or "time", **self.labels}
        return problem, Heading(self.to_toml(), self.title, labels, notes)

    def _preamble(self) -> study_file.Preamble:
        return study_file.Preamble(title=self.title, description=self.description, seed=self.seed, labels=self.labels)

    def _quantities(self) -> dict[str, Any]:
        with within("quantities"):
            return dict(study_file.QUANTITIES.clean(self.quantities))

    def _tables(self, sources: list[Source]) -> tuple[list[Table], list[str]]:
        tables, notes = [], []
        for index, source in enumerate(sources):
            with within(*self._data_place(index)):
                if source.name in [other.name for other in sources[:index]]:
                    raise InputError(f"Two tables are named {source.name!r}; give each a name of its own.", ("name",))
                if source.file:
                    table, found = self.files.table(source.unchanged if self.simulate else source)
                    tables.append(table)
                    notes += found
        return tables, notes

    def _simulate(self, simulation: Simulation, sources: list[Source], parts: dict[str, Any]) -> Problem:
        """Simulated again only if the model or the truth changed, so that fitting never moves the data."""
        truth = simulation.truth(parts["parameters"])
        drawn = [source.unchanged for source in sources]
        stated = [parts[key] for key in ("prior", "likelihoods", "quantities")]
        stated += [
            (name, each.spread, each.range, each.prior) for name, each in parts["parameters"].items() if each.spread
        ]
        key = (repr((simulation, truth, drawn, stated, self.seed)), *parts["tables"])
        if self._simulated is None or self._simulated[0] != key:
            blanks = {source.name: source.kind for source in sources if not source.file}
            self._simulated = key, simulate(simulation, self.seed, blanks, **parts)
        problem = self._simulated[1]
        tables = {table.name: table for table in problem.tables}
        for index, source in enumerate(sources):
            with within(*self._data_place(index)):
                tables[source.name] = source.changed(tables[source.name], problem.series)
        return replace(problem, parameters=parts["parameters"], tables=list(tables.values()))

    def _data_place(self, index: int) -> Where:
        return ("data", index) if len(self.data) > 1 else ("data",)

    def _builders(self) -> Iterator[tuple[Where, Builder]]:
        """Every builder, with the path of its table: the start of the `where` of its errors."""
        yield from ((self._data_place(index), builder) for index, builder in enumerate(self.data))
        yield from ((("parameters", name), builder) for name, builder in self.parameters.items())
        yield from ((("likelihood", index), builder) for index, builder in enumerate(self.likelihoods))
        yield from ((study_file.prior_place(index, len(self.priors)), each) for index, each in enumerate(self.priors))
        for section in ("simulate", "method", *ANALYSES):
            if (builder := getattr(self, section)) is not None:
                yield (section,), builder

    def _watch_builders(self) -> None:
        for watcher in self._watchers:
            watcher.inst.param.unwatch(watcher)
        self._watchers = [each.param.watch(self._revise, list(each.param)) for _, each in self._builders()]

    def _rewatch(self, *events: Any) -> None:
        self._watch_builders()
        self._revise()

    def _revise(self, *events: Any) -> None:
        self.revision += 1


def _declare_analyses() -> None:
    """Give `Study` a Param parameter for each analysis in the registry that has none yet."""
    for section in ANALYSES:
        if section not in Study.param:
            Study.param.add_parameter(section, param.ClassSelector(class_=Builder, default=None))


_declare_analyses()
