"""A gradient drift with constant noise, rewritten as Brownian motion and likelihood terms (Cseke et al., section 2).

If the drift is f = B grad(phi), where B is the noise's covariance, then by Girsanov's theorem and Ito's lemma the
prior's density against driftless motion is

    exp(phi(x_T) - phi(x_0) - integral (f . B^-1 f / 2 + div f / 2 + d phi / dt) dt).
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.model.data.dataset import Dataset
from engines.model.diffusion import Diffusion, Prior
from engines.model.expressions.algebra import ZERO, is_continuous
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.model.expressions.functions import is_opaque
from engines.model.likelihood import Accrual, Contribution, Likelihood, Points
from engines.model.problem import Problem
from engines.model.terms import VALUE, PointTerm, RunningLoss
from engines.numerics.matrices import inner, product, solve

_LINE_NODES = 24
_TRIALS = 16


def _potential_gradient(diffusion: Diffusion, state: Float[Array, " d"], scope: Scope) -> Float[Array, " d"]:
    """The gradient of phi, which is B^-1 f."""
    noise = diffusion.noise(state, scope)
    return solve(product(noise, noise.T), diffusion.drift(state, scope)[:, None])[0][:, 0]


def _potential(diffusion: Diffusion, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
    """phi at `state`, by quadrature of its gradient along the line from the initial mean."""
    nodes, weights = np.polynomial.legendre.leggauss(_LINE_NODES)
    base, _ = diffusion.initial(scope)
    along = jax.vmap(
        lambda share: inner(_potential_gradient(diffusion, base + share * (state - base), scope), state - base)
    )
    return jnp.sum(weights * along((nodes + 1) / 2)) / 2


def _every_direction(diffusion: Diffusion) -> Directions:
    return Directions.of(*(Formula(("name", state), diffusion.states) for state in diffusion.states))


@dataclass(frozen=True)
class _DriftLoss(RunningLoss):
    diffusion: Diffusion

    def __call__(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        divergence = jnp.trace(jax.jacfwd(self.diffusion.drift)(state, scope))
        loss = (
            inner(self.diffusion.drift(state, scope), _potential_gradient(self.diffusion, state, scope)) + divergence
        ) / 2
        if any("t" in formula.names for formula in self.formulas):
            loss += jax.jacfwd(lambda time: _potential(self.diffusion, state, {**scope, "t": time}))(scope["t"])
        return loss

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (*self.diffusion.dynamics(), *self.diffusion.initial_means)

    @property
    def directions(self) -> Directions:
        return _every_direction(self.diffusion)

    @property
    def degree(self) -> float:
        return math.inf

    @property
    def exponent(self) -> None:
        return None


@dataclass(frozen=True)
class _EndTerm(PointTerm):
    """`scope[VALUE]` is -1 at the window's start and 1 at its end."""

    diffusion: Diffusion

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(self.diffusion.dynamics())

    @property
    def directions(self) -> Directions:
        return _every_direction(self.diffusion)

    @property
    def is_bounded(self) -> bool:
        return False

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        return scope[VALUE] * _potential(self.diffusion, state, scope)


@dataclass(frozen=True, kw_only=True)
class _Driftless(Prior):
    original: Diffusion

    def build(self) -> Diffusion:
        return replace(self.original, drift_rows=(Formula(ZERO, self.original.states),) * self.original.dimension)


@dataclass(frozen=True, kw_only=True)
class _Drift(Likelihood):
    original: Diffusion

    def contribute(self, dataset: Dataset) -> Contribution:
        count = dataset.series_count
        window = [0.0, dataset.clock.length]
        signs = {VALUE: np.tile([-1.0, 1.0], count)}
        ends = Points(_EndTerm(self.original), np.tile(window, count), np.repeat(np.arange(count), 2), signs)
        loss = _DriftLoss(self.original.drift_rows[0], self.original)
        return Contribution([ends], [Accrual(loss, np.tile(window, (count, 1)))])


def with_drift_as_loss(problem: Problem) -> Problem:
    """The same posterior and evidence, over a linear prior. `why_not_gradient` must have no objection."""
    likelihoods = [*problem.likelihoods, _Drift(original=problem.diffusion)]
    return replace(problem, prior=_Driftless(original=problem.diffusion), likelihoods=likelihoods)


def why_not_gradient(problem: Problem) -> str | None:
    """A clause that says why Girsanov's theorem cannot turn the drift into terms, or None if it can."""
    diffusion = problem.diffusion
    if not diffusion.has_constant_noise or any(diffusion.positive):
        return "the noise depends on the state" if not diffusion.has_constant_noise else "a state must stay positive"
    if any(diffusion.flat):
        return "the drift is not linear, and the initial law is flat"
    if problem.dataset.columns_in(diffusion.formulas()):
        return "the drift is not linear, and the prior names a column"
    if any("t" in entry.names for row in diffusion.noise_rows for entry in row):
        return "the drift is not linear, and the noise changes with time"
    if not all(is_continuous(formula.tree, [*diffusion.states, "t"]) for formula in diffusion.drift_rows):
        if any(is_opaque(formula.tree) for formula in diffusion.drift_rows):
            return "the drift is a Python function that is not known to be linear or continuous"
        return "the drift is not linear, and jumps"
    return _why_not_at_random_points(problem)


def _why_not_at_random_points(problem: Problem) -> str | None:
    """A field is a gradient if its Jacobian is symmetric. That must hold wherever the learned parameters go."""
    diffusion = problem.diffusion
    generator = np.random.default_rng(0)
    scope = problem.dataset.scope(generator.uniform(0, problem.clock.length, _TRIALS), {})
    for domain in problem.model.space.domains:
        if domain.name in problem.learned:
            margin = min(
                scope[domain.name] - domain.low, domain.high - scope[domain.name], abs(scope[domain.name]) or 1
            )
            scope[domain.name] = scope[domain.name] + margin * generator.uniform(-0.5, 0.5, _TRIALS)

    def values(formulas: tuple[Formula, ...], states: np.ndarray) -> Float[np.ndarray, "trials k"]:
        named = scope | dict(zip(diffusion.states, states.T, strict=True))
        return np.stack([np.broadcast_to(each.on_host(named), _TRIALS) for each in formulas], axis=1)

    anywhere = np.zeros((_TRIALS, diffusion.dimension))
    noise = np.stack([values(row, anywhere) for row in diffusion.noise_rows], axis=1)
    lengths = np.linalg.norm(noise, axis=2)
    if not lengths.all() or (np.linalg.matrix_rank(noise / lengths[..., None]) < diffusion.dimension).any():
        return "the drift is not linear, and some direction has no noise"
    if diffusion.dimension == 1:
        return None
    scale = np.abs(values(diffusion.initial_sds, anywhere)) + lengths * math.sqrt(problem.clock.length) / 10
    states = values(diffusion.initial_means, anywhere) + scale * generator.normal(size=anywhere.shape)
    nudges = [1e-5 * scale * axis for axis in np.eye(diffusion.dimension)]
    rises = [
        values(diffusion.drift_rows, states + each) - values(diffusion.drift_rows, states - each) for each in nudges
    ]
    jacobian = scale[:, :, None] * np.linalg.solve(noise @ noise.transpose(0, 2, 1), np.stack(rises, axis=2))
    asymmetry = np.abs(jacobian - jacobian.transpose(0, 2, 1)).max(axis=(1, 2))
    if np.any(asymmetry > 1e-5 * np.abs(jacobian).max(axis=(1, 2))):
        return "the drift is neither linear nor the gradient of a potential"
    return None
