"""Files of every released format must go on opening. Add to `formats`; never change what is there."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import explorer
from explorer.exports import link
from explorer.exports.carried import study_of
from explorer.exports.reading import load
from tests.support import distances, run, with_method

FORMATS = Path(__file__).parent / "formats"


def test_a_study_of_format_1_gives_the_result_that_was_saved_from_it():
    saved = xr.load_datatree(FORMATS / "result_1.nc")
    study = explorer.Study.from_toml((FORMATS / "study_1.toml").read_text("utf-8"))
    assert explorer.Study.from_toml(saved.attrs["study"]).to_dict() == study.to_dict()
    np.testing.assert_allclose(
        explorer.fit(study)["parameters"]["estimate"], saved["parameters"]["estimate"], rtol=1e-3
    )


def test_a_link_of_format_1_gives_its_study_and_names_its_upload():
    linked = link.unpack((FORMATS / "link_1.txt").read_text().strip().partition("?study=")[2])
    expected = explorer.Study.from_toml((FORMATS / "study_1.toml").read_text("utf-8"))
    expected.seed, expected.data[0].file = 7, "mine.csv"
    assert (linked.study.to_dict(), linked.uploads) == (expected.to_dict(), ["mine.csv"])


def test_a_result_of_format_1_reopens_with_its_study():
    assert study_of(load(FORMATS / "result_1.nc")).to_dict() == explorer.Study.load(FORMATS / "study_1.toml").to_dict()


@pytest.mark.long
def test_a_network_of_format_1_still_smooths_a_new_series():
    document = explorer.Study.from_toml(xr.load_datatree(FORMATS / "network_1.nc").attrs["study"]).to_dict()
    document["simulate"] |= {"series": 1, "seed": 7}
    document["method"] |= {"network": "network_1.nc", "training_steps": 0}
    study = explorer.Study.from_dict(document, FORMATS)
    assert distances(run(study), run(with_method(study, kind="kalman")))[0] < 0.2


@pytest.mark.long
def test_a_neural_network_of_format_1_still_smooths_a_new_series_with_what_it_learned():
    saved = xr.load_datatree(FORMATS / "neural_network_1.nc")
    document = explorer.Study.from_toml(saved.attrs["study"]).to_dict()
    document["simulate"] |= {"series": 1, "seed": 7}
    document["method"] |= {"network": "neural_network_1.nc", "training_steps": 0}
    study = explorer.Study.from_dict(document, FORMATS)
    result = run(study)
    for key in ("estimate", "sd"):
        np.testing.assert_allclose(result["parameters"][key], saved["parameters"][key], rtol=1e-9)
    study.simulate.parameters = {"rate": study.parameters["rate"].start}
    study.parameters["rate"].param.update(start=saved["parameters"]["estimate"].item(), learn=False)
    assert distances(result, run(with_method(study, kind="ep")))[0] < 0.1
