"""The forward filter for a linear prior with several slowly changing states, such as a trend and a season.

Resampling leaves few distinct values of a state that has little noise, and from a wide start they are all far from the
truth. So Bayes' rule is applied only to the combinations of states that a node observes. The rest of each particle
follows by linear regression on those, as in an ensemble Kalman filter. That is exact while the cloud is Gaussian.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from engines.analyses.residuals.cloud import Cloud, update
from engines.analyses.residuals.particles import ParticleFilter
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.model.problem import Problem
from engines.model.terms import has_exact_values


class EnsembleFilter(ParticleFilter):
    """A `ParticleFilter` that resamples only what is observed."""

    _forms: Sequence[tuple[Formula, Scope]] = ()  # The combinations of states that the present node observes.
    _closing: Sequence[int] = ()  # The cloud's columns for the bins that close there.

    def _visit(self, node: int, predicted: Float[np.ndarray, "terms 4"]) -> None:
        series, model = self._series, self._model
        present: list[tuple[Any, Scope]] = []
        for term, rows in zip(model.points, series.points, strict=True):
            if rows.at_node[node] >= 0:
                present.append((term, self._scope(rows.data, rows.at_node[node])))
        self._forms = [(form, scope) for term, scope in present for form in Directions.of(*term.formulas).forms]
        self._closing = [self._size + index for index, binned in enumerate(series.bins) if binned.closes[node]]
        super()._visit(node, predicted)

    def _weigh(self, log_likelihood: Callable[[Cloud], np.ndarray]) -> tuple[float, float | None]:
        cloud = self._cloud
        columns = [self._values(form, scope, cloud) for form, scope in self._forms]
        seen = np.column_stack([*columns, cloud[:, self._closing]])
        seen, centre = seen - seen.mean(axis=0), cloud.mean(axis=0)
        slopes = np.linalg.lstsq(seen, cloud - centre, rcond=None)[0]
        moved, log_score, distance = update(seen, lambda each: log_likelihood(centre + each @ slopes), self._generator)
        self._cloud = cloud + (moved - seen) @ slopes
        self._rescues += distance is not None
        return log_score, distance


def filter_for(problem: Problem) -> type[ParticleFilter]:
    """The ensemble filter for a linear prior with inner states, or with more than two that start flat."""
    model = problem.model
    has_slow_states = any(each.inner for each in problem.written.components) or sum(model.diffusion.diffuse) > 2
    is_suited = not model.diffusion.why_not_gaussian() and not model.losses and not has_exact_values(model.points)
    return EnsembleFilter if has_slow_states and is_suited else ParticleFilter
