"""Data drawn again from a fit. They need only its marginal bands, so every method has them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from engines.errors import InputError
from engines.inference.counts import binned, observed_counts, poisson
from engines.inference.summary import LEVELS
from engines.model.hawkes.excitation import Process
from engines.model.hawkes.thinning import thin_series
from engines.model.laws import Normal
from engines.model.likelihood import Points
from engines.model.terms import SIDE, VALUE, Signal
from engines.numerics.quantiles import at_scores
from engines.numerics.sizes import padded_size
from engines.results.snapshot import Snapshot

_MOST_ROWS = 5000  # Of one signal in one series.
_HAWKES_NODES = 256
_MOST_GROWTH = 10  # A replicate of a Hawkes process is ended at so many times the observed events.


class Replicated(NamedTuple):
    """One observed quantity in one series, in order of time."""

    name: str
    sort: str  # measurements, counts, events or hawkes
    time: Float[np.ndarray, " rows"]
    observed: Float[np.ndarray, " rows"]
    draws: Float[np.ndarray, "count rows"]
    squares: Float[np.ndarray, " rows"] | None = None  # Of a measurement's error in its sd, averaged over the draws.
    exploded: int = 0


@dataclass(frozen=True, eq=False)
class Replicator:
    """Of one series. Parameters are at their estimates, unless a band already includes their uncertainty."""

    fit: Snapshot
    series: int
    count: int
    bins: int
    generator: np.random.Generator

    def __iter__(self) -> Iterator[Replicated | None]:
        """None is a pause in a long piece of work."""
        problem = self.fit.problem
        signals = iter(problem.observed_signals)
        for contribution in problem.contributions:
            for index, signal in enumerate([next(signals) for _ in contribution.signals]):
                if signal.role == "intensity" or contribution.bins:
                    yield self._integrated(signal)
                    continue
                # An exact value would only be repeated.
                parts = [each for each in contribution.points_of(index) if each.term.family and not each.term.is_exact]
                if parts:
                    yield _joined([self._at_points(signal, points) for points in parts])
        if problem.events:
            yield from self._hawkes()

    @cached_property
    def _nodes(self) -> Float[np.ndarray, " nodes"]:
        assert self.fit.time is not None
        return np.asarray(self.fit.time[self.series])

    @cached_property
    def _values(self) -> dict[str, float]:
        assert self.fit.summary
        if self.fit.summary.parameters is None:
            return dict(self.fit.problem.dataset.values)
        estimate = np.asarray(self.fit.summary.parameters.estimate)
        return dict(
            zip(self.fit.problem.parameters, estimate[self.series] if estimate.ndim > 1 else estimate, strict=True)
        )

    def _scope(self, time: Float[np.ndarray, " rows"], data: Any) -> dict[str, Any]:
        return replace(self.fit.problem.dataset, values=self._values).scope(time, data)

    def _band(self, name: str) -> Float[np.ndarray, "nodes levels"] | None:
        assert self.fit.summary
        names = [each.name for each in self.fit.problem.signals]
        return (
            np.asarray(self.fit.summary.signals.quantiles[self.series, :, names.index(name)]) if name in names else None
        )

    def _drawn(self, quantiles: Float[np.ndarray, "rows levels"], is_positive: bool) -> Float[np.ndarray, "count rows"]:
        return at_scores(quantiles, LEVELS, self.generator.standard_normal((self.count, len(quantiles))), is_positive)

    def _at_points(self, signal: Signal, points: Points) -> Replicated:
        """By the signal's own band if that is enough, since it knows how the states are correlated."""
        assert self.fit.summary
        own, term, diffusion = np.flatnonzero(points.series == self.series), points.term, self.fit.problem.diffusion
        rows = _spaced(own[np.argsort(points.time[own], kind="stable")])
        time, observed, band = points.time[rows], points.data[VALUE][rows], self._band(signal.name)
        scope = self._scope(time, {name: column[rows] for name, column in points.data.items()})
        nodes = np.minimum(np.searchsorted(self._nodes, time), len(self._nodes) - 1)
        is_tied = len(points.data) > 1 and len(np.unique(points.time[own])) < len(
            own
        )  # A band has one row's covariates.
        if is_tied or any(formula.uses_state and formula != signal.formula for formula in term.formulas):
            band = None
        for index, state in enumerate(diffusion.states):
            if band is None and any(formula.uses_state for formula in term.formulas):
                quantiles = np.asarray(self.fit.summary.path.quantiles[self.series, nodes, index])
                scope[state] = self._drawn(quantiles, diffusion.positive[index])
        values = [
            self._drawn(band[nodes], signal.role != "mean" or formula in term.positives.values())
            if band is not None and formula.uses_state
            else np.broadcast_to(formula.on_host(scope), (self.count, len(rows)))
            for formula in term.formulas
        ]
        assert term.family
        with np.errstate(all="ignore"):
            law = term.family.of(*values)
            draws = np.clip(law.draw(self.generator, (self.count, len(rows))), *signal.limits)
            squares = np.mean(((observed - values[0]) / values[1]) ** 2, axis=0) if type(law) is Normal else None
        if SIDE in scope:  # A replicate that is past the row's own limit would be recorded as that limit too.
            draws, squares = np.where(scope[SIDE] * (draws - observed) > 0, observed, draws), None
        return Replicated(signal.name.partition(" of ")[2], law.sort(), time, observed, draws, squares)

    def _integrated(self, signal: Signal) -> Replicated | None:
        """Within one bin the rate is taken to move as a whole, so that its quantiles can be integrated."""
        if (band := self._band(signal.name)) is None:
            return None
        counts = observed_counts(self.fit.problem, signal, self.series, self.bins)
        rows = _spaced(np.argsort(counts.start))
        draws = poisson(self.generator, self._drawn(counts.means(self._nodes, band.T).T[rows], True))
        if signal.role == "intensity":
            return Replicated(_events_name(signal.name), "events", counts.middle[rows], counts.observed[rows], draws)
        return Replicated(signal.name.partition(" of ")[2], "counts", counts.middle[rows], counts.observed[rows], draws)

    def _baselines(self, process: Process, time: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, "nodes types"]:
        """A hidden one is at a random quantile of its band, the same at all times."""
        problem, found = self.fit.problem, []
        for name, formula in zip(process.names, process.baselines, strict=True):
            if (band := self._band(name.replace("intensity", "baseline", 1))) is not None and formula.uses_state:
                drawn = at_scores(band, LEVELS, self.generator.standard_normal((1, 1)), not process.softplus)
                found.append(np.interp(time, self._nodes, drawn[0]))
            else:
                data = problem.dataset.covariates([formula], time, np.full(len(time), self.series))
                found.append(np.broadcast_to(formula.on_host(self._scope(time, data)), time.shape))
        return np.stack(found, axis=1)

    def _hawkes(self) -> Iterator[Replicated | None]:
        """Whole new histories, since each event excites later ones."""
        problem, events = self.fit.problem, self.fit.problem.events
        assert events is not None
        process, own = events.process, events.series == self.series
        types = range(len(process.types))
        counts = [binned(problem, events.time[own & (events.mark == mark)], self.series, self.bins) for mark in types]
        time = np.interp(np.linspace(0, 1, _HAWKES_NODES), [0, 1], problem.dataset.spans[self.series])
        capacity = padded_size(_MOST_GROWTH * int(np.bincount(events.series, minlength=1).max()) + 1000)
        values = {name: np.float64(value) for name, value in self._values.items()}
        donors, history = events.donors(), events.earlier(self.series)
        draws, exploded = np.zeros((len(types), self.count, self.bins)), 0
        for number in range(self.count):
            if not np.isfinite(baseline := self._baselines(process, time)).all():
                raise InputError("The baseline is undefined or overflows within its band.")
            seed = self.generator.integers(2**62)
            found = thin_series((process, capacity), values, donors, history, time, baseline, seed)
            when, marks, total = jax.device_get(found[:3])
            for mark in types:
                draws[mark, number] = binned(problem, when[marks == mark], self.series, self.bins).observed
            if total >= capacity:  # The later bins would hold still more.
                exploded, draws[:, number, counts[0].end > when[-1]] = exploded + 1, capacity
            if number % 20 == 19:
                yield None
        for name, each, drawn in zip(process.names, counts, draws, strict=True):
            yield Replicated(_events_name(name), "hawkes", each.middle, each.observed, drawn, exploded=exploded)


def _joined(parts: Sequence[Replicated]) -> Replicated:
    """The censored rows of a column together with its others."""
    if len(parts) == 1:
        return parts[0]
    time, observed, draws = (np.concatenate(each, axis=-1) for each in zip(*(part[2:5] for part in parts), strict=True))
    order = np.argsort(time, kind="stable")
    return Replicated(parts[0].name, parts[0].sort, time[order], observed[order], draws[:, order])


def _events_name(intensity: str) -> str:
    return intensity.replace("intensity", "events", 1)


def _spaced(rows: np.ndarray) -> np.ndarray:
    return rows[:: max(-(-len(rows) // _MOST_ROWS), 1)]
