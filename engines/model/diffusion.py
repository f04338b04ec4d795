"""The prior over paths: dx = drift dt + noise dW, from a Gaussian initial law."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.errors import InputError, Where, suggest, within
from engines.limits import check_count
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Scope, Source, stacked
from engines.model.expressions.functions import is_opaque
from engines.model.expressions.syntax import check_name, names_in
from engines.model.expressions.typeset import latex, symbol
from engines.settings import Settings

_MOST_LINES = 4


class Correlated(NamedTuple):
    """A noise as it was written, to be typeset: an sd for each state, and the correlations of some pairs."""

    sds: tuple[Formula, ...]
    pairs: Mapping[tuple[str, str], Formula]


class Component(NamedTuple):
    """One of the independent processes that make up a prior.

    Attributes:
        states: All its states.
        inner: Those that only serve the first, and that plots fold away.
        period: For a season, whose states are then its sum, b_1, a_2, b_2 and so on.
        place: Its index among several, to follow "prior" in the place of an error.
    """

    states: tuple[str, ...]
    inner: tuple[str, ...] = ()
    period: Formula | None = None
    place: Where = ()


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
    stationary_rates: tuple[Formula, ...] = field(default=(), compare=False)  # The initial law needs them positive.
    size_name: str = field(default="The noise", compare=False)  # What a message calls one of those.
    flat: tuple[bool, ...] = field(default=(), compare=False)  # An infinite initial sd, which here stands as 0.
    diffuse: tuple[bool, ...] = ()  # The flat states that are left for the method to integrate over, if there are any.
    is_discrete: bool = False
    correlated: Correlated | None = field(default=None, compare=False)
    effect_count: int = 0  # So many of the last states are random effects, which stay at their initial values.
    time_scales: tuple[Formula, ...] = field(default=(), compare=False)  # Those settings that must be positive.
    components: tuple[Component, ...] = field(default=(), compare=False)  # Empty for a lone prior with no inner states.
    continuous: tuple[bool, ...] = ()  # In a prior that `is_discrete`, any states that follow an SDE between the rows.

    @classmethod
    def assemble(
        cls,
        drift: Sequence[Formula],
        noise: Sequence[Sequence[Formula]],
        initial: Mapping[str, Mapping[str, Source]],
        positive: Sequence[str] = (),
    ) -> "Diffusion":
        """Check the parts of a diffusion against each other, and join them.

        Args:
            drift: A formula for each state. The first gives the names of the states.
            noise: A row for each state, with a formula for each Wiener process.
            initial: The `mean` and `sd` of each state at the start. An infinite sd is a flat start.
            positive: The states that stay above zero.
        """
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
        """The number of states."""
        return len(self.states)

    @property
    def noise_dimension(self) -> int:
        """The number of Wiener processes."""
        return len(self.noise_rows[0]) if self.noise_rows else 0

    @property
    def diffuse_states(self) -> list[str]:
        """The states whose flat start no first measurement has replaced."""
        return [state for state, is_diffuse in zip(self.states, self.diffuse, strict=False) if is_diffuse]

    def component_of(self, state: str) -> Component | None:
        """The component that has `state`, if the prior has components."""
        return next((each for each in self.components if state in each.states), None)

    @cached_property
    def blocks(self) -> tuple[int, ...]:
        """The sizes of the runs of states that neither act on any other run nor share noise with it."""
        links = [
            [index, *(self.states.index(name) for each in row for name in names_in(each.tree) if name in self.states)]
            for index, row in enumerate(zip(self.drift_rows, *zip(*self.noise_rows, strict=True), strict=True))
        ]
        for column in zip(*self.noise_rows, strict=True):
            links.append([index for index, entry in enumerate(column) if entry.tree != ZERO])
        tied = {index for link in links if link for index in range(min(link) + 1, max(link) + 1)}
        starts = [index for index in range(self.dimension + 1) if index not in tied]
        return tuple(np.diff(starts).tolist())

    @property
    def has_linear_drift(self) -> bool:
        return all(formula.degree <= 1 for formula in self.drift_rows)

    @property
    def has_constant_noise(self) -> bool:
        """Constant in the state; it may still change with time."""
        return all(formula.degree == 0 for row in self.noise_rows for formula in row)

    @property
    def has_noise(self) -> bool:
        """False if every entry of the noise is written as zero, so that the prior is an ODE."""
        return any(entry.tree != ZERO for row in self.noise_rows for entry in row)

    @property
    def is_ode(self) -> bool:
        """Whether it has states in continuous time, and no noise."""
        return bool(self.states) and not self.is_discrete and not self.has_noise

    @property
    def has_one_path(self) -> bool:
        """Whether it is an ODE with a known start, so that the parameters alone fix its path."""
        return self.is_ode and not self.diffuse and all(sd.tree == ZERO for sd in self.initial_sds)

    @property
    def has_noise_everywhere(self) -> bool:
        """Whether a step has a density, as far as the pattern of zeros in the noise matrix tells."""
        is_driven = np.array([[entry.tree != ZERO for entry in row] for row in self.noise_rows])
        return bool(is_driven.any(axis=1).all() and is_driven.any(axis=0).sum() >= self.dimension)

    @property
    def uses_time(self) -> bool:
        return any("t" in formula.names for formula in self.dynamics())

    def why_not_gaussian(self) -> str | None:
        """A clause that says why the paths are not a Gaussian process, or None if they are one."""
        if curved := [formula for formula in self.drift_rows if formula.degree > 1]:
            if all(is_opaque(formula.tree) for formula in curved):
                return "the drift is a Python function that is not known to be linear in the state"
            return "the drift is not linear in the state"
        if not self.has_constant_noise:
            return "the noise depends on the state"
        return "a Gaussian path cannot be kept positive" if any(self.positive) else None

    def dynamics(self) -> Iterator[Formula]:
        """The formulas of the drift and of the noise."""
        yield from self.drift_rows
        for row in self.noise_rows:
            yield from row

    def formulas(self) -> tuple[Formula, ...]:
        """All its formulas: the settings, the dynamics and the initial law."""
        return (*self.settings, *self.dynamics(), *self.initial_means, *self.initial_sds)

    def drift(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, " d"]:
        """The drift at `state`. `scope` holds the time, the parameters and the covariates."""
        return stacked(state, scope, self.drift_rows)

    def noise(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, "d wiener"]:
        """The matrix that multiplies dW at `state`. `scope` is as for `drift`."""
        return stacked(state, scope, (entry for row in self.noise_rows for entry in row)).reshape(self.dimension, -1)

    def initial(self, scope: Scope) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The initial means and sds, before any truncation of the positive states."""
        anywhere = jnp.zeros(self.dimension)
        return stacked(anywhere, scope, self.initial_means), stacked(anywhere, scope, self.initial_sds)

    def latex(self) -> str:
        """The equations in LaTeX. If there are many states, only the first few are shown."""
        if len(self.components) == 1 and (period := self.components[0].period):
            return _typeset_season(self.states[0], period, self.noise_rows[0][0], self.dimension // 2)
        lines = []
        shock = r"\varepsilon" if self.is_discrete else "dW"
        wiener = {state: f"dW_{{{symbol(state)}}}" for state in self.states}
        rows = [(sd,) for sd in self.correlated.sds] if self.correlated else self.noise_rows
        for state, drift, row in list(zip(self.states, self.drift_rows, rows, strict=True))[:_MOST_LINES]:
            shocks = [f"{shock}_{{{index + 1}}}" for index in range(len(row))] if len(row) > 1 else [shock]
            shocks = [wiener[state]] if self.correlated else shocks
            parts = [
                _typeset_product(formula, step)
                for formula, step in zip((drift, *row), ("" if self.is_discrete else "dt", *shocks), strict=True)
                if formula.tree != ZERO
            ]
            change = f"{{{symbol(state)}}}'" if self.is_discrete else f"d{symbol(state)}"
            lines.append(f"{change} &= {' + '.join(parts) or '0'}")
        if self.dimension > _MOST_LINES:
            lines.append(r"&\vdots")
        for (first, second), each in list(self.correlated.pairs.items())[:_MOST_LINES] if self.correlated else ():
            lines.append(f"& \\phantom{{=}}\\; {wiener[first]}\\,{wiener[second]} = {latex(each.tree, 2)}\\,dt")
        return "\\begin{aligned}" + r" \\ ".join(lines) + "\\end{aligned}"


def _typeset_season(state: str, period: Formula, sigma: Formula, harmonics: int) -> str:
    """As pairs, which say more than the equations of its states do."""
    noise = "" if sigma.tree == ZERO else f" + {_typeset_product(sigma, 'dW')}"
    frequency = latex(("/", ("*", ("*", ("number", 2.0), ("name", "pi")), ("name", "k")), period.tree))
    lines = [
        rf"{symbol(state)} &= \textstyle\sum_{{k=1}}^{{{harmonics}}} a_k, \quad \omega_k = {frequency}",
        rf"da_k &= \omega_k b_k\,dt{noise}",
        rf"db_k &= -\omega_k a_k\,dt{noise}",
    ]
    return "\\begin{aligned}" + r" \\ ".join(lines) + "\\end{aligned}"


def _typeset_product(coefficient: Formula, differential: str) -> str:
    """One term of an equation, such as `2 x dt`. In discrete time the drift has no differential."""
    if differential and coefficient.tree == ("number", 1.0):
        return differential
    precedence = 2 if differential else 0  # A sum needs brackets when it is a factor.
    return f"{latex(coefficient.tree, precedence)}\\,{differential}"


def state_names(names: Sequence[str], key: str) -> tuple[str, ...]:
    """`names` as a tuple, if they are valid and distinct names of states. Errors blame the setting `key`."""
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
    """The base class of priors: the settings of one kind of diffusion.

    A new kind declares its `kind` and its settings, defines `build`, and is listed in `engines.model.priors`.
    The keys of the study file and the page's controls follow from the settings.

    Attributes:
        kind: The name by which a study file asks for it.

    Example:
        @dataclass(frozen=True, kw_only=True)
        class Decay(Prior):
            kind = "decay"
            rate: Source = setting("formula", "How fast the state returns to zero.", 1.0)

            def build(self) -> Diffusion:
                drift = Formula.parse(f"-({self.rate}) * x", ["x"], "rate")
                noise = Formula.parse(1, ["x"])
                return Diffusion.assemble([drift], [[noise]], {"x": {"mean": 0, "sd": 1}})
    """

    kind: ClassVar[str]

    @classmethod
    def inner_states(cls, values: Mapping[str, Any]) -> list[str]:
        """The states that it adds to those that the user names, given the `values` of its settings, valid or not."""
        return []

    def build(self) -> Diffusion:
        """The diffusion that these settings describe.

        Raises:
            InputError: If a setting cannot be used. Its `where` is the setting's key.
        """
        raise NotImplementedError
