"""Parameters: their constraints and priors, and the map to the unconstrained scale on which they are learned."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.errors import InputError, Remedy, in_full, within
from engines.libraries import numpyro
from engines.model.expressions.algebra import times, total
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import Tree, names_in, parse
from engines.settings import Settings, setting

_REAL, _POSITIVE = (-math.inf, math.inf), (0.0, math.inf)
# The support of each family, and its arguments in NumPyro's order. All but these three must be positive.
_ANY_SIGN = {"location", "low", "high"}
FAMILIES = {
    "Normal": (_REAL, ("location", "scale")),
    "Cauchy": (_REAL, ("location", "scale")),
    "Laplace": (_REAL, ("location", "scale")),
    "StudentT": (_REAL, ("degrees of freedom", "location", "scale")),
    "LogNormal": (_POSITIVE, ("location", "scale")),
    "HalfNormal": (_POSITIVE, ("scale",)),
    "HalfCauchy": (_POSITIVE, ("scale",)),
    "Exponential": (_POSITIVE, ("rate",)),
    "Gamma": (_POSITIVE, ("shape", "rate")),
    "InverseGamma": (_POSITIVE, ("shape", "scale")),
    "Beta": ((0.0, 1.0), ("first shape", "second shape")),
    "Uniform": (_REAL, ("low", "high")),
}


@dataclass(frozen=True)
class Law:
    """A NumPyro distribution, by name and arguments."""

    family: str
    arguments: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Law":
        """Read a distribution such as `LogNormal(0, 1)`, or raise an `InputError`."""
        arity = {family: len(arguments) for family, (_, arguments) in FAMILIES.items()}
        family, *trees = tree = parse(text, arity | {"log": 1, "sqrt": 1, "exp": 1})
        if family not in FAMILIES or names_in(tree) or any(name in str(trees) for name in FAMILIES):
            raise InputError(f"A prior is a distribution with numbers, such as LogNormal(0, 1), not {text!r}.")
        arguments = tuple(float(Formula(each, ()).on_host({})) for each in trees)
        for name, value in zip(FAMILIES[family][1], arguments, strict=True):
            if not math.isfinite(value) or (value <= 0 and name not in _ANY_SIGN):
                wanted = "finite" if name in _ANY_SIGN else "positive"
                raise InputError(f"The {name} of {family} must be {wanted}, and is {value:g}.")
        return cls(family, arguments)

    @property
    def support(self) -> tuple[float, ...]:
        return self.arguments if self.family == "Uniform" else FAMILIES[self.family][0]

    def distribution(self) -> "numpyro.distributions.Distribution":
        return getattr(numpyro.distributions, self.family)(*self.arguments, validate_args=False)


@dataclass(frozen=True)
class Domain:
    """The part of a parameter that compiled code depends on. Its value, and whether it is learned, are data."""

    name: str
    low: float
    high: float
    law: Law | None

    @property
    def is_bounded(self) -> bool:
        return (self.low, self.high) != _REAL

    @property
    def interior(self) -> float:
        """Some value within the range."""
        if math.isfinite(self.high - self.low):
            return (self.low + self.high) / 2
        return self.low + 1 if math.isfinite(self.low) else min(self.high - 1, 0.0)

    def constrain(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """The bijection from the real line to the range: logistic if both ends are finite, exponential if one is."""
        if math.isfinite(width := self.high - self.low):
            precision = jnp.finfo(jnp.result_type(point))
            return self.low + width * jnp.clip(jax.nn.sigmoid(point), precision.tiny, 1 - precision.eps)
        if math.isfinite(self.low):
            return self.low + jnp.exp(point)
        return self.high - jnp.exp(point) if self.is_bounded else point

    def unconstrain(self, value: Float[Array, " n"]) -> Float[Array, " n"]:
        """The inverse of `constrain`."""
        if math.isfinite(width := self.high - self.low):
            share = (value - self.low) / width
            return jnp.log(share / (1 - share))
        if math.isfinite(self.low):
            return jnp.log(value - self.low)
        return jnp.log(self.high - value) if self.is_bounded else value

    def constrained_tree(self, point: Tree) -> Tree:
        """`constrain` as an expression."""
        low, high = ("number", self.low), ("number", self.high)
        if math.isfinite(width := self.high - self.low):
            return total([low, times(("number", width), ("sigmoid", point))])
        if math.isfinite(self.low):
            return total([low, ("exp", point)])
        return ("-", high, ("exp", point)) if self.is_bounded else point

    def unconstrained_tree(self, value: Tree) -> Tree:
        """`unconstrain` as an expression."""
        above = ("-", value, ("number", self.low)) if self.low else value
        below = ("-", ("number", self.high), value)
        if math.isfinite(self.high - self.low):
            return ("log", ("/", above, below))
        if math.isfinite(self.low):
            return ("log", above)
        return ("log", below) if self.is_bounded else value

    def log_jacobian(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """The log of the absolute slope of `constrain`."""
        if math.isfinite(width := self.high - self.low):
            return math.log(width) - jax.nn.softplus(point) - jax.nn.softplus(-point)
        return point if self.is_bounded else jnp.zeros_like(point)


@dataclass(frozen=True, kw_only=True)
class Parameter(Settings):
    """A number in the model, learned from the data or held fixed."""

    start: float = setting("number", "The value of a fixed parameter, or where learning starts.", example=1.0)
    learn: bool = setting("boolean", "Learn it from the data.", True)
    range: list[float] = setting("range", "The open interval that it is learned within.", list(_REAL))
    prior: str | None = setting("text", "A distribution such as LogNormal(0, 1); none means maximum likelihood.", None)
    spread: Source | None = setting(
        "formula",
        "Lets it vary between series: the sd about the shared value, as a number or a parameter. With the range "
        "(0, inf) it is the sd of the logarithm.",
        None,
    )

    def domain(self, name: str) -> Domain:
        """The range and prior of this parameter, called `name`. The range is cut to the prior's support."""
        with within("prior"):
            law = Law.parse(self.prior) if self.prior else None
        support = law.support if law else _REAL
        low, high = float(max(self.range[0], support[0])), float(min(self.range[1], support[1]))
        if not low < high:
            cause = "and the prior's support do not overlap" if law and self.range[0] < self.range[1] else "is empty"
            raise InputError(f"The range of {name}, {self.range}, {cause}.", ("range",))
        domain = Domain(name, low, high, law)
        if self.learn and not low < self.start < high:
            declared = name.partition("[")[0]  # The entries of an array share one start.
            raise InputError(
                f"{name} starts at {in_full(self.start)}, which is not inside ({in_full(low)}, {in_full(high)}).",
                ("start",),
                remedy=Remedy(f"Start at {domain.interior:.12g}", ("parameters", declared, "start"), domain.interior),
            )
        return domain


