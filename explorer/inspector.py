"""Checking and previewing a study in the background."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from engines.errors import InputError
from engines.preview import preview
from engines.snapshot import Snapshot
from explorer.builders.builder import refusals
from explorer.builders.study import Study
from explorer.worker import Worker, as_input_error


@dataclass(frozen=True, eq=False)
class Inspection:
    """What is known of a study before it runs. `tag` is whatever the caller submitted with it."""

    tag: Any = None
    prior: xr.DataTree | None = None
    refusals: Mapping[str, str | None] = field(default_factory=dict)
    start: Snapshot | None = None  # Has the method that would run, and the reason for it.
    error: InputError | None = None


def inspect(study: Study, tag: Any = None) -> Inspection:
    found = Inspection(tag)
    try:
        problem, heading = study.prepare()
        found = replace(found, refusals=refusals(problem))
        found = replace(found, prior=preview(problem, heading))
        return replace(found, start=study.run().latest)
    except Exception as error:
        return replace(found, error=as_input_error(error))


class Inspector(Worker):
    """Checks and previews a study as it is edited."""

    latest = Inspection()

    def submit(self, study: Study, tag: Any = None) -> None:
        self._submit(study, lambda copied: setattr(self, "latest", inspect(copied, tag)))
