"""The bands of the prior and a few of its paths, to draw before anything is fitted."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from engines.inference.bands import bands_of_draws, gaussian_bands, signal_values, without_stragglers
from engines.inference.intensity import at_parameters, over_baseline, stateless_summary
from engines.inference.simulation import prior_paths
from engines.inference.summary import Bands, Intensity, Summary
from engines.model.discretisation.discretised import Discretised, Series, lay_out, lay_out_prior
from engines.model.discretisation.dynamics import factors_of, linear_chain
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from engines.model.problem import Problem
from engines.numerics.matrices import product
from engines.numerics.smoother import Moments, kalman_filter
from engines.results.tree import Heading, build_result, fitted_groups
from engines.runtime import Program

_NODES = 256
_EULER_STEPS = 8  # Between nodes.
_PATHS = 400
_SAMPLES = 4


@Program
def _gaussian(_: None, discretised: Discretised) -> Summary:
    parameters = discretised.model.space.named(discretised.values)

    def described(series: Series) -> tuple[Moments, Float[Array, "nodes d samples"]]:
        start, transitions = linear_chain(discretised.model.diffusion, series, parameters)
        factors = factors_of(discretised.model.diffusion, series, transitions.covariance)
        noise = jax.random.normal(jax.random.key(0), (len(factors) + 1, len(start.mean), _SAMPLES))

        def step(states: Array, node: tuple[Array, ...]) -> tuple[Array, Array]:
            matrix, offset, factor, shocks = node
            return product(matrix, states) + offset[:, None] + product(factor, shocks), states

        first = start.mean[:, None] + jnp.sqrt(start.variance)[:, None] * noise[0]
        samples = jax.lax.scan(step, first, (transitions.matrix, transitions.offset, factors, noise[1:]))[1]
        return kalman_filter(start, transitions, None, None)[0], samples

    moments, samples = jax.vmap(described)(discretised.series)
    return Summary(*gaussian_bands(discretised, parameters, moments), samples=samples)


@Program
def _simulated(_: None, discretised: Discretised) -> Summary:
    parameters = discretised.model.space.named(discretised.values)

    def draws(series: Series) -> tuple[jax.Array, jax.Array]:
        paths = prior_paths(discretised.model, series, parameters, jax.random.key(0), _PATHS)[:, ::_EULER_STEPS]
        paths = without_stragglers(paths)
        thinned = series._replace(data={name: values[::_EULER_STEPS] for name, values in series.data.items()})
        return paths, jax.vmap(partial(signal_values, discretised, thinned, parameters))(paths)

    drawn = jax.lax.map(draws, discretised.series)
    path, signals = (bands_of_draws(jnp.swapaxes(each, 0, 1)) for each in drawn)
    return Summary(path, signals, samples=jnp.moveaxis(drawn[0][:, :_SAMPLES], 1, 3))


@Program
def _excited(_: None, discretised: Discretised, time: Float[Array, "series nodes"], signals: Bands) -> Intensity:
    return over_baseline(discretised, discretised.values, time, signals)


@Program
def _stateless(_: None, discretised: Discretised) -> Summary:
    return stateless_summary(
        discretised, at_parameters(discretised, discretised.start(), jnp.zeros((len(discretised.values), 0)))
    )


def _of_states(problem: Problem) -> tuple[Float[np.ndarray, "series nodes"], Summary]:
    time, count = np.linspace(0, problem.clock.length, _NODES), problem.dataset.series_count
    distinct = count if problem.covariates else 1
    if problem.diffusion.is_discrete:
        discretised = lay_out_prior(problem, [problem.dataset.row_times(series) for series in range(count)])
        return np.asarray(discretised.series.time), jax.device_get(_gaussian(None, discretised))
    if problem.diffusion.why_not_gaussian():
        fine = np.interp(np.arange(_NODES * _EULER_STEPS) / _EULER_STEPS, np.arange(_NODES), time)
        summary = _simulated(None, lay_out_prior(problem, [fine] * distinct))
    else:
        summary = _gaussian(None, lay_out_prior(problem, [time] * distinct))
    summary = jax.tree.map(lambda values: np.broadcast_to(values, (count, *values.shape[1:])), jax.device_get(summary))
    return np.tile(time, (count, 1)), summary


def preview(problem: Problem, heading: Heading) -> xr.DataTree:
    """Exact for a linear prior, and otherwise from simulated paths. Where many of those overflow, the bands are NaN.

    The sample paths use the same random numbers every time, so that they move smoothly with a parameter.
    A Hawkes intensity has the excitation of the data's own events.
    """
    discretised = lay_out(problem, initial_meshes(problem, MeshPlan())) if problem.events else None
    if discretised and not problem.diffusion.states:
        time, summary = np.asarray(discretised.series.time), jax.device_get(_stateless(None, discretised))
    else:
        time, summary = _of_states(problem)
        if discretised:
            summary = summary._replace(intensity=jax.device_get(_excited(None, discretised, time, summary.signals)))
    return build_result(problem, heading, {"method": "prior"}, fitted_groups(problem, heading, time, summary))
