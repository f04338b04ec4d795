"""The prior over paths: dx = drift dt + noise dW, from a Gaussian initial law."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.errors import InputError, suggest, within
from engines.limits import check_count
from engines.model.algebra import ZERO
from engines.model.formula import Formula, Scope, Source, stacked
from engines.model.functions import is_opaque
from engines.model.syntax import check_name
from engines.model.typeset import latex, symbol
from engines.settings import Settings

_MOST_LINES = 4


class Correlated(NamedTuple):
    """A noise as it was written, to be typeset: an sd for each state, and the correlations of some pairs."""

    sds: tuple[Formula, ...]
    pairs: Mapping[tuple[str, str], Formula]


@dataclass(frozen=True)
class Diffusion:
    """`noise_rows` has a row for each state and a column for each Wiener process.

    A named prior that composes its equations lists the user's own formulas in `settings`, so that an unknown
    name is blamed on the setting that holds it. If it `is_discrete`, the state takes one step from each row to the
    next, and the drift, which is then linear, is the mean after that step.
    """

    states: tuple[str, ...]
    drift_rows: tuple[Formula, ...]
    noise_rows: tuple[tuple[Formula, ...], ...]
    initial_means: tuple[Formula, ...]
    initial_sds: tuple[Formula, ...]
    positive: tuple[bool, ...]
    settings: tuple[Formula, ...] = field(default=(), compare=False)
    sizes: tuple[Formula, ...] = field(default=(), compare=False)  # Those settings that cannot be negative.
    size_name: str = field(default="The noise", compare=False)  # What a message calls one of those.
    flat: tuple[bool, ...] = field(default=(), compare=False)  # An infinite initial sd, which here stands as 0.
    is_discrete: bool = False
    correlated: Correlated | None = field(default=None, compare=False)

    @classmethod
    def assemble(
        cls,
        drift: Sequence[Formula],
        noise: Sequence[Sequence[Formula]],
        initial: Mapping[str, Mapping[str, Source]],
        positive: Sequence[str] = (),
    ) -> "Diffusion":
        states = drift[0].states
        check_states(initial, states, "initial")
        check_states(positive, states, "positive", every=False)
        flat = tuple(str(initial[state]["sd"]).strip() == "inf" for state in states)
        initial = {
            state: {**initial[state], "sd": 0} if is_flat else initial[state]
            for state, is_flat in zip(states, flat, strict=True)
        }
        means, sds = (
            tuple(Formula.parse(initial[state][moment], states, "initial", state, moment) for state in states)
            for moment in ("mean", "sd")
        )
        for formula in (*means, *sds):
            if formula.uses_state:
                raise InputError("The initial law cannot depend on a state.", formula.where)
        rows = tuple(tuple(row) for row in noise)
        return cls(states, tuple(drift), rows, means, sds, tuple(state in positive for state in states), flat=flat)

    @property
    def dimension(self) -> int:
        return len(self.states)

    @property
    def noise_dimension(self) -> int:
        return len(self.noise_rows[0]) if self.noise_rows else 0

    @property
    def has_linear_drift(self) -> bool:
        return all(formula.degree <= 1 for formula in self.drift_rows)

    @property
    def has_constant_noise(self) -> bool:
        """Constant in the state; it may still change with time."""
        return all(formula.degree == 0 for row in self.noise_rows for formula in row)

    @property
    def has_noise_everywhere(self) -> bool:
        """As far as its zeros tell: whether a step has a density."""
        is_driven = np.array([[entry.tree != ZERO for entry in row] for row in self.noise_rows])
        return bool(is_driven.any(axis=1).all() and is_driven.any(axis=0).sum() >= self.dimension)

    @property
    def uses_time(self) -> bool:
        return any("t" in formula.names for formula in self.dynamics())

    def why_not_gaussian(self) -> str | None:
        if curved := [formula for formula in self.drift_rows if formula.degree > 1]:
            if all(is_opaque(formula.tree) for formula in curved):
                return "the drift is a Python function that is not known to be linear in the state"
            return "the drift is not linear in the state"
        if not self.has_constant_noise:
            return "the noise depends on the state"
        return "a Gaussian path cannot be kept positive" if any(self.positive) else None

    def dynamics(self) -> Iterator[Formula]:
        yield from self.drift_rows
        for row in self.noise_rows:
            yield from row

    def formulas(self) -> tuple[Formula, ...]:
        return (*self.settings, *self.dynamics(), *self.initial_means, *self.initial_sds)

    def drift(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, " d"]:
        return stacked(state, scope, self.drift_rows)

    def noise(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, "d wiener"]:
        return stacked(state, scope, (entry for row in self.noise_rows for entry in row)).reshape(self.dimension, -1)

    def initial(self, scope: Scope) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The initial means and sds, before any truncation of the positive states."""
        anywhere = jnp.zeros(self.dimension)
        return stacked(anywhere, scope, self.initial_means), stacked(anywhere, scope, self.initial_sds)

    def latex(self) -> str:
        """Of many states, only the first few."""
        lines, shock = [], r"\varepsilon" if self.is_discrete else "dW"
        wiener = {state: f"dW_{{{symbol(state)}}}" for state in self.states}
        rows = [(sd,) for sd in self.correlated.sds] if self.correlated else self.noise_rows
        for state, drift, row in list(zip(self.states, self.drift_rows, rows, strict=True))[:_MOST_LINES]:
            shocks = [f"{shock}_{{{index + 1}}}" for index in range(len(row))] if len(row) > 1 else [shock]
            shocks = [wiener[state]] if self.correlated else shocks
            parts = [
                step if formula.tree == ("number", 1.0) and step else f"{latex(formula.tree, 2 * bool(step))}\\,{step}"
                for formula, step in zip((drift, *row), ("" if self.is_discrete else "dt", *shocks), strict=True)
                if formula.tree != ZERO
            ]
            change = f"{{{symbol(state)}}}'" if self.is_discrete else f"d{symbol(state)}"
            lines.append(f"{change} &= {' + '.join(parts) or '0'}")
        lines += [r"&\vdots"] * (self.dimension > _MOST_LINES)
        for (first, second), each in list(self.correlated.pairs.items())[:_MOST_LINES] if self.correlated else ():
            lines.append(f"& \\phantom{{=}}\\; {wiener[first]}\\,{wiener[second]} = {latex(each.tree, 2)}\\,dt")
        return "\\begin{aligned}" + r" \\ ".join(lines) + "\\end{aligned}"


def state_names(names: Sequence[str], key: str) -> tuple[str, ...]:
    check_count("states", len(names))  # Now, since the formulas of a noise matrix are as many as its square.
    with within(key):
        if not names:
            raise InputError("The prior needs at least one state.")
        for name in names:
            check_name(name, "state")
            if names.count(name) > 1:
                raise InputError(f"Two states are named {name!r}.")
    return tuple(names)


def check_states(
    given: Mapping[str, object] | Sequence[str], states: Sequence[str], key: str, every: bool = True
) -> None:
    """Refuse a setting that names an unknown state or, if it must name `every` one, leaves one out."""
    for name in given:
        if name not in states:
            raise InputError(f"{name!r} is not a state.{suggest(name, states)}", (key,))
    if every and (missing := [state for state in states if state not in given]):
        raise InputError(f"There is no entry for the state {missing[0]!r}.", (key,))


@dataclass(frozen=True, kw_only=True)
class Prior(Settings):
    """The settings of a kind of prior. A new kind subclasses this and is listed in `engines.model.priors`."""

    kind: ClassVar[str]

    def build(self) -> Diffusion:
        raise NotImplementedError
