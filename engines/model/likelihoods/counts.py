"""Counts that are not Poisson: with more scatter, or out of a known number of trials.

The densities are written out in the logit. NumPyro's lose their digits for a large size, and its binomial has the wrong
derivative at a logit of exactly 0, where many fits start.
"""

from dataclasses import dataclass, replace
from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jaxtyping import Array, Float

from engines.errors import InputError, in_full
from engines.model import laws
from engines.model.data.dataset import Dataset
from engines.model.data.table import Table
from engines.model.expressions.algebra import ONE
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihoods.family import Family, FamilyTerm, Rows, positive
from engines.model.terms import VALUE
from engines.numerics.special import log_ways
from engines.settings import setting


def _times(count: Float[Array, ""], log_chance: Float[Array, ""] | float) -> Float[Array, ""]:
    """An outcome that never came may be impossible."""
    return count * jnp.where(count > 0, log_chance, 0.0)


@dataclass(frozen=True)
class NegativeBinomialTerm(FamilyTerm):
    family = laws.NegativeBinomial
    signs = MappingProxyType({"rate": "zero or more", "exposure": "zero or more", "size": "positive"})
    per = "exposure"

    rate: Formula
    exposure: Formula
    size: Formula

    @property
    def counted(self) -> Formula:
        return self.rate

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        count, (size, has_size) = scope[VALUE], positive(self.size, state, scope)
        log_mean = self.rate.log(state, scope) + self.exposure.log(state, scope)
        is_zero = log_mean == -jnp.inf
        logit = jnp.where(is_zero, 0.0, log_mean) - jnp.log(size)
        found = log_ways(size, count) + count * log_sigmoid(logit) + size * log_sigmoid(-logit)
        return jnp.where(has_size, jnp.where(is_zero, _times(count, -jnp.inf), found), -jnp.inf)


@dataclass(frozen=True, kw_only=True)
class NegativeBinomial(Family):
    """Each count in a column has the mean m = rate * exposure, and the variance m + m^2 / size."""

    kind = "negative_binomial"
    title = "Negative binomial counts, overdispersed"
    term = NegativeBinomialTerm
    role = "rate"
    support = "counts"

    column: str = setting("column", "The column of counts.", example="y")
    rate: Source = setting("formula", "The expected count for one unit of exposure.", example="exp(x)")
    size: Source = setting("formula", "The smaller, the more scatter. A large size is Poisson.", example="k")
    exposure: Source = setting("formula", "A number, or the name of a column.", 1)


@dataclass(frozen=True)
class BinomialTerm(FamilyTerm):
    family = laws.Binomial
    signs = MappingProxyType({"probability": "from 0 to 1", "trials": "a whole number from 0 up"})
    per = "trials"

    probability: Formula
    trials: Formula

    def _log_chances(self, state: Float[Array, " d"], scope: Scope) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Of a success and of a failure. A probability outside [0, 1] counts as the nearer end."""
        probability = self.probability
        match probability.tree:
            case ("sigmoid", operand):
                logit = replace(probability, tree=operand)(state, scope)
                return log_sigmoid(logit), log_sigmoid(-logit)
            case ("/", one, ("+", other, ("exp", operand))) if one == other == ONE:
                logit = -replace(probability, tree=operand)(state, scope)
                return log_sigmoid(logit), log_sigmoid(-logit)
            case ("-", one, operand) if one == ONE:
                return _with_complement(replace(probability, tree=operand).log(state, scope))[::-1]
        return _with_complement(probability.log(state, scope))

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        successes = scope[VALUE]
        failures = self.trials(state, scope) - successes
        log_success, log_failure = self._log_chances(state, scope)
        return log_ways(failures + 1, successes) + _times(successes, log_success) + _times(failures, log_failure)


def _with_complement(log_chance: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    is_certain = log_chance >= 0
    complement = jnp.log(-jnp.expm1(jnp.where(is_certain, -1.0, log_chance)))
    return jnp.where(is_certain, 0.0, log_chance), jnp.where(is_certain, -jnp.inf, complement)


@dataclass(frozen=True, kw_only=True)
class Binomial(Family):
    """Each count in a column is the number of successes in so many independent trials."""

    kind = "binomial"
    title = "Binomial counts, out of a number of trials"
    term = BinomialTerm
    role = "probability"
    support = "counts"

    column: str = setting("column", "The column of successes.", example="y")
    trials: Source = setting("formula", "A number, or the name of a column. For yes or no, 1.", example=1)
    probability: Source = setting("formula", "The chance of success in one trial.", example="sigmoid(x)")

    def term_for(self, dataset: Dataset, table: Table) -> BinomialTerm:
        term = super().term_for(dataset, table)
        if learned := [name for name in term.trials.names if name in dataset.learned]:
            raise InputError(f"The number of trials must be known, so {learned[0]} cannot be learned.", ("trials",))
        if term.trials.tree[0] == "name" and table.find(name := term.trials.tree[1]):
            trials = table.column(name)
            if (is_wrong := (trials < 0) | (trials % 1 > 0)).any():
                found = f"{name!r} is {in_full(trials[is_wrong][0])} {table.place(int(is_wrong.argmax()))}"
                raise InputError(f"Numbers of trials are whole numbers from 0 up, but {found}.", ("trials",))
        return term

    def check_counts(self, table: Table, rows: Rows, divisors: Float[np.ndarray, " rows"]) -> None:
        successes = table.column(self.column)[rows]
        if len(wrong := np.flatnonzero(successes > divisors)):
            found = f"{self.column!r} is {in_full(successes[wrong[0]])} {table.place(int(rows[wrong[0]]))}"
            raise InputError(
                f"There cannot be more successes than trials, but {found}, out of {in_full(divisors[wrong[0]])}.",
                ("trials",),
            )
