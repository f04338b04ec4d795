"""Hard gates (Cseke, Opper and Sanguinetti, section 3.1)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.errors import InputError, in_full, within
from engines.model.data.dataset import Dataset, require
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Annotation, Contribution, Likelihood, Points
from engines.model.terms import PointTerm
from engines.settings import setting


@dataclass(frozen=True)
class Gate(PointTerm):
    """The indicator that `of` lies between `low` and `high`. A limit of None leaves that side open."""

    of: Formula
    low: Formula | None = None
    high: Formula | None = None

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(formula for formula in self.gate if formula)

    @property
    def gate(self) -> tuple[Formula, Formula | None, Formula | None]:
        return self.of, self.low, self.high

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        value = self.of(state, scope)
        low = self.low(state, scope) if self.low else -jnp.inf
        high = self.high(state, scope) if self.high else jnp.inf
        return jnp.where((low <= value) & (value <= high), 0.0, -jnp.inf)


@dataclass(frozen=True, kw_only=True)
class Box(Likelihood):
    """At each of some times, the path is known to have passed between two limits."""

    kind = "box"
    title = "Box gates"

    of: Source = setting("formula", "What must lie within the limits.", example="x")
    low: Source = setting("limit", "The lower limit; -inf for none.", -math.inf, example=-1)
    high: Source = setting("limit", "The upper limit; inf for none.", math.inf, example=1)
    times: list[Any] = setting(
        "times", "The times of the gates. Name a fixed parameter to move one by its slider.", example=[]
    )

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        limits = {key: value for key, value in (("low", self.low), ("high", self.high)) if not _is_infinite(value)}
        return {key: Formula.parse(source, states, key) for key, source in {"of": self.of, **limits}.items()}

    def contribute(self, dataset: Dataset) -> Contribution:
        formulas = self.formulas(dataset.states)
        term = Gate(**formulas)
        if not term.of.degree:
            raise InputError("A gate must bound a function of the state.", ("of",))
        with within("times"):
            if not self.times:
                raise InputError("Give the time of at least one gate.")
            gates = dataset.elapsed(self.times, "The gate at")
        time = np.tile(gates, dataset.series_count)
        series = np.repeat(np.arange(dataset.series_count), len(gates))
        data = dataset.covariates(term.formulas, time, series)
        scope = dataset.scope(time, data)

        def limit(key: str) -> Float[np.ndarray, " gates"]:
            if key not in formulas:
                return np.full(len(time), float(getattr(self, key)))
            if formulas[key].uses_state:
                raise InputError('A limit cannot depend on a state; put that in "of".', (key,))
            require(formulas[key], scope, "The limit")
            return np.broadcast_to(formulas[key].on_host(scope), time.shape)

        low, high = limit("low"), limit("high")
        if (empty := low >= high).any():
            raise InputError(
                f"The box is empty: low, {in_full(low[empty][0])}, is not below high, {in_full(high[empty][0])}.",
                ("low",),
            )
        marks = [Annotation(term.of.state or "", at, at, low[row], high[row]) for row, at in enumerate(gates)]
        return Contribution([Points(term, time, series, data)], annotations=marks)


def _is_infinite(source: Source) -> bool:
    return str(source).strip() in ("inf", "+inf", "-inf")
