"""A posterior read back from its folder, with the attributes of a `Mode` that users reach."""

from __future__ import annotations

import csv
import json
import shutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from astropy.io import fits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.gains.table import self_calibrated
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.placement import Placement
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.fits_image import read_header, read_pixels, read_record
from ehtclosure._io.output import read_csv
from ehtclosure._io.visibilities_file import read_visibilities
from ehtclosure._workflows.observed import cut, load_averaged
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.sampling.measures import measure_ring
from ehtclosure._workflows.sampling.mode import MOST_MODELS
from ehtclosure._workflows.sampling.summary import (
    FILES,
    FORMAT_VERSION,
    mean_file,
    optional_files,
    stokes_file,
)

T = TypeVar("T")

# The columns of text and of numbers.
_GAINS = (
    ("station", "reference", "status", "band"),
    ("time", "amp", "phase", "amp_err", "phase_err"),
)
_LEAKAGE = ("band", "station", "hand"), ("real", "imag", "real_error", "imag_error")
_LIGHT_CURVE = (), ("time", "flux", "flux_error", "relative", "relative_error")


@dataclass(frozen=True, eq=False)
class Stored:
    """Everything is read at once, so a later run into the folder cannot mix two results."""

    folder: Path
    summary: dict[str, Any]
    target: Target
    beam: Beam
    grid: Grid
    placement: Placement | None
    resolution: float
    stokes_moments: Mapping[str, tuple[Array, ...]]
    stokes: dict[str, AlignedDraws]
    gains: pd.DataFrame | None = None
    leakage: pd.DataFrame | None = None
    light_curve: pd.DataFrame | None = None
    calibrated: Calibrated | None = None

    @classmethod
    def read(cls, folder: Path) -> Stored:
        def opened(name: str, reader: Callable[..., T], *more: Any) -> T:
            return _opened(folder / name, reader, *more)

        summary, grid, resolution, placement = opened("summary.json", _read_summary)
        polarised, pixels = "polarisation" in summary, np.arange(grid.npix)
        # A node on every pixel lets the cube stand in for the chains' own draws.
        mesh, moments, stokes = Mesh.on(grid, pixels, pixels).with_straight_lines(), {}, {}
        for part in "IQU" if polarised else "I":
            mean, std, cube = (
                opened(stokes_file(kind, part), _read_image, grid, ndim)
                for kind, ndim in (("mean", 2), ("std", 2), ("draws", 3))
            )
            moments[part] = mean, std
            stokes[part] = AlignedDraws(mesh, cube.astype(np.float32), np.zeros((len(cube), 2)))
        target, beam = opened("restored.fits", read_header)
        has_fit, variable = (folder / "visibilities.nc").exists(), "flicker" in summary
        return cls(
            folder.absolute(),
            summary,
            replace(target, source=summary["source"]),
            beam,
            grid,
            placement,
            resolution,
            moments,
            stokes,
            opened("gains.csv", read_csv, *_GAINS),
            opened("leakage.csv", read_csv, *_LEAKAGE) if polarised else None,
            opened("light_curve.csv", read_csv, *_LIGHT_CURVE) if variable else None,
            opened("visibilities.nc", read_visibilities) if has_fit else None,
        )

    @cached_property
    def ring(self) -> dict[str, Array]:
        return measure_ring(self.stokes["I"], self.stokes_moments["I"][0], self.resolution)

    def others(self) -> list[Stored]:
        """The other modes, of which a folder keeps only the mean and an entry of ``modes``."""

        def read(path: Path, entry: dict[str, Any]) -> Stored:
            mean, placement = read_pixels(path), _placement(read_record(path))
            grid = Grid(3.6e9 * fits.getval(path, "CDELT2") * len(mean), len(mean))
            summary = {name: self.summary[name] for name in ("source", "converged")} | entry
            shared = self.folder, summary, self.target, self.beam
            return Stored(*shared, grid, placement, self.resolution, {"I": (mean,)}, {})

        return [
            _opened(self.folder / each["mean"], read, each) for each in self.summary["modes"][1:]
        ]

    def with_data(self, observations: Any) -> Stored:
        """The data prepared as they were for sampling, and self-calibrated on the mean."""
        settings, chosen = self.summary["settings"], self.summary["chosen"]
        options = DataOptions.parse({name: settings.get(name) for name in DataOptions.meanings()})
        whole = cut(load_averaged(observations, options), options.snrcut)
        observed = whole.for_field(self.grid.fov / 2, options)
        resolutions = whole.resolution, observed.resolution
        data, stations = observed.data, chosen["stations"]
        same_array = set(np.array(data.stations)[data.observing]) == set(stations)
        if not same_array or not np.isclose(resolutions, self.resolution, rtol=1e-3).any():
            names = ", ".join(self.summary["data"])
            raise InputError(f"these are not the data of {self.folder}, which are {names}")
        fraction = np.array([stations.get(name, {"noise": 0})["noise"] for name in data.stations])
        data = replace(data, sigma=StationNoise(fraction, chosen["noise_floor"]).sigma(data))
        extended = self.summary["extended_flux"]["median"] * unresolving(data, self.grid.fov)
        draws = self.stokes["I"].some(MOST_MODELS).fluxes.astype(float)
        models = np.array([*map(self.grid.operator(data).forward, draws)]) + extended
        return replace(self, calibrated=self_calibrated(data, None, models))

    def copy_to(self, scratch: Path) -> None:
        if _opened(self.folder / "summary.json", _read_summary)[0] != self.summary:
            raise InputError(f"{self.folder} has changed since it was loaded")
        for path in self.files:
            shutil.copyfile(path, scratch / path.name)

    @property
    def files(self) -> tuple[Path, ...]:
        paths = (self.folder / name for name in (*FILES, *optional_files(self.summary)))
        return tuple(path for path in paths if path.exists())


