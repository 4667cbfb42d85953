"""The angle φ by which each station's feeds are turned on the sky.

    φ = parallactic angle + f × elevation + offset

f is +1 at a right Nasmyth focus and −1 at a left one. An equatorial mount has only the offset.
"""

from __future__ import annotations

import csv
from collections.abc import Mapping
from importlib import resources
from typing import Any, NamedTuple

import erfa
import numpy as np
from scipy.constants import speed_of_light

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError

# By the number that UVFITS gives them.
KINDS = {0: "alt-az", 1: "equatorial", 3: "x-y", 4: "nasmyth-right", 5: "nasmyth-left"}
_SAME_SITE_METRES = 20e3
_HIGHEST_METRES = 30e3  # some files put their stations on a sphere
_GEOMETRY_ERROR = 0.03  # of a baseline; (u, v) that leave out precession are off by a fifth of that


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


def celestial_axes(hours: Array, mjd: int, ra: float, dec: float, equinox: float) -> Array:
    """East, north and the direction of the source, in the Earth's frame: (row, axis, xyz).

    `hours` are UTC from the start of that day, `ra` is in hours and `dec` in degrees. North is
    that of the `equinox`, as on an image; the Earth's axis has precessed since.
    """
    along, up = ra * np.pi / 12, np.radians(dec)
    east = np.array([-np.sin(along), np.cos(along), 0])
    towards = erfa.s2c(along, up)
    axes = np.array([east, np.cross(towards, east), towards])
    to_equinox = erfa.pmat06(*erfa.epj2jd(equinox))
    to_date = erfa.c2i00b(erfa.DJM0, mjd)  # it changes by under an arcsecond in a week
    rotation = erfa.rz(erfa.era00(erfa.DJM0 + mjd, hours / 24), to_date @ to_equinox.T)
    return axes @ rotation.swapaxes(-1, -2)


def checked_positions(
    data: Visibilities, positions: Mapping[str, tuple[float, ...]], axes: Array
) -> Array:
    """Each station's, if with the `celestial_axes` they give the baselines that the data have.

    Some files count longitude westwards, which mirrors the Earth.
    """
    places = np.array([positions.get(name, (0, 0, 0)) for name in data.stations], float)
    grounded = on_earth(places)
    rows = grounded[data.first] & grounded[data.second] & (data.uv_distance > 0)
    for mirror in (1, -1) if rows.any() else ():
        mirrored = places * (1, mirror, 1)
        baseline = mirrored[data.first] - mirrored[data.second]
        u, v, _ = np.einsum("rax,rx->ar", axes, baseline) * data.frequency / speed_of_light
        ratio = (u + 1j * v)[rows] / (data.u + 1j * data.v)[rows]
        if np.median(np.minimum(np.abs(ratio - 1), np.abs(ratio + 1))) < _GEOMETRY_ERROR:
            return mirrored
    raise InputError(
        "the feed angles are unknown, because the stations' geocentric positions, the times and "
        "the source do not give the (u, v) of the data"
    )


def feed_angle(name: str, mount: Mount, position: Array, axes: Array) -> Array:
    """In radians, for each of some `celestial_axes`."""
    offset = np.radians(mount.offset)
    if mount.kind == "equatorial":
        return np.full(len(axes), offset)
    if mount.kind not in KINDS.values() or not on_earth(position):
        raise InputError(
            f"the feed angle of {name} is unknown, as it has no usual mount on the Earth; give "
            "--mounts, or leave it out with --drop-stations"
        )
    longitude, latitude, _ = erfa.gc2gd(erfa.WGS84, position)
    # The feed keeps its angle to the mount's fixed axis, which points up, or west in an x-y mount.
    west = np.array([np.sin(longitude), -np.cos(longitude), 0])
    fixed_axis = west if mount.kind == "x-y" else erfa.s2c(longitude, latitude)
    east, north, towards = (axes @ fixed_axis).T
    per_elevation = {"nasmyth-right": 1, "nasmyth-left": -1}.get(mount.kind, 0)
    return np.arctan2(east, north) + per_elevation * np.arcsin(towards) + offset


def feed_angles(
    names: Array, mounts: Mapping[str, Mount], positions: Mapping[str, Any], axes: Array
) -> Array:
    """φ of the station named in each row. One that has no mount gets 0."""
    angles = np.zeros(len(names))
    for name, mount in mounts.items():
        rows = names == name
        angles[rows] = feed_angle(name, mount, np.asarray(positions[name]), axes[rows])
    return angles


def height(places: Array) -> Array:
    """Above the ellipsoid, in metres."""
    return erfa.gc2gd(erfa.WGS84, np.nan_to_num(places))[2]


def on_earth(places: Array) -> Array:
    return np.abs(height(places)) < _HIGHEST_METRES


def stated_mounts(factors: Mapping[str, tuple[float, ...]]) -> dict[str, Mount]:
    """From ehtim's factors of the parallactic angle and the elevation, and its offset.

    It leaves them all 0 when it does not know them.
    """
    kinds: dict[tuple[float, ...], str]
    kinds = {(1, 0): KINDS[0], (0, 0): KINDS[1], (1, 1): KINDS[4], (1, -1): KINDS[5]}
    if not any(any(each[:2]) for each in factors.values()):
        return {}
    return {name: Mount(kinds.get(each[:2], "unknown"), each[2]) for name, each in factors.items()}
