"""The angle φ by which each station's feeds are turned on the sky.

    φ = parallactic angle + f × elevation + offset

f is +1 at a right Nasmyth focus and −1 at a left one. An equatorial mount has only the offset.
"""

from __future__ import annotations

import csv
from collections.abc import Mapping
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError

# By the number that UVFITS gives them.
KINDS = {0: "alt-az", 1: "equatorial", 3: "x-y", 4: "nasmyth-right", 5: "nasmyth-left"}
_SAME_SITE_METRES = 20e3
_EARTH_RADII = 6.33e6, 6.40e6
_ECCENTRICITY_SQUARED = 0.00669
_GEOMETRY_ERROR = 0.03  # of a baseline; precession since 2000 gives under a fifth of that


class Mount(NamedTuple):
    """One of `KINDS`, and the feeds' offset in degrees."""

    kind: str
    offset: float = 0.0

    def __str__(self) -> str:
        return self.kind + f"{self.offset:+g}" * bool(self.offset)


def known_mount(name: str, position: Array) -> Mount | None:
    """From the table of stations."""
    lines = resources.files(__package__).joinpath("stations.csv").read_text("utf-8").splitlines()
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        distance = np.linalg.norm(position - [float(row[axis]) for axis in "xyz"])
        if name.upper() in row["names"].split() and distance < _SAME_SITE_METRES:
            return Mount(row["mount"], float(row["offset"]))
    return None


def hour_angles(hours: Array, mjd: int, ra: float) -> Array:
    """At Greenwich, in radians, for UTC `hours` after the start of that day; `ra` is in hours."""
    sidereal = 18.697374558 + 24.06570982441908 * (mjd - 51544.5 + hours / 24)
    return (sidereal - ra) * np.pi / 12


def checked_positions(
    data: Visibilities, positions: Mapping[str, tuple[float, ...]], hour_angle: Array, dec: float
) -> Array:
    """Each station's, if with the times they give the baselines that the data have.

    Some files count longitude westwards, which mirrors the Earth.
    """
    places = np.array([positions.get(name, (0, 0, 0)) for name in data.stations], float)
    sine, cosine, dec = np.sin(hour_angle), np.cos(hour_angle), np.radians(dec)
    on_earth = _on_earth(places)
    rows = on_earth[data.first] & on_earth[data.second] & (data.uv_distance > 0)
    for mirror in (1, -1) if rows.any() else ():
        mirrored = places * (1, mirror, 1)
        x, y, z = (mirrored[data.first] - mirrored[data.second]).T * data.frequency / speed_of_light
        uv = sine * x + cosine * y + 1j * (np.sin(dec) * (sine * y - cosine * x) + np.cos(dec) * z)
        ratio = uv[rows] / (data.u + 1j * data.v)[rows]
        if np.median(np.minimum(np.abs(ratio - 1), np.abs(ratio + 1))) < _GEOMETRY_ERROR:
            return mirrored
    raise InputError(
        "the feed angles are unknown, because the stations' geocentric positions, the times and "
        "the source do not give the (u, v) of the data"
    )


def feed_angle(name: str, mount: Mount, position: Array, hour_angle: Array, dec: float) -> Array:
    """In radians, at these Greenwich hour angles and this declination in degrees."""
    offset, dec = np.radians(mount.offset), np.radians(dec)
    if mount.kind == "equatorial":
        return np.full(len(hour_angle), offset)
    if mount.kind not in KINDS.values() or not _on_earth(position):
        raise InputError(
            f"the feed angle of {name} is unknown, as it has no usual mount on the Earth; give "
            "--mounts, or leave it out with --drop-stations"
        )
    x, y, z = position
    latitude = np.arctan2(z, (1 - _ECCENTRICITY_SQUARED) * np.hypot(x, y))
    hour = hour_angle + np.arctan2(y, x)
    if mount.kind == "x-y":  # the fixed axis runs east and west
        return np.arctan2(np.cos(hour), np.sin(dec) * np.sin(hour)) + offset
    up, out = np.sin(latitude), np.cos(latitude)
    parallactic = np.arctan2(
        out * np.sin(hour), up * np.cos(dec) - out * np.sin(dec) * np.cos(hour)
    )
    elevation = np.arcsin(up * np.sin(dec) + out * np.cos(dec) * np.cos(hour))
    per_elevation = {"nasmyth-right": 1, "nasmyth-left": -1}.get(mount.kind, 0)
    return parallactic + per_elevation * elevation + offset


def _on_earth(places: Array) -> Array:
    radius = np.linalg.norm(places, axis=-1)
    return (_EARTH_RADII[0] < radius) & (radius < _EARTH_RADII[1])


def stated_mounts(factors: Mapping[str, tuple[float, ...]]) -> dict[str, Mount]:
    """From ehtim's factors of the parallactic angle and the elevation, and its offset.

    It leaves them all 0 when it does not know them.
    """
    kinds: dict[tuple[float, ...], str]
    kinds = {(1, 0): KINDS[0], (0, 0): KINDS[1], (1, 1): KINDS[4], (1, -1): KINDS[5]}
    if not any(any(each[:2]) for each in factors.values()):
        return {}
    return {name: Mount(kinds.get(each[:2], "unknown"), each[2]) for name, each in factors.items()}
