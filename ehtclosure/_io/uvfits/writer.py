"""A copy of a UVFITS file with gains divided out. Every other byte of its data stays as it is."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._io.uvfits.file import Uvfits

Correction = tuple[
    Array, Array, Array
]  # row numbers, a mask of (IF, channel), a factor for each row


def check_rewritable(file: Uvfits) -> None:
    if file.header["BITPIX"] > 0 or file.header.get("BZERO", 0):
        raise InputError(
            "the file holds scaled integers, which gains would overflow; save it as floats"
        )


def write_corrected(
    file: Uvfits,
    original: Path,
    path: Path,
    corrections: Sequence[Correction],
    history: Sequence[str],
) -> None:
    start = file.hdus[0].fileinfo()["datLoc"]
    try:
        with original.open("rb") as source, path.open("wb") as target:
            header = fits.Header.fromstring(source.read(start))
            for line in history:
                header.add_history(line)
            offset = target.write(header.tostring().encode("ascii", "replace"))
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise InputError(f"cannot write the calibrated copy: {error.strerror}") from None
    shape = [header[f"NAXIS{n}"] for n in range(header["NAXIS"], 1, -1)]
    number = f">f{-header['BITPIX'] // 8}"
    layout = [("parameters", number, (header["PCOUNT"],)), ("values", number, tuple(shape))]
    groups = np.memmap(path, layout, "r+", offset, (header["GCOUNT"],))
    cube = file.ordered(groups["values"])
    with np.errstate(all="ignore"):  # flagged values may be anything
        for rows, channels, factor in corrections:
            for band, channel in np.argwhere(channels).tolist():
                values = cube[rows, band, channel]
                vis = (values[..., 0] + 1j * values[..., 1]) * factor[:, None]
                values[..., 0], values[..., 1] = vis.real, vis.imag
                values[..., 2:] /= np.abs(factor[:, None, None]) ** 2
                cube[rows, band, channel] = values
    groups.flush()
