"""Data simulated from a model. The paths obey its gates and its losses, and the other likelihoods observe them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.errors import InputError, suggest, within
from engines.inference.bands import signal_values
from engines.limits import check_count, check_memory
from engines.model.data.dataset import Dataset, Draw
from engines.model.data.table import Table
from engines.model.discretisation.discretised import Discretised, Series, lay_out, lay_out_prior, log_weight, scope_at
from engines.model.discretisation.dynamics import advance, draw_initial
from engines.model.discretisation.mesh import MeshPlan, initial_meshes, rough_node_count
from engines.model.expressions.arrays import array_of
from engines.model.expressions.formula import Scope
from engines.model.likelihood import Likelihood
from engines.model.parameters import Parameter
from engines.model.problem import Model, Problem
from engines.numerics.resampling import systematic
from engines.runtime import Program
from engines.settings import Settings, setting

_PLAN = MeshPlan(steps=3000, per_gap=4)
_CANDIDATES = 2000  # Paths from which one that obeys the gates and losses is chosen.


@dataclass(frozen=True, kw_only=True)
class Simulation(Settings):
    """Draw the data from the model. A table with a file keeps its times and covariates, and gets new values."""

    title = "Simulation"

    points: int = setting("integer", "The rows in each series of a table with no file.", 50, low=1, high=10**6)
    spacing: str = setting(
        "text",
        'How those rows are placed. "ends" is even, from one end of the window to the other.',
        "even",
        choices=("even", "ends", "random"),
    )
    times: list[Any] | None = setting("times", 'The times of those rows, in place of "points" and "spacing".', None)
    series: int = setting("integer", "How many independent series, where no file says.", 1, low=1, high=1000)
    parameters: dict[str, Any] = setting(
        "numbers", "The true values; by default the starting ones. An array takes one, or a list, row by row.", {}
    )
    seed: int | None = setting("integer", "By default the study's.", None, low=0, high=2**63 - 1)

    def truth(self, parameters: Mapping[str, Parameter]) -> dict[str, float]:
        """The true value of every parameter, by name. One given for an entry overrides one given for its array."""
        values = {name: float(each.start) for name, each in parameters.items()}
        for name, given in sorted(self.parameters.items(), key=lambda pair: pair[0] != array_of(pair[0])):
            entries, where = [each for each in parameters if name in (each, array_of(each))], ("simulate", "parameters")
            if not entries:
                raise InputError(f"{name!r} is not a parameter.{suggest(name, map(array_of, parameters))}", where)
            if isinstance(given, list) and len(given) != len(entries):
                raise InputError(f"{name} has {len(entries)} entries, and {len(given)} values are given.", where)
            values |= dict(zip(entries, map(float, np.broadcast_to(given, len(entries))), strict=True))
        return values


class Truth(NamedTuple):
    """The paths, the signals and the parameters' values that simulated data came from.

    The states are those that the user wrote, and `own_values` has each series' value of the parameters that vary.
    """

    time: Float[np.ndarray, "series nodes"]
    path: Float[np.ndarray, "series nodes d"]
    signals: Float[np.ndarray, "series nodes signals"]
    states: Sequence[str]
    signal_names: Sequence[str]
    values: Mapping[str, float]
    own_values: Mapping[str, Float[np.ndarray, " series"]]


def prior_paths(
    model: Model, series: Series, parameters: Scope, key: PRNGKeyArray, count: int
) -> Float[Array, "count nodes d"]:
    """Paths of the prior, reweighted by whatever terms `model` has through resampling at every node."""
    first_key, key = jax.random.split(key)
    is_weighted = bool(model.points or model.losses)

    def visit(states: Array, node: Array) -> tuple[Array, tuple[Array, Array]]:
        choice_key, noise_key = jax.random.split(jax.random.fold_in(key, node))
        ancestors = jnp.arange(count)
        if is_weighted:
            log_weights = jax.vmap(lambda state: log_weight(model, series, parameters, node, state))(states)
            weights = jax.nn.softmax(jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights))
            ancestors = systematic(choice_key, weights)
            states = jnp.where(jnp.isnan(weights[0]), jnp.nan, states[ancestors])
        return advance(model.diffusion, series, parameters, node, states, noise_key), (states, ancestors)

    def trace_back(lineage: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        states, ancestors = node
        return ancestors[lineage].astype(lineage.dtype), states[lineage]

    initial = draw_initial(model.diffusion, scope_at(series.data, 0, parameters), first_key, count)
    _, history = jax.lax.scan(visit, initial, jnp.arange(len(series.time)))
    paths = jax.lax.scan(trace_back, jnp.arange(count), history, reverse=True)[1] if is_weighted else history[0]
    return jnp.swapaxes(paths, 0, 1)


@Program
def _draw(_: None, discretised: Discretised, seed: Int[Array, ""]) -> Float[Array, "series nodes d"]:
    model, parameters = discretised.model, discretised.model.space.named(discretised.values)
    count = _CANDIDATES if model.points or model.losses else 1

    def one_path(arguments: tuple[Series, PRNGKeyArray]) -> Array:
        series, key = arguments
        path_key, choice_key = jax.random.split(key)
        paths = prior_paths(model, series, parameters, path_key, count)
        return paths[jax.random.randint(choice_key, (), 0, count)]

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**20), len(discretised.series.time))
    return jax.lax.map(one_path, (discretised.series, keys))


@Program
def _signals(
    _: None, discretised: Discretised, paths: Float[Array, "series nodes d"]
) -> Float[Array, "series nodes signals"]:
    parameters = discretised.model.space.named(discretised.values)
    return jax.vmap(lambda series, path: signal_values(discretised, series, parameters, path))(
        discretised.series, paths
    )


def _blank_table(
    simulation: Simulation,
    name: str,
    kind: str,
    dataset: Dataset,
    generator: np.random.Generator,
) -> Table:
    clock, labels, spans = dataset.clock, dataset.labels, dataset.spans
    if simulation.times and kind != "events":
        with within("simulate", "times"):
            time = np.minimum(clock.stamps(dataset.elapsed(simulation.times)), clock.end)
        return Table(
            np.tile(time, len(spans)), kind=kind, name=name, series=np.repeat(labels, len(time)) if labels else None
        )
    shape = (len(spans), 0 if kind == "events" else simulation.points)
    even = np.broadcast_to((np.arange(shape[1]) + 0.5) / max(shape[1], 1), shape)
    fractions = even if simulation.spacing == "even" else np.sort(generator.random(shape))
    fractions = np.broadcast_to(np.linspace(0, 1, shape[1]), shape) if simulation.spacing == "ends" else fractions
    time = np.minimum(clock.stamps((spans[:, :1] + fractions * np.diff(spans)).ravel()), clock.end)
    return Table(time, kind=kind, name=name, series=np.repeat(labels, shape[1]) if labels else None)


def _check_size(conditions: Problem) -> None:
    nodes, series = rough_node_count(conditions, _PLAN), conditions.dataset.series_count
    candidates = _CANDIDATES if conditions.points or conditions.accruals else 0
    check_count("time steps in all series", series * nodes, "simulate")
    check_memory({("simulate",): 2 * nodes * (series + candidates) * (conditions.diffusion.dimension + 1)})


def _held_at(parameter: Parameter, value: float) -> Parameter:
    """A parameter that varies keeps its range and its prior, since they set the scale on which it varies."""
    if parameter.spread is None:
        return Parameter(start=value, learn=False)
    return replace(parameter, start=value, learn=False)


def simulate(
    simulation: Simulation,
    seed: int,
    blanks: Mapping[str, str],
    *,
    likelihoods: Sequence[Likelihood],
    parameters: Mapping[str, Parameter],
    quantities: Mapping[str, Any] | None = None,
    **parts: Any,
) -> Problem:
    """A problem whose data are drawn from its own model, and which keeps the `Truth` behind them.

    Args:
        seed: The study's seed, used unless `simulation` has its own.
        blanks: The kind of each table that has no file, by its name.
        quantities: They play no part in the drawing, and get true values too.
        parts: The other arguments of `Problem`.
    """
    values = simulation.truth(parameters)
    seed = seed if simulation.seed is None else simulation.seed
    generator = np.random.default_rng(seed)
    true = {name: _held_at(parameters[name], value) for name, value in values.items()}
    bare = Problem(likelihoods=(), parameters=true, starts_at_mean=True, **parts)
    labels = bare.dataset.labels or tuple(
        str(number + 1) for number in range(simulation.series) if simulation.series > 1
    )
    bare = replace(bare, series=labels)  # Naming the series keeps one that draws no event.
    key, rows = ("times", len(simulation.times)) if simulation.times else ("points", simulation.points)
    tables = sum(kind != "events" for kind in blanks.values())
    check_count("simulated rows", rows * tables * bare.dataset.series_count, "simulate", key)
    added = [_blank_table(simulation, *blank, bare.dataset, generator) for blank in blanks.items()]
    bare = replace(bare, tables=[*bare.tables, *added])

    observers = {}
    for index, likelihood in enumerate(likelihoods):
        with within("likelihood", index):
            observers[index] = likelihood.reads_data(bare.dataset)
    conditions = replace(
        bare, likelihoods=[Likelihood() if observers[index] else each for index, each in enumerate(likelihoods)]
    )
    _check_size(conditions)
    discretised = lay_out(conditions, initial_meshes(conditions, _PLAN))
    time = np.asarray(discretised.series.time)
    paths = (
        np.asarray(_draw(None, discretised, np.int64(seed))) if bare.diffusion.states else np.zeros((*time.shape, 0))
    )
    if not np.isfinite(paths).all():
        series, node, _ = np.argwhere(~np.isfinite(paths))[0]
        cause = "overflowed or became undefined"
        if conditions.points:
            cause += ", or no path could pass the gates"
        place = "" if conditions.points or conditions.accruals else f" {bare.describe(series, time[series, node])}"
        raise InputError(f"The simulated path {cause}{place}. Check the prior, or shorten the window.", ("simulate",))

    written, own_values = bare.effects.written_paths(paths), bare.effects.own_values(paths[:, 0])
    dataset = bare.dataset
    draw = Draw(list(time), list(written if bare.written.states else paths), generator, own_values)
    for index in filter(observers.get, observers):
        with within("likelihood", index):
            table = likelihoods[index].simulate(dataset, draw)
        dataset = replace(dataset, tables=[table if each.name == table.name else each for each in dataset.tables])
    problem = replace(bare, likelihoods=likelihoods, tables=dataset.tables, quantities=quantities or {})
    signals = np.asarray(_signals(None, lay_out_prior(problem, list(time)), paths))
    truth = Truth(
        time=time,
        path=written,
        signals=signals[..., [problem.signals.index(each) for each in problem.shown_signals]],
        states=problem.written.states,
        signal_names=[signal.name for signal in problem.shown_signals],
        values=values,
        own_values=own_values,
    )
    return replace(problem, parameters=parameters, starts_at_mean=False, truth=truth)
