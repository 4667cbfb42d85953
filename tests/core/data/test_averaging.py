import numpy as np
import pytest
from simulated import ten_second_band

from ehtclosure._core.data.averaging import average
from ehtclosure._workflows.data.observed import cut, prepared
from ehtclosure._workflows.options.data import DataOptions


def test_averaging_is_a_weighted_mean_with_common_time_stamps():
    band = ten_second_band()
    band = band.select(np.random.default_rng(0).random(len(band.data)) > 0.3)
    for interval, stamps in ((None, 2), (60.0, 6)):
        mean, _ = average(band, interval)
        assert len(np.unique(mean.data.time)) == stamps
        for power in (0, 1):
            totals = (np.sum(each.vis**power / each.sigma**2) for each in (mean.data, band.data))
            assert next(totals) == pytest.approx(next(totals))


def test_averaging_unstable_phases_gets_a_warning():
    bands = prepared([ten_second_band(stable=False)], DataOptions(unstable_phases="ignore"))
    assert "not stable" in str(cut(bands, 0).averaging_warnings)
