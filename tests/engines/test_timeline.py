import numpy as np
import pytest

from engines.results.timeline import Timeline
from explorer import Study

NODES = np.array([[0, 1, 1, 2.5, 4, 4], [0, 0.5, 2, 3, 3.5, 4]])


def timeline(series):
    study = Study.from_data(
        {"time": [0, 1, 4] * series, "y": np.arange(3.0 * series), "series": np.repeat([*"ab"][:series], 3)}
    )
    return Timeline(study.prepare()[0], NODES[:series], {})


@pytest.mark.parametrize("series", [1, 2])
def test_each_series_is_interpolated_to_the_shared_axis_and_a_tie_gives_its_last_value(series):
    values, axis = np.random.default_rng(0).normal(size=(series, 6, 3)), timeline(series)
    assert axis.stamps.tolist() == np.unique(NODES[:series]).tolist()
    exact = [
        [np.interp(axis.stamps, *pair) for pair in zip([nodes] * 3, own.T, strict=True)]
        for nodes, own in zip(NODES, values, strict=False)
    ]
    np.testing.assert_allclose(axis.variable(values, "state").data, np.swapaxes(exact, 1, 2).squeeze())


def test_a_gap_at_one_node_does_not_reach_the_next():
    values, axis = np.ones((2, 6)), timeline(2)
    values[1, 2] = np.nan
    found = axis.variable(values).data
    assert np.isfinite(found[0]).all()
    assert axis.stamps[np.isnan(found[1])].tolist() == [1, 2, 2.5]
