"""The page's edits to a study, each with what must follow from it for the study to go on working."""

import builtins
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from engines.errors import InputError
from engines.inference.simulation import Simulation
from engines.model.data.clock import describe
from engines.model.expressions.arrays import array_of
from engines.model.expressions.syntax import check_name
from engines.model.priors.components import unused_name
from explorer.builders.builder import KINDS, Builder, attribute, builder_class
from explorer.builders.study import Study
from explorer.builders.study_file import parameter_builder
from explorer.data.observations import common_clock
from explorer.session import formulas
from explorer.session.components import without_term
from explorer.session.data_edits import DataEdits
from explorer.session.families import carry_over
from explorer.session.side_effects import SideEffects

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


def _fresh(name: str, key: str, value: Any) -> Builder:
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


class Edits(DataEdits):
    """An edit that is taken back, as when a typo is mended, leaves the study as it was."""

    def __init__(self, study: Study, expected: Collection[str] = ()) -> None:
        super().__init__(study, expected)
        self._spare: dict[str, Any] = {}  # Learned parameters that nothing names at present.
        self._emptied: dict[tuple[str | None, str], Any] = {}
        self._made: set[str] = set()  # The parameters that were made for a name in a formula.
        self._implied: set[str] = set()  # Names that needed no parameter: arrays, and simulated columns.
        self._order: list[str] = []  # Of every parameter so far, so that one returns to its place.
        self._truths: dict[str, Any] = {}  # The simulation's true values, with those of the spare parameters.
        self._state_effects = SideEffects()
        self._known_as: dict[Builder, list[str]] = {}  # What formulas call a component whose own names clash.

    def set(self, builder: Builder, key: str, value: Any) -> None:
        study = self.study
        if builder in study.data:
            return self.set_source(builder, key, value)
        if not self._is_modelled(builder, key):
            return setattr(builder, attribute(key), value)
        if builder.settings.specs()[key].form in formulas.FORMULA_FORMS:
            declared = {*map(array_of, study.parameters), *formulas.all_states(study.priors)}
            names = formulas.names_read(getattr(builder, attribute(key)))
            self._implied |= {name for name in names if name not in declared and not self._is_column(name)}
        new = self.new_parameters(builder, key, value)
        if builder in study.priors and key == formulas.states_key(builder):
            self._set_states(builder, key, value)
        else:
            setattr(builder, attribute(key), value)
        returning = set(map(array_of, self._spare))
        made = {name: _fresh(name, key, value) for name in new if name not in returning}
        self._made |= set(made)
        self._settle(builder if self._follow(builder, key) else None, made)

    def _follow(self, builder: Builder, key: str) -> bool:
        """Change the keys that follow `key`, and say whether any did. One that is emptied returns as it was."""
        changes = builder.settings.following(key, builder.values())
        for other, value in changes.items():
            if value is not None:
                value = self._emptied.pop((builder.name, other), value)
            elif (present := getattr(builder, attribute(other))) is not None:
                self._emptied[builder.name, other] = present
            setattr(builder, attribute(other), value)
        return bool(changes)

    def _is_modelled(self, builder: Builder, key: str) -> bool:
        """Whether the setting is one whose formulas may name parameters."""
        study = self.study
        is_spread = key == "spread" and builder in study.parameters.values()
        return is_spread or builder in study.priors or builder in study.likelihoods

    def _set_states(self, prior: Builder, key: str, value: Any) -> None:
        """Set the prior's `key`, which declares its states, and keep the rest of the study in step with them."""
        study = self.study
        before = formulas.states(prior)
        old = getattr(prior, key)
        after = [value] if isinstance(value, str) else list(value or [])
        if after == before:
            return setattr(prior, key, value)
        model = (prior, *study.likelihoods)
        places = [(study, "labels"), (study, "quantities")]
        places += [(each, attribute(name)) for each in model for name in each.settings.specs()]
        known_as = self._known_as.pop(prior, None) or self._own_names(prior)
        self._state_effects.leave(tuple(formulas.all_states(study.priors)), places)
        if isinstance(value, dict) and list(value.values()) != list(old.values()):
            self._state_effects.forget((prior, key))  # Its formulas were typed anew, as well as its names.
        setattr(prior, key, value)
        formulas.align(prior, before)
        formulas.rename(prior, formulas.renamed(before, after))
        names = formulas.renamed(known_as, self._own_names(prior))
        if known_as and not self._own_names(prior):
            self._known_as[prior] = known_as
        for each in study.likelihoods:
            formulas.rename(each, names)
        study.labels = {names.get(name, name): label for name, label in study.labels.items()}
        study.quantities = formulas.with_names(study.quantities, names)
        self._state_effects.arrive(tuple(formulas.all_states(study.priors)), places)

    def _own_names(self, prior: Builder) -> list[str]:
        """A component's states; or none while it shares a name with another, since a formula may mean either."""
        own, others = formulas.all_states([prior]), [each for each in self.study.priors if each is not prior]
        return [] if set(own).intersection(formulas.all_states(others)) else own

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

    def choose_prior(self, kind: str, replaces: Builder | None = None) -> None:
        """Change the kind of a component, by default the first."""
        old = replaces or self.study.prior
        new = builder_class(KINDS["prior"][kind])()
        ours, example = formulas.states(old), formulas.states(new)
        if formulas.states_key(new) and ours and example and ours[0] not in example:
            names = {example[0]: ours[0]}
            formulas.declare(new, [ours[0], *example[1:]])
            formulas.align(new, example)
            formulas.rename(new, names)
        specs = old.settings.specs()
        for key, spec in new.settings.specs().items():
            if key in specs and specs[key].form == spec.form and (kept := getattr(old, key)) is not None:
                if spec.form == "laws":
                    kept = {state: law for state, law in kept.items() if state not in formulas.inner_states(old)}
                if formulas.states(new) == ours:
                    setattr(new, key, kept)
                elif spec.form == "laws" and (laws := getattr(new, key)):
                    setattr(new, key, {state: kept.get(state, law) for state, law in laws.items()})
        self._set_priors([new if each is old else each for each in self.study.priors])
        if not ours or not example:  # With no prior, what was a state is a parameter.
            kept = {name: each for name, each in self.study.parameters.items() if name not in formulas.states(new)}
            self._set_parameters(kept | {name: parameter_builder({"start": 0}) for name in ours})
        self._settle(new)

    def add_component(self, kind: str) -> None:
        """Its states and its parameters get names that nothing else has."""
        study = self.study
        new = builder_class(KINDS["prior"][kind])()
        headers = [header for source in study.data for header in self.headers(source)]
        taken = [*formulas.all_states(study.priors), *study.parameters, *self._spare, *study.quantities, *headers]
        example = formulas.states(new)
        names = {name: unused_name(name, taken) for name in (*example, *formulas.names_used(new)) if name != "t"}
        formulas.declare(new, [names[state] for state in example])
        formulas.align(new, example)
        formulas.rename(new, names)
        self._set_priors([*study.priors, new])
        self._settle(new)

    def remove_component(self, component: Builder) -> None:
        """It leaves the likelihoods too, where it is a term of a sum."""
        study, own = self.study, self._own_names(component)
        for likelihood in study.likelihoods:
            for key, spec in likelihood.settings.specs().items():
                for state in own if spec.form in formulas.FORMULA_FORMS else ():
                    setattr(likelihood, attribute(key), without_term(getattr(likelihood, attribute(key)), state))
        self._set_priors([each for each in study.priors if each is not component])
        self._settle()

    def replace_parts(self, parts: dict[str, Any]) -> None:
        """Put in the parts of another study, such as its whole model, by their names in `Study`."""
        self.study.param.update(parts)
        self._state_effects = SideEffects()
        self._captions.follow()
        self.study.labels = self.study.labels | parts.get("labels", {})  # Those that came with the parts hold for them.

    def _set_priors(self, priors: list[Builder]) -> None:
        self.study.priors, self._state_effects = priors, SideEffects()

    def put_likelihood(self, kind: str, replaces: Builder | None = None) -> None:
        study = self.study
        new = builder_class(KINDS["likelihood"][kind])()
        if (states := [state for each in study.priors for state in formulas.states(each)]) and "x" not in states:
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
        carry_over(replaces, new)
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
        if is_on != (self.study.simulate is not None):
            truth = {name: each.start for name, each in self.study.parameters.items()}
            self._truths = truth | {name: each.start for name, each in self._spare.items()} if is_on else {}
            self.study.simulate = builder_class(Simulation)(parameters=truth) if is_on else None
            self._captions.follow()

    def unknown_name(self, error: InputError) -> str | None:
        """The name that `error` complains of, if a formula has it and it could be a parameter's."""
        name = error.unknown_name
        for builder in (*self.study.priors, *self.study.likelihoods, *self.study.parameters.values()):
            with suppress(InputError):
                if name is not None and name in formulas.names_used(builder) and _can_name_parameter(name):
                    return name
        return None

    def unused_parameters(self) -> "builtins.set[str]":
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
        self._set_parameters({**self.study.parameters, name: _fresh(name, key, name)})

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
