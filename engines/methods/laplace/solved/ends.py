"""Weighted draws of the state at the end of the window, from which a forecast of an ODE starts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from engines.methods.laplace.solved.likelihood import solution
from engines.methods.laplace.solved.starts import StartPosterior
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.flow import MOST_STEPS, Effort
from engines.model.expressions.formula import Scope
from engines.model.problem import Model

_TOLERANCE = 1e-9


def last_solved_states(
    model: Model, series: Series, parameters: Scope, key: PRNGKeyArray, count: int
) -> tuple[Float[Array, "count d"], Float[Array, " count"]]:
    """The ends of `count` solutions whose starts are drawn from Laplace's law, and their log importance weights."""
    effort = Effort(jnp.array(_TOLERANCE), jnp.array(MOST_STEPS + len(series.time)))
    posterior = StartPosterior(model, series, parameters, effort)
    mode, _ = posterior.best_mode(posterior.guess(), 1.0, True)

    def solve(scores: Array) -> tuple[Array, Array]:
        point = mode.point + jnp.sum(mode.factor * scores, axis=1)
        path, shares, _ = solution(model, posterior.flow(point))
        log_weight = shares.sum() + posterior.log_prior(point) + jnp.sum(scores**2) / 2
        return path[-1], jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight) if len(point) else jnp.zeros(())

    return jax.lax.map(solve, jax.random.normal(key, (count, len(mode.point))))
