import numpy as np

from ehtclosure._core.sky import images


def test_alignment_recovers_a_fractional_shift_and_regridding_keeps_flux():
    east, north = images.sky_coordinates(32, 32)
    one, other = (
        np.exp(-((east - x) ** 2 + (north - y) ** 2) / 12) for x, y in ((0, 0), (3.4, -2.7))
    )
    assert np.linalg.norm(images.align(other, one) - one) < 0.01 * np.linalg.norm(one)
    assert images.correlation(other, one) > 0.9999
    np.testing.assert_allclose(
        images.regrid(one, 32, 16, 32), one.reshape(16, 2, 16, 2).sum((1, 3))
    )
