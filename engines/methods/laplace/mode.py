"""The most likely noise and its path, by safeguarded Newton steps (sequential quadratic programming).

The path need not obey the chain until the end, so an unstable or chaotic drift cannot throw it far from the data. A
step must lower a merit function, which is minus the log density plus a penalty on what the path misses at each step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.laplace.chain import Path, sizes
from engines.methods.laplace.start import LONGEST_LOG_STEP, filtered_path, level_path
from engines.methods.laplace.sweep import backward, forward
from engines.methods.laplace.terms import Posterior
from engines.model.problem import Model
from engines.numerics.matrices import inner
from engines.numerics.pytrees import tree_where

# The lengths of steps, as shares of the range of each state.
SETTLED = 1e-9
_ROUND_OFF = 1e-6  # A step under this that is no shorter than the last is round-off.
_SAFE = 3e-3  # A step under this is taken untested, since the merit function can refuse good steps near the mode.
_FAR = 0.2  # After a step over this, the multipliers are too poor a guide for the full Hessian.

_HALVINGS = 20
_SAME_EVIDENCE = 1e-4


class Mode(NamedTuple):
    """How far the search for the mode of a series has come. `log_evidence` is NaN until it has a path."""

    path: Path
    log_evidence: Float[Array, ""]
    change: Float[Array, ""]  # The length of the last full step.
    is_concave: Bool[Array, ""]  # Whether the next step is one of Gauss and Newton.
    is_settled: Bool[Array, ""]
    is_stuck: Bool[Array, ""]
    fault: Int[Array, ""]  # The first node at which the model was not finite or an exact value was missed, or -1.

    @classmethod
    def blank(cls, model: Model, capacity: int) -> "Mode":
        """One that has no path yet."""
        size, noises = sizes(model)
        path = Path(jnp.zeros((capacity + 1, size)), jnp.zeros((capacity, noises)), jnp.zeros((capacity, size)))
        return cls.at(path, jnp.full((), jnp.nan), is_concave=True)

    @classmethod
    def at(cls, path: Path, log_evidence: Float[Array, ""], is_concave: Any) -> "Mode":
        """A search that is about to begin from `path`."""
        no = jnp.zeros((), bool)
        return cls(
            path=path,
            log_evidence=log_evidence,
            change=jnp.full((), jnp.inf, float),
            is_concave=no | is_concave,
            is_settled=no,
            is_stuck=no,
            fault=jnp.full((), -1, int),
        )


def _ranges(posterior: Posterior, path: Path) -> Float[Array, " size"]:
    """A scale for each entry of a point, on which the model may be expected to bend."""
    chain = posterior.chain
    points = jnp.where((jnp.arange(len(path.points)) <= chain.last)[:, None], path.points, path.points[0])
    high, low = points.max(axis=0), points.min(axis=0)
    floor = 1e-3 * jnp.maximum(high, -low) + 0.1 * jnp.minimum(posterior.initial.scale, 1.0) + 1e-30
    return jnp.where(chain.is_logarithm, 1.0, high - low + floor)


def _merit(posterior: Posterior, path: Path, penalties: Float[Array, "nodes size"]) -> Float[Array, ""]:
    chain, initial, likelihood = posterior

    def add(node: Array, total: Array) -> Array:
        point, noise = path.points[node], path.noise[node]
        defect = chain.defect(node, point, path.points[node + 1], noise)
        return total + inner(noise, noise) / 2 + inner(penalties[node], jnp.abs(defect)) - likelihood.value(node, point)

    return jax.lax.fori_loop(0, chain.last + 1, add, -initial.expansion(path.points[0], False).value)


def moved(path: Path, step: Path, share: Any = 1.0) -> Path:
    """`path` after a `share` of `step`."""
    return jax.tree.map(lambda old, change: old + share * change, path, step)


def _share_to_take(posterior: Posterior, path: Path, step: Path, ranges: Array, is_tested: Array) -> Float[Array, ""]:
    """The first of 1, 1/2, 1/4, ... of `step` that lowers the merit function, or 0. The first round tries no step."""
    penalties = 1.5 * jnp.abs(path.multipliers + step.multipliers) + 1 / ranges
    longest = jnp.max(jnp.abs(step.points) * posterior.chain.is_logarithm)
    first = jnp.minimum(1.0, LONGEST_LOG_STEP / longest)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, before, _ = carry
        share = jnp.where(tries == 0, 0.0, first * 0.5 ** (tries - 1))
        merit = _merit(posterior, moved(path, step, share), penalties)
        return tries + 1, jnp.where(tries == 0, merit, before), jnp.where(merit < before, share, 0.0)

    start = jnp.zeros((), int), jnp.full((), jnp.inf, float), jnp.where(is_tested, 0.0, 1.0)
    return jax.lax.while_loop(lambda carry: (carry[2] == 0) & (carry[0] <= _HALVINGS), attempt, start)[2]


def _improve(posterior: Posterior, mode: Mode, tolerance: Any) -> Mode:
    """One step. If Newton's has no maximum or leads nowhere, the next is that of Gauss and Newton."""
    chain = posterior.chain
    sweep = backward(posterior, mode.path, mode.is_concave)
    step = forward(chain, mode.path, sweep)
    ranges = _ranges(posterior, mode.path)
    change = jnp.max(jnp.abs(step.points) / ranges)
    is_sound = jnp.isfinite(sweep.log_evidence + step.points.sum())
    share = jnp.where(is_sound, _share_to_take(posterior, mode.path, step, ranges, is_sound & (change > _SAFE)), 0.0)
    has_moved = share > 0
    is_small = (change < tolerance) | ((change < _ROUND_OFF) & (change > mode.change / 2))
    return Mode(
        path=tree_where(has_moved, moved(mode.path, step, share), mode.path),
        log_evidence=jnp.where(is_sound, sweep.log_evidence, mode.log_evidence),
        change=jnp.where(is_sound, change, mode.change),
        is_concave=(share < 0.2) | (mode.is_concave & (change > _FAR)),
        is_settled=is_sound & is_small & ~mode.is_concave,
        is_stuck=~has_moved & mode.is_concave,
        fault=sweep.fault,
    )


