"""The solution of the ODE from node to node, by steps whose length is chosen to meet a tolerance.

The answer at a node therefore does not depend on the mesh. A positive state is solved as its logarithm, and a state
with no drift, such as a random effect, is left out of the solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.model.diffusion import Diffusion
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.ode_steps import ERROR_ORDER, Slope, Trial, explicit_step, stiff_step
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Scope, stacked

MOST_STEPS = 200_000  # In one solution.
_FINE_TOLERANCE = 1e-9
_LOWEST_LOG = -300.0
_FADED = 1e-2  # Below this share of its largest size so far, a state's tolerance shrinks no further.
_EDGE_OF_STABILITY = 2.0  # An accurate step is this long only when the fast modes have died away.
_STIFF_STEPS = 60  # After so many such steps, the implicit stepper takes over.
_FORCED_STEPS = 256  # The fewest in the window if the drift names the time, so that a pulse is not stepped over.
_SHORTEST = 1e-15  # Of a step, as a share of the time that has passed since the last node.


class Effort(NamedTuple):
    """The relative error allowed in one step, and the most steps that one solution may take."""

    tolerance: Float[Array, ""]
    most_steps: Int[Array, ""]


class Progress(NamedTuple):
    """The solver at a node. Its point is NaN once the solution has failed."""

    point: Float[Array, " m"]  # The moving states, on the working scale.
    largest: Float[Array, " m"]  # The size that each has reached.
    length: Float[Array, ""]  # Of the next step.
    steps: Int[Array, ""]
    stiff_steps: Int[Array, ""]


def _log(state: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.maximum(jnp.log(state), _LOWEST_LOG)


def moving_states(diffusion: Diffusion) -> list[int]:
    """The indices of the states that have a drift."""
    return [index for index, row in enumerate(diffusion.drift_rows) if row.tree != ZERO]


@dataclass(frozen=True, eq=False)
class Flow:
    """The ODE of one series, from the initial state `start` on the natural scale. It has forward derivatives."""

    diffusion: Diffusion
    series: Series
    parameters: Scope
    start: Float[Array, " d"]
    effort: Effort

    @property
    def _moving(self) -> list[int]:
        return moving_states(self.diffusion)

    @property
    def _is_log(self) -> Bool[np.ndarray, " m"]:
        return np.array(self.diffusion.positive, bool)[self._moving]

    def begin(self) -> Progress:
        """The solver at the first node."""
        point = jnp.array([_log(self.start[i]) if self.diffusion.positive[i] else self.start[i] for i in self._moving])
        zero = jnp.zeros((), int)
        return Progress(point, jnp.abs(jax.lax.stop_gradient(point)), self.series.time[-1] / 1000, zero, zero)

    def state(self, point: Float[Array, " m"]) -> Float[Array, " d"]:
        """All the states, on the natural scale."""
        return jnp.stack(self._entries(point))

    def _entries(self, point: Float[Array, " m"]) -> list[Any]:
        entries = [self.start[index] for index in range(self.diffusion.dimension)]
        for place, index in enumerate(self._moving):
            is_log = self.diffusion.positive[index]
            entries[index] = jnp.exp(jnp.maximum(point[place], _LOWEST_LOG)) if is_log else point[place]
        return entries

    def _slope(self, scope: Scope, lag: Array, point: Float[Array, " m"]) -> Float[Array, " m"]:
        entries: Any = self._entries(point)
        drift = stacked(entries, {**scope, "t": scope["t"] + lag}, (self.diffusion.drift_rows[i] for i in self._moving))
        if not self._is_log.any():
            return drift
        return drift / jnp.array([entries[i] if self.diffusion.positive[i] else 1.0 for i in self._moving])

    def arrive(self, progress: Progress, before: Int[Array, ""], node: Int[Array, ""]) -> Progress:
        """The solver at `node`, from a node `before` it. No column may change between the two."""
        if not self._moving:
            return progress
        gap = self.series.time[node] - self.series.time[before]
        slope = jax.jit(partial(self._slope, scope_at(self.series.data, before, self.parameters)))  # Traced once.

        def goes_on(carry: tuple[Progress, Array]) -> Array:
            now, lag = carry
            is_sound = (now.length > _SHORTEST * lag + 1e-200) & ~jnp.isnan(now.point).any()
            return (lag < gap) & (now.steps < self.effort.most_steps) & is_sound

        carry = jax.lax.while_loop(
            lambda carry: goes_on(carry) & (carry[0].stiff_steps < _STIFF_STEPS),
            partial(self._try_step, explicit_step, slope, gap),
            (progress, jnp.zeros(())),
        )
        progress, lag = jax.lax.while_loop(goes_on, partial(self._try_step, stiff_step, slope, gap), carry)
        return progress._replace(point=jnp.where(lag < gap, jnp.nan, progress.point))

    def _try_step(
        self, stepper: Callable[..., Trial], slope: Slope, gap: Array, carry: tuple[Progress, Array]
    ) -> tuple[Progress, Array]:
        """Take one step if its error is small enough. Either way, that error sets the length of the next."""
        now, lag = carry
        wanted = now.length
        if self.diffusion.uses_time:
            wanted = jnp.minimum(wanted, self.series.time[-1] / _FORCED_STEPS)
        length = jnp.minimum(wanted, gap - lag)
        trial = stepper(slope, lag, now.point, length)

        point, error, stiffness = jax.lax.stop_gradient(trial)
        largest = jnp.maximum(now.largest, jnp.abs(point))
        # A state that starts from zero as a high power of time has the same relative error in any first step.
        size = jnp.where(now.largest > 0, jnp.abs(point) + _FADED * largest, largest.max())
        excess = jnp.max(jnp.abs(error) / (jnp.where(self._is_log, 1.0, size) + 1e-290)) / self.effort.tolerance
        excess = jnp.where(jnp.isfinite(jnp.sum(point) + jnp.sum(error)), excess, jnp.inf)
        is_accepted = excess <= 1
        suited = length * 0.8 * (excess + 1e-30) ** (-1 / ERROR_ORDER)
        # A step that a node has cut very short says nothing against the length that was wanted.
        following = jnp.clip(suited, jnp.where(is_accepted, wanted - length, length / 10), 5 * wanted)
        progress = Progress(
            point=jnp.where(is_accepted, trial.point, now.point),
            largest=jnp.where(is_accepted, largest, now.largest),
            length=jnp.minimum(following, self.series.time[-1]),
            steps=now.steps + 1,
            stiff_steps=now.stiff_steps + (is_accepted & (stiffness > _EDGE_OF_STABILITY)),
        )
        return progress, jnp.where(is_accepted, jnp.where(length < gap - lag, lag + length, gap), lag)


def solved_step(
    diffusion: Diffusion, series: Series, parameters: Scope, node: Int[Array, ""], state: Float[Array, " d"]
) -> Float[Array, " d"]:
    """The solution at the node after `node`, from `state` on the natural scale. It is NaN if there is none."""
    following = jnp.minimum(node + 1, len(series.time) - 1)
    flow = Flow(diffusion, series, parameters, state, Effort(jnp.array(_FINE_TOLERANCE), jnp.array(MOST_STEPS // 10)))
    gap = series.time[following] - series.time[node]
    return flow.state(flow.arrive(flow.begin()._replace(length=gap), node, following).point)
