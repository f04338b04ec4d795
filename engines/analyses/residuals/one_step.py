"""From a fit to its groups `filtered` and `residuals`: filter each series, and put the answers in the data's rows."""

from collections.abc import Generator, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from engines.analyses.analysis import under_way
from engines.analyses.residuals.ensemble import filter_for
from engines.analyses.residuals.exact import exact_filter, is_exact
from engines.analyses.residuals.filtered import Filtered, Prediction
from engines.errors import InputError
from engines.inference.summary import Summary
from engines.model.data.table import Table
from engines.model.discretisation.discretised import Discretised, lay_out
from engines.model.discretisation.mesh import STEPS_IN_BIN, Mesh, MeshPlan, initial_meshes, steps_for_drift
from engines.model.laws import Law, Poisson
from engines.model.problem import Problem
from engines.numerics.ordered import merged
from engines.results.snapshot import Snapshot
from engines.results.tree import band_groups

PARTICLES = 2000
_MOST_SHARED_NODES = 400_000  # Over all series.
_STEPS, _STEPS_WITH_LOSS, _STEPS_IN_GAP = 256, 1024, 4
_FLAT = 100  # Particles stand for a flat start by a normal law so many times as wide as the posterior there.


class _Column(NamedTuple):
    """An observed column. `term` is its place among the predictions, and `rows` are its term's rows in `table`."""

    name: str
    family: type[Law]
    term: int
    table: Table
    rows: Int[np.ndarray, " rows"]
    series: Int[np.ndarray, " rows"]
    time: Float[np.ndarray, " rows"]


class OneStep(NamedTuple):
    """What the filter found for each of the series in `numbers`."""

    fit: Snapshot
    discretised: Discretised
    numbers: Sequence[int]
    filtered: Sequence[Filtered]

    def bands(self) -> dict[str, xr.Dataset]:
        """The groups `filtered` and, if there are signals, `filtered_signals`. Every series must have been filtered."""
        path, signals = jax.tree.map(lambda *each: np.stack(each), *(each[:2] for each in self.filtered))
        summary = Summary(path=path, signals=signals, log_evidence=None)
        groups = band_groups(self.fit.problem, self.fit.heading, np.asarray(self.discretised.series.time), summary)
        return {"filtered" if name == "path" else f"filtered_{name}": group for name, group in groups.items()}

    def residuals(self) -> xr.Dataset:
        """The group `residuals`. Its rows are those of the tables that have a predicted column, one after another."""
        problem = self.fit.problem
        columns = list(_columns(problem))
        families = {column.name: column.family for column in columns}
        tables = [table for table in problem.tables if any(column.table is table for column in columns)]
        starts = dict(zip((table.name for table in tables), np.cumsum([0, *map(len, tables)]), strict=False))
        found = np.full((len(Prediction._fields), sum(map(len, tables)), len(families)), np.nan)
        for column in columns:
            index = list(families).index(column.name)
            order = np.lexsort((column.time, column.series))
            edges = np.searchsorted(column.series[order], np.arange(problem.dataset.series_count + 1))
            for number, filtered in zip(self.numbers, self.filtered, strict=True):
                rows = starts[column.table.name] + column.rows[order[edges[number] : edges[number + 1]]]
                found[:, rows, index] = np.array(filtered.predictions[column.term])[:, self._nodes(column, number)]

        labels = np.array(problem.dataset.labels or [""], str)
        time = np.concatenate([np.array([problem.clock.start])[:0], *(table.time for table in tables)])
        series = np.concatenate([labels[:0], *(labels[problem.dataset.rows(table)[1]] for table in tables)])
        coordinates: dict[str, Any] = {
            "time": ("row", time, {"long_name": self.fit.heading.labels.get("time", "time")}),
            "series": ("row", series),
            "column": np.array(list(families), str),
            "sort": ("column", np.array([each.sort() for each in families.values()], str)),
            "family": ("column", np.array([each.name for each in families.values()], str)),
        }
        variables = {name: (("row", "column"), values) for name, values in zip(Prediction._fields, found, strict=True)}
        rescues = sum(each.rescues for each in self.filtered)
        about = {"filter": "exact"} if is_exact(problem.model) else {"filter": "particle", "rescues": rescues}
        return xr.Dataset(variables, coordinates, about)

    def _nodes(self, column: _Column, number: int) -> Int[np.ndarray, " rows"]:
        series = self.discretised.series
        if column.term < len(series.points):
            return np.flatnonzero(series.points[column.term].at_node[number] >= 0)
        return np.flatnonzero(series.bins[column.term - len(series.points)].closes[number])


