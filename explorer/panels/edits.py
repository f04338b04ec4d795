"""The page's edits to a study, each with what must follow from it for the study to go on working."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from engines.errors import InputError
from engines.model.arrays import array_of
from engines.model.clock import describe
from engines.model.syntax import check_name
from engines.simulation import Simulation
from explorer.builders.builder import KINDS, Builder, attribute, builder_class
from explorer.builders.study import Study
from explorer.builders.study_file import parameter_builder
from explorer.data.observations import common_clock
from explorer.panels import formulas
from explorer.panels.data_edits import DataEdits

_SCALES = ("sd", "sigma", "noise", "rate", "decay", "softplus", "jump_sd")  # A parameter made for one is positive.


def _can_name_parameter(name: str) -> bool:
    with suppress(InputError):
        check_name(name, "parameter")
        return True
    return False


def _fresh(name: str, key: str, value: Any) -> Builder:
    """A learned parameter, for a name in the setting `key`, in the range that its place there implies."""
    if key == "initial" and isinstance(value, dict):
        key, value = "sd", {state: law["sd"] for state, law in value.items()}
    if key == "correlation" and name in formulas.sizes(value):
        return parameter_builder({"start": 0, "range": [-1, 1]})
    is_positive = key in _SCALES and name in formulas.sizes(value)
    return parameter_builder({"start": 1, **({"range": [0, np.inf]} if is_positive else {})})


class Edits(DataEdits):
    def __init__(self, study: Study) -> None:
        super().__init__(study)
        self._spare: dict[str, Builder] = {}  # Learned parameters that nothing names at present.
        self._made: set[str] = set()  # The parameters that were made for a name in a formula.

    def set(self, builder: Builder, key: str, value: Any) -> None:
        study, states = self.study, formulas.states(builder) if builder is self.study.prior else []
        if builder in study.data:
            return self.set_source(builder, key, value)
        new = self.new_parameters(builder, key, value)
        setattr(builder, attribute(key), value)
        if builder is study.prior and formulas.states(builder) != states:
            formulas.align(builder, states)
            for each in (builder, *study.likelihoods):
                formulas.rename(each, formulas.renamed(states, formulas.states(builder)))
        if builder is study.prior or builder in study.likelihoods:
            made = {name: self._spare.pop(name, _fresh(name, key, value)) for name in new}
            self._made |= set(new)
            self._set_parameters({**study.parameters, **made})
            self._settle()

    def new_parameters(self, builder: Builder, key: str, value: Any) -> list[str]:
        """The names that a setting's new value brings in, and that are neither states, parameters nor columns."""
        study, form = self.study, builder.settings.specs()[key].form
        is_modelled = builder is study.prior or builder in study.likelihoods
        if not is_modelled or form not in formulas.FORMULA_FORMS or key == "bin":
            return []
        taken = {"inf", *study.parameters, *map(array_of, study.parameters), *formulas.states(study.prior)}
        taken |= {*formulas.names_read(getattr(builder, attribute(key))), *(value if form == "formulas" else ())}
        names = (name for name in formulas.names_read(value) if name not in taken and not self._is_column(name))
        return list(filter(_can_name_parameter, names))

    def _is_column(self, name: str) -> bool:
        headers = (header for source in self.study.data for header in self.headers(source))
        return any(header.strip().casefold() == name.casefold() for header in headers)

    def choose_prior(self, kind: str) -> None:
        old, new = self.study.prior, builder_class(KINDS["prior"][kind])()
        ours, example = formulas.states(old), formulas.states(new)
        if (key := formulas.states_key(new)) and ours and example and ours[0] not in example:
            names, declared = {example[0]: ours[0]}, getattr(new, key)
            if isinstance(declared, dict):
                setattr(new, key, {names.get(state, state): entry for state, entry in declared.items()})
            else:
                setattr(new, key, ours[0] if isinstance(declared, str) else [ours[0], *example[1:]])
            formulas.align(new, example)
            formulas.rename(new, names)
        specs = old.settings.specs()
        for key, spec in new.settings.specs().items():
            if key in specs and specs[key].form == spec.form and (kept := getattr(old, key)) is not None:
                if formulas.states(new) == ours:
                    setattr(new, key, kept)
                elif spec.form == "laws" and (laws := getattr(new, key)):
                    setattr(new, key, {state: kept.get(state, law) for state, law in laws.items()})
        self.study.prior = new
        if not ours or not example:  # With no prior, what was a state is a parameter.
            kept = {name: each for name, each in self.study.parameters.items() if name not in formulas.states(new)}
            self._set_parameters(kept | {name: parameter_builder({"start": 0}) for name in ours})
        self._settle(new)

    def put_likelihood(self, kind: str, replaces: Builder | None = None) -> None:
        study, new = self.study, builder_class(KINDS["likelihood"][kind])()
        if (states := formulas.states(study.prior)) and "x" not in states:
            formulas.rename(new, {"x": states[0]})
        elif not states and "baseline" in new.param:
            setattr(new, "baseline", "mu[]")  # noqa: B010 (builders get their attributes at run time)
        for key, spec in new.settings.specs().items():
            if spec.form == "times" and not getattr(new, key):
                setattr(new, key, self._middle())
            elif key == "columns":
                setattr(new, key, [name for table in self.tables(new) for name in table.columns][: len(states)] or None)
            elif spec.form == "column":
                setattr(new, key, getattr(replaces, key, getattr(new, key)))
        self._pick_columns(new)
        others = [new if each is replaces else each for each in study.likelihoods]
        study.likelihoods = others if replaces else [*others, new]
        self._settle(new)

    def remove_likelihood(self, likelihood: Builder) -> None:
        self.study.likelihoods = [each for each in self.study.likelihoods if each is not likelihood]
        self._settle()

    def _middle(self) -> list[Any]:
        with suppress(InputError):
            tables = [table for source in self.study.data if (table := self.table(source)) is not None]
            clock = common_clock([source.build() for source in self.study.data], tables)
            middle = clock.stamps(np.array([clock.length / 2]))[0]
            return [describe(middle) if clock.dated else float(middle)]
        return []

    def upload_network(self, method: Any, name: str, content: bytes) -> None:
        """It is then applied as it is, with no training."""
        self.study.files.uploads[name] = content
        method.param.update(
            network=name, training_steps=0, **{"amortised": True} if "amortised" in method.param else {}
        )
        self.study.revision += 1

    def simulate(self, is_on: bool) -> None:
        """The truth is pinned to the present values, so that moving a parameter moves the fit and not the data."""
        truth = {name: each.start for name, each in self.study.parameters.items()}
        if is_on != (self.study.simulate is not None):
            self.study.simulate = builder_class(Simulation)(parameters=truth) if is_on else None

    def unknown_name(self, error: InputError) -> str | None:
        """The name that `error` complains of, if it could be a parameter's."""
        for builder in (self.study.prior, *self.study.likelihoods):
            with suppress(InputError):
                for name in formulas.names_used(builder):
                    if error.message.startswith(f"Unknown name {name!r}"):
                        check_name(name, "parameter")
                        return name
        return None

    def make_parameter(self, name: str, where: Sequence[Any]) -> None:
        """A learned parameter, for the formula at `where` that names it."""
        key = next((key for key in where if key in (*_SCALES, "correlation")), "")
        self._set_parameters({**self.study.parameters, name: _fresh(name, key, name)})

    def add_parameter(self, name: str) -> None:
        check_name(name, "parameter")
        if name in self.study.parameters:
            raise InputError(f"There is already a parameter {name!r}.")
        self._set_parameters({**self.study.parameters, name: parameter_builder(1)})

    def remove_parameter(self, name: str) -> None:
        self._set_parameters({key: each for key, each in self.study.parameters.items() if key != name})

    def _set_parameters(self, parameters: dict[str, Any]) -> None:
        if list(parameters) != list(self.study.parameters):
            self.study.parameters = parameters
            if simulation := self.study.simulate:
                pinned = simulation.parameters
                simulation.parameters = {name: pinned.get(name, each.start) for name, each in parameters.items()}

    def _settle(self, fresh: Builder | None = None) -> None:
        """Set aside learned parameters that fell out of use, bring back those named again, and make `fresh`'s."""
        study = self.study
        try:
            used = [name for builder in (study.prior, *study.likelihoods) for name in formulas.names_used(builder)]
        except InputError:
            return
        # A state may be named in a formula before it has a row of its own, and then passes for a parameter.
        states = formulas.states(study.prior)
        self._set_parameters(
            {name: each for name, each in study.parameters.items() if name not in self._made or name not in states}
        )
        self._spare = {name: each for name, each in self._spare.items() if name not in states}
        self._spare |= {
            name: each for name, each in study.parameters.items() if each.learn and array_of(name) not in used
        }
        parameters = {name: each for name, each in study.parameters.items() if array_of(name) in used or not each.learn}
        parameters = {
            **parameters,
            **{name: self._spare.pop(name) for name in list(self._spare) if array_of(name) in used},
        } | parameters
        known = {"t", *formulas.states(study.prior), *(name for source in study.data for name in self.headers(source))}
        for name in formulas.names_used(fresh) if fresh else ():
            if name not in known and name not in parameters:
                parameters[name] = parameter_builder({"start": 1, "range": [0, np.inf]})
        self._set_parameters(parameters)
