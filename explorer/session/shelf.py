"""The runs that a visitor has made, kept to be compared; and the work of running every method."""

import weakref
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from engines.analyses.compare.overlay import Entry, checked_time, comparisons
from engines.analyses.compare.rivals import applicable, race
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.run import Run
from explorer.background.worker import Worker, as_input_error
from explorer.builders.study import Study
from explorer.palette import SERIES_STYLES

MOST_KEPT = 12


@dataclass(eq=False)
class Kept:
    """A newer run with the same `key` takes its place. `style` is its number among the styles; None if it is hidden."""

    key: Any
    entry: Entry
    style: int | None = None


@dataclass(frozen=True, eq=False)
class Racing:
    """How the running of every method stands. `progress` is empty when none is running."""

    progress: str = ""
    notes: Sequence[str] = ()  # On the methods that gave no answer.


def _key(posterior: str, run: Fit, method: Any) -> tuple[str, str, int]:
    return posterior, repr(method), run.seed


class Racer(Worker):
    """Fits a study by every method that applies. The finished runs wait in `arrived`, each with its key."""

    latest = Racing()

    def __init__(self) -> None:
        super().__init__()
        self.arrived: deque[tuple[Any, Fit]] = deque()

    def submit(self, study: Study, posterior: str, known: Sequence[Any]) -> None:
        def publish(**changes: Any) -> None:
            with self._changed:
                if not self._is_superseded():
                    self.latest = replace(self.latest, **changes)

        def work(copied: Study) -> None:
            try:
                run = copied.run()
                methods = [each for each in applicable(run) if _key(posterior, run, each) not in known]
                publish(notes=[] if methods else ["Every method that applies has been run."])
                for news in self._in_turns(race(run, methods)):
                    if isinstance(news, Fit):
                        news.latest.result  # noqa: B018 (built here, off the event loop)
                        self.arrived.append((_key(posterior, news, news.method), news))
                    elif isinstance(news, InputError):
                        publish(notes=[*self.latest.notes, news.message])
                    else:
                        publish(progress=news)
            except Exception as error:
                publish(notes=[*self.latest.notes, str(as_input_error(error))])
            publish(progress="")

        with self._changed:
            self.latest = Racing("Starting…")
            self._submit(study, work)

    def cancel(self) -> None:
        with self._changed:
            self.latest = replace(self.latest, progress="")
            self._queue(lambda: None)


@dataclass(frozen=True, eq=False)
class Overlaid:
    """The comparison of the kept runs. Without a `group`, `note` may say why."""

    group: xr.Dataset | None = None
    note: str = ""


class Overlayer(Worker):
    """Works out the comparison of the kept runs in the background."""

    latest = Overlaid()

    def submit(self, entries: Sequence[Entry], anchor: int, series: str | None, time: Any) -> None:
        def work() -> None:
            try:
                for group in self._in_turns(comparisons(entries, anchor, series, time)):
                    self.latest = Overlaid(group)
            except Exception as error:
                self.latest = Overlaid(note=str(as_input_error(error)))

        self._queue(work)


class Shelf:
    """The oldest run makes room for a new one, and hidden ones go first. Only the event loop calls it."""

    def __init__(self) -> None:
        self.kept: list[Kept] = []
        self.racer, self.overlayer = Racer(), Overlayer()
        self._seen: weakref.WeakSet[Fit] = weakref.WeakSet()
        self._count, self._asked = 0, list[Any]()
        self._newest: Kept | None = None

    def receive(self, run: Run, posterior: str, sliding: str | None) -> None:
        """A run of the page's own, with any that its study's `[comparison]` has made.

        For a refit, `sliding` is the part of the study that sliders leave alone: such runs replace one another.
        """
        for each in (run, *run.rivals):
            if each not in self._seen:
                self._seen.add(each)
                self._keep(_key(sliding or posterior, each, each.method), each, " (refit)" if sliding else "")

    def collect(self) -> None:
        while self.racer.arrived:
            self._keep(*self.racer.arrived.popleft())

    def _keep(self, key: Any, run: Fit, remark: str = "") -> None:
        if same := next((each for each in self.kept if each.key == key), None):
            same.entry, self._newest = Entry(same.entry.name, run.latest.result, run), same
            return
        if len(self.kept) >= MOST_KEPT:
            self.kept.remove(min(self.kept, key=lambda each: each.style is not None))
        self._count += 1
        self._newest = Kept(key, Entry(f"{self._count}. {run.method.kind}{remark}", run.latest.result, run))
        self.kept.append(self._newest)
        self.show(self._newest.entry.name, True)

    def show(self, name: str, is_shown: bool) -> None:
        """With every style in use, the oldest run that is shown gives up its own."""
        for kept in (each for each in self.kept if each.entry.name == name and is_shown == (each.style is None)):
            shown = [each for each in self.kept if each.style is not None]
            if is_shown and len(shown) == SERIES_STYLES:
                shown[0].style = None
            kept.style = min(set(range(SERIES_STYLES)) - {each.style for each in shown}) if is_shown else None

    def forget(self, *names: str) -> None:
        self.kept = [each for each in self.kept if each.entry.name not in names]
        self._newest = self._newest if self._newest in self.kept else self.kept[-1] if self.kept else None
        self._asked = []
        if not self.kept:
            self.overlayer.latest = Overlaid()

    def run_all(self, study: Study, posterior: str) -> None:
        """Or cancel that. Methods whose answer is already here are left out."""
        self.collect()
        if self.racer.latest.progress:
            self.racer.cancel()
        else:
            self.racer.submit(study, posterior, [each.key for each in self.kept])

    def overlaid(self, series: str | None, time: Any) -> Overlaid:
        """The latest comparison, on the data of the newest run. If it is out of date, another is on its way."""
        self.collect()
        if self._newest is None:
            return Overlaid()
        entries, path = [each.entry for each in self.kept], self._newest.entry.result["path"].dataset
        series = series if "series" in path.coords and series in path["series"].values else None
        try:
            if time is not None:
                checked_time(time, path["time"].values)
        except InputError:  # It was picked on other data.
            time = None
        if (asked := [entries, self.kept.index(self._newest), series, time]) != self._asked:
            self._asked = asked
            self.overlayer.submit(entries, self.kept.index(self._newest), series, time)
        return self.overlayer.latest
