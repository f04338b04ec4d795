"""The time-rescaling check of a fit to events (Cseke, Opper and Sanguinetti, figure 3)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.inference.summary import Summary
from engines.model.problem import Problem


def _intensities(
    problem: Problem, nodes: Float[np.ndarray, "series nodes"], summary: Summary
) -> Iterator[tuple[str, str, str, Float[np.ndarray, "series steps"]]]:
    """The name, the table and the type of each, and its integral over each step."""
    for index, signal in enumerate(problem.signals):
        if signal.role == "intensity":
            rate = np.asarray(summary.signals.mean[..., index])
            yield signal.name, signal.table, signal.mark, np.diff(nodes) * (rate[:, 1:] + rate[:, :-1]) / 2
    if problem.events and summary.intensity is not None:
        process, integrals = problem.events.process, np.asarray(summary.intensity.integrals)
        for index, (name, mark) in enumerate(zip(process.names, process.types, strict=True)):
            yield name, problem.events.table, mark, integrals[:, :-1, index]


def rescaled_intervals(
    problem: Problem, nodes: Float[np.ndarray, "series nodes"], summary: Summary
) -> dict[str, xr.Dataset]:
    """The group `rescaling`, if there are events.

    Under the true intensity, its integral from one event to the next is a unit exponential, so that
    1 - exp(-integral) is uniform. Here the posterior mean stands in for the true intensity.
    """
    columns: dict[str, list[np.ndarray]] = {"uniform": [], "signal": [], "series": []}
    for signal, table_name, mark, steps in _intensities(problem, nodes, summary):
        table = problem.dataset.table(table_name, events=True)
        time, series = problem.dataset.rows(table)
        is_of_type: Any = True
        if mark and table.marks is not None:
            names, places = table.types
            is_of_type = places == (names.index(mark) if mark in names else -1)
        for number, label in enumerate(problem.dataset.labels or [""]):
            events = np.append(
                problem.dataset.spans[number, 0], np.sort(time.compress((series == number) & is_of_type), kind="stable")
            )
            uniform = -np.expm1(-np.diff(np.interp(events, nodes[number], np.append(0, np.cumsum(steps[number])))))
            for name, values in (("uniform", uniform), ("signal", signal), ("series", label)):
                columns[name].append(np.broadcast_to(values, uniform.shape))
    if not sum(map(len, columns["uniform"])):
        return {}
    joined = {name: ("event", np.concatenate(parts)) for name, parts in columns.items()}
    return {"rescaling": xr.Dataset({"uniform": joined.pop("uniform")}, joined)}
