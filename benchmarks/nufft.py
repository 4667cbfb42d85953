"""A planned forward and adjoint transform by ducc0 and by finufft, on one thread, at 10⁻¹⁰.

Then the transform that the data terms choose, beside ducc0's.
finufft is no dependency of the package: install it to run this.
"""

import ducc0
import finufft
import numpy as np
from common import m87, seconds, show, side_by_side

from ehtclosure._adapters.sky import operator_for
from ehtclosure._core.fourier.fastest import fastest_operator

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


def choice(label, obs, image):
    points = image, obs.data["u"], obs.data["v"]
    operators = operator_for(*points, fastest_operator), operator_for(*points)
    chosen, fft = side_by_side(
        *(lambda each=each: each.adjoint(each.forward(image.imvec)) for each in operators), rounds=5
    )
    return {
        "data": label,
        "pixels": image.xdim,
        "choice": type(operators[0]).__name__,
        "ducc0 / choice": fft / chosen,
    }


if __name__ == "__main__":
    show([compare(216, 64), compare(7447, 64), compare(10**6, 256)], __doc__.splitlines()[0])
    observations, reference = m87()
    images = [reference.regrid_image(n / 64 * reference.fovx(), n) for n in (32, 64, 128)]
    show([choice(*item, image) for item in observations.items() for image in images], "On M87")
