"""Bands past the end of the data: the filter's last law or its last particles, carried on by the prior."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.analyses.analysis import Findings
from engines.analyses.forecast.exact import exact_bands
from engines.analyses.forecast.filters import Draws, feynman_kac_of, is_exact, laid_out, last_states
from engines.analyses.forecast.from_fit import Ends
from engines.analyses.forecast.measurements import bands_along_paths, future_data, measurements_group, observed_columns
from engines.analyses.forecast.settings import ForecastSettings
from engines.errors import InputError, Notice, apart
from engines.inference.bands import bands_of_draws, signal_values, without_stragglers
from engines.inference.smc.filter import run_filter
from engines.inference.summary import LEVELS, Bands, Intensity, Summary
from engines.methods.laplace.solved.ends import last_solved_states
from engines.model.discretisation.discretised import Discretised, lay_out_prior, scope_at
from engines.model.discretisation.dynamics import advance
from engines.model.discretisation.mesh import steps_for_drift
from engines.model.discretisation.steps import natural, working
from engines.model.hawkes.events import Donors
from engines.model.hawkes.thinning import thin
from engines.model.likelihood import why_undrawable
from engines.model.problem import Problem
from engines.model.terms import has_exact_values
from engines.numerics.resampling import multinomial
from engines.results.timeline import series_coordinates
from engines.results.tree import Heading, band_groups
from engines.runtime import Program

_STEPS, _MOST_STEPS = 255, 4095
_STEPS_IN_CYCLE = 8
_MOST_ROWS = 768  # More held-out times than this are not made nodes.
_NUMBERS = 2**22  # In all the paths of a series.
_MOST_EVENTS = 200_000  # In one path.
_FEW_PARTICLES = 5


class _Ahead(NamedTuple):
    """Of one series. `excited` is for a Hawkes process: its rates, its baseline, and its next event in each path."""

    path: Bands
    signals: Bands
    ess: Float[Array, ""] | float
    excited: tuple[Bands, Float[Array, "nodes types"], Float[Array, " paths"], Int[Array, " paths"]] | None
    measured: Bands | None = None


@Program
def _ahead(
    sizes: tuple[int, int, int],
    discretised: Discretised,
    future: Discretised,
    draws: Float[Array, "draws p"],
    seed: Array,
    last: Float[Array, "particles d"] | None,
    donors: Donors | None,
) -> tuple[_Ahead, Float[Array, "paths nodes d"]]:
    """By particles, which start from the `last` states if given. The paths come too, in an equal run for each draw."""
    (particles, count, cap), model = sizes, discretised.model
    (past, series), diffusion = (
        (jax.tree.map(lambda each: each[0], one.series) for one in (discretised, future)),
        model.diffusion,
    )
    nodes = jnp.arange(future.capacity)

    def at_draw(row: tuple[Array, PRNGKeyArray]) -> Any:
        parameters, keys = discretised.named(row[0]), jax.random.split(row[1], 4)
        if diffusion.is_ode and last is None and not any(term.gate for term in model.points):
            ends, log_weights = last_solved_states(model, past, parameters, keys[0], particles)
            points = working(diffusion, ends)
        elif last is None:
            fk = feynman_kac_of(discretised, parameters, is_guided=True)
            end = run_filter(fk, keys[0], particles, "systematic").end
            assert end
            points, log_weights = end
        else:
            points, log_weights = working(diffusion, last), jnp.zeros(len(last))
        weights = jax.nn.softmax(log_weights)
        points = jnp.where(jnp.isfinite(weights.sum()), points[multinomial(keys[1], weights, count)], jnp.nan)

        def move(states: Array, node: Array) -> tuple[Array, Array]:
            return advance(diffusion, series, parameters, node, states, jax.random.fold_in(keys[2], node)), states

        paths = jnp.zeros((count, len(nodes), 0))
        if diffusion.states:
            paths = jax.lax.scan(move, natural(diffusion, points[:, : diffusion.dimension]), nodes)[1].swapaxes(0, 1)
        found = (
            paths,
            jax.vmap(lambda path: signal_values(future, series, parameters, path))(paths),
            1 / jnp.sum(weights**2),
        )
        if model.process is None or past.events is None:
            return *found, None
        process, kernel = model.process, model.process.kernel(parameters)
        latest = process.around(parameters, past.time, past.events)[1][-1]
        excitations = jnp.tile(latest, (count, 1, 1)) if diffusion.states else fk.unpacked(points)[:, 0]

        def baseline(node: Array, state: Array) -> Array:
            return jnp.stack([each(state, scope_at(series.data, node, parameters)) for each in process.baselines])

        def carried_on(own: tuple[Array, Array, PRNGKeyArray]) -> tuple[Array, ...]:
            inner = jax.vmap(baseline)(nodes, own[0])
            thinned = thin(process, parameters, donors, series.time, inner, own[1], own[2], 1, cap)
            return thinned.rates, kernel.link(inner), thinned.time[0], thinned.mark[0]

        return *found, jax.lax.map(carried_on, (paths, excitations, jax.random.split(keys[3], count)))

    def pooled(values: Array) -> Array:
        return without_stragglers(values.reshape(len(draws) * count, *values.shape[2:]))

    def bands(values: Array) -> Bands:
        return bands_of_draws(pooled(values))

    paths, signals, ess, excited = jax.lax.map(at_draw, (draws, jax.random.split(jax.random.key(seed), len(draws))))
    if excited is not None:
        excited = bands(excited[0]), bands(excited[1]).mean, excited[2].ravel(), excited[3].ravel()
    return _Ahead(bands(paths), bands(signals), ess.mean(), excited), pooled(paths)


def future_times(problem: Problem, settings: ForecastSettings) -> Float[np.ndarray, " nodes"]:
    """Elapsed. In discrete time, they are those of the held-out rows, and then go on by the rows' median gap."""
    whole, start = problem.whole or problem, problem.clock.length
    horizon = settings.horizon or whole.clock.length - start or start / 5
    if not start + horizon > start:
        raise InputError("Give a horizon that is long enough to tell from the window's end.", ("forecast", "horizon"))
    if not problem.diffusion.is_discrete:
        wanted = max(steps_for_drift(problem, 1) * horizon / (start or horizon), _steps_for_seasons(problem, horizon))
        steps = np.clip(wanted, _STEPS, _MOST_STEPS)
        return _with_rows(problem, start + np.linspace(0, horizon, int(steps) + 1))
    rows = np.unique(np.concatenate([whole.dataset.row_times(each) for each in range(whole.dataset.series_count)]))
    gap = float(np.median(np.diff(rows))) if len(rows) > 1 else 1.0
    if horizon / gap > _MOST_STEPS:
        steps = apart(horizon / gap, _MOST_STEPS)
        raise InputError(f"That is {steps} steps; the limit is {_MOST_STEPS:,}.", ("forecast", "horizon"))
    every = np.concatenate([[start], rows[rows > start], rows[-1] + gap * np.arange(1, horizon / gap + 2)])
    return every[: max(np.searchsorted(every, start + horizon + gap / 2), 2)]


