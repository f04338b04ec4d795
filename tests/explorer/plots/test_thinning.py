import numpy as np
import pytest

from explorer.plots.thinning import focused, sparse, thin, thin_band

EITHER_TIME = pytest.mark.parametrize("dtype", [float, "datetime64[ns]"])


def test_a_line_keeps_its_spikes_and_ends_and_drops_gaps():
    x, y = np.arange(100_001.0), np.zeros(100_001)
    y[[12_345, 54_321, 777]] = 9, -9, np.nan
    thin_x, thin_y = thin(x, y)
    assert len(thin_x) < 1100 and {0, 12_345, 54_321, 100_000} <= set(thin_x) and np.isfinite(thin_y).all()


@EITHER_TIME
def test_a_burst_takes_no_peak_from_the_lull_after_it(dtype):
    time = np.append(np.arange(100_000), np.arange(1, 101) * 1_000_000).astype(dtype)
    y = np.random.default_rng(0).normal(size=len(time))
    for _, *drawn in (thin(time, y), thin_band(time, y, y)):
        for each in drawn:
            np.testing.assert_array_equal(each[-100:], y[-100:])
        assert (drawn[0].min(), drawn[-1].max()) == (y.min(), y.max())


def test_a_wild_band_lies_within_its_outline():
    x, low = np.arange(100_000.0), np.random.default_rng(0).uniform(size=100_000)
    thin_x, thin_low, thin_high = thin_band(x, low, high := low + 0.1)
    assert len(thin_x) == 1000
    assert (np.interp(x, thin_x, thin_low) <= low).all() and (np.interp(x, thin_x, thin_high) >= high).all()


def test_a_calm_band_keeps_its_own_values_and_a_spike_stays_within_its_stretch():
    x = np.arange(100_000.0)
    thin_x, low, high = thin_band(x, np.sin(x / 5000), np.sin(x / 5000) + 1 + 50 * (x == 54_321))
    assert high.max() > 50 and np.ptp(thin_x[high > 2]) < 200
    np.testing.assert_allclose(low[high <= 2], np.sin(thin_x[high <= 2] / 5000))


@EITHER_TIME
def test_thinned_data_keep_their_outliers_and_a_lone_event(dtype):
    time, y = np.append(np.arange(100_000), [5_000_000, 9_000_000]).astype(dtype), np.zeros(100_002)
    y[[12_345, 54_321, 777]] = 9, -9, np.nan
    assert set(sparse(time, y)[1]) == {9, 0, -9}
    assert len(kept := sparse(time)[0]) < 5000 and (kept[-2:] == time[-2:]).all()


@pytest.mark.parametrize("thinning", [thin, sparse])
def test_a_narrow_focus_shows_every_row_in_it_and_keeps_the_rest(thinning):
    x, y = np.arange(100_000.0), np.random.default_rng(0).normal(size=100_000)
    thin_x, thin_y = focused(thinning, (5000, 6000), x, y)
    assert set(range(4999, 6002)) <= set(thin_x) and len(thin_x) < 12_000 and np.ptp(thin_y) == np.ptp(y)
