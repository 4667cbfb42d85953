"""Blurring, aligning and comparing square pixel arrays."""

import numpy as np
from scipy import fft, ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.peaks import peak_place

# The edge is this share of the field. A jet there stands out from the rest of the edge by this
# factor and holds this share of the flux; the noise of real images stays under one or the other.
# Jets fade outwards, so the share that counts falls with the length, from that of the shortest jet.
_EDGE_STRIP, _EDGE_CONTRAST, _EDGE_FLUX = 0.05, 8.0, 0.003
_SHORTEST_JET = 10  # resolutions; nearer the peak, a source's own halo looks the same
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
    return peak_place(product) - pixels.shape


def overlap(pixels: Array, reference: Array) -> float:
    """The normalised product of two images at their best shift, with no mean taken off."""
    moved = align(pixels, reference)
    return float(np.vdot(moved, reference) / np.linalg.norm(pixels) / np.linalg.norm(reference))


def correlation(pixels: Array, reference: Array) -> float:
    """Normalised cross-correlation over the field of view, after aligning."""
    return float(np.corrcoef(align(pixels, reference).ravel(), reference.ravel())[0, 1])


def edge_brightness(pixels: Array, resolution: float) -> float:
    """As a fraction of the peak. A speck finer than half the `resolution`, in pixels, fades."""
    smooth = blur(pixels, resolution / 2)
    return float(max(smooth[[0, -1]].max(), smooth[:, [0, -1]].max()) / smooth.max())


def leaves_the_field(pixels: Array, resolution: float) -> bool:
    """Whether a jet, however faint, runs from the peak into the edge.

    The edge must be bright in one place and hold some flux there, and the way to it must be no
    darker. A halo, or a lump of noise at the edge, fails one of these. `resolution` is in pixels.
    """
    smooth = blur(pixels, 2 * _EDGE_STRIP * len(pixels))
    inner = np.zeros(pixels.shape, dtype=bool)
    strip = max(1, round(_EDGE_STRIP * len(pixels)))
    inner[strip:-strip, strip:-strip] = True
    peak = np.unravel_index(smooth.argmax(), pixels.shape)
    # A bright core beside the opposite edge would outshine the jet's end.
    offsets = np.indices(pixels.shape) - np.reshape(peak, (2, 1, 1))
    length = np.hypot(*offsets) / (_SHORTEST_JET * resolution)
    edge = np.where(~inner & (length > 1), smooth, 0)
    end = np.unravel_index(edge.argmax(), pixels.shape)
    parts = ndimage.label(smooth > edge.max() / 2)[0]
    flux = pixels[(edge > 0) & (parts == parts[end])].sum() / pixels.sum()
    contrast = edge.max() > _EDGE_CONTRAST * np.median(smooth[~inner])
    return bool(contrast and flux * length[end] > _EDGE_FLUX and parts[end] == parts[peak])