def _steps_for_seasons(problem: Problem, horizon: float) -> float:
    """Enough to draw the fastest harmonic of any season."""
    scope = problem.opening_scope()
    rates = [len(each.states) / 2 / each.period.on_host(scope) for each in problem.written.components if each.period]
    return float(_STEPS_IN_CYCLE * horizon * max(rates, default=0))


def _with_rows(problem: Problem, even: Float[np.ndarray, " steps"]) -> Float[np.ndarray, " nodes"]:
    """The `even` times, with those of the held-out rows unless they are many, and those where a covariate changes."""
    whole = problem.whole or problem
    rows = [whole.dataset.rows(table)[0] for table in whole.tables if table.kind != "events"]
    changes = [held.changes() for column in whole.covariates.values() for held in column]
    fixed = even[[0, -1]]
    for times, most in ((rows, _MOST_ROWS), (changes, np.inf if is_exact(problem) else _MOST_ROWS)):
        every = np.unique(np.concatenate([fixed[:0], *times]))
        within = every[(even[0] < every) & (every < even[-1])]
        fixed = np.union1d(fixed, within) if len(within) <= most else fixed
    after = np.searchsorted(fixed, even).clip(1, len(fixed) - 1)
    is_apart = np.minimum(fixed[after] - even, even - fixed[after - 1]) > 1e-6 * (even[1] - even[0])
    return np.union1d(fixed, even[is_apart])


