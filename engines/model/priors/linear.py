"""The general linear SDE, from matrices (Cseke, Opper and Sanguinetti, eq. 1)."""

from dataclasses import dataclass, replace
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.algebra import times, total
from engines.model.expressions.formula import Formula, Source
from engines.model.priors.named import entries
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Linear(Prior):
    """dx = (matrix x + offset) dt + noise dW, where any entry may change with time."""

    kind = "linear"
    title = "Linear SDE"

    states: list[str] = setting("names", "The names of the states.", example=["x", "v"])
    matrix: list[list[Source]] = setting("matrix", "The drift matrix, by rows.", example=[[0, 1], [-1, -0.5]])
    offset: list[Source] | None = setting("vector", "Added to the drift; by default zero.", None)
    noise: list[list[Source]] = setting(
        "matrix", "A row for each state, a column for each Wiener process.", example=[[0], ["sigma"]]
    )
    initial: dict[str, Any] = setting(
        "laws", "The law at the window's start.", example={"x": {"mean": 0, "sd": 1}, "v": {"mean": 0, "sd": 1}}
    )

    def build(self) -> Diffusion:
        states = state_names(self.states, "states")
        size = len(states)
        matrix = entries(states, "matrix", self.matrix, size)
        offset = entries(states, "offset", [[entry] for entry in self.offset or [0] * size], 1, is_vector=True)
        noise = entries(states, "noise", self.noise)
        drift = [self._drift(row, constant) for row, (constant,) in zip(matrix, offset, strict=True)]
        settings = tuple(entry for row in (*matrix, *offset) for entry in row)
        return replace(Diffusion.assemble(drift, noise, self.initial), settings=settings)

    def _drift(self, row: list[Formula], constant: Formula) -> Formula:
        parts = [times(entry.tree, ("name", state)) for entry, state in zip(row, self.states, strict=True)]
        tree = total([*parts, constant.tree])
        return Formula(tree, constant.states, "the drift", ("matrix",))
