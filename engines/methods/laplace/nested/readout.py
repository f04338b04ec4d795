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


class _Form(NamedTuple):
    """How a formula depends on the inner states. Those of one form are read out together, which compiles sooner."""

    rank: int
    is_linear: bool
    is_log_linear: bool

    @classmethod
    def of(cls, formula: Formula) -> "_Form":
        rank = Directions.of(formula).rank if formula.degree > 1 else int(formula.degree)
        return cls(rank, formula.degree == 1, formula.logarithm is not None and formula.logarithm.degree == 1)


def _mixed(
    model: Inner, series: Series, parameters: Scope, rule: Rule, moments: Moments, formulas: list[Formula]
) -> Bands:
    """The bands of `formulas` of one form, by a second rule over the states within each point of the first."""
    form = _Form.of(formulas[0])
    points, weights = hermite(1, _LINEAR_NODES if form.is_linear else 1)
    if form.rank and not form.is_linear:
        points, weights = cubature(form.rank, False)

    def at_node(value: Array, own: Moments, data: Scope) -> Float[Array, "inner k"]:
        scope = {**data, **model.scope(parameters, value)}

        def along(formula: Formula) -> Array:
            if not form.rank:
                return formula(own.mean, scope)[None]
            frame = Frame.along(own, Directions.of(formula).matrix(scope))
            return jax.vmap(lambda standard: formula(frame.state(standard), scope))(points)

        return jnp.stack([along(formula) for formula in formulas], axis=1)

    data, nodes = series.data, len(series.time)
    if not form.rank and not any(name in data for formula in formulas for name in formula.names):
        # The effects' own values are the same at every node.
        moments, data = jax.tree.map(lambda each: each[:, :1], moments), {name: data[name][:1] for name in data}
    along_time = jax.vmap(at_node, (None, 0, 0), out_axes=1)
    values = jax.vmap(along_time, (0, 0, None))(rule.values, moments, data)
    shares = jax.nn.softmax(rule.log_weights)
    bands = weighted_bands(values.reshape(-1, *values.shape[2:]), (shares[:, None] * weights).ravel())
    if form.is_linear:
        return bands._replace(quantiles=_of_normals(values, weights, shares, bands.quantiles))
    if form.is_log_linear:
        found = jnp.exp(_of_normals(jnp.log(values), weights, shares, jnp.log(bands.quantiles)))
        return bands._replace(quantiles=jnp.where(jnp.isnan(found), bands.quantiles, found))
    return Bands._make(jnp.broadcast_to(each, (nodes, *each.shape[1:])) for each in bands)


def _bands(
    model: Inner, series: Series, parameters: Scope, rule: Rule, moments: Moments, formulas: list[Formula]
) -> Bands:
    """The bands of any `formulas`, from `moments` on the working scale. One that is named twice is read out once."""
    diffusion = model.model.diffusion
    pairs = zip(diffusion.states, diffusion.positive, strict=True)
    logged = {state: ("exp", ("name", state)) for state, is_positive in pairs if is_positive}
    formulas = [replace(formula, tree=substituted(formula.tree, logged)) for formula in formulas]
    groups: dict[_Form, list[Formula]] = {}
    for formula in dict.fromkeys(formulas):
        groups.setdefault(_Form.of(formula), []).append(formula)
    found = [_mixed(model, series, parameters, rule, moments, group) for group in groups.values()]
    ordered = [formula for group in groups.values() for formula in group]
    places = np.array([ordered.index(formula) for formula in formulas])
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=1)[:, places], *found)


def _of_normals(
    values: Float[Array, "points inner nodes k"],
    weights: Float[np.ndarray, " inner"],
    shares: Float[Array, " points"],
    guess: Float[Array, "nodes k levels"],
) -> Float[Array, "nodes k levels"]:
    """The quantiles of a mixture of normal laws, by a Newton step on its normal score from a `guess`.

    Three moments cannot tell that a mixture of widths has heavy tails. But where the laws hardly overlap, their mixture
    is lumpy as the posterior is not, and so the guess stands.
    """
    values = jnp.where(shares[:, None, None, None] > 0, values, values[jnp.argmax(shares)])
    mean = jnp.tensordot(weights, values, (0, 1))
    variance = jnp.tensordot(weights, (values - mean[:, None]) ** 2, (0, 1))
    centre = jnp.tensordot(shares, mean, 1)
    within, between = (jnp.tensordot(shares, each, 1) for each in (variance, (mean - centre) ** 2))
    per_sd = jax.lax.rsqrt(variance)[..., None]
    own = ((guess - mean[..., None]) * per_sd).astype(jnp.float32)  # Enough for a score, and several times quicker.
    score = ndtri((1 + jnp.tensordot(shares, erf(own / 2**0.5), 1)) / 2)
    slope = jnp.tensordot(shares, per_sd * jnp.exp(-(own**2) / 2), 1) * jnp.exp(score**2 / 2)
    step = (normal_scores(LEVELS) - score) / slope
    is_sound = (within > between / 2) & (step**2 < (within + between)[..., None]).all(axis=-1)
    return jnp.where((is_sound & (jnp.diff(guess + step) > 0).all(axis=-1))[..., None], guess + step, guess)


def read_out(model: Inner, series: Series, parameters: Scope, rule: Rule, paths: int, key: PRNGKeyArray) -> Readout:
    """The posterior of one series. Each of its sample `paths` has the effects of one point of the rule."""
    diffusion, states = model.model.diffusion, model.whole.diffusion.states
    weights, (choice_key, path_key) = jax.nn.softmax(rule.log_weights), jax.random.split(key)
    chosen = jax.random.categorical(choice_key, rule.log_weights, shape=(paths,))
    moments, samples, skew = model.marginals(series, parameters, rule.values, rule.modes, chosen, path_key)

    formulas = [*(Formula(("name", state), diffusion.states) for state in states), *model.model.signals]
    bands = _bands(model, series, parameters, rule, moments, formulas)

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
