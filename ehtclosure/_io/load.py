"""Files and ``Obsdata`` objects to tidy bands of one source."""

from __future__ import annotations

import hashlib
import itertools
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError, warn
from ehtclosure._io.content import decode, read_bytes, unpacked
from ehtclosure._io.ehtim_text import NOT_AN_OBSERVATION, read_ehtim_text
from ehtclosure._io.tidy import respell, tidy
from ehtclosure._io.uvfits.bands import read_pieces
from ehtclosure._io.uvfits.file import opened
from ehtclosure._io.uvfits.sources import same_name

MOST_STATIONS = 128
_HEADER_BYTES = 2**16
_SAME_SOURCE_DEGREES = 1 / 60
# What saving in another format may do to a value.
_SAME_HOURS, _SAME_FREQUENCY, _SAME_AMPLITUDE = 0.6 / 3600, 1e-6, 1e-3


def load_bands(observations: Any, source: str | None = None, polarised: bool = False) -> list[Band]:
    """Read one path or ``Obsdata``, or a list of them. The content decides a file's format.

    Only `polarised` bands keep all four products.
    """
    if not isinstance(observations, list | tuple):
        observations = [observations]
    if not observations:
        raise InputError("no observation was given")
    spelling: dict[str, str] = {}
    bands = []
    for number, observation in enumerate(observations, 1):
        is_path = isinstance(observation, str | os.PathLike)
        label = str(observation) if is_path else f"observation {number}"
        try:
            found, dated = (
                _read(Path(observation), source, polarised)
                if is_path
                else ([_adapt(observation, label)], False)
            )
            for band in found:
                for finding in band.warnings:
                    warn(finding)
                if source and not same_name(band.target.source, source):
                    raise InputError(f"the data are of {band.target.source!r}, not {source!r}")
                if (count := band.data.observing.sum()) > MOST_STATIONS:
                    raise InputError(f"{count} stations are past the limit of {MOST_STATIONS}")
                band = band if polarised else replace(band, correlations=None)
                bands += tidy(respell(band, spelling), dated)
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    for pair in itertools.combinations(bands, 2):
        _check_compatible(*pair)
    names = [band.name for band in bands]
    return [
        replace(band, name=f"{band.name} ({number})") if names.count(band.name) > 1 else band
        for number, band in enumerate(bands, 1)
    ]


def _read(path: Path, source: str | None, polarised: bool) -> tuple[list[Band], bool]:
    """The bands, and whether each row came with its date."""
    if (path.expanduser() / "table.dat").exists():
        raise InputError("this is a Measurement Set; write it as UVFITS with CASA's exportuvfits")
    with unpacked(path.expanduser()) as plain:
        with plain.open("rb") as file:
            head = file.read(_HEADER_BYTES)
        if dated := head.startswith(b"SIMPLE"):
            with opened(plain) as uvfits:
                bands = [piece.band for piece in read_pieces(uvfits, path.name, source, polarised)]
        elif head.strip() and "SRC" not in decode(head).upper():  # spares reading a large stranger
            raise InputError(NOT_AN_OBSERVATION)
        else:
            bands = read_ehtim_text(decode(read_bytes(plain)), path.name)
            bands = [band.unswapped() for band in bands]
        with plain.open("rb") as file:
            origin = hashlib.file_digest(file, "sha256").hexdigest()
    return [replace(band, origin=origin) for band in bands], dated


def _adapt(obs: Any, name: str) -> Band:
    from ehtclosure._adapters.observation import band_of, hash_of  # files alone need no ehtim

    return replace(band_of(obs, name).unswapped(), origin=hash_of(obs))


def _check_compatible(one: Band, other: Band) -> None:
    both = f"{one.name} and {other.name}"
    sources = f"{one.target.source!r} and {other.target.source!r}"
    if are_apart(one.target, other.target):
        raise InputError(f"{both} are of different sources: {sources} lie apart on the sky")
    if _repeated(one, other):
        raise InputError(f"{both} hold the same data, which would count twice")
    if len({re.sub(r"[\W_]", "", band.target.source.casefold()) for band in (one, other)}) > 1:
        warn(f"{both} name the source {sources}; they share a position, so are taken as one")


def _repeated(one: Band, other: Band) -> bool:
    """Whether the rows that both have agree far better than noise allows, as copies do."""
    if abs(one.target.frequency / other.target.frequency - 1) > _SAME_FREQUENCY:
        return False
    joined = Visibilities.join_bands([one.data, other.data])
    count = len(joined.stations)
    clock: Array = (joined.first * count + joined.second) * 48.0 + joined.time % 24
    own, theirs = np.split(clock, [len(one.data)])
    order = np.argsort(theirs)
    place = np.searchsorted(theirs[order], own - _SAME_HOURS).clip(max=len(order) - 1)
    shared = np.abs(theirs[order[place]] - own) < _SAME_HOURS
    ours, twin = one.data.select(shared), other.data.select(order[place][shared])
    gap = np.abs(ours.vis - twin.vis)
    return bool(
        shared.any()
        and np.mean(gap < np.minimum(_SAME_AMPLITUDE * np.abs(ours.vis), 0.02 * ours.sigma)) > 0.5
    )


def are_apart(one: Target, other: Target) -> bool:
    """Whether they lie too far apart to be one source."""
    along = ((one.ra - other.ra + 12) % 24 - 12) * 15 * np.cos(np.radians(one.dec))
    return bool(np.hypot(along, one.dec - other.dec) > _SAME_SOURCE_DEGREES)
