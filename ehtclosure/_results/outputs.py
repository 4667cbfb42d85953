"""The files that a result can put in its folder, and how each is read back."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.draws import PixelDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import read_pixels, read_record, write_image
from ehtclosure._io.output import read_csv, write_csv
from ehtclosure._io.visibilities_file import read_visibilities, write_visibilities
from ehtclosure._results.contents import Contents, Images, MapContents

T = TypeVar("T")

_COUNTS = ["component", "draw", "epochs", "row"]  # the columns that hold whole numbers
_RECORDED = (
    "kind",
    "data",
    "frequencies",
    "settings",
    "chosen",
    "converged",
    "chi2",
    "position",
    "notes",
    "warnings",
)


@dataclass
class Output:
    """The `files` of one of a result's values, which has this `key`.

    This plain one writes nothing. It claims files that a command writes for itself.
    """

    key: str
    files: tuple[str, ...]

    def write(self, contents: Any, folder: Path) -> None:
        """Into the `folder`, from `Contents` that have the value."""

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        """The value; or ``None`` if its files are only for other programs."""
        return None


class OwnFiles(Output):
    """Its value is a function, which writes these files into the folder that it is given."""

    def write(self, contents: Contents, folder: Path) -> None:
        contents.values[self.key](folder)


class Table(Output):
    """A ``DataFrame`` as CSV. It has at least these columns of text and of numbers."""

    def __init__(self, key: str, texts: tuple[str, ...], numbers: tuple[str, ...]) -> None:
        super().__init__(key, (f"{key}.csv",))
        self.texts, self.numbers = texts, numbers

    def write(self, contents: Contents, folder: Path) -> None:
        write_csv(contents.values[self.key], folder / self.files[0])

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        return opened(folder / self.files[0], read_csv, self.texts, self.numbers)


class OpenTable(Table):
    """A table whose columns vary with the result. Every one that is not text holds numbers."""

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        titles = super().read(folder, summary).columns
        whole = Table(self.key, self.texts, tuple(titles.difference(self.texts)))
        return whole.read(folder, summary).astype(dict.fromkeys(titles.intersection(_COUNTS), int))


class StokesFiles(Output):
    """The `Images` of the Stokes parameter that the key names."""

    def __init__(self, key: str) -> None:
        suffix = "" if key == "I" else f"_{key}"
        super().__init__(key, tuple(f"{kind}{suffix}.fits" for kind in Images._fields))

    def write(self, contents: MapContents, folder: Path) -> None:
        mean, std, draws = contents.values[self.key]
        record = record_of(contents)
        for name, pixels in zip(self.files, (mean, std, draws.cube()), strict=True):
            path = folder / name
            write_image(path, pixels, contents.grid.fov, contents.target, record, stokes=self.key)

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        grid = grid_in(summary)
        mean, std, cube = (
            opened(folder / name, _read_image, grid, ndim)
            for name, ndim in zip(self.files, (2, 2, 3), strict=True)
        )
        return Images(mean, std, PixelDraws(cube, grid.fov))


class BeamMap(Output):
    """An image at the resolution of the beam."""

    def __init__(self, key: str, unit: str = "Jy/beam") -> None:
        super().__init__(key, (f"{key}.fits",))
        self.unit = unit

    def write(self, contents: MapContents, folder: Path) -> None:
        pixels = contents.values[self.key]
        about = contents.grid.fov, contents.target, record_of(contents)
        write_image(folder / self.files[0], pixels, *about, self.unit, contents.beam)

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        return opened(folder / self.files[0], _read_image, grid_in(summary), 2)


class _CalibratedFile(Output):
    """The calibrated data with the models of some draws. The oldest folders lack it."""

    def write(self, contents: MapContents, folder: Path) -> None:
        write_visibilities(folder / self.files[0], contents.values[self.key])

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        path = folder / self.files[0]
        return opened(path, read_visibilities) if path.exists() else None


_GAINS = Table(
    "gains",
    texts=("station", "reference", "status", "band"),
    numbers=("time", "amp", "phase", "amp_err", "phase_err"),
)
OF_STATIONS = _GAINS, _CalibratedFile("calibrated", ("visibilities.nc",))


def grid_in(summary: Mapping[str, Any]) -> Grid:
    return Grid(float(summary["chosen"]["fov"]), int(summary["chosen"]["npix"]))


def record_of(contents: MapContents) -> dict[str, Any]:
    """The part of the summary that goes into each FITS header."""
    return {key: contents.summary[key] for key in _RECORDED if key in contents.summary}


def opened(path: Path, reader: Callable[..., T], *more: Any) -> T:
    """What the `reader` makes of a file, or an error that names the file and its fault."""
    if not path.is_file():
        raise InputError(f"{path.parent} is not a whole result: it has no {path.name}")
    try:
        with warnings.catch_warnings(action="ignore"):  # astropy's, about the damage that we name
            return reader(path, *more)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def _read_image(path: Path, grid: Grid, ndim: int) -> Array:
    read_record(path)  # refuses a file that is cut short
    pixels = read_pixels(path, as_stored=ndim == 3)
    if pixels.ndim != ndim or pixels.shape[-2:] != (grid.npix,) * 2:
        raise InputError(f"its shape, {pixels.shape}, is not that of this posterior")
    return pixels
