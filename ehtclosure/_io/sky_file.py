"""Anyone's model of the sky: a FITS image, CLEAN components, a Difmap model, or a posterior."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.scattering import SCREENS, Screen, kernel
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes, unpacked
from ehtclosure._io.difmap_model import parse_difmap_model

_DEGREE = 3.6e9  # µas
_PER_PIXEL = ("", "JY", "JY/PIXEL", "JY/PIX", "JYPIXEL-1", "JYPIX-1")
_AMONG_GAPS = 0.25  # of the flux; the rim of a smooth image that is cut off holds less
_BLOCK = 2_000_000

Transform = Callable[[Array, Array, Array], Array]


@dataclass(frozen=True)
class SkyFile:
    """A model of the sky, as read from a file.

    Attributes
    ----------
    visibilities
        Of u, v and the frequency, about `centre`: RA in hours and declination, where that is known.
    frequency
        That of a model with no spectrum, if it states one.
    ours
        Whether ehtclosure made it, so that its position was fitted or is a convention.
    linear
        The transforms of Stokes Q and U, if it has both.
    """

    visibilities: Transform
    flux: float
    description: str
    centre: tuple[float, float] | None = None
    frequency: float | None = None
    field: float | None = None  # radians
    has_spectrum: bool = False
    ours: bool = False
    linear: tuple[Transform, ...] = ()


def sky_files(path: Path) -> list[Path]:
    """A posterior's folder stands for its means of I, and of Q and U if it has them."""
    if not path.is_dir():
        return [path]
    if not (path / "mean.fits").is_file():
        raise InputError(f"{path} is a folder, but not a posterior's: it has no mean.fits")
    linear = [path / f"mean_{stokes}.fits" for stokes in "QU"]
    return [path / "mean.fits", *linear * any(each.exists() for each in linear)]


def read_sky(path: Path) -> SkyFile:
    sky, *linear = map(_read_file, sky_files(path))
    return replace(sky, linear=tuple(each.visibilities for each in linear)) if linear else sky


def _read_file(path: Path) -> SkyFile:
    try:
        with unpacked(path) as plain:
            with plain.open("rb") as file:
                is_fits = file.read(6) == b"SIMPLE"
            if not is_fits:
                return _difmap_model(decode(read_bytes(plain)))
            with warnings.catch_warnings(action="ignore"), fits.open(plain, memmap=False) as hdus:
                return _from_fits(hdus)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, IndexError, TypeError, ValueError, fits.VerifyError) as error:
        raise InputError(f"{path}: the FITS image is truncated or damaged ({error})") from None


def _from_fits(hdus: fits.HDUList) -> SkyFile:
    header = hdus[0].header
    if isinstance(hdus[0], fits.GroupsHDU):
        raise InputError("this file holds visibilities, not an image")
    ours = "EHTCFMT" in header
    ra, dec = header.get("CRVAL1"), header.get("CRVAL2")
    if not ours:  # ehtim leaves those two out, or at zero
        ra, dec = ra or header.get("OBSRA"), dec or header.get("OBSDEC")
    on_axis = (header.get(f"CRVAL{n}") for n in (3, 4) if "FREQ" in header.get(f"CTYPE{n}", ""))
    centre = None if ra is None or dec is None else (ra / 15, dec)
    frequency = next(on_axis, header.get("FREQ"))
    field = abs(np.radians(header.get("CDELT2", 0))) * header.get("NAXIS2", 0)
    tables = [hdu.data for hdu in hdus[1:] if hdu.name == "AIPS CC"]
    points = not tables and _holds_points(header, hdus[0].data)
    sky = _clean_table(tables[0]) if tables else _pixels(header, hdus[0].data, points)
    planes = [] if tables else _linear_planes(hdus)
    linear = tuple(_pixels(header, plane, points).visibilities for plane in planes)
    if ours and (screen := _screen(header)):
        blurred = partial(_scattered, sky.visibilities, screen)
        sky = replace(sky, visibilities=blurred, description=f"{sky.description}, scattered again")
    return replace(sky, centre=centre, frequency=frequency, field=field, ours=ours, linear=linear)


def _screen(header: fits.Header) -> Screen | None:
    """The blur that our image was made without, and that the data still hold."""
    return SCREENS.get(json.loads(header.get("RECORD", "{}")).get("settings", {}).get("scattering"))


def _scattered(transform: Transform, screen: Screen, u: Array, v: Array, frequency: Array) -> Array:
    return transform(u, v, frequency) * kernel(screen, u, v, frequency)


def _linear_planes(hdus: fits.HDUList) -> list[Array]:
    """Q and U, from a Stokes axis that runs I, Q, U, or from ehtim's extensions."""
    header, stored = hdus[0].header, hdus[0].data
    for n in range(3, stored.ndim + 1):
        step = header.get(f"CDELT{n}", 1)
        first = header.get(f"CRVAL{n}", 1) + (1 - header.get(f"CRPIX{n}", 1)) * step
        if header[f"NAXIS{n}"] >= 3 and (first, step) == (1, 1):
            return list(stored.reshape(-1, *stored.shape[-2:])[1:3])
    named = {hdu.header.get("STOKES"): hdu.data for hdu in hdus[1:]}
    planes = [np.asarray(named.get(stokes, ())) for stokes in "QU"]
    return planes * all(each.shape == stored.shape for each in planes)


