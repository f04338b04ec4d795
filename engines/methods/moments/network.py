"""The inference network of A3.2: from all of a series' data to its whole control. And what it is trained for."""

import hashlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from engines.libraries import equinox as eqx
from engines.methods.moments.descent import Control
from engines.methods.moments.family import Metric
from engines.methods.moments.initial import InitialLaw
from engines.methods.moments.objective import SeriesElbo
from engines.methods.moments.settings import MomentSettings
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.mesh import initial_meshes
from engines.model.problem import Problem

_WIDTH = 32


class Weights(NamedTuple):
    """Two ReLU layers, and an output layer that also sees the inputs, since a linear model's control is linear."""

    first: "eqx.nn.Linear"
    second: "eqx.nn.Linear"
    last: "eqx.nn.Linear"


class Network(NamedTuple):
    """The weights of the network, and the fixed scaling of its inputs and outputs.

    Inputs are standardised over the training series, and outputs are in units of the prior's Fisher metric.
    """

    weights: Weights
    centres: Float[Array, "columns nodes"]
    scales: Float[Array, "columns nodes"]
    metrics: Metric  # Over the nodes.
    reach: Float[Array, " nodes"]  # The root of each step's share of the time between observations.

    def control(self, series: Series) -> Control:
        """The control that the network gives for the data of `series`."""
        values, is_there = _columns(series)
        inputs = jnp.where(is_there, (values - self.centres) * self.scales, 0.0).ravel()
        hidden = jax.nn.relu(self.weights.second(jax.nn.relu(self.weights.first(inputs)) / _WIDTH**0.5)) / _WIDTH
        size = self.metrics.centre.shape[1]
        outputs = self.weights.last(jnp.concatenate([inputs, hidden]))
        mean, root, white = jnp.split(outputs, [size, size + size**2])
        root = jnp.tril(root.reshape(size, size), -1) + jnp.diag(jnp.exp(jnp.diagonal(root.reshape(size, size))))
        feedbacks = jax.vmap(Metric.feedback)(self.metrics, white.reshape(len(self.reach), -1) * self.reach[:, None])
        return Control(feedbacks, InitialLaw(mean, root @ root.T))


def _columns(series: Series) -> tuple[Float[Array, "columns nodes"], Array]:
    """The network's inputs at each node, and whether each is present.

    They are the columns of the data, and for each point term an indicator of the nodes at which it is observed.
    """
    always = jnp.ones(len(series.time), bool)
    found = [(always.astype(float), always)] + [(column, always) for name, column in series.data.items() if name != "t"]
    for rows in series.points:
        found += [((rows.at_node >= 0).astype(float), always)]
        found += [(column[rows.at_node], rows.at_node >= 0) for name, column in rows.data.items() if name != "t"]
    for weight, data in series.losses:
        found += [(column, weight > 0) for name, column in data.items() if name != "t"]
    return jnp.stack([each[0] for each in found]), jnp.stack([each[1] for each in found])


def begin(elbo: SeriesElbo, training: Series, key: PRNGKeyArray) -> Network:
    """An untrained network, whose control is zero and so gives the prior.

    Args:
        elbo: That of any one training series. It supplies the time grid and the prior's Fisher metric.
        training: All the training series, over which the inputs are standardised.
        key: For the first weights.
    """
    values, is_there = jax.vmap(_columns)(training)
    centres = jnp.nan_to_num(values.mean(axis=0, where=is_there))
    sds = jnp.nan_to_num(values.std(axis=0, where=is_there))
    varies = sds > 1e-12 * jnp.abs(centres)
    scales = jnp.where(varies, 1 / (sds * jnp.sqrt(varies.sum())), 0.0)

    size = elbo.model.diffusion.dimension
    shape = (len(elbo.lengths), *elbo.family.shape)
    metrics = elbo.metrics(elbo.solve(jnp.zeros(shape), elbo.start(InitialLaw.standard(size).moments)[0]))
    observed = sum((rows.at_node >= 0 for rows in elbo.series.points), elbo.lengths < 0).sum()
    reach = jnp.sqrt(elbo.lengths / elbo.lengths.sum() * jnp.maximum(observed, 1))

    keys = jax.random.split(key, 3)
    outputs = size + size**2 + int(np.prod(shape))
    first = eqx.nn.Linear(centres.size, _WIDTH, key=keys[0])
    first = eqx.tree_at(lambda layer: layer.weight, first, jax.random.normal(keys[0], first.weight.shape))
    last = jax.tree.map(jnp.zeros_like, eqx.nn.Linear(centres.size + _WIDTH, outputs, key=keys[2]))
    weights = Weights(first=first, second=eqx.nn.Linear(_WIDTH, _WIDTH, key=keys[1]), last=last)
    return Network(weights=weights, centres=centres, scales=scales, metrics=metrics, reach=3 * reach)


def purpose(method: MomentSettings, problem: Problem) -> dict[str, str]:
    """What must be the same for a network to apply."""
    family = method.family(problem.model)
    time = initial_meshes(problem, method.plan(problem).mesh)[0].time
    return {
        "states": ", ".join(problem.diffusion.states),
        "controls": f"{method.control}, {family.rescaling}",
        "likelihoods": f"{len(problem.points)} at points, {len(problem.accruals)} running",
        "times": hashlib.sha256(np.unique(np.round(time / (time[-1] or 1), 9)).tobytes()).hexdigest()
        + f" {time[-1]:.9g}",
    }
