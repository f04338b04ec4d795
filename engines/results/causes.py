"""Faults of the model or the data that spoil learning by any method, and that it would blame on something else."""

from collections.abc import Iterator

import numpy as np

from engines.errors import Notice, Remedy, in_full, some
from engines.model.expressions.arrays import array_of
from engines.model.problem import Problem
from engines.model.switches import switches
from engines.results.snapshot import Snapshot

_FEWEST_ROWS = 3  # Two equal values may well be chance.
_SHARE_OF_DRAWS = 0.025


def known_causes(snapshot: Snapshot) -> list[str]:
    """A warning for each such fault in a fit that has ended."""
    if not snapshot.problem.learned:
        return []
    return [
        *_constant_series(snapshot.problem, snapshot.method.per_series),
        *_learned_switches(snapshot),
        *_rates_past_zero(snapshot),
    ]


def _constant_series(problem: Problem, is_per_series: bool) -> Iterator[str]:
    """Series that share their parameters are at fault only if all are constant."""
    sds = [term.measurement[1] for term in problem.model.points if term.measurement]
    noises = [entry for row in problem.diffusion.noise_rows for entry in row]
    named = {name for formula in (*noises, *sds) for name in formula.names}
    if not (scales := [name for name in problem.learned if name in named]):
        return
    for source, column in dict.fromkeys((each.table, each.column) for each in problem.observed_signals if each.column):
        table = problem.dataset.table(source)
        values, series = table.bounds(column), problem.dataset.rows(table)[1]
        values, series = values[~np.isnan(values)], series[~np.isnan(values)]
        lowest, highest = np.full((2, problem.dataset.series_count), [[np.inf], [-np.inf]])
        np.minimum.at(lowest, series, values)
        np.maximum.at(highest, series, values)
        constant = np.flatnonzero((lowest == highest) & (np.bincount(series, minlength=len(lowest)) >= _FEWEST_ROWS))
        if not len(constant) or (not is_per_series and np.any(lowest < highest)):
            continue
        if len(lowest) > 1:
            how = f"in series {some([str(problem.dataset.labels[index]) for index in constant])}"
        else:
            how = f"at {in_full(values[0])}"
        yield (
            f"Column {column!r} is constant {how}, so it has no variation from which to learn {some(scales)}. "
            "The data favour no noise at all, and the estimates and the evidence cannot be relied on. "
            "Check the column under Data, or fix the noise under Parameters."
        )


def _learned_switches(snapshot: Snapshot) -> Iterator[str]:
    problem = snapshot.problem
    if snapshot.method.evidence.kind is None:
        outcome = "Its draws cannot place it more finely than those."
    else:
        outcome = "Its estimate may be anywhere on a stair, or on the wrong one, and it has no sd or draws."
    for name, formula in switches(problem.model).items():
        if name in problem.learned:
            yield (
                f"{name} places a jump in {formula.text}, so the evidence is a staircase in {name}: it changes only "
                f"when the jump passes a row or a node of the time grid. {outcome} To learn it, smooth the jump: "
                f"in place of step(u) write sigmoid(u/w), with a width w of a few time steps."
            )


def _rates_past_zero(snapshot: Snapshot) -> Iterator[str]:
    """A stationary start is undefined where a rate is not positive. The estimate or its draws may lie there."""
    problem, summary = snapshot.problem, snapshot.summary
    names = problem.model.space.names
    reached = [np.asarray(rows.values)[-1] for rows in snapshot.trace if len(rows.values)][-1:]
    if summary is not None and summary.parameters is not None:
        reached.append(np.asarray(summary.parameters.draws))
    for rate in problem.diffusion.stationary_rates:
        learned = [name for name in rate.names if name in problem.learned]
        if not learned or rate.uses_state:
            continue
        scopes = ({name: each[..., index] for index, name in enumerate(names)} for each in reached if each.size)
        if not any(np.mean(rate.on_host(problem.opening_scope() | each) <= 0) > _SHARE_OF_DRAWS for each in scopes):
            continue
        remedy = None
        if rate.tree == ("name", learned[0]):
            high = problem.parameters[learned[0]].range[1]
            remedy = Remedy(f"Keep {learned[0]} positive", ("parameters", array_of(learned[0]), "range"), [0, high])
        yield Notice(
            f"The rate {rate.text} reaches zero or below, in its estimate or its draws, and there the process has no "
            'stationary law to start from. Keep the rate positive, or, if the series may grow, give "initial" under '
            "Prior.",
            remedy,
        )
