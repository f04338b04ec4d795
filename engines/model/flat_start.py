"""A flat initial law, conditioned on the first observation (Subramani, eq. 4.2 and 4.8).

If a state is measured at the window's start with Gaussian noise, then given that measurement it is Gaussian about
it, truncated at zero if it is positive. So the measurement becomes the initial law and leaves the likelihood, and the
evidence is that of the other data given it. Every method then sees an ordinary problem. A state that is measured
exactly has a known start.

Under a linear prior any other state may start flat too. It is marked as `diffuse`, and only the Gaussian methods take
it. Either way the evidence is the integral against Lebesgue measure on the initial state.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from engines.errors import InputError
from engines.model.data.dataset import Dataset, Held
from engines.model.diffusion import Diffusion
from engines.model.expressions.formula import Formula
from engines.model.likelihood import Points
from engines.model.start_scales import finite_start
from engines.model.terms import VALUE


def condition_on_first(
    diffusion: Diffusion, written: Diffusion, points: Sequence[Points], dataset: Dataset
) -> tuple[Diffusion, list[Points], dict[str, list[Held]]]:
    """The prior and the point terms that are left, and the first measurements as constant covariates.

    `written` is the user's own prior, to which errors refer.
    """
    means = list(diffusion.initial_means)
    sds = list(diffusion.initial_sds)
    points = list(points)
    firsts = {}
    diffuse = [False] * diffusion.dimension
    for index, state in enumerate(diffusion.states):
        if not diffusion.flat[index]:
            continue
        component = written.component_of(state)
        where = ("prior", *(component.place if component else ()), "initial", state)
        for place, (term, time, series, data) in sorted(enumerate(points), key=lambda pair: not pair[1].term.is_exact):
            if not term.measurement or term.measurement[0].state != state:
                continue
            sd = term.measurement[1]
            opening = np.flatnonzero(time == 0)
            rows = opening[np.unique(series[opening], return_index=True)[1]]
            if len(rows) == dataset.series_count and not sd.uses_state and not dataset.columns_in([sd]):
                if term.is_exact and diffusion.positive[index] and (lowest := data[VALUE][rows].min()) <= 0:
                    raise InputError(
                        f"{state} is positive, so it cannot be exactly {lowest:g} at the window's start.",
                        where,
                    )
                name = f"`first {state}"
                kept = np.delete(np.arange(len(time)), rows)
                means[index], sds[index] = Formula(("name", name), diffusion.states), sd
                firsts[name] = [Held(np.zeros(1), data[VALUE][[row]]) for row in rows]
                points[place] = Points(
                    term, time[kept], series[kept], {key: column[kept] for key, column in data.items()}
                )
                break
        else:
            diffuse[index] = True
            if reason := diffusion.why_not_gaussian():
                raise InputError(
                    f"Since {reason}, a flat initial law needs a Gaussian measurement whose mean is {state} at the "
                    "window's start, in every series, with an sd that names no state or column. Otherwise give a "
                    "wide, finite sd.",
                    (*where, "sd"),
                    remedy=finite_start(written, state, points, dataset),
                )
    left = tuple(diffuse) if any(diffuse) else ()
    return replace(diffusion, initial_means=tuple(means), initial_sds=tuple(sds), diffuse=left), points, firsts