def _clean_table(table: Any) -> SkyFile:
    def column(name: str) -> Array:
        return np.asarray(table[name], float) if name in table.names else np.zeros(len(table))

    if np.any(column("TYPE OBJ") > 1):
        raise InputError("the CLEAN table holds components that are neither points nor Gaussians")
    sizes = (_DEGREE * column(name) for name in ("DELTAX", "DELTAY", "MAJOR AX", "MINOR AX"))
    no_spectrum = np.zeros((len(table), 2))
    return _components(np.column_stack([table["FLUX"], *sizes, column("POSANGLE"), no_spectrum]))


def _difmap_model(content: str) -> SkyFile:
    rows = [
        [c.flux, c.east, c.north, c.fwhm, c.fwhm * c.ratio, c.angle, c.frequency, c.spectral_index]
        for c in parse_difmap_model(content, "neither a FITS image nor a Difmap model")
    ]
    return _components(np.array(rows))


def _components(rows: Array) -> SkyFile:
    """Rows of flux, east, north, major and minor width, angle, frequency and spectral index.

    Lengths are in µas.
    """
    if not np.isfinite(rows).all():
        raise InputError("some components are NaN or infinite")
    shapes, index = np.unique(rows[:, 1:], axis=0, return_inverse=True)
    flux = np.bincount(index.ravel(), rows[:, 0])

    def visibilities(u: Array, v: Array, frequency: Array) -> Array:
        turns, total = np.array([u, v]) * MICROARCSECOND, np.zeros(len(u), complex)
        for block in np.array_split(np.arange(len(flux)), 1 + len(flux) * len(u) // _BLOCK):
            waves = np.exp(2j * np.pi * (shapes[block, :2] @ turns))
            for k in np.flatnonzero(shapes[block, 2]):
                waves[k] *= Beam(*shapes[block[k], 2:5]).transform(turns[1], turns[0])
            for k in np.flatnonzero(shapes[block, 6]):
                waves[k] *= (frequency / shapes[block[k], 5]) ** shapes[block[k], 6]
            total += flux[block] @ waves
        return total

    stated, has_spectrum = rows[rows[:, 6] > 0, 6], bool(rows[:, 7].any())
    return SkyFile(
        visibilities,
        flux.sum(),
        f"{len(rows)} components with {flux.sum():.3g} Jy" + " and a spectrum" * has_spectrum,
        frequency=float(np.median(stated)) if len(stated) else None,
        has_spectrum=has_spectrum,
    )


def _holds_points(header: fits.Header, stored: Array | None) -> bool:
    """Whether each pixel is a point, as in the model images of CASA, WSClean and AIPS.

    ehtim's pixels are triangles, and so are ours. CLEAN components that have passed through ehtim
    still stand among pixels that are exactly zero.
    """
    if "EHTCFMT" in header or stored is None or stored.ndim < 2:
        return False
    if header.get("TELESCOP") != "VLBI" or "MJD" not in header:  # ehtim always writes these
        return True
    sizes = np.abs(stored.reshape(-1, *stored.shape[-2:])[0]).astype(float)
    near_a_gap = ndimage.binary_dilation(sizes == 0, np.ones((3, 3)))
    return bool(sizes[near_a_gap].sum() > _AMONG_GAPS * sizes.sum())


def _pixels(header: fits.Header, stored: Array | None, points: bool) -> SkyFile:
    if stored is None or stored.ndim < 2:
        raise InputError("this FITS file holds no image")
    if (unit := str(header.get("BUNIT", "")).upper().replace(" ", "")) not in _PER_PIXEL:
        restored = "; a restored image is no model, so give its CLEAN components" * ("BEAM" in unit)
        raise InputError(f"the image is in {header['BUNIT']}, not Jy per pixel{restored}")
    for n in range(3, stored.ndim + 1):
        if header[f"NAXIS{n}"] > 1 and header.get(f"CTYPE{n}", "").strip() != "STOKES":
            raise InputError(f"the file holds {header[f'NAXIS{n}']} images; give one")
    pixels = np.asarray(stored.reshape(-1, *stored.shape[-2:])[0], float)
    if not np.isfinite(pixels).all():
        raise InputError("the image contains NaN or infinite pixels")
    if header.get("CROTA2") or any(header.get(key) for key in ("PC1_2", "PC2_1", "CD1_2", "CD2_1")):
        raise InputError("the image is rotated; regrid it with north up")
    steps = [
        np.radians(header.get(f"CD{n}_{n}") or header[f"CDELT{n}"] * header.get(f"PC{n}_{n}", 1))
        for n in (1, 2)
    ]
    middles = [(size + 1) / 2 for size in pixels.shape[::-1]]
    offsets = [middle - header.get(f"CRPIX{n}", middle) for n, middle in enumerate(middles, 1)]
    flux = pixels.sum()
    kind = "an image of points" if points else "an image"
    transform = partial(_transform, pixels, steps, offsets, points)
    return SkyFile(transform, flux, f"{kind} with {flux:.3g} Jy")


def _transform(
    pixels: Array,
    steps: list[float],
    offsets: list[float],
    points: bool,
    u: Array,
    v: Array,
    frequency: Array,
) -> Array:
    """In the file's own order of pixels, whichever way its axes run."""
    across, along = u * steps[0], v * steps[1]
    pulse = np.ones(len(u)) if points else None
    model = FourierOperator(-across, -along, pixels.shape, 1.0, pulse).forward(pixels)
    return model * np.exp(2j * np.pi * (across * offsets[0] + along * offsets[1]))
