"""Calibrated data and the model's draws as netCDF, so that the fit can be plotted again."""

from __future__ import annotations

from pathlib import Path

import h5netcdf
import h5py
import numpy as np

from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError
from ehtclosure._io.netcdf import new_netcdf

FORMAT_VERSION = 1
_UNITS = {
    "time": "h",
    "first": "",
    "second": "",
    "band": "",
    "scan": "",
    "piece": "",
    "u": "wavelengths",
    "v": "wavelengths",
    "frequency": "Hz",
    "sigma": "Jy",
}


def write_visibilities(path: Path, fit: Calibrated) -> None:
    data = fit.data
    with new_netcdf(path) as file:
        file.attrs["version"] = FORMAT_VERSION
        file.dimensions = {"draw": len(fit.models), "row": len(data), "station": len(data.stations)}
        names = [name.encode(errors="backslashreplace").decode() for name in data.stations]
        file.create_variable("station", ("station",), h5py.string_dtype())[:] = names
        for name, unit in _UNITS.items():
            variable = file.create_variable(name, ("row",), data=getattr(data, name))
            variable.attrs.update({"units": unit} if unit else {})
        for part in ("real", "imag"):  # netCDF has no complex numbers
            file.create_variable(f"vis_{part}", ("row",), data=getattr(data.vis, part))
            models = getattr(fit.models, part).astype(np.float32)
            file.create_variable(f"model_{part}", ("draw", "row"), data=models)


def read_visibilities(path: Path) -> Calibrated:
    with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
        if file.attrs["version"] > FORMAT_VERSION:
            raise InputError("it was written by a newer ehtclosure; upgrade to open it")
        vis, models = (
            file[f"{name}_real"][...].astype(float) + 1j * file[f"{name}_imag"][...]
            for name in ("vis", "model")
        )
        columns = {name: file[name][...] for name in _UNITS if name in file}
        columns.setdefault("piece", np.zeros(len(vis), int))  # release e2876fb split no average
        stations = tuple(map(str, file["station"][...]))
    return Calibrated(Visibilities(**columns, vis=vis, stations=stations), models)
