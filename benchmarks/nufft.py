"""A planned forward and adjoint transform by ducc0 and by finufft, on one thread, at 10⁻¹⁰.

finufft is no dependency of the package: install it to run this.
"""

import ducc0
import finufft
import numpy as np
from common import seconds, show

ACCURACY = 1e-10


def compare(count, npix):
    rng = np.random.default_rng(0)
    points = rng.uniform(-0.5, 0.5, (count, 2))
    grid = rng.random((npix, npix)) + 0j
    ducc = ducc0.nufft.plan(
        nu2u=False, coord=points, grid_shape=grid.shape, epsilon=ACCURACY, nthreads=1
    )
    flatiron = finufft.Plan(2, grid.shape, eps=ACCURACY, nthreads=1)
    flatiron.setpts(*points.T.copy())
    ours = seconds(lambda: ducc.nu2u(forward=False, points=ducc.u2nu(forward=True, grid=grid)))
    other = seconds(lambda: flatiron.execute_adjoint(flatiron.execute(grid)))
    return {
        "visibilities": count,
        "pixels": npix,
        "ducc0 ms": 1e3 * ours,
        "finufft / ducc0": other / ours,
    }


if __name__ == "__main__":
    show([compare(216, 64), compare(7447, 64), compare(10**6, 256)], __doc__.splitlines()[0])
