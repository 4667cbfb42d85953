"""Writing netCDF files safely."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

import h5netcdf


@contextlib.contextmanager
def new_netcdf(path: Path) -> Iterator[h5netcdf.File]:
    """It is built in memory, because HDF5 crashes the process if the disk fills under it."""
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        yield file
    path.write_bytes(content.getbuffer())
