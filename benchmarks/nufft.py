"""A forward and an adjoint transform by the method that the data terms choose, beside ducc0's."""

from common import m87, show, side_by_side

from ehtclosure._adapters.sky import operator_for
from ehtclosure._core.fourier.fastest import fastest_operator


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
    observations, reference = m87()
    images = [reference.regrid_image(n / 64 * reference.fovx(), n) for n in (32, 64, 128)]
    show([choice(*item, image) for item in observations.items() for image in images], "On M87")
