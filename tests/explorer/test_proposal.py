"""The proposed model, from Python and in the page."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from explorer import Study, fit
from explorer.samples import data_files
from explorer.session.edits import Edits

NILE = pd.read_csv(data_files()["nile.csv"])
DEPTHS = b"date,<b>depth</b>\n,(m)\n03/04/2020,1.5\n04/04/2020,-99.99\n05/04/2020,NA\n06/04/2020,2.5\n"


@pytest.fixture(scope="module")
def nile():
    return fit(Study.from_data(NILE))


def test_the_proposal_finds_the_published_variances(nile):
    """Durbin and Koopman's, by maximum likelihood; the weak priors may move them by a fraction of an sd."""
    found = nile["parameters"].to_dataset().sel(parameter=["sigma", "tau"])
    assert (abs(found["estimate"] - np.sqrt([1469.1, 15099])) < found["sd"] / 3).all()


@pytest.mark.parametrize("factor", [1e6, 1e-6])
@pytest.mark.long
def test_results_do_not_depend_on_the_units(nile, factor):
    scaled = fit(Study.from_data(NILE.assign(volume=NILE["volume"] * factor)))
    for name in ("path/mean", "path/sd", "parameters/estimate", "parameters/sd"):
        assert_allclose(scaled[name] / factor, nile[name], rtol=1e-4)


@pytest.mark.long
def test_the_proposal_for_events_finds_the_fall_in_the_rate():
    level = fit(Study.from_data(pd.read_csv(data_files()["coal_disasters.csv"])["date"].to_numpy()))["path/mean"]
    assert_allclose(np.exp(level.sel(time=[1870, 1915], method="nearest").values.ravel()), [3.2, 0.9], rtol=0.3)


def test_an_upload_gets_a_model_once_it_can_be_read_and_the_preview_follows(visit):
    page = visit("coal")
    study, edits, source = page.study, page.session.edits, page.study.data[0]
    page.upload("upload a file", "mine.csv", DEPTHS)
    assert not edits.is_proposed
    page.enter("date order", "dmy")
    before = study.parameters["tau"].start
    page.press("Read -99.99 as missing", within=page.part("data"))
    study.check()
    assert (source.kind, source.unit, study.parameters["tau"].start) == ("measurements", "day", 0.5) and before > 10

    assert "separator: comma" in page.words("data") and "4 of 4 rows kept\nfrom 2020-04-03" in page.words("data")
    cells = page.part("preview").children[-1].children
    assert [each.children for each in cells] == [["<b>depth</b> (m)"], ["modelled"], ["2"], ["1.5, NA"]]

    page.press("Go back to the model I had")
    assert (source.kind, study.to_dict()["likelihood"]) == ("events", Study.example("coal").to_dict()["likelihood"])


def test_a_model_that_was_edited_is_kept_until_a_proposal_is_asked_for():
    edits = Edits(study := Study.example("nile"))
    study.parameters["tau"].param.update(start=77, prior="LogNormal(4, 1)")
    edits.paste(study.data[0], b"t\ty\n1\t2\n2\t4\n")
    assert (study.parameters["tau"].start, study.likelihoods[0].column) == (77, "y")
    edits.propose(edits.modelled_column())
    assert study.parameters["tau"].start == 1


def test_the_page_says_why_no_model_was_proposed():
    edits = Edits(study := Study.example("coal"))
    edits.upload(study.data[0], "mine.csv", b"t,a,b\n1,1.5,7\n2,BDL,9\n3,2.5,4")
    assert "'BDL' is not a number" in edits.refusal
    edits.set(study.data[0], "missing", ["BDL"])
    assert (edits.refusal, study.likelihoods[0].column) == ("", "a")
