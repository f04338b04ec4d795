"""Where particles are needed and the start is flat: the forecast begins from the fit's own law at the window's end.

No particle can be drawn from a flat law. But such a prior is linear, so the state's law at the end of the fit is close
to a Gaussian. It is taken at the estimates, and the draws of the parameters act only from there on.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.analyses.forecast.filters import laid_out
from engines.analyses.residuals.ensemble import filter_for
from engines.analyses.residuals.one_step import PARTICLES
from engines.fitting.driver import Fit
from engines.fitting.stepping import Stepper
from engines.inference.gaussian.method import GaussianMethod
from engines.model.discretisation.discretised import Discretised, log_weight
from engines.model.discretisation.dynamics import advance
from engines.numerics.matrices import factorise
from engines.runtime import Program

_WIDER = 10  # Particles stand for a flat start by a normal law so many times as wide as the posterior there.

Ends = Float[np.ndarray, "series particles d"]


def fitted_ends(fit: Fit, estimates: Float[np.ndarray, "series p"], count: int) -> Ends:
    """Equally weighted draws of each series' state at the window's end.

    A method that keeps no covariance gives way to the residuals' filter, at the `estimates`.
    """
    problem, stepper, size = fit.problem, fit.stepper, fit.problem.diffusion.dimension
    generator = np.random.default_rng([fit.seed, 4])
    if isinstance(fit.method, GaussianMethod) and isinstance(stepper, Stepper):
        means, covariances = (np.asarray(each[:, -1]) for each in stepper.host_state().fit.sweep.marginals)
        pairs = zip(means[:, :size], covariances[:, :size, :size], strict=True)
        return np.stack([_normal_draws(*pair, count, generator) for pair in pairs])
    assert fit.latest.summary
    discretised, ends = laid_out(problem), []
    for index, (mean, sd) in enumerate(
        zip(*(np.asarray(each)[:, 0] for each in fit.latest.summary.path[:2]), strict=True)
    ):
        alone = discretised.alone(index).with_values(estimates[index])
        forward = filter_for(problem)(problem, alone, max(count, PARTICLES), generator, (mean, _WIDER * sd))
        for _ in forward.run():
            pass
        ends.append(forward.states)
    return np.stack(ends)


def _normal_draws(
    mean: Float[np.ndarray, " d"], covariance: Float[np.ndarray, "d d"], count: int, generator: np.random.Generator
) -> Float[np.ndarray, "count d"]:
    """Through the correlations, since a slope's variance may be lost in the round-off of a level's."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    correlation = covariance / sd[:, None] / sd
    return mean + sd * generator.multivariate_normal(0 * mean, correlation, count, check_valid="ignore")


@Program
def logs_from(
    ahead: int,
    discretised: Discretised,
    is_row: Bool[Array, " nodes"],
    first: Int[Array, ""],
    ends: Float[Array, "particles d"],
    draws: Float[Array, "draws p"],
    seed: Array,
) -> Float[Array, "draws 2 ahead nodes"]:
    """The logs of the sums of the particles' weights, and of their squares, for each row after the node `first`.

    The particles start there as `ends`. Cloud j has not seen the last j rows. After each row, the first cloud is drawn
    anew from a Gaussian with its weighted moments, since copies of a slowly changing state would never part.
    """
    model, series = discretised.model, jax.tree.map(lambda each: each[0], discretised.series)
    count, size = ends.shape

    def at_draw(row: tuple[Array, PRNGKeyArray]) -> Array:
        parameters = discretised.named(row[0])

        def visit(node: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            clouds, log_weights, logs = carry
            move_key, draw_key = jax.random.split(jax.random.fold_in(row[1], node))
            states = advance(model.diffusion, series, parameters, node - 1, clouds.reshape(-1, size), move_key)
            gains = jax.vmap(lambda state: log_weight(model, series, parameters, node, state))(states)
            clouds = states.reshape(clouds.shape)
            log_weights += jnp.nan_to_num(gains, nan=-jnp.inf, neginf=-jnp.inf).reshape(ahead, count)

            def scored() -> tuple[Array, Array, Array]:
                sums = jnp.stack([jax.nn.logsumexp(power * log_weights, axis=1) for power in (1, 2)])
                renewed = _redrawn(clouds[0], jax.nn.softmax(log_weights[0]), draw_key)
                return jnp.concatenate([renewed[None], clouds[:-1]]), equal, logs.at[:, :, node].set(sums)

            return jax.lax.cond(is_row[node], scored, lambda: (clouds, log_weights, logs))

        equal = jnp.full((ahead, count), -np.log(count), float)
        start = jnp.tile(ends, (ahead, 1, 1)), equal, jnp.full((2, ahead, len(is_row)), jnp.nan, float)
        return jax.lax.fori_loop(first + 1, len(is_row) - jnp.argmax(is_row[::-1]), visit, start)[2]

    return jax.lax.map(at_draw, (draws, jax.random.split(jax.random.key(seed), len(draws))))


def _redrawn(
    cloud: Float[Array, "particles d"], weights: Float[Array, " particles"], key: PRNGKeyArray
) -> Float[Array, "particles d"]:
    """A row that no particle can explain leaves the cloud as it was."""
    weights = jnp.where(jnp.isfinite(weights.sum()), weights, 1 / len(weights))
    mean = weights @ cloud
    factor, _ = factorise((cloud - mean).T @ (weights[:, None] * (cloud - mean)))
    return mean + jax.random.normal(key, cloud.shape) @ factor.T
