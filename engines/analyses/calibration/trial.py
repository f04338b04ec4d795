"""One simulated data set and its fit. A trial depends on its number alone, so trials can run in any order, anywhere."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
import scipy
import xarray as xr
from jaxtyping import Array, Bool, Float

from engines.analyses.calibration.coverage import NOMINAL, coverage
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.fitting.padding import PaddedShapes
from engines.inference.capabilities import asks_to_integrate
from engines.inference.method import Method
from engines.inference.simulation import Simulation, simulate
from engines.inference.summary import LEVELS
from engines.inference.training_set import with_values
from engines.model.expressions.arrays import array_of
from engines.model.parameters import Law
from engines.model.problem import Problem
from engines.numerics.quantiles import at_scores
from engines.results.effects import written_bands
from engines.results.snapshot import Snapshot
from engines.runtime import Program

_ENDS = 0.5 + np.outer([-0.5, 0.5], NOMINAL)
_TIMES, _PRIOR_DRAWS = 100, 1000


@dataclass(frozen=True, eq=False)
class Trials:
    """Data like `problem`'s are drawn at the `truth`, but for parameters that are `drawn` from their priors.

    The times, covariates and method stay as they are, so the trials share compiled code with each other and with the
    fit. Only the number of events changes, and that is padded to the real data's `shapes`.
    """

    problem: Problem
    method: Method
    truth: Mapping[str, float]
    drawn: tuple[str, ...]
    seed: int

    @property
    def quantities(self) -> dict[str, str]:
        """The sort of each state and each learned parameter. The entries of an array count as one."""
        states = dict.fromkeys(self.problem.written.states, "state")
        return states | dict.fromkeys(map(array_of, self.problem.learned), "parameter")

    @cached_property
    def shapes(self) -> PaddedShapes | None:
        """The padded sizes of the real data, if they have events."""
        has_events = any(table.kind == "events" for table in self.problem.tables)
        return Fit(self.problem, self.method).first_shapes() if has_events else None

    def run(self, number: int) -> Iterator[xr.Dataset | None]:
        """None at each pause; and in the end, for each quantity and level, the share of intervals that `held`."""
        generator = np.random.default_rng([self.seed, 2, number])
        held, status, failure = np.full((len(self.quantities), len(NOMINAL)), np.nan), "failed", ""
        try:
            problem = self._simulated(generator)
            run = Fit(problem, self.method, int(generator.integers(2**62)))
            run.padded_like = self.shapes
            for fit in run:
                if fit.is_finished:
                    break
                yield None
            status, failure = fit.status, str(fit.failure)
            if fit.has_bands:
                held = np.array([*_of_states(fit), *_of_parameters(fit)]).reshape(held.shape)
        except InputError as error:
            failure = error.message
        coordinates = {"quantity": list(self.quantities), "level": list(NOMINAL)}
        variables = {"held": (("quantity", "level"), held), "status": ((), status), "failure": ((), failure)}
        yield xr.Dataset(variables, {**coordinates, "sort": ("quantity", list(self.quantities.values()))})

    def group(self, outcomes: Sequence[xr.Dataset]) -> xr.Dataset:
        """The group `calibration`, from the `outcomes` of some trials."""
        integrates = asks_to_integrate(self.method) or self.method.evidence.parameters == "integrated"
        return coverage(outcomes, bool(self.problem.learned) and not integrates)

    def _simulated(self, generator: np.random.Generator) -> Problem:
        truth = dict(self.truth)
        for name in self.drawn:
            domain = self.problem.parameters[name].domain(name)
            draws = np.asarray(_from_prior(domain.law, generator.integers(2**62)))
            if not len(inside := draws[(domain.low < draws) & (draws < domain.high)]):
                raise InputError(f"The prior of {name} has next to no mass within its range.")
            truth[name] = float(inside[0])
        true = with_values(self.problem, [truth[name] for name in self.problem.parameters])
        keys = "prior", "likelihoods", "clock", "tables", "recorded", "series", "parameters"
        drawn = simulate(Simulation(), int(generator.integers(2**62)), {}, **{key: getattr(true, key) for key in keys})
        return replace(drawn, parameters=self.problem.parameters)


@Program
def _from_prior(law: Law, seed: Array) -> Array:
    return law.distribution().sample(jax.random.key(seed), (_PRIOR_DRAWS,))


def _shares(is_held: Bool[np.ndarray, "levels cases"]) -> Float[np.ndarray, " levels"]:
    return is_held.mean(axis=1) if is_held.size else np.full(len(NOMINAL), np.nan)


def _of_states(fit: Snapshot) -> list[Float[np.ndarray, " levels"]]:
    """At evenly spread nodes of the true path. Where a state is known exactly there is nothing to hold."""
    assert fit.summary and fit.time is not None
    truth, found = fit.problem.truth, []
    path = written_bands(fit.problem, fit.summary.path, fit.summary.signals)
    for state, is_positive in enumerate(fit.problem.written.positive):
        cases = []
        for series, (time, nodes) in enumerate(zip(truth.time, fit.time, strict=True)):
            rows = np.unique(np.searchsorted(time, time[-1] * (np.arange(_TIMES) + 0.5) / _TIMES))
            own = np.asarray(path.quantiles[series, :, state])
            quantiles = np.stack([np.interp(time[rows], nodes, column) for column in own.T], axis=1)
            low, high = (
                at_scores(quantiles, LEVELS, scipy.special.ndtri(ends)[:, None], is_positive) for ends in _ENDS
            )
            true = truth.path[series, rows, state]
            is_known = (np.ptp(quantiles, axis=1) <= 1e-9 * np.abs(true)) & np.isclose(quantiles[:, 0], true, 1e-8, 0)
            cases.append(((low <= true) & (true <= high))[:, ~is_known])
        found.append(_shares(np.concatenate(cases, axis=1)))
    return found


def _of_parameters(fit: Snapshot) -> list[Float[np.ndarray, " levels"]]:
    """By the quantiles of the draws. A parameter that the data leave open has none, and so has no interval."""
    assert fit.summary
    cases: dict[str, list[np.ndarray]] = {}
    for index, (name, parameter) in enumerate(fit.problem.parameters.items()):
        if parameter.learn:
            assert fit.summary.parameters
            draws = np.asarray(fit.summary.parameters.draws)[..., index]
            draws = draws.reshape(-1, draws.shape[-2] * draws.shape[-1])  # A row for each series that is fitted alone.
            low, high = np.quantile(draws, _ENDS, axis=1)
            true = fit.problem.truth.values[name]
            cases.setdefault(array_of(name), []).append(
                ((low <= true) & (true <= high))[:, np.isfinite(draws).all(axis=1)]
            )
    return [_shares(np.concatenate(each, axis=1)) for each in cases.values()]
