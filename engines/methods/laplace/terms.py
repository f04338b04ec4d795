"""The log density that each node adds to the path: the initial law and the likelihoods, with their expansions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from engines.methods.laplace.chain import Chain, Node, Point
from engines.methods.laplace.exact import SMALL_SD, with_small_sd
from engines.methods.laplace.volatility import log_tilts
from engines.model.discretisation.bins import log_poisson
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.rows import Rows
from engines.model.expressions.formula import Scope
from engines.model.terms import VALUE, PointTerm
from engines.numerics.matrices import factorise, product
from engines.numerics.pytrees import tree_where

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


class Expansion(NamedTuple):
    """A log density about a point, to second order. The precision is minus the Hessian, or a stand-in for it."""

    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    precision: Float[Array, "size size"]


def expand(function: Callable[[Point], Array], point: Point) -> Expansion:
    """By forward differentiation, which any function allows, and which a branch that is not taken cannot spoil."""

    def first(at: Point) -> tuple[Array, Any]:
        gradient, value = jax.jacfwd(lambda inside: (function(inside),) * 2, has_aux=True)(at)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(first, has_aux=True)(point)
    return Expansion(value, gradient, -hessian)


def _made_concave(found: Expansion, is_concave: Bool[Array, ""]) -> Expansion:
    root, _ = factorise(found.precision)
    return found._replace(precision=jnp.where(is_concave, product(root, root.T), found.precision))


def _sum(parts: list[Any]) -> Any:
    return jax.tree.map(lambda first, *others: sum(others, first), *parts)


@dataclass(eq=False)
class InitialLaw:
    """The density of the first point. A state whose sd is zero, and every running sum, `is_known` to be at `centre`.

    `centre` and `scale` are otherwise the mode and the sd of that density's normal approximation.
    """

    chain: Chain

    def __post_init__(self) -> None:
        chain, diffusion = self.chain, self.chain.model.diffusion
        mean, sd = diffusion.initial(scope_at(chain.series.data, 0, chain.parameters))
        self._mean, sd = (jnp.pad(each, (0, chain.size - chain.states)) for each in (mean, jnp.abs(sd)))
        self.is_flat = np.pad(np.array(diffusion.diffuse, bool), (0, chain.size - len(diffusion.diffuse)))
        self.is_known = (sd == 0) & ~self.is_flat
        self._has_density, self._sd = sd != 0, jnp.where(sd == 0, 1.0, sd)

        mode = jnp.where(sd == 0, self._mean, (self._mean + jnp.hypot(self._mean, 2 * sd)) / 2)
        self.centre = jnp.where(chain.is_logarithm, jnp.log(mode), self._mean)
        self.scale = jnp.where(chain.is_logarithm, sd / jnp.hypot(mode, sd), sd)
        self._log_normaliser = jnp.log(self._sd) + _LOG_ROOT_TWO_PI
        if chain.is_logarithm.any():
            self._log_normaliser += jnp.where(chain.is_logarithm, log_ndtr(self._mean / self._sd), 0.0)

    def expansion(self, point: Point, is_concave: Any) -> Expansion:
        """A positive state's normal law is cut off at zero, and its logarithm brings a Jacobian."""
        is_logarithm = self.chain.is_logarithm
        state = jnp.where(is_logarithm, jnp.exp(point), point)
        slope, score = jnp.where(is_logarithm, state, 1.0) / self._sd, (state - self._mean) / self._sd
        value = jnp.where(is_logarithm, point, 0.0) - score**2 / 2 - self._log_normaliser
        precision = slope**2 + is_logarithm * jnp.where(is_concave, 1.0, slope * score)
        value, gradient, precision = tree_where(
            self._has_density, (value, is_logarithm - slope * score, precision), (0.0, 0.0, 0.0)
        )
        return Expansion(value.sum(), gradient, jnp.diag(precision))


