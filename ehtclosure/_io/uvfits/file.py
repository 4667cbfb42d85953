"""What each row and channel of a UVFITS file is: its stations, time, source and frequency."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.spatial.transform import Rotation

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.feeds import KINDS, Mount, height
from ehtclosure._errors import InputError

MJD_ZERO = 2400000.5

_NAMES = {1: "I", 2: "Q", 3: "U", 4: "V", -1: "RR", -2: "LL", -3: "RL", -4: "LR"}
_WEIGHT_SCALE = re.compile(r"^AIPS\s+WTSCAL\s*=\s*([-+]?\d*\.?\d+\.?(?:[EeDd][-+]?\d+)?)", re.M)
_SIZES = re.compile(r"[GP]COUNT|NAXIS\d*")
_MOST_SHIFT = 100.0  # times the header's frequency; a larger one is another unit
_ROUNDING = 1e-6  # of a frequency, in single precision
_OTHER_KINDS = {
    "UV_DATA": "this is FITS-IDI, as a correlator writes it; calibrate it and export UVFITS, with "
    "FITLD and FITTP in AIPS or with importfitsidi and exportuvfits in CASA",
    "AIPS UV": "this is AIPS's table format from FITAB; write it again with FITTP",
    "OI_": "this is OIFITS; convert it with ehtim.obsdata.load_oifits(path).save_uvfits(new_path), "
    "which needs complex visibilities in it",
}


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Uvfits]:
    """Damage found at any time while the file is open becomes an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="astropy")
            with fits.open(path) as hdus:
                _check_whole(hdus, path)
                yield Uvfits(hdus)
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, fits.VerifyError) as error:
        raise InputError(f"the FITS file is truncated or damaged ({error})") from None


def text(value: Any) -> str:
    """A name ends at the first NUL; what follows is whatever the writer's memory held."""
    name = value.decode("ascii", "replace") if isinstance(value, bytes) else str(value)
    return name.partition("\0")[0].strip()


def names_in(table: Any, column: str) -> list[str]:
    return [text(name) for name in np.asarray(table.data)[column].tolist()]


