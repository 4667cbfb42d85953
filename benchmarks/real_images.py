"""Real images: their correlation with the EHT pipeline's of 11 April, and with each other."""

import itertools

from common import M87_BANDS, real_files, show

import ehtclosure
from ehtclosure._core.sky.images import correlation
from ehtclosure._io.fits_image import read_pixels

M87 = {"fov": 128, "npix": 64, "flux": 0.6, "start": "gaussian"}
CASES = {
    "M87, 11 April 2017": (M87_BANDS, M87),
    "M87, 5 April 2017": ("*M87_2017_095*", M87),
    "M87, 21 April 2018": ("*M87_2018*", M87),
    "3C 279, 11 April 2017": ("*3C279_2017*", {}),
}
METHODS = ("closure", "marginal", "selfcal")


def measure(label, pattern, settings):
    files = real_files(pattern)
    results = {
        method: ehtclosure.make_image(files, method=method, **settings) for method in METHODS
    }
    pairs = itertools.combinations(results.values(), 2)
    row = {"data": label, "lowest pair": min(correlation(a.pixels, b.pixels) for a, b in pairs)}
    widths = sorted(results["marginal"].gain_prior.amp.items(), key=lambda item: -item[1])
    row["widest estimates"] = ", ".join(f"{name} {width:.2f}" for name, width in widths[:3])
    if settings is M87:
        (reference,) = map(read_pixels, real_files("*reference.fits"))
        given = {"default": 0.1, "LM": 1.0}
        if "2018" not in label:
            results["given prior"] = ehtclosure.make_image(
                files, method="marginal", gain_amp=given, **M87
            )
        row |= {name: correlation(result.pixels, reference) for name, result in results.items()}
    return row | {f"{name} s": results[name].seconds for name in METHODS}


if __name__ == "__main__":
    show([measure(label, *case) for label, case in CASES.items()], __doc__)
