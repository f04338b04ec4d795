"""Linear priors in discrete time (Hirt and Dellaportas, sections 6.1 and 6.2)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.algebra import ONE, ZERO, times, total
from engines.model.expressions.arrays import arranged
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree
from engines.settings import setting


def _stepping(
    states: tuple[str, ...], means: Sequence[Tree], noise: np.ndarray, initial: Mapping[str, Any] | None
) -> Diffusion:
    laws = initial or dict.fromkeys(states, {"mean": 0, "sd": 1})  # noqa: RUF024 (never changed)
    rows = [Formula(tree, states, f"the next mean of {state}") for state, tree in zip(states, means, strict=True)]
    return replace(Diffusion.assemble(rows, noise.tolist(), laws), is_discrete=True)


@dataclass(frozen=True, kw_only=True)
class Autoregression(Prior):
    """One step from each row of the data to the next: x' = matrix x + offset + noise e, for standard normal e."""

    kind = "autoregression"
    title = "Autoregression, in discrete time"

    states: list[str] = setting("names", "The names of the states.", example=["x"])
    matrix: Any = setting("array", "By rows. One formula gives a diagonal, and A[] a parameter in each place.", 0.9)
    offset: Any = setting("array", "Added at each step.", 0)
    noise: Any = setting("array", "A square matrix; one formula gives each state that sd.", example="sigma")
    initial: dict[str, Any] | None = setting("laws", "The law at the window's start; by default standard normal.", None)

    def build(self) -> Diffusion:
        states = state_names(self.states, "states")
        matrix, noise = (
            arranged(key, getattr(self, key), states, states, states, is_square=True) for key in ("matrix", "noise")
        )
        offset = arranged("offset", self.offset, states, states)
        means = [
            total([*(times(each.tree, ("name", state)) for each, state in zip(row, states, strict=True)), shift.tree])
            for row, shift in zip(matrix, offset, strict=True)
        ]
        return replace(_stepping(states, means, noise, self.initial), settings=(*matrix.flat, *offset, *noise.flat))


@dataclass(frozen=True, kw_only=True)
class Volatility(Prior):
    """Log variances that take one step from each row to the next: x' = level + persistence (x - level) + noise.

    State i has the noise sigma_i (e_i + the sum over j < i of mixing_ij e_j), which can have any covariance.
    """

    kind = "volatility"
    title = "Stochastic volatility, in discrete time"

    states: list[str] = setting("names", "The names of the log variances.", example=["x"])
    level: Any = setting("array", "What each returns to. Write mu[] for a parameter of each one's own.", 0)
    persistence: Any = setting("array", "The share of a departure that is left after a step.", 0.9)
    sigma: Any = setting("array", "The sd of each one's own noise.", example="sigma")
    mixing: Any = setting("array", "How much each takes of the noise of each earlier one.", 0)
    initial: dict[str, Any] | None = setting("laws", "By default each state's own stationary law.", None)

    def build(self) -> Diffusion:
        states = state_names(self.states, "states")
        level, persistence, sigma = (
            arranged(key, getattr(self, key), states, states) for key in ("level", "persistence", "sigma")
        )
        mixing = arranged("mixing", self.mixing, states, states, states)
        noise = np.full(mixing.shape, Formula(ZERO, states))
        means = []
        sds = []
        for row, state in enumerate(states):
            shares = [*(each.tree for each in mixing[row, :row]), ONE]
            noise[row, : row + 1] = [replace(sigma[row], tree=times(sigma[row].tree, share)) for share in shares]
            departure = ("name", state) if level[row].tree == ZERO else ("-", ("name", state), level[row].tree)
            means.append(total([level[row].tree, times(persistence[row].tree, departure)]))
            variance = total([times(share, share) for share in shares])
            variance = ("/", variance, ("-", ONE, ("^", persistence[row].tree, ("number", 2.0))))
            sd = times(sigma[row].tree, ("sqrt", variance))
            sds.append(Formula(sd, states, "the stationary sd, for a persistence within (-1, 1),", ("persistence",)))
        settings = (*level, *persistence, *sigma, *mixing[np.tril_indices(len(states), -1)])
        diffusion = replace(_stepping(states, means, noise, self.initial), settings=settings, sizes=tuple(sigma))
        return diffusion if self.initial else replace(diffusion, initial_means=tuple(level), initial_sds=tuple(sds))
