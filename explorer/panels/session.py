"""One visitor's study with its preview and its run: all that the page shows, with no Panel in it."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

import xarray as xr

from engines.errors import InputError
from engines.sequel import PROGRESS
from engines.sequels import SEQUELS
from explorer.builders.study import Study
from explorer.builders.study_file import AFTERWARDS
from explorer.exports.carried import carrying, named_files, own_files
from explorer.follower import Follower
from explorer.inspector import Inspector, inspect
from explorer.probe import Probe
from explorer.runner import Progress, Runner
from explorer.samples import data_files
from explorer.shelf import Shelf


class Fingerprint(NamedTuple):
    """A study's content in two parts: the `values` that a refit may change, and the rest."""

    rest: str
    values: str
    posterior: str  # All that decides the posterior, whatever the method.

    @classmethod
    def of(cls, study: Study) -> "Fingerprint":
        model = [*study.data, study.simulate, study.prior, *study.likelihoods]
        tables, method = (
            [each and (each.settings.__name__, each.values()) for each in builders]
            for builders in (
                model,
                [study.method, *(getattr(study, key) for key in AFTERWARDS)],
            )
        )
        domains = {name: (each.range, each.prior) for name, each in study.parameters.items()}
        uploads = [hash(study.files.uploads.get(source.values()["file"])) for source in study.data]
        network = hash(study.files.uploads.get(study.method.values().get("network")))
        values = [(each.start, each.learn) for each in study.parameters.values()]
        rest = repr((tables, method, network, domains, uploads, study.seed, study.labels))
        data = study.simulate and study.seed, study.forecast and study.forecast.values()["held_out"]
        return cls(rest, repr(values), repr((tables, domains, uploads, values, data)))


