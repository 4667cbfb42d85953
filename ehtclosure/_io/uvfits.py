"""Stokes I from a UVFITS file.

ehtim's reader drops flagged and repeated rows without counting them, so this one uses astropy.
"""

from __future__ import annotations

import io
import warnings
from typing import Any

import numpy as np
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.averaging import decorrelated_share
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.polarisation import product
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._errors import InputError

_MJD_ZERO = 2400000.5
_STOKES_I, _PARALLEL_HANDS = 1, ((-1, -2), (-5, -6))
_WIDEST_BAND = 0.1  # as a fraction of the frequency


def read_uvfits(content: bytes, name: str) -> list[Band]:
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(io.BytesIO(content)) as hdus:
            _check_whole(hdus, content)
            return _bands(hdus, name)
    except InputError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, fits.VerifyError) as error:
        raise InputError(f"the FITS file is truncated or damaged ({error})") from None


def _check_whole(hdus: fits.HDUList, content: bytes) -> None:
    if not isinstance(hdus[0], fits.GroupsHDU):
        raise InputError(
            "this FITS file holds no visibilities: it is an image or a table, not UVFITS"
        )
    last = hdus[-1].fileinfo()
    end = last["datLoc"] + hdus[-1].size
    if end > len(content) or content[last["datLoc"] + last["datSpan"] :].strip(b"\0 "):
        raise InputError("the FITS file is truncated")
    if "AIPS AN" not in hdus:
        raise InputError("the file has no antenna table (AIPS AN); it may be truncated")
    if not hdus[0].header["GCOUNT"]:
        raise InputError("the file holds no visibilities")


def _bands(hdus: fits.HDUList, name: str) -> list[Band]:
    header, groups = hdus[0].header, hdus[0].data
    axes = {header.get(f"CTYPE{n}", "").strip().upper(): n for n in range(2, header["NAXIS"] + 1)}
    if len(np.unique(_parameter(groups, "SOURCE", default=0.0))) > 1:
        raise InputError("the file holds several sources; split it first")
    vis, weight, frequency = _intermediate_bands(hdus, axes)

    days = _parameter(groups, "DATE") - _MJD_ZERO
    mjd = int(np.nanmin(days))
    time = (days - mjd) * 24
    integration = _parameter(groups, "INTTIM", default=0.0)
    antennas = hdus["AIPS AN"].data
    names = [str(station).strip() for station in antennas["ANNAME"]]
    ends = _station_columns(groups, dict(zip(antennas["NOSTA"].tolist(), names, strict=True)))
    positions = dict(zip(names, map(tuple, np.real(antennas["STABXYZ"]).tolist()), strict=True))
    u, v = _parameter(groups, "UU"), _parameter(groups, "VV")
    ra, dec = (
        header[key] if key in header else header[f"CRVAL{axes[axis]}"]
        for key, axis in (("OBSRA", "RA"), ("OBSDEC", "DEC"))
    )
    source = str(header.get("OBJECT", "")).strip()
    width = abs(header.get(f"CDELT{axes['FREQ']}", 0.0)) * header[f"NAXIS{axes['FREQ']}"]

    def band(label: str, chosen: slice, notes: tuple[str, ...] = ()) -> Band:
        mean, total = _weighted_mean(vis[:, chosen], weight[:, chosen], axis=1)
        hertz, keep = float(frequency[chosen].mean()), total != 0
        columns = time, *ends, mean, np.where(keep, total, np.nan) ** -0.5
        scan = find_scans(time, integration / 3600)
        data = Visibilities.from_arrays(*columns, u=u * hertz, v=v * hertz, scan=scan, array=names)
        target = Target(source, ra * 12 / 180 % 24, dec, hertz, width * len(frequency[chosen]), mjd)
        flagged = {} if keep.all() else {"a flag in the file": int(np.sum(~keep))}
        return Band(label, target, data, integration, positions, flagged, notes).select(keep)

    count = len(frequency)
    if count == 1:
        return [band(name, slice(None))]
    good = weight > 0
    aligned = not decorrelated_share(np.nonzero(good)[0], vis[good], weight[good])
    if aligned and np.ptp(frequency) < _WIDEST_BAND * frequency.mean():
        return [band(name, slice(None), (f"averaged the {count} IFs of {name}",))]
    note = f"kept the {count} IFs of {name} apart: their phases or frequencies differ too much"
    with_data = np.flatnonzero(good.any(axis=0))
    return [band(f"{name}, IF {k + 1}", slice(k, k + 1), (note,)) for k in with_data]


