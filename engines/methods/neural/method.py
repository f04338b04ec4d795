"""The method `neural`: a network, trained by the ELBO over many series, supplies the drift of the posterior SDE.

It follows the paper on stochastic variational inference for a Cox process's smoothing posterior, whose numbering of
equations and sections this package uses. The ELBO is the mean log importance weight of paths of the controlled SDE
(`paths`), and Adam maximises it (`training`). There are two architectures: the paper's own (`paper`), and the default
(`timed`), which also sees when the observations come.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.errors import Notice, Remedy, listing
from engines.inference.bands import bands_of_draws, signal_values, without_stragglers
from engines.inference.method import Curves, Diagnostics, Status, StepInfo
from engines.inference.networks import why_unfit
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import SAMPLES, Bands, Summary
from engines.methods.neural import paper, store, training
from engines.methods.neural.proposal import Driven
from engines.methods.neural.readout import Sampler, simulated_counts
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import State
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.steps import natural
from engines.model.problem import Problem
from engines.model.terms import VALUE
from engines.numerics.kernel_density import kernel_density
from engines.runtime import Program

# A series' ELBO may lie this far under its log evidence without a warning, and further for each value or event.
_LOOSE, _PER_VALUE, _PER_EVENT = 0.5, 0.05, 0.01


class _Smoothed(NamedTuple):
    """What the paths drawn for each series show."""

    path: Bands
    signals: Bands
    samples: Float[Array, "series nodes d samples"]
    elbo: Float[Array, " series"]
    variance: Float[Array, " series"]  # The Monte Carlo variance of `elbo`.
    shortfall: Float[Array, " series"]  # The log of the mean importance weight, less `elbo`.


@dataclass(frozen=True, kw_only=True)
class Neural(NeuralSettings):
    """Amortised variational inference over paths. The posterior is stood in for by the prior's SDE with a further
    drift, which a neural network works out from the data. The network is trained by the ELBO over many series: yours,
    or ones simulated from the model if you have only one. After that it smooths a new series in one pass.

    The result keeps the network. Save it, and name that file as `network` in another study. The ELBO is a lower bound
    on the log evidence, and a warning says where it is loose, or where a series is unlike those it was trained on.

    Parameters are learned alongside, from your own series alone. Their densities are a normal approximation, and the
    bands leave out the uncertainty in them.
    """

    def declines(self, problem: Problem) -> str | None:
        count, diffusion = problem.dataset.series_count, problem.diffusion
        if any(term.gate for term in problem.model.points):
            return (
                "a hard gate has an expected log likelihood of minus infinity; use a soft box, which is a running loss"
            )
        if self.per_series and count > 1:
            return "one network serves all the series, so they cannot be fitted alone"
        if self.architecture == "paper" and not (paper.link(problem.model) and diffusion.has_noise_everywhere):
            return "the paper's architecture needs one stream of events or counts, and noise in every direction"
        if self.held_out_count(count) >= count and self.length:
            return f"with {self.held_out} of {count} series held out, none is left to train on"
        if self.compared and diffusion.dimension > 1:
            return "only a single state can be compared with the grid"
        if not self.length and not self.network:
            return "with no training steps it needs a trained network"
        return None if self.trained is None else self._why_network_unfit(problem)

    def _why_network_unfit(self, problem: Problem) -> str | None:
        if reason := why_unfit(self.trained, self.kind, store.purpose(self, problem)):
            return reason
        if self.length:
            return None
        known = store.estimates_in(self.trained)
        new = [name for name in problem.learned if name not in known]
        return f"its network did not learn {listing(new)}; fix that, or give it training steps" if new else None

    def restate(self, problem: Problem) -> Problem:
        return problem if self.trained is None else store.at_saved_estimates(problem, self.trained)

    def adopt(self, discretised: Discretised, state: State) -> State:
        return store.adopted(self.trained, discretised, state)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        return training.begin(self, discretised, key)

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        if self.length:
            return training.step(self, discretised, state, key)
        value = self._smoothed(discretised, state, key, self.path_count(discretised, False)).elbo.sum()
        return state, StepInfo(
            jnp.int32(Status.CONVERGED), value + discretised.log_prior(state.point), discretised.values, {}
        )

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """A projection applies the trained network to other values."""
        return fresh._replace(network=old.network, taken=old.taken)

    def _smoothed(self, discretised: Discretised, state: State, key: PRNGKeyArray, count: int) -> _Smoothed:
        parameters = discretised.model.space.named(discretised.natural(state.point))

        def one(series: Series) -> _Smoothed:
            own = jax.random.fold_in(key, series.number)
            points, log_weights = training.smooth(self, discretised, state.network, state.point, series, own, count)
            paths = without_stragglers(natural(discretised.model.diffusion, points))
            signals = jax.vmap(lambda path: signal_values(discretised, series, parameters, path))(paths)
            pairs = log_weights.reshape(2, -1).mean(
                axis=0
            )  # The antithetic pairs are independent, and the paths are not.
            return _Smoothed(
                path=bands_of_draws(paths),
                signals=bands_of_draws(signals),
                samples=jnp.moveaxis(paths[:SAMPLES], 0, -1),
                elbo=log_weights.mean(),
                variance=pairs.var(ddof=1) / len(pairs),
                shortfall=jax.nn.logsumexp(log_weights, b=1 / count) - log_weights.mean(),
            )

        return jax.lax.map(one, discretised.series)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        def drawn(is_final: bool) -> _Smoothed:
            return self._smoothed(discretised, state, key, self.path_count(discretised, is_final))

        is_final = state.taken >= min(training.last_step(self, discretised), self.iterations)
        found = jax.lax.cond(is_final, partial(drawn, True), partial(drawn, False)) if self.length else drawn(True)
        covariance = _covariance(discretised, jnp.where(is_final, state.curvature, 0.0))
        return Summary(
            found.path,
            found.signals,
            estimates(discretised, state.point, covariance, key),
            found.elbo.sum(),
            evidence_error=jnp.sqrt(found.variance.sum()),
            samples=found.samples,
            extras=(found.elbo, found.shortfall),
        )

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        own = jax.tree.map(lambda each: each[series], discretised.series)
        key = jax.random.key(series)
        points = training.smooth(self, discretised, state.network, state.point, own, key, 4000).points
        return {
            "neural": kernel_density(natural(discretised.model.diffusion, without_stragglers(points)[:, node]), values)
        }

    def fitted_proposal(
        self, discretised: Discretised, state: State, index: Array, scheme: str, strength: Any
    ) -> Driven:
        series = jax.tree.map(lambda each: each[index], discretised.series)
        control = training.controlled(self, discretised, state.network, state.point, series)
        return Driven(
            discretised.model,
            control.series_model.series,
            control.series_model.parameters,
            scheme,
            False,
            strength,
            control,
        )

    def _held_out(self, count: int) -> Any:
        """Whether each of the `count` series was left out of the training. With no training, they all were."""
        return np.isin(np.arange(count), self.held_out_places(count)) | (not self.length)

    def _scores(self, problem: Problem, summary: Summary) -> Mapping[str, Curves]:
        values, shortfalls = summary.extras
        scores = {"elbo": values, "shortfall": shortfalls, "held_out": self._held_out(len(values)).astype(int)}
        return {"neural": Curves({}, {name: ((), each) for name, each in scores.items()})}

    def _loose_bound_warnings(self, problem: Problem, summary: Summary) -> list[str]:
        """A warning if importance sampling shows that the ELBO of some series lies far under its log evidence."""
        _, shortfalls = summary.extras
        allowed = np.full(problem.dataset.series_count, _LOOSE)
        for points in problem.points:
            np.add.at(allowed, points.series, _PER_VALUE if VALUE in points.data else _PER_EVENT)
        for bins in problem.bins:
            np.add.at(allowed, bins.series, _PER_VALUE)
        if not (is_loose := ~(shortfalls < allowed)).any():
            return []
        advice, remedy = 'Under Method, raise "training steps" or "steps".', None
        if self.architecture == "paper":
            advice = "Use the timed architecture."
            if not self.network:  # A trained network has its own.
                remedy = Remedy("Use the timed architecture", ("method", "architecture"), "timed")
        text = (
            f"The network suits {store.which_series(problem, is_loose)} poorly: the ELBO lies at least "
            f"{np.nan_to_num(shortfalls[is_loose], nan=np.inf).min():.2g} under the log evidence. {advice}"
        )
        return [Notice(text, remedy)]

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(
                failure="The ELBO or its gradient is not finite: the paths overflow, or leave the range where the "
                "likelihood is defined. Check the link and the starting values, or lower "
                '"learning rate" under Method.'
            )
        values, covariance = jax.device_get(_learned(None, discretised, state.point, state.curvature))
        is_held_out = self._held_out(len(discretised.series.time))
        network = store.saved(self, problem, discretised, state, values)
        warnings = list(store.out_of_range_warnings(problem, discretised, network))
        if status == Status.CONVERGED:
            warnings += laplace_warnings(discretised, covariance)
        sampler = Sampler(self, discretised, state.point, min(self.path_count(discretised), 400))
        groups = {"network": network, **simulated_counts(problem, discretised, state.network, sampler, is_held_out)}
        if summary is None:
            return Diagnostics(warnings, groups=groups)
        warnings += self._loose_bound_warnings(problem, summary)
        return Diagnostics(warnings, curves=self._scores(problem, summary), groups=groups)


def _covariance(discretised: Discretised, curvature: Float[Array, "p p"]) -> LaplaceCovariance:
    return LaplaceCovariance.of((curvature + curvature.T) / 2, discretised.learned)


@Program
def _learned(
    _: None, discretised: Discretised, point: Array, curvature: Array
) -> tuple[Float[Array, " p"], LaplaceCovariance]:
    return discretised.natural(point), _covariance(discretised, curvature)
