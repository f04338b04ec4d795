"""A scalar function of the state, the time, the parameters and the data, which knows its own structure."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from engines.errors import Where, within
from engines.model.expressions import algebra
from engines.model.expressions.functions import Opaque, is_opaque, tree_of
from engines.model.expressions.syntax import Tree, names_in, parse
from engines.settings import function_label

Scope = Mapping[str, Any]
"""Everything but the state that a formula can name: `t`, the parameters, and columns of data."""

Source = str | int | float | Callable[..., Any]

_MANY = 16
_RENAMED = {"+": "add", "-": "subtract", "*": "multiply", "/": "divide", "^": "power", "neg": "negative"}
_RENAMED |= {"atan": "arctan", "min": "minimum", "max": "maximum"}
_COMPOSED: dict[str, Callable[[ModuleType, Any], Any]] = {
    "sigmoid": lambda xp, value: xp.exp(-xp.logaddexp(0.0, -value)),
    "softplus": lambda xp, value: xp.logaddexp(0.0, value),
    "step": lambda xp, value: xp.heaviside(value, 1.0),
    "lgamma": lambda xp, value: scipy.special.gammaln(value) if xp is np else jax.lax.lgamma(jnp.asarray(value, float)),
}
_parsed = lru_cache(256)(parse)  # A study is built anew at every edit and run.


def _evaluate(tree: Tree, scope: Scope, xp: ModuleType) -> Any:
    match tree:
        case ("number", value):
            return value
        case ("name", name):
            return math.pi if name == "pi" else scope[name]
        case ("^", base, ("number", power)) if power == int(power) and power < 100:
            return xp.asarray(_evaluate(base, scope, xp)) ** int(power)  # Differentiable at 0, unlike a real power.
    values = [_evaluate(operand, scope, xp) for operand in tree[1:]]
    if isinstance(tree[0], Opaque):
        return tree[0].on_host(*values) if xp is np else tree[0](*values)
    if tree[0] in _COMPOSED:
        return _COMPOSED[tree[0]](xp, *values)
    return getattr(xp, _RENAMED.get(tree[0]) or tree[0])(*values)


@dataclass(frozen=True)
class Formula:
    """An expression over named states. Formulas with equal trees are equal, and so share compiled code."""

    tree: Tree
    states: tuple[str, ...]
    text: str = field(default="", compare=False)
    where: Where = field(default=(), compare=False)

    @classmethod
    def parse(cls, source: Source, states: Iterable[str], *where: str | int) -> "Formula":
        """Make a formula from what a user wrote.

        Args:
            source: An expression, a number or a JAX function.
            states: The names of the states, in order.
            *where: The path of the setting that `source` came from, which this and later errors will name.

        Example:
            >>> Formula.parse("-theta * x", ["x"]).degree
            1.0
        """
        with within(*where):
            if callable(source):
                return cls(tree_of(source), tuple(states), function_label(source), where)
            return cls(_parsed(str(source)), tuple(states), str(source), where)

    def __call__(self, state: Float[Array, " d"] | Sequence[Any], scope: Scope) -> Float[Array, ""]:
        """The value at `state`, by JAX. `scope` holds every other name."""
        named = {name: state[index] for index, name in enumerate(self.states)}
        return jnp.asarray(_evaluate(self.tree, {**scope, **named}, jnp), float)

    def on_host(self, scope: Scope) -> Float[np.ndarray, "..."]:
        """The value by NumPy, which compiles nothing. `scope` holds the states too, and its arrays broadcast."""
        with np.errstate(all="ignore"):
            return np.asarray(_evaluate(self.tree, scope, np), float)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names that it needs from a scope."""
        return tuple(name for name in names_in(self.tree) if name not in self.states)

    @cached_property
    def uses_state(self) -> bool:
        return len(self.names) < len(names_in(self.tree))

    @cached_property
    def degree(self) -> float:
        """0 if constant in the state, 1 if affine, 2 if quadratic, and so on; infinite if no polynomial."""
        return algebra.degree(self.tree, self.states)

    @property
    def state(self) -> str | None:
        """The name of the state, if the formula is that and nothing more."""
        return self.tree[1] if self.tree[0] == "name" and self.tree[1] in self.states else None

    @property
    def is_monotone(self) -> bool:
        return algebra.is_monotone(self.tree, self.states)

    @cached_property
    def logarithm(self) -> "Formula | None":
        """The logarithm, where it cancels an exponential and so cannot overflow."""
        tree = algebra.logarithm(self.tree, self.states)
        return replace(self, tree=tree) if tree else None

    def log(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        """The logarithm of a rate: minus infinity, with a finite gradient, where the rate is not positive."""
        if self.logarithm:
            return self.logarithm(state, scope)
        value = self(state, scope)
        return jnp.where(value <= 0, -jnp.inf, jnp.log(jnp.where(value <= 0, 1.0, value)))

    def summands(self) -> list["Formula"]:
        return [replace(self, tree=tree) for tree in algebra.summands(self.tree, self.states)]


@dataclass(frozen=True)
class Directions:
    """The few linear combinations of the state that some formulas depend on.

    An expectation under a Gaussian needs quadrature along these alone, however many states there are.
    """

    forms: tuple[Formula, ...]
    dimension: int

    @classmethod
    def of(cls, *formulas: Formula) -> "Directions":
        states = formulas[0].states
        trees = list(dict.fromkeys(tree for each in formulas for tree in algebra.affine_forms(each.tree, states)))
        used = [("name", state) for state in states if any(state in names_in(tree) for tree in trees)]
        chosen: list[Tree] = trees if len(trees) < len(used) else list(used) or [("name", states[0])]
        return cls(tuple(Formula(tree, states) for tree in chosen), len(states))

    @property
    def rank(self) -> int:
        return len(self.forms)

    def matrix(self, scope: Scope) -> Float[Array, "rank d"]:
        return jax.jacfwd(stacked)(jnp.zeros(self.dimension), scope, self.forms)


def stacked(state: Float[Array, " d"], scope: Scope, formulas: Iterable[Formula]) -> Float[Array, " formulas"]:
    """Of many formulas, those that differ only in their names and numbers are evaluated as one, which compiles fast."""
    every = list(formulas)
    if len(every) <= _MANY or any(is_opaque(formula.tree) for formula in every):
        return jnp.stack([formula(state, scope) for formula in every])
    named = {**scope, **{name: state[index] for index, name in enumerate(every[0].states)}, "pi": math.pi}
    groups: dict[Tree, dict[int, list[Tree]]] = {}
    for index, formula in enumerate(every):
        leaves: list[Tree] = []
        groups.setdefault(_template(formula.tree, leaves), {})[index] = leaves
    distinct = list(dict.fromkeys(leaf for members in groups.values() for own in members.values() for leaf in own))
    names, numbers = ([leaf for leaf in distinct if leaf[0] == kind] for kind in ("name", "number"))
    values = jnp.append(jnp.array([named[name] for _, name in names], float), np.array([each for _, each in numbers]))
    places = {leaf: place for place, leaf in enumerate(names + numbers)}
    parts = []
    for template, members in groups.items():
        columns = values[np.array([[places[leaf] for leaf in own] for own in members.values()]).T]
        parts.append(_evaluate(template, {str(number): each for number, each in enumerate(jnp.unstack(columns))}, jnp))
    return jnp.concatenate(parts)[np.argsort([index for members in groups.values() for index in members])]


def _template(tree: Tree, leaves: list[Tree]) -> Tree:
    """`tree` with its leaves named by their places in `leaves`, to which they are added. A constant power stays."""
    if tree[0] in ("name", "number"):
        leaves.append(tree)
        return ("name", str(len(leaves) - 1))
    if tree[0] == "^" and tree[2][0] == "number":
        return ("^", _template(tree[1], leaves), tree[2])
    return (tree[0], *(_template(operand, leaves) for operand in tree[1:]))