class Uvfits:
    """An open UVFITS file: its random groups and its tables."""

    def __init__(self, hdus: fits.HDUList) -> None:
        self.hdus, self.header, self._groups = hdus, hdus[0].header, hdus[0].data
        numbers = range(2, self.header["NAXIS"] + 1)
        self.axes = {
            text(self.header.get(f"CTYPE{n}", "")).upper().split("-")[0]: n for n in numbers
        }
        self.stated_days = self.parameter("DATE") - MJD_ZERO
        self.days = self.stated_days - self._of_subarrays("DATUTC") / 86400  # in UTC
        self.source_id = self._whole("SOURCE", 1)
        self.setup = self._whole("FREQSEL", 1)
        self.products = np.round(self._coordinates("STOKES")).astype(int).tolist()
        self.named_products = {_NAMES[c]: k for k, c in enumerate(self.products) if c in _NAMES}

    def __len__(self) -> int:
        return len(self._groups)

    def parameter(self, name: str, default: float | None = None) -> Array:
        """A random parameter. One that appears twice, as DATE does, is the sum of its parts."""
        if found := self._fields(name):
            return np.sum([np.asarray(self._groups.field(k), dtype=float) for k in found], axis=0)
        if default is None:
            raise InputError(f"the file has no {name} parameter")
        return np.full(len(self), default)

    def tables(self, name: str) -> list[Any]:
        return [hdu for hdu in self.hdus[1:] if hdu.name == name]

    def ordered(self, values: Array) -> Array:
        """A view of the groups' values as (row, IF, channel, product, real/imaginary/weight)."""
        order = [
            self.axes[axis] for axis in ("IF", "FREQ", "STOKES", "COMPLEX") if axis in self.axes
        ]
        moved = np.moveaxis(values, [values.ndim + 1 - n for n in order], range(-len(order), 0))
        return moved.reshape(len(moved), -1, *moved.shape[-3:])

    @cached_property
    def cube(self) -> Array:
        return self.ordered(np.asarray(self._groups.data))

    @cached_property
    def antennas(self) -> tuple[Array, Array, Array]:
        """Each row's subarray and two antenna numbers; −1 where they cannot be read."""
        if not self._fields("BASELINE"):
            return self._whole("SUBARRAY", 1), self._whole("ANTENNA1"), self._whole("ANTENNA2")
        code = self.parameter("BASELINE")
        readable = (code > 0) & (code < 2**31)
        whole, hundredths = np.divmod(np.round(100 * np.where(readable, code, 0)).astype(int), 100)
        wide = whole > 65536
        first, second = np.divmod(whole - 65536 * wide, np.where(wide, 2048, 256))
        subarray = self._whole("SUBARRAY") if self._fields("SUBARRAY") else hundredths + 1
        return subarray, np.where(readable, first, -1), np.where(readable, second, -1)

    @cached_property
    def stations(self) -> tuple[Array, Array]:
        """Names from each row's own antenna table; empty where that lacks the number."""
        subarray, *numbers = self.antennas
        tables = {table.ver: table for table in self.tables("AIPS AN")}
        names = np.full((2, len(self)), "", dtype=object)
        for each in np.unique(subarray).tolist():
            # With one table for all subarrays, the antennas are numbered alike in each.
            if (table := tables.get(each) if len(tables) > 1 else tables[min(tables)]) is not None:
                name_of = dict(
                    zip(table.data["NOSTA"].tolist(), names_in(table, "ANNAME"), strict=True)
                )
                used, index = np.unique(
                    [end[subarray == each] for end in numbers], return_inverse=True
                )
                found = np.array(
                    [name_of.get(number, "") for number in used.tolist()], dtype=object
                )
                names[:, subarray == each] = found[index].reshape(2, -1)
        return names[0].astype(str), names[1].astype(str)

    @cached_property
    def positions(self) -> dict[str, tuple[float, ...]]:
        return {
            name: tuple(place)
            for table in self.tables("AIPS AN")
            for name, place in zip(
                names_in(table, "ANNAME"), _geocentric(table).tolist(), strict=True
            )
        }

    @cached_property
    def mounts(self) -> dict[str, Mount]:
        return {
            name: Mount(KINDS.get(code := int(_cell(row, "MNTSTA", 1)[0]), f"type {code}"), offset)
            for table in self.tables("AIPS AN")
            for name, row in zip(names_in(table, "ANNAME"), table.data, strict=True)
            for offset in np.nan_to_num(_cell(row, "POLAA", 1)).tolist()
        }

    def linear_feeds(self, rows: Array) -> bool:
        """Whether the products are linear, or the stations of these rows mix both kinds of feed.

        Data that were converted to circular products may keep linear feeds for all their stations.
        """
        observing = np.union1d(*(names[rows] for names in self.stations))
        kinds = {
            feed.upper() in ("X", "Y")
            for table in self.tables("AIPS AN")
            if "POLTYA" in table.data.names
            for name, feed in zip(names_in(table, "ANNAME"), names_in(table, "POLTYA"), strict=True)
            if feed and name in observing
        }
        return min(self.products) < -4 or (len(kinds) > 1 and max(self.products) < 0)

    @cached_property
    def readable(self) -> Array:
        """The rows whose stations and frequency set-up the tables know."""
        known = np.isin(self.setup, list(self._setups)) if len(self._setups) > 1 else True
        return (self.stations[0] != "") & (self.stations[1] != "") & (self.source_id >= 0) & known

    @cached_property
    def frequency_shifts(self) -> Array:
        """For each row, how far its subarray's reference frequency lies above the header's.

        Writers differ on the channel that it refers to, so a shift within the band that all
        subarrays share is none. Nor is one to another unit, or to 0.
        """
        reference = self.header[f"CRVAL{self.axes['FREQ']}"]
        stated = self._of_subarrays("FREQ")
        is_credible = (stated > reference / _MOST_SHIFT) & (stated < reference * _MOST_SHIFT)
        shifts = np.where(is_credible, stated - reference, 0.0)
        centre, width = self.frequencies(int(self.setup[0]))
        if abs(shifts[0]) <= max(np.ptp(centre) + width.max(), _ROUNDING * reference):
            shifts -= shifts[0] * is_credible
        return np.where(np.abs(shifts) > _ROUNDING * reference, shifts, 0.0)

    @cached_property
    def weight_scale(self) -> float:
        """What AIPS says that the stored weights are to be multiplied by."""
        stated = _WEIGHT_SCALE.findall("\n".join(map(str, self.header.get("HISTORY", ()))))
        scale = abs(float(stated[-1].upper().replace("D", "E"))) if stated else 1.0
        return scale if 0 < scale < np.inf else 1.0

    def _of_subarrays(self, key: str) -> Array:
        """For each row, a number in the header of its antenna table; 0 if there is none."""
        tables = self.tables("AIPS AN")
        values = np.zeros(len(self))
        for table in tables:
            if isinstance(value := table.header.get(key), int | float):
                values[(self.antennas[0] == table.ver) | (len(tables) == 1)] = value
        return values

    def frequencies(self, setup: int, source: Any = None) -> tuple[Array, Array]:
        """The centre and the width of every (IF, channel). `source` is its row in the SU table."""
        n, count = self.axes["FREQ"], self.cube.shape[1]
        offset, width = np.zeros(count), np.full(count, float(self.header.get(f"CDELT{n}", 0.0)))
        if self._setups:
            row = self._setups.get(setup, next(iter(self._setups.values())))
            offset += np.ravel(row["IF FREQ"])[:count]
            stated, sideband = (_cell(row, name, count) for name in ("CH WIDTH", "SIDEBAND"))
            falling = (stated < 0) | (sideband < 0) | ((width < 0) & (sideband == 0))
            # The table holds single precision, so where it agrees the header's value is better.
            size = np.where((stated == 0) | np.isclose(abs(stated), abs(width)), width, stated)
            width = np.where(falling, -1, 1) * np.abs(size)
        if source is not None:
            offset += _cell(source, "FREQOFF", count)
        centre = self.header[f"CRVAL{n}"] + self._steps("FREQ") * width[:, None] + offset[:, None]
        return centre, np.broadcast_to(np.abs(width)[:, None], centre.shape)

    @cached_property
    def _setups(self) -> dict[int, Any]:
        tables = self.tables("AIPS FQ")
        rows = tables[0].data if tables and tables[0].data is not None else []
        return {int(_cell(row, "FRQSEL", 1)[0]) or k: row for k, row in enumerate(rows, 1)}

    def _fields(self, name: str) -> list[int]:
        keys = (key.upper().strip("_").split("-")[0] for key in self._groups.parnames)
        return [k for k, key in enumerate(keys) if key == name]

    def _whole(self, name: str, default: int | None = None) -> Array:
        values = self.parameter(name, default)
        return np.round(np.where(np.abs(values) < 2**31, values, -1)).astype(int)

    def _steps(self, axis: str) -> Array:
        n = self.axes[axis]
        return np.arange(1, self.header[f"NAXIS{n}"] + 1) - self.header.get(f"CRPIX{n}", 1)

    def _coordinates(self, axis: str) -> Array:
        n = self.axes[axis]
        return self.header[f"CRVAL{n}"] + self._steps(axis) * self.header.get(f"CDELT{n}", 1)


