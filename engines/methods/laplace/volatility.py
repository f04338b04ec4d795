"""A tilt that keeps the mode near the posterior when a hidden state sets the noise of a measured one.

The most likely noise is the smallest that explains the data, so it favours a high volatility. What penalises that is
the determinant in Laplace's formula, which holds minus the log of each measurement's predictive sd, and the mode does
not feel it. So the density is multiplied by a guess at that factor, the tilt. The evidence and the means divide it out
again, which leaves the approximation consistent whatever the guess.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.methods.laplace.chain import Chain, Node, Point
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.rows import Rows
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import names_in


def _log_tilt(chain: Chain, noise: tuple[Formula, ...], sd: Formula, rows: Rows, node: Node, point: Point) -> Array:
    row, time, state = rows.at_node[node], chain.series.time, chain.state(point)
    gap = time[node] - time[jnp.where(row > 0, rows.node[row - 1], 0)]
    rate = sum(entry(state, scope_at(chain.series.data, node, chain.parameters)) ** 2 for entry in noise)
    variance = gap * rate + sd(state, scope_at(rows.data, row, chain.parameters)) ** 2
    return jnp.where((row >= 0) & (gap * rate > 0), -jnp.log(variance) / 2, 0.0)


def log_tilts(chain: Chain) -> list[Callable[[Node, Point], Float[Array, ""]]]:
    """One for each measurement of a state whose noise depends on another state, if its own sd depends on none."""
    diffusion, found = chain.model.diffusion, []
    for term, rows in zip(chain.model.points, chain.series.points, strict=True):
        if term.measurement and (name := term.measurement[0].state) and not term.measurement[1].uses_state:
            noise = diffusion.noise_rows[diffusion.states.index(name)]
            if {each for entry in noise for each in names_in(entry.tree)} & (set(diffusion.states) - {name}):
                found.append(partial(_log_tilt, chain, noise, term.measurement[1], rows))
    return list(found)
