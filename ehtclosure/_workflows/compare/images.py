"""The same data imaged in each way, and scored under every term."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.closures.sets import build_closure_set
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.terms import TERMS
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.images import correlation
from ehtclosure._io.fits_image import write_image
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.prior_file import describe_prior
from ehtclosure._results.contents import Contents
from ehtclosure._results.folder import Result
from ehtclosure._results.ownership import DEMO_FILES
from ehtclosure._version import __version__
from ehtclosure._workflows.compare import agreement
from ehtclosure._workflows.compare.kind import IMAGES
from ehtclosure._workflows.data.observed import prepared
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.result import ImageResult, reconstruct_each, write_fits
from ehtclosure._workflows.image.scene import Scene, build_scene, load_scene
from ehtclosure._workflows.image.stock_rounds import stock_image, stock_imager
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.model import METHODS
from ehtclosure._workflows.running.executors import aside
from ehtclosure._workflows.running.progress import Progress

COMPARED = ("closure", "marginal", "selfcal", "ehtim")
_GAINS_TITLE = "Gains against the selfcal image: ours with 1σ errors, ehtim's as crosses"
DEMO_SETTINGS = {"fov": 128.0, "npix": 64, "flux": 0.6}


@dataclass(frozen=True, eq=False)
class Comparison:
    """The images of the same data by each method, and their scores.

    Attributes
    ----------
    images
        An `ImageResult` for each method.
    chi2
        χ² per degree of freedom of each image (rows) under each term (columns).
    correlation
        Normalised cross-correlation of each pair of images, after aligning them.
    gains
        The gains against the ``selfcal`` image, with ehtim's solution in ``ehtim_amp`` and
        ``ehtim_phase``.
    verdict
        One sentence: whether the images agree within their errors, and where they do not.
    """

    images: dict[str, ImageResult]
    chi2: pd.DataFrame
    correlation: pd.DataFrame
    gains: pd.DataFrame = field(repr=False)
    verdict: str
    _scene: Scene = field(repr=False)
    _truth: Array | None = field(repr=False)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a FITS file for each method, ``gains.csv``, ``summary.json`` and ``report.pdf``."""
        summary = self._summary()
        values = {"images": self._write_images, "gains": self.gains, "pages": self._pages}
        contents = Contents(summary=summary, values=values, inputs=self._scene.observed.inputs)
        Result(summary, contents).save(folder, overwrite=overwrite)

    def _write_images(self, folder: Path) -> None:
        from ehtclosure._plots.images import draw_row  # matplotlib is slow to load

        for name, result in self.images.items():
            write_fits(result, folder / f"{name}.fits")
        if self._truth is not None:
            target = self._scene.observed.target
            sky = self.images["closure"]._field
            write_image(folder / "truth.fits", self._truth, sky.fov, target, {})
            pixels = _with_truth(self.images, self._truth)
            draw_row(folder / "demo.png", pixels, sky, self.correlation["truth"])

    def _pages(self) -> Iterator[Any]:
        from ehtclosure._plots import comparison as plots
        from ehtclosure._plots.gains import gain_pages

        target = self._scene.observed.target
        pixels = _with_truth(self.images, self._truth)
        sky = self.images["closure"]._field  # the others are drawn aligned on it
        yield plots.images_page(f"{target.source}, MJD {target.mjd}", pixels, sky, self._remarks())
        yield plots.scores_page(self.chi2, self.correlation, self._summary()["seconds"])
        yield plots.whitened_page(self._whitened_residuals())
        yield from gain_pages(self.gains, _GAINS_TITLE)

    def _summary(self) -> Any:
        marginal = self.images["marginal"]
        return {
            "version": IMAGES.version,
            "kind": IMAGES.name,
            "ehtclosure": __version__,
            "source": self._scene.observed.target.source,
            "data": [band.name for band in self._scene.observed.bands],
            **self._scene.observed.target.date_entries(),
            "methods": list(self.images),
            "settings": {k: v for k, v in marginal.settings.items() if k != "method"},
            "gain_prior": marginal.gain_prior and asdict(marginal.gain_prior),
            "chi2": self.chi2.to_dict("index"),
            "correlation": self.correlation.to_dict("index"),
            "verdict": self.verdict,
            "seconds": {name: result.seconds for name, result in self.images.items()},
            "selfcal_rounds": self.images["selfcal"].rounds.to_dict("records"),
            "notes": marginal.notes,
        }

    def _remarks(self) -> list[str]:
        marginal = self.images["marginal"]
        settings = (f"{k} {v}" for k, v in marginal.settings.items() if k != "method")
        return [
            self.verdict,
            "Data: " + ", ".join(band.name for band in self._scene.observed.bands),
            "Settings: " + ", ".join(settings),
            f"Gain prior: {marginal.gain_prior and describe_prior(marginal.gain_prior)}",
            *(f"Note: {note}" for note in marginal.notes),
        ]

    def _whitened_residuals(self) -> dict[str, dict[str, Array]]:
        scene = self._scene
        kinds = {"closure phases": PHASE, "log closure amplitudes": AMPLITUDE}
        sets = {kind: build_closure_set(scene.data, sign) for kind, sign in kinds.items()}
        return {
            kind: {
                name: closures.whiten(scene.operator.forward(result.pixels))
                for name, result in self.images.items()
            }
            for kind, closures in sets.items()
        }


