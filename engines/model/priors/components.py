"""Several priors side by side, as independent parts of one diffusion."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from engines.errors import InputError, Remedy
from engines.limits import check_count
from engines.model.diffusion import Component, Diffusion, Prior
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula


@dataclass(frozen=True, kw_only=True)
class Components(Prior):
    """Independent processes of any kinds. The place of an error starts with the index of the part at fault.

    Example:
        Components(parts=[Trend(slope_sigma=0.1), Seasonal(period=1)])
    """

    kind = "components"
    title = "Components"

    parts: Sequence[Prior]

    def build(self) -> Diffusion:
        built = [_built(index, part) for index, part in enumerate(self.parts)]
        check_count("states", sum(each.dimension for each in built))
        self._check_names(built)
        _check_independent(built)
        if any(each.is_discrete for each in built):
            _check_steps(built)
        return _joined(built)

    def _check_names(self, built: Sequence[Diffusion]) -> None:
        every = [state for each in built for state in each.states]
        for (first, earlier), (index, later) in itertools.combinations(enumerate(built), 2):
            if shared := [state for state in later.states if state in earlier.states]:
                part = self.parts[index]
                key = next((key for key in ("state", "states", "drift") if key in part.specs()), "kind")
                remedy = None
                if key != "kind":
                    names = {state: unused_name(state, every) for state in (*later.states[:1], *shared)}
                    old = getattr(part, key)
                    culprit = old if key == "state" else shared[0]
                    new: object = names[culprit]
                    if key == "drift":
                        new = {names[culprit] if state == culprit else state: each for state, each in old.items()}
                    elif key == "states":
                        new = [names[each] if each == culprit else each for each in old]
                    remedy = Remedy(f"Call it {names[culprit]}", ("prior", index, key), new)
                message = f"Component {first + 1} already has a state named {shared[0]!r}. Give this one another name."
                raise InputError(message, (index, key), remedy=remedy)


def unused_name(name: str, taken: Iterable[str]) -> str:
    """`name` if it is not `taken`, and otherwise the first of `name2`, `name3` and so on that is not."""
    taken = set(taken)
    numbered = (f"{name}{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if each not in taken)


def _built(index: int, part: Prior) -> Diffusion:
    try:
        diffusion = part.build()
        if not diffusion.states:
            raise InputError("A component needs a hidden state. Choose another kind, or remove it.", ("kind",))
    except InputError as error:
        error.where = (index, *error.where)
        if error.remedy and error.remedy.where[0] == "prior":
            error.remedy = error.remedy._replace(where=("prior", index, *error.remedy.where[1:]))
        raise
    return diffusion


def _check_independent(built: Sequence[Diffusion]) -> None:
    owners = {state: index for index, each in enumerate(built) for state in each.states}
    for index, diffusion in enumerate(built):
        for formula in diffusion.formulas():
            if foreign := [name for name in formula.names if name in owners]:
                raise InputError(
                    f"{foreign[0]} is a state of component {owners[foreign[0]] + 1}, and components are independent. "
                    'To let one state drive another, put both in one prior of the kind "equations".',
                    (index, *formula.where),
                )


def _check_steps(built: Sequence[Diffusion]) -> None:
    """Beside a prior in discrete time there are nodes at the rows alone, so every step must be exact."""
    for index, diffusion in enumerate(built):
        if reason := diffusion.why_not_gaussian() or (
            not diffusion.is_discrete and diffusion.uses_time and "its equations change with time"
        ):
            raise InputError(
                f"This component cannot stand beside one in discrete time, since {reason}. "
                'In place of an autoregression, use the kind "ou", which is its like in continuous time.',
                (index, "kind"),
            )


def _joined(built: Sequence[Diffusion]) -> Diffusion:
    """Each part keeps its own Wiener processes, so the noise is block diagonal."""
    states = tuple(state for each in built for state in each.states)
    zero = Formula(ZERO, states, "0")

    def placed(index: int, formulas: Iterable[Formula]) -> tuple[Formula, ...]:
        return tuple(replace(each, states=states, where=(index, *each.where)) for each in formulas)

    def gathered(field: str) -> tuple[Formula, ...]:
        return tuple(formula for index, each in enumerate(built) for formula in placed(index, getattr(each, field)))

    widths = [each.noise_dimension for each in built]
    is_discrete = any(each.is_discrete for each in built)
    flowing = tuple(not each.is_discrete for each in built for _ in each.states)
    return Diffusion(
        states=states,
        drift_rows=gathered("drift_rows"),
        noise_rows=tuple(
            (zero,) * sum(widths[:index]) + placed(index, row) + (zero,) * sum(widths[index + 1 :])
            for index, each in enumerate(built)
            for row in each.noise_rows
        ),
        initial_means=gathered("initial_means"),
        initial_sds=gathered("initial_sds"),
        positive=tuple(flag for each in built for flag in each.positive),
        settings=gathered("settings"),
        sizes=gathered("sizes"),
        stationary_rates=gathered("stationary_rates"),
        time_scales=gathered("time_scales"),
        size_name="The value",
        flat=tuple(flag for each in built for flag in each.flat or (False,) * each.dimension),
        is_discrete=is_discrete,
        continuous=flowing if is_discrete and any(flowing) else (),
        components=tuple(
            (each.components or (Component(each.states),))[0]._replace(place=(index,))
            for index, each in enumerate(built)
        ),
    )
