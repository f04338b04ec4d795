"""A Hawkes process: its formulas, what past events leave behind, and the integral of its intensity.

The intensity of type i is link(baseline_i + the sum over decays b of excitation_ib). An event of type j raises
excitation_ib by branching_ijb * decay_b, which then fades at the rate decay_b (Hirt and Dellaportas, section 6.3).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.model.expressions.formula import Formula, Scope, stacked

EXCITATION, SERIES, NODE = "`excitation", "`series", "`node"
_BLOCK_ROWS = 512

Excitation = Float[Array, "*batch types decays"]
Rates = Float[Array, "*batch types"]


class Blocks(NamedTuple):
    """The events sorted by type, in blocks that each hold one type. Padding has a count of zero."""

    nodes: Int[Array, "blocks rows"]
    counts: Float[Array, "blocks rows"]
    types: Int[Array, " blocks"]

    @classmethod
    def of(cls, counts: Float[np.ndarray, "nodes types"], most: int) -> "Blocks":
        """The blocks for `counts`, padded so that they could hold `most` events."""
        rows = min(max(most // 16, 16), _BLOCK_ROWS)
        size = -(-most // rows) + counts.shape[1]
        nodes: Any = np.zeros((size, rows), int)
        taken: Any = np.zeros((size, rows))
        types: Any = np.zeros(size, int)
        first = 0
        for kind, (column, is_there) in enumerate(zip(counts.T, (counts > 0).T, strict=True)):
            found = np.flatnonzero(is_there)
            places = slice(first * rows, first * rows + len(found))
            nodes.ravel()[places] = found
            taken.ravel()[places] = column[found]
            types[first:] = kind
            first += -(-len(found) // rows)
        return cls(nodes=nodes, counts=taken, types=types)


class Events(NamedTuple):
    """The events of one series. Those that share a time are counted together, at the last node of that time."""

    counts: Float[Array, "nodes types"]
    watched: Float[Array, " nodes"]  # The length of the step from each node, or zero if nothing was recorded then.
    is_real: Bool[Array, " nodes"]  # Not padding.
    blocks: Blocks | None = None  # Where there is no hidden state.


class Kernel(NamedTuple):
    """The numerical values of a Hawkes process, at given parameters."""

    branching: Float[Array, "types sources decays"]
    decay: Float[Array, " decays"]
    softplus: Float[Array, ""] | None
    jump_sd: Float[Array, "types sources decays"] | None

    def link(self, inner: Rates) -> Rates:
        """The intensities, given the sum `inner` of the baselines and the excitation."""
        return inner if self.softplus is None else self.softplus * jax.nn.softplus(inner / self.softplus)

    def log_link(self, inner: Rates) -> Rates:
        """Minus infinity, with a finite gradient, where a linear intensity is not positive."""
        if self.softplus is None:
            return jnp.where(inner <= 0, -jnp.inf, jnp.log(jnp.where(inner <= 0, 1.0, inner)))
        scaled = inner / self.softplus
        is_far = scaled < -30
        return jnp.log(self.softplus) + jnp.where(
            is_far, scaled, jnp.log(jax.nn.softplus(jnp.where(is_far, 0, scaled)))
        )

    def traces(
        self, time: Float[Array, " nodes"], counts: Float[Array, "nodes sources"], with_own: bool = False
    ) -> Excitation:
        """The faded count of each source's events before each node, or `with_own` up to it. Linear in the nodes."""

        def visit(before: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
            fade, arrivals = node
            after = before + arrivals[:, None]
            return after * fade, after if with_own else before

        fading = jnp.exp(-jnp.diff(time, append=time[-1])[:, None] * self.decay)
        return jax.lax.scan(visit, jnp.zeros((counts.shape[1], len(self.decay))), (fading, counts))[1]

    def excited(self, traces: Excitation) -> Excitation:
        """The excitation of each type, given the faded counts of each source."""
        if traces.ndim < 3:
            return jnp.sum(self.branching * self.decay * traces, axis=1)
        # Over many nodes, one product of matrices is several times faster.
        matrix = jnp.einsum("ijb,bc->jbic", self.branching, jnp.diag(self.decay)).reshape(traces[0].size, -1)
        return (traces.reshape(len(traces), -1) @ matrix).reshape(traces.shape)

    def around(self, time: Float[Array, " nodes"], counts: Float[Array, "nodes sources"]) -> tuple[Array, Array]:
        """The excitation just before each node's events and just after them, with every jump at its mean."""
        traces = self.traces(time, counts)
        return self.excited(traces), self.excited(traces + counts[..., None])

    def jump(self, counts: Float[Array, " sources"], noise: Excitation) -> Excitation:
        """What some events add at once, given standard normal `noise`."""
        mean = self.excited(counts[:, None])
        if self.jump_sd is None:
            return mean
        variance = jnp.sum(self.jump_sd**2 * counts[:, None], axis=1)
        # The inner `where` keeps the gradient of the square root finite where the variance is zero.
        sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)
        return mean + self.decay * sd * noise

    def faded(
        self, excitation: Float[Array, "types decays"], lags: Float[Array, " lags"]
    ) -> Float[Array, "lags types"]:
        """What is left of `excitation` after each of `lags`, summed over the decays."""
        return jnp.sum(excitation * jnp.exp(-lags[:, None, None] * self.decay), axis=-1)

    def lags(self, length: Float[Array, ""], shares: Float[np.ndarray, " k"]) -> tuple[Array, Array]:
        """Lags from 0 to `length` at `shares` of the way, and their derivatives with respect to the shares.

        They are evenly spaced within the time of the fastest decay, and geometrically beyond it.
        """
        fastest = self.decay.max()
        span = jnp.log1p(fastest * length)
        return jnp.expm1(shares * span) / fastest, span * jnp.exp(shares * span) / fastest


