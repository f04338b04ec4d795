"""Checking and previewing a study in the background."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from engines.devices import kept_on
from engines.errors import InputError
from engines.results.preview import preview
from engines.results.snapshot import Snapshot
from explorer.background.worker import Worker, as_input_error
from explorer.builders.builder import refusals
from explorer.builders.study import Study


@dataclass(frozen=True, eq=False)
class Inspection:
    """What is known of a study before it runs. `tag` is whatever the caller submitted with it."""

    tag: Any = None
    prior: xr.DataTree | None = None
    refusals: Mapping[str, str | None] = field(default_factory=dict)
    start: Snapshot | None = None  # Has the method that would run, and the reason for it.
    error: InputError | None = None


def inspect(study: Study, tag: Any = None, checked: Callable[[Inspection], None] | None = None) -> Inspection:
    """Check a study and draw its prior. `checked` is told the verdict before the drawing, which may have to compile."""
    found, prepared = Inspection(tag), None
    try:
        prepared = study.prepare()
        with kept_on(study.method.device):
            found = replace(found, refusals=refusals(prepared[0]))
        found = replace(found, start=study.run().latest)
    except Exception as error:
        found = replace(found, error=as_input_error(error))
    if checked:
        checked(found)
    try:
        with kept_on(study.method.device):
            return replace(found, prior=preview(*prepared)) if prepared else found
    except Exception as error:
        return replace(found, error=found.error or as_input_error(error))


class Inspector(Worker):
    """Checks and previews a study as it is edited. `checked` is like `latest`, but comes sooner and has no prior."""

    latest = checked = Inspection()

    def submit(self, study: Study, tag: Any = None) -> None:
        def work(copied: Study) -> None:
            self.latest = inspect(copied, tag, lambda found: setattr(self, "checked", found))

        self._submit(study, work)
