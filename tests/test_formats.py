"""Files of every released format must go on opening. Add to `formats`; never change what is there."""

from pathlib import Path

import numpy as np
import xarray as xr

import explorer

FORMATS = Path(__file__).parent / "formats"


def test_a_study_of_format_1_gives_the_result_that_was_saved_from_it():
    saved = xr.load_datatree(FORMATS / "result_1.nc")
    study = explorer.Study.from_toml((FORMATS / "study_1.toml").read_text("utf-8"))
    assert explorer.Study.from_toml(saved.attrs["study"]).to_dict() == study.to_dict()
    np.testing.assert_allclose(
        explorer.fit(study)["parameters"]["estimate"], saved["parameters"]["estimate"], rtol=1e-3
    )
