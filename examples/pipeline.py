"""A script in the style of the EHT's M87 pipeline, run with ehtim's functions and then with ours.

The two runs differ in their ``selfcal`` and in the names of two terms, and in nothing else.
"""

import contextlib
import io
import time

import ehtim as eh
import matplotlib.pyplot as plt
import numpy as np
from shared import UAS, observed_ring, options, save, show

import ehtclosure
import ehtclosure.dropin

STOCK = eh.selfcal, "cphase", "logcamp"
OURS = ehtclosure.dropin.selfcal, "cphase_cov", "logcamp_cov"

FLUX, FOV, SIZE = 0.6, 128 * UAS, 40 * UAS
WITHIN_SITES, SHORT = 1e8, 2e9  # wavelengths
WORST_STATION = "LM"
GAIN_TOLERANCE = {"default": [0.02, 0.2], WORST_STATION: [0.02, 1.0]}  # gains mostly lose signal
REGULARISERS = {"simple": 100, "tv": 1, "tv2": 1, "flux": 1e4}


def pipeline(obs, selfcal, phases, amplitudes, npix=64, iterations=100):
    """An image of scan-averaged data, from four rounds of imaging and self-calibration."""
    obs = with_compact_flux(obs)
    blank = eh.image.make_square(obs, npix, FOV)
    prior = blank.add_gauss(FLUX, (SIZE, SIZE, 0, 0, 0))
    # A faint companion breaks the symmetry, which closure phases could not do from a round start.
    prior = prior.add_gauss(1e-3 * FLUX, (SIZE, SIZE, 0, SIZE, SIZE))

    def image_of(data, start, terms, **keywords):
        imager = eh.imager.Imager(
            data,
            start,
            prior_im=prior,
            flux=FLUX,
            data_term=terms,
            reg_term=REGULARISERS,
            maxit=iterations,
            norm_reg=True,
            cp_uv_min=WITHIN_SITES,
            ttype="direct",
            **keywords,
        )
        for _ in range(3):
            image = imager.make_image_I(show_updates=False)
            imager.init_next = image.blur_circ(obs.res())
        return image

    # Short baselines see any compact source as a Gaussian, which calibrates the worst station.
    outline = blank.add_gauss(FLUX, (1.5 * SIZE, 1.5 * SIZE, 0, 0, 0))
    short = obs.flag_uvdist(uv_max=SHORT)
    table = selfcal(short, outline, sites=[WORST_STATION], gain_tol=1.0, caltable=True)
    obs = table.applycal(obs, interp="nearest", extrapolate=True)

    rough = obs.add_fractional_noise(0.1)
    image = image_of(rough, prior, {"amp": 0.2, phases: 1, amplitudes: 1}, systematic_noise=0.1)
    obs = selfcal(obs, image, method="phase")

    obs = obs.add_fractional_noise(0.02)
    terms = {"vis": 2, phases: 10, amplitudes: 10}
    image = image_of(obs, image.blur_circ(obs.res()), terms, systematic_noise=0.1)

    terms = {"vis": 20, phases: 10, amplitudes: 10}
    for _ in range(2):
        calibrated = selfcal(obs, image, method="phase")
        calibrated = selfcal(calibrated, image, gain_tol=GAIN_TOLERANCE)
        image = image_of(calibrated, image.blur_circ(obs.res()), terms, systematic_noise=0.01)
    return image


def with_compact_flux(obs):
    """Baselines within a site also see the jet, which lies outside the field."""
    obs = obs.copy()
    within = np.hypot(obs.data["u"], obs.data["v"]) < WITHIN_SITES
    factor = FLUX / np.median(np.abs(obs.data["vis"][within]))
    for column in ("vis", "sigma"):
        obs.data[column][within] *= factor
    return obs


def both_ways(obs, **size):
    """The image and the seconds of each run, and the correlation of the two images."""
    ehtclosure.register()
    images, seconds = {}, {}
    for name, way in {"ehtim": STOCK, "ehtclosure": OURS}.items():
        began = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            images[name] = pipeline(obs, *way, **size)
        seconds[name] = time.perf_counter() - began
    correlation = images["ehtim"].compare_images(images["ehtclosure"], metric=["nxcorr"])[0][0]
    return images, seconds, correlation


def scan_averages(*paths):
    """The bands as one observation. Each is set a moment apart, so that it has its own gains."""
    tables = []
    for number, path in enumerate(paths):
        obs = eh.obsdata.load_uvfits(str(path))
        obs.add_scans()
        obs = obs.avg_coherent(0, scan_avg=True)
        obs.data["time"] += 1e-5 * number
        tables.append(obs.data)
    place = obs.ra, obs.dec, obs.rf, obs.bw
    return eh.obsdata.Obsdata(*place, np.concatenate(tables), obs.tarr, mjd=obs.mjd)


if __name__ == "__main__":
    arguments = options(__doc__)
    obs = scan_averages(arguments.data) if arguments.data else observed_ring(64, 0.1)[1]
    size = {}
    if arguments.quick:
        obs, size = obs.flag_UT_range(0, 5.5), {"npix": 16, "iterations": 5}
    images, seconds, correlation = both_ways(obs, **size)
    figure, axes = plt.subplots(1, 2, figsize=(7, 3.9), layout="constrained")
    for panel, name in zip(axes, images, strict=True):
        show(panel, images[name], f"{name}, {seconds[name]:.1f} s")
    figure.suptitle(f"The images correlate at {correlation:.3f}")
    save(figure, arguments.output, "pipeline.png")
