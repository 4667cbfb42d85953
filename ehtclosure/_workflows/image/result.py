"""From files to one image."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import ndimage
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.gains.checks import warn_if_contradicted
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import band_of_gains, merge_pieces, self_calibrated, tabulate
from ehtclosure._core.likelihoods.terms import warn_of_low_snr
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.sky.simulate import corrupt
from ehtclosure._errors import InputError, warn
from ehtclosure._io.fits_image import write_image, write_restored
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.prior_file import describe_prior, format_widths
from ehtclosure._results.ownership import ResultGuard, signature
from ehtclosure._workflows.image.checks import review_images
from ehtclosure._workflows.image.methods import METHODS_WITH_PRIOR, Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.scene import Scene, load_scene
from ehtclosure._workflows.image.terms import TERM_OPTIONS
from ehtclosure._workflows.model.priors import term_names
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.running.progress import Progress

if TYPE_CHECKING:
    from ehtclosure._plots.contours import Restored
    from ehtclosure._plots.front import Findings
    from ehtclosure._plots.images import Field


@dataclass(frozen=True, eq=False)
class ImageResult:
    """An image and how it came about.

    Attributes
    ----------
    pixels
        Jy per pixel, north up and east left.
    chi2
        χ² per degree of freedom of each term, on the averaged data.
    settings
        Every setting, with those taken from the data filled in.
    gain_prior
        The prior that was given or estimated; ``None`` if the method uses none.
    rounds
        One row for each round: its data weight, the change of the image and χ².
    notes
        What was done to the data, such as rescaling short baselines.
    """

    pixels: Array = field(repr=False)
    chi2: dict[str, float]
    settings: dict[str, Any]
    gain_prior: GainPrior | None
    rounds: pd.DataFrame = field(repr=False)
    notes: tuple[str, ...]
    seconds: float
    _scene: Scene = field(repr=False)
    _placement: Placement | None = field(repr=False)
    _warnings: tuple[str, ...] = field(default=(), repr=False)

    @cached_property
    def image(self) -> Any:
        """The image as an ehtim ``Image``."""
        from ehtclosure._adapters.sky import image_of  # only now is ehtim needed

        scene = self._scene
        return image_of(self.pixels, scene.grid.pixel, scene.observed.target, self._placement)

    @cached_property
    def gains(self) -> pd.DataFrame | None:
        """Each band's gains against this image, as in `SelfcalResult`; ``None`` without a prior."""
        if self.gain_prior is None:
            return None
        solver = GainSolver(self._scene.data, self.gain_prior)
        table = tabulate(solver, solver.solve(self._scene.operator.forward(self.pixels)))[0]
        names = np.array([band.name for band in self._scene.observed.bands])
        return merge_pieces(table.assign(band=names[band_of_gains(solver)]))

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        restored: bool = False,
        report: bool = False,
    ) -> None:
        """Write a FITS file that records the settings, and a PNG of the same name beside it.

        `restored` adds ``NAME.restored.fits``, convolved with the fitted beam, in Jy per beam.
        `report` adds ``NAME.report.pdf``, with a contour map and the model over the data.
        """
        # matplotlib is slow to load.
        from ehtclosure._plots.images import draw_result
        from ehtclosure._plots.report import image_pages
        from ehtclosure._plots.style import write_pages

        observed, fov = self._scene.observed, self._scene.grid.fov
        guard = ResultGuard(overwrite, observed.inputs, kind="image")
        fits_file, picture, *extra = output_files(Path(path), guard, restored, report)
        beam = observed.beam
        with guard.staged(fits_file.parent) as scratch:
            write_fits(self, scratch / fits_file.name)
            title = f"{observed.target.source}, {self.settings['method']}"
            about = beam, title, self.chi2, signature("image")
            draw_result(scratch / picture.name, self.pixels, self._field, *about)
            if restored:
                where = fov, observed.target, record_of(self)
                write_restored(scratch / extra[0].name, self.pixels, *where, beam)
            if report:
                front = self._restored(beam), self._findings
                pages = image_pages(title, *front, self._calibrated, self.gains)
                write_pages(scratch / extra[-1].name, pages, signature("image"))

    @property
    def _field(self) -> Field:
        from ehtclosure._plots.images import Field

        return Field.of(self._scene.grid.fov, self._placement)

    def _restored(self, beam: Beam) -> Restored:
        from ehtclosure._plots.contours import Restored

        return Restored.of(self.pixels, None, self._field, beam, self._calibrated)

    @property
    def _findings(self) -> Findings:
        from ehtclosure._plots.front import Findings, warning_count

        observed = self._scene.observed
        prior = self.gain_prior
        calibration = (
            f"gain prior: {describe_prior(prior)}"
            if prior
            else "this method solves no gains, so the plots show data self-calibrated on the image"
        )
        return Findings(
            verdict=f"No error bars: one image, {warning_count(self._warnings)}",
            sound=not self._warnings,
            warnings=self._warnings,
            results=[
                ("Quantity", "Value"),
                ("compact flux", f"{self.pixels.sum():.3g} Jy"),
                ("field", "{npix} pixels over {fov:g} µas".format(**self.settings)),
                ("nominal resolution", f"{observed.resolution:.4g} µas"),
                *((f"χ²/dof, {name}", f"{value:.2f}") for name, value in self.chi2.items()),
            ],
            notes=[f"data: {', '.join(b.name for b in observed.bands)}", *self.notes, calibration],
            details={},
        )

    @cached_property
    def _calibrated(self) -> Calibrated:
        scene = self._scene
        return self_calibrated(
            scene.data, self.gain_prior, scene.operator.forward(self.pixels)[None]
        )


