"""The Kalman smoother for one long series of linear measurements, in a form that suits a CPU.

Each node's transition and readings are made as the filter reaches it, so little goes through memory. The covariances
do not depend on the values measured. On an even grid they soon settle, and a node then borrows them from the last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.model.dynamics import Stride, initial_moments, strides
from engines.model.formula import Scope
from engines.model.gridded import Series, scope_at
from engines.model.problem import Model
from engines.model.terms import VALUE, PointTerm
from engines.numerics.matrices import apply
from engines.numerics.smoother import Gain, Moments, Readings, backward_kernel
from engines.numerics.transitions import Transition

_ROUND_OFF = 1e-15
_MOST_CHANNELS = 4


def can_stream(model: Model) -> bool:
    are_readings = all(term.is_linear_measurement for term in model.points)
    return are_readings and not model.losses and 0 < len(model.points) <= _MOST_CHANNELS


def reading(dimension: int, term: PointTerm, scope: Scope) -> tuple[Readings, Float[Array, ""]]:
    """A linear measurement, and the log of its density's constant."""
    assert term.measurement
    origin, (mean, sd) = jnp.zeros(dimension), term.measurement
    found = Readings(jax.jacfwd(mean)(origin, scope), scope[VALUE] - mean(origin, scope), sd(origin, scope) ** -2)
    return found, -jnp.log(jnp.sqrt(2 * jnp.pi) * sd(origin, scope))


class _Spreads(NamedTuple):
    """All that a node works out without its values, and what it does so from."""

    sources: list[Array]
    before: Float[Array, "d d"]
    gains: list[Gain]
    backward: Transition
    ahead: Float[Array, "d d"]

    @classmethod
    def of(cls, before: Float[Array, "d d"], readings: list[Readings], transition: Transition) -> "_Spreads":
        gains, covariance, origin = [], before, jnp.zeros(len(before))
        for each in readings:
            gain, covariance = Gain.of(covariance, each)
            gains.append(gain)
        backward = backward_kernel(Moments(origin, covariance), transition, jnp.zeros((), bool))
        return cls(_sources(readings, transition), before, gains, backward, transition.push(origin, covariance)[1])

    def serve_again(self, readings: list[Readings], transition: Transition) -> Bool[Array, ""]:
        variance = jnp.diagonal(self.before)
        checks = [old == new for old, new in zip(self.sources, _sources(readings, transition), strict=True)]
        checks.append((self.ahead - self.before) ** 2 <= _ROUND_OFF**2 * jnp.outer(variance, variance))
        return jnp.all(jnp.concatenate([each.ravel() for each in checks]))


def _sources(readings: list[Readings], transition: Transition) -> list[Array]:
    return [transition.matrix, transition.covariance, *(part for each in readings for part in each[::2])]


def streamed(model: Model, parameters: Scope, series: Series) -> tuple[Moments, Float[Array, " nodes"]]:
    """The marginals, and each node's share of the log evidence: NaN from where the filter breaks down."""
    nodes, size = len(series.time), model.diffusion.dimension
    (mean, covariance), (stride, stride_from) = (
        initial_moments(model.diffusion, series, parameters),
        strides(model.diffusion, series, parameters),
    )

    def readings_at(node: Any) -> tuple[list[Readings], Array]:
        def of_term(term: PointTerm, row: Array, data: dict[str, Array]) -> tuple[Readings, Array]:
            found = reading(size, term, scope_at(data, row, parameters))
            return jax.tree.map(lambda each: jnp.where(row >= 0, each, 0.0), found)

        pairs = [
            of_term(term, rows.at_node[node], rows.data) for term, rows in zip(model.points, series.points, strict=True)
        ]
        return [found for found, _ in pairs], sum((constant for _, constant in pairs), jnp.zeros(()))

    def forward(carry: tuple[Array, Stride, _Spreads], node: Int[Array, ""]) -> tuple[Any, tuple[Transition, Array]]:
        mean, stride, spreads = carry
        (readings, share), stride = readings_at(node), stride_from(stride, node)
        transition = stride.transition
        spreads = jax.lax.cond(
            spreads.serve_again(readings, transition),
            lambda: spreads,
            lambda: _Spreads.of(spreads.ahead, readings, transition),
        )
        for gain, each in zip(spreads.gains, readings, strict=True):
            mean, own = gain.applied(mean, each)
            share += own
        ahead = apply(transition.matrix, mean) + transition.offset
        kernel = spreads.backward._replace(offset=mean - apply(spreads.backward.matrix, ahead))
        is_sound = jnp.isfinite(mean.sum() + spreads.before.sum())
        return (ahead, stride, spreads), (kernel, jnp.where(is_sound, share, jnp.nan))

    shapes = jax.eval_shape(lambda: _Spreads.of(covariance, readings_at(0)[0], stride.transition))
    unknown = jax.tree.map(lambda each: jnp.full(each.shape, jnp.nan), shapes)._replace(ahead=covariance)
    (mean, _, last), (kernels, shares) = jax.lax.scan(forward, (mean, stride, unknown), jnp.arange(nodes))

    def backward(turn: Array, carry: tuple[Moments, Moments]) -> tuple[Moments, Moments]:
        """Each marginal takes the place of its kernel."""
        (later, every), node = carry, nodes - 1 - turn
        own = Moments(*Transition(kernels.matrix[node], every.mean[node], every.covariance[node]).push(*later))
        return own, Moments(*(each.at[node].set(entry) for each, entry in zip(every, own, strict=True)))

    # The step from the last node has no length, so what lies ahead of it is its marginal.
    return jax.lax.fori_loop(0, nodes, backward, (Moments(mean, last.ahead), Moments(*kernels[1:])))[1], shares
