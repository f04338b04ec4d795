"""The stationary Matern process of half-integer order, as a linear SDE.

The states must start independently. The process and its second derivative are correlated, so at order 5/2 the third
state is what the process leaves unexplained of that derivative: x'' + rate^2 x / 3.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from engines.errors import InputError, Remedy
from engines.model.diffusion import Component, Diffusion, Prior, state_names
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import parse, substituted
from engines.settings import setting


class _Equations(NamedTuple):
    """In the states x, s and c, and the rate r = sqrt(2 order) / length. Only the last state has noise."""

    drift: tuple[str, ...]
    noise: str
    stationary_sds: tuple[str, ...]


_ORDERS = {
    0.5: _Equations(("-r*x",), "sd*sqrt(2*r)", ("sd",)),
    1.5: _Equations(("s", "-r^2*x - 2*r*s"), "2*sd*r^1.5", ("sd", "sd*r")),
    2.5: _Equations(
        ("s", "c - r^2*x/3", "-8*r^2*s/3 - 3*r*c"), "4*sd*r^2.5/sqrt(3)", ("sd", "sd*r/sqrt(3)", "sd*r^2*sqrt(8)/3")
    ),
}


@dataclass(frozen=True, kw_only=True)
class Matern(Prior):
    """A Gaussian process with mean zero and a Matern covariance. It starts in its stationary law."""

    kind = "matern"
    title = "Matern process"

    state: str = setting("text", "The name of the state.", "x")
    order: float = setting("number", "Its smoothness: 0.5 is rough, 1.5 has a slope, and 2.5 a curvature too.", 1.5)
    length: Source = setting("formula", "The time over which it stays correlated.", example="length")
    sd: Source = setting("formula", "Its sd at any one time.", example="amplitude")

    @classmethod
    def inner_states(cls, values: Mapping[str, Any]) -> list[str]:
        count = int(values["order"]) if values["order"] in _ORDERS else 0
        return [f"{values['state']}_{part}" for part in ("slope", "curvature")[:count]]

    def build(self) -> Diffusion:
        if self.order not in _ORDERS:
            nearest = min(_ORDERS, key=lambda order: abs(order - self.order))
            remedy = Remedy(f"Use the order {nearest}", ("prior", "order"), nearest)
            raise InputError(f"The order must be 0.5, 1.5 or 2.5, and is {self.order:g}.", ("order",), remedy=remedy)
        states = state_names([self.state, *self.inner_states(vars(self))], "state")
        length, sd = (Formula.parse(getattr(self, key), states, key) for key in ("length", "sd"))
        for each in (length, sd):
            if each.uses_state:
                raise InputError("A Matern process is Gaussian, so this cannot depend on a state.", each.where)
        meanings = {symbol: ("name", state) for symbol, state in zip("xsc", states, strict=False)}
        meanings |= {"sd": sd.tree, "r": ("/", ("sqrt", ("number", 2.0 * self.order)), length.tree)}

        def formula(text: str) -> Formula:
            return Formula(substituted(parse(text), meanings), states, text, ("length",))

        equations, zero = _ORDERS[self.order], Formula(ZERO, states, "0")
        return Diffusion(
            states=states,
            drift_rows=tuple(map(formula, equations.drift)),
            noise_rows=(*[(zero,)] * (len(states) - 1), (formula(equations.noise),)),
            initial_means=(zero,) * len(states),
            initial_sds=tuple(map(formula, equations.stationary_sds)),
            positive=(False,) * len(states),
            settings=(length, sd),
            sizes=(sd,),
            size_name="The sd",
            time_scales=(length,),
            components=(Component(states, inner=states[1:]),),
        )