@dataclass(frozen=True)
class Space:
    """All the parameters of a model, as one vector. The entries that are not `learned` keep their values."""

    domains: tuple[Domain, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(domain.name for domain in self.domains)

    @property
    def bounded(self) -> Bool[np.ndarray, " p"]:
        return np.array([domain.is_bounded for domain in self.domains], bool)

    def named(self, values: Float[Array, " p"]) -> dict[str, Float[Array, ""]]:
        """The entries of `values`, by the parameters' names."""
        return dict(zip(self.names, jnp.unstack(jnp.asarray(values)) if self.names else (), strict=True))

    def _each(self, function: Any, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        """Parameters with the same range and prior go together, since an array of them may have hundreds."""
        groups: dict[Domain, list[int]] = {}
        for index, domain in enumerate(self.domains):
            groups.setdefault(replace(domain, name=""), []).append(index)
        if not groups:
            return jnp.zeros(0)
        parts = [function(domain, vector[np.array(members)]) for domain, members in groups.items()]
        return jnp.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))]

    def constrain(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """The natural values at `point`, which is on the unconstrained scale."""
        return self._each(Domain.constrain, point)

    def unconstrain(self, values: Float[Array, " p"], learned: Bool[Array, " p"]) -> Float[Array, " p"]:
        """The inverse of `constrain`. An entry that is not `learned` may be out of range, so it gets a placeholder."""
        inside = jnp.where(learned, values, jnp.array([domain.interior for domain in self.domains], float))
        return self._each(Domain.unconstrain, inside)

    def log_prior(self, point: Float[Array, " p"], learned: Bool[Array, " p"]) -> Float[Array, ""]:
        """The log prior density on the unconstrained scale. A parameter with no prior adds nothing."""

        def term(domain: Domain, entry: Float[Array, " members"]) -> Any:
            if domain.law is None:
                return jnp.zeros_like(entry)
            return domain.law.distribution().log_prob(domain.constrain(entry)) + domain.log_jacobian(entry)

        return jnp.sum(jnp.where(learned, self._each(term, point), 0.0))
