"""The ELBO of one series, which is minus the J of eq. 13. Its reverse-mode derivative is the adjoint, eq. 18."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import factors
from engines.methods.moments import initial
from engines.methods.moments.family import Family, Metric, middle
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.dynamics import step_lengths
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.smoother import Moments

Feedbacks = Float[Array, "nodes controls 1+d"]
"""The feedback at each node, which holds until the next."""


@dataclass(eq=False)
class SeriesElbo:
    """The ELBO of one series as a function of its control, for a given family and given parameters."""

    family: Family
    model: Model
    series: Series
    parameters: Scope

    def __post_init__(self) -> None:
        self.lengths = step_lengths(self.series)
        self._middles = {**self.series.data, "t": self.series.data["t"] + self.lengths / 2}

    def start(self, standardised: Moments) -> tuple[Moments, Float[Array, ""]]:
        """The initial moments and their divergence from the prior's, given the moments of an `InitialLaw`."""
        prior = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        return initial.start(self.family.closure, *prior, standardised)

    def solve(self, feedbacks: Feedbacks, first: Moments) -> Moments:
        """The moments at every node. The derivative keeps these alone, so memory is linear in the nodes."""

        @jax.checkpoint
        def step(moments: Moments, data: Scope, feedback: Array, length: Array) -> Moments:
            return self.family.advance({**data, **self.parameters}, feedback, moments, length)

        def visit(moments: Moments, row: tuple[Scope, Array, Array]) -> tuple[Moments, Moments]:
            return jax.lax.cond(row[2] > 0, step, lambda moments, *_: moments, moments, *row), moments

        return jax.lax.scan(visit, first, (self._middles, feedbacks, self.lengths))[1]

    def _steps(self, moments: Moments) -> tuple[dict[str, Array], Moments]:
        """The data and the moments in the middle of each step.

        A step of no length takes those of the longest step, where every formula is defined.
        """
        nodes = jnp.arange(len(self.lengths))
        nodes = jnp.where(self.lengths > 0, nodes, self.lengths.argmax())
        ends = (
            jax.tree.map(lambda each, at=at: each[at], moments)
            for at in (nodes, jnp.minimum(nodes + 1, len(nodes) - 1))
        )
        return {name: column[nodes] for name, column in self._middles.items()}, middle(*ends)

    def shares(self, feedbacks: Feedbacks, moments: Moments) -> Float[Array, " nodes"]:
        """Each node's expected log likelihood, less the cost of the step from it."""
        closure = self.family.closure
        data, middles = self._steps(moments)
        costs = jax.vmap(lambda own, *rest: self.family.cost({**own, **self.parameters}, *rest))(
            data, feedbacks, middles
        )
        total = -costs * self.lengths
        working = jax.vmap(closure.working)(moments)
        for factor in factors(self.model, self.series):
            total = factor.add_to(total, factor.each_row(closure.expected_log, self.parameters, factor.pick(working)))
        return total

    def objective(self, feedbacks: Feedbacks, standardised: Moments) -> tuple[Float[Array, ""], tuple[Moments, Array]]:
        """The ELBO of a control, and beside it the moments and the `shares` at each node."""
        first, divergence = self.start(standardised)
        moments = self.solve(feedbacks, first)
        shares = self.shares(feedbacks, moments)
        return shares.sum() - divergence, (moments, shares)

    def metrics(self, moments: Moments) -> Metric:
        """The Fisher metric of each step, given the moments at the nodes."""
        each = jax.vmap(lambda own, *rest: self.family.metric({**own, **self.parameters}, *rest))
        return each(*self._steps(moments), self.lengths)
