"""The forecast of a linear Gaussian model: the filter's last law, carried on by the prior.

At one draw of the parameters it is Gaussian, and over several it is a mixture. The part of the covariance that comes
from the start stays a square root, as in `engines.numerics.wide_start`, so a wide or flat start costs no digits.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.analyses.forecast.mixtures import mixture_of_bands, mixture_of_normals
from engines.inference.bands import gaussian_bands
from engines.inference.gaussian.smoothing import exact_part
from engines.inference.summary import Bands
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import shared_linear_chain
from engines.model.expressions.formula import Formula, Scope
from engines.model.problem import Model
from engines.numerics.matrices import product
from engines.numerics.smoother import Moments
from engines.numerics.transitions import Transition
from engines.numerics.wide_start import augmented_filter
from engines.runtime import Program


class Law(NamedTuple):
    """A Gaussian whose mean is its first column, and whose other columns are a root of more covariance."""

    columns: Float[Array, "*batch d 1+d"]
    covariance: Float[Array, "*batch d d"]

    def pushed(self, transition: Transition) -> "Law":
        """The law one step later."""
        columns = product(transition.matrix, self.columns).at[:, 0].add(transition.offset)
        return Law(columns, transition.push(self.columns[:, 0], self.covariance)[1])

    def of_affine(self, formula: Formula, scope: Scope) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The mean and the variance of an affine `formula` of the state."""
        mean = self.columns[:, 0]
        row = jax.jacfwd(formula)(mean, scope)
        return formula(mean, scope), row @ self.covariance @ row + jnp.sum((row @ self.columns[:, 1:]) ** 2)

    def moments(self) -> Moments:
        """With the covariance in one piece."""
        root = self.columns[..., 1:]
        return Moments(self.columns[..., 0], self.covariance + root @ root.swapaxes(-1, -2))


def is_flat(model: Model) -> Bool[np.ndarray, " d"]:
    """Which states start with Lebesgue measure."""
    return np.array(model.diffusion.diffuse or [False] * model.diffusion.dimension)


def _last_law(model: Model, parameters: Scope, series: Series) -> Law:
    exact = exact_part(model, parameters, series)
    found = augmented_filter(exact.initial, is_flat(model), exact.transitions, exact.readings, exact.potentials)
    columns, (mean, factor, _) = found.columns[-1], found.coefficients
    slopes = columns[:, 1:]
    return Law(jnp.column_stack([columns[:, 0] + slopes @ mean, slopes @ factor]), found.covariance[-1])


@Program
def _carried_on(
    measurements: tuple[tuple[Formula, ...], ...],
    discretised: Discretised,
    future: Discretised,
    data: list[dict[str, Float[Array, " nodes"]]],
    draws: Float[Array, "draws p"],
) -> tuple[Float[Array, "draws nodes k"], Float[Array, "draws nodes k"], Bands | None]:
    """The means and sds of the states, the affine signals and the measurements; and bands of the other signals."""
    model = discretised.model
    past, series = (jax.tree.map(lambda each: each[0], one.series) for one in (discretised, future))
    curved = tuple(formula for formula in model.signals if formula.degree > 1)

    def at_draw(values: Array) -> Any:
        parameters = discretised.named(values)
        transitions = shared_linear_chain(model.diffusion, series, parameters)[1]
        first = _last_law(model, parameters, past)
        laws = jax.lax.scan(lambda law, step: (law.pushed(step), law), first, transitions)[1]

        def at_node(law: Law, covariates: dict[str, Array], rows: list[dict[str, Array]]) -> tuple[Array, Array]:
            found = [law.of_affine(each, covariates | parameters) for each in model.signals if each.degree <= 1]
            for (mean, sd), row in zip(measurements, rows, strict=True):
                centre, variance = law.of_affine(mean, row | parameters)
                found.append((centre, variance + sd(law.columns[:, 0], row | parameters) ** 2))
            means, variances = jnp.array(found, float).reshape(-1, 2).T
            states = law.moments()
            return jnp.append(states.mean, means), jnp.sqrt(jnp.maximum(jnp.append(states.variance, variances), 0))

        others = None
        if curved:
            only_curved = replace(future, model=replace(future.model, signals=curved))
            others = gaussian_bands(only_curved, parameters, jax.tree.map(lambda each: each[None], laws.moments()))[1]
        return *jax.vmap(at_node)(laws, series.data, data), jax.tree.map(lambda each: each[0], others)

    return jax.lax.map(at_draw, draws)


def exact_bands(
    discretised: Discretised,
    future: Discretised,
    measurements: tuple[tuple[Formula, ...], ...],
    data: list[dict[str, Float[np.ndarray, " nodes"]]],
    draws: Float[np.ndarray, "draws p"],
) -> tuple[Bands, Bands, Bands]:
    """The bands of one series' states, signals and measurements at the future nodes.

    Args:
        discretised: The series that was fitted.
        future: Its prior from the end of the fit on.
        measurements: The mean and the sd of each measured column.
        data: What each of those reads at the future nodes.
        draws: Of the parameters.
    """
    means, sds, curved = jax.device_get(_carried_on(measurements, discretised, future, data, draws))
    normal, model = mixture_of_normals(means, sds), discretised.model
    is_curved = np.array([formula.degree > 1 for formula in model.signals], bool)
    ends = np.cumsum([model.diffusion.dimension, np.sum(~is_curved)])
    path, signals, measured = map(Bands._make, zip(*(np.split(each, ends, axis=1) for each in normal), strict=True))
    if curved is not None:
        places = np.argsort(np.argsort(is_curved, kind="stable"))
        signals = jax.tree.map(lambda *both: np.concatenate(both, axis=1)[:, places], signals, mixture_of_bands(curved))
    return path, signals, measured