def _intermediate_bands(hdus: fits.HDUList, axes: dict[str, int]) -> tuple[Array, Array, Array]:
    """Stokes I and its weight as (row, IF), averaged over channels, and each IF's frequency."""
    header, cube = hdus[0].header, np.asarray(hdus[0].data.data, dtype=float)

    def coordinates(axis: str) -> Array:
        n = axes[axis]
        steps = np.arange(1, header[f"NAXIS{n}"] + 1) - header.get(f"CRPIX{n}", 1)
        return header[f"CRVAL{n}"] + steps * header.get(f"CDELT{n}", 1)

    order = [axes[axis] for axis in ("IF", "FREQ", "STOKES", "COMPLEX") if axis in axes]
    cube = np.moveaxis(cube, [cube.ndim + 1 - n for n in order], range(-len(order), 0))
    cube = cube.reshape(len(cube), -1, *cube.shape[-3:])
    weights = cube[..., 2] if cube.shape[-1] > 2 else np.ones(cube.shape[:-1])
    weights = np.where(weights > 0, weights, 0.0)
    vis, weight = _weighted_mean(cube[..., 0] + 1j * cube[..., 1], weights, axis=2)
    sigma = np.where(weight > 0, weight, np.nan) ** -0.5
    codes = np.round(coordinates("STOKES")).astype(int).tolist()
    measured = {code: (vis[..., k], sigma[..., k]) for k, code in enumerate(codes)}

    hands = next((pair for pair in _PARALLEL_HANDS if set(pair) & set(codes)), None)
    if _STOKES_I in measured:
        vis, sigma = measured[_STOKES_I]
    elif hands:
        absent = (np.full(vis.shape[:2], np.nan),) * 2
        right, left = (measured.get(code, absent) for code in hands)
        vis, sigma = product({"RR": right, "LL": left}, "I")
    else:
        raise InputError("the file has neither Stokes I nor a parallel-hand correlation")

    offsets = np.zeros(vis.shape[1])
    if len(offsets) > 1 and "AIPS FQ" in hdus:
        offsets += hdus["AIPS FQ"].data["IF FREQ"][0]
    # An infinite weight is a sigma of zero: it stays, to be counted with the other bad rows.
    with np.errstate(divide="ignore"):
        return vis, np.where(np.isnan(sigma), 0.0, sigma**-2), coordinates("FREQ").mean() + offsets


def _weighted_mean(vis: Array, weight: Array, axis: int) -> tuple[Array, Array]:
    if vis.shape[axis] == 1:
        return vis.squeeze(axis), weight.squeeze(axis)
    finite = np.isfinite(vis) & np.isfinite(weight)
    vis, weight = np.where(finite, vis, 0), np.where(finite, weight, 0)
    total = weight.sum(axis)
    return (vis * weight).sum(axis) / np.where(total > 0, total, 1), total


def _parameter(groups: Any, name: str, default: float | None = None) -> Array:
    """A random parameter. One that appears twice, as DATE does, is the sum of its parts."""
    found = [
        k for k, key in enumerate(groups.parnames) if key.upper().strip("_").split("-")[0] == name
    ]
    if found:
        return np.sum([np.asarray(groups.field(k), dtype=float) for k in found], axis=0)
    if default is None:
        raise InputError(f"the file has no {name} parameter")
    return np.full(len(groups), default)


def _station_columns(groups: Any, name_of: dict[int, str]) -> list[Array]:
    if "BASELINE" in map(str.upper, groups.parnames):
        code = _parameter(groups, "BASELINE").astype(int)
        wide = code > 65536
        numbers = np.divmod(code - 65536 * wide, np.where(wide, 2048, 256))
    else:
        numbers = _parameter(groups, "ANTENNA1"), _parameter(groups, "ANTENNA2")
    used, index = np.unique(np.ravel(numbers).astype(int), return_inverse=True)
    if unknown := [number for number in used.tolist() if number not in name_of]:
        raise InputError(f"the data use antenna {unknown[0]}, which the antenna table lacks")
    return np.split(np.array([name_of[number] for number in used.tolist()])[index], 2)
