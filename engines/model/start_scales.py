"""Rough sizes of a state, read from the data, for where a flat start must give way to a finite one."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from engines.errors import Remedy
from engines.model.data.dataset import Dataset
from engines.model.diffusion import Diffusion
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import names_in
from engines.model.likelihood import Points
from engines.model.terms import VALUE

_WIDER = 3  # A proposed initial sd is so many times the scatter of the data.


def sees(formulas: Sequence[Formula], state: str) -> bool:
    """Whether any of the `formulas` names `state`."""
    return any(state in names_in(formula.tree) for formula in formulas)


@np.errstate(all="ignore")
def implied_values(state: str, points: Sequence[Points], dataset: Dataset) -> Float[np.ndarray, " rows"]:
    """What `state` would be at each row, in order of time, if it alone had to explain the observed value.

    They come from the first term whose mean is linear in the state, or is the exponential of that. Otherwise there are
    none.
    """
    for term, time, series, data in points:
        if VALUE not in data or len(time) < 2 or not sees(term.formulas[:1], state):
            continue
        mean, values = term.formulas[0], data[VALUE]
        if mean.logarithm and (values >= 0).all() and values.any():
            mean, values = mean.logarithm, np.log(np.maximum(values, values[values > 0].min() / 2))
        if mean.degree == 1:
            scope = dataset.scope(time, data) | dict.fromkeys(mean.states, 0.0)
            offset = mean.on_host(scope)
            found = ((values - offset) / (mean.on_host(scope | {state: 1.0}) - offset))[np.lexsort((time, series))]
            if np.isfinite(found).sum() > 1:
                return found[np.isfinite(found)]
    return np.zeros(0)


def finite_start(written: Diffusion, state: str, points: Sequence[Points], dataset: Dataset) -> Remedy | None:
    """The remedy of a wide, finite initial law for the trend or season that has `state`; None for other kinds."""
    component = written.component_of(state)
    if component is None or not component.inner:
        return None
    name = component.states[0]
    values = implied_values(name, points, dataset)
    sd = float(f"{_WIDER * (values.std() if len(values) and values.std() else 1.0):.1g}")
    if component.period:
        laws = {name: {"mean": 0, "sd": sd}}
    else:
        mean = round(float(values[0]), 1 - math.floor(math.log10(sd))) if len(values) else 0
        slope_sd = float(f"{_WIDER * sd / (dataset.clock.length or 1.0):.1g}")
        laws = {name: {"mean": mean, "sd": sd}, component.inner[0]: {"mean": 0, "sd": slope_sd}}
    return Remedy(f"Give {name} a wide, finite start", ("prior", *component.place, "initial"), laws)
