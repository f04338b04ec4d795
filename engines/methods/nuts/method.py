"""NumPyro's No-U-Turn sampler (Hoffman and Gelman), in the coordinates of `engines.inference.sampling.guide`.

It draws the path and the parameters together from their posterior on the time grid, by Hamiltonian trajectories that
stop when they turn back. Warm-up tunes one step size for all the chains, by dual averaging.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.inference.sampling.method import Sampler, Statistics
from engines.inference.sampling.state import ChainState, Tuning
from engines.inference.sampling.target import Position, Target
from engines.inference.sampling.weights import is_gate
from engines.libraries import numpyro
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.numerics.pytrees import tree_where
from engines.settings import setting

_FIRST_STEP = 0.2
_JITTER = 0.2  # In a nearly white target, a fixed step can circle many times before a U-turn is seen.


class StepSize(NamedTuple):
    """The leapfrog step that the chains share, and the state of its dual averaging."""

    log_step: Float[Array, ""]
    averaging: Any

    @classmethod
    def starting_at(cls, log_step: Float[Array, ""]) -> "StepSize":
        """That step size, with its dual averaging begun anew."""
        begin, _ = numpyro.infer.hmc_util.dual_averaging()
        return cls(log_step, begin(log_step))


@dataclass(frozen=True, kw_only=True)
class Nuts(Sampler):
    """The No-U-Turn sampler of Hoffman and Gelman, as NumPyro implements it, over the path and the parameters
    together. It follows the slope of the log density, in coordinates where a Gaussian approximation to the path is
    white noise. That approximation only sets the pace: the draws are from the true posterior on the time grid, and
    the bands include the uncertainty in the parameters.

    It is slow, and serves as a reference. Several chains are compared by R-hat and the effective sample size, and
    divergent trajectories are counted. All the chains start near one peak, so a distant second peak can go unseen.
    """

    kind = "nuts"
    title = "No-U-Turn sampler"
    merit = "it draws from the posterior of any smooth model, parameters included"
    statistics = ("acceptance", "divergent", "leapfrogs", "step_size", "energy")
    uses_gradient = True

    acceptance: float = setting(
        "number",
        "The acceptance rate that warm-up aims for. Higher means shorter steps and fewer divergences.",
        0.85,
        low=0.3,
        high=0.999,
        expert=True,
    )
    depth: int = setting("integer", "A trajectory doubles at most this many times.", 8, low=1, high=14, expert=True)

    def preference(self, problem: Problem) -> int:
        return 10

    def declines(self, problem: Problem) -> str | None:
        if any(map(is_gate, problem.model.points)):
            return "a hard gate has no slope to follow (write it as a soft box, a steep loss such as (2*x)^8)"
        return None

    def first_tuning(self, discretised: Discretised) -> StepSize:
        return StepSize.starting_at(jnp.log(jnp.full((), _FIRST_STEP, float)))

    def tune(
        self, kernel: StepSize, statistics: Statistics, restarts: Bool[Array, ""], ends: Bool[Array, ""]
    ) -> StepSize:
        _, update = numpyro.infer.hmc_util.dual_averaging()
        averaging = update(self.acceptance - statistics["acceptance"].mean(), kernel.averaging)
        latest, average = averaging[:2]
        return tree_where(
            restarts, StepSize.starting_at(average), StepSize(jnp.where(ends, average, latest), averaging)
        )

    def transition(
        self, target: Target, tuning: Tuning, chain_state: ChainState, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        """One trajectory. It sees the parameters as a whitened offset from where they are, so needs no mass matrix."""
        assert chain_state.gradient is not None

        def position(offset: Position) -> Position:
            point = chain_state.position.point
            moved = jnp.where(target.discretised.learned, point + tuning.factor @ offset.point, point)
            return Position(moved if target.discretised.learns else point, offset.white)

        jitter_key, momentum_key, tree_key = jax.random.split(key, 3)
        step = jnp.exp(tuning.kernel.log_step + jax.random.uniform(jitter_key, minval=-_JITTER, maxval=_JITTER))
        here = chain_state.position._replace(point=jnp.zeros_like(chain_state.position.point))
        energy_gradient = Position(-tuning.factor.T @ chain_state.gradient.point, -chain_state.gradient.white)
        begin, sample = numpyro.infer.hmc.hmc(lambda offset: -target.log_density(position(offset))[0], algo="NUTS")
        start = begin(
            numpyro.infer.util.ParamInfo(here, -chain_state.log_density, energy_gradient),
            num_warmup=0,
            step_size=step,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=self.depth,
            rng_key=tree_key,
        )
        end = sample(start._replace(r=target.noise(momentum_key)))
        figures = end.accept_prob, end.diverging, end.num_steps, step, end.energy
        return position(end.z), {name: each.astype(float) for name, each in zip(self.statistics, figures, strict=True)}
