"""Which random effects `laplace` must integrate outside the path, and the model that is left once they are given.

The most likely path is much smoother than a typical one. So the joint mode of the path and an effect misjudges any
effect that sets how rough the path is, or how well it is known: one that scales a noise or multiplies a state.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import permutations
from typing import Any

from engines.errors import listing
from engines.model.expressions import algebra
from engines.model.expressions.syntax import Tree, names_in, operands
from engines.model.problem import Model, Problem
from engines.model.random_effects import with_formulas

MOST_OUTER = 4
_MOST_FOR_LINEARITY = 3  # With up to so many, a larger rule costs less than Newton's method on the path would.


def _effect_states(model: Model) -> tuple[str, ...]:
    return model.diffusion.states[model.diffusion.dimension - model.diffusion.effect_count :]


def _multiplies(tree: Tree, effect: str, path: Collection[str]) -> bool:
    """Whether `effect` meets a state of the `path` in anything but a sum."""
    named = [set(names_in(each)) for each in operands(tree)]
    meets = any(effect in one and not other.isdisjoint(path) for one, other in permutations(named, 2))
    return (meets and tree[0] not in ("+", "-")) or any(_multiplies(each, effect, path) for each in operands(tree))


def _in_noise(model: Model) -> list[str]:
    sds = [term.measurement[1] for term in model.points if term.measurement]
    sizes = [*sds, *(entry for row in model.diffusion.noise_rows for entry in row)]
    return [effect for effect in _effect_states(model) if any(effect in names_in(each.tree) for each in sizes)]


def outer_effects(model: Model) -> tuple[str, ...]:
    """The states of the effects that are integrated outside the path. Those that scale a noise have the first claim."""
    effects = _effect_states(model)
    path = set(model.diffusion.states) - set(effects)
    # A factor of an exponential is a sum in its exponent, as the gain of a log-linear rate is.
    trees = [(each.logarithm or each).tree for term in (*model.terms, *model.bins) for each in term.formulas]
    trees += [each.tree for each in model.diffusion.drift_rows]
    multiplying = [effect for effect in effects if any(_multiplies(tree, effect, path) for tree in trees)]
    outer = tuple(dict.fromkeys([*_in_noise(model), *multiplying]))[:MOST_OUTER]
    curved = [effect for effect in effects if any(algebra.degree(tree, (effect,)) > 1 for tree in trees)]
    wider = tuple(dict.fromkeys([*outer, *curved]))
    return wider if outer and len(wider) <= _MOST_FOR_LINEARITY and given(model, wider).is_gaussian else outer


def given(model: Model, outer: Collection[str]) -> Model:
    """`model` without the states `outer`. Its formulas then take their values from the scope, under the same names."""
    diffusion = model.diffusion
    states = tuple(state for state in diffusion.states if state not in outer)

    def changed(part: Any) -> Any:
        return with_formulas(part, lambda formula: replace(formula, states=states))

    def kept(entries: tuple[Any, ...]) -> Any:
        return changed(tuple(entry for entry, state in zip(entries, diffusion.states, strict=False) if state in states))

    by_state = ("drift_rows", "noise_rows", "initial_means", "initial_sds", "positive", "flat", "diffuse")
    parts = {name: kept(getattr(diffusion, name)) for name in by_state}
    return replace(
        model,
        diffusion=replace(diffusion, states=states, effect_count=diffusion.effect_count - len(outer), **parts),
        **{name: changed(getattr(model, name)) for name in ("points", "losses", "signals", "process", "bins")},
    )


def why_too_many(problem: Problem) -> str | None:
    """Why the effects that scale a noise cannot all be integrated outside the path, as a clause; None if they can."""
    in_noise = _in_noise(problem.model)
    if len(in_noise) <= MOST_OUTER:
        return None
    names = listing([effect.name for effect in problem.effects.effects if effect.state in in_noise])
    return f"{names} vary between series and scale a noise, and it integrates over {MOST_OUTER} such at most"
