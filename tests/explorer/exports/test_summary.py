"""`explorer.summary`, and that the command, the page and the report all show it."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import explorer
from explorer.cli import main
from explorer.panels.reports.report import report
from explorer.panels.views import summary as tab

RELEASED = Path(__file__).parents[2] / "formats" / "result_1.nc"


def test_a_result_of_the_released_format_has_its_estimates_and_intervals():
    result = explorer.load(RELEASED)
    found = explorer.summary(result)
    for name in result["parameters"]["parameter"].values:
        row = found.table.loc[name]
        assert row["estimate"] == result["parameters"]["estimate"].sel(parameter=name)
        np.testing.assert_allclose([row["2.5%"], row["97.5%"]], result["posterior"][name].quantile([0.025, 0.975]))
        assert f"{row['estimate']:.6g}" in str(found)
    assert f"log evidence {result.attrs['log_evidence']:.2f}" in str(found)


def test_the_users_text_stays_text():
    result = explorer.load(RELEASED)
    result.attrs |= {"title": "<script>\x1b[2J", "warnings": "<img src=x>", "failure": "<i>"}
    found = explorer.summary(result)
    assert found.warnings == ["<i>", "<img src=x>"]
    assert "\x1b" not in repr(found) and "warning: <img src=x>" in repr(found)
    assert "&lt;script&gt;" in (text := found._repr_html_()) and "<img" not in text and "<i>" not in text


def test_series_fitted_alone_have_rows_of_their_own_and_an_open_parameter_has_no_interval():
    result = explorer.load(RELEASED)
    over = ("series", "parameter")
    figures = {"estimate": (over, [[1.0], [2.0]]), "sd": (over, [[0.3], [np.inf]])}
    result["parameters"] = xr.Dataset(figures, {"series": ["a", "b"], "parameter": ["k"]})
    draws = np.stack([np.linspace(0, 2, 41), np.full(41, np.nan)], axis=-1)[None]
    result["posterior"] = xr.Dataset({"k": (("chain", "draw", "series"), draws)}, {"series": ["a", "b"]})
    np.testing.assert_allclose(explorer.summary(result).table["97.5%"], [1.95, np.nan])
    assert ["b", "k", "2", "inf"] in [line.split() for line in str(explorer.summary(result, "b")).splitlines()]
    with pytest.raises(explorer.InputError, match="There is no series 'c'"):
        explorer.summary(result, "c")


def test_what_is_no_result_is_refused():
    study = explorer.Study.example("nile")
    with pytest.raises(explorer.InputError, match="A summary is of a result"):
        explorer.summary(study)


def test_the_command_the_page_and_the_report_show_it(tmp_path, capsys):
    assert main(["run", "nile", "--out", str(tmp_path / "nile.nc")]) == 0
    result = explorer.load(tmp_path / "nile.nc")
    found = explorer.summary(result)
    assert len(found.table) == 2 and found.text(with_warnings=False) in capsys.readouterr().out
    assert tab.VIEW.draw(result).object == found.html()
    assert report(result).count(found.html()) == 1