def _opened(path: Path, reader: Callable[..., T], *more: Any) -> T:
    if not path.is_file():
        raise InputError(f"{path.parent} is not a whole posterior: it has no {path.name}")
    try:
        with warnings.catch_warnings(action="ignore"):  # astropy's, about the damage that we name
            return reader(path, *more)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, KeyError, TypeError, IndexError, csv.Error) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error})") from None


def _read_summary(path: Path) -> tuple[dict[str, Any], Grid, float, Placement | None]:
    summary = json.loads(decode(read_bytes(path)))
    kind = summary.get("kind") if isinstance(summary, dict) else None
    if kind == "posterior comparison":
        raise InputError("this compares two posteriors; load its folder closure or marginal")
    if kind != "posterior":
        raise InputError("this is not the summary of a posterior")
    if summary["version"] > FORMAT_VERSION:
        raise InputError("it was written by a newer ehtclosure; upgrade to open it")
    if missing := {"source", "data", "settings", "converged", "modes", "warnings"} - summary.keys():
        raise InputError(f"it lacks {', '.join(sorted(missing))}")
    if [each["mean"] for each in summary["modes"]] != [
        *map(mean_file, range(len(summary["modes"])))
    ]:
        raise InputError("its modes name files that are not a posterior's")
    chosen = summary["chosen"]
    grid = Grid(float(chosen["fov"]), int(chosen["npix"]))
    return summary, grid, float(chosen["beam"]), _placement(summary)  # every release has that name


def _placement(record: dict[str, Any]) -> Placement | None:
    position = record.get("position")
    return Placement(position["measured"], tuple(position["middle"])) if position else None


def _read_image(path: Path, grid: Grid, ndim: int) -> Array:
    read_record(path)  # refuses a file that is cut short
    pixels = read_pixels(path)
    if pixels.ndim != ndim or pixels.shape[-2:] != (grid.npix,) * 2:
        raise InputError(f"its shape, {pixels.shape}, is not that of this posterior")
    return pixels