@dataclass(frozen=True)
class Process:
    """The formulas of a Hawkes process.

    `branching` and `jump_sds` are flattened over type, source and decay. A lone type has the name "".
    """

    types: tuple[str, ...]
    baselines: tuple[Formula, ...]
    branching: tuple[Formula, ...]
    decays: tuple[Formula, ...]
    softplus: Formula | None
    jump_sds: tuple[Formula, ...]
    quadrature: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.types), len(self.types), len(self.decays)

    @property
    def kernel_formulas(self) -> tuple[Formula, ...]:
        return (*self.branching, *self.decays, *filter(None, [self.softplus]), *self.jump_sds)

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (*self.baselines, *self.kernel_formulas)

    @property
    def names(self) -> list[str]:
        """The names of the intensities."""
        return [f"intensity of {mark}" if mark else "intensity" for mark in self.types]

    @property
    def labels(self) -> np.ndarray:
        """The labels of the types in a result."""
        return np.array([mark or "events" for mark in self.types], str)

    def fastest_decay(self, values: Scope) -> float:
        """The largest decay rate at the parameters' `values`, computed on the host."""
        return max(float(each.on_host(values)) for each in self.decays)

    def kernel(self, parameters: Scope) -> Kernel:
        """The numerical values at `parameters`. The decays are NaN if those lie outside the process's domain."""

        def values(formulas: tuple[Formula, ...]) -> Array:
            return stacked(jnp.zeros(len(formulas[0].states)), parameters, formulas)

        branching = values(self.branching).reshape(self.shape)
        decay = values(self.decays)
        softplus = values((self.softplus,))[0] if self.softplus else None
        is_valid = jnp.all(decay > 0) & (jnp.all(branching >= 0) if softplus is None else softplus > 0)
        jump_sd = values(self.jump_sds).reshape(self.shape) if self.jump_sds else None
        return Kernel(
            branching=branching, decay=jnp.where(is_valid, decay, jnp.nan), softplus=softplus, jump_sd=jump_sd
        )

    def branching_ratio(self, values: Scope) -> float:
        """On the host: the spectral radius of the positive branchings. Under 1, the process cannot explode."""
        matrix = np.reshape([each.on_host(values) for each in self.branching], self.shape).sum(axis=2).clip(0)
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix))).max())

    def baseline(self, scope: Scope, lags: Float[Array, " lags"]) -> Float[Array, "lags types"]:
        """The baselines at `lags` after the time in `scope`, for a process with no hidden state."""
        moved = {**scope, "t": scope["t"] + lags}
        return jnp.stack([jnp.broadcast_to(each((), moved), lags.shape) for each in self.baselines], axis=-1)

    def integral(
        self,
        kernel: Kernel,
        baseline: Callable[[Float[Array, " lags"]], Float[Array, "lags types"]],
        excitation: Float[Array, "types decays"],
        length: Float[Array, ""],
    ) -> Float[Array, " types"]:
        """The integral of each intensity over a step of `length` with no event, given the `excitation` at its start.

        A linear excitation has a closed form. The rest is by Gauss-Legendre quadrature.
        """
        if kernel.softplus is None:
            is_steady = all(each.uses_state or "t" not in each.names for each in self.baselines)
            nodes, weights = np.polynomial.legendre.leggauss(1 if is_steady else self.quadrature)
            own = jnp.sum(weights[:, None] * baseline(length * (nodes + 1) / 2), axis=0) * length / 2
            return own - jnp.sum(excitation * jnp.expm1(-kernel.decay * length) / kernel.decay, axis=-1)
        nodes, weights = np.polynomial.legendre.leggauss(self.quadrature)
        lags, jacobian = kernel.lags(length, (nodes + 1) / 2)
        return jnp.sum(
            (weights * jacobian / 2)[:, None] * kernel.link(baseline(lags) + kernel.faded(excitation, lags)), 0
        )
