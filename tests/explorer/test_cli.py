import os
import signal
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import explorer
from engines.analyses.projections import Projections
from engines.fitting.stepping import Stepper
from explorer.cli import main
from explorer.gallery import catalogue
from explorer.samples import study_files

NILE = study_files()["nile"].read_text("utf-8")
SAVED = str(Path(__file__).parents[1] / "formats" / "result_1.nc")


def run_text(folder, text, *options):
    (folder / "study.toml").write_text(text, "utf-8")
    return main(["run", str(folder / "study.toml"), "--out", str(folder / "out.nc"), *options])


def test_the_file_has_the_promised_layout_and_its_study_reproduces_it(tmp_path, capsys):
    assert main(["run", "nile", "--out", str(tmp_path / "out.nc"), "--seed", "7"]) == 0
    assert "iterations" in capsys.readouterr().err
    result = xr.load_datatree(tmp_path / "out.nc")
    expected = {"format_version": 1, "method": "kalman", "converged": 1, "evidence_kind": "exact"}
    assert expected.items() <= result.attrs.items()
    assert result["path"]["mean"].dims == result["path"]["sd"].dims == ("time", "state")
    assert list(result["path"]["time"][[0, -1]]) == [1871, 1970]
    assert result["parameters"]["estimate"].dims == ("parameter",)
    assert result["posterior"]["tau"].dims == ("chain", "draw")
    assert result["trace"]["objective"].dims == ("iteration",)
    assert result["observed_data"]["volume"][0] == 1120
    xr.testing.assert_equal(explorer.fit(explorer.Study.from_toml(result.attrs["study"])), result)
    assert os.listdir(tmp_path) == ["out.nc"]


def test_a_file_beside_the_study_comes_before_a_sample_and_odd_headers_are_kept(tmp_path):
    rows = "".join(f"{1871 + year},{1000 + 5 * year + 90 * (year % 3)},{year}\n" for year in range(100))
    (tmp_path / "nile.csv").write_text("year,volume,m/s\n" + rows)
    assert run_text(tmp_path, NILE + "[projections]\npoints = 3") == 0
    result = xr.load_datatree(tmp_path / "out.nc")
    assert result["observed_data"]["volume"][1] == 1095
    assert result["observed_data"]["m_s"].attrs["long_name"] == "m/s"
    assert np.isfinite(result["projections"]["objective"]).sum() == 6


def test_bad_input_gives_one_line_and_leaves_the_old_result(tmp_path, capsys):
    (tmp_path / "out.nc").write_text("old")
    assert run_text(tmp_path, NILE.replace('sd = "tau"', "sd = -1")) == 1
    assert capsys.readouterr().err == "driftscope: likelihood 1.sd: The sd must be zero or more, but is -1.\n"
    assert (tmp_path / "out.nc").read_text() == "old"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["absent.toml", "--out", "out.nc"], "Cannot read absent.toml"),
        (["nile", "--out", "absent/out.nc"], "Cannot write"),
        (["nile", "--out", "."], "is a folder"),
        (["nile", "--out", "out.nc", "--method", "kalmann"], "Did you mean 'kalman'"),
    ],
)
def test_other_refusals(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *arguments]) == 1
    assert cause in capsys.readouterr().err and not os.listdir(tmp_path)


def test_an_unconverged_run_warns_and_succeeds(tmp_path, capsys):
    assert run_text(tmp_path, NILE + "iterations = 2") == 0
    assert "warning: kalman did not converge" in capsys.readouterr().err
    assert xr.load_datatree(tmp_path / "out.nc").attrs["converged"] == 0
    with pytest.warns(explorer.FitWarning) as warnings:
        explorer.fit(tmp_path / "study.toml")
    assert any("did not converge" in str(warning.message) for warning in warnings)


def test_a_failed_run_writes_what_it_has(tmp_path, capsys):
    assert run_text(tmp_path, NILE.replace("start = 100", "start = 1e200") + "search = false\n") == 1
    assert "at time 1871" in capsys.readouterr().err.splitlines()[-1]
    assert xr.load_datatree(tmp_path / "out.nc").attrs["status"] == "failed"


def test_an_interrupted_run_writes_its_last_snapshot(tmp_path, monkeypatch):
    advance = Stepper.advance
    monkeypatch.setattr(
        Stepper, "advance", lambda *arguments: signal.raise_signal(signal.SIGINT) or advance(*arguments)
    )
    assert run_text(tmp_path, NILE) == 130
    result = xr.load_datatree(tmp_path / "out.nc")
    assert (result.attrs["status"], result.attrs["converged"]) == ("stopped", 0)
    assert np.isfinite(result["path"]["mean"]).all()
    assert main(["export", str(tmp_path / "out.nc"), "--out", str(tmp_path / "report.html")]) == 0
    assert "This result is partial" in (tmp_path / "report.html").read_text("utf-8")


def test_an_interruption_after_the_fit_but_before_its_projections_is_marked_too(tmp_path, monkeypatch):
    run = Projections.run
    monkeypatch.setattr(Projections, "run", lambda *arguments: signal.raise_signal(signal.SIGINT) or run(*arguments))
    assert run_text(tmp_path, NILE + "[projections]\npoints = 3") == 130
    said = xr.load_datatree(tmp_path / "out.nc").attrs
    assert (said["status"], said["interrupted"]) == ("converged", 1)


@pytest.mark.parametrize(
    ("result", "out", "cause"),
    [
        ("absent.nc", "out.csv", "Cannot read absent.nc"),
        (__file__, "out.csv", "not a Driftscope result"),
        (SAVED, "out.pdf", "must be one of .csv"),
        (SAVED, "absent/out.csv", "Cannot write"),
    ],
    ids=["absent", "no result", "suffix", "folder"],
)
def test_refusals_of_export(result, out, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["export", result, "--out", out]) == 1
    assert cause in capsys.readouterr().err and not os.listdir(tmp_path)


def test_each_example_is_listed_on_one_line_that_starts_with_its_name(capsys):
    assert main(["examples"]) == 0
    lines = capsys.readouterr().out.splitlines()
    headings = [line for line in lines if line.startswith("#")]
    assert headings == list(dict.fromkeys(f"# {example.group}" for example in catalogue()))
    for line, example in zip([line for line in lines if line not in headings], catalogue(), strict=True):
        assert line.split()[0] == example.name
        assert example.title in line and example.duration in line and example.line in line


def test_examples_are_searched_by_every_word(capsys):
    assert main(["examples", "Hawkes", "ep"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["#", "hidden_baseline"]
    assert main(["examples", "Hawkes", "nile"]) == 1
    printed = capsys.readouterr()
    assert not printed.out and "No example matches 'Hawkes nile'" in printed.err
