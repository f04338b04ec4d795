"""The method `neural`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.bands import bands_of_draws, kernel_density, signal_values, without_stragglers
from engines.errors import listing
from engines.method import Curves, Report, Review, Status, Summary
from engines.methods.neural import paper, store, training
from engines.methods.neural.comparison import compared
from engines.methods.neural.proposal import Driven
from engines.methods.neural.readout import Sampler, simulated_counts
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import State
from engines.model.gridded import Gridded, Series
from engines.model.problem import Problem
from engines.model.steps import natural
from engines.model.terms import VALUE
from engines.networks import why_unfit
from engines.normal_approximation import Spread, cautions, estimates
from engines.runtime import Program

_LOOSE, _PER_VALUE, _PER_EVENT = 0.5, 0.05, 0.01  # How far a series' ELBO may lie under its log evidence.
_SAMPLES = 8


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
            return "only a single state can be `compared` with the grid"
        if not self.length and not self.network:
            return "with no training steps it needs a trained `network`"
        if self.trained is None or (reason := why_unfit(self.trained, self.kind, store.purpose(self, problem))) is None:
            known = problem.learned if self.trained is None or self.length else store.estimates_in(self.trained)
            new = [name for name in problem.learned if name not in known]
            return f"its network did not learn {listing(new)}; fix that, or give `training_steps`" if new else None
        return reason

    def restate(self, problem: Problem) -> Problem:
        return problem if self.trained is None else store.at_saved_estimates(problem, self.trained)

    def adopt(self, gridded: Gridded, state: State) -> State:
        return store.adopted(self.trained, gridded, state)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        return training.begin(self, gridded, key)

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        if self.length:
            return training.step(self, gridded, state, key)
        value = self._smoothed(gridded, state, key, self.path_count(gridded, False))[-1][0].sum()
        return state, Report(jnp.int32(Status.CONVERGED), value + gridded.log_prior(state.point), gridded.values, {})

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        """A projection applies the trained network to other values."""
        return fresh._replace(network=old.network, taken=old.taken)

    def _smoothed(self, gridded: Gridded, state: State, key: PRNGKeyArray, count: int) -> tuple[Any, ...]:
        parameters = gridded.model.space.named(gridded.natural(state.point))

        def one(series: Series) -> tuple[Any, ...]:
            own = jax.random.fold_in(key, series.number)
            points, logs = training.smooth(self, gridded, state.network, state.point, series, own, count)
            paths = without_stragglers(natural(gridded.model.diffusion, points))
            signals = jax.vmap(lambda path: signal_values(gridded, series, parameters, path))(paths)
            pairs = logs.reshape(2, -1).mean(axis=0)
            shortfall = jax.nn.logsumexp(logs, b=1 / count) - logs.mean()
            scores = logs.mean(), pairs.var(ddof=1) / len(pairs), shortfall
            return bands_of_draws(paths), bands_of_draws(signals), jnp.moveaxis(paths[:_SAMPLES], 0, -1), scores

        return jax.lax.map(one, gridded.series)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        def drawn(is_final: bool) -> tuple[Any, ...]:
            return self._smoothed(gridded, state, key, self.path_count(gridded, is_final))

        is_final = state.taken >= min(training.last_step(self, gridded), self.iterations)
        found = jax.lax.cond(is_final, partial(drawn, True), partial(drawn, False)) if self.length else drawn(True)
        path, signals, samples, (values, variances, shortfalls) = found
        learned = estimates(gridded, state.point, _spread(gridded, state.curvature * is_final), key)
        return Summary(path, signals, learned, values.sum(), jnp.sqrt(variances.sum()), samples, (values, shortfalls))

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:
        own, key = jax.tree.map(lambda each: each[series], gridded.series), jax.random.key(series)
        points = training.smooth(self, gridded, state.network, state.point, own, key, 4000).points
        return {"neural": kernel_density(natural(gridded.model.diffusion, without_stragglers(points)[:, node]), values)}

    def proposal(self, gridded: Gridded, state: State, index: Array, scheme: str, strength: Any) -> Driven:
        series = jax.tree.map(lambda each: each[index], gridded.series)
        control = training.controlled(self, gridded, state.network, state.point, series)
        return Driven(gridded.model, control.course.series, control.course.parameters, scheme, False, strength, control)

    def _held_out(self, count: int) -> Any:
        """With no training, the network has seen none of the series."""
        return np.isin(np.arange(count), self.held_out_places(count)) | (not self.length)

    def curves(self, problem: Problem, summary: Summary) -> Mapping[str, Curves]:
        values, shortfalls = summary.extras
        scores = {"elbo": values, "shortfall": shortfalls, "held_out": self._held_out(len(values)) * 1}
        return {"neural": Curves({}, {name: ((), each) for name, each in scores.items()})}

    def doubts(self, problem: Problem, summary: Summary) -> list[str]:
        """The shortfall is the log of the mean importance weight, less the ELBO."""
        allowed, shortfalls = np.full(problem.dataset.series_count, _LOOSE), summary.extras[1]
        for points in problem.points:
            np.add.at(allowed, points.series, _PER_VALUE if VALUE in points.data else _PER_EVENT)
        for bins in problem.bins:
            np.add.at(allowed, bins.series, _PER_VALUE)
        if not (is_loose := ~(shortfalls < allowed)).any():
            return []
        remedy = "Use the timed architecture." if self.architecture == "paper" else "Raise `training_steps` or `steps`."
        return [
            f"The network suits {store.which_series(problem, is_loose)} poorly: the ELBO lies at least "
            f"{np.nan_to_num(shortfalls[is_loose], nan=np.inf).min():.2g} under the log evidence. {remedy}"
        ]

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(
                failure="The ELBO or its gradient is not finite: the paths overflow, or leave the range where the "
                "likelihood is defined. Check the link and the starting values, or lower `learning_rate`."
            )
        values, spread = jax.device_get(_learned(None, gridded, state.point, state.curvature))
        is_held_out, is_done = self._held_out(len(gridded.series.time)), status == Status.CONVERGED
        network = store.saved(self, problem, gridded, state, values)
        warnings = [*store.strangers(problem, gridded, network), *(cautions(gridded, spread) * is_done)]
        sampler = Sampler(self, gridded, state.point, min(self.path_count(gridded), 400))
        groups = {"network": network, **simulated_counts(problem, gridded, state.network, sampler, is_held_out)}
        if self.compared and is_done:
            exact, warning = compared(self, problem, gridded, state, values, is_held_out)
            groups, warnings = groups | exact, [*warnings, *filter(None, [warning])]
        return Review(warnings, groups=groups)


def _spread(gridded: Gridded, curvature: Float[Array, "p p"]) -> Spread:
    return Spread.of((curvature + curvature.T) / 2, gridded.learned)


@Program
def _learned(_: None, gridded: Gridded, point: Array, curvature: Array) -> tuple[Float[Array, " p"], Spread]:
    return gridded.natural(point), _spread(gridded, curvature)
