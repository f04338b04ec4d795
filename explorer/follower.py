"""A sequel that a visitor has asked for, worked out in the background."""

from dataclasses import dataclass

import xarray as xr

from engines.driver import Run
from engines.sequel import Sequel, under_way
from explorer.worker import Worker, as_input_error


@dataclass(frozen=True, eq=False)
class Followed:
    run: Run | None = None
    group: xr.Dataset | None = None


class Follower(Worker):
    latest = Followed()

    def submit(self, run: Run, sequel: Sequel) -> None:
        def publish(group: xr.Dataset) -> None:
            with self._changed:
                if not self._is_superseded():
                    self.latest = Followed(run, group)

        def work() -> None:
            try:
                for group in self._in_turns(sequel.after(run)):
                    publish(group)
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
