"""The kinds of term that reweight the prior, which are all that a method sees of the likelihoods.

    p(path | data)  ~  prior(path) * product_i g_i(x at t_i) * exp(-integral V(t, x_t) dt)

Counts in bins are a further factor, each a function of an integral along the path.

A term is hashable and holds no data: a row of data reaches it through the scope. Keys of a scope that begin
with a backquote belong to the term, since no formula can name them.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array, Float

from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.model.laws import Law, StudentT

VALUE = "`value"
SIDE = "`side"  # Of a censored row: -1 if the true value is below `VALUE`, and 1 if it is above.


@dataclass(frozen=True)
class PointTerm:
    """The base class of a factor `g` on the state at each of some times.

    A subclass is a frozen dataclass that defines `formulas` and `log_density`. The other properties describe structure
    that a method can exploit, and their defaults claim none. Methods ask for these properties, never for the class.
    """

    @property
    def formulas(self) -> tuple[Formula, ...]:
        """Every formula that `log_density` evaluates."""
        raise NotImplementedError

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        """The logarithm of the factor for one row of data.

        Args:
            state: The state at the row's time.
            scope: The time `t`, the parameters and the row's data, by name.
        """
        raise NotImplementedError

    @property
    def directions(self) -> Directions:
        """The linear combinations of the state that the term depends on."""
        return Directions.of(*self.formulas)

    @property
    def degree(self) -> float:
        """The degree of the log density in the state. Up to 2, the term keeps a Gaussian Gaussian."""
        return math.inf

    @property
    def measurement(self) -> tuple[Formula, Formula] | None:
        """The mean and sd, if the term is a Gaussian density for `scope[VALUE]`."""
        return None

    @property
    def is_exact(self) -> bool:
        """Whether it is a measurement with an sd of zero: a constraint, which has no `log_density` in the state."""
        return self.measurement is not None and self.measurement[1].tree == ZERO

    @property
    def gate(self) -> tuple[Formula, Formula | None, Formula | None] | None:
        """What is bounded, from below and from above, if the term is the indicator of an interval."""
        return None

    @property
    def counted(self) -> Formula | None:
        """The rate, if a row is one event, or a count of `scope[VALUE]` events, which need not be Poisson."""
        return None

    @property
    def family(self) -> type[Law] | None:
        """The law of a row's value, if values can be drawn from it. Its method `of` takes the values of `formulas`."""
        return None

    @property
    def divisor(self) -> Formula | None:
        """What a count is divided by to be drawn beside its signal: an exposure, or a number of trials."""
        return None

    @property
    def positives(self) -> dict[str, Formula]:
        """The formulas that must not be negative, each under the words for it, such as "an sd"."""
        return {"a rate": self.counted} if self.counted else {}

    @property
    def in_data_units(self) -> tuple[Formula, ...]:
        """The formulas that have the units of a measured value, the one for its centre first."""
        return self.measurement or ()

    @property
    def may_be_peaked(self) -> bool:
        """Whether the factor may have long tails or a corner, whatever its formulas are."""
        return self.family is StudentT

    @property
    def student_t(self) -> tuple[Formula, Formula, Formula] | None:
        """The mean, scale and degrees of freedom, if the term is a Student-t density for `scope[VALUE]`."""
        return None

    @property
    def is_log_concave(self) -> bool:
        """False if its law may have heavy tails, so that it is not log-concave even where its formulas are affine."""
        return True

    @property
    def has_corner(self) -> bool:
        """Whether its peak may be a corner, as that of -abs(y - x) is. Its curvature then says nothing of its width."""
        return False

    @property
    def is_bounded(self) -> bool:
        """Whether the factor is bounded. If not, its product with a Gaussian may have no finite mass."""
        return True

    @property
    def is_linear_measurement(self) -> bool:
        """Whether it is a Gaussian measurement with a mean affine in the state and an sd free of the state."""
        return self.measurement is not None and self.measurement[0].degree <= 1 and self.measurement[1].degree == 0


def has_exact_values(terms: Iterable[PointTerm]) -> bool:
    """Whether some measurement has no noise."""
    return any(term.is_exact for term in terms)


@dataclass(frozen=True)
class RunningLoss:
    """A loss `V` that accrues over time."""

    formula: Formula

    def __call__(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        return self.formula(state, scope)

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.formula,)

    @property
    def directions(self) -> Directions:
        return Directions.of(self.formula)

    @property
    def degree(self) -> float:
        return self.formula.degree

    @property
    def exponent(self) -> Formula | None:
        """The affine function that the loss is the exponential of, if there is one."""
        exponent = self.formula.logarithm if self.formula.tree[0] == "exp" else None
        return exponent if exponent and exponent.degree == 1 else None


@dataclass(frozen=True)
class BinTerm:
    """Counts that are Poisson with mean `exposure` times the integral of `rate` over a bin."""

    rate: Formula
    exposure: Formula

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.rate, self.exposure


@dataclass(frozen=True)
class Signal:
    """A function of the state whose band is worth drawing, such as an intensity.

    `role` is "intensity", "baseline", "rate", "probability", "mean", "sd" or "quantity". `table`, with `column` or
    `mark`, names any data to draw beside it. Counts are drawn divided by their `exposure`, and beside an sd values lose
    their sign. Counts in bins are drawn at their `middle`, an elapsed time, and their `exposure` includes the width.
    `family` is the law of the column's values, and those at or past its `limits` are censored.
    """

    name: str
    formula: Formula
    role: str
    table: str
    column: str = ""
    mark: str = ""
    exposure: Float[np.ndarray, " rows"] | None = field(default=None, compare=False)
    middle: Float[np.ndarray, " rows"] | None = field(default=None, compare=False)
    family: type[Law] | None = field(default=None, compare=False)
    limits: tuple[float, float] = field(default=(-math.inf, math.inf), compare=False)
