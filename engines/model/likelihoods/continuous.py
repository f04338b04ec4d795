"""Measurements that are not Gaussian: with outliers, or positive and skewed."""

import math
from dataclasses import dataclass
from types import MappingProxyType

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from engines.libraries import numpyro
from engines.model import laws
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihoods import censoring
from engines.model.likelihoods.family import Family, FamilyTerm, positive
from engines.model.terms import VALUE
from engines.numerics.special import log_gamma_ratio
from engines.settings import setting


@dataclass(frozen=True)
class StudentTerm(FamilyTerm):
    """It is written out, since NumPyro's normalising constant loses its digits as a learned `df` grows."""

    family = laws.StudentT
    signs = MappingProxyType({"mean": "finite", "scale": "positive", "df": "positive"})

    mean: Formula
    scale: Formula
    df: Formula

    @property
    def student_t(self) -> tuple[Formula, Formula, Formula]:
        return self.mean, self.scale, self.df

    @property
    def is_log_concave(self) -> bool:
        return False

    @property
    def in_data_units(self) -> tuple[Formula, ...]:
        return self.mean, self.scale

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        (scale, has_scale), (df, has_df) = positive(self.scale, state, scope), positive(self.df, state, scope)
        score = (scope[VALUE] - self.mean(state, scope)) / scale
        peak = log_gamma_ratio(df / 2, 0.5) - jnp.log(math.pi * df) / 2 - jnp.log(scale)
        return jnp.where(has_scale & has_df, peak - (df + 1) / 2 * jnp.log1p(score**2 / df), -jnp.inf)


@dataclass(frozen=True, kw_only=True)
class StudentT(Family):
    """Each value in a column is its mean plus `scale` times a Student-t variable, so an outlier has little pull."""

    kind = "student_t"
    title = "Student-t measurements, with outliers"
    term = StudentTerm

    column: str = setting("column", "The column of measurements.", example="y")
    mean: Source = setting("formula", "What is measured.", example="x")
    scale: Source = setting("formula", "The size of an ordinary error.", example="tau")
    df: Source = setting("formula", "The degrees of freedom. The fewer, the more outliers.", example=4)


def _log_of(formula: Formula, state: Float[Array, " d"], scope: Scope) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The logarithm of `formula`, or 0 where it has none; and whether it has."""
    log = formula.log(state, scope)
    return jnp.where(log == -jnp.inf, 0.0, log), log != -jnp.inf


@dataclass(frozen=True)
class GammaTerm(FamilyTerm):
    family = laws.Gamma
    signs = MappingProxyType({"mean": "positive", "shape": "positive"})

    mean: Formula
    shape: Formula

    @property
    def in_data_units(self) -> tuple[Formula, ...]:
        return (self.mean,)

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        (log_mean, has_mean), (shape, has_shape) = _log_of(self.mean, state, scope), positive(self.shape, state, scope)
        # The log of value / mean is kept within what can be exponentiated, and the rest enters the density linearly.
        log_ratio = jnp.log(scope[VALUE]) - log_mean
        kept = jnp.clip(log_ratio, -200, 200)
        unit = numpyro.distributions.Gamma(shape, shape, validate_args=False)
        found = unit.log_prob(jnp.exp(kept)) + (shape - 1) * (log_ratio - kept) - log_mean
        return jnp.where(has_mean & has_shape, found, -jnp.inf)


@dataclass(frozen=True, kw_only=True)
class Gamma(Family):
    """Each value in a column is gamma, with the sd mean / sqrt(shape)."""

    kind = "gamma"
    title = "Gamma measurements, positive"
    term = GammaTerm
    support = "positive"

    column: str = setting("column", "The column of positive measurements.", example="y")
    mean: Source = setting("formula", "What is measured.", example="exp(x)")
    shape: Source = setting("formula", "The sd is the mean over the square root of this.", example="k")


@dataclass(frozen=True)
class LogNormalTerm(FamilyTerm):
    family = laws.LogNormal
    signs = MappingProxyType({"median": "positive", "sd": "positive"})

    median: Formula
    sd: Formula

    @property
    def in_data_units(self) -> tuple[Formula, ...]:
        return (self.median,)

    @property
    def degree(self) -> float:
        if self.median.logarithm and not self.sd.degree:
            return 2 * self.median.logarithm.degree
        return super().degree

    def score(self, state: Float[Array, " d"], scope: Scope) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The standard normal score of the value, and whether it is defined."""
        (log_median, has_median), (sd, has_sd) = _log_of(self.median, state, scope), positive(self.sd, state, scope)
        return (jnp.log(scope[VALUE]) - log_median) / sd, has_median & has_sd

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        (log_median, has_median), (sd, has_sd) = _log_of(self.median, state, scope), positive(self.sd, state, scope)
        law = numpyro.distributions.LogNormal(log_median, sd, validate_args=False)
        return jnp.where(has_median & has_sd, law.log_prob(scope[VALUE]), -jnp.inf)


@dataclass(frozen=True, kw_only=True)
class LogNormal(Family):
    """The logarithm of each value in a column is Gaussian, about the logarithm of the median."""

    kind = "log_normal"
    title = "Log-normal measurements, positive"
    term = LogNormalTerm
    support = "positive"

    column: str = setting("column", "The column of positive measurements.", example="y")
    median: Source = setting("formula", "What is measured.", example="exp(x)")
    sd: Source = setting("formula", "The sd of the logarithm: about the relative error.", example="tau")
    censored: list[float] | None = setting("range", censoring.HELP, None, expert=True)

    @property
    def limits(self) -> censoring.Limits:
        return censoring.limits_of(self.censored)
