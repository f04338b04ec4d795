"""A Hawkes process: its formulas, what past events leave behind, and the integral of its intensity.

The intensity of type i is link(baseline_i + the sum over decays b of excitation_ib). An event of type j raises
excitation_ib by branching_ijb * decay_b, which then fades at the rate decay_b (Hirt and Dellaportas, section 6.3).
A productivity multiplies that jump, event by event. A power law is a sum of such exponentials (`power_law.py`).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.model.expressions.formula import Formula, Scope, stacked
from engines.model.hawkes.events import Events, Sources
from engines.model.hawkes.power_law import LEAST_OFFSET, TERMS, PowerLaw, exponentials

EXCITATION, SERIES, NODE = "`excitation", "`series", "`node"

Excitation = Float[Array, "*batch types decays"]
Rates = Float[Array, "*batch types"]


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

    def impulses(
        self, marks: Int[Array, " rows"], productivities: Float[Array, "rows types"]
    ) -> Float[Array, "rows types decays"]:
        """What each of some events adds at once."""
        return productivities[..., None] * (self.branching * self.decay).swapaxes(0, 1)[marks]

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

    `branching` and `jump_sds` are flattened over type, source and decay, and `productivity` over type and source. With
    a `power` law there are no `branching` and no `decays`. A lone type has the name "".
    """

    types: tuple[str, ...]
    baselines: tuple[Formula, ...]
    branching: tuple[Formula, ...]
    decays: tuple[Formula, ...]
    softplus: Formula | None
    jump_sds: tuple[Formula, ...]
    quadrature: int
    productivity: tuple[Formula, ...] = ()
    power: PowerLaw | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.types), len(self.types), TERMS if self.power else len(self.decays)

    @property
    def kernel_formulas(self) -> tuple[Formula, ...]:
        return (*self.branching, *self.timing, *filter(None, [self.softplus]), *self.jump_sds, *self.productivity)

    @property
    def timing(self) -> tuple[Formula, ...]:
        """The formulas that set how the excitation fades."""
        return (self.power.offset, self.power.exponent) if self.power else self.decays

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
        """The largest decay rate at the parameters' `values`, computed on the host. A power law's is at lag 0."""
        if self.power:
            return float(self.power.exponent.on_host(values) / self.power.offset.on_host(values))
        return max(float(each.on_host(values)) for each in self.decays)

    def kernel(self, parameters: Scope) -> Kernel:
        """The numerical values at `parameters`. The decays are NaN if those lie outside the process's domain."""

        def values(formulas: tuple[Formula, ...]) -> Array:
            return stacked(jnp.zeros(len(formulas[0].states)), parameters, formulas)

        if self.power:
            offset, exponent = values(self.timing)
            areas, decay = exponentials(offset, exponent, self.power.reach)
            branching = jnp.broadcast_to(areas, self.shape)
            decay = jnp.where((offset >= LEAST_OFFSET * self.power.reach) & (exponent > 0), decay, jnp.nan)
        else:
            branching, decay = values(self.branching).reshape(self.shape), values(self.decays)
        softplus = values((self.softplus,))[0] if self.softplus else None
        is_valid = jnp.all(decay > 0) & (jnp.all(branching >= 0) if softplus is None else softplus > 0)
        jump_sd = values(self.jump_sds).reshape(self.shape) if self.jump_sds else None
        return Kernel(
            branching=branching, decay=jnp.where(is_valid, decay, jnp.nan), softplus=softplus, jump_sd=jump_sd
        )

    def productivities(
        self, parameters: Scope, marks: Int[Array, " rows"], columns: Mapping[str, Float[Array, " rows"]]
    ) -> Float[Array, "rows types"]:
        """The factor on what each of some events adds to each type. NaN where it is negative under a linear link."""
        if not self.productivity:
            return jnp.ones((len(marks), len(self.types)))

        def of_event(mark: Array, own: Scope) -> Array:
            every = stacked(jnp.zeros(len(self.productivity[0].states)), {**parameters, **own}, self.productivity)
            return every.reshape(self.shape[:2])[:, mark]

        found = jax.vmap(of_event)(marks, dict(columns))
        return found if self.softplus else jnp.where(found < 0, jnp.nan, found)

    def inherited(self, parameters: Scope, history: Sources | None) -> Float[Array, "types decays"]:
        """The excitation that the events before the window leave at its start."""
        if history is None:
            return jnp.zeros(self.shape[1:])
        fading = jnp.exp(history.time[:, None, None] * self.kernel(parameters).decay)
        return jnp.sum(self._impulses(parameters, history) * fading, axis=0)

    def impulses(self, parameters: Scope, events: Events) -> Float[Array, "nodes types decays"]:
        """What the events at each node add at once, with every jump at its mean."""
        if events.own is None:
            return self.kernel(parameters).excited(jnp.repeat(events.counts[..., None], self.shape[2], axis=-1))
        return jax.ops.segment_sum(self._impulses(parameters, events.own), events.own.node, len(events.counts))

    def _impulses(self, parameters: Scope, sources: Sources) -> Float[Array, "rows types decays"]:
        productivities = self.productivities(parameters, sources.mark, sources.columns)
        return self.kernel(parameters).impulses(sources.mark, jnp.where(sources.live[:, None], productivities, 0.0))

    def around(self, parameters: Scope, time: Float[Array, " nodes"], events: Events) -> tuple[Array, Array]:
        """The excitation just before each node's events and just after them, with every jump at its mean."""
        kernel = self.kernel(parameters)
        if events.are_counts_enough:
            traces = kernel.traces(time, events.counts)
            return kernel.excited(traces), kernel.excited(traces + events.counts[..., None])

        def visit(before: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
            fade, impulse = node
            return (before + impulse) * fade, before

        impulses = self.impulses(parameters, events)
        fading = jnp.exp(-jnp.diff(time, append=time[-1])[:, None] * kernel.decay)
        before = jax.lax.scan(visit, self.inherited(parameters, events.history), (fading, impulses))[1]
        return before, before + impulses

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
