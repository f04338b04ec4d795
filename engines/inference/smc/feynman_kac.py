"""A diffusion and its terms as a Feynman-Kac model for the particle filter, with the bootstrap proposal."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.smc.filter import PerParticle, Points
from engines.model.discretisation.discretised import Series, log_weight, scope_at
from engines.model.discretisation.dynamics import factors_of, linear_chain, step_lengths
from engines.model.discretisation.steps import Start, Step, gaussian_step, natural, rough_step, tilted_noise
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import VALUE
from engines.numerics.entries import unpack
from engines.numerics.matrices import apply, product
from engines.numerics.noise import standard_normals
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Potential
from engines.numerics.transitions import Transition


@dataclass(eq=False)
class Bootstrap:
    """Particles are in working coordinates, and move as the prior does. Subclasses pull them towards the data.

    Derivatives in the parameters hold the proposal's noise fixed, or with `holds_path` the particles themselves.
    """

    model: Model
    series: Series
    parameters: Scope
    scheme: str
    holds_path: bool = False

    def __post_init__(self) -> None:
        diffusion, series = self.model.diffusion, self.series
        self.capacity = len(series.time)
        self.lengths = step_lengths(series)
        self.initial = Start(diffusion, *diffusion.initial(scope_at(series.data, 0, self.parameters)))
        none = jnp.zeros(self.capacity, bool)
        self._observed = sum((rows.at_node >= 0 for rows in series.points), none)
        pairs = zip(self.model.points, series.points, strict=True)
        self.measured = sum((rows.at_node >= 0 for term, rows in pairs if term.measurement), none)
        is_used = self._observed | (jnp.roll(self.lengths, 1) > 0)
        self.last = jnp.max(jnp.arange(self.capacity) * is_used)
        self._exact = None
        if not diffusion.why_not_gaussian():
            matrix, offset, covariance = linear_chain(diffusion, series, self.parameters)[1]
            self._exact = matrix, offset, factors_of(diffusion, series, covariance)

    def step(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Step:
        """The prior's Gaussian step from `point` at `node`."""
        if self._exact is not None:
            matrix, offset, factor = (each[node] for each in self._exact)
            return Step(apply(matrix, point) + offset, factor)
        scope = scope_at(self.series.data, node, self.parameters)
        return gaussian_step(self.model.diffusion, scope, point, self.lengths[node], self.scheme)

    def linear_step(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Transition:
        """The step from `node`, roughly, as a linear function of the displacement from `point`."""
        if self._exact is not None:
            matrix, offset, factor = (each[node] for each in self._exact)
            return Transition(matrix, apply(matrix, point) + offset, product(factor, factor.T))
        scope = scope_at(self.series.data, node, self.parameters)

        def mean(at: Array) -> tuple[Array, tuple[Array, Array]]:
            moments = rough_step(self.model.diffusion, scope, at, self.lengths[node], self.scheme)
            return moments[0], moments

        matrix, moments = jax.jacfwd(mean, has_aux=True)(point)
        still = Transition(jnp.eye(len(point)), point, jnp.zeros_like(matrix))
        return tree_where(self.moves(node), Transition(matrix, *moments), still)

    def misfits(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Float[Array, " channels"]:
        """How many sds each Gaussian measurement at `node` lies from what `point` predicts; zero if it is missing."""
        state, found = natural(self.model.diffusion, point), []
        for term, rows in zip(self.model.points, self.series.points, strict=True):
            if term.measurement:
                (mean, sd), scope = term.measurement, scope_at(rows.data, rows.at_node[node], self.parameters)
                misfit = (scope[VALUE] - mean(state, scope)) / sd(stop_gradient(state), scope)
                found.append(jnp.where(rows.at_node[node] >= 0, misfit, 0.0))
        return jnp.array(found, float)

    def linearised(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Potential:
        """The measurements at `node` as a potential on the displacement from `point`. Gauss-Newton keeps it proper."""
        jacobian = jax.jacfwd(self.misfits, 1)(node, point)
        pull = -jnp.sum(jacobian * self.misfits(node, point)[:, None], axis=0)
        potential = Potential(jnp.sum(jacobian[:, :, None] * jacobian[:, None, :], axis=0), pull)
        return jax.tree.map(
            lambda each: jnp.where(jnp.isfinite(potential.precision.sum() + pull.sum()), each, 0.0), potential
        )

    def pull(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step) -> Potential | None:
        """A Gaussian approximation to the likelihood of later data, which tilts `step`; None for no tilt.

        It is a function of the displacement from the step's mean.
        """
        return None

    def initial_pull(self) -> Potential | None:
        """The like of `pull` for the start, as a function of the initial law's standard normal noise."""
        return None

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        pull = self.initial_pull()

        def one(draw: Array) -> tuple[Array, Array]:
            noise, correction = tilted_noise(jnp.eye(len(draw)), *pull, draw) if pull else (draw, jnp.zeros(()))
            point = self.initial.point(noise)
            if self.holds_path:
                point = jnp.where(self.initial.sd > 0, stop_gradient(point), point)
                return point, _held(correction, self.initial.log_density(point))
            return point, correction

        return jax.vmap(one)(jax.random.normal(key, (count, self.model.diffusion.dimension)))

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        def one(point: Array, draw: Array) -> tuple[Array, Array]:
            step = self.step(node, point)
            pull = self.pull(node, point, step)
            noise, correction = tilted_noise(step.factor, *pull, draw) if pull else (draw, jnp.zeros(()))
            later = step.taken(noise)
            if self.holds_path:
                return stop_gradient(later), _held(correction, step.log_density(stop_gradient(later)))
            return later, correction

        def noise() -> Array:
            return standard_normals(key, points.shape)

        # The branch keeps XLA from fusing the noise with the step, which would make it one number at a time.
        draws = jax.lax.cond(self.moves(node), noise, lambda: jnp.zeros(points.shape, jnp.float32))
        return jax.vmap(one)(points, draws.astype(points.dtype))

    def log_potential(self, node: Int[Array, ""], points: Points) -> PerParticle:
        def each() -> PerParticle:
            states = natural(self.model.diffusion, points)
            return jax.vmap(lambda state: log_weight(self.model, self.series, self.parameters, node, state))(states)

        return each() if self.model.losses else jax.lax.cond(self._observed[node], each, lambda: jnp.zeros(len(points)))

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        return jnp.zeros(len(points))

    def log_evidence_so_far(self, log_totals: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The filter's totals themselves, since there is no twisting function to take out."""
        return log_totals

    def is_observed(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self._observed[node]

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return jnp.ones((), bool)

    def moves(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self.lengths[node] > 0

    def log_transition(self, node: Int[Array, ""], point: Float[Array, " d"], later: Float[Array, " d"]) -> Array:
        return self.step(node, point).log_density(later)


def quadratic_twist(
    potential: Potential, origin: Float[Array, " d"], points: Points, by_entries: bool = False
) -> PerParticle:
    """The log of a Gaussian twisting function at each particle.

    Args:
        potential: The function, of the displacement from `origin`.
        origin: The point about which the model was linearised.
        points: The particles.
        by_entries: Write the products out entry by entry, which is faster for many particles in few dimensions.
    """
    if not by_entries:
        return jax.vmap(potential.log_at)(points - origin)
    precision, shift = unpack(potential.precision), unpack(potential.shift)

    def log_at(point: Array) -> Array:
        away = unpack(point) - unpack(origin)
        return (shift - precision @ away / 2) @ away

    return jax.vmap(log_at)(points)


def _held(correction: Float[Array, ""], log_prior: Float[Array, ""]) -> Float[Array, ""]:
    """Fisher's identity (eq. 3.2): the value of the correction, with the derivatives of the prior's density."""
    return stop_gradient(correction - log_prior) + log_prior
