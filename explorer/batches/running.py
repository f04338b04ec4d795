"""A batch from start to summary."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from engines.analyses.calibration.calibrating import Calibration, medians
from engines.errors import InputError, within
from explorer.batches import sweeps
from explorer.batches.folder import Folder
from explorer.batches.jobs import Job, Parcel, trials_of, unstarted
from explorer.batches.places import place
from explorer.builders.builder import from_table
from explorer.builders.study import Study
from explorer.exports.reading import load
from explorer.fitting import save

SUMMARY = "summary.nc"


def batch(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    calibration: bool | int = False,
    sweep: Mapping[str, Sequence[Any]] | None = None,
    per_series: bool = False,
    scheduler: Any = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> xr.DataTree:
    """Run many fits of a study, and write each to a folder as it finishes. The same call again resumes.

    Give one of `calibration`, `sweep` and `per_series`. With none of them, the study's own `[calibration]` runs.

    Args:
        study: A `Study`, or the path of a study file.
        out: The folder for the results.
        calibration: True, or a number of simulated data sets, for a calibration study.
        sweep: The values to try for some parameters or keys, by name.
        per_series: Whether to fit each series alone.
        scheduler: A Dask client or its address. By default the jobs run in this process.
        progress: It is called with the number of jobs done and the number in all.

    Returns:
        The summary of the fits, which is saved in the folder too.

    Example:
        summary = explorer.batch(study, "runs/sweep", sweep={"tau": [100, 120, 140]})
    """
    study = study if isinstance(study, Study) else Study.load(study)
    asked = {"calibration": calibration is not False, "sweep": sweep is not None, "per_series": per_series}
    sorts = [sort for sort, is_asked in asked.items() if is_asked]
    if not sorts and study.calibration:
        sorts = ["calibration"]
    if len(sorts) != 1:
        raise InputError("Ask for one of a calibration study, a sweep, and a fit of each series.")
    study.check()
    parcel, points = Parcel.of(study), [] if sweep is None else sweeps.points(sweep)
    if sorts == ["calibration"]:
        parcel, jobs = _calibration_jobs(parcel, calibration)
    else:
        jobs = _sweep_jobs(parcel, points) if points else _series_jobs(parcel)
    record = {
        "sort": sorts[0],
        "version": version("driftscope"),
        "study": parcel.text,
        "data": parcel.digests,
        "sweep": points,
    }
    folder = Folder(Path(out), record)
    done = {job.name: digest for job in jobs if (digest := folder.digest(job)) is not None}

    with place(scheduler) as running:

        def finish(some: Sequence[Job]) -> list[xr.Dataset]:
            for job, outcome in running(parcel, [job for job in some if job.name not in done]):
                folder.write(job, outcome)
                if (digest := folder.digest(job)) is None:
                    raise InputError(f"{folder.file(job)} was written, but cannot be read again.")
                done[job.name] = digest
                progress(len(done), len(jobs))
            return [done[job.name] for job in some]

        folder.claim()
        progress(len(done), len(jobs))
        if sorts == ["calibration"]:
            summary = _calibrated(parcel, folder, jobs, finish)
        else:
            summary = xr.DataTree(_table(jobs, finish(jobs)).assign_attrs(study=parcel.text, sort=sorts[0]))
    save(summary, folder.path / SUMMARY)
    return summary


def _numbered(sort: str, details: Sequence[Any]) -> list[Job]:
    width = len(str(len(details)))
    return [Job(f"{sort}-{number + 1:0{width}}", sort, number, each) for number, each in enumerate(details)]


def _calibration_jobs(parcel: Parcel, sets: bool | int) -> tuple[Parcel, list[Job]]:
    study = parcel.study()
    table = study.calibration.table() if study.calibration else {}
    with within("calibration"):
        study.calibration = from_table(Calibration, table | ({} if isinstance(sets, bool) else {"sets": sets}))
    parcel = Parcel.of(study)
    if not trials_of(parcel, {}).quantities:
        raise InputError("There is no hidden state and nothing is learned, so there is no interval to test.")
    return parcel, [Job("fit", "fit"), *_numbered("set", [None] * study.calibration.sets)]


def _sweep_jobs(parcel: Parcel, points: Sequence[Mapping[str, Any]]) -> list[Job]:
    """Each value is tried once now, so that a slip is found before the work. A bad combination fails as a job."""
    for key in points[0]:
        for point in {repr(point[key]): point for point in reversed(points)}.values():
            try:
                parcel.study(point).check()
            except InputError as error:
                place = ", ".join(f"{name} = {value}" for name, value in point.items())
                raise InputError(f"With {place}: {error}", ("sweep",)) from None
    return _numbered("point", points)


def _series_jobs(parcel: Parcel) -> list[Job]:
    if len(labels := unstarted(parcel).problem.dataset.labels) < 2:
        raise InputError("The data are one series. Name the column that separates them.", ("data", "series"))
    return _numbered("series", labels)


def _calibrated(
    parcel: Parcel, folder: Folder, jobs: Sequence[Job], finish: Callable[[Sequence[Job]], list[xr.Dataset]]
) -> xr.DataTree:
    """The fit of the real data comes first, since its estimates are the truth for the rest."""
    (fit,) = finish(jobs[:1])
    if fit.attrs["status"] == "failed":
        raise InputError(f"The fit of the study's own data failed. {fit.attrs['failure']}")
    result = load(folder.file(jobs[0]))
    estimates = medians(result)
    outcomes = finish([job._replace(detail=estimates) for job in jobs[1:]])
    result["calibration"] = xr.DataTree(trials_of(parcel, estimates).group(outcomes))
    return result


def _table(jobs: Sequence[Job], digests: Sequence[xr.Dataset]) -> xr.Dataset:
    learned = {index: each for index, each in enumerate(digests) if each.sizes.get("parameter")}
    table = xr.Dataset(coords={"job": [job.name for job in jobs]})
    if learned:
        found = xr.concat(list(learned.values()), "job", join="outer", combine_attrs="drop")
        table = found.assign_coords(job=table["job"].values[list(learned)]).reindex(job=table["job"].values)
    for key in ("method", "status", "failure", "evidence_kind"):
        table[key] = "job", np.array([each.attrs.get(key, "") for each in digests], str)
    for key in ("log_evidence", "evidence_error"):
        table[key] = "job", np.array([each.attrs.get(key, np.nan) for each in digests], float)
    if jobs[0].sort == "series":
        return table.assign_coords(series=("job", np.array([job.detail for job in jobs], str)))
    names = {key: f"parameters.{key}" if key in ("job", *table.variables) else key for key in jobs[0].detail}
    return table.assign_coords(
        {name: ("job", np.array([job.detail[key] for job in jobs])) for key, name in names.items()}
    )
