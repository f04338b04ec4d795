"""The checks of a problem's parts against each other, at the parameters' starting values."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from engines.errors import InputError, Where, within
from engines.model.data.dataset import Dataset, check_sign, require
from engines.model.diffusion import Diffusion
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import check_name
from engines.model.likelihood import Contribution
from engines.model.quantities import RESULT_DIMENSIONS


def check_parameter_names(names: Iterable[str], states: Sequence[str]) -> None:
    """Refuse a parameter that no expression could name, or whose name is taken."""
    for name in names:
        with within("parameters", name):
            check_name(name, "parameter")
            if name in states or name in RESULT_DIMENSIONS:
                raise InputError(f"{name!r} already names a {'state' if name in states else 'dimension of results'}.")


def check_columns(placed: Iterable[tuple[Where, Formula]], dataset: Dataset) -> None:
    """Refuse a name that is no state, parameter or column, at the place of the formula that has it."""
    for where, formula in placed:
        for name in dataset.columns_in([formula]):
            if not any(table.find(name) for table in dataset.tables):
                with within(*where):
                    dataset.owner(name)


def check_steps(contributions: Sequence[Contribution], query_times: Sequence[Any], dataset: Dataset) -> None:
    """A prior in discrete time has a state at the rows and at the window's ends, and nowhere between."""
    if any(each.bins for each in contributions):
        remedy = 'In discrete time, give the width as "exposure" in place of "bin".'
        raise InputError(f"Counts in bins need a prior in continuous time. {remedy}", ("prior", "kind"))
    if any(each.accruals for each in contributions):
        raise InputError("Events and running losses need a prior in continuous time.", ("prior", "kind"))
    points = [points for each in contributions for points in each.points]
    for series in range(dataset.series_count):
        wanted = [dataset.elapsed(query_times), *(each.time[each.series == series] for each in points)]
        if len(stray := np.setdiff1d(np.concatenate(wanted), dataset.row_times(series))):
            place = dataset.describe(series, stray[0])
            raise InputError(f"A prior in discrete time has no state {place}, which is no row's.", ("prior", "kind"))


def check_prior(diffusion: Diffusion, dataset: Dataset) -> None:
    """Refuse a noise or an initial law that is undefined, or has the wrong sign, at the start of some series."""
    series = np.arange(dataset.series_count)
    start = np.zeros(len(series))
    scope = dataset.scope(start, dataset.covariates(diffusion.formulas(), start, series))
    for scale in diffusion.time_scales:
        require(scale, scope, f"The {scale.where[-1]}", "positive")
    for rate in diffusion.stationary_rates:
        try:
            require(rate, scope, "For a stationary start the rate", "positive")
        except InputError as error:
            advice = 'A process that does not return to its mean has no stationary law, so it needs "initial".'
            raise InputError(f"{error.message} {advice}", error.where) from None
    for size in diffusion.sizes:
        require(size, scope, diffusion.size_name, "zero or more")
    for row in diffusion.noise_rows:
        entries = [entry for entry in row if entry.tree != ZERO]
        # Only a noise that drives one state alone is an sd: elsewhere a sign sets a correlation.
        alone = (
            len(entries) == 1 and sum(other[row.index(entries[0])].tree != ZERO for other in diffusion.noise_rows) == 1
        )
        for entry in entries:
            is_sd = alone and "t" not in entry.names
            require(entry, scope, "The noise", "zero or more" if is_sd else "finite")
    for mean, sd, positive in zip(diffusion.initial_means, diffusion.initial_sds, diffusion.positive, strict=True):
        require(sd, scope, "The initial sd", "zero or more")
        require(mean, scope, "The initial mean")
        if positive and not sd.on_host(scope).all():
            check_sign(mean, mean.on_host(scope), "The known start of a positive state", "positive")
