import numpy as np
import pytest
from simulated import ten_second_band

from ehtclosure import DataWarning
from ehtclosure._workflows.observed import averaged


def test_averaging_is_a_weighted_mean_with_common_time_stamps():
    band = ten_second_band()
    band = band.select(np.random.default_rng(0).random(len(band.data)) > 0.3)
    for interval, stamps in (("scan", 2), (60.0, 6)):
        (mean,) = averaged([band], interval)
        assert len(np.unique(mean.data.time)) == stamps
        for power in (0, 1):
            totals = (np.sum(each.vis**power / each.sigma**2) for each in (mean.data, band.data))
            assert next(totals) == pytest.approx(next(totals))


def test_averaging_unstable_phases_gets_a_warning():
    with pytest.warns(DataWarning, match="not stable"):
        averaged([ten_second_band(stable=False)], "scan", align=False)
