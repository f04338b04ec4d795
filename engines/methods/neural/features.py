"""What the timed network reads at each node: the data before and after it, discounted at several rates."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.model.discretisation.discretised import Series
from engines.model.problem import Model
from engines.model.terms import VALUE

_RATES = np.array([1.0, 4.0, 16.0, 64.0])  # The rates of discounting, in units of one over the window's length.
_WAVES = np.arange(1, 7)


def _discounted(time: Float[Array, " nodes"], values: Float[Array, "nodes k"]) -> Float[Array, "nodes k rates 2"]:
    """The discounted sums of `values` up to each node, and those after it, at each of the rates."""
    decays = jnp.exp(-jnp.diff(time, append=time[-1])[:, None] * _RATES)

    def visit(sums: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        sums = sums * row[0] + row[1]
        return sums, sums

    both = jnp.stack([jnp.roll(decays, 1, axis=0), decays[::-1]], axis=-1)[:, None]
    added = jnp.stack([values, values[::-1]], axis=-1)[:, :, None]
    sums = jax.lax.scan(visit, jnp.zeros((values.shape[1], len(_RATES), 2)), (both, added))[1]
    return jnp.stack([sums[..., 0], sums[::-1, ..., 1] - values[..., None]], axis=-1)


def features(
    model: Model, series: Series, length: Float[Array, ""], typical: Float[Array, " columns"]
) -> Float[Array, "nodes features"]:
    """The inputs of the network at each node of `series`.

    Args:
        length: The length of the training window, which is the unit of time.
        typical: The mean over the training series of each of `columns`.
    """
    time = series.time / length
    marks, values = columns(model, series)
    sums = _discounted(time, jnp.concatenate([marks, marks * (values - typical)], axis=1))
    counts, totals = jnp.split(sums, 2, axis=1)
    counts = jnp.maximum(counts, 0)
    means = totals / (counts + 0.05)
    held = [column for name, column in series.data.items() if name != "t"]
    held += [(each.weight > 0).astype(float) for each in series.losses]
    clock = [time[:, None], jnp.cos(jnp.pi * time[:, None] * _WAVES), jnp.exp((time - time[-1])[:, None] * _RATES)]
    parts = [jnp.log1p(counts), means, marks * (values - typical), *held, *clock]
    return jnp.concatenate([each.reshape(len(time), -1) for each in parts], axis=1)


def _is_covariate(name: str) -> bool:
    return name != "t" and not name.startswith("`")


def columns(model: Model, series: Series) -> tuple[Float[Array, "nodes columns"], Float[Array, "nodes columns"]]:
    """Where each column of data has a value, and that value. Counts are on a log scale, and events have zeros."""
    found = []
    for term, rows in zip(model.points, series.points, strict=True):
        own = {name: column for name, column in rows.data.items() if name == VALUE or _is_covariate(name)}
        for name, column in (own or {"": 0.0 * rows.node}).items():
            value = jnp.log(column + 0.5) if name == VALUE and term.counted else column
            found.append((rows.at_node >= 0, value[rows.at_node]))
    found += [(each.closes, jnp.log(each.count + 0.5)) for each in series.bins]
    for weight, data in series.losses:
        found += [(weight > 0, column) for name, column in data.items() if _is_covariate(name)]
    found = found or [(series.time < 0, series.time)]
    is_present, values = zip(*found, strict=True)
    return jnp.stack(is_present, axis=1).astype(float), jnp.stack(values, axis=1)
