"""Blurring, aligning and comparing square pixel arrays."""

import numpy as np
from scipy import fft, ndimage

from ehtclosure._core.arrays import Array

FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


def sky_coordinates(npix: int, fov: float) -> tuple[Array, Array]:
    """Offsets east and north of every pixel, in the unit of `fov`."""
    axis = ((npix - 1) / 2 - np.arange(npix)) * fov / npix
    east, north = np.meshgrid(axis, axis)
    return east, north


def blur(pixels: Array, fwhm_in_pixels: float) -> Array:
    return ndimage.gaussian_filter(pixels, fwhm_in_pixels / FWHM_PER_SIGMA)


def regrid(pixels: Array, fov: float, new_npix: int, new_fov: float) -> Array:
    """Share each pixel's flux among the new pixels that it overlaps."""
    share = overlap_matrix(len(pixels), fov, new_npix, new_fov)
    return share @ pixels @ share.T


def overlap_matrix(npix: int, fov: float, new_npix: int, new_fov: float, shift: float = 0) -> Array:
    """The share of each old pixel (columns) in each new one, once the old have moved by `shift`."""
    old, new = (np.linspace(-f / 2, f / 2, n + 1) for f, n in ((fov, npix), (new_fov, new_npix)))
    return np.diff(np.clip((new[:, None] - shift - old[:-1]) / np.diff(old), 0, 1), axis=0)


def align(pixels: Array, reference: Array) -> Array:
    """`pixels`, shifted to overlap `reference` best. Closure phases do not fix a position."""
    shift = best_shift(pixels, reference)
    return np.maximum(ndimage.shift(pixels, shift, order=3, mode="grid-constant"), 0.0)


def best_shift(pixels: Array, reference: Array) -> Array:
    """In rows and columns."""
    shape = tuple(2 * n for n in pixels.shape)
    spectrum = fft.rfft2(reference, shape) * fft.rfft2(pixels, shape).conj()
    product = fft.fftshift(fft.irfft2(spectrum, shape))
    row, column = np.unravel_index(product[1:-1, 1:-1].argmax(), np.subtract(shape, 2))
    around = product[row : row + 3, column : column + 3]
    fraction = [parabola_peak(*around[:, 1]), parabola_peak(*around[1])]
    return np.array([row, column]) + 1 - pixels.shape + fraction


def overlap(pixels: Array, reference: Array) -> float:
    """The normalised product of two images at their best shift, with no mean taken off."""
    moved = align(pixels, reference)
    return float(np.vdot(moved, reference) / np.linalg.norm(pixels) / np.linalg.norm(reference))


def correlation(pixels: Array, reference: Array) -> float:
    """Normalised cross-correlation over the field of view, after aligning."""
    return float(np.corrcoef(align(pixels, reference).ravel(), reference.ravel())[0, 1])


def edge_brightness(pixels: Array) -> float:
    """As a fraction of the peak."""
    return float(max(pixels[[0, -1]].max(), pixels[:, [0, -1]].max()) / pixels.max())


def relative_error(pixels: Array, reference: Array) -> float:
    """Normalised root-mean-square difference, after aligning."""
    return float(np.linalg.norm(align(pixels, reference) - reference) / np.linalg.norm(reference))


def parabola_peak(before: float, peak: float, after: float) -> float:
    curvature = before - 2 * peak + after
    return 0.5 * (before - after) / curvature if curvature < 0 else 0.0