def one_step(
    fit: Snapshot, seed: int, numbers: Sequence[int], particles: int = PARTICLES
) -> Generator[xr.Dataset, None, OneStep]:
    """Filter the series with those `numbers` at the fit's estimates, and meanwhile yield what is being done.

    Raises:
        InputError: If the model cannot be filtered, or the filter loses the data.
    """
    problem = fit.problem
    if problem.events:
        raise InputError("A Hawkes process has no residuals of this kind. Its rescaled intervals are in the tab Q-Q.")
    if problem.diffusion.has_one_path:  # The particles are all the same, and a cloud needs one for each of its columns.
        particles = problem.diffusion.dimension + len(problem.bins)
    discretised = lay_out(problem, _meshes(problem))
    filtered = []
    for done, number in enumerate(numbers):
        doing = under_way(f"Filtering series {done + 1} of {len(numbers)}…" if len(numbers) > 1 else "Filtering…")
        yield doing
        alone = discretised.alone(number).with_values(_estimates(fit, number))
        if is_exact(problem.model):
            filtered.append(exact_filter(alone))
            continue
        assert fit.summary
        mean, sd = (np.asarray(each)[number, 0] for each in fit.summary.path[:2])
        generator = np.random.default_rng([seed, 2, number])
        for found in filter_for(problem)(problem, alone, particles, generator, (mean, _FLAT * sd)).run():
            if found is None:
                yield doing
            else:
                filtered.append(found)
    return OneStep(fit, discretised, numbers, filtered)


def _estimates(fit: Snapshot, number: int) -> Float[np.ndarray, " p"]:
    if fit.summary is None or fit.summary.parameters is None:
        return np.array(list(fit.problem.dataset.values.values()), float)
    estimate = np.asarray(fit.summary.parameters.estimate, float)
    return estimate[number] if estimate.ndim > 1 else estimate


def _meshes(problem: Problem) -> list[Mesh]:
    """A filtered band jumps at each observation, so it is not refined as a smoothed one is.

    Where it is cheap the series share their times, since to interpolate across a jump would be to look ahead.
    """
    per_gap = STEPS_IN_BIN if problem.bins else _STEPS_IN_GAP if problem.diffusion.why_not_gaussian() else 1
    steps = steps_for_drift(problem, _STEPS_WITH_LOSS if problem.accruals else _STEPS)
    meshes = initial_meshes(problem, MeshPlan(steps, per_gap))
    if problem.diffusion.is_discrete or not is_exact(problem.model):
        return meshes
    shared = merged(*(mesh.time for mesh in meshes))
    return (
        [mesh._replace(time=shared) for mesh in meshes] if len(shared) * len(meshes) <= _MOST_SHARED_NODES else meshes
    )


def _columns(problem: Problem) -> Iterator[_Column]:
    """The columns of measurements and counts, in the order of the likelihoods."""
    tables = {table.name: table for table in problem.tables}
    taken: list[str] = []

    def named(header: str) -> str:
        taken.append(header)
        return header if taken.count(header) == 1 else f"{header} ({taken.count(header)})"

    point_terms, bin_terms = iter(enumerate(problem.points)), iter(enumerate(problem.bins, len(problem.points)))
    for contribution in problem.contributions:
        names: dict[int, str] = {}
        for place, written in enumerate(contribution.points):
            term, points = next(point_terms)
            origin = contribution.origins[place] if contribution.origins else None
            own = origin.signal if origin else place
            if not (family := points.term.family) or own >= len(contribution.signals):
                continue
            signal = contribution.signals[own]
            table, header = tables[signal.table], signal.column or signal.name.partition(" of ")[2]
            rows = np.flatnonzero(~np.isnan(table.bounds(header))) if table.find(header) else np.zeros(0, int)
            rows = origin.rows if origin else rows
            if len(rows) != len(written.time):
                continue
            if len(points.time) < len(rows):  # A flat start has taken the first measurement of each series.
                opening = np.flatnonzero(written.time == 0)
                rows = np.delete(rows, opening[np.unique(written.series[opening], return_index=True)[1]])
            if own not in names:  # A column's exact rows, its censored ones and its others have different terms.
                names[own] = named(header)
            yield _Column(names[own], family, term, table, rows, points.series, points.time)
        for _ in contribution.bins:
            term, bins = next(bin_terms)
            yield _Column(named(bins.column), Poisson, term, tables[bins.table], bins.rows, bins.series, bins.end)
