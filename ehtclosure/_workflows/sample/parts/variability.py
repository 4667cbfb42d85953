"""The sky of a source that varies within the track: the usual one, with a flicker about it."""

from __future__ import annotations

from pathlib import Path
from typing import ClassVar

import numpy as np

from ehtclosure._core.arrays import Array, mean_per_label
from ehtclosure._core.data.sites import likely_total_flux
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import shared_epochs
from ehtclosure._core.posterior.methods import Method
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.sky.variable import Flicker, VariableSky
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import write_movie
from ehtclosure._results.outputs import Output, Table, record_of
from ehtclosure._results.products import Labels, Products, Values, reported
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.pilots.runs import Search
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.movie import Movie
from ehtclosure._workflows.sample.parts.sky import FieldSky
from ehtclosure._workflows.sample.summary import PosteriorContents

_SMOOTHING = 1.0  # resolutions, of the image that weights the flicker, so that it hints at no ring
_MOST_EPOCHS = 400  # each adds a set of patterns; beyond this, a run takes hours


class _MovieFiles(Output):
    def write(self, contents: PosteriorContents, folder: Path) -> None:
        # matplotlib is slow to load.
        from ehtclosure._plots.movie import draw_movie
        from ehtclosure._results.report import frame_of

        movie = contents.values[self.key]
        cube, animation = (folder / name for name in self.files)
        record = record_of(contents)
        write_movie(cube, movie.frames, movie.times, contents.grid.fov, contents.target, record)
        mean, std = movie.frames
        draw_movie(animation, frame_of(contents), mean, std, contents.values["light_curve"])


class VariableFieldSky(FieldSky):
    varies: ClassVar[bool] = True
    outputs: ClassVar[tuple[Output, ...]] = (
        *FieldSky.outputs,
        Table("light_curve", (), ("time", "flux", "flux_error", "relative", "relative_error")),
        _MovieFiles("movie", ("movie.fits", "movie.gif")),
    )
    labels: ClassVar[Labels] = {
        **FieldSky.labels,
        "flicker": ("flicker over the local brightness", ""),
        "flicker_length": ("its length", " µas"),
        "flicker_timescale": ("its time scale", " h"),
        "flux_variation": ("variation of the total flux", ""),
        "flux_timescale": ("its time scale", " h"),
        "flicker_amplitude": ("flicker over the flux, at half the longest baseline", ""),
    }

    def check(self, priors: Priors) -> None:
        super().check(priors)
        count = len(_frame_times(priors.data))
        if count > _MOST_EPOCHS:
            raise InputError(
                f"--variable takes at most {_MOST_EPOCHS} time stamps, and these data have "
                f"{count}; lengthen --average, or leave some out with --drop-times"
            )
        if count < 3:
            raise InputError(
                f"--variable needs at least 3 time stamps, and these data have {count}"
            )

    def sky_on(
        self, layout: Layout, priors: Priors, method: Method, rough: Array | None = None
    ) -> StaticSky:
        """The `rough` image says where the flicker acts."""
        static = super().sky_on(layout, priors, method)
        data = priors.data
        total = likely_total_flux(data, layout.mesh.grid.fov)
        if rough is None:
            weight = _of_gaussian(layout, data, total)
        else:
            weight = layout.smoothed(rough, _SMOOTHING)
        noisy = priors.model(static, method).noisy_data()
        flicker = Flicker.seen(layout, weight / weight.sum(), total, noisy, _frame_times(data))
        return VariableSky.about(static, flicker)

    def fitted_visibilities(self, mode: Mode) -> Array:
        """Those of one draw, since the mean image lacks the flicker."""
        last = mode.joined("seen")[-1][-1].astype(float)
        return mode.model.sky.seen_by(mode.model.data)(last).visibilities

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        skies = np.concatenate(mode.joined("seen"))
        movie = Movie(mode.model, skies, mode.flux_factors(len(skies)), mode.draws)
        baseline = float(mode.observed.data.uv_distance.max() / 2)
        amplitude = reported({"flicker_amplitude": movie.amplitude(baseline)}, self.labels)
        amplitude.summary["flicker_amplitude"]["baseline"] = baseline

        products = super().products(search, mode, name, earlier)
        products.summary |= amplitude.summary
        products.quantities += amplitude.quantities
        products.values |= {"movie": movie, "light_curve": movie.light_curve()}
        return products


def _frame_times(data: Visibilities) -> Array:
    return mean_per_label(shared_epochs(data)[0], data.time)


def _of_gaussian(layout: Layout, data: Visibilities, flux: float) -> Array:
    """The weight before there is any image: a Gaussian of the source's size, on each peak."""
    sigmas = np.geomspace(0.3, 10, 60)
    fringes = data.uv_distance / data.uv_distance.max()
    gaussians = flux * np.exp(-2 * (np.pi * np.outer(sigmas, fringes)) ** 2)
    sigma = sigmas[np.abs(gaussians - np.abs(data.vis)).sum(axis=1).argmin()]
    north, east = layout.positions
    weight = np.zeros(layout.mesh.shape)
    for share, y, x, size in ((1, 0, 0, 0), *layout.peaks):
        squared = (north[:, None] - y) ** 2 + (east - x) ** 2
        peak = layout.mesh.areas * np.exp(-0.5 * squared / (sigma**2 + size**2))
        weight += share * peak / peak.sum()
    return weight
