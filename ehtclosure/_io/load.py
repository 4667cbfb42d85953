"""Files and ``Obsdata`` objects to tidy bands of one source."""

from __future__ import annotations

import itertools
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.data.band import Band, Target
from ehtclosure._errors import InputError, warn
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.ehtim_text import NOT_AN_OBSERVATION, read_ehtim_text
from ehtclosure._io.tidy import respell, tidy
from ehtclosure._io.uvfits import read_uvfits

MOST_STATIONS = 128
_HEADER_BYTES = 2**16
_SAME_SOURCE_DEGREES = 1 / 60


def load_bands(observations: Any) -> list[Band]:
    """Read one path or ``Obsdata``, or a list of them. The content decides a file's format."""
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
            for band in _read(Path(observation)) if is_path else [_adapt(observation, label)]:
                if (count := band.data.observing.sum()) > MOST_STATIONS:
                    raise InputError(f"{count} stations are past the limit of {MOST_STATIONS}")
                bands += tidy(respell(band, spelling))
        except InputError as error:
            raise InputError(f"{label}: {error}") from None
    for pair in itertools.combinations(bands, 2):
        _check_compatible(*pair)
    names = [band.name for band in bands]
    return [
        replace(band, name=f"{band.name} ({number})") if names.count(band.name) > 1 else band
        for number, band in enumerate(bands, 1)
    ]


def _read(path: Path) -> list[Band]:
    content = read_bytes(path.expanduser())
    if content.startswith(b"SIMPLE"):
        return read_uvfits(content, path.name)
    if "SRC" not in decode(content[:_HEADER_BYTES]).upper():  # spares decoding a large stranger
        raise InputError(NOT_AN_OBSERVATION)
    return read_ehtim_text(decode(content), path.name)


def _adapt(obs: Any, name: str) -> Band:
    from ehtclosure._adapters.observation import band_of  # files alone need no ehtim

    return band_of(obs, name)


def _check_compatible(one: Band, other: Band) -> None:
    both = f"{one.name} and {other.name}"
    sources = f"{one.target.source!r} and {other.target.source!r}"
    if _separation(one.target, other.target) > _SAME_SOURCE_DEGREES:
        raise InputError(f"{both} are of different sources: {sources} lie apart on the sky")
    if one.target == other.target and np.array_equal(one.data.vis, other.data.vis):
        raise InputError(f"{both} hold the same data, which would count twice")
    if len({re.sub(r"[\W_]", "", band.target.source.casefold()) for band in (one, other)}) > 1:
        warn(f"{both} name the source {sources}; they share a position, so are taken as one")


def _separation(one: Target, other: Target) -> float:
    along = ((one.ra - other.ra + 12) % 24 - 12) * 15 * np.cos(np.radians(one.dec))
    return float(np.hypot(along, one.dec - other.dec))
