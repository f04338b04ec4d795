"""Work that follows a fit, and adds one group to its result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import xarray as xr

from engines.settings import Settings
from engines.snapshot import Snapshot

if TYPE_CHECKING:
    from engines.driver import Run

PROGRESS = "progress"
"""An attribute of a group that is not yet whole: what is being done, in words."""


@dataclass(frozen=True, kw_only=True)
class Sequel(Settings):
    """A table of the study file, and a button in a tab. A new one is listed in `engines.sequels`."""

    section: ClassVar[str]  # The name of its table, and of its group.

    def check(self, run: "Run") -> None:
        """Before the fit: raise an `InputError` for a setting that does not suit its problem."""

    def after(self, run: "Run") -> Iterator[xr.Dataset]:
        """Its `parts`. A sequel that needs more than the last snapshot supplies this in their place."""
        return self.parts(run.latest, run.seed)

    def parts(self, fit: Snapshot, seed: int) -> Iterator[xr.Dataset]:
        """The group again and again as it fills in, so that the caller can show it, take turns, or leave off.

        `fit` is finished and has a summary. Where the work cannot be done, the group says why in its attribute `words`.
        """
        raise NotImplementedError


def under_way(words: str) -> xr.Dataset:
    return xr.Dataset(attrs={PROGRESS: words})