class Session:
    def __init__(self, study: Study, preview_now: bool = False) -> None:
        self.opened: xr.DataTree | None = None  # A saved result, which stands until a run starts.
        self.expected: list[str] = []  # Files that the study's author had uploaded, whatever the samples are called.
        self.remark = ""  # On how the study came to be here. It stands until a run starts.
        self._is_foreign, self._files = False, dict[str, bytes]()
        self.study, self.inspector, self.runner = study, Inspector(), Runner()
        self.current = Fingerprint.of(study)
        self._submitted: Fingerprint | None = None
        self._prior: xr.DataTree | None = None
        self.probe, self.picked = Probe(), list[Any]()
        self.followers = {section: Follower() for section in SEQUELS}
        self.workers: list[Any] = [self.inspector, self.runner, self.probe, *self.followers.values()]
        self.shelf = Shelf()
        self.workers += [self.shelf.racer, self.shelf.overlayer]
        self._kept: dict[str, Progress] = {}  # The last answer of each method, the newest first.
        self._probed: list[Any] = []
        if preview_now:
            self.inspector.latest = inspect(study, self.current)
        else:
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
        before, self.current = self.current, Fingerprint.of(self.study)
        if self.current == before:
            return
        self.inspector.submit(self.study, self.current)
        if self.refits and self.current != self._submitted:
            self._submitted = self.current
            self.runner.refit(self.study, self.current)

    def follow_runs(self) -> None:
        """Keep each method's answer for the present model, and have their densities found at the picked time."""
        progress = self.runner.latest
        self.shelf.collect()
        for follower in self.followers.values():
            if follower.latest.run is not progress.run:
                follower.drop()
        if progress.run and progress.snapshot and progress.snapshot.status in ("converged", "unconverged"):
            self.shelf.receive(progress.run, progress.tag.posterior, progress.tag.rest if progress.is_refit else None)
            kind = progress.snapshot.method.kind
            kept = {key: each for key, each in self._kept.items() if each.tag.posterior == progress.tag.posterior}
            self._kept = {kind: progress} | {key: each for key, each in kept.items() if key != kind}
            runs = [each.run for each in self._kept.values() if each.run]
            asked = self.picked or list(progress.run.problem.landmarks[:1]) * (len(runs) > 1)
            if asked and self._probed != [runs, asked]:
                self._probed = [runs, asked]
                self.probe.submit(runs, *asked)

    @property
    def has_result(self) -> bool:
        return self.opened is not None or self.runner.latest.drawable is not None

    @property
    def result(self) -> xr.DataTree | None:
        """The latest result as it is saved: with the user's own files, and marked if it is a refit."""
        progress = self.runner.latest
        if progress.drawable is None:
            return self.opened
        result = carrying(self._with_sequels(progress.drawable.result, progress, is_saved=True), self._files)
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
        lines = [
            f"This study needs {name}, which did not come with it. Drop that file on Open; the settings are kept."
            + " Until then the sample of that name stands in." * (name in data_files())
            for name in self.missing
        ]
        return "\n".join(filter(None, [self.remark, *lines]))

    @property
    def refits(self) -> bool:
        """Whether a change to a parameter's value is refitted at once."""
        return self.runner.can_refit and self._submitted is not None and self._submitted.rest == self.current.rest

    @property
    def is_busy(self) -> bool:
        return any(worker.is_busy for worker in self.workers)

    @property
    def newest(self) -> list[Any]:
        """What each worker last published."""
        return [worker.latest for worker in self.workers]

    @property
    def is_fitting(self) -> bool:
        return self.runner.latest.activity in ("preparing", "fitting", "paused")

    @property
    def is_stale(self) -> bool:
        """Whether the latest run was of another study than the one that the controls state."""
        return self._submitted not in (None, self.current)

    @property
    def error(self) -> InputError | None:
        inspection = self.inspector.latest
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

    def run_all(self) -> None:
        """Fit the study by every method that applies; or cancel that."""
        self.follow_study()
        self.shelf.run_all(self.study, self.current.posterior)

    @property
    def why_no_sequel(self) -> str:
        snapshot = self.runner.latest.snapshot
        if snapshot is None:
            return "Press Run first."
        return "" if snapshot.has_bands else "The fit failed." if snapshot.is_finished else "The fit must end first."

    def ask(self, section: str) -> None:
        """Start a sequel of the latest run, as the study's table states it if there is one; or cancel it."""
        follower, run, builder = self.followers[section], self.runner.latest.run, getattr(self.study, section)
        if follower.is_busy and follower.latest.run is run:
            follower.drop()
        elif run is not None and not self.why_no_sequel:
            with suppress(InputError):  # It is shown beside the control at fault.
                follower.submit(run, builder.build() if builder else SEQUELS[section]())

    def _with_sequels(self, result: xr.DataTree, progress: Progress, is_saved: bool = False) -> xr.DataTree:
        for section, follower in self.followers.items():
            followed = follower.latest
            if followed.group is None or followed.run is not progress.run:
                continue
            if not (is_saved and PROGRESS in followed.group.attrs):
                result = result.copy()
                result[section] = xr.DataTree(followed.group)
        return result

    def _start(self, **options: Any) -> None:
        self._submitted, self._files, self.opened = self.current, own_files(self.study), None
        self.remark = ""
        self.runner.start(self.study, self.current, **options)

    def shown(self) -> tuple[xr.DataTree | None, xr.DataTree | None]:
        """The last prior that could be drawn, and the latest result unless it is of other data or other states."""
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
        result = self._with_sequels(result, progress)
        if probed.runs and probed.runs[0] is progress.run:
            result = result.copy()
            result["marginals"] = xr.DataTree(probed.group)
            result.attrs["marginals_note"] = probed.note
            result = result if probed.group is not None else result.drop_nodes("marginals")
        if prior is None or are_alike(prior, result, compare_data=self.is_stale):
            return prior, result
        return (prior, None) if self.is_stale else (None, result)

    def close(self) -> None:
        for worker in self.workers:
            worker.close()


Command = Callable[[Callable[[Session], None]], None]
"""It does something to the visitor's present session, and has the page catch up."""


def are_alike(prior: xr.DataTree, result: xr.DataTree, compare_data: bool) -> bool:
    def axes(tree: xr.DataTree) -> list[list[object]]:
        groups = [tree[name].dataset for name in ("path", "signals") if name in tree.children]
        names = [
            list(each[key].values) for each in groups for key in ("state", "signal", "series") if key in each.coords
        ]
        return [*names, list(map(str, tree["path"].dataset["time"].values[[0, -1]]))]

    def data(tree: xr.DataTree) -> list[xr.Dataset]:
        return [node.to_dataset() for node in tree.children["observed_data"].subtree]

    if axes(prior) != axes(result):
        return False
    if not compare_data:
        return True
    ours, theirs = data(prior), data(result)
    return len(ours) == len(theirs) and all(map(xr.Dataset.equals, ours, theirs))
