"""The prior's sample paths, and correlated noise."""

import numpy as np
import pytest

from engines.errors import InputError
from explorer import Study
from explorer.plots.paths import band_charts

PAIRS = {"x, y": "rho", "z, x": -0.3, "y z": 0.2}


def three_states(correlation=PAIRS, rho=0.8, drift=0, **changes):
    prior = {
        "kind": "equations",
        "drift": dict.fromkeys("xyz", drift),
        "noise": {"x": 1, "y": 2, "z": 0.5},
        "correlation": correlation,
        "initial": {state: {"mean": 3, "sd": 0} for state in "xyz"},
    }
    return Study.from_dict({"data": {"window": [0, 1]}, "prior": prior | changes, "parameters": {"rho": rho}})


@pytest.mark.parametrize("drift", [0, "1e-9*sin(x)"])
@pytest.mark.long
def test_sample_paths_move_with_the_stated_sds_and_correlations(drift):
    preview = Study.from_toml(three_states(drift=drift).to_toml()).preview()
    samples = preview["path"]["samples"].transpose("state", "sample", "time").values
    steps = (np.diff(samples) / np.sqrt(np.diff(preview["path"]["time"]))).reshape(3, -1)
    sds, count = np.array([1, 2, 0.5]), steps.shape[1]
    wanted = np.array([[1, 0.8, -0.3], [0.8, 1, 0.2], [-0.3, 0.2, 1]])
    error = np.abs(np.cov(steps) / np.outer(sds, sds) - wanted)
    assert (samples[..., 0] == 3).all() and (error < 4 * np.sqrt((1 + wanted**2) / count)).all()
    assert np.isfinite(band_charts(preview)[1].layers["prior paths"][1]).sum() == samples[1].size


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rho": 0.99}, "variance of z that the correlations leave"),
        ({"correlation": {"x, y": 1.2}}, "not positive definite"),
        ({"correlation": {"x, x": 0}}, "between two states"),
        ({"correlation": {"x, w": 0}}, "'w' is not a state"),
        ({"correlation": {"x, y": 0, "y, x": 0}}, "twice"),
        ({"correlation": {"x, y": "rh"}}, "Did you mean 'rho'"),
        ({"noise": {"x": [1], "y": [1], "z": 1}}, "not both"),
    ],
)
def test_impossible_correlations_are_refused_at_their_setting(changes, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        three_states(**changes).prepare()
    assert refusal.value.where[:2] == ("prior", "correlation")
