"""The events of a Hawkes process in one series, laid on that series' nodes."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from engines.model.hawkes.events import Blocks, Events
from engines.model.problem import Problem
from engines.numerics.ordered import ends_of_ties, located
from engines.numerics.sizes import padded_size


def lay_out_events(problem: Problem, series: int, time: Float[np.ndarray, " nodes"], real: int) -> Events:
    """Those of one series, on the nodes `time`, of which the first `real` are not padding."""
    events = problem.events
    assert events
    shape = (len(time), len(events.process.types))
    # An event is counted at the last copy of its time's node.
    last = ends_of_ties(time[:real])
    is_own = events.series == series
    nodes = last[located(time[last], events.time[is_own])]
    cells = nodes * shape[1] + events.mark[is_own]
    counts: Any = np.bincount(cells, np.ones(len(cells)), math.prod(shape)).reshape(shape).astype(float, copy=False)
    start, end = problem.dataset.spans[series]
    watched: Any = np.where((time >= start) & (time < end), np.diff(time, append=time[-1]), 0.0)
    is_real: Any = np.arange(len(time)) < real

    own = blocks = None
    if events.process.productivity:
        own = events.sources(series, len(time))  # So that data with as many nodes share compiled code.
        padded: Any = np.pad(nodes, (0, len(own.node) - len(nodes)))
        own = own._replace(node=padded)
    elif not problem.diffusion.states:
        blocks = Blocks.of(counts, padded_size(int(np.bincount(events.series, minlength=1).max())))
    return Events(
        counts=counts, watched=watched, is_real=is_real, blocks=blocks, own=own, history=events.earlier(series)
    )
