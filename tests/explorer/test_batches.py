"""Batches: here, resumed, and on a cluster of worker processes that loses one."""

import importlib
import os
import re
import signal
import socket

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

from explorer import InputError, Study, batch, fit, load
from explorer.batches import installation, places
from explorer.cli import main
from tests.explorer.test_comparing import linear, nile
from tests.support import REFERENCE

SWEEP = {"likelihood.1.sd": [0.2, 0.25, 0.3], "seed": range(2)}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.long
def test_a_sweep_gives_what_each_study_gives_alone(tmp_path, capsys):
    arguments = ["batch", "nile", "--out", str(tmp_path), "--sweep", "tau=100,140", "--sweep", "sigma=38"]
    assert main(arguments) == 0 and "point-2" in capsys.readouterr().out
    summary = xr.load_dataset(tmp_path / "summary.nc")
    alone = fit(Study.from_dict(nile().to_dict() | {"parameters": {"sigma": 38, "tau": 140}}))
    assert list(summary["tau"]) == [100, 140] and summary["log_evidence"][1] == alone.attrs["log_evidence"]
    xr.testing.assert_equal(load(tmp_path / "point-2.nc"), alone)
    before = contents(tmp_path)
    assert main([*arguments, "--seed", "5"]) == 1 and "another batch" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.long
def test_an_interrupted_batch_goes_on_where_it_was(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        batch(linear(), tmp_path, sweep=SWEEP, progress=interrupt)
    assert sorted(contents(tmp_path)) == ["batch.json", *(f"point-{number}.nc" for number in (1, 2, 3, 4))]
    (tmp_path / "point-2.nc").write_bytes(b"damaged")
    work, worked = places.work, []
    monkeypatch.setattr(places, "work", lambda parcel, job: worked.append(job.name) or work(parcel, job))
    summary = batch(linear(), tmp_path, sweep=SWEEP)
    assert worked == ["point-2", "point-5", "point-6"]
    assert summary["log_evidence"][2] == fit(linear()).attrs["log_evidence"]


def test_each_series_is_fitted_alone(tmp_path):
    time, values = np.genfromtxt(REFERENCE / "ou_gaussian" / "data.csv", delimiter=",", skip_header=1).T
    study = linear()
    columns = {"time": np.tile(time, 2), "y": np.append(-values, values), "unit": np.repeat(["a/b", "c"], len(time))}
    study.set_data(columns, time="time", series="unit", window=[0, 12], kind="measurements")
    summary = batch(study, tmp_path, per_series=True)
    assert list(summary["series"].values) == ["a/b", "c"]
    assert summary["log_evidence"][1] == pytest.approx(fit(linear()).attrs["log_evidence"])
    assert set(load(tmp_path / "series-1.nc")["observed_data"]["series"].values) == {"a/b"}


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({}, "Ask for one"),
        ({"calibration": True, "per_series": True}, "Ask for one"),
        ({"calibration": 3}, "at least 20"),
        ({"per_series": True}, "one series"),
        ({"sweep": {"tua": [1]}}, "Did you mean 'tau'"),
        ({"sweep": {"tau": []}}, "list of values"),
        ({"sweep": {"tau": [100, -1]}}, "With tau = -1"),
        ({"sweep": {"likelihood.2.sd": [1]}}, "counted from 1"),
        ({"sweep": {"method.particles": [1]}}, "Unknown key"),
        ({"calibration": True, "scheduler": " "}, "Give an address"),
    ],
)
def test_a_bad_batch_is_refused_before_anything_is_written(tmp_path, keys, said):
    with pytest.raises(InputError, match=said):
        batch(Study.example("nile"), tmp_path / "out", **keys)
    assert not contents(tmp_path)


def test_a_folder_of_other_files_and_a_silent_scheduler_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        batch(linear(), tmp_path, sweep=SWEEP)
    with socket.socket() as own, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        own.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="No Dask scheduler answers"):
            batch(linear(), tmp_path / "out", sweep=SWEEP, scheduler=f"tcp://127.0.0.1:{own.getsockname()[1]}")
    assert contents(tmp_path) == {"notes.txt": b"mine"}


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_what_the_study_gives(tmp_path):
    study, killed = linear(calibration={"sets": 20}), []
    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **quiet) as cluster, Client(cluster) as client:
        processes = client.run(os.getpid)

        def end_a_busy_worker(done, total):
            if done >= 3 and not killed and (busy := [name for name, jobs in client.processing().items() if jobs]):
                os.kill(processes[busy[0]], signal.SIGKILL)
                killed.append(done)

        summary = batch(study, tmp_path, scheduler=cluster.scheduler_address, progress=end_a_busy_worker)
    assert killed and len(list(tmp_path.glob("set-*.nc"))) == 20
    xr.testing.assert_identical(summary, fit(study))
    xr.testing.assert_identical(load(tmp_path / "summary.nc"), summary)


def test_a_sweeps_summary_opens_and_is_not_taken_for_a_fit(tmp_path, capsys):
    summary = batch(linear(), tmp_path, sweep={"seed": [1]})
    xr.testing.assert_identical(load(tmp_path / "summary.nc"), summary)
    assert main(["export", str(tmp_path / "summary.nc"), "--out", str(tmp_path / "report.html")]) == 1
    assert "summary.nc is the summary of a batch" in capsys.readouterr().err


def test_the_hash_of_the_source_follows_the_code_but_not_its_place_or_its_line_ends(tmp_path):
    for name, code in {"unix": b"x = 1\n", "windows": b"x = 1\r\n", "edited": b"x = 2\n"}.items():
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / "inner" / "code.py").write_bytes(code)
    unix, windows, edited = (installation.source_digest(tmp_path / name) for name in ("unix", "windows", "edited"))
    assert unix == windows != edited


@pytest.mark.long
def test_a_worker_with_other_code_or_another_jax_is_refused(tmp_path):
    def install(text):
        importlib.import_module("explorer.batches.installation").INSTALLATION = text

    quiet = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **quiet) as cluster, Client(cluster) as client:
        for part in ("source code", "JAX"):
            client.run(install, re.sub(f"{part} [^,]+", f"{part} 0", installation.INSTALLATION))
            with pytest.raises(InputError, match=f"A worker has {part} 0, but this batch was started with {part} "):
                batch(linear(), tmp_path, sweep={"seed": [1]}, scheduler=client)
    assert os.listdir(tmp_path) == ["batch.json"]