@dataclass(eq=False)
class Likelihood:
    """The terms of one series, node by node. A state seen exactly is a measurement with a very small sd."""

    chain: Chain

    def __post_init__(self) -> None:
        model, series = self.chain.model, self.chain.series
        self._tilts = log_tilts(self.chain)
        self._points = [
            (term, with_small_sd(self.chain, term, rows) if term.is_exact else rows)
            for term, rows in zip(model.points, series.points, strict=True)
        ]

    def log_tilt(self, node: Node, point: Point) -> Float[Array, ""]:
        """The part of `value` that only steers the mode, and is no part of the likelihood. See `volatility`."""
        return sum((each(node, point) for each in self._tilts), jnp.zeros(()))

    def _standardised(self, term: PointTerm, scope: Scope, point: Point) -> Float[Array, " 2"]:
        """A measurement's residual in sds, and the log of its sd."""
        assert term.measurement is not None
        state, (mean, sd) = self.chain.state(point), term.measurement
        width = scope[SMALL_SD] if term.is_exact else sd(state, scope)
        return jnp.stack([(scope[VALUE] - mean(state, scope)) / width, jnp.log(width)])

    def _log_density(self, term: PointTerm, scope: Scope, point: Point) -> Float[Array, ""]:
        if not term.is_exact:
            return term.log_density(self.chain.state(point), scope)
        residual, log_sd = self._standardised(term, scope, point)
        return -(residual**2) / 2 - log_sd - _LOG_ROOT_TWO_PI

    def _expand_point(self, is_concave: Any, term: PointTerm, scope: Scope, point: Point) -> Expansion:
        log_density = partial(self._log_density, term, scope)
        if term.measurement is None:
            return _made_concave(expand(log_density, point), is_concave)
        residual, log_sd = jax.jacfwd(partial(self._standardised, term, scope))(point)
        gauss_newton = jnp.outer(residual, residual) + 2 * jnp.outer(log_sd, log_sd)
        if term.is_exact:
            return Expansion(log_density(point), -self._standardised(term, scope, point)[0] * residual, gauss_newton)
        found = expand(log_density, point)
        return found._replace(precision=jnp.where(is_concave, gauss_newton, found.precision))

    def _of_points(self, node: Node, point: Point, function: Callable[..., Any], zero: Any, exact: bool) -> list[Any]:
        """`function` of each point term that has a row at `node`, and otherwise `zero`."""

        def of_term(term: PointTerm, rows: Rows) -> Any:
            def present() -> Any:
                return function(term, scope_at(rows.data, rows.at_node[node], self.chain.parameters), point)

            return jax.lax.cond(rows.at_node[node] >= 0, present, lambda: zero)

        return [of_term(term, rows) for term, rows in self._points if exact or not term.is_exact]

    def _others(self, node: Node) -> list[Callable[[Point], Array]]:
        """The log factors of the running losses and of the counts in bins, and any tilts."""
        chain = self.chain

        def of_loss(index: int, point: Point) -> Array:
            weight, data = chain.series.losses[index]
            loss = chain.model.losses[index](chain.state(point), scope_at(data, node, chain.parameters))
            return jnp.where(weight[node] > 0, -weight[node] * loss, 0.0)

        def of_bin(index: int, point: Point) -> Array:
            binned = chain.series.bins[index]
            expected = point[chain.states + index] + chain.shares(node, point)[0, index]
            return jnp.where(binned.closes[node], log_poisson(binned.count[node], expected), 0.0)

        losses = [partial(of_loss, index) for index in range(len(chain.model.losses))]
        bins = [partial(of_bin, index) for index in range(len(chain.model.bins))]
        return [*losses, *bins, *(partial(each, node) for each in self._tilts)]

    def value(self, node: Node, point: Point, exact: bool = True) -> Float[Array, ""]:
        """The log likelihood at `node`, with or without the `exact` measurements."""
        zero = jnp.zeros(())
        points = self._of_points(node, point, self._log_density, zero, exact)
        return _sum([zero, *points, *(each(point) for each in self._others(node))])

    def expansion(self, node: Node, point: Point, is_concave: Any) -> Expansion:
        """With `is_concave`, each term's precision is replaced by one that cannot be negative."""
        zero = Expansion(jnp.zeros(()), jnp.zeros(len(point)), jnp.zeros((len(point), len(point))))
        points = self._of_points(node, point, partial(self._expand_point, is_concave), zero, exact=True)
        return _sum([zero, *points, *(_made_concave(expand(each, point), is_concave) for each in self._others(node))])


class Posterior(NamedTuple):
    """The parts of the unnormalised posterior of one series."""

    chain: Chain
    initial: InitialLaw
    likelihood: Likelihood

    @classmethod
    def of(cls, chain: Chain) -> "Posterior":
        return cls(chain, InitialLaw(chain), Likelihood(chain))