def make_image(
    observations: Any, *, progress: Progress | None = None, **settings: Any
) -> ImageResult:
    """Load, average and image one source in Stokes I.

    Parameters
    ----------
    observations
        A file name or an ``Obsdata``, or a list of them. Each has gains of its own.
    progress
        Called with a short text at the start of each round.
    **settings
        The options of ``ehtclosure image``, with underscores: ``method="marginal"``, ``fov=128``,
        ``gain_amp={"default": 0.1, "LM": 1.0}`` or ``gain_prior=GainPrior(...)``, and so on.
    """
    scene = load_scene(
        observations, Settings.of_call(settings), files_named(observations, settings)
    )
    method = scene.settings.method
    result = reconstruct_each(Methods(scene, progress), [method])[method]
    if method not in METHODS_WITH_PRIOR and scene.settings.gain_amp != AUTO:
        note = f"the {method} method uses no gain prior; marginal does"
        result = replace(result, notes=(*result.notes, note))
    return result


def reconstruct_each(imager: Methods, methods: Iterable[str]) -> dict[str, ImageResult]:
    """One image for each method. χ² is always that of the data as observed, even in a redraw."""
    scene, methods = imager.scene, list(methods)
    with_prior = [method for method in methods if method in METHODS_WITH_PRIOR]
    names = {method: term_names(method, scene.settings.given_prior()) for method in methods}
    warn_of_low_snr(scene.data, {name: TERM_OPTIONS for each in names.values() for name in each})
    results, fitted = {}, {}
    # More BLAS threads only slow these small problems, and would change the last digits.
    with threadpool_limits(1):
        maker = _redrawn(imager, bool(with_prior)) if scene.settings.redraw else imager
        for method in methods:
            made = maker.image(method)
            fitted[method] = made.pixels
            pixels, placement = _placed(made.pixels, scene, names[method])
            results[method] = ImageResult(
                pixels=pixels,
                chi2=imager.reduced_chi2(pixels, names[method]),
                settings=replace(scene.settings, method=method).as_dict(),
                gain_prior=imager.instrument.prior if method in with_prior else None,
                rounds=made.rounds,
                notes=tuple(placement.notes(scene.grid.step, scene.data.resolution))
                if placement
                else (),
                seconds=made.seconds,
                _scene=scene,
                _placement=placement,
            )
    if with_prior and not imager.estimates_prior:
        model = scene.operator.forward(results[with_prior[0]].pixels)
        warn_if_contradicted(scene.data, model, imager.instrument.prior)
    chi2 = {name: result.chi2 for name, result in results.items()}
    warnings, notes = review_images(scene, fitted, chi2)
    for text in warnings:
        warn(text)
    said = *scene.observed.warnings, *warnings
    return {
        name: replace(each, notes=(*scene.observed.notes, *notes, *each.notes), _warnings=said)
        for name, each in results.items()
    }


def _placed(pixels: Array, scene: Scene, terms: Iterable[str]) -> tuple[Array, Placement | None]:
    if scene.settings.position == "free":
        return pixels, None
    if {"phase_marg", "vis_marg"} & set(terms) and scene.phases_calibrated:
        return pixels, Placement(measured=True)  # the fit itself has put the source in its place
    found = Placement.of(pixels, scene.grid, scene.data)
    shift, placement = found.centring(pixels, scene.grid.step, whole=True)
    return ndimage.shift(pixels, shift, order=0, mode="grid-constant"), placement


def output_files(
    path: Path, guard: Guard, restored: bool = False, report: bool = False
) -> list[Path]:
    """The names of the FITS file and those beside it, once it is clear that all can be written."""
    path = path.expanduser()
    if not path.name or path.suffix.lower() == ".png":
        raise InputError(f"the output {path} must name the FITS file; the PNG goes beside it")
    suffixes = [".png", *[".restored.fits"] * restored, *[".report.pdf"] * report]
    paths = [path, *map(path.with_suffix, suffixes)]
    guard.check(path.parent, [each.name for each in paths])
    return paths


def record_of(result: ImageResult) -> dict[str, Any]:
    return {
        "kind": "image",
        "data": [band.name for band in result._scene.observed.bands],
        "settings": result.settings,
        "gain_prior": result.gain_prior and asdict(result.gain_prior),
        "chi2": result.chi2,
        "beam": asdict(result._scene.observed.beam),
        "resolution": result._scene.observed.resolution,
        "noise": float(result._scene.data.map_noise),
        "notes": result.notes,
        "warnings": result._warnings,
        "position": result._placement and result._placement.entry(),
    }


def write_fits(result: ImageResult, path: Path) -> None:
    write_image(
        path,
        result.pixels,
        result._scene.grid.fov,
        result._scene.observed.target,
        record_of(result),
    )


def _redrawn(imager: Methods, with_gains: bool) -> Methods:
    """The same methods and prior, on the data with fresh noise and gains added."""
    scene = imager.scene
    prior = imager.instrument.prior if with_gains else GainPrior()
    settings = scene.settings
    if with_gains:
        widths: dict[str, Any] = {
            "gain_amp": format_widths(prior.amp),
            "gain_offset": format_widths(prior.amp_offset),
        }
        settings = replace(settings, **widths)
    data = corrupt(scene.data, prior, np.random.default_rng(settings.redraw))
    redrawn = replace(scene, observed=scene.observed.with_data(data), settings=settings)
    return Methods(redrawn, imager.progress)
