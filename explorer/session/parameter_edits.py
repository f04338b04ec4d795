"""The parameters of a study that is being edited: they come and go with the names in its formulas."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from engines.errors import InputError
from engines.model.expressions.arrays import array_of
from engines.model.expressions.syntax import check_name
from explorer.builders.builder import Builder, attribute
from explorer.builders.study import Study
from explorer.builders.study_file import parameter_builder
from explorer.session import formulas
from explorer.session.data_edits import DataEdits

# A parameter that is made for one of these settings is positive.
_SCALES = (
    "sd",
    "sigma",
    "slope_sigma",
    "length",
    "period",
    "noise",
    "rate",
    "decay",
    "softplus",
    "jump_sd",
    "spread",
    "scale",
    "df",
    "size",
    "shape",
)


def _can_name_parameter(name: str) -> bool:
    with suppress(InputError):
        check_name(name, "parameter")
        return True
    return False


def fresh_parameter(name: str, key: str, value: Any) -> Builder:
    """A learned parameter, for a name in the setting `key`, in the range that its place there implies."""
    if key == "initial" and isinstance(value, dict):
        key = "sd"
        value = {state: law["sd"] for state, law in value.items()}
    if key == "correlation" and name in formulas.sizes(value):
        return parameter_builder({"start": 0, "range": [-1, 1]})
    if key == "probability" and name in formulas.sizes(value):
        return parameter_builder({"start": 0.5, "range": [0, 1]})
    is_positive = key in _SCALES and name in formulas.sizes(value)
    return parameter_builder({"start": 1, **({"range": [0, np.inf]} if is_positive else {})})


class ParameterEdits(DataEdits):
    """A learned parameter that falls out of use is set aside, and returns as it was if it is named again."""

    def __init__(self, study: Study, expected: Collection[str] = ()) -> None:
        super().__init__(study, expected)
        self._spare: dict[str, Any] = {}  # Learned parameters that nothing names at present.
        self._made: set[str] = set()  # The parameters that were made for a name in a formula.
        self._implied: set[str] = set()  # Names that needed no parameter: arrays, and simulated columns.
        self._order: list[str] = []  # Of every parameter so far, so that one returns to its place.
        self._truths: dict[str, Any] = {}  # The simulation's true values, with those of the spare parameters.

    def new_parameters(self, builder: Builder, key: str, value: Any) -> list[str]:
        """The names that a setting's new value brings in, and that are neither states, parameters nor columns."""
        study = self.study
        form = builder.settings.specs()[key].form
        if not self._is_modelled(builder, key) or form not in formulas.FORMULA_FORMS or key == "bin":
            return []
        taken = {
            "inf",
            *self._implied,
            *study.parameters,
            *map(array_of, study.parameters),
            *formulas.all_states(study.priors),
        }
        taken |= {*formulas.names_read(getattr(builder, attribute(key))), *(value if form == "formulas" else ())}
        names = (name for name in formulas.names_read(value) if name not in taken and not self._is_column(name))
        return list(filter(_can_name_parameter, names))

    def _is_column(self, name: str) -> bool:
        headers = (header for source in self.study.data for header in self.headers(source))
        return any(header.strip().casefold() == name.casefold() for header in headers)

    def _is_modelled(self, builder: Builder, key: str) -> bool:
        """Whether the setting is one whose formulas may name parameters."""
        study = self.study
        is_spread = key == "spread" and builder in study.parameters.values()
        return is_spread or builder in study.priors or builder in study.likelihoods

    def unknown_name(self, error: InputError) -> str | None:
        """The name that `error` complains of, if a formula has it and it could be a parameter's."""
        name = error.unknown_name
        for builder in (*self.study.priors, *self.study.likelihoods, *self.study.parameters.values()):
            with suppress(InputError):
                if name is not None and name in formulas.names_used(builder) and _can_name_parameter(name):
                    return name
        return None

    def unused_parameters(self) -> set[str]:
        """Those that no formula or setting names. None is known to be unused while a formula cannot be read."""
        try:
            used = self._names_used()
        except InputError:
            return set()
        reported = formulas.names_read(self.study.quantities)  # That is a use for a fixed parameter alone.
        return {
            name
            for name, each in self.study.parameters.items()
            if array_of(name) not in used and (each.learn or array_of(name) not in reported)
        }

    def _names_used(self) -> list[str]:
        """Raises `InputError` if a formula cannot be read."""
        model = (*self.study.priors, *self.study.likelihoods)
        used = [name for each in model for name in (*formulas.names_used(each), *formulas.names_in_times(each))]
        parameters = self._spare | self.study.parameters
        staying = [each for name, each in parameters.items() if array_of(name) in used or not each.learn]
        return used + [name for each in staying for name in formulas.names_used(each)]

    def make_parameter(self, name: str, where: Sequence[Any]) -> None:
        """A learned parameter, for the formula at `where` that names it."""
        key = next((key for key in where if key in (*_SCALES, "correlation")), "")
        self._set_parameters({**self.study.parameters, name: fresh_parameter(name, key, name)})

    def add_parameter(self, name: str) -> None:
        check_name(name, "parameter")
        if name in self.study.parameters:
            raise InputError(f"There is already a parameter {name!r}.")
        self._set_parameters({**self.study.parameters, name: parameter_builder(1)})

    def remove_parameter(self, name: str) -> None:
        self._set_parameters({key: each for key, each in self.study.parameters.items() if key != name})

    def _set_parameters(self, parameters: dict[str, Any]) -> None:
        study = self.study
        self._order = list(dict.fromkeys([*self._order, *study.parameters, *parameters]))
        if parameters.keys() == study.parameters.keys():
            return
        if study.simulate:
            self._follow_truth(parameters)
        study.parameters = {name: parameters[name] for name in self._order if name in parameters}

    def _follow_truth(self, parameters: dict[str, Any]) -> None:
        """Pin the truth of each new parameter. That of a spare one is kept for its return."""
        simulation, before = self.study.simulate, self.study.parameters
        stated = simulation.parameters
        spare = {*map(array_of, self._spare)}
        kept = {name: value for name, value in self._truths.items() if name in stated or array_of(name) in spare}
        new = {name: each.start for name, each in parameters.items() if name not in before and name not in self._spare}
        self._truths = kept | stated | new
        absent = {*map(array_of, [*before, *self._spare])} - {*map(array_of, parameters)}
        removed = before.keys() - parameters.keys()
        simulation.parameters = {
            name: value for name, value in self._truths.items() if array_of(name) not in absent and name not in removed
        }

    def _settle(self, fresh: Builder | None = None, made: dict[str, Builder] | None = None) -> None:
        """Set aside learned parameters that fell out of use, bring back those named again, and make `fresh`'s."""
        study = self.study
        self._captions.follow()
        self._set_parameters(study.parameters | (made or {}))
        try:
            used = self._names_used()
        except InputError:
            return
        states = formulas.all_states(study.priors)

        def is_wanted(name: str, parameter: Any) -> bool:
            # A state may be named in a formula before it has a row of its own, and then passes for a parameter.
            if name in states and (name in self._made or name not in study.parameters):
                return False
            return array_of(name) in used or (name in study.parameters and not parameter.learn)

        candidates = self._spare | study.parameters
        parameters = {name: each for name, each in candidates.items() if is_wanted(name, each)}
        known = {"t", *states, *(name for source in study.data for name in self.headers(source))}
        for name in formulas.names_used(fresh) if fresh else ():
            if name not in known and name not in parameters:
                parameters[name] = parameter_builder({"start": 1, "range": [0, np.inf]})
        self._spare |= {name: each for name, each in candidates.items() if name not in parameters}
        self._set_parameters(parameters)
        self._spare = {name: each for name, each in self._spare.items() if name not in parameters}
