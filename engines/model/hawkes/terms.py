"""The terms that a Hawkes process adds where its baseline follows a hidden state."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.model.expressions.formula import Formula, Scope
from engines.model.hawkes.events import Events
from engines.model.hawkes.excitation import EXCITATION, NODE, SERIES, Process
from engines.model.terms import PointTerm, RunningLoss

REMAINING = "`remaining"  # The time from an event to the end of its series.
OWN = "`own "  # Before the name of an event's own column, which the baseline may also name as a covariate.


class Excited(NamedTuple):
    """What the terms of one series look up: the excitation around each node, and the integral of the history's."""

    before: Float[Array, "nodes types"]
    after: Float[Array, "nodes types"]
    inherited: Float[Array, ""]

    @classmethod
    def of(cls, process: Process, parameters: Scope, time: Float[Array, " nodes"], events: Events) -> "Excited":
        before, after = process.around(parameters, time, events)
        inherited = jnp.zeros(())
        if events.history:
            decay, start = process.kernel(parameters).decay, time[jnp.argmax(events.watched > 0)]
            areas = -jnp.exp(-decay * start) * jnp.expm1(-decay * events.watched.sum()) / decay
            inherited = jnp.sum(before[0] * areas)
        return cls(before=before.sum(axis=-1), after=after.sum(axis=-1), inherited=inherited)


def _series(scope: Scope) -> Int[Array, ""]:
    """A series that is fitted alone has a table of its own."""
    return jnp.minimum(scope[SERIES], len(scope[EXCITATION].before) - 1).astype(int)


def _excitation(scope: Scope, mark: int, is_after: bool) -> Float[Array, ""]:
    table = scope[EXCITATION].after if is_after else scope[EXCITATION].before
    return table[_series(scope), scope[NODE].astype(int), mark]


@dataclass(frozen=True)
class ExcitedEvent(PointTerm):
    """Under a linear link an event also bears the whole integral of the excitation that it causes, which is exact."""

    process: Process
    mark: int

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.process.baselines[self.mark], *self.process.kernel_formulas)

    @property
    def degree(self) -> float:
        return math.inf if self.formulas[0].uses_state else 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        kernel = self.process.kernel(scope)
        found = kernel.log_link(self.formulas[0](state, scope) + _excitation(scope, self.mark, is_after=False))
        if self.process.softplus:
            return found
        columns = {name.removeprefix(OWN): jnp.atleast_1d(scope[name]) for name in scope if name.startswith(OWN)}
        (productivity,) = self.process.productivities(scope, jnp.array([self.mark]), columns)
        return found + productivity @ kernel.branching[:, self.mark] @ jnp.expm1(-kernel.decay * scope[REMAINING])


@dataclass(frozen=True)
class Inheritance(PointTerm):
    """Under a linear link, the integral of the excitation that the history leaves. It has one row in each series."""

    process: Process

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.process.kernel_formulas

    @property
    def degree(self) -> float:
        return 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        return -scope[EXCITATION].inherited[_series(scope)]


@dataclass(frozen=True)
class SoftLoss(RunningLoss):
    process: Process
    mark: int

    def __call__(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        inner = self.formula(state, scope) + _excitation(scope, self.mark, is_after=True)
        return self.process.kernel(scope).link(inner)

    @property
    def degree(self) -> float:
        return math.inf if self.formula.uses_state else 0

    @property
    def exponent(self) -> None:
        return None
