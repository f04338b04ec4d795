"""One visitor's study with its preview and its run: all that the page shows, with no Panel in it."""

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any

import xarray as xr

from engines.analyses.analysis import PROGRESS
from engines.analyses.registry import ANALYSES
from engines.analyses.residuals.analysis import Residuals, is_cheap
from engines.errors import InputError
from explorer.background.follower import Follower
from explorer.background.inspector import Inspector
from explorer.background.probe import Probe
from explorer.background.runner import Progress, Runner
from explorer.builders.study import Study
from explorer.exports.carried import carrying, is_pasted, named_files, own_files
from explorer.samples import data_files
from explorer.session.edits import Edits
from explorer.session.likeness import Fingerprint, are_alike
from explorer.session.point_edits import PointEdits
from explorer.session.shelf import Shelf
from explorer.session.suggesting import Advice
from explorer.suggestions.ranking import Suggestion

_QUIET_SECONDS = 0.5  # A fit that follows a click and is shorter than this shows only its end.


class Session:
    """A study on the page. The caller edits it, and then calls `follow_study` and `follow_runs`."""

    def __init__(self, study: Study, expected: Sequence[str] = ()) -> None:
        self.edits, self.point_edits = Edits(study, expected), PointEdits(study)
        self.is_own = True  # Whether the visitor brought the study, as opposed to choosing an example.
        self.tab = ""  # The title of the tab that the visitor has asked for.
        self.series: str | None = None  # The series that is drawn, where there are several.
        self.opened: xr.DataTree | None = None  # A saved result, which stands until a run starts.
        self.expected = list(expected)  # Files that the study's author had uploaded, whatever the samples are called.
        self.remark = ""  # On how the study came to be here. It stands until a run starts.
        self._is_foreign, self._files = False, dict[str, bytes]()
        self.study, self.inspector, self.runner = study, Inspector(), Runner()
        self.current = self._first = Fingerprint.of(study)
        self._revision = study.revision  # Of the study, when it was last followed.
        self._starting: dict[str, Any] | None = None  # The options of a run that waits for the study to be checked.
        self._is_closed = False
        self._standing: xr.DataTree | None = None  # The last result that was shown.
        self._trees: tuple[xr.DataTree | None, xr.DataTree | None] = None, None
        self._trees_from: list[Any] = []
        self._rerun_at: float | None = None
        self._submitted: Fingerprint | None = None
        self._prior: xr.DataTree | None = None
        self.probe, self.picked = Probe(), list[Any]()
        self.followers: dict[str, Follower] = {}  # One for each analysis that the visitor has asked for.
        self._unasked: Any = None  # The last run that was considered for unasked residuals.
        self._asked: set[str] = set()  # Only the analyses that the visitor asked for are saved.
        self.workers: list[Any] = [self.inspector, self.runner, self.probe]
        self.shelf, self.advice = Shelf(), Advice(study, self.edits)
        self.workers += [self.shelf.racer, self.shelf.overlayer, self.advice.suggester]
        self._kept: dict[str, Progress] = {}  # The last answer of each method, the newest first.
        self._probed: list[Any] = []
        self.inspector.submit(study, self.current)

    def reopen(self, result: xr.DataTree, is_foreign: bool = False) -> None:
        """Show a saved result as the fit of this study or, if it `is_foreign`, beside a study that is not its own."""
        self.opened, self._submitted, self._is_foreign = result, self.current, is_foreign

    def supply(self, name: str, content: bytes) -> bool:
        """Take a file if the study is waiting for it, though the study may name it by a longer path."""
        wanted = [each for each in self.missing if PureWindowsPath(each).name == name]
        if wanted:
            was_current = self.opened is not None and not self.is_stale
            self.study.files.uploads[wanted[0]] = content
            self._submitted = Fingerprint.of(self.study) if was_current else self._submitted
            self.study.revision += 1
        return bool(wanted)

    def follow_study(self) -> None:
        """After edits: preview the study again, and refit it if only the parameters' values moved."""
        if self.study.revision == self._revision:
            return
        self._revision = self.study.revision
        before, self.current = self.current, Fingerprint.of(self.study)
        if self.current == before:
            return
        self.inspector.submit(self.study, self.current)
        if self.refits and self.current != self._submitted:
            self._submitted = self.current
            self.runner.refit(self.study, self.current)

    def follow_runs(self) -> None:
        """Keep each method's answer for the present model, and have their densities found at the picked time."""
        self._start_if_checked()
        progress = self.runner.latest
        self.shelf.collect()
        for follower in self.followers.values():
            if follower.latest.run is not progress.run:
                follower.drop()
        if progress.run and progress.snapshot and progress.snapshot.status in ("converged", "unconverged"):
            self.shelf.receive(progress.run, progress.tag.posterior, progress.tag.rest if progress.is_refit else None)
            self._offer_residuals(progress)
            kind = progress.snapshot.method.kind
            kept = {key: each for key, each in self._kept.items() if each.tag.posterior == progress.tag.posterior}
            self._kept = {kind: progress} | {key: each for key, each in kept.items() if key != kind}
            runs = [each.run for each in self._kept.values() if each.run]
            asked = self.picked
            if not asked and len(runs) > 1:
                asked = list(progress.run.problem.query_times[:1])
            if asked and self._probed != [runs, asked]:
                self._probed = [runs, asked]
                self.probe.submit(runs, *asked)

    def _offer_residuals(self, progress: Progress) -> None:
        """Start them unasked if they are cheap, but only once the run has nothing more to do."""
        run, section = progress.run, Residuals.section
        if run is None or progress.activity or self.is_stale or self._is_closed or self._unasked is run:
            return
        self._unasked = run
        is_started = section in self.followers and self.followers[section].latest.run is run
        if is_cheap(run.problem) and section not in run.latest.groups and not is_started:
            self._asked.discard(section)
            self._follower(section).submit(run, Residuals())

    @property
    def has_result(self) -> bool:
        return self.opened is not None or self.runner.latest.drawable is not None

    @property
    def result(self) -> xr.DataTree | None:
        """The latest result as it is saved: with the user's own files, and marked if it is a refit."""
        progress = self.runner.latest
        if progress.drawable is None:
            return self.opened
        result = carrying(self._with_analyses(progress.drawable.result, progress, is_saved=True), self._files)
        if progress.is_refit:
            result = result.copy()
            result.attrs["refit"] = 1
        return result

    @property
    def missing(self) -> list[str]:
        """The files that must be uploaded before the study is whole."""
        files = self.study.files
        absent = [name for name in named_files(self.study) if name not in files.uploads and files.folder is None]
        return [name for name in absent if name in self.expected or name not in data_files()]

    @property
    def notice(self) -> str:
        """What the visitor should know of a study or a result that was brought here."""
        lines = [self.remark]
        for name in self.missing:
            if is_pasted(name):
                lines.append(
                    "This study's table was pasted, and did not come with it. Under Data, paste the table again; the "
                    "settings are kept."
                )
            else:
                line = (
                    f"This study needs {PureWindowsPath(name).name}, which did not come with it. "
                    "Drop that file on Open; the settings are kept."
                )
                lines.append(f"{line} Until then the sample of that name stands in." if name in data_files() else line)
        return "\n".join(filter(None, lines))

    @property
    def refits(self) -> bool:
        """Whether a change to a parameter's value is refitted at once."""
        return self.runner.can_refit and self._submitted is not None and self._submitted.rest == self.current.rest

    @property
    def is_busy(self) -> bool:
        return self.is_starting or any(worker.is_busy for worker in self.workers)

    @property
    def is_only_paused(self) -> bool:
        """Whether a paused fit is all the work that there is."""
        others = (worker for worker in self.workers if worker is not self.runner)
        return self.runner.is_paused and not self.is_starting and not any(worker.is_busy for worker in others)

    @property
    def is_waiting(self) -> bool:
        """Whether other visitors' work has held this one's back for long enough to notice."""
        return any(worker.is_waiting for worker in self.workers)

    @property
    def is_starting(self) -> bool:
        """Whether Run has been pressed, and the study has yet to pass its check."""
        return self._starting is not None

    @property
    def is_refitting(self) -> bool:
        """Whether a parameter has moved, and the fit for its new value has yet to arrive."""
        return self.refits and not self.is_stale and self.runner.latest.tag != self.current and self.runner.is_busy

    @property
    def is_edited(self) -> bool:
        return Fingerprint.of(self.study) != self._first

    @property
    def newest(self) -> list[Any]:
        """What each worker last published."""
        return [self.is_starting, self.inspector.checked, *(worker.latest for worker in self.workers)]

    @property
    def is_fitting(self) -> bool:
        return self.runner.latest.activity in ("preparing", "fitting", "paused")

    @property
    def is_stale(self) -> bool:
        """Whether the latest run was of another study than the one that the controls state."""
        return self._submitted not in (None, self.current)

    @property
    def error(self) -> InputError | None:
        latest, checked = self.inspector.latest, self.inspector.checked
        inspection = latest if latest.tag == checked.tag else checked
        return inspection.error or (None if self.is_stale else self.runner.latest.error)

    def run(self, paced: bool) -> None:
        """Go on with a paused run of this very study, or else start one."""
        self.follow_study()
        if self.runner.latest.activity == "paused" and not self.is_stale:
            self.runner.resume()
        else:
            self._start(paced=paced)

    def step(self) -> None:
        self.follow_study()
        if self.is_fitting and not self.is_stale:
            self.runner.step()
        else:
            self._start(steps=1)

    def rerun(self) -> None:
        """Fit again after a click has changed the data. The last posterior stands until the next is worth drawing."""
        self.run(paced=False)
        self._rerun_at = time.monotonic()

    def stop(self) -> None:
        """End the fit, and keep its last result."""
        self._starting = None
        self.runner.stop()

    def rest(self) -> None:
        """End all the work in hand, and keep what it has found."""
        self.stop()
        self.shelf.racer.cancel()
        self.advice.suggester.cancel()
        for follower in self.followers.values():
            if follower.is_busy:
                follower.drop()

    def run_all(self) -> None:
        """Fit the study by every method that applies; or cancel that."""
        self.follow_study()
        self.shelf.run_all(self.study, self.current.posterior)

    def suggest(self) -> None:
        """Search for a better model, and open the tab that the candidates stream into."""
        self.tab = "Compare"
        self.advice.search()

    def adopt(self, candidate: Suggestion) -> None:
        """Put its model in the study's place, and fit it."""
        self.advice.adopt(candidate)
        self.run(paced=False)

    def undo_adoption(self) -> None:
        """Bring back the model from before, and fit it."""
        self.advice.undo()
        self.run(paced=False)

    @property
    def why_no_analysis(self) -> str:
        """Why no analysis can start now; empty if one can."""
        snapshot = self.runner.latest.snapshot
        if snapshot is None:
            return "Press Run first."
        return "" if snapshot.has_bands else "The fit failed." if snapshot.is_finished else "The fit must end first."

    def is_analysing(self, section: str) -> bool:
        """Whether the analysis with that table is under way at the visitor's request."""
        return section in self.followers and self.followers[section].is_busy

    def ask(self, section: str) -> None:
        """Start an analysis of the latest run, as the study's table states it if there is one; or cancel it."""
        run, builder = self.runner.latest.run, getattr(self.study, section)
        if self.is_analysing(section) and self.followers[section].latest.run is run:
            self.followers[section].drop()
        elif run is not None and not self.why_no_analysis and not self._is_closed:
            self._asked.add(section)
            with suppress(InputError):  # It is shown beside the control at fault.
                self._follower(section).submit(run, builder.build() if builder else ANALYSES[section]())

    def _follower(self, section: str) -> Follower:
        if section not in self.followers:  # The containers are replaced, since another thread may be reading them.
            follower = Follower()
            self.workers = [*self.workers, follower]
            self.followers = {**self.followers, section: follower}
        return self.followers[section]

    def _with_analyses(self, result: xr.DataTree, progress: Progress, is_saved: bool = False) -> xr.DataTree:
        for section, follower in self.followers.items():
            followed = follower.latest
            if followed.group is None or followed.run is not progress.run:
                continue
            if not is_saved or (section in self._asked and PROGRESS not in followed.group.attrs):
                result = result.copy()
                for name, group in {section: followed.group, **followed.others}.items():
                    result[name] = xr.DataTree(group)
        return result

    def _start(self, **options: Any) -> None:
        if self._is_closed:
            raise InputError("This page has been closed.")
        self._starting = options
        self._start_if_checked()

    def _start_if_checked(self) -> None:
        """A study that cannot be run starts nothing, so that the last fit is kept."""
        checked = self.inspector.checked
        if self._starting is None or checked.tag != self.current:
            return
        if checked.error is None:
            self._submitted, self._files, self.opened = self.current, own_files(self.study), None
            self.remark = ""
            self.runner.start(self.study, self.current, **self._starting)
        self._starting = None

    def shown(self) -> tuple[xr.DataTree | None, xr.DataTree | None]:
        """The last prior that could be drawn, and the latest result unless it is of other data or other states."""
        sources = [self.current, self._submitted, id(self.opened), *self.newest]
        if sources != self._trees_from:  # The same trees again tell the caller that it need not draw again.
            self._trees_from, self._trees = sources, self._latest_trees()
        prior, result = self._trees
        last = self._standing
        if self._rerun_at is not None and (self.is_starting or (self.is_fitting and not self.is_stale)):
            is_early = result is None or time.monotonic() < self._rerun_at + _QUIET_SECONDS
            if is_early and last is not None and prior is not None and are_alike(prior, last, compare_data=False):
                last = last.copy()
                last["observed_data"] = prior["observed_data"].copy()
                return prior, last
        self._standing, self._rerun_at = result, None
        return prior, result

    def _latest_trees(self) -> tuple[xr.DataTree | None, xr.DataTree | None]:
        if (newest := self.inspector.latest.prior) is not None:
            self._prior = newest
        prior, progress = self._prior, self.runner.latest
        result, probed = self.opened if progress.drawable is None else progress.drawable.result, self.probe.latest
        if result is None or "path" not in result.children:
            return prior, None
        if result is self.opened:
            result = result.copy()
            result.attrs["marginals_note"] = (
                "A reopened result cannot work out a density. Press Run, then click a band."
            )
            if self._is_foreign:
                return (prior, None) if self.is_stale else (None, result)
        result = self._with_analyses(result, progress)
        if probed.runs and probed.runs[0] is progress.run:
            result = result.copy()
            result["marginals"] = xr.DataTree(probed.group)
            result.attrs["marginals_note"] = probed.note
            result = result if probed.group is not None else result.drop_nodes("marginals")
        if prior is None or are_alike(prior, result, compare_data=self.is_stale):
            return prior, result
        return (prior, None) if self.is_stale else (None, result)

    def close(self) -> None:
        self._is_closed, self._starting = True, None
        for worker in self.workers:
            worker.close()
