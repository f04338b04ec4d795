"""NumPyro's No-U-Turn sampler (Hoffman and Gelman), in the coordinates of `engines.methods.sampling.guide`."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro.infer.hmc import hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from engines.methods.sampling.method import Sampler, Statistics
from engines.methods.sampling.state import Tuning, Walker
from engines.methods.sampling.target import Position, Target
from engines.methods.sampling.weights import is_gate
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.numerics.newton import choose
from engines.settings import setting

_FIRST_STEP = 0.2
_JITTER = 0.2  # In a nearly white target, a fixed step can circle many times before a U-turn is seen.


class StepSize(NamedTuple):
    """The leapfrog step that the chains share, and the state of its dual averaging."""

    log_step: Float[Array, ""]
    averaging: Any

    @classmethod
    def starting_at(cls, log_step: Float[Array, ""]) -> "StepSize":
        begin, _ = dual_averaging()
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
    statistics = ("acceptance", "divergent", "leapfrogs", "step_size")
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

    def first_tuning(self, gridded: Gridded) -> StepSize:
        return StepSize.starting_at(jnp.log(jnp.full((), _FIRST_STEP, float)))

    def tune(
        self, kernel: StepSize, statistics: Statistics, restarts: Bool[Array, ""], ends: Bool[Array, ""]
    ) -> StepSize:
        _, update = dual_averaging()
        averaging = update(self.acceptance - statistics["acceptance"].mean(), kernel.averaging)
        latest, average = averaging[:2]
        return choose(restarts, StepSize.starting_at(average), StepSize(jnp.where(ends, average, latest), averaging))

    def transition(
        self, target: Target, tuning: Tuning, walker: Walker, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        """The kernel sees the parameters as a whitened offset from where they are, so it needs no mass matrix."""
        assert walker.gradient is not None

        def position(offset: Position) -> Position:
            point = walker.position.point
            moved = jnp.where(target.gridded.learned, point + tuning.factor @ offset.point, point)
            return Position(moved if target.gridded.learns else point, offset.white)

        jitter_key, momentum_key, tree_key = jax.random.split(key, 3)
        step = jnp.exp(tuning.kernel.log_step + jax.random.uniform(jitter_key, minval=-_JITTER, maxval=_JITTER))
        here = walker.position._replace(point=jnp.zeros_like(walker.position.point))
        slope = Position(-tuning.factor.T @ walker.gradient.point, -walker.gradient.white)
        begin, sample = hmc(lambda offset: -target.log_density(position(offset))[0], algo="NUTS")
        start = begin(
            ParamInfo(here, -walker.log_density, slope),
            num_warmup=0,
            step_size=step,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=self.depth,
            rng_key=tree_key,
        )
        end = sample(start._replace(r=target.noise(momentum_key)))
        figures = end.accept_prob, end.diverging, end.num_steps, step
        return position(end.z), {name: each.astype(float) for name, each in zip(self.statistics, figures, strict=True)}
