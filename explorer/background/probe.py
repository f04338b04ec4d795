"""The marginal densities at a picked time, worked out in the background for every run that is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from engines.run import Run
from explorer.background.worker import Worker, as_input_error


@dataclass(frozen=True, eq=False)
class Probed:
    """`group` is laid out as a result's `marginals`. Without one, `note` says why."""

    runs: Sequence[Run] = ()
    group: xr.Dataset | None = None
    note: str = ""


class Probe(Worker):
    """Works out the densities of some runs at one time, and overlays them."""

    latest = Probed()

    def submit(self, runs: Sequence[Run], time: Any) -> None:
        def work() -> None:
            try:
                groups = list(self._in_turns(run.marginals([time]) for run in runs))
                if len(groups) == len(runs):
                    self.latest = Probed(runs, _overlaid(groups))
            except Exception as error:
                self.latest = Probed(runs, note=str(as_input_error(error)))

        if self.latest.runs != runs or self.latest.group is None:
            self.latest = Probed(runs, note="Working out the densities…")
        self._queue(work)


def _overlaid(groups: Sequence[xr.Dataset]) -> xr.Dataset:
    """On one axis that spans them all, and at the time of the first. A kind that two give is taken from the first."""
    values = np.stack([group["value"].values for group in groups])
    spanning = np.linspace(values.min(axis=(0, -1)), values.max(axis=(0, -1)), values.shape[-1], axis=-1)
    axis = groups[0]["value"].copy(data=spanning)

    def moved(group: xr.Dataset) -> xr.DataArray:
        dimensions: dict[str, Any] = {
            "input_core_dims": [["point"]] * 3,
            "output_core_dims": [["point"]],
            "vectorize": True,
        }
        return xr.apply_ufunc(
            lambda x, known, density: np.interp(x, known, density, 0, 0),
            axis,
            group["value"],
            group["density"],
            **dimensions,
        )

    each = [moved(group) for group in groups if group.sizes["kind"]] or [groups[0]["density"]]
    density = xr.concat(each, "kind").drop_duplicates("kind").transpose(*groups[0]["density"].dims)
    return groups[0].drop_dims("kind").assign(value=axis, density=density)
