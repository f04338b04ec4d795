"""The law that closes the moment equations (Wildner and Koeppl, A2.1).

It is Gaussian in working coordinates: the logarithm of each log-normal state, and each other state as it is.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from engines.inference.bands import gaussian_bands
from engines.inference.gaussian.sites import log_factor
from engines.inference.summary import LEVELS, Bands
from engines.model.discretisation.discretised import Discretised
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.model.expressions.syntax import substituted
from engines.model.terms import PointTerm, RunningLoss
from engines.numerics.matrices import factorise, product
from engines.numerics.quadrature import Frame, cubature, hermite
from engines.numerics.smoother import Moments


@dataclass(frozen=True)
class Closure:
    """A law with given moments, in which the states marked by `is_log` are log-normal and the others Gaussian."""

    is_log: tuple[bool, ...]

    def _where_log(self, if_so: Any, otherwise: Any) -> Array:
        return jnp.where(np.array(self.is_log), if_so, otherwise)

    @property
    def _both_log(self) -> Bool[np.ndarray, "d d"]:
        return np.outer(self.is_log, self.is_log)

    def working(self, moments: Moments) -> Moments:
        """The Gaussian whose image has these moments. NaN if a log-normal state has no positive mean."""
        if not any(self.is_log):
            return moments
        scale = self._where_log(moments.mean, 1.0)
        relative = moments.covariance / jnp.outer(scale, scale)
        covariance = jnp.where(self._both_log, jnp.log1p(jnp.where(self._both_log, relative, 0.0)), relative)
        return Moments(self._where_log(jnp.log(scale) - jnp.diagonal(covariance) / 2, moments.mean), covariance)

    def natural(self, working: Moments) -> Moments:
        """The inverse of `working`."""
        if not any(self.is_log):
            return working
        scale = jnp.exp(self._where_log(working.mean + working.variance / 2, 0.0))
        of_logs = jnp.where(self._both_log, working.covariance, 0.0)
        relative = jnp.where(self._both_log, jnp.expm1(of_logs), working.covariance)
        return Moments(self._where_log(scale, working.mean), relative * jnp.outer(scale, scale))

    def state(self, point: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The state that a point in working coordinates stands for."""
        return self._where_log(jnp.exp(self._where_log(point, 0.0)), point) if any(self.is_log) else point

    def states_at(self, moments: Moments, standard: Float[np.ndarray, "points d"]) -> Float[Array, "d points"]:
        """The states at the quadrature nodes `standard`, which are those of a rule for the standard normal."""
        mean, covariance = self.working(moments)
        rows = mean[:, None] + product(factorise(covariance)[0], jnp.asarray(standard.T))
        return jnp.stack([jnp.exp(row) if is_log else row for row, is_log in zip(rows, self.is_log, strict=True)])

    def in_working(self, formula: Formula) -> Formula:
        """The same formula, as a function of the working coordinates."""
        pairs = zip(formula.states, self.is_log, strict=True)
        return replace(
            formula, tree=substituted(formula.tree, {s: ("exp", ("name", s)) for s, is_log in pairs if is_log})
        )

    def expected_log(self, term: PointTerm | RunningLoss, working: Moments, scope: Scope) -> Float[Array, ""]:
        """The expected log likelihood of a term, which is the F of eq. 13. For a loss it is over one unit of time."""
        directions = Directions.of(*map(self.in_working, term.formulas))
        frame = Frame.along(working, directions.matrix(scope))
        is_quadratic = term.degree <= 2 and not any(self.is_log)
        if directions.rank == 1 and not is_quadratic:
            nodes, weights = hermite(1)
        else:
            nodes, weights = cubature(directions.rank, is_quadratic)
        return weights @ jax.vmap(lambda standard: log_factor(term, scope, self.state(frame.state(standard))))(nodes)

    def bands(self, discretised: Discretised, parameters: Scope, moments: Moments) -> tuple[Bands, Bands]:
        """The bands of the states and those of the signals, given `moments` over series and nodes."""
        model = replace(discretised.model, signals=tuple(map(self.in_working, discretised.model.signals)))
        path, signals = gaussian_bands(
            replace(discretised, model=model), parameters, jax.vmap(jax.vmap(self.working))(moments)
        )
        quantiles = self.state(path.mean + path.sd * scipy.special.ndtri(LEVELS)[:, None, None, None])
        return Bands(moments.mean, jnp.sqrt(jnp.maximum(moments.variance, 0)), jnp.moveaxis(quantiles, 0, -1)), signals

    def density(self, moments: Moments, values: Float[Array, "d points"]) -> Float[Array, "d points"]:
        """The marginal density of each state at its row of `values`."""
        working, is_log = self.working(moments), np.array(self.is_log)[:, None]
        stretch = jnp.where(is_log & (values > 0), values, 1.0)
        points = jnp.where(is_log, jnp.log(stretch), values)
        density = jax.scipy.stats.norm.pdf(points, working.mean[:, None], working.variance[:, None] ** 0.5) / stretch
        return jnp.where(is_log & (values <= 0), 0.0, density)
