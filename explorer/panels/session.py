"""One visitor's study with its preview and its run: all that the page shows, with no Panel in it."""

from typing import Any, NamedTuple

import xarray as xr

from engines.errors import InputError
from explorer.builders.study import Study
from explorer.builders.study_file import AFTERWARDS
from explorer.probe import Probe
from explorer.runner import Inspector, Progress, Runner, inspect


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
        self.study, self.inspector, self.runner = study, Inspector(), Runner()
        self.current = Fingerprint.of(study)
        self._submitted: Fingerprint | None = None
        self._prior: xr.DataTree | None = None
        self.probe, self.picked = Probe(), list[Any]()
        self._kept: dict[str, Progress] = {}  # The last answer of each method, the newest first.
        self._probed: list[Any] = []
        if preview_now:
            self.inspector.latest = inspect(study, self.current)
        else:
            self.inspector.submit(study, self.current)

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
        if progress.run and progress.snapshot and progress.snapshot.status in ("converged", "unconverged"):
            kind = progress.snapshot.method.kind
            kept = {key: each for key, each in self._kept.items() if each.tag.posterior == progress.tag.posterior}
            self._kept = {kind: progress} | {key: each for key, each in kept.items() if key != kind}
            runs = [each.run for each in self._kept.values() if each.run]
            asked = self.picked or list(progress.run.problem.landmarks[:1]) * (len(runs) > 1)
            if asked and self._probed != [runs, asked]:
                self._probed = [runs, asked]
                self.probe.submit(runs, *asked)

    @property
    def refits(self) -> bool:
        """Whether a change to a parameter's value is refitted at once."""
        return self.runner.can_refit and self._submitted is not None and self._submitted.rest == self.current.rest

    @property
    def is_busy(self) -> bool:
        return self.inspector.is_busy or self.runner.is_busy or self.probe.is_busy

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
            self._submitted = self.current
            self.runner.start(self.study, self.current, paced=paced)

    def step(self) -> None:
        self.follow_study()
        if self.is_fitting and not self.is_stale:
            self.runner.step()
        else:
            self._submitted = self.current
            self.runner.start(self.study, self.current, steps=1)

    def shown(self) -> tuple[xr.DataTree | None, xr.DataTree | None]:
        """The last prior that could be drawn, and the latest result unless it is of other data or other states."""
        if (newest := self.inspector.latest.prior) is not None:
            self._prior = newest
        prior, progress = self._prior, self.runner.latest
        if progress.drawable is None:
            return prior, None
        result, probed = progress.drawable.result, self.probe.latest
        if probed.runs and probed.runs[0] is progress.run:
            result = result.copy()
            result["marginals"] = xr.DataTree(probed.group)
            result.attrs["marginals_note"] = probed.note
            result = result if probed.group is not None else result.drop_nodes("marginals")
        if prior is None or _are_alike(prior, result, compare_data=self.is_stale):
            return prior, result
        return (prior, None) if self.is_stale else (None, result)

    def close(self) -> None:
        self.inspector.close()
        self.runner.close()
        self.probe.close()


def _are_alike(prior: xr.DataTree, result: xr.DataTree, compare_data: bool) -> bool:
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
