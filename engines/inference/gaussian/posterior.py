"""The posterior as an SDE of its own, and corrections to its marginals (Cseke et al., 2.2.4 and 2.2.5)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.gaussian.binned import bin_factors
from engines.inference.gaussian.factors import Sites, approximated
from engines.inference.gaussian.smoothing import SEQUENTIAL, all_potentials, augmented, conditioned, exact_part
from engines.inference.gaussian.summed import summed_chain
from engines.inference.method import Curves
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.dynamics import linear_coefficients
from engines.model.expressions.formula import Scope
from engines.model.problem import Model, Problem
from engines.numerics.information import Conditioned, covariances_with
from engines.numerics.matrices import apply, factorise, product
from engines.numerics.smoother import Moments, Potential, sample_chain
from engines.numerics.transitions import Coefficients
from engines.numerics.wide_start import augmented_paths


def posterior_chain(model: Model, parameters: Scope, series: Series, sites: Sites) -> Conditioned:
    """The exact transitions of the SDE of eq. 15, from each node to the next."""
    return conditioned(model, series, exact_part(model, parameters, series), sites)


def coefficients(model: Model, parameters: Scope, series: Series, chain: Conditioned) -> Coefficients:
    """Eq. 15, with the backward message in information form: its covariance is infinite at the window's end."""

    def at_node(data: Scope, future: Potential) -> Coefficients:
        matrix, offset, diffusion = linear_coefficients(model.diffusion, {**data, **parameters})
        return Coefficients(
            matrix - product(diffusion, future.precision), offset + apply(diffusion, future.shift), diffusion
        )

    return jax.vmap(at_node)(series.data, chain.future)


def sample_paths(chain: Conditioned, key: PRNGKeyArray, count: int) -> Float[Array, "nodes d count"]:
    """`count` independent paths of the posterior `chain`, at its nodes."""
    first_key, key = jax.random.split(key)
    mean, covariance = chain.initial
    start = mean[:, None] + product(factorise(covariance)[0], jax.random.normal(first_key, (len(mean), count)))
    return jnp.concatenate([start[None], sample_chain(start, chain.transitions, key, count)[:-1]])


def paths_through_exact_values(
    model: Model, parameters: Scope, series: Series, sites: Sites, key: PRNGKeyArray, count: int
) -> Float[Array, "nodes d count"]:
    """The like of `sample_paths` where some values are exact, so that the backward message is no Gaussian potential."""
    exact = exact_part(model, parameters, series)
    filtered = augmented(model, exact, all_potentials(model, series, exact, sites))
    return augmented_paths(filtered, exact.transitions, key, count)


def paths_through_bins(
    model: Model,
    parameters: Scope,
    series: Series,
    sites: Sites,
    mean: Float[Array, "nodes d"],
    key: PRNGKeyArray,
    count: int,
) -> Float[Array, "nodes d count"]:
    """The like with counts in bins, where the state is a Markov chain only together with the bins' running sums."""
    exact, bins = exact_part(model, parameters, series), bin_factors(model, parameters, series)
    chain = summed_chain(model, series, exact, bins, sites, mean, SEQUENTIAL).chain
    return mean[..., None] + sample_paths(chain, key, count)[:, : mean.shape[1]]


def log_corrections(
    model: Model,
    parameters: Scope,
    series: Series,
    sites: Sites,
    marginals: Moments,
    node: Int[Array, ""],
    values: Float[Array, "d points"],
) -> Float[Array, "d points"]:
    """Section 2.2.5: what every true term adds beyond its site, averaged given one state's value at `node`."""
    cross = covariances_with(marginals, posterior_chain(model, parameters, series, sites).transitions, node)

    def correction(place: tuple[Array, Array]) -> Array:
        state, value = place
        column, variance = cross[:, :, state], marginals.variance[node, state]
        given = Moments(
            marginals.mean + column * (value - marginals.mean[node, state]) / variance,
            marginals.covariance - column[:, :, None] * column[:, None, :] / variance,
        )
        pairs = zip(approximated(model, series), sites, strict=True)
        total = sum(jnp.sum(factor.weight * factor.update(parameters, given, site)[1]) for factor, site in pairs)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    states = jnp.repeat(jnp.arange(len(values)), values.shape[1])
    return jax.lax.map(correction, (states, values.ravel())).reshape(values.shape)


def sde_curves(problem: Problem, summary: Summary) -> dict[str, Curves]:
    """The result's group for the posterior SDE, if `summary` has its coefficients."""
    if summary.extras is None or problem.diffusion.is_discrete:
        return {}
    (matrix, offset, diffusion), (mean, covariance) = summary.extras
    vector, square, states = ("state",), ("state", "other_state"), list(problem.diffusion.states)
    over_time = {"matrix": (square, matrix), "offset": (vector, offset), "diffusion": (square, diffusion)}
    initial = {"initial_mean": (vector, mean), "initial_covariance": (square, covariance)}
    return {"posterior_sde": Curves(over_time, initial, dict.fromkeys(square, states))}
