"""The bands of the prior, to draw before anything is fitted."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from engines.bands import bands_of_draws, gaussian_bands, signal_values, without_stragglers
from engines.method import Summary
from engines.model.dynamics import linear_chain
from engines.model.gridded import Gridded, Series, lay_out_prior
from engines.model.problem import Problem
from engines.numerics.smoother import Moments, kalman_filter
from engines.result import Heading, build_result
from engines.runtime import Program
from engines.simulation import prior_paths

_NODES = 256
_EULER_STEPS = 8  # Between nodes.
_PATHS = 400


@Program
def _gaussian(_: None, gridded: Gridded) -> Summary:
    parameters = gridded.model.space.named(gridded.values)

    def marginals(series: Series) -> Moments:
        return kalman_filter(*linear_chain(gridded.model.diffusion, series, parameters), None, None)[0]

    return Summary(*gaussian_bands(gridded, parameters, jax.vmap(marginals)(gridded.series)))


@Program
def _simulated(_: None, gridded: Gridded) -> Summary:
    parameters = gridded.model.space.named(gridded.values)

    def draws(series: Series) -> tuple[jax.Array, jax.Array]:
        paths = prior_paths(gridded.model, series, parameters, jax.random.key(0), _PATHS)[:, ::_EULER_STEPS]
        paths = without_stragglers(paths)
        thinned = series._replace(data={name: values[::_EULER_STEPS] for name, values in series.data.items()})
        return paths, jax.vmap(partial(signal_values, gridded, thinned, parameters))(paths)

    path, signals = (bands_of_draws(jnp.swapaxes(each, 0, 1)) for each in jax.lax.map(draws, gridded.series))
    return Summary(path, signals)


def preview(problem: Problem, heading: Heading) -> xr.DataTree:
    """Exact for a linear prior, and otherwise from simulated paths. Where many of those overflow, the bands are NaN."""
    time = np.linspace(0, problem.clock.length, _NODES)
    distinct = problem.dataset.series_count if problem.covariates else 1
    if problem.diffusion.why_not_gaussian():
        fine = np.interp(np.arange(_NODES * _EULER_STEPS) / _EULER_STEPS, np.arange(_NODES), time)
        summary = _simulated(None, lay_out_prior(problem, [fine] * distinct))
    else:
        summary = _gaussian(None, lay_out_prior(problem, [time] * distinct))
    count = problem.dataset.series_count
    summary = jax.tree.map(lambda values: np.broadcast_to(values, (count, *values.shape[1:])), jax.device_get(summary))
    return build_result(problem, heading, {"method": "prior"}, np.tile(time, (count, 1)), summary)
