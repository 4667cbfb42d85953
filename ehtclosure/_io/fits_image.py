"""FITS images that ehtim and other viewers read, with a record of how they were made."""

from __future__ import annotations

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target, calendar_time
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._io.output import to_json
from ehtclosure._version import __version__

FORMAT_VERSION = 2

_POSITIONS = {
    True: ("measured", "from the phases of the data"),
    False: ("convention", "the phases of the data hold no position"),
}
# Settings that get a card of their own, for people who read headers by eye.
_CARDS = {
    "method": ("METHOD", "imaging method"),
    "fov": ("FOV", "[uas] field of view"),
    "npix": ("NPIX", "pixels across"),
    "flux": ("FLUX", "[Jy] compact flux density"),
    "gain_amp": ("GAINAMP", ""),
}


def write_image(
    path: Path,
    pixels: Array,
    fov: float,
    target: Target,
    record: dict[str, Any],
    unit: str = "Jy/pixel",
    beam: Beam | None = None,
    stokes: str = "I",
) -> None:
    """Write an image or a stack, in Jy per pixel over `fov` µas. `record` becomes a JSON card."""
    header = fits.Header()
    header["OBJECT"] = _printable(target.source)
    degrees = fov / pixels.shape[-1] / 3.6e9
    position = Placement.of_entry(record.get("position"))
    placement = position or Placement()
    north, east = np.divide(placement.middle, 3.6e9)
    axes = ("RA---SIN", 15 * target.ra, -degrees, east), ("DEC--SIN", target.dec, degrees, north)
    for n, (kind, centre, step, middle) in enumerate(axes, 1):
        header[f"CTYPE{n}"], header[f"CRVAL{n}"], header[f"CDELT{n}"] = kind, centre, step
        header[f"CRPIX{n}"], header[f"CUNIT{n}"] = (pixels.shape[-1] + 1) / 2 - middle / step, "deg"
    if position:
        header["POSITION"] = _POSITIONS[position.measured]
    if pixels.ndim == 3:
        header["CTYPE3"], header["CRVAL3"], header["CDELT3"], header["CRPIX3"] = "DRAW", 1, 1, 1
    # ehtim ignores the axes' reference pixel, and takes these two for the middle of the image.
    ra, dec = placement.label((target.ra, target.dec), fov / pixels.shape[-1])
    header["OBSRA"], header["OBSDEC"] = 15 * ra, dec
    header["FREQ"], header["MJD"] = target.frequency, float(target.mjd)
    # VLBI positions that are called J2000 are those of the ICRF, and FK5 lies tens of mas from it.
    header["RADESYS"] = "FK4" if target.equinox == 1950 else "ICRS"
    header["EQUINOX"] = target.equinox
    header["TIMESYS"] = "UTC"
    for key, mjd in zip(("OBS", "AVG"), target.dates or (target.mjd,) * 2, strict=True):
        header[f"MJD-{key}"] = float(mjd)
        header[f"DATE-{key}"] = calendar_time(mjd)
    for number, hertz in enumerate(record.get("frequencies", ()), 1):
        header[f"FREQ{number}"] = hertz, "[Hz] of the data that the spectrum is from"
    if beam:
        header["BMAJ"], header["BMIN"], header["BPA"] = (
            beam.major / 3.6e9,
            beam.minor / 3.6e9,
            beam.angle,
        )
    header["TELESCOP"], header["BUNIT"], header["STOKES"] = "VLBI", unit, stokes
    header["CREATOR"] = f"ehtclosure {__version__}"
    header["LONGSTRN"] = "OGIP 1.0", "long strings go on in CONTINUE cards"
    header["EHTCFMT"] = FORMAT_VERSION, "version of the RECORD card's layout"
    for name, value in record.get("settings", {}).items():
        if name in _CARDS and value is not None:
            key, comment = _CARDS[name]
            header[key] = _printable(value) if isinstance(value, str) else value, comment
    # Escaped, because FITS gives quotes a meaning and may split a long string at any point.
    record = record | {"ehtclosure": __version__}
    header["RECORD"] = to_json(record, indent=None).replace("'", r"\u0027").replace("&", r"\u0026")
    fits.PrimaryHDU(pixels[..., ::-1, :], header).writeto(path)


def write_restored(
    path: Path, pixels: Array, fov: float, target: Target, record: dict[str, Any], beam: Beam
) -> None:
    write_image(path, beam.restore(pixels, fov / len(pixels)), fov, target, record, "Jy/beam", beam)


def write_movie(
    path: Path,
    moments: tuple[Array, Array],
    hours: Array,
    fov: float,
    target: Target,
    record: dict[str, Any],
) -> None:
    """The frames; then their errors as the extension STD, and their hours as the table TIMES."""
    mean, std = moments
    write_image(path, mean, fov, target, record)
    with fits.open(path, mode="update") as hdus:
        hdus[0].header["CTYPE3"] = "FRAME"
        hdus.append(_errors(std, hdus[0].header))
        hdus.append(
            fits.BinTableHDU.from_columns(
                [fits.Column("TIME", "D", "h", array=hours)], name="TIMES"
            )
        )


def append_errors(path: Path, std: Array) -> None:
    """To an image, as the extension STD."""
    with fits.open(path, mode="update") as hdus:
        hdus.append(_errors(std, hdus[0].header))


def _errors(std: Array, header: fits.Header) -> fits.ImageHDU:
    return fits.ImageHDU(std[..., ::-1, :], header, name="STD")


def read_pixels(path: Path, as_stored: bool = False) -> Array:
    """In double precision; or `as_stored`, which spares a copy of a large cube."""
    pixels = fits.getdata(path, memmap=False)[..., ::-1, :]
    return pixels if as_stored else pixels.astype(float)


def read_target(path: Path) -> Target:
    """What `write_image` put there. The bandwidth is not recorded."""
    header = fits.getheader(path)
    place = header["CRVAL1"] / 15, header["CRVAL2"], header["FREQ"], 0.0, int(header["MJD"])
    dates = (header["MJD-OBS"], header["MJD-AVG"]) if "MJD-AVG" in header else None
    return Target(header["OBJECT"], *place, header.get("EQUINOX", 2000.0), dates)


def read_header(path: Path) -> tuple[Target, Beam]:
    """What `write_restored` put there."""
    header = fits.getheader(path)
    return read_target(path), Beam(3.6e9 * header["BMAJ"], 3.6e9 * header["BMIN"], header["BPA"])


def read_grid(path: Path) -> Grid:
    header = fits.getheader(path)
    return Grid(3.6e9 * header["CDELT2"] * header["NAXIS2"], header["NAXIS2"])


def read_record(path: Path) -> dict[str, Any]:
    """The record of a whole file; a truncated one raises."""
    with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
        if hdus[0].fileinfo()["datLoc"] + hdus[0].size > path.stat().st_size:
            raise OSError(f"{path} is truncated")
        return json.loads(hdus[0].header["RECORD"])


def _printable(text: str) -> str:
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)
