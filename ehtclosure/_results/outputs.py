"""The kinds of file that a part can put in a posterior's folder, and how each is read back."""

from __future__ import annotations

import csv
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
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
from ehtclosure._results.contents import Contents, Images

T = TypeVar("T")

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


@dataclass(frozen=True)
class Output(ABC):
    """The files of one of a posterior's values, which has this `key`."""

    key: str

    @property
    @abstractmethod
    def files(self) -> tuple[str, ...]: ...

    @abstractmethod
    def write(self, contents: Contents, folder: Path) -> None: ...

    def read(self, folder: Path, grid: Grid) -> Any:
        """The value; or ``None`` if its files are only for other programs."""
        return None


@dataclass(frozen=True)
class Table(Output):
    """A ``DataFrame`` as CSV. It has at least these columns of text and of numbers."""

    texts: tuple[str, ...]
    numbers: tuple[str, ...]

    @property
    def files(self) -> tuple[str, ...]:
        return (f"{self.key}.csv",)

    def write(self, contents: Contents, folder: Path) -> None:
        write_csv(contents.values[self.key], folder / self.files[0])

    def read(self, folder: Path, grid: Grid) -> Any:
        return opened(folder / self.files[0], read_csv, self.texts, self.numbers)


class StokesFiles(Output):
    """The `Images` of the Stokes parameter that the key names."""

    @property
    def files(self) -> tuple[str, ...]:
        suffix = "" if self.key == "I" else f"_{self.key}"
        return tuple(f"{kind}{suffix}.fits" for kind in Images._fields)

    def write(self, contents: Contents, folder: Path) -> None:
        mean, std, draws = contents.values[self.key]
        record = record_of(contents)
        for name, pixels in zip(self.files, (mean, std, draws.cube()), strict=True):
            path = folder / name
            write_image(path, pixels, contents.grid.fov, contents.target, record, stokes=self.key)

    def read(self, folder: Path, grid: Grid) -> Any:
        mean, std, cube = (
            opened(folder / name, _read_image, grid, ndim)
            for name, ndim in zip(self.files, (2, 2, 3), strict=True)
        )
        return Images(mean, std, PixelDraws(cube, grid.fov))


@dataclass(frozen=True)
class BeamMap(Output):
    """An image at the resolution of the beam."""

    unit: str = "Jy/beam"

    @property
    def files(self) -> tuple[str, ...]:
        return (f"{self.key}.fits",)

    def write(self, contents: Contents, folder: Path) -> None:
        pixels = contents.values[self.key]
        about = contents.grid.fov, contents.target, record_of(contents)
        write_image(folder / self.files[0], pixels, *about, self.unit, contents.beam)

    def read(self, folder: Path, grid: Grid) -> Any:
        return opened(folder / self.files[0], _read_image, grid, 2)


class CalibratedFile(Output):
    """The calibrated data with the models of some draws. The oldest folders lack it."""

    @property
    def files(self) -> tuple[str, ...]:
        return ("visibilities.nc",)

    def write(self, contents: Contents, folder: Path) -> None:
        write_visibilities(folder / self.files[0], contents.values[self.key])

    def read(self, folder: Path, grid: Grid) -> Any:
        path = folder / self.files[0]
        return opened(path, read_visibilities) if path.exists() else None


def files_of(outputs: Iterable[Output]) -> tuple[str, ...]:
    """With the summary and the report, which every folder has."""
    return *(name for each in outputs for name in each.files), "summary.json", "report.pdf"


def record_of(contents: Contents) -> dict[str, Any]:
    """The part of the summary that goes into each FITS header."""
    return {key: contents.summary[key] for key in _RECORDED if key in contents.summary}


def mean_file(mode: int) -> str:
    return f"mode-{mode + 1}.fits" if mode else "mean.fits"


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
