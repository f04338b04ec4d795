"""The method `laplace` for SDEs: its phases, and what it gives the driver."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.method import Diagnostics, Method, Plan, Status, StepInfo, Takes, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.methods.laplace import diagnostics, exact, probes
from engines.methods.laplace.chain import Chain, Path, sizes
from engines.methods.laplace.effects import outer_effects
from engines.methods.laplace.marginals import Marginals, bands, marginals
from engines.methods.laplace.mode import SETTLED, Mode, find_mode
from engines.methods.laplace.nested.method import Nested
from engines.methods.laplace.proposal import ModeProposal
from engines.methods.laplace.settings import LaplaceSettings
from engines.methods.laplace.solved.method import for_ode, is_ode
from engines.methods.laplace.terms import Posterior
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.steps import natural
from engines.model.problem import Problem
from engines.model.terms import has_exact_values
from engines.numerics import newton
from engines.numerics.mapping import series_in_turn
from engines.numerics.pytrees import tree_where

_SHOWN_STEPS = 12  # Newton steps that are each an iteration of the fit. The next iteration takes all that are left.
_MOST_STEPS, _TRIAL_STEPS, _SCANNING_STEPS = 300, 60, 15  # At the start, while climbing, and in a scan.
_NEAR = 10.0  # In sd: a scan starts from the fitted path within this, and from a filter's beyond.
_NEAR_TOLERANCE, _FAR_TOLERANCE = 1e-6, 1e-2  # For the path, in a scan.
_ROUGH_GAIN = 0.5  # While a move of the parameters promises more, the curvature need not be exact.
_POLISHED_GAIN = 1e-4  # On a refined grid, a move that promises less is not made.


class State(NamedTuple):
    """The mode of each series, the optimiser of the parameters, and which phase the fit is in."""

    modes: Mode
    time: Float[Array, "series nodes"]
    optimiser: newton.NewtonState
    covariance: LaplaceCovariance
    coarse_curvature: Float[Array, "p p"]  # At the maximum on a coarser grid, or zeros.
    is_learning: Bool[Array, ""]  # False until the modes have been found at the starting values.
    steps: Int[Array, ""]


def _find_modes(
    discretised: Discretised, point: Array, modes: Mode, most_steps: Any, is_thorough: Any, tolerance: Any = SETTLED
) -> Mode:
    parameters = discretised.parameters(point)

    def of_series(series: Series, mode: Mode) -> Mode:
        posterior = Posterior.of(Chain(discretised.model, series, parameters))
        return find_mode(posterior, mode, most_steps, is_thorough, tolerance)

    return series_in_turn(of_series, discretised.series, modes)


def _with_missed_values(discretised: Discretised, point: Float[Array, " p"], modes: Mode) -> Mode:
    """`modes`, with a fault where one that has settled misses an exact value."""
    parameters = discretised.parameters(point)

    def of_series(series: Series, path: Path) -> Array:
        return exact.first_missed(Chain(discretised.model, series, parameters), path)

    missed = series_in_turn(of_series, discretised.series, modes.path)
    return modes._replace(fault=jnp.where(modes.is_settled, missed, modes.fault))


def _objective(discretised: Discretised, point: Float[Array, " p"], modes: Mode) -> Float[Array, ""]:
    return modes.log_evidence.sum() + discretised.log_prior(point)


@dataclass(frozen=True, kw_only=True)
class Laplace(LaplaceSettings):
    """An iterated Gaussian smoother, for any smooth model. Newton's method finds the most likely noise and the path
    that it drives. The posterior is taken as Gaussian about that path, on the log scale for a positive state, and its
    mean is corrected for skew. It is exact for a linear Gaussian model, and accurate wherever the data or the prior
    keep the path within a range over which the model is nearly linear. It cannot show two peaks.

    Parameters are learned by climbing Laplace's approximation to the evidence. The bands are for the estimated
    parameters, and leave out the uncertainty in those, unless "parameters" is set to integrated.
    """

    takes = Takes(diffuse_start=True, bins=True, exact_values=True)
    merit = "the model is smooth, so a Gaussian about its most likely path is quick to find"
    is_fast = True
    settles_first = True
    is_provisional = True

    def preference(self, problem: Problem) -> int:
        """Before particles, but after the grid for one state.

        For an ODE, and for random effects that need quadrature, only the Kalman smoother comes first.
        """
        if is_ode(problem):
            return 90 if problem.model.is_gaussian else 120
        return 90 if outer_effects(problem.model) else 60

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        return self._special(problem) or self, ""

    def _special(self, problem: Problem) -> Method | None:
        """The class that runs in its place, for an ODE or for random effects that the joint mode would misjudge."""
        if is_ode(problem):
            return for_ode(self, problem)
        return Nested(**self.as_keywords()) if outer_effects(problem.model) else None

    def declines(self, problem: Problem) -> str | None:
        if special := self._special(problem):
            return special.declines(problem)
        return diagnostics.why_not_smooth(problem) or exact.why_not_taken(problem, problem.model)

    def plan(self, problem: Problem) -> Plan:
        if special := self._special(problem):
            return special.plan(problem)
        size, noises = sizes(problem.model)
        outputs = 2 * size + noises

        def memory(nodes: int) -> dict[str, float]:
            all_nodes = problem.dataset.series_count * nodes
            return {
                "": outputs * ((8 + len(problem.learned)) * all_nodes + 3 * nodes * (size + noises)),
                "paths": 3 * all_nodes * size * self.paths,
            }

        return Plan(self.path_mesh(problem, problem.model), memory)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
        return State(
            modes=jax.vmap(lambda _: Mode.blank(discretised.model, discretised.capacity))(discretised.series.number),
            time=jnp.asarray(discretised.series.time),
            optimiser=optimiser,
            covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
            coarse_curvature=optimiser.curvature,
            is_learning=jnp.zeros((), bool),
            steps=jnp.zeros((), int),
        )

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One iteration of the present phase. The phases come in this order.

        1. Single Newton steps for the path, at the starting values, until it settles.
        2. One thorough search for the mode there. With nothing to learn, the fit ends here.
        3. Newton's method on the evidence, with the mode found anew at every point that it tries.
        """
        is_over = state.modes.is_settled | state.modes.is_stuck
        is_shown = ~state.is_learning & ~is_over.all() & (state.steps < _SHOWN_STEPS)
        is_polishing = state.is_learning & state.coarse_curvature.any()
        is_thorough = ~is_shown & ~is_polishing
        most_steps = jnp.where(is_shown, 1, jnp.where(state.is_learning, _TRIAL_STEPS, _MOST_STEPS))

        def evaluate(point: Array, modes: Mode) -> tuple[Array, Mode]:
            """Before learning, the value is 0, so that the optimiser accepts the paths."""
            modes = _find_modes(discretised, point, modes, most_steps, is_thorough)
            value = jnp.where(modes.is_settled.all(), _objective(discretised, point, modes), jnp.nan)
            return jnp.where(state.is_learning, value, 0.0), modes

        def rises_at(point: Array, value: Array, modes: Mode, steps: Array) -> Array:
            is_rough = (optimiser.gain > _ROUGH_GAIN) & jnp.isfinite(optimiser.gain)
            return probes.rises(discretised, is_rough, state.coarse_curvature, point, value, modes.path, steps, free)

        optimiser, covariance = state.optimiser, state.covariance
        if discretised.learns:
            free, bounded = discretised.learned & state.is_learning, jnp.asarray(discretised.model.space.bounded)
            moved, modes = newton.iterate(optimiser, state.modes, evaluate, free, bounded, rises_at=rises_at)
            optimiser, covariance = tree_where(
                state.is_learning,
                (moved, LaplaceCovariance.of(moved.curvature, discretised.learned)),
                (optimiser, covariance),
            )
        else:
            _, modes = evaluate(optimiser.point, state.modes)

        has_path = ~is_shown & modes.is_settled.all()
        starts_learning = has_path & ~state.is_learning & jnp.any(discretised.learned)
        status = first_status(
            (is_shown, Status.RUNNING),
            (~has_path, Status.FAILED),
            (starts_learning, Status.NEW_PHASE),
            (~state.is_learning | optimiser.has_converged, Status.CONVERGED),
            (is_polishing & (optimiser.gain < _POLISHED_GAIN), Status.CONVERGED),
            (optimiser.is_stuck, Status.STALLED),
        )
        if has_exact_values(discretised.model.points):
            modes = _with_missed_values(discretised, optimiser.point, modes)
            status = jnp.where((status >= Status.CONVERGED) & (modes.fault >= 0).any(), Status.FAILED, status)
        info = StepInfo(
            status=status,
            objective=_objective(discretised, optimiser.point, modes),
            values=discretised.natural(optimiser.point),
            diagnostics={"change": modes.change.max()},
        )
        return state._replace(
            modes=modes,
            optimiser=optimiser,
            covariance=covariance,
            is_learning=state.is_learning | starts_learning,
            steps=state.steps + 1,
        ), info

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at `point`, or NaN if no mode is soon found there."""
        away = point - state.optimiser.point
        # With nothing learned the caller is weighing a point near the fit, and wants it in full.
        is_near = (away @ state.optimiser.curvature @ away < _NEAR**2) & state.modes.is_settled.all()
        is_near |= ~discretised.learned.any()
        starts = state.modes._replace(log_evidence=jnp.where(is_near, state.modes.log_evidence, jnp.nan))
        most_steps = jnp.where(is_near, _TRIAL_STEPS, _SCANNING_STEPS)
        tolerance = jnp.where(is_near, _NEAR_TOLERANCE, _FAR_TOLERANCE)
        modes = _find_modes(discretised, point, starts, most_steps, False, tolerance)
        return jnp.where(modes.is_settled.all(), _objective(discretised, point, modes), jnp.nan)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        model, point = discretised.model, state.optimiser.point
        parameters = discretised.parameters(point)

        def of_series(series: Series, mode: Mode) -> Marginals:
            posterior, own_key = Posterior.of(Chain(model, series, parameters)), jax.random.fold_in(key, series.number)
            return marginals(posterior, mode.path, mode.is_settled, own_key, self.paths)

        moments, samples, skew = series_in_turn(of_series, discretised.series, state.modes)
        path, signals = bands(discretised, parameters, moments)
        return Summary(
            path=path,
            signals=signals,
            parameters=estimates(discretised, point, state.covariance, key),
            log_evidence=state.modes.log_evidence.sum(),
            samples=None if samples is None else natural(model.diffusion, samples.swapaxes(2, 3)).swapaxes(2, 3),
            extras=skew,
        )

    def fitted_proposal(
        self, discretised: Discretised, state: State, index: Int[Array, ""], scheme: str, strength: Any
    ) -> ModeProposal:
        """The filter's model of one series, guided by the expansion about its mode."""
        series, points = jax.tree.map(lambda each: each[index], (discretised.series, state.modes.path.points))
        parameters = discretised.parameters(state.optimiser.point)
        return ModeProposal(discretised.model, series, parameters, scheme, strength=strength, points=points)

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """The `fresh` state with the old paths, scales and covariance."""
        paths = [
            _on_new_grid(Path(*(part[series] for part in old.modes.path)), old.time[series], time, nodes[series])
            for series, time in enumerate(np.asarray(discretised.series.time))
        ]
        log_evidence: Any = np.where(old.modes.is_settled, old.modes.log_evidence, np.nan)
        modes = fresh.modes._replace(
            path=jax.tree.map(lambda *each: np.stack(each), *paths),
            log_evidence=log_evidence,
            is_concave=~old.modes.is_settled,
        )
        optimiser = fresh.optimiser._replace(scale=old.optimiser.scale)
        is_finer = not np.array_equal(old.time, discretised.series.time)
        return fresh._replace(
            modes=modes,
            optimiser=optimiser,
            covariance=old.covariance,
            coarse_curvature=old.optimiser.curvature * is_finer,
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=diagnostics.failure(problem, discretised, state.modes))
        warnings = laplace_warnings(discretised, state.covariance) if np.isfinite(state.optimiser.value) else []
        if summary is not None:
            warnings += diagnostics.skew_warnings(problem, discretised, summary.extras)
        return Diagnostics(warnings)


def _on_new_grid(path: Path, old: Any, new: Any, nodes: Int[np.ndarray, " nodes"]) -> Path:
    """`path`, which is at the `old` times, interpolated at the `new` ones. `nodes` is the old node for each."""
    old_lengths, lengths = np.diff(old, append=old[-1])[nodes], np.diff(new, append=new[-1])
    old_lengths = np.where(old_lengths > 0, old_lengths, np.inf)
    share = ((new - old[nodes]) / old_lengths)[:, None]
    points = path.points[nodes] + share * (path.points[nodes + 1] - path.points[nodes])
    noise = path.noise[nodes] * np.sqrt(lengths / old_lengths)[:, None]
    with_last: Any = np.concatenate([points, points[-1:]])
    return Path(with_last, noise, path.multipliers[nodes])
