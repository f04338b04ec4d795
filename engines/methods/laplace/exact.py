"""States that are seen exactly. Each such value is taken as a measurement whose sd is too small to matter."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.methods.laplace.chain import Chain, Path
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.rows import Rows
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import names_in
from engines.model.problem import Model, Problem
from engines.model.terms import VALUE, PointTerm

SMALL_SD = "`small sd"
_SHARE = 1e-4  # That sd, as a share of the typical change between rows. The relative error is about its square.
_MISSED = 0.1  # In that sd. Where the noise can reach a value, the mode misses it by about `_SHARE`.


def _mean(term: PointTerm) -> Formula:
    assert term.measurement is not None
    return term.measurement[0]


def _is_used(formula: Formula) -> np.ndarray:
    return np.isin(formula.states, names_in(formula.tree))


def with_small_sd(chain: Chain, term: PointTerm, rows: Rows) -> Rows:
    """The rows of an exact term with that sd, and without one that only repeats a known start."""
    diffusion, values, is_pair = chain.model.diffusion, rows.data[VALUE], rows.live[1:]

    def typical_change(each: Array) -> Array:
        change = jnp.sqrt(jnp.sum(jnp.where(is_pair, jnp.diff(each) ** 2, 0.0)) / jnp.maximum(is_pair.sum(), 1))
        return jnp.where(change > 0, change, 1e-2 * jnp.where(each[0] == 0, 1.0, jnp.abs(each[0])))

    scale = jnp.full(len(values), typical_change(values))
    if not diffusion.has_constant_noise:  # The noise may grow with the value, over many orders of magnitude.
        scale = jnp.where(jnp.all(values > 0), values * typical_change(jnp.log(values)), scale)

    start, sd = diffusion.initial(scope_at(chain.series.data, 0, chain.parameters))
    is_open = (sd != 0) | np.array(diffusion.diffuse or False)
    miss = jnp.abs(values[0] - _mean(term)(start, scope_at(rows.data, 0, chain.parameters)))
    repeats = ~jnp.any(is_open & _is_used(_mean(term))) & (miss < _MISSED * _SHARE * scale[0])
    at_node = jnp.where(repeats & (chain.series.time == chain.series.time[0]), -1, rows.at_node)
    return rows._replace(data={**rows.data, SMALL_SD: _SHARE * scale}, at_node=at_node)


def first_missed(chain: Chain, path: Path) -> Int[Array, ""]:
    """The first node at which `path` does not meet an exact value, because no noise leads there; or -1."""

    def is_missed(term: PointTerm, node: Array, data: dict[str, Array]) -> Array:
        miss = data[VALUE] - _mean(term)(chain.state(path.points[node]), {**data, **chain.parameters})
        return jnp.abs(miss) > _MISSED * data[SMALL_SD]

    first = jnp.full((), chain.capacity)
    for term, rows in zip(chain.model.points, chain.series.points, strict=True):
        if term.is_exact:
            missed = rows.live & jax.vmap(partial(is_missed, term))(rows.node, with_small_sd(chain, term, rows).data)
            first = jnp.minimum(first, jnp.where(missed, rows.node, chain.capacity).min())
    return jnp.where(first < chain.capacity, first, -1)


def seen_values(chain: Chain) -> Float[Array, "nodes d"]:
    """The value of each state where it is measured with no noise, on the working scale, and NaN elsewhere."""
    diffusion, seen = chain.model.diffusion, jnp.full((chain.capacity, chain.states), jnp.nan)
    for term, rows in zip(chain.model.points, chain.series.points, strict=True):
        if term.is_exact and (state := _mean(term).state):
            index, values = diffusion.states.index(state), rows.data[VALUE][rows.at_node]
            values = jnp.log(values) if diffusion.positive[index] else values
            seen = seen.at[:, index].set(jnp.where(rows.at_node >= 0, values, seen[:, index]))
    return seen


def why_not_taken(problem: Problem, model: Model) -> str | None:
    """Why the exact values of `problem` cannot be taken by the terms of `model`, as a clause; None if they can."""
    is_positive = np.array(model.diffusion.positive)
    places: dict[Formula, set[tuple[int, float]]] = {}
    for term, points in zip(model.points, problem.points, strict=True):
        if not term.is_exact:
            continue
        mean = _mean(term)
        is_used = _is_used(mean)
        if is_used.sum() > 1 and (is_positive[is_used].any() or not mean.is_monotone):
            return f"{mean.text} is seen exactly, and is a curved function of several states or of their logarithms"
        if mean.state and is_positive[is_used].all() and (points.data[VALUE] <= 0).any():
            return f"{mean.state} is positive, but is seen exactly at {points.data[VALUE].min():g}"
        own = set(zip(points.series.tolist(), points.time.tolist(), strict=True))
        if own & places.setdefault(mean, set()):
            return f"two likelihoods give {mean.text} exactly at one time"
        places[mean] |= own
    return None
