"""The Kalman smoother for one long series of linear measurements, in a form that suits a CPU.

Each node's transition and readings are made as the filter reaches it, so little goes through memory. The covariances
do not depend on the values measured. On an even grid they soon settle, and a node then borrows them from the last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.dynamics import Stride, initial_moments, strides
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import VALUE, PointTerm
from engines.numerics.matrices import apply
from engines.numerics.smoother import Gain, Moments, Readings, backward_kernel
from engines.numerics.transitions import Transition

_ROUND_OFF = 1e-15
_MOST_CHANNELS = 4


def can_stream(model: Model) -> bool:
    """Whether `streamed` applies: the model's only terms are a few linear measurements with Gaussian noise."""
    are_readings = all(term.is_linear_measurement and not term.is_exact for term in model.points)
    return are_readings and not model.losses and not model.diffusion.diffuse and 0 < len(model.points) <= _MOST_CHANNELS


def reading(dimension: int, term: PointTerm, scope: Scope) -> tuple[Readings, Float[Array, ""]]:
    """A linear measurement, and the log of its density's constant."""
    assert term.measurement
    mean, sd = term.measurement
    origin = jnp.zeros(dimension)
    row, target = jax.jacfwd(mean)(origin, scope), scope[VALUE] - mean(origin, scope)
    if term.is_exact:
        return Readings(row, target, jnp.full((), jnp.inf)), jnp.zeros(())
    return Readings(row, target, sd(origin, scope) ** -2), -jnp.log(jnp.sqrt(2 * jnp.pi) * sd(origin, scope))


def readings_at(model: Model, parameters: Scope, series: Series, node: Any) -> tuple[list[Readings], Float[Array, ""]]:
    """Every linear measurement at one node, with zeros for those that have no row there, and their constants' sum."""
    readings, constants = [], jnp.zeros(())
    for term, rows in zip(model.points, series.points, strict=True):
        if term.is_linear_measurement:
            row = rows.at_node[node]
            found, constant = reading(model.diffusion.dimension, term, scope_at(rows.data, row, parameters))
            readings.append(Readings(*(jnp.where(row >= 0, each, 0.0) for each in found)))
            constants += jnp.where(row >= 0, constant, 0.0)
    return readings, constants


class _Covariances(NamedTuple):
    """The part of a node's update that does not depend on the measured values, with the `sources` it came from."""

    sources: list[Array]
    before: Float[Array, "d d"]
    gains: list[Gain]
    backward: Transition
    ahead: Float[Array, "d d"]

    @classmethod
    def of(cls, before: Float[Array, "d d"], readings: list[Readings], transition: Transition) -> "_Covariances":
        gains = []
        covariance, origin = before, jnp.zeros(len(before))
        for each in readings:
            gain, covariance = Gain.of(covariance, each)
            gains.append(gain)
        backward = backward_kernel(Moments(origin, covariance), transition, jnp.zeros((), bool))
        return cls(
            sources=_sources(readings, transition),
            before=before,
            gains=gains,
            backward=backward,
            ahead=transition.push(origin, covariance)[1],
        )

    def can_be_reused(self, readings: list[Readings], transition: Transition) -> Bool[Array, ""]:
        """Whether the next node has the same inputs as this one, and the covariance has stopped changing."""
        variance = jnp.diagonal(self.before)
        checks = [old == new for old, new in zip(self.sources, _sources(readings, transition), strict=True)]
        checks.append((self.ahead - self.before) ** 2 <= _ROUND_OFF**2 * jnp.outer(variance, variance))
        return jnp.all(jnp.concatenate([each.ravel() for each in checks]))


def _sources(readings: list[Readings], transition: Transition) -> list[Array]:
    return [transition.matrix, transition.covariance, *(part for each in readings for part in each[::2])]


def streamed(model: Model, parameters: Scope, series: Series) -> tuple[Moments, Float[Array, " nodes"]]:
    """The marginals, and each node's share of the log evidence: NaN from where the filter breaks down."""
    nodes = len(series.time)
    mean, covariance = initial_moments(model.diffusion, series, parameters)
    stride, stride_from = strides(model.diffusion, series, parameters)

    def forward(
        carry: tuple[Array, Stride, _Covariances], node: Int[Array, ""]
    ) -> tuple[Any, tuple[Transition, Array]]:
        mean, stride, covariances = carry
        readings, share = readings_at(model, parameters, series, node)
        stride = stride_from(stride, node)
        transition = stride.transition
        covariances = jax.lax.cond(
            covariances.can_be_reused(readings, transition),
            lambda: covariances,
            lambda: _Covariances.of(covariances.ahead, readings, transition),
        )
        for gain, each in zip(covariances.gains, readings, strict=True):
            mean, own = gain.applied(mean, each)
            share += own
        ahead = apply(transition.matrix, mean) + transition.offset
        kernel = covariances.backward._replace(offset=mean - apply(covariances.backward.matrix, ahead))
        is_sound = jnp.isfinite(mean.sum() + covariances.before.sum())
        return (ahead, stride, covariances), (kernel, jnp.where(is_sound, share, jnp.nan))

    first, _ = readings_at(model, parameters, series, 0)
    shapes = jax.eval_shape(_Covariances.of, covariance, first, stride.transition)
    unknown = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan), shapes)._replace(ahead=covariance)
    (mean, _, last), (kernels, shares) = jax.lax.scan(forward, (mean, stride, unknown), jnp.arange(nodes))

    def backward(turn: Array, carry: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
        """Each marginal takes the place of its kernel."""
        later, every = carry
        node = nodes - 1 - turn
        own = Moments(*Transition(kernels.matrix[node], every.mean[node], every.covariance[node]).push(*later))
        return own, Moments(*(each.at[node].set(entry) for each, entry in zip(every, own, strict=True)))

    # The step from the last node has no length, so what lies ahead of it is its marginal.
    return jax.lax.fori_loop(0, nodes, backward, (Moments(mean, last.ahead), Moments(*kernels[1:])))[1], shares
