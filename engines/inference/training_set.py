"""Other sets of series under a problem's model: a choice of its own, or simulated ones for a network to train on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from engines.errors import InputError
from engines.inference.simulation import Simulation, simulate
from engines.model.data.table import Table
from engines.model.problem import Problem


def with_series(problem: Problem, chosen: Sequence[int]) -> Problem:
    """The problem on those of its series, which may repeat. They are named by their new places."""
    dataset, tables = problem.dataset, []
    labels = [str(place) for place in range(len(chosen))]

    def renamed(table: Table, places: np.ndarray) -> Table:
        rows = [np.flatnonzero(places == series) for series in chosen]
        return replace(table.take(np.concatenate(rows)), series=np.repeat(labels, list(map(len, rows))), groups={})

    for table in problem.tables:
        history = table.history and renamed(table.history, dataset.history_rows(table)[1])
        tables.append(replace(renamed(table, dataset.rows(table)[1]), history=history or None))
    spans = [problem.recorded.get(dataset.labels[series]) if dataset.labels else None for series in chosen]
    recorded = {label: span for label, span in zip(labels, spans, strict=True) if span}
    return replace(problem, tables=tables, recorded=recorded, series=labels, truth=None, whole=None)


def with_values(problem: Problem, values: Any, held: bool = True) -> Problem:
    """The problem with its parameters at `values`: `held` there, or else to be learned from there as before."""
    pairs = zip(problem.parameters.items(), values, strict=True)
    moved = {name: replace(each, start=float(value), learn=each.learn and not held) for (name, each), value in pairs}
    return replace(problem, parameters=moved)


def simulated_like(problem: Problem, count: int, seed: int) -> Problem | None:
    """New data at the same times and covariates, from the starting values. None if the model observes nothing.

    The paths ignore the gates and losses, which would take thousands of tries for each.
    """
    observers = [each for each in problem.likelihoods if each.reads_data(problem.dataset)]
    if not observers:
        return None
    like = with_series(problem, [place % problem.dataset.series_count for place in range(count)])
    parts = {key: getattr(like, key) for key in ("prior", "clock", "tables", "recorded", "series", "parameters")}
    try:  # A seed of its own, or simulated data would come up again among them.
        drawn = simulate(Simulation(), seed ^ 0x5EED, {}, likelihoods=observers, **parts)
        simulated = replace(like, tables=drawn.tables)
        if simulated.model.points != problem.model.points:
            raise InputError("A column has censored values in the data and none when simulated, or the reverse.")
        return simulated
    except InputError as error:
        message = f"No series could be simulated to train on. {error.message} With 0 it trains on the data alone."
        raise InputError(message, ("method", "simulated")) from None
