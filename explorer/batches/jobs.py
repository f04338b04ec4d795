"""The work of a batch. A job depends on its study and on itself alone, so it gives the same wherever it runs."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import xarray as xr

from engines.analyses.calibration.trial import Trials
from engines.analyses.marginals import Marginals
from engines.devices import kept_on
from engines.errors import InputError
from engines.inference.training_set import with_series
from engines.run import Run
from explorer.batches.installation import INSTALLATION, check_installation
from explorer.batches.sweeps import varied
from explorer.builders.study import Study
from explorer.builders.study_file import holds_function, parse_toml
from explorer.exports.carried import own_files, result_with


@dataclass(frozen=True)
class Parcel:
    """A study with its files, so that a worker needs no folder in common with the caller."""

    text: str
    version: str  # The caller's `INSTALLATION`.
    digests: tuple[tuple[str, str], ...]
    files: Mapping[str, bytes] = field(compare=False, repr=False)

    @classmethod
    def of(cls, study: Study) -> "Parcel":
        if holds_function(study.to_dict()):
            raise InputError("A batch is recorded as a study's text, which cannot hold a Python function.")
        files = own_files(study)
        digests = tuple((name, hashlib.sha256(content).hexdigest()) for name, content in files.items())
        return cls(study.to_toml(), INSTALLATION, digests, files)

    def study(self, point: Mapping[str, Any] | None = None) -> Study:
        study = Study.from_dict(varied(parse_toml(self.text), point or {}))
        study.files.uploads |= self.files
        return study


class Job(NamedTuple):
    """`sort` is "fit", "point" of a sweep, "series" or "set". `name` is its file's, without the ending."""

    name: str
    sort: str
    number: int = 0
    detail: Any = None  # A point's values, a series' label, or for a set the estimates from the real data.


@lru_cache(maxsize=2)
def unstarted(parcel: Parcel) -> Run:
    """It has the problem and the method, and is never iterated over."""
    return parcel.study().run()


def trials_of(parcel: Parcel, estimates: Mapping[str, float]) -> Trials:
    """The trials of the study's `[calibration]`, given the `estimates` from the real data."""
    run, builder = unstarted(parcel), parcel.study().calibration
    assert builder is not None
    return builder.build().trials(run.problem, run.method, estimates, run.seed)


def work(parcel: Parcel, job: Job) -> xr.DataTree:
    """A fit that fails is an outcome like any other."""
    check_installation(parcel.version)
    if job.sort == "set":
        with kept_on(unstarted(parcel).method.device):
            *_, outcome = trials_of(parcel, job.detail).run(job.number)
        return xr.DataTree(outcome)
    try:
        if job.sort == "point":
            return result_with(parcel.study(job.detail).run().finish(), parcel.files)
        whole = unstarted(parcel)
        problem, method, heading = whole.problem, whole.method, whole.latest.heading
        analyses = [each for each in whole.analyses if isinstance(each, Marginals)]  # The others are left out.
        if job.sort == "series":
            problem, method = with_series(problem, [job.number]), replace(method, per_series=False)
        snapshot = Run(problem, method, whole.seed, heading=heading, analyses=analyses).finish()
        if job.sort == "fit":
            return result_with(snapshot, parcel.files)
        result = snapshot.result
        for node in result["observed_data"].subtree:
            if "series" in node.coords:
                node.coords["series"] = ("row", [job.detail] * node.sizes["row"])
        result.attrs["series"] = job.detail
        return result
    except InputError as error:
        return xr.DataTree(xr.Dataset(attrs={"status": "failed", "failure": str(error)}))
