"""Bands from the text that ehtim's ``Obsdata.save_txt`` writes."""

from __future__ import annotations

import re

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import stated_mounts
from ehtclosure._core.data.polarisation import CIRCULAR, STOKES, product
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._errors import InputError

NOT_AN_OBSERVATION = "this is neither UVFITS nor an ehtim text observation (no '# SRC:' line)"

# Number of fields: the columns of u, of the first amplitude and of the first sigma. The shorter
# layouts are ehtim's older ones, with elevations and a single sigma.
_LAYOUTS = {20: (6, 8, 16), 19: (8, 10, 18), 17: (8, 10, 16), 15: (8, 10, 12)}
_STATION_FIELDS = (5, 13)
_SOURCE_LINE = re.compile(r"^[ \t]*#\s*SRC\s*:", re.IGNORECASE | re.MULTILINE)
_KEY_LINE = re.compile(r"([A-Za-z]+)\s*:(.*)")
_NUMBER = re.compile(r"[-+]?\d+[.,]?\d*(?:[eE][-+]?\d+)?")

Line = tuple[int, list[str]]


def read_ehtim_text(text: str, name: str) -> list[Band]:
    """One band for each header, since files are sometimes joined end to end."""
    starts = [match.start() for match in _SOURCE_LINE.finditer(text)]
    if not starts:
        raise InputError(NOT_AN_OBSERVATION)
    starts[0] = 0
    return [
        _band(
            text[start:stop],
            text.count("\n", 0, start) + 1,
            name + f", part {k + 1}" * (len(starts) > 1),
        )
        for k, (start, stop) in enumerate(zip(starts, [*starts[1:], len(text)], strict=True))
    ]


def _band(text: str, first_line: int, name: str) -> Band:
    keys: dict[str, str] = {}
    comments: list[list[str]] = []
    lines: list[Line] = []
    for number, line in enumerate(text.split("\n"), first_line):
        content, hashed, comment = line.strip().partition("#")
        if content:
            lines.append((number, content.split()))
        elif match := _KEY_LINE.fullmatch(comment.strip()):
            keys.setdefault(match[1].upper(), match[2].strip())
        elif hashed:
            comments.append(comment.split())
    titles = {word.lower() for words in comments for word in words} & {"iamp", "rramp"}
    if len(titles) != 1:
        raise InputError("this is no ehtim text observation: no column is titled Iamp or RRamp")
    if not lines:
        raise InputError("the file has a header but no visibilities")
    target = _target(keys)
    table = _numbers(lines)
    u, amplitude, sigma = _LAYOUTS[table.shape[1]]

    def correlation(k: int) -> tuple[Array, Array]:
        size, degrees = table[:, amplitude + 2 * k], table[:, amplitude + 2 * k + 1]
        return size * np.exp(1j * np.radians(degrees)), table[:, min(sigma + k, table.shape[1] - 1)]

    circular = "rramp" in titles
    with np.errstate(invalid="ignore"):
        names = (CIRCULAR if circular else STOKES)[: max((sigma - amplitude) // 2, 2 * circular)]
        measured = {name: correlation(k) for k, name in enumerate(names)}
        correlations = Correlations.of(measured)
    positions = dict(filter(None, map(_station, comments)))
    data = Visibilities.from_arrays(
        table[:, 0],
        [fields[2] for _, fields in lines],
        [fields[3] for _, fields in lines],
        *product(measured, "I"),
        u=table[:, u],
        v=table[:, u + 1],
        frequency=target.frequency,
        scan=find_scans(table[:, 0], table[:, 1] / 3600),
        array=positions,
    )
    factors = {
        words[0]: tuple(map(_float, words[6:9]))
        for words in comments
        if _station(words) and len(words) > 9 and all(map(_NUMBER.fullmatch, words[6:9]))
    }
    band = Band(name, target, data, table[:, 1], positions)
    return band.with_correlations(correlations, stated_mounts(factors))


def _float(field: str) -> float:
    # Fields are split at spaces and ehtim writes no thousands marks, so a comma is a decimal one.
    return float(field.replace(",", "."))


def _numbers(lines: list[Line]) -> Array:
    """All fields as numbers, with zeros in place of the two station names."""
    width = len(lines[0][1]) if len(lines[0][1]) in _LAYOUTS else max(_LAYOUTS)
    table = np.zeros((len(lines), width))
    for row, (number, fields) in zip(table, lines, strict=True):
        if len(fields) != width:
            raise InputError(
                f"line {number} has {len(fields)} fields instead of {width}; "
                "the file is truncated or was edited"
            )
        try:
            row[:2], row[4:] = [*map(_float, fields[:2])], [*map(_float, fields[4:])]
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
    return table


def _station(words: list[str]) -> tuple[str, tuple[float, ...]] | None:
    if len(words) in _STATION_FIELDS and all(map(_NUMBER.fullmatch, words[1:4])):
        return words[0], tuple(map(_float, words[1:4]))
    return None


def _target(keys: dict[str, str]) -> Target:
    def numbers(key: str, count: int) -> list[float]:
        found = _NUMBER.findall(keys.get(key, ""))
        if len(found) != count:
            raise InputError(f"the header line '# {key}:' is missing or cannot be read")
        return [_float(field) for field in found]

    def sexagesimal(key: str) -> float:
        whole, minutes, seconds = numbers(key, 3)
        return float(np.copysign(abs(whole) + minutes / 60 + seconds / 3600, whole))

    frequency, bandwidth = (1e9 * numbers(key, 1)[0] for key in ("RF", "BW"))
    mjd = int(numbers("MJD", 1)[0])
    return Target(keys["SRC"], sexagesimal("RA"), sexagesimal("DEC"), frequency, bandwidth, mjd)
