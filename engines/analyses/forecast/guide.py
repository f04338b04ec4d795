"""The guided proposal as a forecast needs it: led by counts too, and blind to the rows that are yet to be scored."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.guided import PASSES, Guided, likely_path
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.steps import natural
from engines.model.laws import Poisson
from engines.model.problem import Model
from engines.model.terms import VALUE
from engines.numerics.smoother import Potential
from engines.numerics.transitions import Transition


def can_guide(model: Model) -> bool:
    """Whether some measurement or count says where the state should go."""
    measured = (term.measurement[0] for term in model.points if term.measurement)
    return _has_counts(model) or any(mean.uses_state for mean in measured)


def _has_counts(model: Model) -> bool:
    return any(term.family is Poisson and term.formulas[0].uses_state for term in model.points)


@dataclass(eq=False)
class _Counting(Bootstrap):
    """To the guide, a count is a Gaussian measurement after Anscombe's square root, which makes its sd about 1."""

    def misfits(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Float[Array, " channels"]:
        state, found = natural(self.model.diffusion, point), []
        for term, rows in zip(self.model.points, self.series.points, strict=True):
            if term.family is Poisson:
                scope = scope_at(rows.data, rows.at_node[node], self.parameters)
                rate, exposure = (formula(state, scope) for formula in term.formulas)
                mean = jnp.maximum(rate * exposure, 0)
                misfit = 2 * (jnp.sqrt(scope[VALUE] + 3 / 8) - jnp.sqrt(mean + 3 / 8))
                found.append(jnp.where(rows.at_node[node] >= 0, misfit, 0.0))
        return jnp.append(super().misfits(node, point), jnp.array(found, float))


@dataclass(eq=False)
class GuidedToStops(_Counting, Guided):
    """The particles head for all the data up to the next of the `stops`, and for none beyond it.

    So the twisting function is constant at a stop, and the weighted particles there have the filtering law.
    """

    stops: Bool[Array, " nodes"] | None = None

    def expansion(self) -> tuple[Float[Array, "nodes d"], Potential]:
        if not _has_counts(self.model):
            return super().expansion()
        plain = _Counting(self.model, self.series, self.parameters, self.scheme)
        path = likely_path(plain, self.strength, PASSES)
        path = jnp.where(jnp.isfinite(path).all(), path, plain.initial.point(0 * path[0]))
        return path, jax.vmap(self.linearised)(jnp.arange(self.capacity), path)

    def linear_step(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Transition:
        """In the guide's model the step from a stop forgets the state, so that no message passes back through it."""
        step = super().linear_step(node, point)
        return step if self.stops is None else step._replace(matrix=jnp.where(self.stops[node], 0.0, step.matrix))