def forecast_bands(
    problem: Problem, heading: Heading, draws: Draws, settings: ForecastSettings, seed: int, ends: Ends | None = None
) -> Findings:
    """The groups of bands under `forecast`, and any warnings. With `ends`, no filter is run to find the particles."""
    time, whole, count = future_times(problem, settings), problem.whole or problem, problem.dataset.series_count
    end = max(whole.clock.stamps(time[-1:])[0], whole.clock.end)
    extended = replace(whole, clock=replace(whole.clock, end=end), truth=None)
    discretised, future = laid_out(problem), lay_out_prior(whole, [time] * count)
    columns, nodes = observed_columns(whole), np.asarray(future.series.time)
    paths = _NUMBERS // (draws.shape[1] * future.capacity * len(problem.path_names))
    expected = len(problem.events.time) / count * np.ptp(time) / problem.clock.length if problem.events else 0
    cap = min(2 ** int(np.log2(2000 + 30 * expected)), _MOST_EVENTS)
    sizes = settings.count(problem), int(np.clip(paths, 4, 32 if problem.events else 128)), cap
    donors = problem.events.donors() if problem.events else None

    def of_series(index: int) -> _Ahead:
        own = discretised.alone(index), future.alone(index)
        if is_exact(problem):
            data = [future_data(whole, column, index, nodes[index]) for column in columns]
            path, signals, measured = exact_bands(*own, tuple(each.formulas for each in columns), data, draws[index])
            return _Ahead(path=path, signals=signals, ess=np.inf, excited=None, measured=measured)
        last = None if ends is None else ends[index]
        if last is None and has_exact_values(problem.model.points):
            last = last_states(problem, own[0].with_values(np.median(draws[index], axis=0)), seed)
        found, drawn = _ahead(sizes, *own, draws[index], np.int64(seed // 2 + index), last, donors)
        if not columns:
            return found
        generator = np.random.default_rng([seed, index])
        measured = bands_along_paths(whole, columns, index, nodes[index], np.asarray(drawn), draws[index], generator)
        return found._replace(measured=measured)

    found = jax.tree.map(lambda *leaves: np.stack(leaves), *map(of_series, range(count)))
    intensity = found.excited and Intensity(future.series.time, found.excited[0], found.excited[1], integrals=None)
    groups = band_groups(extended, heading, nodes, Summary(found.path, found.signals, intensity=intensity))
    means = [group["mean"].values for group in groups.values()]
    warnings = list(filter(None, [why_undrawable(problem.contributions, "forecasts of new values")]))
    if columns:
        groups["measurements"] = measurements_group(extended, heading.labels, columns, nodes, found.measured)
        # A Student-t law may have an infinite sd, so it is the quantiles that must be finite.
        means += [found.measured.quantiles[..., index, :] for index, each in enumerate(columns) if each.bins is None]
        for index, column in enumerate(columns):
            if column.bins is not None and np.isnan(found.measured.mean[..., index]).all():
                warnings.append(f'No whole bin of {column.name!r} could be forecast. Under Forecast, raise "horizon".')
    if not all(np.isfinite(each).all() for each in means):
        warnings.append("The forecast has gaps, where its paths overflow, or its events pass the cap of an explosion.")
    if sizes[0] >= 10 * _FEW_PARTICLES and found.ess.min() < _FEW_PARTICLES:
        remedy = settings.raising(("forecast", "particles"), sizes[0], 10 * sizes[0])
        warnings.append(
            Notice('The forecast starts from very few particles. Under Forecast, raise "particles".', remedy)
        )
    if found.excited and problem.events:
        groups["next_event"] = _next_event(extended, *found.excited[2:])
    return Findings({f"forecast/{name}": group for name, group in groups.items()}, warnings)


def _next_event(problem: Problem, time: Float[np.ndarray, "series paths"], mark: np.ndarray) -> xr.Dataset:
    """A quantile of its time that lies past the horizon is missing."""
    assert problem.events
    types, elapsed = problem.events.process.labels, np.quantile(time, LEVELS, axis=1, method="inverted_cdf").T
    stamps = problem.clock.stamps(np.where(np.isfinite(elapsed), elapsed, 0.0))
    variables = {
        "time": xr.DataArray(stamps, dims=("series", "quantile")).where(np.isfinite(elapsed)),
        "probability": (("series", "type"), np.mean(mark[..., None] == np.arange(len(types)), axis=1)),
    }
    names = {"quantile": list(LEVELS), "type": types}
    group = xr.Dataset(variables, names | series_coordinates(problem))
    return group if "series" in group.coords else group.isel(series=0)
