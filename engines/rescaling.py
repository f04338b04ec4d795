"""The time-rescaling check of a fit to events (Cseke, Opper and Sanguinetti, figure 3)."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.method import Summary
from engines.model.problem import Problem


def rescaled_intervals(
    problem: Problem, nodes: Float[np.ndarray, "series nodes"], summary: Summary
) -> dict[str, xr.Dataset]:
    """The group `rescaling`, if there are events.

    Under the true intensity, its integral from one event to the next is a unit exponential, so that
    1 - exp(-integral) is uniform. Here the posterior mean stands in for the true intensity.
    """
    columns: dict[str, list[np.ndarray]] = {"uniform": [], "signal": [], "series": []}
    for index, signal in enumerate(problem.signals):
        if signal.role != "intensity":
            continue
        table = problem.dataset.table(signal.table, events=True)
        time, series = problem.dataset.rows(table)
        is_of_type = table.marks.astype(str) == signal.mark if signal.mark and table.marks is not None else True
        for number, label in enumerate(problem.dataset.labels or [""]):
            rate = np.asarray(summary.signals.mean[number, :, index])
            integral = np.append(0, np.cumsum(np.diff(nodes[number]) * (rate[1:] + rate[:-1]) / 2))
            events = np.append(problem.dataset.spans[number, 0], np.sort(time[(series == number) & is_of_type]))
            uniform = -np.expm1(-np.diff(np.interp(events, nodes[number], integral)))
            for name, values in (("uniform", uniform), ("signal", signal.name), ("series", label)):
                columns[name].append(np.broadcast_to(values, uniform.shape))
    if not sum(map(len, columns["uniform"])):
        return {}
    joined = {name: ("event", np.concatenate(parts)) for name, parts in columns.items()}
    return {"rescaling": xr.Dataset({"uniform": joined.pop("uniform")}, joined)}
