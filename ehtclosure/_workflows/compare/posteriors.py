"""The closure posterior beside the marginal one, and where they differ by more than chance."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.sky.images import best_shift, overlap
from ehtclosure._core.tuning.sampler import BRIGHT
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import write_image
from ehtclosure._io.guard import files_named
from ehtclosure._results.folder import Result
from ehtclosure._results.kinds import files_of
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._version import __version__
from ehtclosure._workflows.compare.kind import POSTERIORS
from ehtclosure._workflows.running.progress import Progress, silent
from ehtclosure._workflows.sample import run
from ehtclosure._workflows.sample.kind import outputs_for
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts import choose
from ehtclosure._workflows.sample.parts.choose import Parts
from ehtclosure._workflows.sample.result import Posterior


@dataclass(frozen=True, eq=False)
class PosteriorComparison:
    """The closure posterior beside the marginal one.

    Attributes
    ----------
    difference
        The closure mean minus the marginal mean, over their standard deviations in quadrature, at
        half the resolution and on the marginal mean's grid. Closures fix neither position nor
        scale, so both are matched first.
    summary
        What ``summary.json`` holds.
    """

    closure: Posterior
    marginal: Posterior
    difference: Array = field(repr=False)
    summary: dict[str, Any] = field(repr=False)
    _moments: dict[str, tuple[Array, Array]] = field(repr=False)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write each posterior into a folder of its own, and the comparison beside them."""
        values = {"images": self._write_images, "pages": self._pages}
        contents = replace(self.marginal._contents, values=values)
        Result(self.summary, contents).save(folder, overwrite=overwrite)

    def _write_images(self, folder: Path) -> None:
        from ehtclosure._plots.style import drawing  # matplotlib is slow to load

        held = self.marginal._contents
        about = held.grid.fov, held.target, self.summary
        write_image(folder / "difference.fits", self.difference, *about, unit="")
        with drawing():
            next(self._pages()).savefig(folder / "difference.png", dpi=110)
        for side in POSTERIORS.inner:
            getattr(self, side).save(folder / side)

    def _pages(self) -> Iterator[Any]:
        from ehtclosure._plots.posterior import difference_page
        from ehtclosure._results.report import field_of

        held = self.marginal._contents
        title = f"{held.target.source} at half the resolution"
        lines = [verdict(self.summary), *(f"Warning: {text}" for text in self.summary["warnings"])]
        yield difference_page(
            title, self._moments, self.difference, field_of(held), held.beam, lines
        )


def compare_posteriors(
    observations: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> PosteriorComparison:
    """Sample under closures and under marginalised gains. The arguments are those of `sample`."""
    checked = SampleSettings.parse(settings)
    parts = choose.parts_for(checked, may_grow=False)  # the two must share one grid
    if checked.method == "closure":
        raise InputError(
            "closure is always compared; the method is its rival, marginal or vis_marg"
        )
    guard = ResultGuard(overwrite, files_named(observations, settings), kind=POSTERIORS.name)
    folder = run.checked_folder(output, _files(parts), guard)
    observed = run.load_observed(observations, checked, guard)
    of_closures = replace(checked, method="closure")
    parts.priors(observed, of_closures)  # refuses data without closures before any work
    with run.sampling(folder, overwrite, workers, scheduler, progress or silent) as session:
        marginal = run.draw(parts, session.search(parts.priors(observed, checked), "marginal: "))
        grid = marginal._contents.grid
        on_its_grid = replace(of_closures, fov=grid.fov, npix=grid.npix)
        closure = run.draw(parts, session.search(parts.priors(observed, on_its_grid), "closure: "))
        comparison = _compared(closure, marginal)
        session.save(comparison)
    return comparison


def verdict(summary: dict[str, Any]) -> str:
    return (
        "the means overlap by {overlap:.3f}; over the bright pixels they differ by {rms:.2f}σ rms "
        "and {largest:.1f}σ at most, and by over 2σ in {beyond_2_sigma:.1%}"
    ).format(**summary["difference"])


def _files(parts: Parts) -> tuple[str, ...]:
    own = files_of(outputs_for(parts))
    return *POSTERIORS.files({}), *(f"{side}/{name}" for side in POSTERIORS.inner for name in own)


def _compared(closure: Posterior, marginal: Posterior) -> PosteriorComparison:
    (own, own_std) = _shape_moments(closure)
    (mean, std) = _shape_moments(marginal)
    shift = best_shift(own, mean)
    own, own_std = (ndimage.shift(each, shift, order=1) for each in (own, own_std))
    scale = np.vdot(mean, mean) / np.vdot(own, mean)
    own = scale * own
    own_std = scale * own_std
    spread = np.hypot(own_std, std)
    difference = np.divide(own - mean, spread, out=np.zeros_like(mean), where=spread > 0)
    bright = np.abs(difference[np.maximum(own, mean) >= BRIGHT * mean.max()])
    sides = dict(zip(POSTERIORS.inner, (closure, marginal), strict=True))
    summary = {
        "version": POSTERIORS.version,
        "kind": POSTERIORS.name,
        "ehtclosure": __version__,
        **{key: marginal.summary[key] for key in ("source", "data", "settings", "position")},
        **marginal._contents.target.date_entries(),
        "converged": closure.converged and marginal.converged,
        "difference": {
            "overlap": overlap(own, mean),
            "rms": float(np.sqrt(np.mean(bright**2))),
            "largest": float(bright.max()),
            "beyond_2_sigma": float(np.mean(bright > 2)),
        },
        "warnings": [
            f"{side}: {text}" for side in sides for text in sides[side].summary["warnings"]
        ],
    }
    moments = {"closure": (own, own_std), "marginal": (mean, std)}
    return PosteriorComparison(closure, marginal, difference, summary, moments)


def _shape_moments(posterior: Posterior) -> tuple[Array, Array]:
    """With each draw scaled to the mean, or the doubt about the flux would hide any difference."""
    contents = posterior._contents
    draws = (
        contents.draws["I"].some(ENOUGH_DRAWS).render(contents.resolution / contents.grid.step / 2)
    )
    mean = draws.mean(axis=0)
    draws *= (np.vdot(mean, mean) / np.tensordot(draws, mean))[:, None, None]
    return draws.mean(axis=0, dtype=float), draws.std(axis=0, dtype=float)