def _geocentric(table: Any) -> Array:
    """The stations of an antenna table, in metres.

    With an array centre, they are offsets from it. AIPS Memo 117 turns those so that x lies in the
    centre's meridian; some writers do not, and some give whole positions all the same. We take the
    reading that lays the stations nearest to the ground.
    """
    stated = np.real(table.data["STABXYZ"]).astype(float)
    centre = np.array([table.header.get(f"ARRAY{axis}") or 0 for axis in "XYZ"], float)
    if not centre.any():
        return stated
    turn = Rotation.from_euler("z", np.arctan2(centre[1], centre[0]))
    readings = centre + stated, centre + turn.apply(stated), stated
    return min(readings, key=lambda places: float(np.abs(height(places)).mean()))


def _cell(row: Any, name: str, count: int) -> Array:
    """`count` numbers from a column that may be absent."""
    present = name in row.array.names
    return np.resize(np.asarray(row[name], dtype=float), count) if present else np.zeros(count)


def _check_whole(hdus: fits.HDUList, path: Path) -> None:
    header = hdus[0].header
    for key in filter(_SIZES.fullmatch, header):
        if isinstance(size := header[key], int) and size < 0:
            raise InputError(f"the FITS file is damaged: its header has {key} = {size}")
    for start, advice in _OTHER_KINDS.items():
        if any(hdu.name.startswith(start) for hdu in hdus[1:]):
            raise InputError(advice)
    if not isinstance(hdus[0], fits.GroupsHDU):
        raise InputError(
            "this FITS file holds no visibilities: it is an image or a table, not UVFITS"
        )
    last = hdus[-1].fileinfo()
    with path.open("rb") as file:
        file.seek(last["datLoc"] + last["datSpan"])
        if last["datLoc"] + hdus[-1].size > path.stat().st_size or file.read(2**20).strip(b"\0 "):
            raise InputError("the FITS file is truncated")
    if "AIPS AN" not in hdus:
        raise InputError("the file has no antenna table (AIPS AN); it may be truncated")
    if not hdus[0].header["GCOUNT"]:
        raise InputError("the file holds no visibilities")