def find_mode(posterior: Posterior, mode: Mode, most_steps: Any, is_thorough: Any, tolerance: Any) -> Mode:
    """Search from the path of `mode`, or from a filter's if it has none.

    If it `is_thorough`, it searches from both, and if neither leads to a mode then from a level path too. The mode with
    the highest evidence is kept, so a path that was on the wrong cycle at other parameters does not stay there.
    """
    has_path = ~jnp.isnan(mode.log_evidence)
    known = posterior.initial.is_known

    def from_start(carry: tuple[Array, Mode]) -> tuple[Array, Mode]:
        number, best = carry
        path = jax.lax.switch(
            number, [lambda: mode.path, lambda: filtered_path(posterior), lambda: level_path(posterior)]
        )
        path = path._replace(points=path.points.at[0].set(jnp.where(known, posterior.initial.centre, path.points[0])))
        _, found = jax.lax.while_loop(
            lambda now: (now[0] < most_steps) & ~now[1].is_settled & ~now[1].is_stuck,
            lambda now: (now[0] + 1, _improve(posterior, now[1], tolerance)),
            (0, Mode.at(path, jnp.full((), jnp.nan), mode.is_concave | (number > 0))),
        )
        is_higher = ~best.is_settled | (found.log_evidence > best.log_evidence + _SAME_EVIDENCE)
        return number + 1, tree_where(jnp.isnan(best.log_evidence) | (found.is_settled & is_higher), found, best)

    first = jnp.where(has_path, 0, 1)

    def goes_on(carry: tuple[Array, Mode]) -> Array:
        number, best = carry
        return (number == first) | (is_thorough & ((number == 1) | ((number == 2) & ~best.is_settled)))

    return jax.lax.while_loop(goes_on, from_start, (first, Mode.at(mode.path, jnp.full((), jnp.nan), True)))[1]
