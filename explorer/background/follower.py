"""An analysis that a visitor has asked for, worked out in the background."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import xarray as xr

from engines.analyses.analysis import Analysis, findings_of, under_way
from engines.run import Run
from explorer.background.worker import Worker, as_input_error


@dataclass(frozen=True, eq=False)
class Followed:
    """The group of an analysis so far, any `others` that come with it, and the run that they are of."""

    run: Run | None = None
    group: xr.Dataset | None = None
    others: Mapping[str, xr.Dataset] = field(default_factory=dict)


class Follower(Worker):
    """Runs one analysis at a time. `latest` may be read from any thread."""

    latest = Followed()

    def submit(self, run: Run, analysis: Analysis) -> None:
        """Start `analysis` of the finished `run`, in place of any earlier work."""

        def publish(group: xr.Dataset, **others: xr.Dataset) -> None:
            with self._changed:
                if not self._is_superseded():
                    self.latest = Followed(run, group, others)

        def work() -> None:
            try:
                for findings in self._in_turns(findings_of(analysis, run)):
                    if analysis.section in findings.groups:
                        groups = dict(findings.groups)
                        publish(groups.pop(analysis.section), **groups)
            except Exception as error:
                publish(xr.Dataset(attrs={"words": str(as_input_error(error))}))

        with self._changed:
            self.latest = Followed(run, under_way("Starting…"))
            self._queue(work)

    def drop(self) -> None:
        """End the work, and forget it."""
        with self._changed:
            if self.latest.run is not None:
                self.latest = Followed()
                self._queue(lambda: None)
