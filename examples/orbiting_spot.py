"""A spot that orbits a core, recovered frame by frame from closures by dynamical imaging."""

import contextlib
import io

import ehtim as eh
import matplotlib.pyplot as plt
import numpy as np
from ehtim.imaging import dynamical_imaging
from shared import SITES, UAS, coverage, options, save, show, with_errors

import ehtclosure

# A snapshot of the 2017 array has too few baselines, so five later or planned sites join it.
MORE_SITES = SITES | {
    "GL": (541.5, -1388.0, 6181.0, 5000),
    "HA": (1492.4, -4457.3, 4296.9, 3000),
    "KP": (-1995.9, -5037.4, 3357.0, 8000),
    "NO": (4524.0, 468.0, 4460.3, 700),
    "OV": (-2409.6, -4478.3, 3838.6, 8000),
}
NPIX, FOV, RADIUS = 24, 120 * UAS, 30 * UAS


def gaussian(flux, size, east=0.0, north=0.0):
    empty = eh.image.make_empty(NPIX, FOV, 12.514, 12.391)
    return empty.add_gauss(flux, [size * UAS, size * UAS, 0, east, north]).imvec


def image(pixels):
    return eh.image.Image(pixels.reshape(NPIX, NPIX), FOV / NPIX, 12.514, 12.391)


def spot_angle(frame):
    """Of the brightest pixel well away from the core, in degrees east of north."""
    pixels = frame.blur_circ(10 * UAS).imarr()
    north, east = np.reshape(
        np.unravel_index(pixels.argmax(), pixels.shape), (2, 1, 1)
    ) - np.indices(pixels.shape)
    outer = np.where(np.hypot(north, east) * frame.psize > 0.7 * RADIUS, pixels, 0) ** 4
    return np.degrees(np.arctan2(np.sum(outer * east), np.sum(outer * north))) % 360


def main():
    given = options(__doc__)
    angles = np.radians(20 + np.arange(0, 360, 120 if given.quick else 45))
    truths = [
        image(gaussian(0.7, 16) + gaussian(0.3, 14, RADIUS * np.sin(a), RADIUS * np.cos(a)))
        for a in angles
    ]
    start = image(gaussian(0.7, 18) + gaussian(0.3, 70))
    ehtclosure.register()
    with contextlib.redirect_stdout(io.StringIO()):
        hours = 16 + np.arange(len(angles)) / 6
        snapshots = [coverage(start, MORE_SITES, (hour, hour + 0.1), 600) for hour in hours]
        frames = [
            with_errors(
                truth.observe_same_nonoise(snapshot, ttype="direct"), 0.3, k
            ).add_fractional_noise(0.01)
            for k, (truth, snapshot) in enumerate(zip(truths, snapshots, strict=True))
        ]
        found = dynamical_imaging.dynamical_imaging(
            frames,
            [start] * len(frames),
            start,
            d1="cphase_cov",
            d2="logcamp_cov",
            alpha_d1=0.3,
            alpha_d2=0.3,
            entropy1="simple",
            alpha_s1=3,
            alpha_s2=0,
            flux_List=[1.0] * len(frames),
            alpha_flux=100,
            maxit=300,
            J_factor=1,
            update_interval=10_000,
        )
    found = found if isinstance(found, list) else found.im_list()
    figure, axes = plt.subplots(
        2, len(found), figsize=(1.6 * len(found), 3.7), layout="constrained"
    )
    errors = []
    for angle, truth, frame, column in zip(np.degrees(angles), truths, found, axes.T, strict=True):
        errors.append((spot_angle(frame) - angle + 180) % 360 - 180)
        show(column[0], truth, f"true {angle:.0f}°")
        show(column[1], frame, f"found {spot_angle(frame):.0f}°")
    print(f"the spot's angle is off by {np.abs(errors).max():.1f}° at most")
    assert np.abs(errors).max() < 15
    save(figure, given.output, "orbiting_spot.png")


if __name__ == "__main__":
    main()
