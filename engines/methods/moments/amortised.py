"""Amortised smoothing (section 4, A3.2): a network gives each series' control from its observations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.method import Curves, Report, Review, Status, Summary, first_status
from engines.methods.moments import network, readout
from engines.methods.moments.descent import Control, Descent
from engines.methods.moments.network import Network, Weights
from engines.methods.moments.objective import Course
from engines.methods.moments.settings import MomentSettings
from engines.model.gridded import Gridded, Series
from engines.model.mesh import MeshPlan, anchors
from engines.model.problem import Problem
from engines.networks import network_group, restored, why_unfit
from engines.normal_approximation import Spread, cautions, estimates
from engines.numerics.newton import choose
from engines.runtime import Program

_RATE = 0.02
_MEMORY = 0.98  # Of the running means over batches.
_POOR_GAIN = 0.1  # For each observation: what fitting a series alone could still add to its ELBO.


class State(NamedTuple):
    network: Network
    point: Float[Array, " p"]
    optimiser: Any
    information: Float[Array, "p p"]  # The mean outer product of the series' scores.
    taken: Int[Array, ""]
    refused: Int[Array, ""]  # Steps in a row whose gradient was not finite.


@dataclass(frozen=True, kw_only=True)
class Amortised(MomentSettings):
    def declines(self, problem: Problem) -> str | None:
        count = problem.dataset.series_count
        if self.per_series:
            return "one network serves all the series, so they cannot be fitted alone"
        if self.training_steps and count - self.held_out < 2:
            return "a network needs at least two series to train on"
        if not self.training_steps and (not self.network or problem.learned):
            return "with no training steps it needs a trained `network`, and every parameter fixed"
        first = anchors(problem, 0)
        if any(not np.array_equal(first, anchors(problem, series)) for series in range(1, count)):
            return "the network needs every series to have rows at the same times, though values may be missing"
        return super().declines(problem) or (
            None if self.trained is None else why_unfit(self.trained, self.kind, network.purpose(self, problem))
        )

    @property
    def most_iterations(self) -> int:
        return max(self.training_steps, 1)

    def plan(self, problem: Problem) -> MeshPlan:
        """A network is trained on one grid."""
        return replace(super().plan(problem), accuracy=None)

    def _adam(self) -> optax.GradientTransformation:
        steps = max(self.training_steps, 2)
        rate = optax.warmup_cosine_decay_schedule(_RATE / 50, _RATE, steps // 20, steps, _RATE / 200)
        return optax.adam(rate, b2=0.99)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        point, zero = gridded.start(), jnp.zeros((), int)
        training = jax.tree.map(lambda each: each[min(self.held_out, len(each) - 1) :], gridded.series)
        fresh = network.begin(self._course(gridded, point, jax.tree.map(lambda each: each[0], training)), training, key)
        return State(fresh, point, self._adam().init((fresh.weights, point)), jnp.zeros((len(point),) * 2), zero, zero)

    def adopt(self, gridded: Gridded, state: State) -> State:
        return state._replace(network=restored(self.trained, state.network))

    def _course(self, gridded: Gridded, point: Float[Array, " p"], series: Series) -> Course:
        return Course(self.family(gridded.model), gridded.model, series, gridded.parameters(point))

    def _objective(self, gridded: Gridded, own: Network, point: Array, series: Series) -> Float[Array, ""]:
        control = own.control(series)
        return self._course(gridded, point, series).objective(control.feedbacks, control.initial.moments)[0]

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        """Eq. 22. The trace has a batch's ELBO, scaled up to all the series."""
        count = len(gridded.series.time)
        trained = count - self.held_out
        if not self.training_steps:
            value = self._objectives(gridded, state).sum()
            status = first_status((jnp.isfinite(value), Status.CONVERGED), (True, Status.FAILED))
            return state, Report(status, value, gridded.values, {})
        chosen = self.held_out + jax.random.choice(key, trained, (min(self.batch, trained),), replace=False)
        batch = jax.tree.map(lambda each: each[chosen], gridded.series)

        def loss(weights: Weights, points: Array) -> Array:
            own = state.network._replace(weights=weights)
            moved = points if gridded.learns else jax.lax.stop_gradient(points)
            return -jax.vmap(lambda point, series: self._objective(gridded, own, point, series))(moved, batch).sum()

        points = jnp.tile(state.point, (len(chosen), 1))
        value, (slopes, scores) = jax.value_and_grad(loss, (0, 1))(state.network.weights, points)
        pull = scores.sum(axis=0) - jax.grad(gridded.log_prior)(state.point) * len(chosen) / trained
        moves, optimiser = self._adam().update((slopes, pull), state.optimiser)
        units = jnp.where(gridded.model.space.bounded | (gridded.start() == 0), 1.0, jnp.abs(gridded.start()))
        moved = state._replace(
            network=state.network._replace(weights=optax.apply_updates(state.network.weights, moves[0])),
            point=state.point + moves[1] * units * gridded.learned,
            optimiser=optimiser,
            information=_MEMORY * state.information + (1 - _MEMORY) * scores.T @ scores / len(chosen),
        )
        is_sound = jnp.isfinite(value + sum(each.sum() for each in jax.tree.leaves(moves)))
        state = choose(is_sound, moved, state)._replace(taken=state.taken + 1, refused=~is_sound * (state.refused + 1))
        status = first_status(
            (state.refused >= 20, Status.FAILED), (state.taken >= self.training_steps, Status.CONVERGED)
        )
        objective = -value * count / len(chosen) + gridded.log_prior(state.point)
        return state, Report(status, objective, gridded.natural(state.point), {})

    def _objectives(self, gridded: Gridded, state: State) -> Float[Array, " series"]:
        return jax.lax.map(lambda series: self._objective(gridded, state.network, state.point, series), gridded.series)

    def _spread(self, gridded: Gridded, state: State) -> Spread:
        trained = len(gridded.series.time) - self.held_out
        return Spread.of(state.information * trained - jax.hessian(gridded.log_prior)(state.point), gridded.learned)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        def smooth(series: Series) -> tuple[Array, Any]:
            control, course = state.network.control(series), self._course(gridded, state.point, series)
            return course.objective(control.feedbacks, control.initial.moments)

        values, (moments, _) = jax.lax.map(smooth, gridded.series, batch_size=32)
        path, signals = self.family(gridded.model).closure.bands(gridded, gridded.parameters(state.point), moments)
        spread = self._spread(gridded, state)
        return Summary(path, signals, estimates(gridded, state.point, spread, key), values.sum())

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:
        controls = jax.vmap(state.network.control)(gridded.series)
        return readout.densities(self.family(gridded.model), gridded, state.point, controls, series, node, values)

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=readout.failure(problem, gridded, np.array([-1])))
        controls, gains, spread = jax.device_get(_examined(self, gridded, state))
        checked = readout.review(self, problem, gridded, state.point, controls)
        warnings = [*(cautions(gridded, spread) if gridded.learned.any() else []), *checked.warnings]
        rows = sum(each.live.sum(axis=1) for each in gridded.series.points) + 1
        if is_poor := int(np.sum(~(gains / rows < _POOR_GAIN))):
            warnings.append(
                f"The network suits {is_poor} of the {len(gains)} series poorly: fitted alone, they would have a much "
                "higher ELBO. Train it for longer, or on more series like them."
            )
        curves = {**checked.curves, "amortised": Curves({}, {"shortfall": ((), gains)})}
        return Review(
            warnings, curves=curves, groups={"network": network_group(state.network, network.purpose(self, problem))}
        )


@Program
def _examined(method: Amortised, gridded: Gridded, state: State) -> tuple[Control, Float[Array, " series"], Spread]:
    """Each series' control, and what a natural step from it promises."""
    walker, controls = (
        Descent(method.family(gridded.model), replace(gridded, free=()), True),
        jax.vmap(state.network.control)(gridded.series),
    )
    gains = jax.lax.map(lambda row: walker.read(row[0], state.point, row[1]).gain, (gridded.series, controls))
    return controls, gains, method._spread(gridded, state)
