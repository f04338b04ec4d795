"""Random effects, rewritten as states so that every method sees an ordinary problem.

A parameter with a `spread` becomes one more state u, with no drift and no noise. Its initial law is normal about the
shared value on the unconstrained scale, and every formula names the constrained value of u in place of the parameter.
The series stay independent given the shared parameters, so the cost is linear in their number.

The states must start independently of each other. So a state x whose initial mean m or sd s depends on u gives way to
a relative state z whose initial law does not:

    x = m(u) + z          if only the mean varies; z starts about 0, with the sd of x
    x = m(u) + s(u) z     if the sd varies; z starts standard normal
    x = m(u) z            if x is positive and its start is known; z starts at 1

Since u is constant, the drift and the noise of z are those of x divided by the factor of z.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from engines.errors import InputError, within
from engines.model.data.dataset import Dataset, require
from engines.model.diffusion import Diffusion
from engines.model.expressions.algebra import ONE, ZERO, times, total
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree, substituted
from engines.model.likelihood import Bins, Contribution, Points
from engines.model.spreads import Effect, check_places, check_stays_positive


def with_formulas(part: Any, change: Callable[[Formula], Formula]) -> Any:
    """A term, or any part of one, with `change` applied to every formula in it."""
    if isinstance(part, Formula):
        return change(part)
    if isinstance(part, tuple):
        entries = [with_formulas(each, change) for each in part]
        return type(part)(*entries) if hasattr(part, "_fields") else tuple(entries)
    if is_dataclass(part) and not isinstance(part, type):
        names = [each.name for each in fields(part) if each.init]
        return replace(part, **{name: with_formulas(getattr(part, name), change) for name in names})
    return part


class _Relative(NamedTuple):
    """A written state is `offset + factor * z`, where the state z is called `name` and starts as N(mean, sd)."""

    name: str
    offset: Tree
    factor: Tree
    mean: Tree
    sd: Tree


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The rewriting of one problem. With no effects it changes nothing.

    Attributes:
        effects: The parameters that vary between series. Their states come last, in this order.
        written: The prior as the user wrote it.
        dataset: The problem's data.
    """

    effects: tuple[Effect, ...]
    written: Diffusion
    dataset: Dataset

    def __bool__(self) -> bool:
        return bool(self.effects)

    @property
    def names(self) -> list[str]:
        """The names of the parameters that vary."""
        return [effect.name for effect in self.effects]

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The states of the rewritten problem."""
        own = [self._relatives[state].name if state in self._relatives else state for state in self.written.states]
        return (*own, *(effect.state for effect in self.effects))

    @cached_property
    def rebuilt_states(self) -> dict[str, Formula]:
        """Each written state that gave way to a relative one, as a function of the new states."""
        return {state: self.named(state) for state in self._relatives}

    def state_of(self, formula: Formula) -> str | None:
        """The name of the written state, if a rewritten `formula` is that and nothing more."""
        rebuilt = (state for state, each in self.rebuilt_states.items() if each == formula)
        return next(rebuilt, formula.state if formula.state in self.written.states else None)

    def named(self, name: str) -> Formula:
        """A written state, or a series' own value of a parameter, as a function of the new states."""
        return self.formula(Formula(("name", name), (), name))

    def formula(self, written: Formula) -> Formula:
        """`written` as a function of the new states."""
        if not self.effects:
            return written
        return replace(written, tree=substituted(written.tree, self._meanings), states=self.states)

    def varying_in(self, *formulas: Formula) -> list[Effect]:
        """The effects that some written formulas name."""
        names = {name for formula in formulas for name in formula.names}
        return [effect for effect in self.effects if effect.name in names]

    def written_paths(self, paths: Float[np.ndarray, "series *nodes d"]) -> Float[np.ndarray, "series *nodes written"]:
        """The written states along `paths` of the new ones, at the parameters' starting values."""
        written = np.array(paths[..., : self.written.dimension])
        scope = {**self.dataset.values, **dict(zip(self.states, np.moveaxis(paths, -1, 0), strict=True))}
        for column in self.dataset.columns_in(self.rebuilt_states.values()):
            firsts = np.array([held.value[0] for held in self.dataset.held(column)])
            scope[column] = firsts.reshape(-1, *[1] * (paths.ndim - 2))
        for state, formula in self.rebuilt_states.items():
            written[..., self.written.states.index(state)] = formula.on_host(scope)
        return written

    def own_values(self, states: Float[np.ndarray, "*cases d"]) -> dict[str, Float[np.ndarray, "*cases"]]:
        """The value of each parameter that varies, at some values of the new `states`."""
        return {each.name: each.natural(states[..., self.states.index(each.state)]) for each in self.effects}

    @cached_property
    def diffusion(self) -> Diffusion:
        """The prior over the new states."""
        written, count = self.written, len(self.effects)
        if not count:
            return written
        if written.continuous:
            message = "No parameter can vary between series where components in discrete and continuous time are mixed."
            raise InputError(message, self.effects[0].where, remedy=self.effects[0].removal)
        rows = [self._written_row(index) for index in range(written.dimension)]
        rows += [self._effect_row(effect) for effect in self.effects]
        drifts, noises, means, sds = zip(*rows, strict=True)
        diffusion = Diffusion(
            states=self.states,
            drift_rows=drifts,
            noise_rows=noises,
            initial_means=means,
            initial_sds=sds,
            positive=written.positive + (False,) * count,
            settings=tuple(map(self.formula, written.settings)),
            flat=(written.flat or (False,) * written.dimension) + (False,) * count,
            is_discrete=written.is_discrete,
            effect_count=count,
        )
        if diffusion.is_discrete and diffusion.why_not_gaussian():
            self._refuse_curved_steps()
        return diffusion

    def contribution(self, written: Contribution) -> Contribution:
        """What a likelihood adds, with its terms and signals over the new states."""
        if not self.effects:
            return written
        check_places(self.effects, written)
        events = written.events
        return written._replace(
            points=[self._points(each) for each in written.points],
            accruals=[each._replace(term=self._term(each.term)) for each in written.accruals],
            signals=[replace(each, formula=self.formula(each.formula)) for each in written.signals],
            events=events and events._replace(process=with_formulas(events.process, self.formula)),
            bins=[self._bins(each) for each in written.bins],
        )

    @cached_property
    def _own_values(self) -> dict[str, Tree]:
        return {effect.name: effect.domain.constrained_tree(("name", effect.state)) for effect in self.effects}

    @cached_property
    def _meanings(self) -> dict[str, Tree]:
        return self._own_values | {
            state: total([each.offset, times(each.factor, ("name", each.name))])
            for state, each in self._relatives.items()
        }

    @cached_property
    def _relatives(self) -> dict[str, _Relative]:
        """The mean of a flat start plays no part in a fit, so it may keep the shared value."""
        written = self.written
        return {
            state: self._relative(index)
            for index, state in enumerate(written.states)
            if self.varying_in(written.initial_means[index], written.initial_sds[index])
            and not (written.flat and written.flat[index])
        }

    def _relative(self, index: int) -> _Relative:
        written = self.written
        state, mean, sd = written.states[index], written.initial_means[index], written.initial_sds[index]
        name = f"{state} relative to its start"
        if written.positive[index]:
            if sd.tree != ZERO:
                effect = self.varying_in(mean, sd)[0]
                raise InputError(
                    f"The initial law of the positive state {state} names {effect.name}, which varies between series. "
                    "Its initial sd must then be 0, so that the spread alone sets the start.",
                    ("prior", "initial", state, "sd"),
                    remedy=effect.removal,
                )
            with within("prior"):
                check_stays_positive(self.effects, mean, "the start of a positive state")
            return _Relative(name, offset=ZERO, factor=self._at_start(mean), mean=ONE, sd=ZERO)
        if not self.varying_in(sd):
            return _Relative(name, offset=self._at_start(mean), factor=ONE, mean=ZERO, sd=sd.tree)
        series = np.arange(self.dataset.series_count)
        start = np.zeros(len(series))
        with within("prior"):
            scope = self.dataset.scope(start, self.dataset.covariates([sd], start, series))
            require(sd, scope, "An initial sd that varies between series", "positive")
            check_stays_positive(self.effects, sd, "an initial sd")
        return _Relative(name, offset=self._at_start(mean), factor=self._at_start(sd), mean=ZERO, sd=ONE)

    def _at_start(self, formula: Formula) -> Tree:
        """A formula of the initial law, in a form that keeps its value at every later time."""
        for column in self.dataset.columns_in([formula]):
            if any(np.ptp(held.value) > 0 for held in self.dataset.held(column)):
                raise InputError(
                    f"This initial law varies between series, so the column {column!r} in it must have one value in "
                    "each series. Repeat the first value in the later rows.",
                    ("prior", *formula.where),
                )
        return substituted(formula.tree, self._own_values | {"t": ("number", float(self.dataset.clock.origin))})

    def _written_row(self, index: int) -> tuple[Formula, tuple[Formula, ...], Formula, Formula]:
        """The drift, the noise, and the initial mean and sd of a written state, or of its relative state."""
        written = self.written
        drift, noise = self.formula(written.drift_rows[index]), tuple(map(self.formula, written.noise_rows[index]))
        mean, sd = (replace(each[index], states=self.states) for each in (written.initial_means, written.initial_sds))
        if (relative := self._relatives.get(written.states[index])) is None:
            return drift, noise, mean, sd

        def divided(formula: Formula) -> Formula:
            is_unchanged = relative.factor == ONE or formula.tree == ZERO
            return formula if is_unchanged else replace(formula, tree=("/", formula.tree, relative.factor))

        if written.is_discrete:  # The drift is then the next mean, and not a change.
            drift = replace(drift, tree=("-", drift.tree, relative.offset))
        noise = tuple(map(divided, noise))
        return divided(drift), noise, replace(mean, tree=relative.mean), replace(sd, tree=relative.sd)

    def _effect_row(self, effect: Effect) -> tuple[Formula, tuple[Formula, ...], Formula, Formula]:
        zero = Formula(ZERO, self.states, "0")
        drift = Formula(("name", effect.state), self.states, effect.name) if self.written.is_discrete else zero
        mean = Formula(effect.domain.unconstrained_tree(("name", effect.name)), self.states, effect.name)
        noise = (zero,) * max(self.written.noise_dimension, 1)
        return drift, noise, mean, replace(effect.spread, states=self.states, where=())

    def _refuse_curved_steps(self) -> None:
        """Blame the first effect that would spoil the linear form on its own."""
        effect = self.effects[0]
        if len(self.effects) > 1:
            for each in self.effects:
                RandomEffects((each,), self.written, self.dataset).diffusion  # noqa: B018 (it raises the error)
        raise InputError(
            f"A prior in discrete time must stay linear, and does not if {effect.name} varies between series. Only a "
            "level or an offset with no range can vary. Remove the spread, or use a prior in continuous time.",
            effect.where,
            remedy=effect.removal,
        )

    def _term(self, written: Any) -> Any:
        term = with_formulas(written, self.formula)
        if any(formula.states != self.states for formula in term.formulas):
            effect = self.effects[0]
            message = "This likelihood does not keep its formulas as fields of its terms, so no parameter can vary."
            raise InputError(message, remedy=effect.removal)
        return term

    def _points(self, written: Points) -> Points:
        """A relative state may bring the columns of its initial law into the term."""
        term = self._term(written.term)
        added = [Formula(("name", name), ()) for name in self._new_columns(term.formulas, written.term.formulas)]
        data = self.dataset.covariates(added, written.time, written.series)
        return written._replace(term=term, data={**data, **written.data})

    def _bins(self, written: Bins) -> Bins:
        term = self._term(written.term)
        added = self._new_columns(term.formulas, written.term.formulas)
        data = self.dataset.covariates([Formula(("name", name), ()) for name in added], written.start, written.series)
        return written._replace(term=term, data={**data, **written.data})

    def _new_columns(self, formulas: Sequence[Formula], written: Sequence[Formula]) -> list[str]:
        known = self.dataset.columns_in(written)
        return [name for name in self.dataset.columns_in(formulas) if name not in known]
