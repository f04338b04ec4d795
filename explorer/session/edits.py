"""The page's edits to a study, each with what must follow from it for the study to go on working."""

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from engines.errors import InputError
from engines.inference.simulation import Simulation
from engines.model.data.clock import describe
from engines.model.expressions.arrays import array_of
from engines.model.priors.components import unused_name
from explorer.builders.builder import KINDS, Builder, attribute, builder_class
from explorer.builders.study import Study
from explorer.builders.study_file import parameter_builder
from explorer.data.observations import common_clock
from explorer.session import formulas
from explorer.session.components import without_term
from explorer.session.families import carry_over
from explorer.session.parameter_edits import ParameterEdits, fresh_parameter
from explorer.session.side_effects import SideEffects


class Edits(ParameterEdits):
    """An edit that is taken back, as when a typo is mended, leaves the study as it was."""

    def __init__(self, study: Study, expected: Collection[str] = ()) -> None:
        super().__init__(study, expected)
        self._emptied: dict[tuple[str | None, str], Any] = {}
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
        made = {name: fresh_parameter(name, key, value) for name in new if name not in returning}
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
