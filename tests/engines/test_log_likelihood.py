"""The log likelihood as a function, against a dense Gaussian."""

import numpy as np
import pytest

from benchmarks.rows.brownian import VALUES, exact, log_likelihood
from explorer import InputError, Study
from explorer import log_likelihood as of_study
from explorer.samples import study_files

OTHER = {"mu": 0.0, "sigma": 0.6, "tau": 0.45}


@pytest.mark.long
def test_the_filter_is_unbiased_in_the_likelihood_and_near_it_in_the_score():
    function, point = log_likelihood(proposal="bridge", particles=200), np.array(list(OTHER.values()))
    found = [function.with_score(OTHER, seed=seed) for seed in range(100)]
    ratios, scores = np.exp([each[0] - exact(**OTHER) for each in found]), [list(each[1].values()) for each in found]
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 10
    slopes = [(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert np.all(np.abs(np.average(scores, 0, ratios) - slopes) < 4 * np.std(scores, axis=0) / 10)
    assert function.with_score(OTHER, seed=3) == found[3] and list(found[3][1]) == list(VALUES)


def test_kalman_gives_the_evidence_of_a_fit_and_refuses_bad_values():
    study = Study.example("nile")
    function, result = of_study(study), study.run().finish().result
    estimates = result["parameters"]["estimate"].to_series().to_dict()
    assert function(estimates) == pytest.approx(result.attrs["log_evidence"], abs=1e-8)
    for values, words in ({"tua": 1}, "Did you mean"), ({"tau": -1}, "from 0 to inf"), ({"tau": "1"}, "a number"):
        with pytest.raises(InputError, match=words):
            function(values)
    with pytest.raises(InputError, match="kalman, or from particle"):
        of_study(Study.load(study_files()["nile"], "grid"))
