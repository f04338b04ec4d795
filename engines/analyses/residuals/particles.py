"""The one-step predictions of any model, by a bootstrap particle filter that runs on the host.

The particles must follow the prior between observations, since their law just before each is the prediction. So they
cannot be guided, and an observation too sharp for them is taken in by `cloud.update` instead.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from engines.analyses.residuals.cloud import Cloud, jittered, update
from engines.analyses.residuals.filtered import Filtered, Prediction
from engines.analyses.residuals.ranks import moments, normal_score
from engines.errors import InputError
from engines.inference.summary import LEVELS, Bands
from engines.model.diffusion import Diffusion
from engines.model.discretisation.bins import Side
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import advance, draw_initial
from engines.model.expressions.formula import Formula, Scope
from engines.model.laws import Beyond, Law, Normal, Poisson
from engines.model.problem import Problem
from engines.model.terms import SIDE, VALUE, BinTerm, PointTerm
from engines.runtime import Program

_NODES_IN_TURN = 50
_FAR = 3.0  # Beyond this normal score, a rescued observation has too few particles near it to be ranked among them.
_KERNEL = 0.15  # The width of the kernel about an exact value, in sd of its prediction.
_KNOWN = 1e-12  # A prediction with less than this share of its mean as its sd is certain.
_TINY, _HUGE = 1e-300, 1e100


@Program.light
def _started(constants: tuple[Diffusion, int], scope: Scope, seed: Array) -> Float[Array, "particles d"]:
    return draw_initial(constants[0], scope, jax.random.key(seed), constants[1])


@Program
def _advanced(diffusion: Diffusion, step: Series, parameters: Scope, states: Array, seed: Array) -> Array:
    return advance(diffusion, step, parameters, jax.numpy.zeros((), int), states, jax.random.key(seed))


@Program.light
def _log_factor(term: PointTerm, scope: Scope, states: Array) -> Float[Array, " particles"]:
    return jax.vmap(lambda state: term.log_density(state, scope))(states)


class ParticleFilter:
    """The filter for the only series of `discretised`, at its `values`.

    A particle holds the states, with logarithms for the positive ones. After those comes, for each term of counts in
    bins, the logarithm of the count that it expects so far in the open bin.

    Args:
        problem: What was discretised.
        discretised: One series, in NumPy's arrays.
        count: The number of particles.
        generator: The source of all randomness, the ranks of counts included.
        flat_start: The mean and sd of each state that stand in for a flat initial law.
    """

    def __init__(
        self,
        problem: Problem,
        discretised: Discretised,
        count: int,
        generator: np.random.Generator,
        flat_start: tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]],
    ) -> None:
        self._problem, self._model, self._generator = problem, discretised.model, generator
        self._series: Any = jax.tree.map(lambda each: each[0], discretised.series)
        self._parameters: dict[str, Any] = dict(zip(problem.parameters, np.asarray(discretised.values), strict=True))
        diffusion = self._model.diffusion
        self._size, self._is_positive = diffusion.dimension, np.array(diffusion.positive)
        self._unpredictable = sum(diffusion.diffuse)  # Each flat state uses up one observation.
        self._rescues = 0

        states = np.array(_started((diffusion, count), self._scope(self._series.data, 0), self._seed()))
        for index in np.flatnonzero(diffusion.diffuse):
            states[:, index] = generator.normal(flat_start[0][index], flat_start[1][index], count)
        self._cloud = np.full((count, self._size + len(self._model.bins)), np.log(_TINY))
        self._set_states(states)

    def run(self) -> Iterator[Filtered | None]:
        """Filter the series, and yield the answer last. Each None before it is a pause, to take turns with others."""
        series, model = self._series, self._model
        nodes = len(series.time)
        predicted = np.full((len(model.points) + len(model.bins), len(Prediction._fields), nodes), np.nan)
        bands: Any = np.empty((nodes, self._size + len(model.signals), 2 + len(LEVELS)))
        padding = 1 + max(
            [np.searchsorted(series.time, series.time[-1])]
            + [np.flatnonzero(rows.at_node >= 0).max(initial=0) for rows in series.points]
        )
        for node in range(padding):
            try:
                with np.errstate(all="ignore"):
                    self._visit(node, predicted[..., node])
                    bands[node] = self._bands(node)
                    self._leave(node)
            except InputError as error:
                place = self._problem.describe(int(series.number), float(series.time[node]))
                raise InputError(f"The forward filter stopped {place}, since {error.message}.") from None
            if node % _NODES_IN_TURN == 0:
                yield None
        bands[padding:] = bands[padding - 1]
        parts = bands[:, : self._size], bands[:, self._size :]
        path, signals = (Bands(each[..., 0], each[..., 1], each[..., 2:]) for each in parts)
        yield Filtered(path, signals, [Prediction(*each) for each in predicted], self._rescues)

    def _seed(self) -> Any:
        return self._generator.integers(2**62)

    def _scope(self, data: Mapping[str, Any], index: int) -> dict[str, Any]:
        return {name: column[index] for name, column in data.items()} | self._parameters

    def _states(self, cloud: Cloud) -> Float[np.ndarray, "particles d"]:
        states = cloud[:, : self._size].copy()
        states[:, self._is_positive] = np.exp(states[:, self._is_positive])
        return states

    def _set_states(self, states: Float[np.ndarray, "particles d"]) -> None:
        states[:, self._is_positive] = np.log(np.maximum(states[:, self._is_positive], _TINY))
        self._cloud[:, : self._size] = states

    def _values(self, formula: Formula, scope: Scope, cloud: Cloud) -> Float[np.ndarray, " particles"]:
        named = dict(zip(self._model.diffusion.states, self._states(cloud).T, strict=True))
        return np.broadcast_to(formula.on_host({**scope, **named}), len(cloud))

    def _visit(self, node: int, predicted: Float[np.ndarray, "terms 4"]) -> None:
        """Take in all that happens at a node, and write each observation's prediction into `predicted`."""
        series, model = self._series, self._model
        for loss, (weight, data) in zip(model.losses, series.losses, strict=True):
            if weight[node] > 0:
                self._weigh(partial(self._log_loss, loss.formula, weight[node], self._scope(data, node)))
        for index, (bin_term, binned) in enumerate(zip(model.bins, series.bins, strict=True)):
            self._gather(index, bin_term, binned.before, node)
            if binned.closes[node]:
                predicted[len(model.points) + index] = self._observe(partial(self._bin_law, index), binned.count[node])
                self._cloud[:, self._size + index] = np.log(_TINY)
        for index, (term, rows) in enumerate(zip(model.points, series.points, strict=True)):
            if (row := rows.at_node[node]) < 0:
                continue
            scope = self._scope(rows.data, row)
            if term.is_exact:
                predicted[index] = self._observe_exactly(term.formulas[0], scope)
            elif term.family:
                predicted[index] = self._observe(partial(self._point_law, term, scope), scope[VALUE])
            else:
                self._weigh(partial(self._log_factor, term, scope))

    def _leave(self, node: int) -> None:
        """Move the particles to the next node. Those that overflow are replaced by others."""
        series = self._series
        for index, (term, binned) in enumerate(zip(self._model.bins, series.bins, strict=True)):
            self._gather(index, term, binned.after, node)
        if len(ends := series.time[node : node + 2]) < 2 or ends[0] == ends[1]:
            return
        data = {name: column[node : node + 2] for name, column in series.data.items()}
        step = Series(time=ends, data=data, points=(), losses=(), number=series.number)
        moved = _advanced(self._model.diffusion, step, self._parameters, self._states(self._cloud), self._seed())
        self._set_states(np.array(moved))
        is_sound = (np.abs(self._cloud) < _HUGE).all(axis=1)
        if is_sound.mean() < 0.5:
            raise InputError("most of its particles overflowed")
        if not is_sound.all():
            self._cloud[~is_sound] = self._generator.choice(self._cloud[is_sound], (~is_sound).sum())

    def _log_loss(self, formula: Formula, weight: float, scope: Scope, cloud: Cloud) -> np.ndarray:
        return -weight * self._values(formula, scope, cloud)

    def _log_factor(self, term: PointTerm, scope: Scope, cloud: Cloud) -> np.ndarray:
        return np.asarray(_log_factor(term, scope, self._states(cloud)))

    def _point_law(self, term: PointTerm, scope: Scope, cloud: Cloud) -> Law:
        assert term.family
        law: Any = term.family.of(*(self._values(formula, scope, cloud) for formula in term.formulas))
        return Beyond(law, scope[SIDE]) if SIDE in scope else law

    def _bin_law(self, index: int, cloud: Cloud) -> Law:
        return Poisson.of(np.exp(cloud[:, self._size + index]))

    def _gather(self, index: int, term: BinTerm, side: Side, node: int) -> None:
        """Add half a step of the trapezoid rule to the count that each particle expects."""
        if (weight := side.weight[node]) > 0:
            rate = self._values(term.rate, self._scope(side.data, node), self._cloud)
            expected = float(weight) * term.exposure.on_host(self._scope(side.row, node)) * rate
            column = self._cloud[:, self._size + index]
            column[:] = np.logaddexp(column, np.log(np.fmin(np.fmax(expected, _TINY), _HUGE)))

    def _weigh(self, log_likelihood: Callable[[Cloud], np.ndarray]) -> tuple[float, float | None]:
        self._cloud, log_score, distance = update(self._cloud, log_likelihood, self._generator)
        self._rescues += distance is not None
        return log_score, distance

    def _observe(self, law_of: Callable[[Cloud], Law], value: float) -> tuple[float, ...]:
        """Predict an observation, and then take it in. The answer has the fields of a `Prediction`."""
        law, share = law_of(self._cloud), self._generator.random()
        log_score, distance = self._weigh(lambda cloud: law_of(cloud).log_density(value))
        residual = normal_score(law, value, share)
        if distance is not None and abs(residual) > _FAR:
            # The surprise is split between the state's move and the noise that is left, which are independent.
            left = normal_score(law_of(self._cloud), value, share)
            residual = np.copysign(max(np.hypot(distance, left), _FAR), residual)
        if not self._model.diffusion.has_noise_everywhere:  # Copies of a particle might never part.
            self._cloud = jittered(self._cloud, self._generator)
        if self._unpredictable:
            self._unpredictable -= 1
            return (np.nan,) * len(Prediction._fields)
        return *moments(law), residual, log_score

    def _observe_exactly(self, formula: Formula, scope: Scope) -> tuple[float, ...]:
        """No particle hits an exact value, so each is spread by a narrow kernel. A state is then set to its value.

        The particles are first drawn towards their mean, so that the kernel adds nothing to their variance.
        """
        values = self._values(formula, scope, self._cloud)
        centre, sd = np.nanmean(values), np.nanstd(values)
        if not sd > _KNOWN * abs(centre):
            return (np.nan,) * len(Prediction._fields)

        def law_of(cloud: Cloud) -> Law:
            shrunk = centre + np.sqrt(1 - _KERNEL**2) * (self._values(formula, scope, cloud) - centre)
            return Normal(shrunk, np.full(len(cloud), _KERNEL * sd))

        prediction = self._observe(law_of, scope[VALUE])
        if formula.state:
            states = self._states(self._cloud)
            states[:, formula.states.index(formula.state)] = scope[VALUE]
            self._set_states(states)
        return prediction

    @property
    def states(self) -> Float[np.ndarray, "particles d"]:
        """The particles, which have equal weights. After `run` they are at the window's end."""
        return self._states(self._cloud)

    def _bands(self, node: int) -> Float[np.ndarray, "bands 2+levels"]:
        """The mean, sd and quantiles of each state, and then of each signal."""
        scope = self._scope(self._series.data, node)
        signals = [self._values(formula, scope, self._cloud) for formula in self._model.signals]
        values = np.sort(np.stack([*self._states(self._cloud).T, *signals]), axis=1)
        quantiles = values[:, (np.array(LEVELS) * len(self._cloud)).astype(int)]
        return np.column_stack([values.mean(axis=1), values.std(axis=1), quantiles])
