"""Amortised smoothing (section 4, A3.2): a network gives each series' control from its observations."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.method import Curves, Diagnostics, Plan, Status, StepInfo, first_status
from engines.inference.networks import network_group, restored, why_unfit
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.libraries import optax
from engines.methods.moments import network, readout
from engines.methods.moments.descent import Control, Descent
from engines.methods.moments.network import Network, Weights
from engines.methods.moments.objective import SeriesElbo
from engines.methods.moments.settings import MomentSettings
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import anchors
from engines.model.problem import Problem
from engines.numerics.pytrees import tree_where
from engines.runtime import Program

_RATE = 0.02
_MOST_REJECTED = 20  # The fit fails after this many steps in a row whose gradient is not finite.
_MEMORY = 0.98  # The weight of the past in the running mean of the information.
_POOR_GAIN = 0.1  # For each observation: what fitting a series alone could still add to its ELBO.


class State(NamedTuple):
    """What one step of training hands to the next. `point` is the parameters, on their unconstrained scale."""

    network: Network
    point: Float[Array, " p"]
    optimiser: Any
    information: Float[Array, "p p"]  # The mean outer product of the series' scores.
    taken: Int[Array, ""]
    rejected: Int[Array, ""]  # Steps in a row whose gradient was not finite.


@dataclass(frozen=True, kw_only=True)
class Amortised(MomentSettings):
    """What runs in place of `Moments` when `amortised` is set: Adam trains a network on batches of series."""

    def declines(self, problem: Problem) -> str | None:
        count = problem.dataset.series_count
        if self.per_series:
            return "one network serves all the series, so they cannot be fitted alone"
        if self.parameters == "integrated" and problem.learned:
            return "a network is trained at one value of the parameters, so they cannot be integrated out"
        if self.training_steps and count - self.held_out < 2:
            return "a network needs at least two series to train on"
        if not self.training_steps and (not self.network or problem.learned):
            return "with no training steps it needs a trained network, and every parameter fixed"
        first = anchors(problem, 0)
        if any(not np.array_equal(first, anchors(problem, series)) for series in range(1, count)):
            return "the network needs every series to have rows at the same times, though values may be missing"
        if reason := super().declines(problem):
            return reason
        return None if self.trained is None else why_unfit(self.trained, self.kind, network.purpose(self, problem))

    @property
    def most_iterations(self) -> int:
        return max(self.training_steps, 1)

    def plan(self, problem: Problem) -> Plan:
        """A network is trained on one grid."""
        usual = super().plan(problem)
        return usual._replace(mesh=replace(usual.mesh, accuracy=None))

    def _adam(self) -> "optax.GradientTransformation":
        steps = max(self.training_steps, 2)
        rate = optax.warmup_cosine_decay_schedule(_RATE / 50, _RATE, steps // 20, steps, _RATE / 200)
        return optax.adam(rate, b2=0.99)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        point = discretised.start()
        training = jax.tree.map(lambda each: each[min(self.held_out, len(each) - 1) :], discretised.series)
        first = jax.tree.map(lambda each: each[0], training)
        fresh = network.begin(self._elbo(discretised, point, first), training, key)
        return State(
            network=fresh,
            point=point,
            optimiser=self._adam().init((fresh.weights, point)),
            information=jnp.zeros((len(point), len(point))),
            taken=jnp.zeros((), int),
            rejected=jnp.zeros((), int),
        )

    def adopt(self, discretised: Discretised, state: State) -> State:
        return state._replace(network=restored(self.trained, state.network))

    def _elbo(self, discretised: Discretised, point: Float[Array, " p"], series: Series) -> SeriesElbo:
        return SeriesElbo(self.family(discretised.model), discretised.model, series, discretised.parameters(point))

    def _objective(self, discretised: Discretised, own: Network, point: Array, series: Series) -> Float[Array, ""]:
        control = own.control(series)
        return self._elbo(discretised, point, series).objective(control.feedbacks, control.initial.moments)[0]

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One step of Adam on eq. 22. The trace has the batch's ELBO, scaled up to all the series."""
        count = len(discretised.series.time)
        trained = count - self.held_out
        if not self.training_steps:
            value = self._objectives(discretised, state).sum()
            status = first_status((jnp.isfinite(value), Status.CONVERGED), (True, Status.FAILED))
            return state, StepInfo(status, value, discretised.values, {})
        chosen = self.held_out + jax.random.choice(key, trained, (min(self.batch, trained),), replace=False)
        batch = jax.tree.map(lambda each: each[chosen], discretised.series)

        def loss(weights: Weights, points: Array) -> Array:
            own = state.network._replace(weights=weights)
            moved = points if discretised.learns else jax.lax.stop_gradient(points)
            return -jax.vmap(lambda point, series: self._objective(discretised, own, point, series))(moved, batch).sum()

        # Each series has its own copy of the parameters, so that the gradient gives each one's score.
        points = jnp.tile(state.point, (len(chosen), 1))
        value, (weight_gradient, scores) = jax.value_and_grad(loss, (0, 1))(state.network.weights, points)
        parameter_gradient = scores.sum(axis=0) - jax.grad(discretised.log_prior)(state.point) * len(chosen) / trained
        moves, optimiser = self._adam().update((weight_gradient, parameter_gradient), state.optimiser)
        units = jnp.where(
            discretised.model.space.bounded | (discretised.start() == 0), 1.0, jnp.abs(discretised.start())
        )
        moved = state._replace(
            network=state.network._replace(weights=optax.apply_updates(state.network.weights, moves[0])),
            point=state.point + jnp.where(discretised.learned, moves[1] * units, 0.0),
            optimiser=optimiser,
            information=_MEMORY * state.information + (1 - _MEMORY) * scores.T @ scores / len(chosen),
        )
        is_sound = jnp.isfinite(value + sum(each.sum() for each in jax.tree.leaves(moves)))
        state = tree_where(is_sound, moved, state)._replace(
            taken=state.taken + 1, rejected=jnp.where(is_sound, 0, state.rejected + 1)
        )
        status = first_status(
            (state.rejected >= _MOST_REJECTED, Status.FAILED), (state.taken >= self.training_steps, Status.CONVERGED)
        )
        objective = -value * count / len(chosen) + discretised.log_prior(state.point)
        return state, StepInfo(status, objective, discretised.natural(state.point), {})

    def _objectives(self, discretised: Discretised, state: State) -> Float[Array, " series"]:
        return jax.lax.map(
            lambda series: self._objective(discretised, state.network, state.point, series), discretised.series
        )

    def _covariance(self, discretised: Discretised, state: State) -> LaplaceCovariance:
        trained = len(discretised.series.time) - self.held_out
        return LaplaceCovariance.of(
            state.information * trained - jax.hessian(discretised.log_prior)(state.point), discretised.learned
        )

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        def smooth(series: Series) -> tuple[Array, Any]:
            control, elbo = state.network.control(series), self._elbo(discretised, state.point, series)
            return elbo.objective(control.feedbacks, control.initial.moments)

        values, (moments, _) = jax.lax.map(smooth, discretised.series, batch_size=32)
        path, signals = self.family(discretised.model).closure.bands(
            discretised, discretised.parameters(state.point), moments
        )
        covariance = self._covariance(discretised, state)
        return Summary(path, signals, estimates(discretised, state.point, covariance, key), values.sum())

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        controls = jax.vmap(state.network.control)(discretised.series)
        return readout.densities(
            self.family(discretised.model), discretised, state.point, controls, series, node, values
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=readout.failure(problem, discretised, np.array([-1])))
        controls, gains, covariance = jax.device_get(_examined(self, discretised, state))
        checked = readout.check_closure(self, problem, discretised, state.point, controls)
        warnings = list(laplace_warnings(discretised, covariance)) if discretised.learned.any() else []
        warnings += checked.warnings
        rows = sum(each.live.sum(axis=1) for each in discretised.series.points) + 1
        if poor_count := int(np.sum(~(gains / rows < _POOR_GAIN))):
            warnings.append(
                f"The network suits {poor_count} of the {len(gains)} series poorly: fitted alone, they would have a "
                "much higher ELBO. Train it for longer, or on more series like them."
            )
        curves = {**checked.curves, "amortised": Curves({}, {"shortfall": ((), gains)})}
        return Diagnostics(
            warnings, curves=curves, groups={"network": network_group(state.network, network.purpose(self, problem))}
        )


@Program
def _examined(
    method: Amortised, discretised: Discretised, state: State
) -> tuple[Control, Float[Array, " series"], LaplaceCovariance]:
    """Each series' control, the predicted gain of a natural step from it, and the parameters' covariance."""
    descent = Descent(method.family(discretised.model), replace(discretised, free=()), is_natural=True)
    controls = jax.vmap(state.network.control)(discretised.series)
    gains = jax.lax.map(lambda row: descent.evaluate(row[0], state.point, row[1]).gain, (discretised.series, controls))
    return controls, gains, method._covariance(discretised, state)
