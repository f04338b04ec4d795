"""The bands and the sample paths of one series, as the mixture over the points of its rule."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from engines.inference.summary import LEVELS, Bands
from engines.methods.laplace.nested.inner import Inner
from engines.methods.laplace.nested.rule import Rule
from engines.methods.laplace.solved.readout import weighted_bands
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.steps import natural
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.model.expressions.syntax import substituted
from engines.numerics.quadrature import Frame, cubature, hermite
from engines.numerics.quantiles import normal_scores
from engines.numerics.smoother import Moments

_LINEAR_NODES = 4  # The fewest that reach past the outermost quantile of a band.


class Doubts(NamedTuple):
    """`misfit` is the total variation distance of the effects' posterior from the rule's normal law."""

    skew: Float[Array, "nodes d"]
    misfit: Float[Array, ""]


class Readout(NamedTuple):
    """The posterior of one series, over all the states, with the outer effects in their places."""

    path: Bands
    signals: Bands
    samples: Float[Array, "nodes d samples"] | None
    doubts: Doubts


def _mixed(model: Inner, series: Series, parameters: Scope, rule: Rule, moments: Moments, formula: Formula) -> Bands:
    """The band of a `formula` of the states on the working scale, by a second rule within each point of the first."""
    directions = Directions.of(formula)
    if formula.degree <= 1:
        points, weights = hermite(1, _LINEAR_NODES if formula.degree else 1)
    else:
        points, weights = cubature(directions.rank, False)

    def at_node(value: Array, own: Moments, data: Scope) -> Array:
        scope = {**data, **model.scope(parameters, value)}
        frame = Frame.along(own, directions.matrix(scope))
        return jax.vmap(lambda standard: formula(frame.state(standard), scope))(points)

    along_time = jax.vmap(at_node, (None, 0, 0), out_axes=1)
    values = jax.vmap(along_time, (0, 0, None))(rule.values, moments, series.data)
    shares = jax.nn.softmax(rule.log_weights)
    bands = weighted_bands(values.reshape(len(shares) * len(weights), -1, 1), jnp.outer(shares, weights).ravel())
    if formula.degree == 1:
        return bands._replace(quantiles=_of_normals(values, weights, shares, bands.quantiles[:, 0])[:, None])
    if formula.logarithm and formula.logarithm.degree == 1:
        found = jnp.exp(_of_normals(jnp.log(values), weights, shares, jnp.log(bands.quantiles[:, 0])))[:, None]
        return bands._replace(quantiles=jnp.where(jnp.isnan(found), bands.quantiles, found))
    return bands


def _of_normals(
    values: Float[Array, "points inner nodes"],
    weights: Float[np.ndarray, " inner"],
    shares: Float[Array, " points"],
    guess: Float[Array, "nodes levels"],
) -> Float[Array, "nodes levels"]:
    """The quantiles of a mixture of normal laws, by a Newton step on its normal score from a `guess`.

    Three moments cannot tell that a mixture of widths has heavy tails. But where the laws hardly overlap, their mixture
    is lumpy as the posterior is not, and so the guess stands.
    """
    values = jnp.where(shares[:, None, None] > 0, values, values[jnp.argmax(shares)])
    mean = jnp.tensordot(weights, values, (0, 1))
    variance = jnp.tensordot(weights, (values - mean[:, None]) ** 2, (0, 1))
    within, between = shares @ variance, shares @ (mean - shares @ mean) ** 2
    per_sd = jax.lax.rsqrt(variance)[..., None]
    own = (guess - mean[..., None]) * per_sd
    score = ndtri(jnp.tensordot(shares, (1 + erf(own / np.sqrt(2))) / 2, 1))
    slope = jnp.tensordot(shares, per_sd * jnp.exp(-(own**2) / 2), 1) * jnp.exp(score**2 / 2)
    step = (normal_scores(LEVELS) - score) / slope
    is_sound = (within > between / 2) & (step**2 < (within + between)[:, None]).all(axis=1)
    return jnp.sort(jnp.where(is_sound[:, None], guess + step, guess), axis=1)


def read_out(model: Inner, series: Series, parameters: Scope, rule: Rule, paths: int, key: PRNGKeyArray) -> Readout:
    """The posterior of one series. Each of its sample `paths` has the effects of one point of the rule."""
    diffusion, states = model.model.diffusion, model.whole.diffusion.states
    weights, (choice_key, path_key) = jax.nn.softmax(rule.log_weights), jax.random.split(key)
    chosen = jax.random.categorical(choice_key, rule.log_weights, shape=(paths,))
    moments, samples, skew = model.marginals(series, parameters, rule.values, rule.modes, chosen, path_key)

    logged = {
        state: ("exp", ("name", state)) for state in np.array(diffusion.states)[list(diffusion.positive)].tolist()
    }
    formulas = [*(Formula(("name", state), diffusion.states) for state in states), *model.model.signals]
    each = [
        _mixed(model, series, parameters, rule, moments, replace(formula, tree=substituted(formula.tree, logged)))
        for formula in formulas
    ]
    bands = jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1), *each)

    order = np.array([(*diffusion.states, *model.outer).index(state) for state in states])
    if samples is not None:
        effects = jnp.broadcast_to(rule.values[chosen].T, (len(samples), len(model.outer), paths))
        samples = jnp.concatenate([natural(diffusion, samples.swapaxes(1, 2)).swapaxes(1, 2), effects], axis=1)
    skew = jnp.tensordot(weights, jnp.nan_to_num(skew, posinf=0.0, neginf=0.0), 1)
    return Readout(
        path=Bands(*(part[:, : len(states)] for part in bands)),
        signals=Bands(*(part[:, len(states) :] for part in bands)),
        samples=None if samples is None else samples[:, order],
        doubts=Doubts(
            skew=jnp.pad(skew, ((0, 0), (0, len(model.outer))))[:, order],
            misfit=jnp.sum(jnp.abs(weights - model.weights)) / 2,
        ),
    )
