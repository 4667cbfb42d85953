"""Chains as netCDF, in the layout that ``arviz.from_netcdf`` opens."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._io.netcdf import new_netcdf
from ehtclosure._version import __version__

FORMAT_VERSION = 1
_MEANINGS = {
    "energy": "minus lp, plus the kinetic energy of a fresh normal momentum",
    "retried": "whether the trajectory was tried again with shorter steps",
    "row": "from the north, as in ehtim; in the FITS files it is NAXIS2 - 1 - row",
    "column": "from the east, as in ehtim and in the FITS files",
    "north": "microarcseconds from the phase centre",
    "east": "microarcseconds from the phase centre",
}


def write_chains(
    path: Path,
    chains: Sequence[int],
    scalars: Mapping[str, Array],
    places: Mapping[str, Array],
    pixels: Array,
    statistics: Mapping[str, Array],
) -> None:
    """All arrays begin with (chain, draw). `places` say where each of `pixels` lies."""
    axes = {"chain": chains, "draw": range(pixels.shape[1]), "pixel": range(pixels.shape[2])}
    groups = {
        "posterior": {**scalars, "bright_pixels": pixels},
        "sample_stats": statistics,
        "constant_data": places,
    }
    with new_netcdf(path) as file:
        for title, variables in groups.items():
            group = file.create_group(title)
            group.attrs["inference_library"] = "ehtclosure"
            group.attrs["inference_library_version"] = __version__
            group.attrs["version"] = FORMAT_VERSION
            for name, values in variables.items():
                dimensions = ("pixel",) if values.ndim == 1 else tuple(axes)[: values.ndim]
                for axis in dimensions:
                    if axis not in group.dimensions:
                        group.dimensions[axis] = len(axes[axis])
                        group.create_variable(axis, (axis,), data=np.array(axes[axis]))
                is_flag = values.dtype == bool  # netCDF has none; this is how xarray stores them
                data = values.astype(np.int8) if is_flag else values
                variable = group.create_variable(name, dimensions, data=data)
                if name in _MEANINGS:
                    variable.attrs["long_name"] = _MEANINGS[name]
                if is_flag:
                    variable.attrs["dtype"] = "bool"