def compare(
    observations: Any,
    *,
    progress: Progress | None = None,
    baseline: bool = True,
    workers: int | None = None,
    **settings: Any,
) -> Comparison:
    """Image by ``closure``, ``marginal``, ``selfcal`` and ehtim's ``cphase`` + ``logcamp``.

    The arguments are those of `make_image`; ``method="vis_marg"`` adds that method. ehtim's
    image is the slowest, so it is made on a second core unless `workers` is 1, or left out if
    `baseline` is false.
    """
    scene = load_scene(observations, _parsed(settings), files_named(observations, settings))
    return _compare(scene, progress, baseline, workers)


def demo(
    *,
    progress: Progress | None = None,
    baseline: bool = True,
    workers: int | None = None,
    **given: Any,
) -> Comparison:
    """The comparison on a simulated ring, seen by the 2017 EHT through gain errors."""
    settings = _parsed(DEMO_SETTINGS | {k: v for k, v in given.items() if v is not None})
    grid: dict[str, Any] = {name: getattr(settings, name) for name in DEMO_SETTINGS}
    truth, band = simulate.demo_observation(**grid)
    return _compare(
        build_scene(prepared([band], settings), settings), progress, baseline, workers, truth
    )


def _parsed(given: dict[str, Any]) -> Settings:
    """All methods share the start from the data, unless another is asked for.

    A Gaussian start is also the entropy's prior image. Closures hold a source's size less firmly
    than amplitudes do, so it would bend their image alone.
    """
    settings = Settings.of_call(given)
    if settings.method in ("closure", AUTO):
        settings = replace(settings, method="marginal")
    return settings.starting("data") if settings.start == AUTO else settings


def check_folder(
    folder: Path, method: str | None, baseline: bool, with_truth: bool, guard: Guard
) -> None:
    names = IMAGES.files({"methods": _methods(method or COMPARED[0], baseline)})
    guard.check(folder.expanduser(), [*names, *DEMO_FILES * with_truth])


def _methods(extra: str, baseline: bool) -> list[str]:
    return [
        name for name in METHODS if name in (*COMPARED, extra) and (baseline or name != "ehtim")
    ]


def _with_truth(images: dict[str, ImageResult], truth: Array | None) -> dict[str, Array]:
    pixels = {name: result.pixels for name, result in images.items()}
    return pixels if truth is None else {"truth": truth, **pixels}


def _compare(
    scene: Scene,
    progress: Progress | None,
    baseline: bool,
    workers: int | None,
    truth: Array | None = None,
) -> Comparison:
    Terms(scene.data, GainPrior()).terms("closure")  # refuses data without closures at once
    # A redraw makes data of its own later, so then there is nothing to start on yet.
    with aside(
        workers if baseline and not scene.settings.redraw else 1, stock_image, scene
    ) as made:
        methods, stock = Methods(scene, progress, made), stock_imager(scene)
        images = reconstruct_each(methods, _methods(scene.settings.method, baseline))
    with threadpool_limits(1):
        found = agreement.differences(methods, _with_truth(images, None))
    pixels = _with_truth(images, truth)
    chi2 = {
        name: methods.reduced_chi2(each, TERMS) | stock.chi2(each) for name, each in pixels.items()
    }
    pairs = pd.DataFrame(
        {a: {b: correlation(pixels[a], pixels[b]) for b in pixels} for a in pixels}
    )
    methods.progress("gains by ehtim's selfcal")
    gains = _beside_ehtims_gains(images["selfcal"], scene, methods.instrument.prior)
    scores = pd.DataFrame(chi2).T, (pairs + pairs.T) / 2
    return Comparison(images, *scores, gains, agreement.verdict(found), scene, truth)


def _beside_ehtims_gains(result: ImageResult, scene: Scene, prior: GainPrior) -> pd.DataFrame:
    from ehtclosure._adapters.stock import stock_gains

    assert result.gains is not None
    tables = []
    for number, band in enumerate(scene.observed.bands):
        ours = result.gains[result.gains["band"] == band.name]
        # On the scene's joint station list, where every name in the prior is known.
        joint = replace(band, data=scene.data.select(scene.data.band == number))
        theirs = stock_gains(joint, result.pixels, scene.grid.pixel, prior)
        gain = theirs.set_index(["time", "station"])["gain"]
        own, reference = (
            gain.reindex(pd.MultiIndex.from_frame(ours[["time", column]])).to_numpy()
            for column in ("station", "reference")
        )
        # ehtim leaves the overall phase arbitrary; refer it to the same station as ours.
        reference = np.where(ours["reference"] == "", 1.0, reference)
        phase = wrap(np.angle(own) - np.angle(reference))
        tables.append(ours.assign(ehtim_amp=np.abs(own), ehtim_phase=phase))
    return pd.concat(tables, ignore_index=True)
