"""The path of one series at given values of its outer effects: by the Kalman filter if it can be, or else by a mode."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.gaussian.posterior import paths_through_exact_values, posterior_chain, sample_paths
from engines.inference.gaussian.smoothing import SEQUENTIAL, exact_marginals, exact_part, log_normaliser
from engines.methods.laplace import exact
from engines.methods.laplace.chain import Chain
from engines.methods.laplace.effects import given, outer_effects
from engines.methods.laplace.marginals import Marginals, marginals
from engines.methods.laplace.mode import Mode, find_mode
from engines.methods.laplace.terms import Posterior
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import has_exact_values
from engines.numerics.quadrature import hermite

# The nodes along each axis of the rule, by the number of effects: with the Kalman filter inside, and with a mode.
_HERMITE_NODES = {1: (15, 7), 2: (7, 5), 3: (5, 4), 4: (4, 4)}
_SETTLED = 1e-7

Values = Float[Array, "points k"]
"""The outer effects at each point of the rule, on their unconstrained scale."""


class Inner:
    """The model given its outer effects, and the Gauss-Hermite rule over those, for a standard normal law."""

    def __init__(self, whole: Model) -> None:
        self.whole, self.outer = whole, outer_effects(whole)
        self.model = given(whole, self.outer)
        self.is_gaussian = self.model.is_gaussian
        self.points, self.weights = hermite(len(self.outer), _HERMITE_NODES[len(self.outer)][not self.is_gaussian])

    def law(self, series: Series, parameters: Scope) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The mean and the sd of the outer effects between series."""
        mean, sd = self.whole.diffusion.initial(scope_at(series.data, 0, parameters))
        places = jnp.array([self.whole.diffusion.states.index(state) for state in self.outer])
        return mean[places], jnp.abs(sd[places])

    def scope(self, parameters: Scope, value: Float[Array, " k"]) -> Scope:
        """The parameters, and the outer effects at one `value`."""
        return {**parameters, **{state: value[index] for index, state in enumerate(self.outer)}}

    def blank(self, capacity: int) -> Mode | None:
        """A search with no path yet, for each point of the rule. The Kalman filter needs none."""
        return None if self.is_gaussian else jax.vmap(lambda _: Mode.blank(self.model, capacity))(self.weights)

    def _each(self, function: Any, arguments: Any) -> Any:
        """Only scalar filters gain by running side by side."""
        if self.is_gaussian and self.model.diffusion.dimension == 1:
            return jax.vmap(function)(arguments)
        return jax.lax.map(function, arguments)

    def log_evidences(
        self, series: Series, parameters: Scope, values: Values, modes: Mode | None, most_steps: Any, is_thorough: Any
    ) -> tuple[Float[Array, " points"], Mode | None]:
        """The log evidence at each of `values`, or NaN, and the modes there, which are sought from `modes`."""
        model = self.model

        def by_filter(value: Array) -> Array:
            part = exact_part(model, self.scope(parameters, value), series)
            return log_normaliser(model, series, part, (), SEQUENTIAL)

        def by_mode(own: tuple[Array, Mode]) -> tuple[Array, Mode]:
            value, mode = own
            chain = Chain(model, series, self.scope(parameters, value))
            start = mode._replace(log_evidence=jnp.where(mode.is_settled, mode.log_evidence, jnp.nan))
            mode = find_mode(Posterior.of(chain), start, most_steps, is_thorough, _SETTLED)
            if has_exact_values(model.points):
                mode = mode._replace(fault=jnp.where(mode.is_settled, exact.first_missed(chain, mode.path), mode.fault))
            return jnp.where(mode.is_settled & (mode.fault < 0), mode.log_evidence, jnp.nan), mode

        return (self._each(by_filter, values), None) if modes is None else self._each(by_mode, (values, modes))

    def marginals(
        self,
        series: Series,
        parameters: Scope,
        values: Values,
        modes: Mode | None,
        chosen: Int[Array, " paths"],
        key: PRNGKeyArray,
    ) -> Marginals:
        """The moments and the skew at each of `values`, and one sample path from each point that is `chosen`."""
        model, paths = self.model, len(chosen)

        def by_mode(own: tuple[Array, Mode]) -> Marginals:
            posterior = Posterior.of(Chain(model, series, self.scope(parameters, own[0])))
            return marginals(posterior, own[1].path, own[1].is_settled, key, paths)

        def draw(own: tuple[Array, PRNGKeyArray]) -> Array:
            scope = self.scope(parameters, own[0])
            if has_exact_values(model.points):
                return paths_through_exact_values(model, scope, series, (), own[1], 1)[..., 0]
            return sample_paths(posterior_chain(model, scope, series, ()), own[1], 1)[..., 0]

        if modes is not None:
            found = self._each(by_mode, (values, modes))
            samples = found.samples[chosen, :, :, jnp.arange(paths)] if paths else None
        else:
            moments = self._each(lambda value: exact_marginals(model, self.scope(parameters, value), series), values)
            found = Marginals(moments, None, jnp.zeros_like(moments.mean))
            samples = self._each(draw, (values[chosen], jax.random.split(key, paths))) if paths else None
        return found._replace(samples=None if samples is None else jnp.moveaxis(samples, 0, -1))
