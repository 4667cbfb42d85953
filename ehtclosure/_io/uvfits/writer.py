"""A copy of a UVFITS file with gains and leakage taken out. All its other bytes stay."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._io.uvfits.file import Uvfits

Measured = dict[str, tuple[Array, Array]]  # each product's visibilities and sigmas
# Row numbers, a mask of (IF, channel), a factor for each row, and what then removes any leakage.
Correction = tuple[Array, Array, Array, Callable[[Measured], Measured] | None]
_SUMS = "CHECKSUM", "DATASUM"
# What each column of a calibration table holds if it corrects nothing.
_NO_CORRECTION = {"REAL": 1, "IMAG": 0, "DELAY": 0, "RATE": 0}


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
) -> list[str]:
    """Returns notes on what a user should know of the copy."""
    try:
        header, offset, respelled = _copy(file, original, path, history)
    except OSError as error:
        raise InputError(f"cannot write the calibrated copy: {error.strerror}") from None
    shape = [header[f"NAXIS{n}"] for n in range(header["NAXIS"], 1, -1)]
    number = f">f{-header['BITPIX'] // 8}"
    layout = [("parameters", number, (header["PCOUNT"],)), ("values", number, tuple(shape))]
    groups = np.memmap(path, layout, "r+", offset, (header["GCOUNT"],))
    cube = file.ordered(groups["values"])
    with np.errstate(all="ignore"):  # flagged values may be anything
        for rows, channels, factor, unmix in corrections:
            for band, channel in np.argwhere(channels).tolist():
                values = cube[rows, band, channel]
                vis = (values[..., 0] + 1j * values[..., 1]) * factor[:, None]
                values[..., 0], values[..., 1] = vis.real, vis.imag
                values[..., 2:] /= np.abs(factor[:, None, None]) ** 2
                if unmix:
                    _unmix(values, file.named_products, unmix)
                cube[rows, band, channel] = values
    groups.flush()
    _renew_checksums(path)
    notes = [f"FITS headers are ASCII, so wrote {card}" for card in respelled]
    if tables := sorted({hdu.name for hdu in file.hdus[1:] if _would_calibrate(hdu)}):
        notes.append(
            f"the file's {' and '.join(tables)} calibration is copied, not applied; the copy is "
            "calibrated already, so applying that too (DOCALIB) would calibrate it twice"
        )
    return notes


def _unmix(values: Array, places: dict[str, int], unmix: Callable[[Measured], Measured]) -> None:
    """In place, on (row, product, part). A flagged value takes no part, and stays as it is."""
    weight = values[..., 2] if values.shape[-1] > 2 else np.ones(values.shape[:2])
    vis, sigma = values[..., 0] + 1j * values[..., 1], weight.astype(float) ** -0.5
    for name, (new, error) in unmix(
        {n: (vis[:, k], sigma[:, k]) for n, k in places.items()}
    ).items():
        own, k = values[:, places[name]], places[name]
        own[:, 0], own[:, 1] = new.real, new.imag
        own[:, 2:] *= np.nan_to_num((sigma[:, k] / error) ** 2, nan=1.0)[:, None]


def _copy(
    file: Uvfits, original: Path, path: Path, history: Sequence[str]
) -> tuple[fits.Header, int, list[str]]:
    """Returns the primary header, where its data begin, and the cards that were not ASCII."""
    written: list[tuple[fits.Header, int]] = []
    respelled = []
    with original.open("rb") as source, path.open("wb") as target:
        for hdu in file.hdus:
            place = hdu.fileinfo()
            source.seek(place["hdrLoc"])
            stored = [source.read(80) for _ in range(place["hdrLoc"], place["datLoc"], 80)]
            cards = [_in_ascii(card) for card in stored]
            respelled += [
                " ".join(new.split())
                for old, new in zip(stored, cards, strict=True)
                if not old.isascii()
            ]
            header = fits.Header.fromstring("".join(cards))
            for line in history if not written else ():
                header.add_history(line)
            if any(key in header for key in _SUMS):  # room for both, which are renewed together
                header.update(dict.fromkeys(_SUMS, "0"))
            written.append((header, target.write(header.tostring().encode("ascii"))))
            for start in range(0, place["datSpan"], 2**24):
                size = min(2**24, place["datSpan"] - start)
                target.write(source.read(size).ljust(size, b"\0"))  # some files lack the padding
    return *written[0], respelled


def _in_ascii(card: bytes) -> str:
    """A letter loses its accent, and any other stray character becomes a question mark."""
    try:
        text = card.decode()
    except UnicodeDecodeError:
        text = card.decode("latin-1")
    plain = (unicodedata.normalize("NFD", each)[0] for each in text.replace("\0", " "))
    return "".join(each if " " <= each <= "~" else "?" for each in plain).ljust(80)


def _renew_checksums(path: Path) -> None:
    headers = {}
    with fits.open(path) as hdus:
        for hdu in hdus:
            if _SUMS[0] in hdu.header:
                hdu.add_checksum()
                headers[hdu.fileinfo()["hdrLoc"]] = hdu.header.tostring().encode("ascii")
    with path.open("r+b") as file:
        for start, header in headers.items():
            file.seek(start)
            file.write(header)


def _would_calibrate(table: Any) -> bool:
    """Every file from AIPS may carry a first CL table of unit gains, which does no harm."""
    if table.name not in ("AIPS CL", "AIPS SN") or table.data is None:
        return False
    columns = [(name, name.rstrip(" 12")) for name in table.data.names]
    differences = [
        np.abs(table.data[name] - _NO_CORRECTION[kind])
        for name, kind in columns
        if kind in _NO_CORRECTION
    ]
    return not differences or any(np.any(each > 0) for each in differences)
