"""A copy of a UVFITS file with gains and leakage taken out. All its other bytes stay."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._io.uvfits.bands import Piece
from ehtclosure._io.uvfits.calibration_tables import notes_on_copy
from ehtclosure._io.uvfits.file import Uvfits

Measured = dict[str, tuple[Array, Array]]  # each product's visibilities and sigmas
Unmix = Callable[[Measured, float], Measured]  # takes out the leakage at one frequency


class Correction(NamedTuple):
    """What to do to the `channels`, a mask of (IF, channel), of a piece's rows.

    They are divided by their `gains`. If `aligned`, the phases between channels and IFs go too.
    """

    piece: Piece
    channels: Array
    gains: Array
    aligned: bool
    unmix: Unmix | None


_SUMS = "CHECKSUM", "DATASUM"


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
        for correction in corrections:
            _correct(cube, correction, file.named_products)
    groups.flush()
    _renew_checksums(path)
    notes = [f"FITS headers are ASCII, so wrote {card}" for card in respelled]
    return notes + notes_on_copy(file)


def _correct(cube: Array, correction: Correction, named_products: dict[str, int]) -> None:
    piece, channels, gains, aligned, unmix = correction
    rows = piece.rows
    for number in np.flatnonzero(channels.any(axis=1)).tolist():
        used = piece.alignment.channels.get(number, np.arange(0)).tolist() if aligned else []
        turns = [
            np.broadcast_to(piece.alignment.factors(number, product), (len(rows), len(used)))
            for product in range(piece.places.shape[1] * bool(used))
        ]
        for channel in np.flatnonzero(channels[number]).tolist():
            values = cube[rows[:, None], number, channel, piece.places]
            vis = (values[..., 0] + 1j * values[..., 1]) / gains[:, None]
            if channel in used:
                vis *= np.column_stack([each[:, used.index(channel)] for each in turns])
            values[..., 0], values[..., 1] = vis.real, vis.imag
            values[..., 2:] *= np.abs(gains[:, None, None]) ** 2
            flagged = np.zeros(piece.places.shape, bool)
            if piece.flags is not None:
                flagged = piece.flags[rows[:, None], number, channel, piece.places]
            if unmix:
                _unmix(values, flagged, named_products, unmix, piece.frequency[number, channel])
            # The flag table stays as it is, so a value that changes its place takes its flag along.
            moved = flagged & (piece.places != np.arange(piece.places.shape[1]))
            values[moved, 2:] = -np.abs(values[moved, 2:])
            cube[rows, number, channel] = values


def _unmix(
    values: Array, flagged: Array, places: dict[str, int], unmix: Unmix, frequency: float
) -> None:
    """In place, on (row, product, part). A flagged value takes no part, and stays as it is."""
    weight = values[..., 2] if values.shape[-1] > 2 else np.ones(values.shape[:2])
    weight = np.where(flagged, np.nan, weight)
    vis, sigma = values[..., 0] + 1j * values[..., 1], weight.astype(float) ** -0.5
    measured = {name: (vis[:, k], sigma[:, k]) for name, k in places.items()}
    for name, (new, error) in unmix(measured, frequency).items():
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
